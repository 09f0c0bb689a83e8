"""One rank's part in a job: from a configuration to a task, and from a task to a finished folder."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import networkx as nx

from dtrain import __version__
from dtrain.errors import InputError, InterruptedRunError, PeerLostError, StorageError, listing
from dtrain.network.agreement import fingerprint, insist_on_same
from dtrain.network.graphs import ONE_PEER
from dtrain.network.launcher import job_size
from dtrain.network.transport import Transport
from dtrain.problems.coefficients import check_columns, check_settings
from dtrain.problems.dataset import Dataset, load_dataset
from dtrain.problems.penalty import structure_facts
from dtrain.problems.solvers import centring_note, unused_settings
from dtrain.problems.task import Task
from dtrain.problems.tasks import build_task
from dtrain.problems.topology import load_graph
from dtrain.runs.checkpoints import Checkpoints
from dtrain.runs.display import Display
from dtrain.runs.folder import RunFolder, check_free
from dtrain.runs.launch import fresh_folder
from dtrain.runs.loop import Outcome
from dtrain.runs.loop import train as loop
from dtrain.runs.path import placeholder
from dtrain.runs.progress import Progress
from dtrain.runs.run import Run
from dtrain.runs.threads import suited_threads
from dtrain.runs.tuning import CHECKPOINTS, tune
from dtrain.settings.config import Config, Group, flag

_FILES = ("topology", "lasso_matrix", "groups")  # their paths may differ between hosts; their content may not


def train(config: Config, transport: Transport, display: Display) -> Run:
    """One run, from a settled configuration."""
    config, path = config.resolved(), Path(config.out or "")
    if config.vary or config.seeds or config.solvers:
        warnings.warn("train runs one solver once: the recipe's solvers, seeds and vary are for compare", stacklevel=2)
    if config.jobs > 1:
        warnings.warn("--jobs is for compare: to spread one run over processes, use --processes", stacklevel=2)
    check_free(path, config, transport)
    task, facts = prepare(placeholder(config), transport)
    with suited_threads(task):
        return _train(task, facts, config, display)


def _train(task: Task, facts: dict[str, Any], config: Config, display: Display) -> Run:
    start(task, placeholder(config), path := Path(config.out or ""), display)
    if unused := unused_settings(task.config):
        warnings.warn(f"{task.config.solver} does not use {listing(map(flag, sorted(unused)))}", stacklevel=2)
    choice = None
    if config.tuned:
        if not config.resume:
            task.transport.together(lambda: RunFolder.clear(path, keeps_run=False))
        with _resumable(config):
            choice = tune(task, config, problem_of(task.config, facts), path, display)
    if config.stop_at_error:
        task.solve_reference()
    return run(task, facts, path, task.config.solver, display, choice)


def agreed_facts(config: Config, name: str) -> dict[str, Any]:
    """What all ranks of a job must have been given alike."""
    code = [plugin.digest for plugin in config.plugins]
    given = _settings(config, Group.OBJECTIVE, Group.CV, Group.NETWORK, Group.SOLVER, Group.STOPPING, Group.COMPARE)
    patterns = {
        f"{flag(key)} being per site": "{agent}" in (getattr(config, key) or "") for key in ("data", "lasso_matrix")
    }
    others = {
        flag(key): getattr(config, key) for key in ("index_base", "survive", "missing", "positive", "standard_errors")
    }
    others |= {f"{flag(key)} being given": bool(getattr(config, key)) for key in ("weights", "offset", "exposure")}
    return {"the version of dtrain": __version__, "the command": name, "--plugin": code} | given | patterns | others


def settle(config: Config, name: str, transport: Transport) -> Config:
    """Check that all ranks were given the same job, name its folder, and resume it if torchrun restarted it."""
    insist_on_same(agreed_facts(config, name) | {"--resume": config.resume, "--overwrite": config.overwrite}, transport)

    def choose_folder() -> str:
        if not config.out and int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)):
            raise InputError("a job that torchrun restarts must find its checkpoints: add --out")
        return fresh_folder(name)

    fresh = transport.gather(transport.together(choose_folder))[0]
    config = config.changed(out=config.out or fresh)
    if any(transport.gather(int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)))):
        return config.changed(resume=True, overwrite=False)
    return config


def prepare(config: Config, transport: Transport) -> tuple[Task, dict[str, Any]]:
    """The task, and the facts about its files that ranks and checkpoints must share."""
    if config.standard_errors:
        check_settings(config)
    graph = transport.together(lambda: load_graph(config))
    insist_on_same(_graph_facts(graph), transport)
    if transport.size > len(graph):
        raise InputError(f"{transport.size} processes for {len(graph)} agents: start at most one per agent")
    dataset = load_dataset(config, len(graph), transport)
    task = build_task(config, graph, dataset, transport)
    if config.standard_errors:
        check_columns(task)
    facts = transport.together(lambda: facts_of(config, graph, dataset, transport))
    own = {"the data's hash", *["--lasso-matrix"] * ("{agent}" in (config.lasso_matrix or ""))}
    insist_on_same({key: fact for key, fact in facts.items() if key not in own}, transport)
    return task, facts


def facts_of(config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> dict[str, Any]:
    structure = structure_facts(config, dataset.schema.width, transport.share(len(graph)))
    return _graph_facts(graph) | structure | {"the data's hash": dataset.digest}


def problem_of(config: Config, facts: dict[str, Any]) -> dict[str, Any]:
    """What a resumed run must share with its checkpoints."""
    problem = _settings(config, Group.OBJECTIVE, Group.NETWORK, Group.SOLVER) | facts
    del problem["--inner-cap"]  # the warning about the cap says to raise it
    return problem | {"a plug-in": bool(config.plugins), "--survive": bool(config.survive) and job_size() > 1}


def start(task: Task, config: Config, path: Path, display: Display) -> None:
    """Give the task its solver. A resumed run keeps what was chosen for it, whatever would be chosen today."""
    if config.resume:
        stored = _stored_problem(task, path / "checkpoints") or _stored_problem(task, path / CHECKPOINTS)
        if stored.get("a plug-in") and not config.plugins:
            raise InputError(f"the run in {path} used a plug-in, which is code: if you trust it, name it with --plugin")
        chosen = ["center", "center_columns", *(["solver", "scale_columns"] if config.solver == "auto" else [])]
        given = config.model_fields_set - {"solver"}
        kept = [key for key in chosen if flag(key) in stored and key not in given]
        config = config.changed(**{key: stored[flag(key)] for key in kept})
    reason = task.start(config)
    if "data" not in config.model_fields_set and not display.has_begun:
        display.note("data: no --data was given, so this is the bundled breast-cancer set")
    display.has_begun = True
    if reason:
        display.note(f"solver: auto picked {task.config.solver}, since {reason}")
    if note := centring_note(config, task.config):
        display.note(note)


def run(
    task: Task, facts: dict[str, Any], path: Path, label: str, display: Display, choice: dict[str, Any] | None = None
) -> Run:
    """Train a started task in the folder `path`. `choice` is that of a cross-validation before."""
    config = task.config
    folder = RunFolder(path, task, problem_of(config, facts), choice)
    with _resumable(config), display.listening(), display.showing(label):
        past = folder.open()
        history, seconds = (past.history, past.seconds) if past else ([], 0.0)
        del past
        outcome = loop(task, [folder, Progress(task, label, display)], history, seconds)
        finished = folder.finish(outcome)
    tell_of(outcome, label, config, display)
    return finished


def tell_of(outcome: Outcome, label: str, config: Config, display: Display) -> None:
    if outcome.shortfall:
        warnings.warn(f"{label} {outcome.shortfall}", stacklevel=2)
    if outcome.status == "interrupted":
        display.note(f"{label} was interrupted in round {outcome.history[-1]['round']:.0f}. {how_to_resume(config)}")


def how_to_resume(config: Config) -> str:
    return f"To go on from the last checkpoint, run the same command with --out {config.out} --resume"


def _stored_problem(task: Task, folder: Path) -> dict[str, Any]:
    return Checkpoints(folder, task.network.agents, {}, task.transport).stored_problem()


@contextmanager
def _resumable(config: Config) -> Iterator[None]:
    try:
        yield
    except (InterruptedRunError, PeerLostError, StorageError) as error:
        error.args = (f"{error}. {how_to_resume(config)}",)
        raise


def _graph_facts(graph: nx.Graph) -> dict[str, Any]:
    links = sorted(map(sorted, graph.edges))
    turns = ", in turns" * (ONE_PEER in graph.graph)
    return {"the graph (--topology)": f"{len(graph)} agents, {len(links)} links{turns}, hash {fingerprint(links)}"}


def _settings(config: Config, *groups: Group) -> dict[str, Any]:
    return {flag(key): value for key, value in config.part(*groups).items() if key not in _FILES}
