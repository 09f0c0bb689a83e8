"""What a launcher, such as torchrun or SLURM's srun, tells a process through its environment."""

import os
from collections.abc import Container, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dtrain.errors import InputError
from dtrain.transport.addresses import Address, read_hosts

# srun sets this for its tasks. A batch script has SLURM_NTASKS and SLURM_PROCID too, although it runs only once.
_TASKS = "SLURM_STEP_NUM_TASKS"
_PRINTS = "DTRAIN_PRINTS_FOR_HOST"
_ALONE = f"To train alone on purpose, put 'env -u {_TASKS}' before the command"


class _Launch(NamedTuple):
    """The rank and the job's size that a launcher has given to this process."""

    rank: int
    size: int
    is_task: bool = False
    """Whether they are from srun."""

    def __str__(self) -> str:
        if self.is_task:
            return f"srun has started this as task {self.rank} of {self.size}"
        return f"RANK and WORLD_SIZE make this rank {self.rank} of {self.size}"


def is_launched(settings: Container[str]) -> bool:
    """Whether `RANK` makes this process a rank, and the given settings name no other job to meet."""
    return _is_rank() and "meet" not in settings


def job_size() -> int:
    if addresses := host_addresses():
        return len(addresses)
    launch = _launch()
    return launch.size if launch else 1


def job_rank() -> int:
    if job_size() == 1:
        return 0
    if _is_rank():
        return int(os.environ["RANK"])
    if launch := _launch():
        return launch.rank
    raise InputError("DTRAIN_HOSTS names a file of hosts, but nothing says which one this is: set RANK too")


def local_rank() -> int:
    """This process's number among those of its host. If no launcher tells it, its rank stands in.

    Unlike `job_rank`, it refuses nothing, since an estimator asks too and is part of no job.
    """
    given = [name for name in ("LOCAL_RANK", "RANK", "SLURM_PROCID") if _is_number(name)]
    return int(os.environ[given[0]]) if given else 0


def are_ranks_local() -> bool:
    """Whether this is a rank that `--processes` has started. Under another launcher, that setting has no effect."""
    return "DTRAIN_LOCAL_RANKS" in os.environ


def local_store() -> str | None:
    """The file through which the ranks of `--processes` meet."""
    return os.environ.get("DTRAIN_STORE")


def host_addresses() -> list[Address] | None:
    """Where each rank listens, if a file of hosts says so."""
    path = os.environ.get("DTRAIN_HOSTS")
    if not path:
        return None
    addresses = _hosts_in(path)
    if launch := _launch():
        _check_size(launch, len(addresses), f"{path} lists")
    if _is_rank():
        _check_rank(int(os.environ["RANK"]), len(addresses), f"{path} lists")
    return addresses


def store_address() -> Address:
    if {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        return Address.of(f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}")
    if task := _task():
        raise InputError(
            f"{task}, but nothing says where the tasks meet: give --hosts FILE or --meet HOST:PORT, or set the "
            f"variable DTRAIN_HOSTS, or both MASTER_ADDR and MASTER_PORT. {_ALONE}"
        )
    raise InputError(
        f"{_launch()}, but nothing says where the ranks meet: start it with torchrun or --meet, or unset both"
    )


def has_launchers_store() -> bool:
    return bool(local_store()) or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def restart_count() -> int:
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))


def may_be_restarted() -> bool:
    return bool(int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", 0)))


def check_may_start_ranks() -> None:
    """Refuse `--processes` in a task of srun, whose local ranks would train without the other tasks."""
    if task := _task():
        raise InputError(f"{task}, so it is a rank already and cannot start others: drop --processes. {_ALONE}")


def prints_for_host() -> bool:
    """Whether this process prints for its host. Only one does, so a message that all ranks have appears once."""
    is_first = os.environ.get("LOCAL_RANK", "0") == "0"
    return not (_is_rank() or _task()) or is_first or _PRINTS in os.environ


def start_printing_for_host() -> None:
    """Make this process print for its host, in place of a rank that is lost."""
    os.environ[_PRINTS] = "1"


def task_environment() -> AbstractContextManager[None]:
    """Temporarily let only the first of srun's tasks on a host print for it.

    Outside a job, each task prints for itself, since no other task knows of its errors.
    """
    return environment(_local_rank_of_task())


@contextmanager
def rank_environment(meet: str | None, hosts: str | None, rank: int | None, ranks: int | None) -> Iterator[None]:
    """Temporarily set the environment that a launcher would give to the rank that these settings describe.

    A launcher that has started this process supplies a `rank` or `ranks` that is None.
    """
    variables = {"DTRAIN_HOSTS": hosts or ""}
    source = "--ranks gives"
    if hosts:
        _hosts_in.cache_clear()  # The file may have changed since an earlier job.
        listed = len(_hosts_in(hosts))
        if ranks not in (None, listed):
            raise InputError(f"--ranks is {ranks}, but {hosts} lists {_ranks(listed)}: drop --ranks, or mend the file")
        ranks = listed
        source = f"{hosts} lists"
    if meet:
        host, port = Address.of(meet)
        variables |= {"MASTER_ADDR": host, "MASTER_PORT": str(port)}
    launch = _launch()
    if launch and ranks is None:
        ranks = launch.size
        source = "the launcher has started"
    if launch and ranks and rank is None:
        _check_size(launch, ranks, source)
        rank = launch.rank
        variables |= _local_rank_of_task()
    if ranks is None or rank is None:
        missing = "--hosts needs --rank: add it" if hosts else "--meet, --rank and --ranks go together: give all three"
        raise InputError(missing)
    _check_rank(rank, ranks, source)
    with environment(variables | {"RANK": str(rank), "WORLD_SIZE": str(ranks)}):
        yield


def _is_rank() -> bool:
    """Whether `RANK` counts. It does not without a `WORLD_SIZE` or a file of hosts."""
    return _is_number("RANK") and (_is_number("WORLD_SIZE") or bool(os.environ.get("DTRAIN_HOSTS")))


def _launch() -> _Launch | None:
    """`RANK` comes first, since a task of srun may be a torchrun that starts several ranks."""
    if _is_rank():
        return _Launch(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if _is_number("WORLD_SIZE") else None
    if _is_number("SLURM_PROCID") and _is_number(_TASKS) and int(os.environ[_TASKS]) > 1:
        return _Launch(int(os.environ["SLURM_PROCID"]), int(os.environ[_TASKS]), is_task=True)
    return None


def _task() -> _Launch | None:
    launch = _launch()
    return launch if launch and launch.is_task else None


def _local_rank_of_task() -> dict[str, str]:
    return {"LOCAL_RANK": os.environ.get("SLURM_LOCALID", "0")} if _task() else {}


def _is_number(variable: str) -> bool:
    return os.environ.get(variable, "").isdecimal()


@cache
def _hosts_in(path: str) -> list[Address]:
    """The file is read once, so that a job does not depend on it while it runs."""
    return read_hosts(Path(path).expanduser())


def _check_size(launch: _Launch, size: int, source: str) -> None:
    if launch.size != size:
        raise InputError(f"{launch}, but {source} {_ranks(size)}: make the two numbers agree")


def _check_rank(rank: int, size: int, source: str) -> None:
    if rank >= size:
        raise InputError(f"there is no rank {rank}, since {source} {_ranks(size)}: count from 0 to {size - 1}")


def _ranks(count: int) -> str:
    return "1 rank" if count == 1 else f"{count} ranks"


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)
