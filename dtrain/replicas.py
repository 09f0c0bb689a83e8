"""Copies of an ordinary module, run as one block of agents."""

from typing import Any

import torch
from torch import Tensor, nn


class Replicas(nn.Module):
    """`agents` copies of `module` that start alike. Parameters, inputs and outputs gain a first dimension."""

    def __init__(self, module: nn.Module, agents: int) -> None:
        super().__init__()
        # The template is held in a tuple so that its own parameters are not registered here.
        self._template = (module,)
        for name, parameter in module.named_parameters():
            copies = nn.Parameter(torch.stack([parameter.detach()] * agents), parameter.requires_grad)
            self.register_parameter(_flat(name), copies)
        for name, buffer in module.named_buffers():
            self.register_buffer(_flat(name), torch.stack([buffer] * agents))

    def forward(self, *inputs: Tensor) -> Any:
        module = self._template[0].train(self.training)

        def one_agent(state: dict[str, Tensor], *own: Tensor) -> Any:
            return torch.func.functional_call(module, state, own)

        return torch.vmap(one_agent, randomness="different")(self._state(), *inputs)

    def state_of(self, agent: int) -> dict[str, Tensor]:
        """One local agent's copy, for the module's `load_state_dict`."""
        return {name: tensor[agent].detach().clone() for name, tensor in self._state().items()}

    def _state(self) -> dict[str, Tensor]:
        module = self._template[0]
        names = [name for name, _ in (*module.named_parameters(), *module.named_buffers())]
        return {name: getattr(self, _flat(name)) for name in names}


def _flat(name: str) -> str:
    return name.replace(".", "/")
