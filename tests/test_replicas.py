import copy
import pickle
import random
import threading
import warnings
from collections import Counter
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

from dtrain import InputError, Network, Replicas, mean_model
from tests import modules
from tests.modules import Net, is_batched, mlp, outward
from tests.ranks import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:each agent keeps")

X = torch.randn(2, 6, 4, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", modules.CASES)
def test_each_agent_trains_as_the_plain_module(name):
    assert modules.check_training(name, torch.device("cpu")) == (name in modules.BATCHED)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 3), nn.Linear(3, 3)
        self.second.weight = self.first.weight
        self.register_buffer("scale", torch.tensor(2.0), persistent=False)

    def forward(self, x, *, shift=None, power=1):
        return {"out": self.second(self.first(x)) ** power * self.scale + shift}


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.LSTM(3, 4),
        lambda: nn.GRU(3, 4, 2),
        lambda: nn.BatchNorm1d(3, momentum=None),
        lambda: nn.BatchNorm1d(3),
        Tied,
    ],
)
def test_each_copy_acts_as_the_module(build):
    torch.manual_seed(0)
    module, x = build(), torch.randn(2, 6, 3)
    copies, alone = Replicas(module, 2), copy.deepcopy(module)
    flatten = torch.utils._pytree.tree_leaves
    for _ in range(2):
        ours, theirs = ({"shift": each, "power": 2} if build is Tied else {} for each in (x, x[1]))
        outputs, expected = flatten(copies(x, **ours)), flatten(alone(x[1], **theirs))
        torch.testing.assert_close([each[1] for each in outputs], expected)
        for each in outputs, expected:
            each[0].square().sum().backward()
    torch.testing.assert_close(
        [each.grad[1] for each in copies.parameters()], [each.grad for each in alone.parameters()]
    )
    module.load_state_dict(copies.state_of(1))
    torch.testing.assert_close(module.state_dict(), alone.state_dict())


def test_a_module_that_evaluates_stays_so():
    module, x = nn.Sequential(nn.Linear(9, 9), nn.Dropout()), torch.ones(2, 4, 9)
    module[1].eval()
    copies = Replicas(module, 2)
    assert copies(x).all() and not copies.train()(x).all() and copies.eval()(x).all()
    assert module.training and not module[1].training


def mean_of_three():
    network, module = Network(nx.path_graph(3)), nn.Linear(1, 1, bias=False)
    model = module if len(network.agents) == 1 else Replicas(module, len(network.agents))
    next(model.parameters()).data.view(-1).copy_(torch.tensor(network.agents) ** 2)
    return mean_model(model, network)(torch.ones(1)).item()


def test_the_mean_model_is_over_all_ranks():
    assert [mean_of_three(), *on_ranks(2, mean_of_three)] == pytest.approx([5 / 3] * 3)


def test_a_sparse_embedding_gets_a_dense_gradient():
    embedding = nn.Embedding(4, 1, sparse=True)
    model = Replicas(embedding, 2)
    model(torch.tensor([[0, 0, 1], [3, 2, 3]])).sum().backward()
    assert model.weight.grad.flatten(1).tolist() == [[2, 1, 0, 0], [0, 0, 1, 2]]
    assert embedding.sparse


def test_the_mean_of_compiled_and_unfrozen_replicas():
    model = Replicas(nn.Linear(3, 1).requires_grad_(False), 2)
    model.bias.data = torch.tensor([[1.0], [3.0]])
    model.bias.requires_grad_()
    mean = mean_model(torch.compile(model, backend="eager"), Network(nx.path_graph(2)))
    assert type(mean) is nn.Linear and mean.bias.item() == 2
    assert mean.bias.requires_grad and not mean.weight.requires_grad


def picking(pick):
    return Net(lambda self, index: pick(self.linear.weight, index))


