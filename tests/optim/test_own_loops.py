"""What can go wrong between ranks in a user's own training loop."""

import warnings
from pathlib import Path
from unittest import mock

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn

from dtrain import InputError, Network, PeerLostError, Replicas, mean_model, optim
from dtrain.transport.joining import leave_job
from tests.optim.test_gossip import flat, loss_of, module, train
from tests.ranks import on_ranks, wait_for
from tests.wire import watched

BUILDERS = {
    "Gossip": lambda model, network: optim.Gossip(torch.optim.AdamW(model.parameters(), 0.02), network, every=3),
    "DSGD": lambda model, network: optim.DSGD(model.parameters(), network, 0.02, momentum=0.5),
    "GradientTracking": lambda model, network: optim.GradientTracking(model.parameters(), network, 0.02),
    "NIDS": lambda model, network: optim.NIDS(model.parameters(), network, 0.02),
}


def pair(**options):
    network = Network(nx.path_graph(2), **options)
    return network, network.agents[0]


def warnings_of_a_start(is_wrapped):
    network, agent = pair()
    said = {}
    for name, build in BUILDERS.items():
        model = nn.parallel.DistributedDataParallel(module()) if is_wrapped else module()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            optimizer = build(model, network)
            with mock.patch.object(optimizer, "found_inf", torch.ones(()), create=True):  # as under a GradScaler
                train(model, optimizer, [agent], range(3))
            train(model, optimizer, [agent], range(7))
        said[name] = sum("something else has averaged" in str(each.message) for each in caught)
    return said


@pytest.mark.parametrize("is_wrapped", [True, False])
def test_gradients_that_are_averaged_already_get_one_warning(is_wrapped):
    assert on_ranks(2, warnings_of_a_start, is_wrapped) == [dict.fromkeys(BUILDERS, int(is_wrapped))] * 2


def loading_the_first_agents_state():
    network, agent = pair()
    refused = []
    for name, build in BUILDERS.items():
        model = module()
        optimizer = build(model, network)
        train(model, optimizer, [agent], range(3))
        if agent == 0:
            torch.save(optimizer.state_dict(), name)
        dist.barrier()
        try:
            optimizer.load_state_dict(torch.load(name))
        except InputError as error:
            assert "that of agent 0, and this rank holds agent 1" in str(error)
            refused.append(name)
    return refused


def test_another_agents_state_is_refused_where_it_would_do_harm():
    assert on_ranks(2, loading_the_first_agents_state) == [[], ["GradientTracking", "NIDS"]]


def with_a_frozen_base(agent=0):
    model = module()
    model[0].requires_grad_(False)
    model[0].bias += agent
    model[2].bias.data += agent
    return model


def starting_from_other_frozen_weights():
    network, agent = pair()
    with pytest.raises(InputError, match=r"different frozen weights \(the optimizer's parameter 1\)"):
        BUILDERS["Gossip"](with_a_frozen_base(agent), network)
    with pytest.warns(UserWarning, match="different frozen weights"):
        BUILDERS["DSGD"](with_a_frozen_base(agent), network)
    with pytest.warns(UserWarning, match=r"the frozen 0\.bias differs"):
        return flat(mean_model(with_a_frozen_base(agent), network))


def test_different_frozen_weights_are_not_taken_in_silence():
    for mean in on_ranks(2, starting_from_other_frozen_weights):
        torch.testing.assert_close(mean, flat(with_a_frozen_base(0.5)))


def with_another_layer_frozen_at_each_rank():
    network, agent = pair()
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
    for layer, value in zip(model, (1, 10), strict=True):
        nn.init.constant_(layer.weight, value + agent)
    model[agent].requires_grad_(False)
    return flat(mean_model(model, network)).tolist()


def test_the_mean_model_does_not_depend_on_what_a_rank_has_frozen():
    assert on_ranks(2, with_another_layer_frozen_at_each_rank) == [[[1.5, 10.5]]] * 2


def test_a_frozen_number_beside_replicas_is_no_agents():
    parameters = [*Replicas(module(), 2).parameters(), nn.Parameter(torch.tensor(1.0), False)]
    assert optim.DSGD(parameters, Network(nx.path_graph(2)), 0.1).rounds == 0


def entries_summed_for_the_mean():
    network, agent = pair()
    model = with_a_frozen_base()
    model[2].bias.data += agent
    BUILDERS["Gossip"](model, network)
    with watched() as wire:
        mean = mean_model(model, network)
    assert torch.equal(mean[0].weight, model[0].weight)
    return sum(share.numel() for share in wire.shares)


def test_the_mean_model_sends_only_what_is_trained():
    assert on_ranks(2, entries_summed_for_the_mean) == [6, 6]


BATCHES = [(7, 2, 0), (1, 8, 8), (4, 5, 4)]  # by epoch and agent


