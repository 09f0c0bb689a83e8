"""Decentralized training with any torch optimizer, by averaging with the neighbours."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch.optim.optimizer import Optimizer

from dtrain.errors import InputError, listing
from dtrain.network.faults import CHANGE, LINK_FAILURE, refusal, warn_of_experiment
from dtrain.network.network import Network
from dtrain.optim.interface.elementwise import is_elementwise
from dtrain.optim.interface.layout import Layout
from dtrain.optim.interface.moments import SharedMoments, count_skipped_steps
from dtrain.optim.interface.ranks import RankedOptimizer, frozen_difference
from dtrain.torch_internals import StepsOnOverflow, WrappingOptimizer, gradient_scale, has_overflown
from dtrain.transport.hashes import fingerprint


class Gossip(WrappingOptimizer, RankedOptimizer, StepsOnOverflow):
    """A wrapper of any torch optimizer: each agent takes that optimizer's step, and then averages with its neighbours.

        x, m = optimizer.step(x, m);      after every `every` steps:  x = W x;  m = W m

    `x` are the parameters that are trained, `m` the optimizer's running moments, and `W` the mixing matrix. It has
    the `param_groups` and the `state` of the wrapped optimizer. Give schedulers and `GradScaler` the wrapper.

    Koloskova, Loizou, Boreiri, Jaggi and Stich (2020) analyse it for plain SGD.

    Args:
        optimizer: any torch optimizer. Give it frozen parameters too, so that the ranks can check that theirs are the
            same. On `Replicas` of several agents it must work entry by entry, as SGD and Adam do.
        network: a graph of two-way links, or `Network.one_peer`. Failing links are taken with a warning.
        every: the number of steps from one averaging to the next.
        share_state: whether the moments are averaged too. For Adam that triples the traffic, and it matters where
            the agents' data differ.

    Attributes:
        steps: the number of steps taken so far.

    Examples:
        >>> import networkx as nx
        >>> import torch
        >>> from dtrain import Network, Replicas, optim
        >>> model = Replicas(torch.nn.Linear(1, 1), agents=2)
        >>> optimizer = optim.Gossip(torch.optim.AdamW(model.parameters()), Network(nx.path_graph(2)))
        >>> model(torch.tensor([[1.0], [-3.0]])).sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(model.state_of(0)["weight"], model.state_of(1)["weight"], atol=1e-6)
        True
    """

    _uses_mixing_matrix = True
    _attempts = frozenset({LINK_FAILURE})
    _resumed_from = 0  # the value of `steps` when a state was last loaded, or when this copy was made

    def __init__(self, optimizer: Optimizer, network: Network, every: int = 1, share_state: bool = True) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, RankedOptimizer):
            raise InputError("Gossip wraps one of torch's optimizers: give it one such as AdamW(model.parameters())")
        if not isinstance(network, Network):
            raise InputError("Gossip needs a dtrain.Network: wrap the graph in one")
        if not isinstance(every, int) or every < 1:
            raise InputError(f"every must be a whole number of steps from 1, not {every!r}")
        unproven = network.faults.kinds - {CHANGE}
        if refused := unproven - self._attempts:
            raise InputError(f"{refusal('Gossip', refused)}: use an undirected network without faults")
        warn_of_experiment("Gossip", unproven)
        if len(network.agents) > 1 and not is_elementwise(optimizer):
            raise InputError(
                f"{type(optimizer).__name__} was not found to work entry by entry on dense tensors, so it might "
                "mix the agents of Replicas: use an optimizer such as AdamW, or run one agent per rank"
            )
        super().__init__(optimizer)
        self.network = network
        self.every = every
        self.share_state = share_state
        self.steps = 0
        self._moments = SharedMoments()
        self._compared: dict[str, Any] | None = None  # what the ranks last found to be the same at all of them
        self._compare_ranks(self._layout())
        # The first averaging compares again, since some ranks may load a state before it and others not.
        self._compared = None
        if difference := frozen_difference(self.param_groups, network):
            raise InputError(difference)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compared": None, "_resumed_from": self.steps}

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        value = None
        if not (self._is_idle or has_overflown(self)):
            self._unscale_gradients()
            value = self.optimizer.step() if closure is None else self.optimizer.step(closure)
        elif self.share_state and self.network.transport.size > 1:  # The other ranks' moments move on.
            trained = [part.parameter for part in self._layout().parts if part.parameter.requires_grad]
            count_skipped_steps(self.optimizer, dict.fromkeys(trained, 1))
        self.steps += 1
        if self.steps % self.every == 0 and self.network.size > 1:
            self._before_exchange()
            self._average()
        return value

    @torch.no_grad()
    def _average(self) -> None:
        # The layout is built anew each time. torch gives no notice when a parameter is added, frozen or cast, so a
        # cached one would need a pass over all parameters too, and building it costs little beside the averaging.
        layout = self._layout()
        self._compare_ranks(layout)
        trained = {part.number: part.parameter for part in layout.parts if part.parameter.requires_grad}
        tensors = [*trained.values()]
        if self.share_state:
            tensors += self._moments.for_averaging(trained, self.optimizer, self.network.transport)
        layout.apply_in_chunks(tensors, partial(self.network.average, round=self.steps // self.every))

    def _unscale_gradients(self) -> None:
        scale = gradient_scale(self)
        if scale is not None:
            for gradient in self._own_gradients():
                gradient.div_(scale.to(gradient.device))

    def _layout(self) -> Layout:
        return Layout(self.param_groups, len(self.network.agents))

    def _compare_ranks(self, layout: Layout) -> None:
        """Check that all ranks train the same parameters with the same settings, and have taken as many steps.

        This is a collective only at the start, after a state was loaded, and after one of these facts has changed.
        """
        # Dimensions of size 1 are left out, since a rank with a single agent may take one for the agent's.
        trained = {
            part.number: [size for size in part.shape if size > 1]
            for part in layout.parts
            if part.parameter.requires_grad
        }
        facts = {
            "the model": f"{layout.width:,} trained entries of {layout.dtype} (hash {fingerprint(trained)})",
            "every": self.every,
            "share_state": self.share_state,
        }
        if facts != self._compared:
            # With `every` above 1, ranks that resumed from different steps may still average at the same one.
            progress = {"the number of steps so far": self.steps, "the step that they resumed from": self._resumed_from}
            self.network.transport.agreement.insist_on_same(facts | progress)
            self.network.transport.agreement.confirm()
            self._compared = facts

    def _stored_state(self) -> dict[str, Any]:
        """The wrapped optimizer's state dict with one more key, so that it can also be loaded without `Gossip`."""
        own = {"agents": [*self.network.agents], "steps": self.steps, "moments": asdict(self._moments)}
        return self.optimizer.state_dict() | {"gossip": own}

    def _load(self, stored: dict[str, Any]) -> None:
        own = stored.pop("gossip", {})
        agents = len(self.network.agents)
        if len(own.get("agents", self.network.agents)) != agents:
            raise InputError(
                f"the saved state is that of agent {listing(own['agents'])}, and this process holds {agents}: "
                "resume with as many agents in each process"
            )
        self.optimizer.load_state_dict(stored)
        self.steps = own.get("steps", 0)
        self._resumed_from = self.steps
        self._moments = SharedMoments(**own.get("moments", {}))
        self._compared = None
