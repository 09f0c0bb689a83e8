"""One rank's part in a job: from a configuration to a task, and from a task to a finished folder."""

import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from dtrain import __version__
from dtrain.errors import InputError, PeerLostError, StorageError
from dtrain.network.agreement import fingerprint, insist_on_same
from dtrain.network.transport import Transport
from dtrain.problems.dataset import load_dataset, load_graph
from dtrain.problems.penalty import structure_facts
from dtrain.problems.task import Task
from dtrain.problems.tasks import build_task
from dtrain.runs.checkpoints import Checkpoints
from dtrain.runs.folder import RunFolder
from dtrain.runs.loop import Observer, Outcome, train
from dtrain.settings.config import Config, Group, flag

_FILES = ("topology", "lasso_matrix", "groups")  # their paths may differ between hosts; their content may not


class Signals(Observer):
    """Ctrl-C and SIGTERM as a wish to stop at the end of a round."""

    def __init__(self) -> None:
        self.received: int | None = None

    def wants_stop(self) -> bool:
        return self.received is not None

    @contextmanager
    def caught(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            self.received = number

        before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def settle(config: Config, name: str, transport: Transport) -> Config:
    """Check that all ranks were given the same job, name its folder, and resume it if torchrun restarted it."""
    insist_on_same({"the version of dtrain": __version__, "the command": name}, transport)
    given = _settings(config, Group.OBJECTIVE, Group.NETWORK, Group.SOLVER, Group.STOPPING, Group.COMPARE)
    patterns = {
        f"{flag(key)} being per site": "{agent}" in (getattr(config, key) or "") for key in ("data", "lasso_matrix")
    }
    switches = {"--index-base": config.index_base, "--resume": config.resume, "--overwrite": config.overwrite}
    insist_on_same(given | patterns | switches, transport)

    def choose_folder() -> str:
        if not config.out and int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)):
            raise InputError("a job that torchrun restarts must find its checkpoints: add --out")
        stem = f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        return next(path for n in count(1) if not Path(path := stem + f"-{n}" * (n > 1)).exists())

    fresh = transport.gather(transport.together(choose_folder))[0]
    config = config.changed(out=config.out or fresh)
    if any(transport.gather(int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)))):
        return config.changed(resume=True, overwrite=False)
    return config


def prepare(config: Config, transport: Transport) -> tuple[Task, dict[str, Any]]:
    """The task, and the facts about its files that ranks and checkpoints must share."""
    graph = transport.together(lambda: load_graph(config))
    links = sorted(map(sorted, graph.edges))
    facts = {"the graph (--topology)": f"{len(graph)} agents, {len(links)} links, hash {fingerprint(links)}"}
    insist_on_same(facts, transport)
    if transport.size > len(graph):
        raise InputError(f"{transport.size} processes for {len(graph)} agents: start at most one per agent")
    dataset = load_dataset(config, len(graph), transport)
    task = build_task(config, graph, dataset)
    structure = transport.together(lambda: structure_facts(config, dataset.schema.width, task.network.agents))
    own_matrix = "{agent}" in (config.lasso_matrix or "")
    insist_on_same({key: fact for key, fact in structure.items() if not (own_matrix and "matrix" in key)}, transport)
    return task, facts | structure | {"the data's hash": transport.together(lambda: dataset.digest)}


def as_begun(config: Config, task: Task, path: Path) -> Config:
    """A resumed run keeps the choices that were made for it, also where this release would choose otherwise."""
    if not config.resume:
        return config
    stored = Checkpoints(path / "checkpoints", task.network.agents, {}, task.transport).stored_problem()
    chosen = ["center", *(["solver", "scale_columns"] if config.solver == "auto" else [])]
    given = config.model_fields_set - {"solver"}
    return config.changed(**{key: stored[flag(key)] for key in chosen if flag(key) in stored and key not in given})


def run(task: Task, facts: dict[str, Any], path: Path, observers: Sequence[Observer]) -> Outcome:
    """Train a started task in the folder `path`."""
    config = task.config
    problem = _settings(config, Group.OBJECTIVE, Group.NETWORK, Group.SOLVER) | facts
    del problem["--inner-cap"]  # the warning about the cap says to raise it
    folder = RunFolder(path, task, problem)
    try:
        past = folder.open()
        history, seconds = (past.history, past.seconds) if past else ([], 0.0)
        del past
        outcome = train(task, [folder, *observers], history, seconds)
        folder.finish(outcome)
    except (PeerLostError, StorageError) as error:
        raise type(error)(f"{error}. {how_to_resume(config)}") from error
    return outcome


def how_to_resume(config: Config) -> str:
    return f"To go on from the last checkpoint, run the same command with --out {config.out} --resume"


def _settings(config: Config, *groups: Group) -> dict[str, Any]:
    return {flag(key): value for key, value in config.part(*groups).items() if key not in _FILES}