@pytest.mark.parametrize("index", [4, -5])
@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Embedding(4, 2),
        lambda: picking(lambda weight, index: weight[index]),
        lambda: picking(lambda weight, index: weight[0].gather(0, index)),
        lambda: picking(lambda weight, index: weight.index_select(0, index)),
        lambda: picking(lambda weight, index: nn.functional.one_hot(index, 4) * weight),
        lambda: picking(lambda weight, index: nn.functional.cross_entropy(weight[:1], index)),
    ],
)
def test_an_index_out_of_range_raises_the_plain_error(build, index):
    module = build()
    with pytest.raises((IndexError, RuntimeError)) as plain:
        module(torch.tensor([index]))
    before = outward(module)
    for indices in [[index], [1]], [[1], [index]]:
        with pytest.raises(plain.type) as ours:
            Replicas(module, 2)(torch.tensor(indices))
        assert str(ours.value) == str(plain.value)
    assert outward(module) == before


def test_bad_input_does_not_end_the_batching():
    model = Replicas(mlp(), 2)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        model(X[..., :3])
    with pytest.raises(InputError, match="first dimension for the agents"):
        model(X[0])
    model(X)
    assert is_batched(model)


@pytest.mark.parametrize("build", [mlp, modules.hooked])
def test_a_step_before_backward_raises_as_usual(build):
    model = Replicas(build(), 2)
    loss = model(X.clone().requires_grad_()).sum()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def with_a_captured_weight():
    module = Net(None)
    weight = module.linear.weight
    module.function = lambda _, x: x @ weight
    return module


def with_a_captured_buffer():
    count = torch.zeros(4)
    return Net(lambda _, x: x + count.add_(1), {"count": count})


def with_a_global_in_a_checkpoint(is_reentrant):
    return modules.with_a_global(
        f"checkpoint(lambda h: module.linear(h), self.linear(x), use_reentrant={is_reentrant})"
    )


def with_a_view():
    module = Net(lambda self, x: x @ self.transposed)
    module.transposed = module.linear.weight.T
    return module


def with_a_new_layer(self, x):
    self.late = nn.Linear(4, 4)
    return self.late(x)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (with_a_captured_weight, "reaches linear.weight where"),
        (partial(with_a_global_in_a_checkpoint, True), "reaches linear.weight"),
        (partial(with_a_global_in_a_checkpoint, False), "reaches linear.weight"),
        (with_a_view, "reaches linear.weight"),
        (lambda: Net(with_a_new_layer), "the parameter late.weight, late.bias"),
        (lambda: Net(lambda _, x: x[x > 0]), r"an output has the shape \(\d+,\) at the first agent"),
        (lambda: Net(lambda _, x: {x[0, 0].item(): x}), "differ in their keys"),
        (lambda: Net(lambda self, x: setattr(self, "b", x[x > 0]), {"b": None}), "the buffer b has the shape"),
    ],
)
def test_what_cannot_be_replicated_is_refused_by_name(build, words):
    module = build()
    state = copy.deepcopy(module.state_dict())
    with pytest.raises(InputError, match=words):
        Replicas(module, 2)(X)
    torch.testing.assert_close(module.state_dict(), state)


def test_a_lazy_module_must_have_run():
    module = nn.LazyLinear(2)
    with pytest.raises(InputError, match="the lazy weight, bias"):
        Replicas(module, 2)
    expected = module(X)
    torch.testing.assert_close(Replicas(module, 2)(X), expected)


def test_a_cache_of_parametrizations_is_refused():
    model = Replicas(nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), 2)
    with nn.utils.parametrize.cached(), pytest.raises(InputError, match="cached"):
        model(X)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_users_module_is_as_before_after_an_error(error):
    def forward(self, x):
        self.norm(x)
        raise error

    module = copy.deepcopy(Net(forward, norm=nn.BatchNorm1d(4)).eval())  # Its parameters have no labels.
    before = outward(module)
    with pytest.raises(error):
        Replicas(module, 2).train()(X)
    assert outward(module) == before


def test_the_copies_follow_the_users_changes_and_keep_their_own():
    def forward(self, x):
        self.calls += 1
        return x * self.options["scale"] * self.calls + self.shift

    module = Net(forward, calls=0, options={"scale": 1}, shift=0, lock=threading.Lock())
    model = Replicas(module, 2)
    model(X)
    module.options["scale"] = 5
    module.shift = 1
    torch.testing.assert_close(model(X), X * 5 * 2 + 1)
    outputs = []
    hook = module.register_forward_hook(lambda _, inputs, output: outputs.append(output))
    torch.testing.assert_close(model(X), torch.stack(outputs))
    hook.remove()
    module.calls = 9
    torch.testing.assert_close(model(X), X * 5 * 10 + 1)
    assert len(outputs) == 2


