"""One file written out as a file per site."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from dtrain.data.libsvm import format_libsvm
from dtrain.data.partition import split_columns, split_rows
from dtrain.data.schema import Schema, index_base, summarise
from dtrain.data.table import Table, label_text
from dtrain.errors import InputError
from dtrain.files import atomic


def write_sites(table: Table, pattern: str, agents: int, partition: str, seed: int, target: str) -> list[Path]:
    """Write the shards that training on `table` would use: as CSV if `pattern` says so, else as LIBSVM."""
    if "{agent}" not in pattern:
        raise InputError(f"{pattern!r} needs {{agent}} in it, as in 'site-{{agent}}.svm'")
    paths = [Path(pattern.replace("{agent}", str(agent))) for agent in range(agents)]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path} exists: remove it or choose another name")
    summary = summarise(table, classify=False)
    schema = Schema.agree([summary], index_base([summary], None))
    names = schema.names or [f"x{column + 1}" for column in range(schema.width)]
    delimiter = {".csv": ",", ".tsv": "\t"}.get(paths[0].suffix.lower())
    assert table.labels is not None
    if not delimiter and table.labels.dtype.kind == "U":
        raise InputError("LIBSVM files cannot hold words as labels: end the name in .csv")
    shards = list(_shards(schema.features(table), table.labels, agents, partition, seed))
    for path, (features, labels, columns) in zip(paths, shards, strict=True):
        with atomic(path) as file:
            if delimiter:
                file.write(_format_csv(features, labels, [*(names[c] for c in columns), target], delimiter))
            else:
                placeholders = np.zeros(features.shape[0])
                base = schema.index_base + columns.start
                file.write(format_libsvm(features, placeholders if labels is None else labels, base))
    return paths


def _shards(
    features: sparse.csr_array, labels: np.ndarray, agents: int, partition: str, seed: int
) -> Iterator[tuple[sparse.csr_array, np.ndarray | None, range]]:
    if partition == "features":
        for agent, columns in enumerate(split_columns(features.shape[1], agents)):
            yield features[:, columns.start : columns.stop], None if agent else labels, columns
    else:
        for rows in split_rows(labels, agents, partition, seed):
            yield features[rows], labels[rows], range(features.shape[1])


def _format_csv(features: sparse.csr_array, labels: np.ndarray | None, header: list[str], delimiter: str) -> bytes:
    rows = features.toarray().tolist()
    if labels is not None:
        rows = [[*row, label] for row, label in zip(rows, labels.tolist(), strict=True)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(header[: len(rows[0])])
    writer.writerows(map(label_text, row) for row in rows)
    return text.getvalue().encode()
