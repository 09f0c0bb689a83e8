"""`--survive`: a run that goes on when ranks are lost, and takes them back.

After each change of ranks, those that are present set the problem up anew on their rows and links, and go on
from the last common model. That model is also all that a checkpoint or a returning rank needs.
"""

import gc
import json
import time
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import torch
import torch.distributed as dist

from dtrain.data.encoding.schema import Schema
from dtrain.errors import InputError, PeerLostError, listing
from dtrain.network.agreement import first_difference
from dtrain.network.gloo import run_store
from dtrain.network.launcher import job_rank, job_size
from dtrain.network.membership import FinalLossError, Membership
from dtrain.network.transport import Transport
from dtrain.optim.start import Counters
from dtrain.problems.dataset import Dataset
from dtrain.problems.fit import Fit
from dtrain.problems.kinds import build_problem, cold_fit, warm_fit
from dtrain.problems.loading import load_dataset
from dtrain.problems.measurement import COUNTS, SHARED_COUNTS, Measurement
from dtrain.problems.rows.estimable import examined, warn_of_missing_estimates
from dtrain.problems.rows.problem import RowProblem
from dtrain.problems.topology import load_graph
from dtrain.runs import job
from dtrain.runs.checkpoints import Checkpoint, Checkpoints
from dtrain.runs.display import Display
from dtrain.runs.facts import Facts, checkpoint_facts, file_facts, phrased
from dtrain.runs.folder import RunFolder, check_free
from dtrain.runs.loop import Observer, Outcome
from dtrain.runs.loop import train as loop
from dtrain.runs.progress import Progress
from dtrain.runs.run import Run
from dtrain.runs.stopping import History
from dtrain.settings.config import Config, flag

_IDLE_SECONDS = 0.1  # between looks at the door, when there is nothing left to train
_FRUITLESS = 6  # so many groups in a row without a measurement mean that the ranks reach the store but not each other


def check_settings(config: Config) -> None:
    if config.tuned:
        raise InputError(
            f"the folds need all sites: choose --{config.tuned} without --survive, and then pass that number"
        )
    if config.stop_at_error:
        raise InputError("the optimum moves when a site is lost: with --survive, stop on --tol, not --stop-at-error")
    for name in (name for name in config.penalties if isinstance(getattr(config, name), list)):
        raise InputError(f"a site would take its {flag(name)} with it: with --survive, give one for all agents")


def is_under_way() -> bool:
    """Whether this rank has been started into a run that waits for it."""
    return (
        job_size() > 1 and not dist.is_initialized() and (store := run_store()) is not None and store.check(["facts"])
    )


def train(config: Config, transport: Transport, display: Display) -> Run:
    """From the start, or with `--resume` from the newest checkpoint that any rank has."""
    given, config = job.agreed_facts(config, "train"), config.resolved()
    check_free(path := Path(config.out or ""), config, transport)
    problem, facts = job.read_problem(config, transport)
    problem = job.with_solver(problem, config, path, display)
    cold_fit(problem)  # a solver that cannot run says so before the folder is cleared
    site = _Site(problem.config, problem.network.graph, problem.dataset, facts, display)
    if site.membership.read("facts"):
        raise InputError("a returning rank could not tell two runs apart: start a job of its own for each --survive")
    transport.together(site.open)
    if cuts := [rank for rank in range(job_size()) if not site.is_connected_without([rank])]:
        warnings.warn(f"the loss of rank {listing(cuts)} would cut the graph and end the run: add links", stacklevel=2)
    shared = {
        "given": given,
        "ranks": transport.gather(facts),
        "schema": asdict(problem.dataset.schema),
        "out": config.out,
        # A resumed run has those of its checkpoint, whatever its flags say.
        "chosen": {key: getattr(problem.config, key) for key in ("solver", "center", "center_columns")},
    }
    transport = site.membership.found(transport)
    site.membership.write("facts", shared)
    del problem
    return site.run(transport)