@pytest.mark.parametrize("name", ["counter", "plain-tensors", "new-buffers", "old-weight-norm", "lstm", "mlp"])
@pytest.mark.parametrize("again", [lambda model: pickle.loads(pickle.dumps(model)), copy.deepcopy])
def test_a_copy_of_replicas_goes_on_as_they_do(name, again):
    module = modules.CASES[name].build()
    with torch.no_grad():
        module(X[0])  # After that, torch can copy a module with the old weight_norm.
    model = Replicas(module, 2)
    model(X)
    torch.testing.assert_close(again(model)(X), model(X))


@pytest.mark.parametrize("start", [lambda: None, lambda: 0, list])
def test_a_reset_to_the_users_own_value_reaches_the_agents(start):
    def forward(self, x):
        self.seen = [*(self.seen or []), x]
        return sum(self.seen)

    module = Net(forward, seen=start())
    for model in [Replicas(module, 2), Replicas(module, 2)]:
        for _ in range(2):
            torch.testing.assert_close([model(X), model(X)], [X, 2 * X])
            module.seen = start()
    assert type(copy.deepcopy(module)._buffers) is dict
    torch.testing.assert_close(compiled(module)(X), X)


@pytest.mark.parametrize(("name", "kept"), [("counter", "calls"), ("list-in-an-object", "record")])
def test_what_the_agents_keep_is_named_once(name, kept):
    model = Replicas(modules.CASES[name].build(), 2)
    with pytest.warns(UserWarning, match=f"each agent keeps its own {kept}") as caught:
        model(X)
        model.eval()(X)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("name", ["lstm", "old-weight-norm", "pruned", "new-buffers"])
