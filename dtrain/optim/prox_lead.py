"""Prox-LEAD, with compressed and skipped exchanges."""

from typing import Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.devices import beside
from dtrain.errors import InputError, unknown
from dtrain.network import quantiser
from dtrain.network.faults import LINK_FAILURE
from dtrain.network.network import Network
from dtrain.optim.arguments import FirstOrderOptions, with_solver_arguments
from dtrain.optim.base import positive_up_to
from dtrain.optim.families.first_order import FirstOrder
from dtrain.penalties.base import Penalty

# For each compression, the bits per number and the step sizes a and b, which must shrink as the rounding gets coarser.
# The step sizes were found to converge in tests, and do not come from a proof.
_COMPRESSIONS = {"8bit": (8, 0.5, 1.0), "4bit": (4, 0.5, 1.0), "2bit": (2, 0.2, 0.3)}
_NO_COMPRESSION = (0, 1.0, 1.0)

# These join the seed and the round, so that each use of random numbers has a stream of its own.
_EXCHANGE_STREAM = 7
_ROUNDING_STREAM = 8


@with_solver_arguments
class ProxLEAD(FirstOrder):
    """Prox-LEAD: a proximal gradient method that compresses its messages and may skip exchanges.

        z = x - tau (grad f(x) + d)
        with probability p:   q = C(z - h) is sent;   e = (I - W)(h + q);   h += a q
                              d += p b e / (2 tau);   z -= b e / 2
        x = prox[tau g](z)

    `x` is an agent's iterate, `f` its loss, `g` the penalty, `prox` the proximal operator, `tau` the step size and `d`
    the dual variable. `h` is the estimate of `z` that its neighbours have, and `W` the mixing matrix. `C` is a
    random rounding. Its argument tends to 0, so the method reaches the exact optimum. `a` and `b` are step sizes that
    depend on `compress`.

    It converges for one `tau < 2 / L` and one penalty at all agents, where `L` is the largest Lipschitz constant of a
    gradient. All agents exchange in the same rounds, which depend on the network's seed alone.

    Li and others, "Decentralized Composite Optimization with Compression", with exchanges skipped as in ProxSkip.

    Args:
        compress: the bits for each number of a message: "8bit", "4bit" or "2bit". By default nothing is rounded.
        exchange_chance: the probability `p` that a round has an exchange.
    """

    has_common_step = True
    can_lose_agents = True
    _uses_mixing_matrix = True
    _attempts = frozenset({LINK_FAILURE})
    saved = ("_d", "_h")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        compress: str | None = None,
        exchange_chance: float = 1.0,
        **options: Unpack[FirstOrderOptions],
    ) -> None:
        if compress not in (None, *_COMPRESSIONS):
            raise unknown("compression", str(compress), _COMPRESSIONS)
        if compress and LINK_FAILURE in network.faults.kinds:
            raise InputError(
                "Prox-LEAD compresses the difference from its earlier messages, so none may be lost: leave out the "
                "compression or the failing links"
            )
        self._chance = positive_up_to("exchange_chance", exchange_chance, 1)  # the probability p
        super().__init__(params, network, lr, penalty, **options)
        self._insist_on_one_step_and_penalty()
        self._bits, self._a, self._b = _COMPRESSIONS[compress] if compress else _NO_COMPRESSION
        self._laplacian = network.laplacian(network.weights.to(self._lr))
        self._d = torch.zeros_like(self._solution)
        # `_h` has a row for each local agent and each of their neighbours. Keeping a running `W h` instead of the
        # neighbours' rows would accumulate rounding errors.
        rows = self._laplacian.matrix.shape[1] if compress else 0
        self._h = self._d.new_zeros(rows, self._layout.width)

    def _round(self, x: Tensor) -> Tensor:
        z = x.addcmul(self._tau, self._gradient() + self._d, value=-1)
        if self._has_exchange():
            e = self._compressed_disagreement(z) if self._bits else self._disagreement(z)
            z.sub_(e, alpha=self._b / 2)
            self._d.add_(self._dual(e), alpha=self._chance * self._b / (2 * float(self._steps[0])))
        return self._prox(z, self._tau)

    def _has_exchange(self) -> bool:
        """Whether this round has an exchange. All ranks draw the same number."""
        if self._chance == 1:
            return True
        generator = np.random.default_rng([self.network.seed, self.rounds, _EXCHANGE_STREAM])
        return generator.random() < self._chance

    def _disagreement(self, z: Tensor) -> Tensor:
        """Send `z`, and return `e = (I - W) z`."""
        return self.network.in_round(self._laplacian, self.rounds)(z)

    def _compressed_disagreement(self, z: Tensor) -> Tensor:
        """Send `q = C(z - h)`, update `h`, and return `e = (I - W)(h + q)`."""
        # The whole graph shares one random stream, in which this process skips ahead to its own agents.
        stream = np.random.PCG64([self.network.seed, self.rounds, _ROUNDING_STREAM])
        stream.advance(self.network.agents.start * z.shape[1])
        draws = beside(torch.from_numpy(np.random.Generator(stream).random(z.shape)), z)
        message = quantiser.pack(z - self._h[self.network.own_rows], self._bits, draws)
        q = quantiser.unpack(self._laplacian.halo(message), self._bits, z)
        e = self._laplacian.of_halo(self._h + q)
        self._h.add_(q, alpha=self._a)
        return e
