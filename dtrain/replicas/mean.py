"""The mean of the agents' models."""

import warnings
from typing import TYPE_CHECKING

from torch import Tensor, nn

from dtrain.errors import InputError, listing
from dtrain.layers import label_parameters
from dtrain.replicas.copies import Template, new_module, tensors_of
from dtrain.replicas.stacked import Replicas
from dtrain.torch_internals import uncompiled
from dtrain.transport.hashes import differing

if TYPE_CHECKING:
    from dtrain.network.network import Network


def mean_model(module: nn.Module, network: "Network") -> nn.Module:
    """Average the models of all agents. All ranks must call it.

    Frozen parameters and buffers are sent only if their hashes show that they differ between the agents.

    Args:
        module: `Replicas`, or the module of this rank's one agent.
        network: the agents and their links.

    Returns:
        A new, ordinary module with the mean of all agents' parameters and buffers, on the same device. Its other
        attributes are those of this process's first agent.
    """
    if isinstance(inner := uncompiled(module), Replicas):
        sources = inner._stacks()
        blocks = {name: tensor.detach() for name, tensor in sources.items()}
    else:
        sources = tensors_of(module)
        blocks = {name: tensor.detach()[None] for name, tensor in sources.items()}
    if any(len(copies) != len(network.agents) for copies in blocks.values()):
        raise InputError(f"this process holds {len(network.agents)} agents: pass Replicas of as many copies")

    trained = [name for name, tensor in sources.items() if isinstance(tensor, nn.Parameter) and tensor.requires_grad]
    untrained = {name: copies for name, copies in blocks.items() if name not in trained}
    different = differing(untrained, len(network.agents), network.transport)
    frozen = [name.replace("/", ".") for name in different if isinstance(sources.get(name), nn.Parameter)]
    if trained and frozen:
        warnings.warn(f"the frozen {listing(frozen)} differs between the agents, and is averaged too", stacklevel=2)

    means: dict[str, Tensor] = {}
    for name, copies in blocks.items():
        values = _mean(copies, network) if name in trained or name in different else copies[0].clone()
        means[name] = nn.Parameter(values, name in trained) if isinstance(sources[name], nn.Parameter) else values
    mean = inner._module_of(0, means) if isinstance(inner, Replicas) else new_module(Template(module), means, modes={})
    label_parameters(mean)
    return mean


def _mean(copies: Tensor, network: "Network") -> Tensor:
    values = network.mean(copies.double())
    if not copies.is_floating_point():
        values = values.round()
    return values.to(copies.dtype, copy=True)