def test_what_torch_keeps_gives_no_warning(name):
    model = Replicas(modules.CASES[name].build(), 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model(X)
    assert not caught


def test_a_state_that_only_a_later_agent_keeps_is_named_too():
    module = Net(lambda self, x: (x[0, 0] == X[1, 0, 0] and setattr(self, "last", x)) or x, last=None)
    model = Replicas(module, 2)
    with pytest.warns(UserWarning, match="each agent keeps its own last"):
        model(X)
        model(X)


def test_a_copied_module_can_be_reset():
    module = modules.CASES["counter"].build()
    model = Replicas(module, 2)
    first = model(X)
    module, model = pickle.loads(pickle.dumps((module, model)))
    module.calls = 0
    torch.testing.assert_close(model(X), first)


@pytest.mark.parametrize("step", [0, 1])
def test_a_schedule_reaches_the_copies_and_spares_their_other_attributes(step):
    def forward(self, x):
        self.calls += step
        return x * self.scale + self.calls

    module = Net(forward, scale=1, calls=0)
    model = Replicas(module, 2)
    for call, scale in enumerate([1, 2, 2, 1, 3], 1):
        module.scale = scale
        torch.testing.assert_close(model.train(call < 4)(X), X * scale + call * step)
    assert is_batched(model) == (step == 0)


def test_the_users_module_compiles_once_after_the_agents_have_kept_a_state():
    module = Net(lambda self, x: setattr(self, "last", x) or x * self.b, {"b": torch.ones(4)}, last=None)
    Replicas(module, 2)(X)
    graph = compiled(module)
    for _ in range(10):  # The compiler gives up after 8 graphs.
        torch.testing.assert_close(graph(X), X)


def test_forward_reads_what_hooks_have_saved():
    module = modules.with_saved_outputs()
    module(torch.ones(1, 4))
    model = Replicas(module, 2)
    expected = torch.stack([module(x) for x in X])
    torch.testing.assert_close([model(X), model.eval()(X)], [expected, expected])
    torch.testing.assert_close(mean_model(model, Network(nx.path_graph(2)))(X[0]), expected[0])


def test_a_failed_batch_uses_no_random_numbers():
    module = Net(lambda self, x: nn.functional.dropout(x) * x.sum().item())
    model = Replicas(module, 2)
    torch.manual_seed(0)
    outputs = model(X)
    torch.manual_seed(0)
    torch.testing.assert_close(outputs, torch.stack([module(x) for x in X]))


@pytest.mark.parametrize("generator", [random, np.random])
def test_each_agent_draws_for_itself_from_other_generators(generator):
    module = Net(lambda _, x: x * generator.random())
    generator.seed(0)
    outputs = Replicas(module, 2)(X)
    generator.seed(0)
    torch.testing.assert_close(outputs, torch.stack([module(x) for x in X]))


def test_each_agent_has_its_own_dropout_in_a_batch():
    model = Replicas(nn.Dropout(), 2)
    assert not torch.equal(*model(torch.ones(2, 100))) and is_batched(model)


@pytest.mark.parametrize("is_reentrant", [True, False])
def test_a_checkpoint_survives_other_calls_before_its_backward(is_reentrant):
    module = modules.checkpointed(is_reentrant)
    model = Replicas(module, 2)
    loss = model(X).sum() + model(2 * X).sum()
    with torch.inference_mode():
        model(X)
    model.state_of(0)
    loss.backward()
    (module(X[1]).sum() + module(2 * X[1]).sum()).backward()
    torch.testing.assert_close([p.grad[1] for p in model.parameters()], [p.grad for p in module.parameters()])


@pytest.mark.parametrize("name", ["mlp", "tensor-hook"])
def test_gradients_of_gradients(name):
    def penalty_gradients(module, x):
        (inward,) = torch.autograd.grad(module(x.requires_grad_()).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(inward.square().sum(), list(module.parameters()))

    module = modules.CASES[name].build()
    ours = penalty_gradients(Replicas(module, 2), X.clone())
    torch.testing.assert_close([each[1] for each in ours], penalty_gradients(module, X[1].clone()))


def test_an_object_among_the_outputs_becomes_a_list():
    normals = Replicas(Net(lambda _, x: torch.distributions.Normal(x, 1, validate_args=False)), 2)(X)
    torch.testing.assert_close(torch.stack([normal.mean for normal in normals]), X)


@pytest.mark.parametrize("build", [mlp, partial(modules.checkpointed, False)])
def test_compiled_replicas_give_the_same(build):
    model = Replicas(build(), 2)
    torch.testing.assert_close(torch.compile(model, backend="eager")(X), model(X))


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize(
    "name",
    [
        "old-weight-norm",
        "old-spectral-norm",
        "spectral-norm",
        "pruned",
        "closure",
        "hooks",
        "lstm",
        "counter",
        "scripted",
    ],
)
def test_the_mean_model_is_a_module_of_its_own(name, agents):
    module = modules.CASES[name].build()
    model = module if agents == 1 else Replicas(module, agents)
    modules.loss_of(model(X.clone().requires_grad_())).backward()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    states = [module.state_dict()] if agents == 1 else [model.state_of(0), model.state_of(1)]
    expected = modules.CASES[name].build().eval()
    expected.load_state_dict({key: sum(state[key] for state in states) / agents for key in states[0]})
    expected.calls = 1
    mean = mean_model(model, Network(nx.path_graph(agents))).eval()
    for parameter in module.parameters():
        parameter.data.zero_()
    torch.testing.assert_close(copy.deepcopy(mean).state_dict(), expected.state_dict())
    torch.testing.assert_close(mean(X[0]), expected(X[0]))


def compiled(model, **options):
    torch.compiler.reset()
    return torch.compile(model, **{"backend": "aot_eager", "fullgraph": True} | options)


@pytest.mark.parametrize("name", ["mlp", "cnn", "padding-row", "tied-weights", "shared-submodule", "own-train"])
def test_replicas_compile_to_one_graph(name):
    case = modules.CASES[name]
    ours, theirs = (Replicas(module, modules.AGENTS) for module in [case.build().double()] * 2)
    pair = compiled(ours), theirs
    for is_training in True, True, False, True:
        x = case.inputs()
        outputs = [model.train(is_training)(x) for model in pair]
        modules.loss_of(outputs).backward()
        torch.testing.assert_close(*outputs)
        torch.testing.assert_close(*([each.grad for each in model.parameters()] for model in pair))
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(
    "name",
    [
        "global",
        "global-in-turn",
        "own-attention",
        "dictionary",
        "output-hook",
        "weight-norm",
        "spectral-norm",
        "checkpoint",
        "embedding-bag",
        "scaled-by-frequency",
        "autocast",
    ],
)
def test_each_agent_trains_as_the_plain_module_in_one_graph(name):
    modules.check_training(name, torch.device("cpu"), compiled)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (modules.CASES["reassigned-buffer"].build, "assigns a buffer"),
        (modules.CASES["new-buffers"].build, "assigns a buffer"),
        (modules.CASES["global-buffer"].build, "assigns a buffer"),
        (with_a_captured_weight, "reaches linear.weight"),
        (with_a_captured_buffer, "reaches count"),
        (modules.with_list_of_weights, "weights in a list"),
        (modules.CASES["counter"].build, "changes an attribute"),
    ],
)
def test_what_one_graph_cannot_hold_is_refused(build, words):
    module = build()
    before = outward(module)
    with pytest.raises(Exception, match=words):
        compiled(Replicas(module, 2))(X)
    assert outward(module) == before


