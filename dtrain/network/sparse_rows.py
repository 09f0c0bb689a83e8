"""Vectors that are mostly zeros, as index and value."""

import numpy as np
import torch
from torch import Tensor

_INDEX = torch.int32


def stored_counts(x: Tensor) -> np.ndarray | None:
    """For each row, how many entries go with their index; -1 where the row goes whole. None if all do."""
    counts, size = (x.detach().cpu().numpy() != 0).sum(1), x.element_size()  # torch takes five times as long
    is_thin = counts * max(size + _INDEX.itemsize, 2 * size) < x.shape[1] * size
    return np.where(is_thin, counts, -1) if is_thin.any() else None


def row_bytes(x: Tensor, counts: np.ndarray) -> np.ndarray:
    return np.where(counts < 0, x.shape[1] * x.element_size(), counts * (x.element_size() + _INDEX.itemsize))


def buffer_for(x: Tensor) -> Tensor:
    """Room for the longest message of rows like these. gloo lets a shorter one fill its beginning."""
    return x.new_empty(8 * len(x) + x.nbytes, dtype=torch.uint8)


def pack(x: Tensor, counts: Tensor) -> Tensor:
    """The counts, the whole rows, and the others' values and indices."""
    thin = x[counts >= 0]
    places = thin.nonzero()
    parts = counts, x[counts < 0].flatten(), thin[places[:, 0], places[:, 1]], places[:, 1].to(_INDEX)
    return torch.cat([part.contiguous().view(torch.uint8) for part in parts if part.numel()])


def unpack(message: Tensor, x: Tensor) -> None:
    """Fill `x`."""
    counts, rest = message[: 8 * len(x)].view(torch.long), message[8 * len(x) :]
    rows, whole = torch.repeat_interleave(counts.clamp(min=0)), int((counts < 0).sum()) * x.shape[1]
    end = (whole + len(rows)) * x.element_size()
    values, columns = rest[:end].view(x.dtype), rest[end : end + _INDEX.itemsize * len(rows)].view(_INDEX)
    x.zero_()[counts < 0] = values[:whole].view(-1, x.shape[1])
    x[rows, columns] = values[whole:]