def epochs_of_unequal_length(name, is_joined):
    """Without `join`, a rank that has run out takes its steps as after an overflow."""
    network = Network(nx.path_graph(3))
    (agent,) = network.agents
    model = module()
    optimizer = BUILDERS[name](model, network)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5 + step / 20)

    def steps(numbers):
        for step in numbers:
            train(model, optimizer, [agent], [step])
            scheduler.step()

    for counts in BATCHES:
        if is_joined:
            with optimizer.join(scheduler):
                steps(range(counts[agent]))
        else:
            steps(range(counts[agent]))
            with mock.patch.object(optimizer, "found_inf", torch.ones(()), create=True):
                steps(range(counts[agent], max(counts)))
    assert scheduler.last_epoch == sum(map(max, BATCHES))
    return flat(model)


def joined_and_padded():
    return [[epochs_of_unequal_length(name, is_joined) for is_joined in (True, False)] for name in BUILDERS]


def test_ranks_with_unequal_numbers_of_batches_end_each_epoch_together():
    for rank in on_ranks(3, joined_and_padded):
        assert all(torch.equal(*ends) for ends in rank)


def adams_own_steps(batches):
    """With a constant gradient, each step of an Adam whose count fits its moments is as long as the learning rate."""
    network, agent = pair()
    weight = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    adam = torch.optim.Adam([weight], lr=0.5, eps=0)
    optimizer = optim.Gossip(adam, network)
    lengths = []
    adam.register_step_pre_hook(lambda *_: lengths.append(weight[0].item()))
    adam.register_step_post_hook(lambda *_: lengths.append(lengths.pop() - weight[0].item()))
    for counts in batches:
        with optimizer.join():
            for _ in range(counts[agent]):
                weight.grad = torch.tensor([2.0, 1.0, 1.0 + agent], dtype=torch.float64)
                optimizer.step()
    return lengths, int(adam.state[weight]["step"])


@pytest.mark.parametrize("batches", [[(9, 2)] * 3, [(5, 0), (9, 2), (1, 3)]], ids=["idle", "late"])
def test_adams_count_of_steps_fits_the_shared_moments(batches):
    for lengths, steps in on_ranks(2, adams_own_steps, batches):
        assert steps == sum(map(max, batches))
        assert lengths == pytest.approx([0.5] * len(lengths), rel=1e-3)


def joining_two_optimizers():
    network, agent = pair()
    models = module(), module()
    first = BUILDERS["Gossip"](models[0], network)
    second = BUILDERS["Gossip"](models[1], pair(group=torch.distributed.group.WORLD)[0])
    with pytest.raises(InputError, match="only its own optimizer"), first.join(), second.join():
        train(models[0], first, [agent], range(1 + agent))
    return train(models[0], first, [agent], range(first.every))


def test_join_refuses_a_second_optimizer():
    torch.testing.assert_close(*on_ranks(2, joining_two_optimizers))


def test_one_process_has_nobody_to_wait_for():
    ends = []
    for context in (lambda optimizer: optimizer.join()), mock.MagicMock():
        model = Replicas(module(), 2)
        optimizer = BUILDERS["Gossip"](model, Network(nx.path_graph(2)))
        with context(optimizer):
            ends.append(train(model, optimizer, range(2), range(4)))
    assert torch.equal(*ends)


def taking_fewer_steps(then):
    network, agent = pair()
    model = module()
    optimizer = BUILDERS["DSGD"](model, network)
    train(model, optimizer, [agent], range(2))
    if agent:
        return then()
    pair(timeout=1.5)  # the networks of a job share its timeout
    with pytest.raises(PeerLostError) as caught:
        train(model, optimizer, [agent], range(1))
    Path("timed-out").touch()
    return str(caught.value)


def resting():
    wait_for(Path("timed-out").exists)


@pytest.mark.parametrize(("then", "words"), [(resting, "rank 1, which is alive"), (leave_job, "which has ended")])
def test_a_rank_with_fewer_steps_is_not_said_to_have_died(then, words):
    message = on_ranks(2, taking_fewer_steps, then)[0]
    assert words in message and "join()" in message and "died" not in message


@pytest.mark.parametrize("norm_type", [1, 2, torch.inf])
def test_replicas_are_clipped_agent_by_agent(norm_type):
    block = Replicas(module(), 3)
    loss_of(block, range(3), 0).backward()
    singles = [module() for _ in range(3)]
    for agent, single in enumerate(singles):
        loss_of(single, [agent], 0).backward()
    norms = torch.stack([nn.utils.get_total_norm([p.grad for p in each.parameters()], norm_type) for each in singles])
    limit = float(norms.median())
    torch.testing.assert_close(block.clip_grad_norm_(limit, norm_type), norms)
    for agent, single in enumerate(singles):
        nn.utils.clip_grad_norm_(single.parameters(), limit, norm_type)
        torch.testing.assert_close([p.grad[agent] for p in block.parameters()], [p.grad for p in single.parameters()])