def test_one_graph_is_refused_after_the_agents_have_gained_a_buffer():
    def forward(self, x):
        if self.first is None:
            self.first = x.detach().mean(0)
        return x * self.first

    module = Net(forward, {"first": None})
    model = Replicas(module, 2)
    model(X)
    with pytest.raises(Exception, match="assigns a buffer"):
        compiled(model)(X)
    assert module.first is None


def test_one_graph_of_turns_serves_many_epochs():
    module = modules.with_output_hook()
    model = compiled(Replicas(module, 2))
    expected = torch.stack([module(x) for x in X])
    for is_training in [True, False] * 6:  # The compiler gives up after 8 graphs.
        torch.testing.assert_close(model.train(is_training)(X), expected)


def test_the_copies_follow_an_attribute_of_torchscript():
    layer = modules.scripted(modules.Counting())
    model = Replicas(nn.Sequential(layer), 2)
    first = model(X)
    layer.scale = 5.0
    torch.testing.assert_close(model(X), first * 2 * 5)
    assert layer.calls == 0


def test_a_global_works_while_saved_tensors_are_kept_on_the_host():
    module = modules.with_a_global("module.linear(x)")
    model = Replicas(module, 2)
    with torch.autograd.graph.save_on_cpu():
        model(X).sum().backward()
    module(X[1]).sum().backward()
    torch.testing.assert_close([p.grad[1] for p in model.parameters()], [p.grad for p in module.parameters()])


def test_a_module_may_hold_replicas():
    module = Replicas(mlp(), 6)
    model = Replicas(module, 2)
    model(X).sum().backward()
    module(X[1]).sum().backward()
    torch.testing.assert_close([p.grad[1] for p in model.parameters()], [p.grad for p in module.parameters()])
    torch.testing.assert_close(model.eval()(X)[1], module(X[1]))
    torch.testing.assert_close(model.state_of(1), module.state_dict())


def test_a_graph_takes_nested_arguments_and_other_numbers_of_rows():
    module = Net(lambda self, x: {"y": self.linear(x["rows"][0]) * x["rows"][1] ** x["power"]})
    model = compiled(Replicas(module, 2))
    for rows, power in (6, 2), (5, 2), (4, 3):
        x = {"rows": [X[:, :rows], 2 * X[:, :rows]], "power": power}
        torch.testing.assert_close(model(x=x), module(x))


def test_a_graph_follows_the_modes_and_the_users_settings():
    module = nn.Sequential(nn.LeakyReLU(0.5), nn.Dropout(1.0).eval())
    model = compiled(Replicas(module, 2))
    for slope in 0.5, 0.25, 0.125:
        module[0].negative_slope = slope
        torch.testing.assert_close(model(X), module(X))
    assert not model.train()(X).any()


@pytest.mark.parametrize("first", [torch.tanh, partial(torch.logcumsumexp, dim=-1)])
def test_a_graph_follows_a_setting_within_an_object(first):
    module = Net(lambda self, x: first(x) * self.options["scale"], options={"scale": 1.0})
    model = compiled(Replicas(module, 2))
    for scale in 0.5, 0.25, 0.125:
        module.options["scale"] = scale
        torch.testing.assert_close(model(X), module(X))


def test_a_graph_checks_the_range_of_an_embedding():
    model = compiled(Replicas(nn.Embedding(4, 2), 2))
    model(torch.tensor([[3], [0]]))
    with pytest.raises(IndexError):
        model(torch.tensor([[4], [0]]))


