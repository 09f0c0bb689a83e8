"""One run of a comparison, and the process that does such runs for `--jobs`."""

import dataclasses
import os
import pickle
import select
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any

from dtrain.comparison.candidates import tune
from dtrain.comparison.plan import Entry
from dtrain.errors import InterruptedRunError
from dtrain.problems.kinds import build_problem
from dtrain.problems.problem import Problem
from dtrain.problems.solvers import settings_of, warn_of_unused_settings
from dtrain.runs import forks
from dtrain.runs.display import Display
from dtrain.runs.facts import Facts
from dtrain.runs.fitting import fit_model, with_solver
from dtrain.runs.run import Run
from dtrain.runs.sent import SentRecord
from dtrain.runs.train import InFolder, with_stored_choices
from dtrain.settings.config import Config, given_settings, plain

_PROGRESS_SECONDS = 0.2  # Progress is sent at most at this interval, since the screen is not redrawn more often.


@dataclass(frozen=True)
class Prepared:
    """A planned run, with the problem and the facts that its group shares."""

    entry: Entry
    problem: Problem
    facts: Facts

    def run(self, display: Display, record: SentRecord | None = None) -> Run:
        entry = self.entry
        config = with_stored_choices(entry.config, self.problem, entry.path, display)
        problem = with_solver(self.problem, config, display)
        warn_of_unused_settings(problem.config, entry.meant_for_others)
        keeper = InFolder(entry.path, self.facts, entry.title, display, record, seeks_crossing=True)
        if entry.tuned_setting in settings_of(problem.config):  # The solver that `auto` has picked may lack it.
            problem, keeper.tuning = tune(problem, entry, self.facts, display)
        run = fit_model(problem, config, keeper)
        return replace(run, label=entry.label, case=entry.case)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the rows and what was found out about them, such as the optimum, so that a worker repeats neither."""
        entry = self.entry
        problem = self.problem
        # A worker reads no rows and no graph, so it gets only the words for those that were given as objects.
        settings = given_settings(entry.config)
        settings |= {key: plain(settings[key]) for key in ("data", "test", "topology", "vary") if key in settings}
        fields = vars(entry) | {"config": settings}
        optional = [field.name for field in dataclasses.fields(problem) if field.default is None]
        findings = {name: getattr(problem, name) for name in optional}
        return _rebuilt, (fields, problem.network.graph, problem.dataset, findings, self.facts)


def _rebuilt(fields: dict[str, Any], graph: Any, dataset: Any, findings: dict[str, Any], facts: Facts) -> Prepared:
    fields["config"] = Config.of(fields["config"])
    problem = build_problem(fields["config"], graph, dataset)
    return Prepared(Entry(**fields), replace(problem, **findings), facts)


def send(connection: Connection, message: object) -> None:
    """Send a copy of the message. With the connection's own `send`, torch would share the memory of tensors."""
    connection.send_bytes(pickle.dumps(message))


class _Relay(Display):
    """A display that forwards everything to the parent process. A message is a tuple of its kind and its values."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._last_progress_time = 0.0

    def send(self, *message: object) -> None:
        with suppress(OSError):  # If the parent has gone, the run must still reach its checkpoint.
            send(self._connection, message)

    def note(self, message: str) -> None:
        self.send("note", message)

    def advance(self, label: str, share: float, state: str) -> None:
        # The parent does not listen while it prepares the next problem, and a run must not wait for that.
        _, writable, _ = select.select([], [self._connection], [], 0)
        if writable and time.monotonic() > self._last_progress_time + _PROGRESS_SECONDS:
            self._last_progress_time = time.monotonic()
            self.send("advance", share, state)


def serve_workers(*descriptors: int) -> int:
    """In the fork server, start a worker for each connection to the parent, and wait for them."""
    connections = [Connection(descriptor) for descriptor in descriptors]
    workers = forks.fork(_work, [(number, connections) for number in range(len(connections))])
    for connection in connections:
        connection.close()
    for worker in workers:
        worker.join()
    return 0


def _work(number: int, all_connections: list[Connection]) -> int:
    """Do the runs that arrive over this worker's connection, until it closes or a signal comes."""
    os.environ["LOCAL_RANK"] = str(number)  # The workers take the devices in turn, as local ranks do.
    connection = all_connections[number]
    for each in all_connections:
        if each is not connection:  # The parent notices a worker's end only if no other process holds its connection.
            each.close()
    relay = _Relay(connection)
    warnings.showwarning = lambda message, kind, *_: relay.send("warning", str(message), _importable_base(kind))
    while not relay.signal:
        try:
            pickled = connection.recv_bytes()
        except (EOFError, OSError):
            break
        try:
            relay.send("run", pickle.loads(pickled).run(relay))
        except InterruptedRunError:
            break
        except Exception as error:
            kind = _importable_base(type(error))
            copy = error if kind is type(error) else kind(repr(error))
            copy.add_note(f"In a process of --jobs:\n{traceback.format_exc()}")
            relay.send("error", copy)
    return 0


def _importable_base(kind: type) -> Any:
    """Return this class of warning or error, or its nearest base, that the parent can import.

    The parent cannot import a class that a plug-in defines.
    """
    return next(each for each in kind.__mro__ if each.__module__ in ("builtins", "dtrain.errors"))
