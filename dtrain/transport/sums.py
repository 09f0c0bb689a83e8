"""Sums and maxima over all ranks, plain or masked."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.transport.agreement import Agreement
from dtrain.transport.ledger import Kind
from dtrain.transport.links import Links
from dtrain.transport.masks import Masks
from dtrain.transport.tree import Operation, Tree

_MIN_RANKS_FOR_MASKING = 3


class Pending:
    """A sum that is on its way over the tree."""

    total: Tensor | None = None
    """It is set by the same call of `Sums.advance` at all ranks."""


class Sums:
    """A total is on the device of the share that this rank has given."""

    def __init__(self, links: Links, tree: Tree, agreement: Agreement) -> None:
        self._links = links
        self._tree = tree
        self._agreement = agreement
        self._masks: Masks | None = None
        # This rank's shares of the pending sums. Those in one dictionary travel together, and the last have not left.
        self._under_way: deque[dict[Pending, Tensor]] = deque([{}])

    def start(self, tensor: Tensor, *, kind: Kind) -> Pending:
        """Begin a sum of float64 tensors without waiting for it. In a process that is alone, it is there at once."""
        pending = Pending()
        if self._links.size == 1:
            pending.total = tensor
        else:
            self._agreement.confirm()
            self._links.count(kind, self.hidden_size(tensor.nbytes), is_sum=True)
            self._under_way[-1][pending] = tensor
        return pending

    def advance(self) -> None:
        """Move the sums that have been started one link further. After an exchange, this does not have to wait."""
        if not any(self._under_way):
            return
        newest = self._under_way[-1]
        total = self._tree.advance(self.hide(_joined(newest)) if newest else None)
        if newest:
            self._under_way.append({})
        if total is not None:
            shares = self._under_way.popleft()
            sizes = [share.numel() for share in shares.values()]
            totals = self.reveal(total, total.new_empty(sum(sizes), dtype=torch.float64)).split(sizes)
            for (pending, share), each in zip(shares.items(), totals, strict=True):
                pending.total = each.view(share.shape).to(share.device)

    def in_background(self, tensor: Tensor, *, kind: Kind) -> Future[Tensor]:
        """Take a sum in a thread, for ranks that are not in step. The last one must have ended."""
        share = self.hide(tensor.cpu())  # Another thread would not wait for the caller's CUDA stream.
        self._links.count(kind, share.nbytes, is_sum=True)

        def total() -> Tensor:
            return self.reveal(self._tree.sum_beside_rounds(share), tensor).to(tensor.device)

        return self._links.in_background(total)

    def reduce(self, tensor: Tensor, operation: Operation = "sum", *, kind: Kind = Kind.USERS_OWN) -> Tensor:
        """The entrywise sum or maximum over all ranks."""
        self._agreement.confirm()
        if operation == "max" and self._masks:
            raise InputError("a maximum over the sites cannot be masked: use a built-in loss, or drop --private")
        if self._links.size == 1:
            return tensor
        share = self.hide(tensor)
        self._links.count(kind, share.nbytes, is_sum=True)
        return self.reveal(self._tree.reduce(share, operation), tensor)

    def mean(self, tensor: Tensor, *, kind: Kind) -> Tensor:
        """The entrywise mean over all ranks."""
        return self.reduce(tensor, kind=kind) / self._links.size

    def any(self, flags: Tensor, *, kind: Kind) -> Tensor:
        """Entry by entry, whether it is true at some rank."""
        return self.reduce(flags.long(), kind=kind) > 0

    def upper_bound(self, values: Tensor, *, kind: Kind) -> float:
        """An upper bound on all ranks' non-negative values: their maximum, or their sum while masking is on."""
        if self._masks:
            return float(self.reduce(values.sum(), kind=kind))
        return float(self.reduce(values.max(), "max", kind=kind))

    def concatenate(self, vector: Tensor, *, kind: Kind = Kind.USERS_OWN) -> Tensor:
        """Concatenate the vectors of all ranks, which may differ in length."""
        self._agreement.confirm()
        self._links.check_may_leave(kind)
        self._links.count(kind, vector.nbytes)
        own = vector.cpu().numpy()
        parts = self._tree.gather(own.tobytes())
        return torch.from_numpy(np.frombuffer(bytearray().join(parts), own.dtype)).to(vector.device)

    @contextmanager
    def masking(self) -> Iterator[None]:
        """Turn masking on for a block. Entering it is a collective.

        Within the block, numbers leave a rank only in masked sums, and the text of its errors does not leave at all.
        """
        if self._links.size < _MIN_RANKS_FOR_MASKING:
            raise InputError(
                f"--private needs at least {_MIN_RANKS_FOR_MASKING} ranks, and this job has {self._links.size}: "
                "a sum over fewer hides no site's share. Start the sites as hosts, or with --processes"
            )
        self._masks = Masks(self._links.rank, lambda key: self._agreement.gather(key, kind=Kind.PUBLIC_KEY))
        self._links.is_masked = True
        try:
            yield
        finally:
            self._masks = None
            self._links.is_masked = False

    def hide(self, share: Tensor) -> Tensor:
        """Mask a share of a sum, if masking is on. The caller must add up the shares itself, and then call `reveal`."""
        return self._masks.hide(share) if self._masks else share

    def reveal(self, total: Tensor, like: Tensor) -> Tensor:
        """Turn the total of all ranks' hidden shares into their sum, which is a tensor such as `like`."""
        return self._masks.reveal(total, like) if self._masks else total

    def hidden_size(self, size: int) -> int:
        """Return the bytes that a share of `size` bytes takes once it is hidden."""
        return size * self._masks.limbs if self._masks else size


def _joined(shares: dict[Pending, Tensor]) -> Tensor:
    return torch.cat([share.flatten().cpu() for share in shares.values()])
