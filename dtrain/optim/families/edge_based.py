"""The base class of the methods that have a multiplier for each edge. Agents may sleep, and messages be late."""

from collections.abc import Collection, Mapping
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.algebra.blocks import select
from dtrain.devices import beside
from dtrain.network.faults import ASYNCHRONY, DELAY, SLEEP
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.optim.arguments import FirstOrderOptions
from dtrain.optim.base import positive
from dtrain.optim.families.first_order import FirstOrder
from dtrain.penalties.base import Penalty

# This many rounds without a message are a long silence. Ranks of equal speed often miss a single round.
_LONG_SILENCE = 2


class EdgeBased(FirstOrder):
    """Agent i keeps a multiplier `w_ij` for each of its edges, which includes the sign of the edge's direction.

    A message depends only on its sender's state. So an agent sends once after each round in which it was awake, in
    the next `step`. Its neighbours keep the newest message that has arrived in `_inbox`.

    An agent updates `w_ij` in every round, even from an old message. Waiting for a new one is slower, and can diverge.
    But after many rounds on one message, its own is a reflection of that one, and overshoots where its loss is flat.
    Two such agents amplify each other's errors. So a message is averaged with the inbox, as in relaxed ADMM, if both
    ends of its link have had a long silence. The fixed points stay the same, and all are optimal.
    """

    tolerates = frozenset({SLEEP, DELAY, ASYNCHRONY})
    can_lose_agents = True
    saved = ("_w", "_inbox", "_mail", "_silence")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        kappa: float | None = None,
        **options: Unpack[FirstOrderOptions],
    ) -> None:
        super().__init__(params, network, lr, penalty, **options)
        if kappa is None:
            self._kappa = self._default_kappa().unsqueeze(1)
        else:
            self._kappa = self._lr.new_full((1, 1), positive("kappa", kappa))
        self._w = self._solution.new_zeros(len(network.tails), self._layout.width)
        self._inbox = torch.zeros_like(self._w)
        self._mail = self._new_mail()
        self._silence = torch.zeros_like(network.tails)  # the number of rounds since each edge's last message

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mail" not in state:  # Up to format 3, no message was late.
            self._mail = self._new_mail()
            self._silence = torch.zeros_like(self.network.tails)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore({"silence": self._silence, **state})  # Format 3 lacks it.

    def _widen(self, kept: Collection[int]) -> None:
        super()._widen(kept)
        self._mail = self._new_mail()  # The narrower messages on their way are lost, and newer ones follow.

    def _new_mail(self) -> Mail:
        return Mail(self.network, self._w.new_empty(0, self._w.shape[1] + 1))

    def _default_kappa(self) -> Tensor:
        raise NotImplementedError

    def _have_new_state(self) -> tuple[Tensor, Tensor]:
        """Whether each edge's tail, and its head, has a state that it has not yet sent."""
        tails, heads = self.network.live(self.rounds - 1)
        is_first_round = self.rounds == 1
        return tails | is_first_round, heads | is_first_round

    def _along_edges(self, x: Tensor) -> Tensor:
        """Compute `kappa_ij x_i` for each edge."""
        return self._dual(self._kappa * self.network._at_tails(x))

    def _average(self, x: Tensor) -> Tensor:
        """Compute `(w_ij - w_ji) / 2 + kappa_ij (x_i - x_j) / 2` for each edge, by one exchange."""
        messages = self._w + self._along_edges(x)
        if self._mail.may_be_late:
            arrived, theirs = self._exchange_late(messages)
        else:
            arrived, theirs = self._mail.exchange(self.rounds, messages, *self._have_new_state())
        self._inbox = select(arrived, theirs, self._inbox)
        return (messages - self._inbox) / 2

    def _exchange_late(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        """Each message ends with a number that says whether its sender has had a long silence on that edge."""
        was_silent = beside(self._silence >= _LONG_SILENCE, messages)
        marked = torch.cat([messages, was_silent[:, None].to(messages)], dim=1)
        arrived, marked = self._mail.exchange(self.rounds, marked, *self._have_new_state())
        self._silence = (self._silence + 1).masked_fill_(arrived, 0)
        theirs = marked[:, :-1]
        both_were_silent = was_silent & marked[:, -1].bool()
        return arrived, select(both_were_silent, (self._inbox + theirs) / 2, theirs)

    def _update_w(self, w: Tensor) -> None:
        """Store the new `w_ij` at the agents that are awake."""
        if self._awake is None:
            self._w = w
        else:
            self._w = select(self.network._at_tails(self._awake), w, self._w)
