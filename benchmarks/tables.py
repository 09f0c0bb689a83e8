"""Reading a table

The tables have 40 columns of numbers that all need centring, and their CSV files about 150 MB. dtrain's seconds run
from the path until the default solver is ready for its first round, and those of pandas to a DataFrame; both may use
all cores. Memory is the peak above a process that only imports torch, and includes about 100 MB for the other
libraries. Figures are medians of 3 turns in fresh processes.
"""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.measuring import Row, configure, idle_megabytes, peak_megabytes, prepared, seconds, started

_CASES = {  # the rows, their decimals, and the file's suffix
    "CSV, 500,000 rows with 4 decimals": (500_000, 4, "csv"),
    "CSV, 200,000 rows with 16 decimals": (200_000, 16, "csv"),
    "Parquet, 500,000 rows": (500_000, 4, "parquet"),
    "xlsx, 10,000 rows": (10_000, 4, "xlsx"),
}
_WIDTHS = 10_000, 40_000


def measure() -> Iterator[Row]:
    idle = idle_megabytes()
    for name, (rows, digits, suffix) in _CASES.items():
        ours, peak, theirs = _measured(_table(rows, 40, digits), suffix)
        used = peak - idle
        size = rows * 40 * 8 / 1e6
        yield Row(f"{name}: time", f"{ours / theirs:.1f} times that of pandas ({ours:.2f} s against {theirs:.2f} s)")
        yield Row(f"{name}: memory", f"{used:.0f} MB, {used / size:.1f} times the numbers' {size:.0f} MB")
    narrow, wide = (_measured(_table(100, columns, 4), "csv")[0] for columns in _WIDTHS)
    yield Row(
        f"CSV, 100 rows of {_WIDTHS[1]:,} in place of {_WIDTHS[0]:,} columns",
        f"{wide / narrow:.1f} times the time ({wide:.2f} s against {narrow:.2f} s)",
    )


def _table(rows: int, columns: int, digits: int) -> pa.Table:
    rng = np.random.default_rng(0)
    x = (rng.standard_normal((columns, rows)) + 3).round(digits)
    y = 1 * (x[0] > x[1] + rng.logistic(size=rows))
    return pa.table({f"x{position}": column for position, column in enumerate(x)} | {"y": y})


def _measured(table: pa.Table, suffix: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"table.{suffix}")
        if suffix == "xlsx":
            table.to_pandas().to_excel(path, index=False)
        else:
            {"csv": csv.write_csv, "parquet": parquet.write_table}[suffix](table, path)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
            return np.median([*fresh.map(_read, [path] * 3)], 0)


def _read(path: Path) -> tuple[float, float, float]:
    config = configure(data=path, target="y", intercept=True, agents=10)
    ours = seconds(lambda: started(prepared(config)))
    peak = peak_megabytes()
    import pandas as pd

    reader = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": pd.read_excel}[path.suffix]
    return ours, peak, seconds(lambda: reader(path))
