"""Which of an optimizer's running moments the ranks average, and the count of steps that goes with them.

All ranks must send messages of the same size. And since Adam divides its moments by 1 - beta^step, ranks that share
the moments must also have the same `step`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer

from dtrain.transport.ledger import Kind
from dtrain.transport.transport import Transport

_CORRECTED = {"exp_avg": 0, "exp_avg_sq": 1, "max_exp_avg_sq": 1}  # Adam's moments, and the index of each one's beta


@dataclass
class SharedMoments:
    """The list of the moments that all ranks have.

    A parameter has no moments until its first gradient, which may come late at some rank. So the ranks agree on the
    list anew in averagings 1, 2, 4, 8, ..., counted from the last change of which parameters are trained.
    """

    trained: list[int] = field(default_factory=list)
    """The numbers of the parameters that were trained at the last averaging."""
    averagings: int = 0
    """The number of averagings since `trained` changed."""
    next_agreement: int = 1
    """The averaging in which the ranks next agree."""
    agreed: list[tuple[int, str, tuple[int, ...]]] = field(default_factory=list)
    """For each shared moment, the number of its parameter, its name and its shape."""

    def for_averaging(self, trained: Mapping[int, Tensor], optimizer: Optimizer, transport: Transport) -> list[Tensor]:
        """Count one averaging, and return the moments to average. This is a collective when an agreement is due."""
        numbers = list(trained)
        if numbers != self.trained:
            self.trained = numbers
            self.averagings = 0
            self.next_agreement = 1
        self.averagings += 1
        if self.averagings == self.next_agreement:
            self.next_agreement *= 2
            self._agree(trained, optimizer, transport)
        moments = []
        for number, name, shape in self.agreed:
            parameter = trained[number]
            moment = optimizer.state.get(parameter, {}).get(name)
            if moment is None:  # the user has cleared the state, but the message must keep its size
                moment = parameter.new_zeros(shape)
            moments.append(moment)
        return moments

    def _agree(self, trained: Mapping[int, Tensor], optimizer: Optimizer, transport: Transport) -> None:
        state = optimizer.state
        own = {
            f"{number}.{name}": (number, name, tuple(value.shape))
            for number, parameter in trained.items()
            for name, value in state.get(parameter, {}).items()
            if name != "step" and _is_moment(value, parameter)
        }
        has_peers = transport.size > 1  # Reading a count may wait for a device.
        steps = {key: int(state[trained[own[key][0]]].get("step", 0)) if has_peers else 0 for key in own}
        steps_by_rank = transport.agreement.gather(steps, kind=Kind.SETTINGS)
        common = sorted(set(own).intersection(*steps_by_rank))
        self.agreed = [own[key] for key in common]
        # A rank whose first gradient came late has counted fewer steps.
        behind = {trained[own[key][0]]: max(each[key] for each in steps_by_rank) - steps[key] for key in common}
        count_skipped_steps(optimizer, behind)


@torch.no_grad()
def count_skipped_steps(optimizer: Optimizer, skipped: Mapping[Tensor, int]) -> None:
    """Add to each parameter's count of steps. Adam's moments grow with it, so that their corrected values stay."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            state = optimizer.state.get(parameter, {})
            if not skipped.get(parameter) or "step" not in state:
                continue
            before = torch.as_tensor(state["step"]).clamp(min=1)  # At 0, the moments are 0 too.
            state["step"] += skipped[parameter]
            for name, index in _CORRECTED.items():
                if name in state and "betas" in group:
                    beta = group["betas"][index]
                    state[name].mul_((1 - beta ** state["step"]) / (1 - beta**before))


def _is_moment(value: object, parameter: Tensor) -> bool:
    """Whether a value is a dense float tensor in the parameter's shape.

    Some of its dimensions may have the size 1 instead, as in the means over rows and columns that Adafactor keeps.
    """
    if not (isinstance(value, Tensor) and value.is_floating_point() and value.layout == torch.strided):
        return False
    sizes = zip(value.shape, parameter.shape, strict=False)
    return value.ndim == parameter.ndim and all(size in (1, full) for size, full in sizes)