@pytest.mark.parametrize("name", ["list-of-weights", "dictionary", "closure", "lstm"])
def test_compiled_replicas_train_their_own_weights(name):
    module = modules.CASES[name].build()
    model = Replicas(module, 2)
    modules.loss_of(compiled(model, fullgraph=False)(X)).backward()
    assert next(module.parameters()).grad is None and next(model.parameters()).grad.any()


def test_replicas_may_be_part_of_a_larger_graph():
    module = mlp()
    model = Replicas(module, 2)
    torch.testing.assert_close(compiled(lambda x: model(model(2 * x)))(X), module(module(2 * X)))


@pytest.mark.parametrize("writer", [None, 0, 1])
def test_a_write_to_a_buffer_before_backward_raises_as_usual(writer):
    def forward(self, x):
        if writer is None or x[0, 0] == X[writer, 0, 0]:
            self.b.add_(1)
        return self.linear(x) * self.b

    model = Replicas(Net(forward, {"b": torch.ones(4)}), 2)
    model(X).sum().backward()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        (model(X) + model(X)).sum().backward()


@pytest.mark.parametrize("name", ["cnn", "decoder"])
def test_two_calls_of_norm_layers_share_one_backward(name):
    module = modules.CASES[name].build().double()
    model = Replicas(module, modules.AGENTS)
    x = modules.pictures()
    (model(x) * model(x + 1)).sum().backward()
    (module(x[1]) * module(x[1] + 1)).sum().backward()
    torch.testing.assert_close([p.grad[1] for p in model.parameters()], [p.grad for p in module.parameters()])
    assert is_batched(model)


@pytest.mark.parametrize("is_global", [False, True])
def test_a_hook_finds_its_layer_in_the_users_containers(is_global):
    module = mlp()
    scales = {module[0]: 2}
    calls = Counter()

    def hook(layer, inputs, output):
        calls[layer] += 1
        return output * scales[layer] if layer in list(scales) and type(layer) in {nn.Linear} else output

    model = Replicas(module, 2)
    with (nn.modules.module.register_module_forward_hook if is_global else module[0].register_forward_hook)(hook):
        torch.testing.assert_close(model(X), module(X))
    assert calls[module[0]] == 3
    assert type(mean_model(model, Network(nx.path_graph(2)))[0]) is nn.Linear


def test_a_hook_may_be_a_method_of_an_object_that_holds_the_model():
    class Holder:
        calls = 0

        def hook(self, layer, inputs, output):
            self.calls += 1
            return output * self.module.bias

    holder = Holder()
    module = holder.module = nn.Linear(4, 4)
    module.register_forward_hook(holder.hook)
    model = Replicas(module, 2)
    model(X).sum().backward()
    assert holder.calls == 2 and module.bias.grad is None
    module(X[1]).sum().backward()
    torch.testing.assert_close(model.bias.grad[1], module.bias.grad)


def test_a_later_branch_to_the_users_weights_is_refused():
    module = Net(lambda self, x: x @ (weight if x[0, 0] > 9 else self.linear.weight))
    weight = module.linear.weight
    model = Replicas(module, 2)
    model(X)
    with pytest.raises(InputError, match=r"reaches linear\.weight"):
        model(torch.stack([X[0], X[1] + 99]))


def test_the_modes_stay_with_their_layers():
    module = nn.Sequential(nn.Identity(), nn.Dropout(1.0))
    model = Replicas(module, 2).eval()
    module[0] = nn.Sequential(nn.Dropout(1.0))
    torch.testing.assert_close(model(X), X)


@pytest.mark.parametrize(("modes", "scale"), [([True, False], 1), (None, 0)])
def test_a_released_pickle_keeps_its_modes(modes, scale):
    state = Replicas(nn.Sequential(nn.Dropout(1.0)), 2).__getstate__()
    model = Replicas.__new__(Replicas)
    model.__setstate__(state | {"_modes": modes, "_takes_turns": True})
    torch.testing.assert_close(model(X), scale * X)


def test_replicas_load_safely_under_their_released_name():
    torch.save(Replicas(nn.Linear(4, 4), 2), "model.pt")
    with torch.serialization.safe_globals([(Replicas, "dtrain.replicas.Replicas"), nn.Linear]):
        assert torch.load("model.pt")(X).shape == X.shape


