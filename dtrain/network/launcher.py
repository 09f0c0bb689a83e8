"""What a launcher such as torchrun tells a process through its environment."""

import os


def is_rank() -> bool:
    """Whether this process was started as a rank of a job. A `WORLD_SIZE` alone is somebody else's."""
    return all(os.environ.get(name, "").isdecimal() for name in ("RANK", "WORLD_SIZE"))


def job_size() -> int:
    return int(os.environ["WORLD_SIZE"]) if is_rank() else 1


def local_store() -> str | None:
    """The file through which the ranks of `--processes` meet."""
    return os.environ.get("DTRAIN_STORE")


def job_rank() -> int:
    return int(os.environ["RANK"]) if job_size() > 1 else 0


def take_seat(meet: str, rank: int, ranks: int) -> None:
    """Become a rank of the job that meets at `HOST:PORT`, as if a launcher had said so."""
    host, _, port = meet.rpartition(":")
    os.environ.update(MASTER_ADDR=host.strip("[]"), MASTER_PORT=port, RANK=str(rank), WORLD_SIZE=str(ranks))
