"""The checks on the shards of a linear loss, and the stacking of their weights and offsets."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dtrain.algebra.blocks import Matrix, to_scipy
from dtrain.data.formats.memory import off_device
from dtrain.data.rows import Features
from dtrain.errors import InputError

Shards = Sequence[tuple[Matrix, ...]]
"""For each local agent, `(features, labels)` or `(features, labels, weights, offsets)`."""

_WEIGHTS_POSITION = 2
_OFFSETS_POSITION = 3


def features_and_labels(shards: Shards) -> tuple[list[Features], list[np.ndarray]]:
    """Return each shard's features and labels, after checking that their shapes agree."""
    blocks = [features if isinstance(features, np.ndarray) else to_scipy(features) for features, *_ in shards]
    labels = [np.asarray(off_device(shard[1])) for shard in shards]
    for agent, (block, own_labels) in enumerate(zip(blocks, labels, strict=True)):
        width = blocks[0].shape[-1]
        if block.shape != (len(own_labels), width) or own_labels.ndim != 1:
            raise InputError(
                f"shard {agent} has features of shape {block.shape} and labels of shape {own_labels.shape}: "
                f"it needs {width} columns, as the first has, and one label per row"
            )
    return blocks, labels


def stacked_weights(shards: Shards) -> Tensor | None:
    """Return the weights of all local rows, or None if no shard has any."""
    weights = _stacked(shards, _WEIGHTS_POSITION, "weights")
    if weights is not None and (not weights.isfinite().all() or (weights < 0).any()):
        raise InputError("the weights must be finite and at least 0: correct them")
    return weights


def stacked_offsets(shards: Shards) -> Tensor | None:
    """Return the offsets of all local rows, or None if no shard has any."""
    offsets = _stacked(shards, _OFFSETS_POSITION, "offsets")
    if offsets is not None and not offsets.isfinite().all():
        raise InputError("the offsets must be finite: correct them")
    return offsets


def check_offset_shape(offsets: Tensor, outputs: tuple[int, ...]) -> None:
    """Refuse offsets unless each row's have the shape `outputs`, which is that of its scores."""
    if offsets.shape[1:] == outputs:
        return
    message = f"a row has {math.prod(outputs)} scores, and so needs as many offsets: name one column for each"
    if outputs:
        message += " class, since the same offset for all would change nothing"
    raise InputError(message)


def _stacked(shards: Shards, position: int, name: str) -> Tensor | None:
    """Concatenate the arrays at one position of the shards. Either all shards or none must have one there."""
    parts = [off_device(shard[position]) if len(shard) > position else None for shard in shards]
    if all(part is None for part in parts):
        return None
    if any(part is None or len(part) != len(shard[1]) for part, shard in zip(parts, shards, strict=True)):
        raise InputError(f"some rows have no {name}: give every shard one for each of its rows")
    return torch.from_numpy(np.concatenate(parts, dtype=np.float64))  # type: ignore[arg-type]
