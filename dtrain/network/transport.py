"""How the processes of a job reach each other. This base class is a job of one process."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Literal, TypeVar

from torch import Tensor

T = TypeVar("T")


class Transport:
    """Point-to-point messages for the solvers, and collectives for set-up and monitoring."""

    rank = 0
    size = 1

    @staticmethod
    def seat(rank: int, size: int) -> "Transport":
        """One rank of a job, with its share of the agents, that talks to nobody."""
        alone = Transport()
        alone.rank, alone.size = rank, size
        return alone

    def exchange(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        """Send one tensor to each rank in `outgoing` and fill one from each rank in `incoming`."""

    def reduce(self, tensor: Tensor, operation: Literal["sum", "max"] = "sum") -> Tensor:
        """The entrywise sum or maximum over all ranks."""
        return tensor

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, which must be what JSON can hold."""
        return [value]

    def concatenate(self, vector: Tensor) -> Tensor:
        """Every rank's vector, of any length, end to end."""
        return vector

    def together(self, work: Callable[[], T]) -> T:
        """Do local work of any length. If it fails on one rank, it fails on all."""
        return work()

    def share(self, agents: int, rank: int | None = None) -> range:
        """The agents that a rank holds; by default, this one."""
        rank = self.rank if rank is None else rank
        return range(rank * agents // self.size, (rank + 1) * agents // self.size)


def in_background(work: Callable[[], T]) -> Future[T]:
    """In a thread that the process does not wait for when it ends, as it would for an executor's."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome
