"""Unbiased random rounding to a few bits per entry, and the packing of the result into bytes."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# This many entries share a scale. With more, the variance of the rounding is too large for the default step sizes.
_BLOCK = 256
_SCALE_DTYPE = torch.float32


def pack(x: Tensor, bits: int, draws: Tensor) -> Tensor:
    """Quantise each row of `x` to bytes: first the scales of its blocks, and then the levels of its entries.

    There are `2^bits - 1` levels, evenly spaced between plus and minus a block's largest absolute value. `draws` has a
    uniform random number in [0, 1) for each entry.
    """
    rows, width = x.shape
    top_level = 2 ** (bits - 1) - 1
    levels_per_byte = 8 // bits
    block_padding = -width % _BLOCK
    byte_padding = -width % levels_per_byte

    largest = pad(x.abs(), (0, block_padding)).view(rows, -1, _BLOCK).amax(2).to(_SCALE_DTYPE)
    # The next larger float is positive, and is not below the true maximum even if the cast has rounded that down.
    scales = largest.nextafter(largest.new_full((), torch.inf))
    levels = x.double() / _by_entry(scales.double(), width) * top_level + draws
    levels.floor_().clamp_(-top_level, top_level)
    levels.add_(top_level)  # The levels are sent as unsigned integers.
    fields = pad(levels.to(torch.uint8), (0, byte_padding)).view(rows, -1, levels_per_byte)
    packed = (fields << _shifts(bits, x)).sum(2, dtype=torch.uint8)
    return torch.cat([scales.view(torch.uint8), packed], 1)


def unpack(message: Tensor, bits: int, like: Tensor) -> Tensor:
    """Decode the result of `pack` into rows with the width and dtype of `like`."""
    width = like.shape[1]
    top_level = 2 ** (bits - 1) - 1
    blocks = math.ceil(width / _BLOCK)
    scale_bytes, packed = message.tensor_split([_SCALE_DTYPE.itemsize * blocks], 1)
    field_mask = 2**bits - 1
    fields = (packed.unsqueeze(2) >> _shifts(bits, like)) & field_mask
    levels = fields.flatten(1)[:, :width]
    # The copy aligns the bytes, so that they can be viewed as floats.
    scales = scale_bytes.flatten().clone().view(_SCALE_DTYPE).view(len(message), -1)
    spacings = scales.to(like) / top_level
    return torch.mul(levels.to(like).sub_(top_level), _by_entry(spacings, width))


def _by_entry(scales: Tensor, width: int) -> Tensor:
    """Repeat each block's scale for its entries. The scale of a single block is left to broadcast."""
    if scales.shape[1] > 1:
        return scales.repeat_interleave(_BLOCK, 1)[:, :width]
    return scales


def _shifts(bits: int, like: Tensor) -> Tensor:
    """Return the bit position of each level within a byte."""
    return torch.arange(0, 8, bits, dtype=torch.uint8, device=like.device)
