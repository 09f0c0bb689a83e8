"""The LIBSVM format. scikit-learn reads a clean file; any other is read line by line."""

import io
import math
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import sparse

from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import RawMatrix
from dtrain.data.text.content import read_bytes
from dtrain.data.text.decoding import SHEET_ERROR, decode, meaningful_lines
from dtrain.data.text.words import label_text
from dtrain.errors import InputError
from dtrain.limits import MAX_FEATURES


def read_libsvm(content: bytes, path: Path, options: ReadOptions) -> RawMatrix:
    features, labels = _clean(content) or _careful(decode(content, path, options.encoding), path, options.labelled)

    def where(row: int) -> str:
        lines = meaningful_lines(decode(read_bytes(path), path, options.encoding))
        number, _ = next(islice(lines, row, None))
        return f"{path}, line {number}"

    return RawMatrix(str(path), features, labels, indexed=True, where=where)


def format_libsvm(features: sparse.csr_array, labels: np.ndarray, base: int) -> bytes:
    """Numbers are written in full, where scikit-learn's writer would round them to 16 digits."""
    indices, values, starts = (features.indices + base).tolist(), features.data.tolist(), features.indptr
    pairs = [f"{index}:{label_text(value)}" for index, value in zip(indices, values, strict=True)]
    rows = ([label_text(label), *pairs[starts[row] : starts[row + 1]]] for row, label in enumerate(labels.tolist()))
    return "".join(" ".join(row) + "\n" for row in rows).encode()


def _clean(content: bytes) -> tuple[sparse.csr_array, np.ndarray] | None:
    from sklearn.datasets import load_svmlight_file  # a second of start-up that other formats need not pay

    # scikit-learn would end a comment only at "\n" or NUL, and would read "1_0" as 10.
    if b"\0" in content or b"_" in content or (b"\r" in content and re.search(rb"\r(?!\n)", content)):
        return None
    if b"#" in content and re.search(SHEET_ERROR.encode(), content):
        return None
    with suppress(ValueError, OverflowError):
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
        if matrix.shape[1] <= MAX_FEATURES and np.isfinite(matrix.data).all() and np.isfinite(labels).all():
            index = np.int32 if matrix.nnz < 2**31 else np.int64
            arrays = matrix.data, matrix.indices.astype(index), matrix.indptr.astype(index)
            return sparse.csr_array(arrays, matrix.shape), labels
    return None


def _careful(text: str, path: Path, labelled: bool) -> tuple[sparse.csr_array, np.ndarray | None]:
    indices: list[int] = []
    values: list[float] = []
    labels, starts = [], [0]
    for number, line in meaningful_lines(text.replace("\N{MINUS SIGN}", "-")):
        tokens = line.split()
        try:
            if ":" not in tokens[0]:
                labels.append(_label(tokens))
                del tokens[0]
            elif labelled:
                raise ValueError("the row has no label: begin it with one")
            row = _features(tokens)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        indices += row
        values += row.values()
        starts.append(len(indices))
    shape = len(starts) - 1, max(indices, default=0) + 1
    matrix = sparse.csr_array((np.array(values, dtype=float), np.array(indices, dtype=np.int32), starts), shape)
    matrix.sort_indices()
    return matrix, np.array(labels) if len(labels) == shape[0] else None


def _label(tokens: list[str]) -> float:
    if re.fullmatch(r"[-+\d.]+,[-+\d.,]*", tokens[0]):
        raise ValueError(
            f"the label {tokens[0]!r} has a comma: multilabel rows are not supported, so keep one label "
            "per row, and write decimals with a point"
        )
    return _number(tokens[0], "the label")


def _features(tokens: list[str]) -> dict[int, float]:
    row: dict[int, float] = {}
    for token in tokens:
        name, _, value = token.partition(":")
        if name == "qid":
            continue
        if not value:
            raise ValueError(f"{token[:40]!r} has no value, so the line may be cut off: write index:value")
        if not re.fullmatch(r"\+?[0-9]+", name):
            raise ValueError(f"the index {name[:40]!r} is not a whole number from 0: correct it")
        if len(name) > 20 or (index := int(name)) >= MAX_FEATURES:
            raise ValueError(f"index {name[:40]} is beyond the limit of {MAX_FEATURES:,} features: renumber them")
        if index in row:
            raise ValueError(f"index {index} is repeated: keep one of its values")
        row[index] = _number(value, f"the value of index {index}")
    return row


def _number(text: str, what: str) -> float:
    try:
        number = float(text.replace("_", "?"))
    except ValueError:
        raise ValueError(f"{what} is {text[:40]!r}, not a number: write one such as -1 or 0.5") from None
    if not math.isfinite(number):
        raise ValueError(f"{what} is {text}: replace NaN and infinity by a number, or drop the row")
    return number