def rejoin(config: Config, display: Display) -> Run:
    """Check alone, so that the others train on meanwhile, that this is the site that was lost. Then knock."""
    shared, seat = json.loads(run_store().get("facts")), Transport.seat(job_rank(), job_size())  # type: ignore[union-attr]

    def insist(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
        if key := first_difference(theirs, ours):
            raise InputError(
                f"rank {seat.rank} cannot return with {key} {ours.get(key)}, since the run has {theirs[key]}: "
                "start it with the command and the files that it had"
            )

    insist(job.agreed_facts(config, "train"), shared["given"])
    config = config.changed(out=config.out or shared["out"], **shared["chosen"]).resolved()
    graph = load_graph(config)
    dataset = load_dataset(config, len(graph), seat, Schema.from_json(shared["schema"]))
    facts = file_facts(config, graph, dataset, seat)
    insist(phrased(facts), phrased(shared["ranks"][seat.rank]))
    return _Site(config, graph, dataset, facts, display).run(None)


class _Site(Observer):
    """One rank's part in the run, over all of its groups."""

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, facts: Facts, display: Display) -> None:
        store = run_store()
        if store is None:
            raise InputError("--survive replaces the process group, so dtrain must make it: do not initialise one")
        self.membership = Membership(store, job_rank(), job_size(), config.survive or 0, config.timeout)
        self._config, self._graph, self._dataset, self._facts, self._display = config, graph, dataset, facts, display
        self._path, self._away = Path(config.out or ""), set[int]()
        self._history: History = []
        self._model: dict[str, np.ndarray] = {}
        self._fruitless = 0
        self._transport = Transport()
        self._ending: Run | None = None

    def open(self) -> None:
        """Take this rank's newest checkpoint if the run is resumed, and else clear the folder."""
        if self._config.resume and (past := self._checkpoints().newest()):
            self._history, self._model = past.history, {name: each.numpy() for name, each in past.state.items()}
        if self._config.resume and not any(self._path.glob("checkpoints/*.npz")):
            RunFolder.refuse_finished(self._path)
        RunFolder.clear(self._path, keeps_run=self._config.resume)

    def is_connected_without(self, ranks: list[int]) -> bool:
        return bool(nx.is_connected(self._graph.subgraph({*self._graph} - {*self._agents_of(ranks)})))

    def run(self, transport: Transport | None) -> Run:
        try:
            with self._display.listening(), self._display.showing(self._config.solver):
                while not (run := self._attempt(transport)):
                    transport = None
                    gc.collect()  # the old group's connections close only when nothing refers to it
        except PeerLostError as error:
            if self.membership.was_frozen:
                raise
            self._save()
            raise PeerLostError(f"{error}. {job.how_to_resume(self._config)}") from None
        finally:
            self.membership.close()
        if lost := run.result["lost_agents"]:
            ranks = listing(self.membership.plan.dropped)
            warnings.warn(
                f"the model lacks the rows of rank {ranks} (agent {listing(lost)}), which did not return", stacklevel=2
            )
        return run

    def record(self, measurement: Measurement) -> None:
        self._history = [*self._history, measurement.row]
        self._model = measurement.model.parameters
        self._fruitless = 0

    def checkpoint(self, *_: object) -> None:
        self._transport.together(self._save)

    def wants_stop(self) -> bool:
        return self.membership.wants_change

    def _attempt(self, transport: Transport | None) -> Run | None:
        """Train in one group. None if another must follow."""
        try:
            if self._ending and self.membership.read("done"):  # the loss came after the others had ended
                return self._ending
            self._transport = transport or self.membership.regroup()
            self._report_changes()
            if not self.is_connected_without([*self._away]):
                raise FinalLossError(f"the loss of rank {listing(sorted(self._away))} has cut the graph in two")
            return self._train()
        except FinalLossError:
            raise
        except PeerLostError as error:
            self._fruitless += 1
            if self._fruitless > _FRUITLESS:
                raise FinalLossError(f"{error}, in {_FRUITLESS} groups in a row") from None
            return None

    def _train(self) -> Run | None:
        transport, plan = self._transport, self.membership.plan
        problem = build_problem(self._config, self._graph, self._dataset, transport)
        if self._config.has_standard_errors:  # the rows that are left may not determine every coefficient
            problem = examined(problem)
            warn_of_missing_estimates(problem)
        problem, _ = problem.with_solver(self._config)
        assert isinstance(problem, RowProblem)
        self._config = problem.config
        self._share_progress()
        model = problem.start or self._model
        fit = warm_fit(problem, model, self._counters(problem)) if self._history else cold_fit(problem)
        folder = RunFolder(self._path, problem, None)
        folder.start_board(self._history)
        seconds = self._history[-1]["seconds"] if self._history else 0.0
        progress = Progress(problem, problem.config.solver, self._display)
        outcome = loop(fit, [folder, self, progress], self._history, seconds)
        is_over = outcome.status in ("max_rounds", "diverged") or (outcome.status != "interrupted" and not plan.awaited)
        while not is_over:
            own = [self._display.signal, self.wants_stop(), folder.wants_stop()]
            signals, changes, failures = zip(*transport.gather(own), strict=True)
            if any(signals) or any(failures):
                self._display.signal, outcome = max(signals), replace(outcome, status="interrupted", shortfall=None)
                break
            if any(changes) or outcome.status == "interrupted":
                return None
            time.sleep(_IDLE_SECONDS)
        return self._finish(folder, fit, outcome)

    def _finish(self, folder: RunFolder, fit: Fit, outcome: Outcome) -> Run:
        lost = self._agents_of(sorted(self._away))
        self._display.is_first = self._transport.rank == 0
        self._ending = folder.as_run(outcome, lost)
        run = folder.finish(fit, outcome, lost)
        job.tell_of(outcome, self._config.solver, self._config, self._display)
        with suppress(FinalLossError):  # its host may have ended first
            self.membership.write("done", True)
        return run

    def _share_progress(self) -> None:
        """Take the history and the model of the rank that has got furthest."""
        transport = self._transport
        rounds = transport.gather(self._history[-1]["round"] if self._history else -1)
        if min(rounds) < max(rounds):
            is_ahead = transport.rank == rounds.index(max(rounds))
            shapes = {name: array.shape for name, array in self._model.items()}
            self._history, shapes = next(filter(None, transport.gather(is_ahead and [self._history, shapes])))
            own = {n: self._model[n].copy() if is_ahead else np.zeros(shape) for n, shape in shapes.items()}
            self._model = {name: transport.reduce(torch.from_numpy(array)).numpy() for name, array in own.items()}

    def _counters(self, problem: RowProblem) -> Counters:
        """So that the history goes on in the next round. The first rank takes the sums over all ranks as its share."""
        row = self._history[-1]
        rounds = int(row["round"])
        if not problem.solver_kind.sums_over_tree:  # its start is measured, and that row needs a round of its own
            rounds += 1
        names = [*SHARED_COUNTS, *COUNTS] if self._transport.rank == 0 else SHARED_COUNTS
        return Counters(rounds, **{name: int(row.get(name, 0)) for name in names})

    def _report_changes(self) -> None:
        plan, before = self.membership.plan, self._away
        self._away = {*plan.awaited, *plan.dropped}
        for rank in sorted(self._away - before):
            self._display.note(
                f"lost rank {rank}: going on without it; it may return within {plan.patience[rank]:.0f} s"
            )
        for rank in sorted(before - self._away):
            self._display.note(f"rank {rank} has returned")

    def _agents_of(self, ranks: list[int]) -> list[int]:
        return [agent for rank in ranks for agent in Transport.seat(rank, job_size()).share(len(self._graph))]

    def _checkpoints(self) -> Checkpoints:
        agents = Transport.seat(job_rank(), job_size()).share(len(self._graph))
        return Checkpoints(self._path / "checkpoints", agents, checkpoint_facts(self._config, self._facts), Transport())

    def _save(self) -> None:
        if self._history:
            state, last = {name: torch.tensor(array) for name, array in self._model.items()}, self._history[-1]
            self._checkpoints().save(int(last["round"]), Checkpoint(state, self._history, last["seconds"]))
