"""A message format in which rows that are mostly zeros are sent as indices and values."""

import math
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Counts: TypeAlias = Any
"""A whole number for each row: an array for rows on the CPU, and otherwise a tensor on their device."""

DENSE = -1
"""It stands in place of the count of non-zeros for a row that is sent in full."""
_INDEX_DTYPE = torch.int32
_COUNT_BYTES = torch.long.itemsize


def row_bytes(x: Tensor) -> int | Counts:
    """Return the bytes that each row's values and indices take in a message, or one number for all."""
    nonzeros = _nonzeros(x)
    is_dense = _is_dense(nonzeros, x)
    dense_bytes = x.shape[1] * x.element_size()
    if x.is_cpu and is_dense.all():
        return dense_bytes
    sizes = nonzeros * (x.element_size() + _INDEX_DTYPE.itemsize)
    return np.where(is_dense, dense_bytes, sizes) if x.is_cpu else sizes.masked_fill_(is_dense, dense_bytes)


def buffer_for(x: Tensor) -> Tensor:
    """Allocate a buffer for the longest message of rows like these. gloo writes a shorter message to its start."""
    return x.new_empty(_COUNT_BYTES * len(x) + x.nbytes, dtype=torch.uint8)


def pack(x: Tensor) -> Tensor:
    """Return the bytes of the counts, the dense rows, the sparse rows' values, and those values' column indices."""
    nonzeros = _nonzeros(x)
    is_dense = torch.as_tensor(_is_dense(nonzeros, x))
    counts = torch.as_tensor(nonzeros).masked_fill(is_dense, DENSE)
    sparse = x[~is_dense]
    rows, columns = sparse.nonzero().unbind(1)
    parts = [counts, x[is_dense].flatten(), sparse[rows, columns], columns.to(_INDEX_DTYPE)]
    return torch.cat([part.contiguous().view(torch.uint8) for part in parts if part.numel()])


def unpack(message: Tensor, x: Tensor) -> None:
    """Decode the result of `pack` into `x`."""
    counts_end = _COUNT_BYTES * len(x)
    counts = message[:counts_end].view(torch.long)
    is_dense = counts == DENSE
    dense_entries = int(is_dense.sum()) * x.shape[1]
    rows = torch.repeat_interleave(counts.clamp(min=0))  # This gives the row of each value of the sparse rows.

    values_end = counts_end + (dense_entries + len(rows)) * x.element_size()
    columns_end = values_end + len(rows) * _INDEX_DTYPE.itemsize
    values = message[counts_end:values_end].view(x.dtype)
    columns = message[values_end:columns_end].view(_INDEX_DTYPE)

    x.zero_()
    x[is_dense] = values[:dense_entries].view(-1, x.shape[1])
    x[rows, columns] = values[dense_entries:]


def _nonzeros(x: Tensor) -> Counts:
    if x.is_cpu:  # torch takes five times as long for this.
        return (x.numpy(force=True) != 0).sum(1)
    return x.count_nonzero(1)


def _is_dense(nonzeros: Counts, x: Tensor) -> Counts:
    """A row is sparse if that makes its message shorter, and fewer than half of its entries are non-zero."""
    value_bytes = x.element_size()
    cost_per_nonzero = max(value_bytes + _INDEX_DTYPE.itemsize, 2 * value_bytes)
    return nonzeros >= math.ceil(x.shape[1] * value_bytes / cost_per_nonzero)
