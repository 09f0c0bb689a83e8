"""A table of modules, and the check that `Replicas` trains each as it does plain modules, one for each agent."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, parametrize, prune, rnn
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

from dtrain import Replicas

AGENTS = 3


class Net(nn.Module):
    """A module whose forward is `function(self, x)`, with the given layers, buffers and other attributes."""

    def __init__(self, function, buffers=(), **attributes):
        super().__init__()
        self.function = function
        self.linear = nn.Linear(4, 4)
        for name, value in dict(buffers).items():
            self.register_buffer(name, value)
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.function(self, x)


def numbers(*shape):
    return lambda: torch.randn(AGENTS, *shape, dtype=torch.float64)


def tokens():
    return torch.randint(5, (AGENTS, 6, 3))


class Case(NamedTuple):
    build: Callable
    inputs: Callable = numbers(6, 4)
    context: Callable = lambda device: nullcontext()


def mlp():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 4))


def cnn():
    layers = nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(inplace=True), nn.MaxPool2d(2)
    return nn.Sequential(*layers, nn.Conv2d(4, 4, 1, groups=2), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 2))


def decoder():
    layers = nn.ConvTranspose2d(2, 4, 2, stride=2), nn.GroupNorm(2, 4), nn.PReLU(4), nn.Upsample(scale_factor=2)
    norm = nn.InstanceNorm2d(4, affine=True, track_running_stats=True)
    return nn.Sequential(*layers, nn.Conv2d(4, 4, 3, padding=1, padding_mode="reflect"), norm, nn.AvgPool2d(2))


def activations():
    kinds = nn.ELU, nn.GELU, nn.SiLU, nn.LeakyReLU, nn.Softplus, nn.Mish, nn.Hardswish, nn.LogSigmoid, nn.SELU
    return nn.Sequential(nn.Linear(4, 4), *(kind() for kind in kinds), nn.LayerNorm(4), nn.RMSNorm(4), nn.LogSoftmax(1))


def ordinary(self, x):
    h = torch.cat([self.linear(x).relu(), 1 - x[:, :2] ** 2], dim=-1)
    h = h.view(x.size(0), 2, -1).transpose(1, 2).softmax(-1) @ self.linear.weight[:2]
    h += x.unsqueeze(1) / len(x)
    h[:, 0] = 0
    return torch.where(h > 0, h, -h.exp()).mean(1) * torch.arange(x.shape[1], device=x.device)


def used_twice():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.Tanh(), layer)


def tied(**options):
    module = nn.Sequential(nn.Embedding(5, 4, **options), nn.Linear(4, 5))
    module[1].weight = module[0].weight
    return module


def own_loss(self, x):
    labels = x.argmax(1).masked_fill(x[:, 0] > 1, -100)
    return functional.cross_entropy(self.linear(x), labels, label_smoothing=0.1)


def mean_in_place(self, x):
    with torch.no_grad():
        self.mean.mul_(0.9).add_(x.mean(0), alpha=0.1)
    return self.linear(x - self.mean)


def reassigned(self, x):
    y = self.linear(x) * self.mean
    if self.training:
        self.mean = 0.9 * self.mean + 0.1 * x.mean(0).detach()
    return y


def untying(self, x):
    self.first = self.first + 1
    return self.linear(x) * self.first * self.second


def registering(self, x):
    if self.first is None:
        self.first = x.detach().mean(0)
        self.register_buffer("seen", x.detach()[:0])
        self.register_buffer("cache", x.detach()[0], persistent=False)
    self.seen = torch.cat([self.seen, x.detach()[:1]])
    return self.linear(x) * self.first + self.seen.sum(0) + self.cache


def counting(self, x):
    self.calls += self.training
    return self.linear(x) / (1 + self.calls)


def remembering(self, x):
    self.last = 0.5 * self.last.to(x) + x.detach().mean(0)
    self.total.add_(1)
    return self.linear(x) * self.last * self.total


def listing(self, x):
    self.record.sums.append(x.detach().sum())
    return self.linear(x) * sum(self.record.sums)


def drawing(self, x):
    return self.linear(x) * torch.rand(4, generator=self.generator).to(x)


def clamping(self, x):
    with torch.no_grad():
        self.linear.weight.clamp_(-0.3, 0.3)
    return self.linear(x)


def renorming(self, x):
    self.linear.weight.data = torch.renorm(self.linear.weight.data, 2, 0, 0.5)
    return self.linear(x)


def changing_its_input(self, x):
    y = self.linear(x.mul_(2))
    return y * y.sum().item()


def with_closure():
    module = Net(None)
    module.function = lambda _, x: module.linear(x).tanh()
    return module


def with_a_global(function, **layers):
    """A module whose forward, given as text, knows it as the global variable `module`."""
    scope = {"checkpoint": checkpoint, "Reversed": Reversed}
    scope["module"] = Net(eval(f"lambda self, x: {function}", scope), **layers)
    return scope["module"]


def global_layers(start="x"):
    function = f"module.norm(self.linear({start})) @ module.linear.weight.T + module.dropout(x)"
    return with_a_global(function, norm=nn.BatchNorm1d(4), dropout=nn.Dropout(1.0))


def scripted(module):
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.script(module)


def partly_scripted():
    inner = nn.Sequential(used_twice(), nn.BatchNorm1d(4))
    return nn.Sequential(inner[0][0], scripted(inner))


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(4, 4)
        self.calls = 0
        self.scale = 1.0

    def forward(self, x):
        self.calls += 1
        return functional.linear(x, self.weight, self.bias) * self.calls * self.scale


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 3)

    def forward(self, x):
        return self.lstm(x)[0]


def traced_with_a_hook():
    with warnings.catch_warnings(action="ignore"):
        layer = torch.jit.trace(mlp(), torch.ones(6, 4))
    layer.register_forward_hook(lambda layer, inputs, output: 2 * output)
    return nn.Sequential(nn.Linear(4, 4), layer)


def with_list_of_weights():
    module = Net(lambda self, x: x @ self.weights[0])
    module.weights = [module.linear.weight]
    return module


def hooked():
    module = mlp()
    module[0].register_forward_hook(lambda layer, inputs, output: output * module[2].bias.sum())
    module[2].register_full_backward_hook(lambda layer, inward, outward: (inward[0] / inward[0].norm(),))
    return module


def with_output_hook():
    module = mlp()
    module[0].register_forward_hook(lambda layer, inputs, output: output / output.norm())
    return module


class SavedOutput:
    def __init__(self, layer):
        layer.register_forward_hook(self.hook)

    def hook(self, layer, inputs, output):
        self.output = output


def with_saved_outputs():
    """Its forward reads what hooks have put into an object and into a dictionary."""
    block = mlp()
    found = {}
    block[1].register_forward_hook(lambda layer, inputs, output: found.update(hidden=output))

    def forward(self, x):
        return self.block(x) * self.saved[0].output.sum() * self.found["hidden"].sum()

    return Net(forward, block=block, saved=[SavedOutput(block[0])], found=found)


def tensor_hook(self, x):
    y = self.linear(x)
    if y.requires_grad:
        y.register_hook(lambda gradient: gradient / gradient.norm())
    return y


def old_weight_norm():
    with warnings.catch_warnings(action="ignore"):
        return nn.utils.weight_norm(nn.Linear(4, 3))


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return -gradient / gradient.norm()


def packed(self, x):
    sequences = rnn.pack_padded_sequence(x, [2, 6, 4], enforce_sorted=False)
    return rnn.pad_packed_sequence(self.gru(sequences)[0])[0]


def checkpointed(is_reentrant, block=mlp):
    return Net(lambda self, x: checkpoint(self.block, self.linear(x), use_reentrant=is_reentrant), block=block())


def encoder_layer():
    return nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True)


def transformer(run_layer):
    def forward(self, x):
        h = self.embedding(x)
        mask = torch.ones(3, 3, dtype=torch.bool, device=x.device).triu(1)
        for layer in self.layers:
            h = run_layer(layer, h, mask)
        return self.linear(h) @ self.embedding.weight.T

    layers = nn.ModuleList([encoder_layer(), encoder_layer()])
    return Net(forward, embedding=nn.Embedding(5, 4, padding_idx=0), layers=layers)


def padded(self, x):
    lengths = torch.tensor([3, 2, 1, 3, 2, 1], device=x.device)
    return self.encoder(x, src_key_padding_mask=torch.arange(3, device=x.device) >= lengths[:, None])


def own_attention(self, x):
    heads = self.linear(x).unflatten(-1, (2, 2)).transpose(1, 2)
    return functional.scaled_dot_product_attention(heads, heads, heads, is_causal=True)


@dataclass(frozen=True)
class Output:
    scores: torch.Tensor
    extras: dict


class FrozenNorm(nn.Sequential):
    def train(self, mode=True):
        super().train(mode)
        self[1].eval().requires_grad_(False)
        return self


class Merging(nn.Linear):
    """As a LoRA layer does, it changes its weight for evaluation."""

    is_merged = False

    def train(self, mode=True):
        if self.is_merged == mode:
            self.weight.data += self.bias[:, None] * (-1 if mode else 1)
            self.is_merged = not mode
        return super().train(mode)


def catching(self, x):
    try:
        return self.linear(x) * float(x.detach().sum())
    except Exception:
        return x


pictures = numbers(3, 2, 4, 4)
sequences = numbers(6, 3, 4)

BATCHED = {
    "mlp": Case(mlp),
    "cnn": Case(cnn, pictures),
    "decoder": Case(decoder, pictures),
    "activations": Case(activations),
    "ordinary-operations": Case(lambda: Net(ordinary)),
    "shared-submodule": Case(used_twice),
    "tied-weights": Case(tied, tokens),
    "padding-row": Case(lambda: nn.Embedding(5, 4, padding_idx=-2), tokens),
    "sparse-embedding": Case(lambda: nn.Embedding(5, 4, sparse=True), tokens),
    "gather": Case(lambda: Net(lambda self, x: self.linear(x).gather(1, x.argsort(1))[x.argmax(0)])),
    "own-loss": Case(lambda: Net(own_loss)),
    "buffer-in-place": Case(lambda: Net(mean_in_place, {"mean": torch.zeros(4)})),
    "unused-layer": Case(lambda: Net(lambda self, x: self.linear(x), unused=mlp())),
    "closure": Case(with_closure),
    "global": Case(global_layers),
    "list-of-weights": Case(with_list_of_weights),
    "parametrized": Case(lambda: parametrize.register_parametrization(nn.Linear(4, 3), "weight", nn.Softplus())),
    "dictionary": Case(lambda: Net(lambda self, x: {"y": self.linear(x), "none": None, "rows": len(x)})),
    "dataclass": Case(lambda: Net(lambda self, x: Output(self.linear(x), {"inner": [Output(2 * x, {})]}))),
    "own-train": Case(lambda: FrozenNorm(nn.Linear(4, 4), nn.BatchNorm1d(4))),
    "own-attention": Case(lambda: Net(own_attention), sequences),
    "transformer": Case(lambda: transformer(lambda layer, *inputs: layer(*inputs)), tokens),
    "fast-path": Case(lambda: Net(padded, encoder=nn.TransformerEncoder(encoder_layer(), 1)), sequences),
}

IN_TURN = {
    "checkpoint": Case(partial(checkpointed, False)),
    "reentrant-checkpoint": Case(partial(checkpointed, True)),
    "checkpointed-batch-norm": Case(partial(checkpointed, False, lambda: nn.BatchNorm1d(4))),
    "checkpointed-buffer": Case(partial(checkpointed, True, lambda: Net(reassigned, {"mean": torch.ones(4)}))),
    "checkpointed-transformer": Case(lambda: transformer(partial(checkpoint, use_reentrant=False)), tokens),
    "reentrant-transformer": Case(lambda: transformer(partial(checkpoint, use_reentrant=True)), tokens),
    "max-norm": Case(lambda: tied(max_norm=1), tokens),
    "scaled-by-frequency": Case(lambda: nn.Embedding(5, 4, scale_grad_by_freq=True), tokens),
    "embedding-bag": Case(lambda: nn.EmbeddingBag(5, 4, padding_idx=0, sparse=True), tokens),
    "reassigned-buffer": Case(lambda: Net(reassigned, {"mean": torch.ones(4)})),
    "tied-buffers": Case(lambda: Net(untying, dict.fromkeys(["first", "second"], torch.ones(4, dtype=torch.float64)))),
    "new-buffers": Case(lambda: Net(registering, {"first": None})),
    "counter": Case(lambda: Net(counting, calls=0)),
    "plain-tensors": Case(lambda: Net(remembering, last=torch.zeros(4), total=torch.tensor(0.0))),
    "list-in-an-object": Case(lambda: Net(listing, record=SimpleNamespace(sums=[]))),
    "own-generator": Case(lambda: Net(drawing, generator=torch.Generator())),
    "weight-in-place": Case(lambda: Net(clamping)),
    "weight-data": Case(lambda: Net(renorming)),
    "input-in-place": Case(lambda: Net(changing_its_input)),
    "cumulative-batch-norm": Case(lambda: nn.BatchNorm1d(4, momentum=None)),
    "weight-norm": Case(lambda: parametrizations.weight_norm(nn.Linear(4, 3))),
    "old-weight-norm": Case(old_weight_norm),
    "old-spectral-norm": Case(lambda: nn.utils.spectral_norm(nn.Linear(4, 3))),
    "spectral-norm": Case(lambda: parametrizations.spectral_norm(nn.Linear(4, 3))),
    "orthogonal": Case(lambda: parametrizations.orthogonal(nn.Linear(4, 4))),
    "pruned": Case(lambda: prune.l1_unstructured(nn.Linear(4, 3), "weight", 0.5)),
    "hooks": Case(hooked),
    "output-hook": Case(with_output_hook),
    "global-in-turn": Case(partial(global_layers, "x.logcumsumexp(0)")),
    "global-buffer": Case(lambda: with_a_global("module.inner(x)", inner=Net(reassigned, {"mean": torch.ones(4)}))),
    "global-attribute": Case(lambda: with_a_global("setattr(self, 'last', self.linear(x)) or 2 * module.last")),
    "global-lstm": Case(lambda: with_a_global("module.lstm(self.linear(x))", lstm=nn.LSTM(4, 3))),
    "global-function": Case(lambda: with_a_global("module.linear(Reversed.apply(self.linear(x)))")),
    "global-scripted": Case(lambda: with_a_global("module.inner(self.linear(x))", inner=partly_scripted())),
    "scripted-lstm": Case(lambda: scripted(Recurrent()), sequences),
    "scripted-counter": Case(lambda: scripted(Counting())),
    "traced-with-a-hook": Case(traced_with_a_hook),
    "scripted": Case(lambda: scripted(mlp())),
    "partly-scripted": Case(partly_scripted),
    "tensor-hook": Case(lambda: Net(tensor_hook)),
    "autograd-function": Case(lambda: Net(lambda self, x: Reversed.apply(self.linear(x)))),
    "lstm": Case(lambda: nn.LSTM(4, 3, 2, bidirectional=True), sequences),
    "packed-gru": Case(lambda: Net(packed, gru=nn.GRU(4, 3)), sequences),
    "branch": Case(lambda: Net(lambda self, x: self.linear(x) if x.sum() > 0 else x * self.linear.bias)),
    "numbers-by-agent": Case(lambda: Net(lambda self, x: (self.linear(x), int(x.argmax()), "same"))),
    "caught-error": Case(lambda: Net(catching)),
    "merging-train": Case(lambda: Merging(4, 3)),
    "compiled": Case(lambda: torch.compile(mlp(), backend="eager")),
    "compiled-function": Case(
        lambda: Net(torch.compile(lambda self, x: self.linear(x).cummax(0)[0], backend="aot_eager"))
    ),
    "autocast": Case(mlp, lambda: numbers(6, 4)().float(), lambda device: torch.autocast(device.type, torch.bfloat16)),
}

CASES = BATCHED | IN_TURN


def is_batched(model):
    """Whether its last call ran all agents at once."""
    return bool(model._batch_copies) and not model._copies


def leaves(output):
    """The tensors and other values in an output. A list of the agents' numbers counts as one."""
    found = tree_leaves(output, lambda each: isinstance(each, list) and isinstance(each[0], int))
    return [each for leaf in found for each in (leaves(vars(leaf)) if is_dataclass(leaf) else [leaf])]


