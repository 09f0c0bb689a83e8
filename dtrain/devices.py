"""The device that a run computes on, such as a GPU.

The rows, the iterates and the solver's state live on it. All that steers a run stays on the host: the graph, the draws
of faults and of rows, the counters, the measurements and the models.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from dtrain.errors import InputError

# Only torch's own allocator raises `OutOfMemoryError`. CUDA and its libraries say this in other errors.
_SIGNS_OF_NO_MEMORY = ("out of memory", "ALLOC_FAILED")


def beside(values: Tensor, x: Tensor) -> Tensor:
    """Return `values` on the device of `x`.

    Up to about a megabyte, a copy from the host does not wait for the device, as an index on the host would.
    """
    if values.device == x.device:
        return values
    return values.to(x.device, non_blocking=values.is_cpu)


def wait_for(device: torch.device) -> None:
    """Wait until the device has done all that it was given, so that a clock can be read."""
    torch.get_device_module(device).synchronize(device)


def device_named(name: str, turn: int) -> torch.device:
    """Return a device of this host. If the name has no index, the processes take the devices in `turn`."""
    try:
        device = torch.device(name)
        count = torch.get_device_module(device).device_count()
    except RuntimeError:
        raise InputError(
            f"torch cannot compute on a device {name!r}: give cpu, cuda, or one GPU as in cuda:1"
        ) from None
    if device.type == "cpu":
        return torch.device("cpu")
    if not count:
        raise InputError(
            f"torch {torch.__version__} finds no {device.type} device on this host: check the driver and that this "
            "build of torch supports it, or use --device cpu"
        )
    if device.index is None:
        return torch.device(device.type, turn % count)
    if device.index >= count:
        raise InputError(f"this host has no {name}: its last is {device.type}:{count - 1}, so use that or a lower one")
    return device


def check_usable(device: torch.device) -> None:
    """Refuse a device that is listed but does not work, as with an old driver, without room, or without float64."""
    try:
        torch.ones((), dtype=torch.float64, device=device).item()
    except (RuntimeError, TypeError) as error:
        reason = re.split(r"\n|\. ", str(error))[0]
        raise InputError(f"torch cannot use {device} ({reason}): choose another device, or use --device cpu") from None


def is_device_full(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)


@contextmanager
def explaining_full(device: torch.device) -> Iterator[None]:
    """Turn torch's error about a device that is too small into a message, which only this rank has."""
    try:
        yield
    except RuntimeError as cause:
        if device.type == "cpu" or not is_device_full(cause):
            raise
        error = InputError(
            f"the free memory of {device} is too small for this run: spread the agents over more devices, "
            "or use --device cpu. With --resume, a run continues from its checkpoint on any device"
        )
        error.is_local = True
        raise error from cause
