"""Reading a table

CSV files of about 150 MB, with 40 columns of numbers that all need centring. dtrain's seconds run from the path until
the default solver is ready for its first round, and those of pandas to a DataFrame; both may use all cores. Memory is
the peak above a process that only imports torch, and includes about 100 MB for the other libraries. Figures are medians
of 3 turns in fresh processes.
"""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.measuring import Row, configure, idle_megabytes, peak_megabytes, prepared, seconds, started


def measure() -> Iterator[Row]:
    rng, idle = np.random.default_rng(0), idle_megabytes()
    for rows, digits in (500_000, 4), (200_000, 16):
        x = (rng.standard_normal((40, rows)) + 3).round(digits)
        table = pa.table(
            {f"x{place}": column for place, column in enumerate(x)} | {"y": 1 * (x[0] > x[1] + rng.logistic(size=rows))}
        )
        with tempfile.TemporaryDirectory() as folder:
            csv.write_csv(table, path := Path(folder, "table.csv"))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
                ours, peak, theirs = np.median([*fresh.map(_read, [path] * 3)], 0)
        name, used = f"{rows:,} rows with {digits} decimals", peak - idle
        yield Row(f"{name}: time", f"{ours / theirs:.1f} times that of pandas ({ours:.2f} s against {theirs:.2f} s)")
        yield Row(
            f"{name}: memory", f"{used:.0f} MB, {used * 1e6 / x.nbytes:.1f} times the numbers' {x.nbytes / 1e6:.0f} MB"
        )


def _read(path: Path) -> tuple[float, float, float]:
    config = configure(data=path, target="y", intercept=True, agents=10)
    ours, peak = seconds(lambda: started(prepared(config))), peak_megabytes()
    import pandas as pd

    return ours, peak, seconds(lambda: pd.read_csv(path))
