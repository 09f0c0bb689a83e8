"""`Replicas`, which holds the agents' stacked tensors and decides how the agents run."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from dtrain.algebra.blocks import align
from dtrain.devices import is_device_full
from dtrain.errors import InputError, listing
from dtrain.layers import label_copies
from dtrain.replicas.attributes import Key
from dtrain.replicas.batching import as_a_batch
from dtrain.replicas.copies import ModuleCopy, Template, check_module, flat, new_module, tensors_of
from dtrain.replicas.nesting import flatten
from dtrain.replicas.torch_internals import (
    after_backward,
    example_of,
    gradient_hooks,
    has_global_hooks,
    is_autocasting,
    is_caching_parametrizations,
    is_host_full,
    needs_one_graph,
    run_once_by_compiler,
)
from dtrain.replicas.tracing import can_trace_a_batch, obstacle_to_tracing_turns, traced_batch, traced_turns
from dtrain.replicas.turns import count_agents, in_turn, new_buffers
from dtrain.torch_internals import tree_flatten, tree_unflatten

_FRAMES_TO_THE_CALLER = 8  # from a warning in `_in_turn`, through torch's two frames for a call
_CLIP_MARGIN = 1e-6  # torch adds the same to the norm, so as not to divide by 0

Changes = list[dict[Key, Any]]  # for each agent, the attributes that its copy has changed


class Replicas(nn.Module):
    """Several copies of a module that start alike, as one block of agents in one process.

    Parameters, and all tensors among the inputs and outputs, gain a first dimension for the agent. Each agent gets what
    the module alone would give it. The copies run as one batch where that is known to hold under `torch.vmap`, and
    otherwise one after another. They start in the module's mode, which is training or evaluation.

    Args:
        module: any module. It serves as a template, and stays as it is. The copies follow later changes to
            its hooks and plain attributes.
        agents: the number of copies, which is `len(network.agents)`.

    Examples:
        >>> import torch
        >>> from dtrain import Replicas
        >>> model = Replicas(torch.nn.Linear(3, 2), agents=4)
        >>> tuple(model(torch.ones(4, 10, 3)).shape)  # agent, row, output
        (4, 10, 2)
    """

    _modes: dict[str, bool]  # each submodule's `training` flag
    _gained: tuple[str, ...] = ()  # the buffers that the copies have registered
    _copies: list[ModuleCopy]  # each agent's own, if they have taken turns
    _made_anew = ("_known", "_batch_copies", "_copies", "_unbatchable")  # in a pickle or a copy

    def __init__(self, module: nn.Module, agents: int) -> None:
        super().__init__()
        check_module(module)
        # The template is held in a tuple so that its own parameters are not registered here.
        self._template = (module,)
        self.training = module.training
        self._modes = {name: submodule.training for name, submodule in module.named_modules()}
        for name, parameter in module.named_parameters():
            copies = nn.Parameter(torch.stack([parameter.detach()] * agents), parameter.requires_grad)
            if parameter.requires_grad:
                for hook in gradient_hooks(parameter):
                    copies.register_hook(partial(_at_each_agent, hook))
            self.register_parameter(flat(name), copies)
        for name, buffer in module.named_buffers():
            self.register_buffer(flat(name), torch.stack([buffer] * agents))
        self._start([])

    def __getstate__(self) -> dict[str, Any]:
        whole = super().__getstate__()  # type: ignore[no-untyped-call]
        state = {name: value for name, value in whole.items() if name not in self._made_anew}
        return state | {"_changes": [copy.changes(detached=True) for copy in self._copies]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        changes = state.pop("_changes", [])
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        modes = state.get("_modes")
        if not isinstance(modes, dict):  # Releases up to 0.3.0 stored a list, or None if all followed `Replicas`.
            self._modes = dict(zip(dict(self._template[0].named_modules()), modes or (), strict=False))
        self._start(changes)
        if modes is None:
            self.train(self.training)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._follow_template()
        (module,) = self._template
        if id(module) not in memo:  # The closures in a deep copy of the module would still run the user's own.
            template = new_module(self._known, deepcopy(self._known.tensors, memo), modes={})
            memo.update(zip(map(id, module.modules()), template.modules(), strict=True))
        new = memo[id(self)] = object.__new__(type(self))
        new.__setstate__(deepcopy(self.__getstate__(), memo))
        return new

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._follow_template()
        modes = dict.fromkeys(self._modes, mode)
        if any(type(module).train is not nn.Module.train for module in self._known.modules.values()):
            modes |= self._run_own_train(mode)
        if modes != self._modes or any(copy.changed() for copy in self._copies):
            changes = self._changes(without={(name, "training") for name in modes})
            self._modes = modes
            self._make_copies(changes)
        return self

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        """Run each agent's copy of the module on that agent's inputs.

        Args:
            *inputs: the module's positional arguments. The first dimension of each tensor is the agent.
            **keywords: its keyword arguments, in the same form.

        Returns:
            The module's output, in which each tensor has the agent as its first dimension. Any other value that differs
            between the agents becomes a list.
        """
        arguments = inputs, keywords
        if not torch.compiler.is_compiling():
            return self._run_eagerly(arguments)
        # The compiler passes only constants and tensors to a function that it runs, so the nesting goes separately.
        leaves, structure = tree_flatten(arguments)
        examples = tree_unflatten(list(range(len(leaves))), structure), *map(example_of, leaves)
        if self._can_trace_a_batch(*examples):
            return traced_batch(self._known, self._modes, self._stacks(), arguments)
        if self._must_trace_turns():
            if obstacle := self._obstacle_to_tracing_turns(*examples):
                raise InputError(f"Replicas cannot be one graph, so omit fullgraph: {obstacle}")
            return traced_turns(self._known, self._modes, self._stacks(), arguments)
        return self._run_eagerly(arguments)

    def state_of(self, agent: int) -> dict[str, Tensor]:
        """Copy out one agent's parameters and buffers.

        Args:
            agent: its index among the local agents.

        Returns:
            A state dict that the original module can load.
        """
        own = {name: stack[agent].detach().clone() for name, stack in self._stacks().items()}
        return self._module_of(agent, own).state_dict()

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip each agent's gradient on its own. torch's function of this name would take one norm over all agents.

        Args:
            max_norm: the largest norm that an agent's gradient keeps.
            norm_type: the order of the norm. It may be infinite.

        Returns:
            Each agent's norm before the clipping.
        """
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if not gradients:
            raise InputError("there is no gradient to clip: call backward() first")
        norms = [torch.linalg.vector_norm(each.reshape(len(each), -1), norm_type, dim=1) for each in gradients]
        totals: Tensor = torch.linalg.vector_norm(torch.stack(norms), norm_type, dim=0)
        factors = (max_norm / (totals + _CLIP_MARGIN)).clamp(max=1)
        for gradient in gradients:
            gradient.mul_(align(factors, gradient).to(gradient))
        return totals

    def pairs(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter and buffer of the module, with its copies."""
        return [(original, getattr(self, name)) for name, original in tensors_of(self._template[0]).items()]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        label_copies(self._template[0], self.pairs())  # A move to another device may make new parameters.
        return self

    def _run_eagerly(self, arguments: Any) -> Any:
        """The compiler enters this even if it has given up on `forward`."""
        return (torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run)(arguments)

    def _run(self, arguments: Any) -> Any:
        self._follow_template()
        if is_caching_parametrizations() and any(map(is_parametrized, self._known.modules.values())):
            raise InputError("parametrize.cached() would give all agents one weight: enter it in the module's forward")
        modes = tuple(self._modes.values())
        if modes in self._unbatchable or self._must_take_turns_now():
            return self._in_turn(arguments)
        # The copy is put back only after a success. If the error is the module's own, the turns raise it again.
        copy = self._batch_copies.pop(modes, None) or self._batch_copy()
        try:
            outputs = as_a_batch(self._known, copy, self._own(self._parameters), self._own(self._buffers), arguments)
        except Exception as error:
            is_lasting = not (is_device_full(error) or is_host_full(error))
        else:
            self._batch_copies[modes] = copy
            self._copies.clear()
            return outputs
        outputs = self._in_turn(arguments)
        if is_lasting:
            self._unbatchable.add(modes)
        return outputs

    def _must_take_turns_now(self) -> bool:
        return is_autocasting() or has_global_hooks() or any(copy.changed() for copy in self._copies)

    @run_once_by_compiler
    def _can_trace_a_batch(self, positions: Any, *leaves: Any) -> bool:
        if torch.compiler.is_dynamo_compiling():  # An argument was no constant.
            return False
        self._follow_template()
        if self._gained or self._must_take_turns_now():
            return False
        return can_trace_a_batch(self._known, self._batch_copy(), self._stacks(), _nested(positions, leaves))

    @run_once_by_compiler
    def _must_trace_turns(self) -> bool:
        """That takes long for many agents, so it is done only for `fullgraph`."""
        return not torch.compiler.is_dynamo_compiling() and needs_one_graph()

    @run_once_by_compiler
    def _obstacle_to_tracing_turns(self, positions: Any, *leaves: Any) -> str:
        return obstacle_to_tracing_turns(self._known, self._copy(), self._stacks(), _nested(positions, leaves))

    def _own(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """The module's tensors among these. A subclass may have others."""
        return {name: each for name, each in table.items() if name in self._known.tensors or name in self._gained}

    def _stacks(self) -> dict[str, Tensor]:
        return {name: each for name, each in self._own(self._parameters | self._buffers).items() if each is not None}

    def _in_turn(self, arguments: Any) -> Any:
        state = self._own(self._parameters | self._buffers)
        agents = count_agents(state, arguments)
        self._copies += [self._copy() for _ in range(agents - len(self._copies))]
        outputs = in_turn(self._known, self._copies[:agents], state, arguments)
        self._warn_of_kept_attributes()
        self._keep_new_buffers()
        if self._buffers:  # A checkpoint may assign them again.
            after_backward(flatten(outputs, dataclasses=True)[0], self._keep_new_buffers)
        return outputs

    def _warn_of_kept_attributes(self) -> None:
        # Asking every copy would make a call half as long again, so each call asks the next one.
        copy = self._copies[next(self._known.calls) % len(self._copies)]
        if names := self._known.expect_resets(copy.changed()):
            warnings.warn(
                f"each agent keeps its own {listing(names)}, while your module's stays as it was. To reset it, assign "
                "a new value there, without reading, clearing or deleting the old one; keep logs outside the module",
                stacklevel=_FRAMES_TO_THE_CALLER,
            )

    def _keep_new_buffers(self) -> None:
        for name, stack in new_buffers(self._copies).items():
            if name in self._buffers:
                self._buffers[name] = stack
            else:
                is_stored = name in map(flat, self._copies[0].module.state_dict())
                self.register_buffer(name, stack, persistent=is_stored)
                self._gained += (name,)

    def _run_own_train(self, mode: bool) -> dict[str, bool]:
        """Run a module's own `train`, which may keep a layer in evaluation, freeze it, or change its weights."""
        stacks = self._stacks()
        parameters = self._own(self._parameters)
        agents = len(next(iter(stacks.values()))) if stacks else max(len(self._copies), 1)
        changes = self._changes()
        self._copies = [self._copy(changes[agent] if changes else None) for agent in range(agents)]
        for agent, copy in enumerate(self._copies):
            own = {name: stack.data[agent] for name, stack in stacks.items()}
            own |= {name: nn.Parameter(own[name], stack.requires_grad) for name, stack in parameters.items()}
            copy.bind(self._own(self._buffers) | own)
            copy.module.train(mode)
        for name, stack in parameters.items():
            stack.requires_grad_(own[name].requires_grad)
        return {name: module.training for name, module in copy.module.named_modules()}

    def _module_of(self, agent: int, tensors: Mapping[str, Tensor]) -> nn.Module:
        """A new, ordinary module with these parameters and buffers, and with the agent's other attributes."""
        self._follow_template()
        changes = self._copies[agent].changes(detached=True) if self._copies else None
        return new_module(self._known, self._own(self._buffers) | dict(tensors), self._modes, changes)

    def _start(self, changes: Changes) -> None:
        """Take note of the template as it is now, and forget how it has run so far."""
        known = Template(self._template[0])
        if unknown := [name for name in known.tensors if name not in self._parameters | self._buffers]:
            raise InputError(f"the module has gained {listing(unknown)} since it was wrapped: make new Replicas of it")
        self._known = known
        self._modes = {name: self._modes.get(name, self.training) for name, _ in known.module.named_modules()}
        self._batch_copies: dict[tuple[bool, ...], ModuleCopy] = {}
        self._unbatchable: set[tuple[bool, ...]] = set()
        self._make_copies(changes)
        if changes:
            known.expect_resets(set(changes[0]))
        label_copies(self._template[0], self.pairs())  # a deep copy of a parameter has lost its label

    def _follow_template(self) -> None:
        snapshot = self._known.snapshot
        changed = snapshot.changed()
        if not changed:
            return
        values = self._known.values_of(changed)
        if any(attribute == "training" for _, attribute in changed) or not snapshot.are_fixed(values):
            self._start(self._changes(without=changed))
            return
        # A schedule or a reset may come at every step, and new copies would take many times as long as a call.
        snapshot.accept(values)
        for copy in (*self._copies, *self._batch_copies.values()):
            copy.take(values)

    def _changes(self, without: Collection[Key] = ()) -> Changes:
        return [{key: value for key, value in copy.changes().items() if key not in without} for copy in self._copies]

    def _make_copies(self, changes: Changes) -> None:
        self._copies = [self._copy(own) for own in changes] if any(changes) else []

    def _copy(self, changes: Mapping[Key, Any] | None = None) -> ModuleCopy:
        # A view of one of the user's weights is shared, so that its use is noticed. A clone would be silently stale.
        return ModuleCopy(self._known, self._modes, self._known.views(), changes)

    def _batch_copy(self) -> ModuleCopy:
        return ModuleCopy(self._known, self._modes, self._known.other_tensors)  # A batch cannot write to them.


def _nested(positions: Any, leaves: Sequence[Any]) -> Any:
    return tree_unflatten(leaves, tree_flatten(positions)[1])


def _at_each_agent(hook: Callable[[Tensor], Tensor | None], gradients: Tensor) -> Tensor:
    return torch.stack([own if (changed := hook(own)) is None else changed for own in gradients])
