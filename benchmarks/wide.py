"""Wide, sparse and many-class data

Each case has an intercept and the default solver, and runs once, on one thread of a fresh process. Seconds include the
partition and the set-up. Memory is the peak above a process that only imports torch, reading included.

- The two-class problems have 10 agents and stop at a relative error of 1e-4, checked every 10 rounds. sector has its
  classes up to 52 against the rest, l1 = 1e-4 and l2 = 1e-5; news20 those up to 10, l1 = 1e-3 and l2 = 1e-4.
- The softmax problems have the same weights. sector stops at a residual of 1e-6; news20 is too slow for that.
- The peers get the pooled data. skglm runs at its loosest tolerance that reaches the error, after it has compiled.
  SAGA's epochs are doubled until it has the same objective or has taken longer than dtrain.
- The generated rows have 100 standard normal entries each. Half of them are among the first 10,000 columns, which hold
  the 1,000 true coefficients.
"""

import multiprocessing
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from benchmarks.measuring import Row, configure, idle_megabytes, peak_megabytes, seconds, started
from dtrain.data.schema import Schema
from dtrain.data.sources import read_source
from dtrain.data.table import ReadOptions
from dtrain.problems.dataset import partitioned
from dtrain.problems.kinds import build_problem
from dtrain.problems.problem import Problem
from dtrain.problems.topology import load_graph
from dtrain.runs.loop import train

_SECTOR, _NEWS = {"data": "sector.scale.bz2", "l1": 1e-4, "l2": 1e-5}, {"data": "news20.bz2", "l1": 1e-3, "l2": 1e-4}
_TO_ERROR = {"agents": 10, "stop_at_error": 1e-4, "check_every": 10}
_SOFTMAX = {"loss": "softmax", "tol": 1e-6}
_GENERATED = {"data": "generated", "l1": 1e-4, "l2": 1e-5, "agents": 20}


def measure() -> Iterator[Row]:
    idle = idle_megabytes()

    def row(name: str, run: dict[str, Any]) -> Row:
        cost = f"{run['round']:,} rounds, {run['seconds']:.1f} s, {run['bytes_sent'] / 1e6:,.0f} MB sent"
        return Row(name, f"{cost}, {run['peak'] - idle:,.0f} MB of memory" + ", not converged" * (not run["converged"]))

    for name, settings, cut in ("sector", _SECTOR, 52), ("news20", _NEWS, 10):
        run = _fresh(_run, settings | _TO_ERROR, cut)
        yield row(f"{name}, two classes", run)
        theirs = _skglm(settings, cut, run["optimum"])
        ratio = run["seconds"] / theirs
        yield Row("the same against skglm", f"{ratio:.1f} times its {theirs:.2f} s")
        yield _against_saga(settings, cut, run)
        yield Row("the same: its pooled optimum, for `compare`", f"{run['reference']:.1f} s")

    for solver in ("auto", "dipgm"):
        settings = _SECTOR | _TO_ERROR | {"l1": 0, "l2": 1e-4, "solver": solver}
        settings |= {"scale_columns": True} if solver == "dipgm" else {}
        name = "`--solver dipgm --scale-columns`" if solver == "dipgm" else "sector, two classes, l2 = 1e-4 alone"
        yield row(f"the same with {name}" if solver == "dipgm" else name, _fresh(_run, settings, 52))

    run = _fresh(_run, _SECTOR | _SOFTMAX | {"agents": 4, "topology": "ring"})
    yield row("sector, softmax, a ring of 4", run)
    yield _against_saga(_SECTOR, 0, run)
    yield row("news20, softmax, 10 agents, to 1e-4", _fresh(_run, _NEWS | _SOFTMAX | {"agents": 10, "tol": 1e-4}))

    run = _fresh(_run, _GENERATED, 10**6)
    yield row("generated, 100,000 x 1,000,000, 20 agents", run)
    narrow, wide = (_fresh(_round_seconds, columns) for columns in (10**5, 10**6))
    measured = f"{wide / narrow:.2f} times ({1e3 * narrow:.0f} to {1e3 * wide:.0f} ms)"
    yield Row("100,000 to 1,000,000 columns: mean of 100 rounds", measured)

    run = _fresh(_run, _TO_ERROR | {"data": "a9a", "agents": 1000, "topology": "exponential", "stop_at_error": 1e-5})
    yield row("a9a, 1,000 agents on `exponential`, to 1e-5", run)


