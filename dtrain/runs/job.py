"""The owner of all that one command opens in one process."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import networkx as nx

from dtrain.errors import DtrainError, InputError
from dtrain.network.graphs import neighbour_ranks
from dtrain.problems.loading import source_of
from dtrain.runs.claim import claimed, fresh_folder, new_job_id
from dtrain.runs.display import Display
from dtrain.runs.facts import agreed_facts
from dtrain.runs.sent import SentRecord
from dtrain.settings.config import Config, built_in_value
from dtrain.settings.recipe import configure
from dtrain.transport.joining import Connection, connect, is_in_a_job, leave_job
from dtrain.transport.launcher import (
    are_ranks_local,
    host_addresses,
    is_launched,
    job_rank,
    job_size,
    may_be_restarted,
    rank_environment,
    restart_count,
    task_environment,
)
from dtrain.transport.ledger import Kind
from dtrain.transport.links import neighbours_in
from dtrain.transport.meeting import Meeting
from dtrain.transport.transport import Transport, check_agents_for

_MEETING_SETTINGS = ("job", "wait", "timeout")


class Job(ExitStack):
    """This process's part in a command, whose steps are `meet`, `settle` and `claim_folder`.

    When its `with` block ends, it saves its record of messages, frees its folder, and leaves the ranks that it has
    met for this command. Under torchrun or srun the connection stays open for later commands.
    """

    def __init__(self, command: str, recipe: str | Path | None, settings: Mapping[str, Any], display: Display) -> None:
        super().__init__()
        self.command = command
        self.display = display
        self.id = new_job_id()
        """The ranks claim their folders under that of rank 0."""
        self.connection = Connection()
        self.transport = Transport()
        self.record: SentRecord | None = None
        """A process that is alone has none."""
        self._recipe = recipe
        self._settings = settings
        self._leaves_at_end = False

    def __enter__(self) -> "Job":
        """With `--hosts` or `--meet`, make this process a rank, as a launcher would."""
        if is_launched(self._settings) and "hosts" not in self._settings:
            return self
        config = self.config
        hosts = built_in_value(config, "hosts")
        if not (hosts or config.meet):
            self.enter_context(task_environment())
            return self
        if is_in_a_job():
            fix = "drop --hosts" if hosts else "drop --meet"
            raise InputError(f"this process is in a process group already, and cannot meet another: {fix}")
        self.enter_context(rank_environment(config.meet, hosts, config.rank, config.ranks))
        self.callback(leave_job)
        self._leaves_at_end = True
        return self

    @cached_property
    def config(self) -> Config:
        """The settings. They are read on first use, so that a rank can meet the others and tell them of a bad one."""
        return configure(self._recipe, self._settings)

    @property
    def folder(self) -> Path:
        return Path(self.config.out or "")

    @property
    def is_returning(self) -> bool:
        """Whether the others are in a run under `--survive` that has lost this rank."""
        attendance = self.connection.attendance
        return bool(attendance and not attendance.roster)

    def meet(
        self,
        runs_of: Callable[[Config], Iterable[Config]] = lambda config: [config.resolved()],
        usual_wait: float = Meeting.wait,
        usual_timeout: float = Meeting.timeout,
    ) -> None:
        """Wait for the other ranks, and form the group. Without `--wait`, that may take at least `--timeout`.

        `runs_of` returns the settings of the command's runs, whose graphs say which ranks are neighbours.
        """
        refusal = None
        try:
            config = self.config
        except InputError as error:  # The other ranks are told of it in `settle`.
            refusal = error
            config = Config.of({key: value for key, value in self._settings.items() if key in _MEETING_SETTINGS})
        timeout = config.timeout if "timeout" in config.model_fields_set else usual_timeout
        wait = config.wait if "wait" in config.model_fields_set else max(usual_wait, timeout)
        is_local = are_ranks_local() and not config.survive
        if is_local:  # A rank that ends without a word would be taken for the lost one by those behind it.
            self.callback(leave_job)
        neighbours = partial(self._neighbours, runs_of, is_local)
        meeting = Meeting(config.job, self.command, wait, timeout, self.display.note, neighbours, is_local)
        try:
            self.connection = connect(meeting)
        except DtrainError:
            if refusal:  # It is probably the cause.
                raise refusal from None
            raise
        if not self.is_returning:
            self.transport = self.connection.whole_job()
            if not self._leaves_at_end:
                self.connection.make_default_group()

    def settle(self) -> None:
        """Check that all ranks were given the same job, name its folder, and resume it if torchrun restarted it."""
        agreement = self.transport.agreement
        config = agreement.locally(lambda: self.config)
        agreement.insist_on_same(agreed_facts(config, self.command))
        own = {
            "folder": agreement.locally(self._fresh_folder),
            "test": config.test,
            "restarts": restart_count(),
            "id": self.id,
        }
        ranks = agreement.gather(own, kind=Kind.SETTINGS)
        config = config.changed(out=config.out or ranks[0]["folder"])
        if ranks[0]["test"] and not config.test:  # Only rank 0 reads that file, so only rank 0 has to name it.
            config = config.changed(test=ranks[0]["test"])
        if any(rank["restarts"] for rank in ranks):
            config = config.changed(resume=True, overwrite=False)
        self.config = config
        self.id = ranks[0]["id"]

    def rejoin(self, config: Config, job_id: str) -> None:
        """In place of `settle`, a returning rank takes what the others have settled on."""
        self.config = config
        self.id = job_id

    def claim_folder(self) -> None:
        """Keep other jobs out of the folder, and record there what this rank sends."""
        self.transport.agreement.locally(lambda: self.enter_context(claimed(self.folder, self.id)))
        if self.is_returning or self.transport.size > 1:
            resumes = self.config.resume or self.is_returning
            rank = job_rank() if self.is_returning else self.transport.rank
            self.record = self.enter_context(SentRecord(self.connection.ledger, self.folder, rank, resumes))

    def _neighbours(self, runs_of: Callable[[Config], Iterable[Config]], is_local: bool) -> set[int]:
        """Return the ranks that this one needs links to. If it cannot tell, all ranks learn why in the set-up."""
        try:
            with warnings.catch_warnings(action="ignore"):  # The set-up gives them.
                graphs = [source_of(config).graph() for config in runs_of(self.config)]
            check_agents_for(job_size(), min(map(len, graphs)))
        except InputError:
            if host_addresses():  # Only its neighbours could be told, and it does not know them.
                raise
            return set()

        def neighbours_of(rank: int) -> set[int]:
            return {other for graph in graphs for other in neighbour_ranks(graph, rank, job_size())}

        if not is_local:
            return neighbours_of(job_rank())
        # No link between local ranks can be blocked. So they meet over a spanning tree, and open others when used.
        ranks = nx.Graph({rank: sorted(neighbours_of(rank)) for rank in range(job_size())})
        return set(neighbours_in(nx.bfs_edges(ranks, 0), job_rank()))

    def _fresh_folder(self) -> str:
        if not self.config.out and may_be_restarted():
            raise InputError("a job that torchrun restarts must find its checkpoints: add --out")
        return fresh_folder(self.command)
