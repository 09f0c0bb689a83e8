"""Sums in which no message shows a rank's share: the pairwise masks of Bonawitz and others (2017).

Each pair of ranks agrees on a key, from which both derive the same random stream. A rank writes its share in fixed
point. It adds the streams that it has in common with higher ranks, and subtracts those with lower ranks, modulo 2^64.
These masks cancel only in the total over all ranks.
"""

import math
from collections.abc import Callable
from itertools import count

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from torch import Tensor

from dtrain.errors import InputError

# All numbers use one fixed-point format, since agreeing on a scale would reveal the size of the ranks' shares.
# The upper limit, 1.6e60, is enough for the summed squares of timestamps in nanoseconds.
_HIGHEST_BIT = 200
# The resolution is 1e-82. A robust standard error sums squares of column * residual * weight, and each of these three
# factors may be as small as 1e-12.
_LOWEST_BIT = -272


class OutOfRangeError(InputError):
    def __init__(self) -> None:
        super().__init__(
            "a site's share of a sum is beyond 1e60 or is NaN, so it cannot be masked: divide the columns with "
            "the largest numbers by a power of ten, at all sites"
        )


class FixedPoint:
    """Represents a number as several 64-bit integers, its limbs.

    Each limb has enough spare bits that the limbs of all ranks can be added without overflow.
    """

    def __init__(self, ranks: int) -> None:
        self._bits = 62 - ranks.bit_length()
        self.limbs = math.ceil((_HIGHEST_BIT - _LOWEST_BIT) / self._bits)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return a column for each value and a row for each limb, with the most significant limb first."""
        limbs = np.empty((self.limbs, len(values)), np.int64)
        rest = np.ldexp(values, -_HIGHEST_BIT)
        for limb in limbs:
            rest, limb[:] = np.modf(np.ldexp(rest, self._bits))  # The limb takes the integer part.
        return limbs

    def decode(self, limbs: np.ndarray) -> np.ndarray:
        # Carries are propagated in integers. Limbs of opposite signs would otherwise cancel in floating point.
        values = np.zeros(limbs.shape[1])
        carry = np.zeros(limbs.shape[1], np.int64)
        half_base = 1 << (self._bits - 1)
        for limb in limbs[::-1]:
            whole = limb + carry
            carry = (whole + half_base) >> self._bits  # This divides by the base and rounds to the nearest integer.
            remainder = whole - (carry << self._bits)
            values = np.ldexp(values + remainder, -self._bits)
        return np.asarray(np.ldexp(values + carry, _HIGHEST_BIT))


class Masks:
    """One rank's masks. The secret keys are generated here, and never leave this object.

    `gather` takes this rank's public key and returns those of all ranks.
    """

    def __init__(self, rank: int, gather: Callable[[str], list[str]]) -> None:
        secret = X25519PrivateKey.generate()
        own_public_key = secret.public_key().public_bytes_raw().hex()
        public_keys = [bytes.fromhex(key) for key in gather(own_public_key)]
        self._rank = rank
        self._keys = {}
        for peer, public_key in enumerate(public_keys):
            if peer != rank:
                shared = secret.exchange(X25519PublicKey.from_public_bytes(public_key))
                purpose = b"dtrain masks" + b"".join(public_keys)
                self._keys[peer] = HKDF(SHA256(), length=32, salt=None, info=purpose).derive(shared)
        self._fixed_point = FixedPoint(len(public_keys))
        self._sums = count()

    @property
    def limbs(self) -> int:
        return self._fixed_point.limbs

    def hide(self, share: Tensor) -> Tensor:
        """Return the share as masked integers on the CPU. All ranks must hide the same sums in the same order."""
        values = share.detach().cpu().double().flatten().numpy()
        is_in_range = bool((abs(values) < 2.0**_HIGHEST_BIT).all())
        limbs = self._fixed_point.encode(values if is_in_range else np.zeros_like(values))
        # In the total, the last entry counts the ranks whose shares are out of range, so that all ranks learn of it.
        hidden = np.append(limbs, np.int64(not is_in_range)).view(np.uint64)
        number = next(self._sums)
        for peer, key in self._keys.items():
            mask = _stream(key, number, len(hidden))
            hidden = hidden + mask if peer > self._rank else hidden - mask
        return torch.from_numpy(hidden.view(np.int64))

    def reveal(self, total: Tensor, like: Tensor) -> Tensor:
        """Decode the total of all ranks' hidden shares into a tensor with the shape, dtype and device of `like`."""
        if total[-1]:
            raise OutOfRangeError
        values = self._fixed_point.decode(total[:-1].numpy().reshape(self.limbs, -1))
        return torch.from_numpy(values).view(like.shape).to(like.device, like.dtype)


def _stream(key: bytes, number: int, length: int) -> np.ndarray:
    """Return `length` random 64-bit integers. The sum's `number` is the nonce, so no mask is used twice."""
    block_counter = bytes(8)
    nonce = number.to_bytes(8, "little")
    cipher = Cipher(ChaCha20(key, block_counter + nonce), mode=None)
    return np.frombuffer(cipher.encryptor().update(bytes(8 * length)), "<u8")
