"""From what `--data` or `--test` says to a table."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dtrain.data import catalogue
from dtrain.data.arrays import finite, is_binary, read_npz
from dtrain.data.delimited import read_delimited
from dtrain.data.frames import is_workbook, read_parquet, read_workbook, sheet_in_memory
from dtrain.data.headers import no_rows
from dtrain.data.images import IMAGE_SETS, read_image_folder, read_image_set
from dtrain.data.libsvm import read_libsvm
from dtrain.data.sheet import IN_MEMORY
from dtrain.data.table import ReadOptions, Table
from dtrain.data.tabular import read_table
from dtrain.data.text import Content
from dtrain.errors import InputError, unknown

BUNDLED = "breast-cancer"


def read_source(source: str, options: ReadOptions, *, test: bool = False) -> Table:
    """A path, or a name; with `test`, a name stands for that data set's test split."""
    table = _read(source, options, test)
    for key in ("drop", "features", "categorical", "weights", "offset", "exposure"):
        if getattr(options, key) and not table.roles and not options.model:
            raise InputError(f"--{key} needs the columns of a table, and {source} is none: save it as CSV or Parquet")
    return table


def _read(source: str, options: ReadOptions, test: bool) -> Table:
    path = Path(source).expanduser()
    if _is_name(source):
        if source == BUNDLED:
            return _breast_cancer()
        if source in IMAGE_SETS:
            return read_image_set(source, train=not test)
        entry = catalogue.entry(source)
        if test and not entry.test:
            raise InputError(f"{source} has no test split: name a file instead")
        table = read_file(catalogue.fetch(entry.test if test and entry.test else entry.train), options)
        return _signed(table) if options.regression else table
    if not path.exists():
        if not (found := catalogue.find(source)):
            known = [BUNDLED, *catalogue.CATALOGUE, *IMAGE_SETS]
            raise InputError(
                f"there is no file {source}: check the path; as a name it is an {unknown('data set', source, known)}"
            )
        path = found
    table = read_image_folder(path) if path.is_dir() else read_file(path, options)
    if not table.features.shape[0]:
        raise no_rows(str(path))
    return table


def has_test_split(source: str) -> bool:
    return _is_name(source) and source != BUNDLED and (source in IMAGE_SETS or bool(catalogue.entry(source).test))


def read_file(path: Path, options: ReadOptions) -> Table:
    """The content decides the format, since LIBSVM files have no usual suffix."""
    content = Content(path)
    if content.start.startswith(b"PAR1"):
        return read_table(read_parquet(content), options)
    if content.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or an encrypted workbook: save it as .xlsx without a password, or as CSV")
    if is_binary(content.start):
        if is_workbook(content):
            return read_table(read_workbook(content, options), options)
        return read_npz(content.whole(), path, options)
    start = re.sub(rb"#[^\r\n]*", b"", content.start[:100_000].replace(b"\0", b""))
    indexed = re.search(rb"(?m)^[^\sA-DF-Za-df-z;,|]*[ \t]+(\d+|qid):\S*\s|^\d+:", start + b"\n")
    tabular = {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes}
    if tabular or (not indexed and re.search(rb'[,;\t|"]', start)):
        return read_table(read_delimited(content, options), options)
    return read_libsvm(content.whole(), path, options)


def in_memory(data: Any, options: ReadOptions) -> Table:
    """Rows without labels, from a dense or sparse matrix or a DataFrame."""
    if sparse.issparse(data):
        return Table(
            IN_MEMORY, finite(sparse.csr_array(data.reshape(data.shape[0], -1), dtype=np.float64), IN_MEMORY), None
        )
    if not hasattr(data, "columns") and options.model:
        with suppress(TypeError, ValueError):  # numbers in the model's own columns
            array = np.atleast_2d(np.asarray(data, dtype=float))
            array, design = array.reshape(len(array), -1), options.model.table
            is_encoded = not design or (array.shape[1] == options.model.width != len(design.inputs))
            if is_encoded and np.isfinite(array).all():
                return Table(IN_MEMORY, array, None)
    return read_table(sheet_in_memory(data), options)


def _signed(table: Table) -> Table:
    """The catalogue's sets have two classes, which the literature fits as -1 and +1. covtype's file has 1 and 2."""
    labels = np.asarray(table.labels)
    return replace(table, labels=np.where(labels == labels.max(), 1.0, -1.0))


def _is_name(source: str) -> bool:
    return source in (BUNDLED, *catalogue.CATALOGUE, *IMAGE_SETS) and not Path(source).is_file()


def _breast_cancer() -> Table:
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    standardised = (features - features.mean(0)) / features.std(0)
    return Table(BUNDLED, standardised, labels.astype(float))