def test_a_batch_follows_changes_to_a_plain_tensor_and_to_a_vocabulary():
    vocabulary = {str(index): index for index in range(1000)}
    module = Net(lambda self, x: x * self.scale + self.words["7"], scale=torch.tensor(1.0), words=vocabulary)
    model = Replicas(module, 2)
    model(X)
    module.scale.data.fill_(5)
    torch.testing.assert_close(model(X), 5 * X + 7)
    vocabulary["7"] = 8
    torch.testing.assert_close(model(X), 5 * X + 8)


def test_each_agent_has_its_own_long_list():
    def forward(self, x):
        self.counts[7] += 1
        return x * self.counts[7]

    module = Net(forward, counts=[0] * 1000)
    model = Replicas(module, 2)
    torch.testing.assert_close([model(X), model(X)], [X, 2 * X])
    assert not any(module.counts)


def test_the_mean_model_shares_no_memory():
    module = Net(lambda self, x: x @ self.views[0])
    module.views = [module.linear.weight.detach()]
    expected = module(X)
    mean = mean_model(module, Network(nx.path_graph(1)))
    module.linear.weight.data.zero_()
    torch.testing.assert_close(mean(X), expected)


@pytest.mark.parametrize("function", [lambda x, s: torch.where(x > 0, x, s), torch.clamp, torch.maximum])
def test_a_scalar_does_not_widen_the_result(function):
    module = Net(lambda _, x: function(x, x.double().mean()))
    torch.testing.assert_close(Replicas(module, 2)(X), torch.stack([module(x) for x in X]))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_without_weights_runs_in_the_modes_of_the_replicas():
    module = nn.Sequential(nn.Linear(4, 4), torch.jit.script(nn.Sequential(nn.Tanh(), nn.Dropout(1.0))))
    model = Replicas(module, 2)
    assert not model(X).any()
    expected = module[0](X).tanh()
    torch.testing.assert_close(model.eval()(X), expected)
    torch.testing.assert_close(mean_model(model, Network(nx.path_graph(2)))(X), expected)
    assert all(each.training for each in module.modules())


@pytest.mark.parametrize("build", [mlp, modules.hooked])
def test_a_subclass_may_have_tensors_of_its_own(build):
    module = build()
    model = Replicas(module, 2)
    model.register_buffer("steps", torch.tensor(0))
    torch.testing.assert_close(model(X), module(X))
    torch.testing.assert_close(model.state_of(1), module.state_dict())
    torch.testing.assert_close(mean_model(model, Network(nx.path_graph(2))).state_dict(), module.state_dict())


def test_a_passing_cause_does_not_end_the_batching():
    errors = [torch.OutOfMemoryError()]

    def forward(self, x):
        if errors:
            raise errors.pop()
        return self.linear(x)

    model = Replicas(Net(forward), 2)
    model(X)
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        model(X)
    model(X)
    assert is_batched(model)


def test_a_deep_copy_does_not_run_the_users_module():
    module = modules.with_closure()
    model = copy.deepcopy(Replicas(module, 2))
    model(X).sum().backward()
    assert module.linear.weight.grad is None and next(model.parameters()).grad.any()


def test_the_user_may_convert_the_module_after_wrapping_it():
    module = nn.BatchNorm1d(4).eval()
    model = Replicas(module, 2)
    expected = module(X[1])
    module.double()
    torch.testing.assert_close(model(X)[1], expected)


def test_a_wrong_number_of_agents_is_named():
    with pytest.raises(InputError, match=r"\[2, 3\]"):
        Replicas(mlp(), 3)(X)


def test_a_hook_on_a_parameter_gets_each_agents_gradient():
    module = nn.Linear(4, 3)
    module.weight.register_hook(lambda gradient: gradient / gradient.norm())
    module.bias.register_hook(lambda gradient: None)
    model = Replicas(module, 2)
    model(X).square().sum().backward()
    for agent, x in enumerate(X):
        module.zero_grad()
        module(x).square().sum().backward()
        torch.testing.assert_close(model.weight.grad[agent], module.weight.grad)
        torch.testing.assert_close(model.bias.grad[agent], module.bias.grad)