def _fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as process:
        return process.submit(function, *arguments).result()


def _rows(data: str, cut: int) -> tuple[sparse.csr_array, np.ndarray]:
    """`cut` is the last class of the first kind, or for generated rows their width."""
    if data != "generated":
        table = read_source(data, ReadOptions())
        return table.features[:, 1:], np.unique(table.labels <= cut if cut else table.labels, return_inverse=True)[1]
    rng, rows = np.random.default_rng(0), 100_000
    columns = np.hstack([rng.integers(*span, (rows, 50), np.int32) for span in ((0, 10_000), (10_000, cut))])
    features = sparse.csr_array(
        (rng.standard_normal(100 * rows), columns.ravel(), np.arange(rows + 1, dtype=np.int32) * 100), (rows, cut)
    )
    features.sum_duplicates()
    truth = np.r_[rng.standard_normal(1000), np.zeros(cut - 1000)]
    return features, (rng.random(rows) < special.expit(features @ truth)).astype(int)


def _problem(settings: dict[str, Any], rows: tuple[sparse.csr_array, np.ndarray]) -> Problem:
    config = configure(intercept=True, **settings)
    schema = Schema(rows[0].shape[1], classes=[*range(rows[1].max() + 1)])
    dataset = partitioned(rows, schema, config, config.agents, range(config.agents))
    return build_problem(config, load_graph(config), dataset)


def _run(settings: dict[str, Any], cut: int = 0) -> dict[str, Any]:
    rows = _rows(settings["data"], cut)
    began = time.perf_counter()
    problem = _problem(settings, rows)
    built = time.perf_counter()
    if problem.config.stop_at_error:
        problem = problem.with_optimum()
    reference = time.perf_counter() - built
    fit = started(problem)
    set_up = time.perf_counter() - began - reference
    outcome = train(fit)
    facts = {"converged": outcome.status == "converged", "peak": peak_megabytes(), "reference": reference}
    optimum = problem.optimum.coefficients.numpy() if problem.optimum else None
    return outcome.history[-1] | facts | {"seconds": set_up + outcome.history[-1]["seconds"], "optimum": optimum}


def _round_seconds(columns: int) -> float:
    fit = started(_problem(_GENERATED, _rows("generated", columns)))
    return sum(seconds(fit.step) for _ in range(100)) / 100


def _skglm(settings: dict[str, Any], cut: int, optimum: np.ndarray) -> float:
    (x, y), root = _rows(settings["data"], cut), Path(__file__).parents[1]
    arrays = {"data": x.data, "indices": x.indices, "indptr": x.indptr, "shape": x.shape, "labels": 2.0 * y - 1}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "problem.npz"),
            **arrays,
            l1=settings["l1"],
            l2=settings["l2"],
            optimum=optimum,
            goal=1e-4,
        )
        return float(
            subprocess.check_output([root / ".venv-skglm/bin/python", root / "benchmarks/peers/run_skglm.py", path])
        )


def _against_saga(settings: dict[str, Any], cut: int, run: dict[str, Any]) -> Row:
    """Double SAGA's epochs until it has our objective or has taken longer than we did."""
    (x, y), l1, l2 = _rows(settings["data"], cut), settings["l1"], settings["l2"]
    for epochs in (2**power for power in range(20)):
        model = LogisticRegression(
            C=1 / (len(y) * (l1 + l2)), l1_ratio=l1 / (l1 + l2), solver="saga", tol=0, max_iter=epochs, random_state=0
        )
        with warnings.catch_warnings(action="ignore"):
            taken = seconds(lambda: model.fit(x, y))  # noqa: B023
        loss = -model.predict_log_proba(x)[range(len(y)), y].mean()
        excess = (loss + l1 * abs(model.coef_).sum() + l2 / 2 * (model.coef_**2).sum()) / run["objective"] - 1
        if excess <= 1e-9 or taken > run["seconds"]:
            break
    state = "has the same objective" if excess <= 1e-9 else f"is {excess:.0e} above the objective"
    return Row("the same against SAGA", f"after {epochs} epochs and {taken:.1f} s it {state}")
