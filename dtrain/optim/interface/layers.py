"""Which of torch's layers a parameter belongs to.

Its shape does not say whether the first dimension is the agent or the layer's output, and an optimizer is
given no modules. So they are looked for among the live objects.
"""

import gc
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from dtrain.losses.base import is_of_a_loss
from dtrain.replicas import Replicas

_CONTAINERS = (nn.Module, nn.ParameterDict, nn.ParameterList, nn.ModuleDict, nn.ModuleList, nn.Sequential)
_INPUTS_FIRST = (nn.Embedding, nn.EmbeddingBag, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class Layer(NamedTuple):
    name: str
    has_outputs_first: bool
    is_replicated: bool


def layers_of(parameters: Sequence[Tensor]) -> list[Layer | None]:
    """None for a parameter that its user has shaped."""
    if all(map(is_of_a_loss, parameters)):
        return [None] * len(parameters)
    modules = [each for each in gc.get_objects() if issubclass(type(each), nn.Module) and "_parameters" in vars(each)]
    found = {}
    for module in modules:
        kind = next(base for base in type(module).__mro__ if base.__module__.startswith("torch.nn.modules."))
        if kind not in _CONTAINERS and type(module).forward is getattr(
            kind, "forward", None
        ):  # a subclass may have reshaped it
            for own in module.parameters(recurse=False):
                is_matrix = not nn.parameter.is_lazy(own) and own.ndim > 1
                found[id(own)] = Layer(kind.__name__, is_matrix and not isinstance(module, _INPUTS_FIRST), False)
    for module in (module for module in modules if isinstance(module, Replicas)):
        found |= {
            id(copies): found[id(own)]._replace(is_replicated=True)
            for own, copies in module.pairs()
            if id(own) in found
        }
    return [found.get(id(parameter)) for parameter in parameters]
