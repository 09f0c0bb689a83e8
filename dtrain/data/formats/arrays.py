"""Matrices and data sets in NumPy's and SciPy's files, and matrices as text. Nothing is unpickled."""

import io
import math
import re
import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from dtrain.data.formats.headers import Record
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import RawMatrix
from dtrain.data.formats.records import find_delimiter, records
from dtrain.data.rows import DENSE, Features
from dtrain.data.text.content import check_zip_size, read_bytes
from dtrain.data.text.decoding import decode, meaningful_lines
from dtrain.data.text.numbers import DecimalMark, parse_row
from dtrain.errors import InputError, listing
from dtrain.limits import MAX_FEATURES

_NAMES = {"features": ("X", "x", "features", "data", "arr_0"), "labels": ("y", "Y", "labels", "target", "arr_1")}


def is_binary(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\x93NUMPY"))


def load_arrays(content: bytes, path: Path) -> dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"arr_0": loaded}
        check_zip_size(loaded.zip, path)
        arrays = dict(loaded)
    except InputError:
        raise
    except (EOFError, OSError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is cut off, damaged or holds Python objects ({error}): save plain arrays with numpy.savez"
        ) from None
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{path} is a zip archive, not an .npz or .xlsx: unpack it, or save it as CSV")
    return arrays


def read_npz(content: bytes, path: Path, options: ReadOptions) -> RawMatrix:
    arrays = load_arrays(content, path)
    features, labels = (next((arrays[n] for n in names if n in arrays), None) for names in _NAMES.values())
    labels = arrays.get(options.target or "", labels)
    if features is None or (labels is None and options.labelled):
        raise InputError(f"{path} holds {listing(arrays)}: save the features as X and the labels as y")
    image = None
    if features.ndim in (3, 4):
        image = features.shape[1:] if features.ndim == 4 else (1, *features.shape[1:])
        features = features.reshape(len(features), math.prod(image))
    matrix = _matrix(arrays if "indptr" in arrays else {"X": features}, path)
    if labels is not None:
        if labels.shape not in ((matrix.shape[0],), (matrix.shape[0], 1)):
            raise InputError(
                f"{path}: y has the shape {labels.shape}; give one label for each of {matrix.shape[0]} rows"
            )
        labels = labels.ravel().astype(float if labels.dtype.kind in "biuf" else str)
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise InputError(
                f"{path}, row {np.isfinite(labels).argmin() + 1}: the label is NaN or infinite; drop the row"
            )
    return RawMatrix(str(path), matrix, labels, image=image)


def read_matrix(path: Path, decimal: str | None = None) -> sparse.csr_array:
    """A matrix from `.npy`, a dense or sparse `.npz`, or text with a row per line."""
    content = read_bytes(path)
    if is_binary(content):
        return sparse.csr_array(_matrix(load_arrays(content, path), path))
    rows, delimiter = _text_rows(decode(content, path), path)
    mark = DecimalMark(has_semicolons=delimiter == ";")
    for line, cells in rows:
        where = partial(str, f"{path}, line {line}")
        for cell in cells:
            mark.see(cell, where)
    decimal = decimal or mark.conclude()
    values = [parse_row(cells, decimal, f"{path}, line {line}") for line, cells in rows]
    for (line, _), row in zip(rows, values, strict=True):
        if len(row) != len(values[0]):
            raise InputError(f"{path}, line {line}: the row has {len(row)} numbers, but the first has {len(values[0])}")
    return sparse.csr_array(_matrix({"text": np.array(values)}, path))


def _text_rows(text: str, path: Path) -> tuple[list[Record], str]:
    """Without empty cells at their ends, and their delimiter."""
    lines = dict(meaningful_lines(text))
    if not lines:
        raise InputError(f"{path} is empty: write one row of the matrix per line")
    if not any(re.search(r";|,\s|\s,", line) or ("," in line and len(line.split()) == 1) for line in lines.values()):
        return [Record(number, line.split()) for number, line in lines.items()], " "
    without_comments = [lines.get(number, "") + "\n" for number in range(1, max(lines) + 1)]
    delimiter = find_delimiter("".join(without_comments))
    rows = [record for record in records(without_comments, delimiter, str(path)) if any(record.cells)]
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return rows, delimiter


def _matrix(arrays: dict[str, np.ndarray], path: Path) -> Features:
    """The one matrix among `arrays`: dense, or in the pieces that `scipy.sparse.save_npz` writes."""
    try:
        if "format" in arrays:
            np.savez(packed := io.BytesIO(), **arrays)  # type: ignore[arg-type]
            stored = sparse.load_npz(io.BytesIO(packed.getvalue()))
        elif "indptr" in arrays:
            stored = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), tuple(arrays["shape"]))
        else:
            (stored,) = map(np.atleast_2d, arrays.values())
        if hasattr(stored, "check_format"):
            stored.check_format()
        if stored.dtype.kind not in "biuf" or stored.ndim != 2 or stored.shape[1] > MAX_FEATURES:
            raise ValueError(f"it is {stored.dtype} of shape {stored.shape}")
        is_dense = isinstance(stored, np.ndarray) and np.count_nonzero(stored) >= DENSE * stored.size
        matrix = stored.astype(np.float64, copy=False)
        matrix = matrix if is_dense else sparse.csr_array(matrix)
    except (KeyError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{path} is not one matrix of real numbers with at most {MAX_FEATURES:,} columns ({error}): "
            "save one with numpy.save or scipy.sparse.save_npz"
        ) from None
    return finite(matrix, path)


def finite(matrix: Features, path: Path | str) -> Features:
    if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        entries = sparse.coo_array(matrix)
        row = entries.row[np.isfinite(entries.data).argmin()] + 1
        raise InputError(f"{path}, row {row}: a value is NaN or infinite: replace it by a number")
    return matrix
