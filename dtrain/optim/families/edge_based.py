"""What the methods with a multiplier per edge share. They allow agents to sleep."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.inner.schedules import Tolerance
from dtrain.network.faults import SLEEP
from dtrain.network.network import Network
from dtrain.optim.base import positive
from dtrain.optim.families.first_order import FirstOrder
from dtrain.penalties.base import Penalty


class EdgeBased(FirstOrder):
    """Agent i keeps `w_ij` for each of its edges, with the edge's sign folded in.

    A message depends on its sender's state alone. So an agent sends once after each waking, at the
    start of the next `step`, and its neighbours keep that message for as long as it sleeps.
    """

    tolerates = frozenset({SLEEP})
    saved = ("_w", "_inbox")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        kappa: float | None = None,
        scaling: Tensor | None = None,
        inner: str = "fista",
        inner_tol: Tolerance = None,
        inner_cap: int = 1000,
        momentum: float = 0.0,
        dampening: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            network,
            lr,
            penalty,
            scaling=scaling,
            inner=inner,
            inner_tol=inner_tol,
            inner_cap=inner_cap,
            momentum=momentum,
            dampening=dampening,
            nesterov=nesterov,
            weight_decay=weight_decay,
            maximize=maximize,
            foreach=foreach,
            differentiable=differentiable,
            fused=fused,
        )
        if kappa is None:
            self._kappa = self._default_kappa().unsqueeze(1)
        else:
            self._kappa = self._lr.new_full((1, 1), positive("kappa", kappa))
        self._w = self._solution.new_zeros(len(network.tails), self._layout.width)
        self._inbox = torch.zeros_like(self._w)

    def _default_kappa(self) -> Tensor:
        raise NotImplementedError

    def _woken(self) -> tuple[Tensor, Tensor]:
        """Whether each local agent, and each edge's head, has a new state to tell of."""
        agents, heads = self.network.awake(self.rounds - 1)
        return agents | (self.rounds == 1), heads | (self.rounds == 1)

    def _along_edges(self, x: Tensor) -> Tensor:
        """`kappa_ij x_i`."""
        return self._dual(self._kappa * x[self.network.tails])

    def _average(self, x: Tensor) -> Tensor:
        """`(w_ij - w_ji) / 2 + kappa_ij (x_i - x_j) / 2`, by one exchange."""
        agents, heads = self._woken()
        messages = self._w + self._along_edges(x)
        self._inbox = self.network.swap(messages, self._inbox, agents[self.network.tails], heads)
        return (messages - self._inbox) / 2

    def _keep(self, w: Tensor) -> None:
        """Take the new `w_ij` at the agents that are awake."""
        self._w = w if self._awake is None else w.where(self._awake[self.network.tails, None], self._w)
