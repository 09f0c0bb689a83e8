"""How this process joins a job, forms its group, and leaves it again."""

import atexit
import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Literal, TypeAlias

import torch.distributed as dist

from dtrain.errors import DtrainError, InputError
from dtrain.transport.gloo import UsersGroup
from dtrain.transport.launcher import environment, job_size
from dtrain.transport.ledger import Ledger
from dtrain.transport.meeting import OPEN_RUN, Attendance, FindNeighbours, Meeting, meet
from dtrain.transport.pairing import PairedGroup, Roster
from dtrain.transport.transport import Transport

Group: TypeAlias = dist.ProcessGroup | Transport | Literal["local"] | None


class Connection:
    """All that ties this process to the other ranks: the heartbeats, the links of its group and the ledger.

    Without a `meeting`, there are no other ranks, or the user has made the process group.
    """

    def __init__(self, meeting: Meeting | None = None) -> None:
        self.ledger = Ledger()
        self.attendance: Attendance | None = meet(meeting, self.ledger) if meeting else None
        self._is_local = bool(meeting and meeting.is_local)
        self._links: PairedGroup | None = None
        self._whole_job: Transport | None = None
        self._has_made_default_group = False

    @property
    def open_run(self) -> Any:
        """The description of the run under `--survive` that the job has begun, if any."""
        return self.attendance.heartbeats.news.read(OPEN_RUN) if self.attendance else None

    def whole_job(self) -> Transport:
        """Return the transport between all ranks. The first call opens their links."""
        if not self.attendance:
            return _WholeJob(UsersGroup(self.ledger, dist.group.WORLD)) if dist.group.WORLD else Transport()
        if not self._whole_job:
            heartbeats, roster = self.attendance
            if not roster or self.open_run:
                raise InputError(
                    "the ranks of this job have changed under --survive: start a job of its own for each run"
                )
            self._links = PairedGroup(heartbeats, roster, is_local=self._is_local)
            self._whole_job = _WholeJob(self._links)
        return self._whole_job

    def make_default_group(self) -> None:
        """Let a launched script use torch.distributed itself. That group connects two ranks only once they talk."""
        if not (self.attendance and self.attendance.roster) or self._has_made_default_group:
            return
        heartbeats = self.attendance.heartbeats
        roster = self.attendance.roster
        self._has_made_default_group = True
        store = heartbeats.directory.common_store(heartbeats.timeout)
        if store and not dist.is_initialized():
            with environment({"TORCH_GLOO_LAZY_INIT": "1"}):
                dist.init_process_group(
                    "gloo",
                    store=dist.PrefixStore(f"dtrain/{roster.id}", store),
                    rank=heartbeats.news.own.rank,
                    world_size=len(roster.tokens),
                    timeout=timedelta(seconds=heartbeats.timeout),
                )

    def expect_losses(self) -> None:
        assert self._links
        self._links.is_replaceable = True

    def join_group(self, roster: Roster, is_void: Callable[[], bool]) -> Transport:
        assert self.attendance
        self._links = PairedGroup(self.attendance.heartbeats, roster, is_void)
        return Transport(self._links)

    def leave_group(self) -> None:
        """Close the links, which wakes the ranks that wait for this one."""
        if self._links:
            self._links.close()
        self._links = self._whole_job = None

    def close(self) -> None:
        if not self.attendance:
            return
        if self._has_made_default_group and dist.is_initialized():
            dist.destroy_process_group()
        self.attendance.heartbeats.close()
        self.leave_group()


# A `Network` that is made without a group, such as by a plug-in or in a user's own loop, finds the job here.
_current = Connection()


def connect(meeting: Meeting) -> Connection:
    """Return this process's connection. If the environment names other ranks that it has not met, meet them."""
    global _current
    if job_size() > 1 and not is_in_a_job():
        try:
            _current = Connection(meeting)
        except DtrainError as error:
            error.is_local = True
            raise
    return _current


def is_in_a_job() -> bool:
    return bool(_current.attendance or dist.is_initialized())


@atexit.register
def leave_job() -> None:
    global _current
    _current.close()
    _current = Connection()


def world(timeout: float = Meeting.timeout, neighbours: FindNeighbours = Meeting.neighbours) -> Transport:
    """Return the transport of the whole job. Under a launcher, the first call joins the other ranks."""
    is_first = not is_in_a_job()
    connection = connect(Meeting(wait=max(Meeting.wait, timeout), timeout=timeout, neighbours=neighbours))
    transport = connection.whole_job()
    if is_first:
        connection.make_default_group()
    return transport


def transport_of(
    group: Group, timeout: float | None = None, neighbours: FindNeighbours = Meeting.neighbours
) -> Transport:
    """Return the transport for a `group` argument: a process group, this process ("local"), or the job (None)."""
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
    transport = world(timeout or Meeting.timeout, neighbours) if group is None else _explicit_transport(group)
    if timeout:
        transport.links.set_timeout(timeout)
    return transport


def _explicit_transport(group: Group) -> Transport:
    if isinstance(group, Transport):
        return group
    if isinstance(group, dist.ProcessGroup):
        return Transport(UsersGroup(_current.ledger, group))
    if group != "local":
        raise InputError(f"group must be 'local' or a process group that this rank is a member of, not {group!r}")
    return Transport()


class _WholeJob(Transport):
    """Unlike the transport of another group, this one can be pickled, since the same rank of a new job can load it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rejoined, (self.rank, self.size)


def _rejoined(rank: int, size: int) -> Transport:
    """Pickles name this function."""
    transport = world()
    if transport.rank != rank or transport.size != size:
        raise InputError(f"this was pickled by rank {rank} of {size}, and holds that rank's agents: load it there")
    return transport
