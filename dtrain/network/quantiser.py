"""Random rounding to a few bits per entry, without bias, and the bytes that carry it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_BLOCK = 256  # entries that share a scale: with more, the rounding's variance outgrows what the default steps allow
_SCALE = torch.float32


def pack(x: Tensor, bits: int, draws: Tensor) -> Tensor:
    """For each row, the scales of its blocks and then the levels of its entries. `draws` are uniform in [0, 1).

    There are `2^bits - 1` levels, evenly spaced between plus and minus a block's largest entry.
    """
    (rows, width), top = x.shape, 2 ** (bits - 1) - 1
    largest = pad(x.abs(), (0, -width % _BLOCK)).view(rows, -1, _BLOCK).amax(2).to(_SCALE)
    scales = largest.nextafter(largest.new_tensor(torch.inf))  # so that rounding has not made it too small, or 0
    levels = (x.double() / _by_entry(scales.double(), width) * top + draws).floor_().clamp_(-top, top).add_(top)
    fields = pad(levels.to(torch.uint8), (0, -width % (8 // bits))).view(rows, -1, 8 // bits)
    return torch.cat([scales.view(torch.uint8), (fields << _shifts(bits, x)).sum(2, dtype=torch.uint8)], 1)


def unpack(message: Tensor, bits: int, like: Tensor) -> Tensor:
    width, top = like.shape[1], 2 ** (bits - 1) - 1
    scales, fields = message.tensor_split([_SCALE.itemsize * -(-width // _BLOCK)], 1)
    levels = (fields.unsqueeze(2) >> _shifts(bits, like) & 2**bits - 1).flatten(1)[:, :width]
    scales = scales.flatten().clone().view(_SCALE).view(len(message), -1)
    return torch.mul(levels.to(like).sub_(top), _by_entry(scales.to(like) / top, width))


def _by_entry(scales: Tensor, width: int) -> Tensor:
    return scales.repeat_interleave(_BLOCK, 1)[:, :width] if scales.shape[1] > 1 else scales


def _shifts(bits: int, like: Tensor) -> Tensor:
    return torch.arange(0, 8, bits, dtype=torch.uint8, device=like.device)