def outward(module):
    """What a user can see of a module, in a form that compares with `==`."""

    def described(value):
        if isinstance(value, torch.Tensor):
            marks = {name: each for name, each in vars(value).items() if not name.startswith("_dynamo")}
            return id(value), value.tolist(), value.requires_grad, value.is_leaf and value.grad, marks
        if isinstance(value, dict):
            return {key: described(each) for key, each in value.items()}
        return id(value) if isinstance(value, list) else (id(value), repr(value))

    return [described(vars(each)) for each in module.modules()]


def assert_same(ours, theirs):
    """`ours` has all agents, and `theirs` is a list of each agent's value."""
    if isinstance(ours, torch.Tensor):
        expected = torch.stack([torch.zeros_like(ours[0]) if each is None else each.to_dense() for each in theirs])
        assert ours.device == expected.device
        torch.testing.assert_close(ours.cpu(), expected.cpu())
    else:
        assert ours == (theirs if len(set(theirs)) > 1 else theirs[0])


def loss_of(output):
    return sum(each.sin().sum() for each in leaves(output) if isinstance(each, torch.Tensor))


def check_training(name, device, wrap=lambda model: model):
    """Train, evaluate and train on. Return whether the last step was batched."""
    case = CASES[name]
    torch.manual_seed(0)
    dtype = torch.float32 if case.inputs().dtype == torch.float32 else torch.float64

    def built():
        torch.manual_seed(1)
        return case.build().to(device, dtype)

    template = built()
    before = outward(template)
    model = Replicas(template, AGENTS)
    wrapped = wrap(model)
    plain = [built() for _ in range(AGENTS)]
    for stack, *own in zip(model.parameters(), *(each.parameters() for each in plain), strict=True):
        with torch.no_grad():
            stack += 0.3 * torch.randn(stack.shape).to(stack)
            for parameter, row in zip(own, stack, strict=True):
                parameter.copy_(row)

    for is_training in (True, True, False, True):
        x = case.inputs().to(device)
        sources = [each.clone().requires_grad_(x.is_floating_point()) for each in (x, *x)]
        modules = [wrapped, *plain]
        inputs = []
        outputs = []
        for module, source in zip(modules, sources, strict=True):
            module.train(is_training).zero_grad()
            with torch.set_grad_enabled(is_training), case.context(device):
                inputs.append(source.clone())
                outputs.append(module(inputs[-1]))
            if is_training:
                loss_of([outputs[-1], inputs[-1].double()]).backward()

        assert type(outputs[0]) is type(outputs[1])
        for value, *theirs in zip(*map(leaves, outputs), strict=True):
            assert_same(value, theirs)
        assert_same(inputs[0], inputs[1:])
        for stack, *own in [sources, *zip(*(module.parameters() for module in modules), strict=True)]:
            assert_same(stack.grad, [each.grad for each in own])
        for parameter in (each for module in modules for each in module.parameters() if each.grad is not None):
            with torch.no_grad():
                parameter -= 0.02 * parameter.grad.to_dense()
        for agent, module in enumerate(plain):
            torch.testing.assert_close(model.state_of(agent), module.state_dict())
    assert outward(template) == before
    return is_batched(model)
