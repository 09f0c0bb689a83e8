"""Which of torch's layers a parameter belongs to.

An optimizer is given no modules, and a parameter's shape does not say whether its first dimension is the agent, a
layer's outputs or its inputs. So each parameter is labelled when a module registers it, by torch's hook for that.
A parameter has no label if it was made before this module was imported, is in no module, or comes from `deepcopy`.
"""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.modules.module import (
    register_module_module_registration_hook,
    register_module_parameter_registration_hook,
)
from torch.nn.utils.parametrize import ParametrizationList

_LABEL = "_dtrain_layer"  # this attribute holds a plain tuple, so that a pickled model opens without dtrain
_CONTAINERS = (nn.Module, nn.ParameterDict, nn.ParameterList, nn.ModuleDict, nn.ModuleList, nn.Sequential)
_INPUTS_FIRST = (nn.Embedding, nn.EmbeddingBag, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class Layer(NamedTuple):
    """What is known about the layer that a parameter belongs to."""

    name: str | None
    """The name of torch's class. It is None for a user's own module, whose parameters the user has shaped."""
    input_dim: int
    """The dimension of one agent's weight that holds the inputs."""
    is_certain: bool = True
    """False if a subclass may use the weight in another way, or layers with different `input_dim` share it."""
    is_replicated: bool = False
    """Whether the parameter is a stack of copies in `Replicas`."""


def layer_of(parameter: Tensor) -> Layer | None:
    label = getattr(parameter, _LABEL, None)
    return None if label is None else Layer(*label)


def label_parameters(module: nn.Module) -> None:
    """Label all parameters of a module and its submodules."""
    for submodule in module.modules():
        for name, parameter in submodule.named_parameters(recurse=False):
            _label(submodule, name, parameter)


def label_copies(module: nn.Module, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Label the stacked copies of a module's parameters, which `pairs` has beside each. The module stays as it is."""
    layers: dict[int, Layer] = {}
    for submodule in module.modules():
        for parameter in submodule.parameters(recurse=False):
            layers[id(parameter)] = _held_by(submodule, layers.get(id(parameter)) or layer_of(parameter))
    for original, copies in pairs:
        if layer := layers.get(id(original)):
            setattr(copies, _LABEL, tuple(layer._replace(is_replicated=True)))


def _label(module: nn.Module, name: str, parameter: nn.Parameter | None) -> None:
    if parameter is not None:
        setattr(parameter, _LABEL, tuple(_held_by(module, layer_of(parameter))))


def _held_by(module: nn.Module, earlier: Layer | None) -> Layer:
    """The label of a parameter that has the `earlier` one, and that this module holds too."""
    layer = _described(module)
    if earlier and earlier.name:
        if layer.name is None:  # a module that merely holds a layer's weight does not change what it is
            return earlier
        if layer.input_dim != earlier.input_dim:
            return layer._replace(is_certain=False)
    return layer


def _label_clones(parent: nn.Module, name: str, module: nn.Module | None) -> None:
    """Label a module's parameters when it becomes part of another, if they have no labels, as after `deepcopy`."""
    if module is None:
        return
    for submodule in module.modules():
        for parameter_name, parameter in submodule.named_parameters(recurse=False):
            if layer_of(parameter) is None:
                _label(submodule, parameter_name, parameter)


def _described(module: nn.Module) -> Layer:
    """The label for the parameters that a module holds directly."""
    torch_class = next(base for base in type(module).__mro__ if base.__module__.startswith("torch.nn.modules."))
    if torch_class in _CONTAINERS:
        # A parametrization, such as weight_norm, holds the tensors from which some layer's weight is computed.
        is_parametrization = isinstance(module, ParametrizationList)
        return Layer(name=None, input_dim=0, is_certain=not is_parametrization)
    input_dim = 0 if isinstance(module, _INPUTS_FIRST) else 1
    has_torchs_forward = type(module).forward is getattr(torch_class, "forward", None)
    return Layer(torch_class.__name__, input_dim, is_certain=has_torchs_forward)


register_module_parameter_registration_hook(_label)
register_module_module_registration_hook(_label_clones)
