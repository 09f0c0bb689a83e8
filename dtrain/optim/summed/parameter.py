"""The parameter of a user's own loop, which may differ between the agents or be changed between two rounds."""

import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.network.tree import Message
from dtrain.optim.summed.state import NewtonState
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import fingerprints
from dtrain.transport.ledger import Kind

_REORDERING_EPSILONS = 16  # A device may add in another order each time, which changes a sum by up to this much.


class ParameterGuard:
    """A `Party` that tells all ranks when the user has changed the parameter or its gradient on any of them.

    The solver then restarts from the agents' mean. A gradient that is not that of the loss is an error.
    """

    def __init__(self, loss: Loss, penalty: Penalty | None, network: Network, state: NewtonState) -> None:
        self._loss = loss
        self._penalty = penalty
        self._network = network
        self._state = state

    def contribution(self) -> Message:
        weight = self._loss.weight
        is_moved = not (weight == self._state.trial.to(weight)).all()
        has_other_term = False
        if weight.grad is not None:
            has_other_term = not _is_same_gradient(weight.grad, self._loss.value_and_gradient(weight)[1])
        return {"changes": torch.tensor([is_moved, has_other_term], dtype=torch.float64)}

    def decide(self, sums: Message) -> Message:
        return sums if sums["changes"].any() else {}

    def follow(self, decision: Message) -> None:
        if not decision:
            return
        _, has_other_term = decision["changes"].tolist()
        self._state.begin(_mean_weight(self._loss, self._network), is_near_optimum=False)
        if has_other_term:
            raise InputError(
                "the parameter has a gradient that is not that of the loss, and ProximalNewton would ignore the "
                "difference: call step without backward, or use CurvatureADMM"
            )

    def signature(self) -> dict[str, Tensor]:
        """Values that identify the problem in a saved state.

        The state of another problem must be refused, because its last objective would mislead the line search.
        """
        x = self._state.x
        return {"signature.x": x, "signature.loss": self._loss_at(x), "signature.penalty": self._penalty_digest()}

    def check_signature(self, saved: Mapping[str, Tensor]) -> None:
        """Refuse a state that was saved with another loss or penalty."""
        x = saved.get("signature.x")
        if x is None or x.shape != self._loss.weight.shape[1:]:
            return  # `restore` refuses such a state.
        value = self._loss_at(x)
        # Another machine may round differently, and the loss of a perfect fit is only rounding error.
        magnitude = value.abs() + self._loss_at(0 * x).abs()
        rounding = torch.finfo(self._loss.weight.dtype).eps ** 0.5 * magnitude
        is_same_loss = not (value - saved["signature.loss"]).abs() > rounding
        if not (is_same_loss and torch.equal(saved["signature.penalty"], self._penalty_digest())):
            raise InputError(
                "the saved state is of another loss or penalty: to start from its model, copy that into loss.weight"
            )

    def _loss_at(self, x: Tensor) -> Tensor:
        weight = self._loss.weight
        with torch.no_grad():
            return self._loss.value(x.to(weight).expand_as(weight)).double().sum().cpu()

    def _penalty_digest(self) -> Tensor:
        [digest] = fingerprints(self._penalty or Sum(), self._loss.penalised)
        return torch.tensor(list(bytes.fromhex(digest)))


def agreed_start(loss: Loss, network: Network, penalty: Penalty | None) -> Tensor:
    """Check that all ranks have the same model and penalty, and return the common start. This is a collective.

    The start is the agents' coefficients if these are all equal, and otherwise their mean.
    """
    weight = loss.weight.detach().cpu()
    own = {
        "shape": f"{tuple(weight.shape[1:])} of {weight.dtype}",
        "penalties": fingerprints(penalty or Sum(), loss.penalised),
        "weights": sorted({hashlib.sha256(row.numpy().tobytes()).hexdigest() for row in weight}),
    }
    ranks = network.transport.agreement.gather(own, kind=Kind.SOLVER_SET_UP)
    shapes = {rank["shape"] for rank in ranks}
    if len(shapes) > 1:
        raise InputError(f"the ranks' parameters differ: {', '.join(sorted(shapes))}; give all the same model")
    penalty_digests = {digest for rank in ranks for digest in rank["penalties"]}
    if len(penalty_digests) > 1:
        raise InputError("ProximalNewton needs one penalty for all agents: give them the same, or use CurvatureADMM")
    start_digests = {digest for rank in ranks for digest in rank["weights"]}
    return weight[0] if len(start_digests) == 1 else _mean_weight(loss, network)


def _is_same_gradient(given: Tensor, own: Tensor) -> bool:
    if torch.allclose(given, own):
        return True
    rounding = _REORDERING_EPSILONS * torch.finfo(own.dtype).eps * (1 + own.abs().max())
    return not own.is_cpu and bool((given - own).abs().max() <= rounding)


def _mean_weight(loss: Loss, network: Network) -> Tensor:
    weight = loss.weight.detach().to("cpu", torch.float64)
    sums = network.sum({"weight": weight.sum(0), "blocks": weight.new_tensor(len(weight))})
    return sums["weight"] / sums["blocks"]
