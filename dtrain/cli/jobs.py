"""`dtrain train` and `dtrain compare`, as one rank runs them."""

import shlex
import shutil
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import networkx as nx

from dtrain.cli.messages import is_speaker, printable, say
from dtrain.cli.screen import ProgressBar, show_table
from dtrain.comparison.plan import Entry, plan
from dtrain.comparison.report import Finished, by_label, table, write_tables
from dtrain.errors import InputError, listing
from dtrain.network.transport import Transport
from dtrain.problems.solvers import given_settings, settings_of
from dtrain.problems.task import Task
from dtrain.runs import job
from dtrain.runs.folder import check_free
from dtrain.settings.config import Config, flag


def train(config: Config, transport: Transport) -> int:
    config, path, signals = config.resolved(), Path(config.out or ""), job.Signals()
    if config.vary or config.seeds or config.solvers:
        warnings.warn("train runs one solver once: the recipe's solvers, seeds and vary are for compare", stacklevel=2)
    check_free(path, config, transport)
    task, facts = job.prepare(config, transport)
    _start(task, config, path)
    own = settings_of(task.config.solver) | ({"lr", "batch_size"} if config.model == "cnn" else set())
    if unused := given_settings(task.config).keys() - own:
        warnings.warn(f"{task.config.solver} does not use {listing(map(flag, sorted(unused)))}", stacklevel=2)
    if config.stop_at_error:
        task.solve_reference()
    run = _run(task, facts, Entry("", task.config.solver, task.config, path), signals)
    if transport.rank == 0:
        show_table(table({run.entry.label: [run]}))
        _point_to(path, {"model": [path / "model.npz"]} if run.status != "diverged" else {})
    return _exit_status([run], signals, transport)


def compare(config: Config, transport: Transport) -> int:
    groups, out, signals = plan(config), Path(config.out or ""), job.Signals()
    for entry in (entry for group in groups for entry in group):
        check_free(entry.path, config, transport)
    runs: list[Finished] = []
    graphs: dict[str, nx.Graph] = {}
    for group in groups:
        task, facts = job.prepare(group[0].config, transport)
        graphs.setdefault(group[0].case, task.network.graph)
        for entry in group[1:]:
            task.start(entry.config)  # a solver that cannot run says so before any has
        _try_reference(task)
        for entry in group:
            _start(task, entry.config, entry.path)
            runs.append(_run(task, facts, entry, signals))
            if runs[-1].status == "interrupted":
                return _exit_status(runs[-1:], signals, transport)
    transport.together(lambda: _report(out, runs, graphs) if transport.rank == 0 else None)
    return _exit_status(runs, signals, transport)


def _start(task: Task, config: Config, path: Path) -> None:
    if (reason := task.start(job.as_begun(config, task, path))) and is_speaker():
        say(f"solver: auto picked {task.config.solver}, since {reason}")


def _try_reference(task: Task) -> None:
    try:
        task.solve_reference()
    except InputError as error:
        if task.config.stop_at_error:
            raise
        if task.config.model == "linear":
            warnings.warn(f"the plots show the residual, since {error}", stacklevel=2)


def _run(task: Task, facts: dict[str, Any], entry: Entry, signals: job.Signals) -> Finished:
    label, config = f"{entry.case} {entry.label}".strip(), task.config
    bar = ProgressBar(label, config)
    with signals.caught(), bar.shown():
        outcome = job.run(task, facts, entry.path, [bar, signals])
    last = outcome.history[-1]
    if outcome.shortfall:
        warnings.warn(f"{label} {outcome.shortfall}", stacklevel=2)
    if outcome.status == "diverged" and is_speaker():
        fix = "lower --lr" if config.model == "cnn" else "take a smaller step, exact inner solves or another solver"
        say(f"{label} diverged by round {last['round']}: {fix}")
    if outcome.status == "interrupted" and is_speaker():
        say(f"{label} was interrupted in round {last['round']}. {job.how_to_resume(config)}")
    return Finished(entry, outcome.status, outcome.history)


def _report(out: Path, runs: list[Finished], graphs: dict[str, nx.Graph]) -> None:
    from dtrain.comparison import plots  # matplotlib is slow to import, and only rank 0 of a comparison draws

    write_tables(out, runs)
    pictures = []
    for case, labels in by_label(runs).items():
        show_table(table(labels), case)
        entry = next(iter(labels.values()))[0].entry
        folder = out / entry.path.relative_to(out).parts[0] if case else out
        config = entry.config
        title = printable(case or f"{Path(config.data).name}, {config.loss} loss, {len(graphs[case])} agents")
        plots.plot_errors(folder / "comparison.png", title, labels)
        plots.plot_network(folder / "network.png", graphs[case])
        if inexact := {label: own for label, own in labels.items() if own[0].history[-1]["inner_iterations"]}:
            plots.plot_inner_iterations(folder / "inner-iterations.png", title, inexact)
        pictures.append(folder / "comparison.png")
    _point_to(out, {"table": [out / "comparison.md"], "plot": pictures})


def _point_to(out: Path, files: dict[str, list[Path]]) -> None:
    for kind, paths in files.items():
        for path in paths:
            print(printable(f"{kind + ':':7}{path}"))
    beside = Path(sys.executable).with_name("tensorboard")  # for an environment that is not activated
    program = str(beside) if beside.exists() and shutil.which("tensorboard") != str(beside) else "tensorboard"
    print(printable(f"watch: {shlex.join([program, '--logdir', str(out)])}"))


def _exit_status(runs: list[Finished], signals: job.Signals, transport: Transport) -> int:
    """A comparison fails only if all of its runs do: that one diverges is a finding."""
    received = max(transport.gather(int(signals.received or 0)))  # also lets all ranks end together
    if runs[-1].status == "interrupted":
        return 128 + (received or signal.SIGTERM)
    return int(all(run.status == "diverged" for run in runs))
