"""Ranks that take their rounds at their own pace, as real processes."""

import copy
import os
import signal
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import dtrain
from dtrain import Network
from dtrain.errors import InputError, PeerLostError
from dtrain.losses import Squared
from dtrain.network.mail import Mail
from dtrain.optim import DIPGM, CurvatureADMM
from dtrain.problems.fit import Fit
from dtrain.problems.measurement import Reporter
from tests.hosts import Hosts
from tests.ranks import Ranks, on_ranks, wait_for
from tests.samples import classification, regression, save_libsvm, shards

X, Y = classification(120)
L2 = 0.05
SETTINGS = {"data": "rows.svm", "l2": L2, "topology": "ring", "asynchronous": True, "out": "run"}
FLAGS = f"train --data ../rows.svm --l2 {L2} --agents 4 --topology ring --asynchronous --out run --check-every 5"


@pytest.fixture(autouse=True)
def _rows(_own_folders):
    save_libsvm("rows.svm", X, Y)


def own_rank():
    return int(os.environ["RANK"])


def assert_optimum(run):
    expected = LogisticRegression(C=1 / (L2 * len(Y)), solver="newton-cg", tol=1e-12).fit(X, Y)
    assert run.status == "converged"
    np.testing.assert_allclose(run.model.coef, expected.coef_, atol=1e-6)
    assert all(before["round"] < after["round"] for before, after in pairwise(run.history))


def with_a_slow_rank(*settings):
    step = Fit.step

    def slowed(*arguments):
        time.sleep(0.01 if own_rank() == 1 else 0)
        return step(*arguments)

    with mock.patch.object(Fit, "step", slowed):
        return [dtrain.train(**SETTINGS | each) for each in settings]


@pytest.mark.parametrize(
    "settings",
    [{}, {"agents": 4, "solver": "edge-split"}, {"matrices": "diagonal"}],
    ids=["curvature-admm", "edge-split", "diagonal"],
)
def test_all_ranks_end_with_the_optimum_and_the_same_history(settings):
    runs = [run for [run] in on_ranks(4, with_a_slow_rank, {"agents": 6} | settings)]
    assert_optimum(runs[0])
    assert len({tuple((row["round"], row["residual"]) for row in run.history) for run in runs}) == 1
    by_rank = runs[0].result["rounds_by_rank"]
    assert [*by_rank] == ["0", "1", "2", "3"] and min(by_rank.values()) >= runs[0].result["rounds"]


def test_a_run_that_is_cut_short_reports_on_the_model_that_it_stores_and_can_be_resumed():
    settings = {"agents": 3, "solver": "edge-split", "test": "rows.svm", "checkpoint_every": 4}
    short, whole = on_ranks(3, with_a_slow_rank, settings | {"max_rounds": 10}, settings | {"resume": True})[0]
    assert short.status == "max_rounds"
    assert [row["round"] for row in whole.history[: len(short.history)]] == [row["round"] for row in short.history]
    assert_optimum(whole)

    coef = short.model.coef[0]
    scores = X @ coef + short.model.intercept
    loss = np.mean(np.logaddexp(0, scores) - Y * scores)
    assert short.result["objective"] == pytest.approx(loss + L2 / 2 * coef @ coef, rel=1e-12)
    assert short.result["test"]["log_loss"] == pytest.approx(loss, rel=1e-12)


def without_news(settings):
    """Each agent settles on the first messages, since it takes no later ones."""
    exchange = Mail.exchange

    def deaf(mail, round, *arguments):
        arrived, messages = exchange(mail, round, *arguments)
        return arrived & (round < 4), messages

    with mock.patch.object(Mail, "exchange", deaf):
        return dtrain.train(**SETTINGS | settings)


@pytest.mark.parametrize("solver", ["curvature-admm", "edge-split"])
def test_old_messages_do_not_look_like_convergence(solver):
    run = on_ranks(3, without_news, {"agents": 3, "solver": solver, "l1": 0.02, "max_rounds": 150})[0]
    coef = run.model.coef[0]
    derivatives = expit(X @ coef + run.model.intercept) - Y
    gradient = (X - X.mean(0)).T @ derivatives / len(Y) + L2 * coef
    violation = np.where(coef == 0, np.maximum(abs(gradient) - 0.02, 0), gradient + 0.02 * np.sign(coef))
    assert run.status == "max_rounds"
    assert run.result["residual"] >= np.linalg.norm([*violation, derivatives.mean()]) > 1e-5


def test_one_process_takes_the_rounds_of_lockstep():
    run = dtrain.train(**SETTINGS, agents=4, solver="edge-split")
    in_step = dtrain.train(**SETTINGS | {"asynchronous": False, "out": "other"}, agents=4, solver="edge-split")
    np.testing.assert_array_equal(run.model.coef, in_step.model.coef)
    assert run.result["rounds_by_rank"] == {"0": in_step.result["rounds"]}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--solver nids", "messages of the same round"),
        ("--solver newton", "use curvature-admm"),
        ("--delay 2", "cannot go with --delay"),
        ("--awake 0.5", "cannot go with --awake"),
        ("--link-failure 0.1", "cannot go with --link-failure"),
        ("--private", "cannot go with --private"),
    ],
)
def test_what_needs_ranks_in_step_is_refused(dtrain, flags, words):
    status, _, err = dtrain(f"train --data rows.svm --asynchronous {flags}")
    assert status == 2 and words in err


def test_a_network_refuses_them_too():
    with pytest.raises(InputError, match="simulated faults"):
        Network(nx.cycle_graph(4), asynchronous=True, delay=1)
    with pytest.raises(InputError, match="cannot be asynchronous: use CurvatureADMM"):
        DIPGM.tuned(Squared(shards(*regression())), Network(nx.cycle_graph(4), asynchronous=True))


def mail_on_a_path(width, **options):
    network = Network(nx.path_graph(3), asynchronous=True, **options)
    messages = torch.zeros(len(network.tails), width)
    mail = Mail(network, messages)
    return network, lambda round: mail.exchange(round, messages + round, *network.live(round))


def beside_a_sleeper(width):
    """Ranks 0 and 1 feed each other, while rank 2 takes no round."""
    network, exchange = mail_on_a_path(width)
    rounds = 0
    if own_rank() == 2:
        wait_for(Path("done").exists)
    while own_rank() == 0 and not Path("done").exists():
        rounds += 1
        exchange(rounds)
    if own_rank() == 1:
        has_heard = [exchange(round)[0].tolist() for round in range(1, 101)]
        Path("done").touch()
        assert has_heard == [[True, False]] * 100
    network.mean(torch.zeros(1))
    return network.traffic.snapshot()["by_edge"].tolist(), exchange(0)[1][:, -1].tolist() if own_rank() == 2 else None


@pytest.mark.parametrize("width", [3, 100_000])
def test_a_rank_that_stands_still_holds_nobody_up_and_gets_few_messages(width):
    _, ((_, bytes_to_sleeper), _), (_, [newest]) = on_ranks(3, beside_a_sleeper, width)
    assert (bytes_to_sleeper, newest) == (16 * 4 * width, 16)


def waiting_in_vain():
    _, exchange = mail_on_a_path(3, timeout=2)
    if own_rank():
        wait_for(Path("done").exists)
        return None
    began = time.process_time()
    with pytest.raises(PeerLostError, match="rank 1"):
        exchange(1)
    Path("done").touch()
    return time.process_time() - began


def test_a_rank_without_news_sleeps_until_the_timeout():
    assert on_ranks(3, waiting_in_vain)[0] < 1


def own_loop(has_own_group):
    if has_own_group:
        torch.distributed.init_process_group("gloo", f"file://{Path.cwd()}/group", rank=own_rank(), world_size=3)
    network = Network(nx.cycle_graph(4), asynchronous=True)
    loss = Squared([shards(*regression())[agent] for agent in network.agents], l2=0.1)
    solver = CurvatureADMM(loss, network)
    for phase in range(200):
        for _ in range((phase + own_rank()) % 4 * 10):
            solver.step()
        mean = network.mean(loss.weight.detach())
        if network.mean(loss.value_and_gradient(mean.expand_as(loss.weight))[1]).norm() < 1e-9:
            return mean.numpy()
    return None


@pytest.mark.parametrize("has_own_group", [False, True])
def test_own_loops_of_different_lengths_meet_in_a_collective(has_own_group):
    model = Ridge(8).fit(*regression())
    np.testing.assert_allclose(on_ranks(3, own_loop, has_own_group), [[*model.coef_, model.intercept_]] * 3, atol=1e-7)


SCRIPT = """
import os, sys, networkx as nx, numpy as np, torch.distributed as dist, dtrain
rank = int(os.environ["RANK"])
if sys.argv[1] == "own":
    dist.init_process_group("gloo", f"file://{os.getcwd()}/group", rank=rank, world_size=3)
network = dtrain.Network(nx.cycle_graph(3), asynchronous=True)
solver = dtrain.optim.CurvatureADMM(dtrain.losses.Squared([(np.eye(3), np.arange(3.0) + rank)], l2=0.1), network)
for _ in range(500 * rank):
    solver.step()
if sys.argv[1] == "own":
    dist.destroy_process_group()
"""


@pytest.mark.slow
@pytest.mark.parametrize("group", ["dtrain's", "own"])
def test_a_process_may_end_while_others_still_step(group):
    shared = os.environ | {"WORLD_SIZE": "3", "GLOO_SOCKET_IFNAME": "lo", "DTRAIN_STORE": f"{Path.cwd()}/store"}
    line = [sys.executable, "-c", SCRIPT, group]
    processes = [subprocess.Popen(line, env=shared | {"RANK": str(rank)}) for rank in range(3)]
    try:
        assert [process.wait(60) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()


def is_frozen(process):
    return ") T " in Path(f"/proc/{process.pid}/stat").read_text()


@pytest.mark.slow
def test_a_freeze_uses_up_no_rounds():
    with Hosts(f"{FLAGS} --max-rounds 150", 4).start(r2=("round", 8, signal.SIGSTOP)) as hosts:
        wait_for(lambda: is_frozen(hosts.processes[2]))
        time.sleep(3)
        hosts.send_signal(2, signal.SIGCONT)
        assert hosts.statuses() == [0] * 4, hosts.said(0)
    run = dtrain.load("0/run")
    assert_optimum(run)
    assert run.result["rounds_by_rank"]["0"] > 150


@pytest.mark.slow
@pytest.mark.parametrize("fate", [signal.SIGINT, signal.SIGKILL, signal.SIGSTOP], ids=lambda fate: fate.name)
def test_a_run_ends_and_is_resumed(fate):
    job = Hosts(f"{FLAGS} --solver edge-split --checkpoint-every 5 --timeout 3", 4)
    with job.start(r2=("checkpoint", 2, fate)) as hosts:
        assert hosts.statuses([0, 1, 3]) == [130 if fate == signal.SIGINT else 1] * 3, hosts.said(0)
        assert "--resume" in hosts.said(0) and (fate == signal.SIGINT or "rank 2" in hosts.said(0))
    with Ranks(*[job.call(rank, flags="--resume") for rank in range(4)]) as hosts:
        assert hosts.statuses() == [0] * 4, hosts.said(0)
    assert_optimum(dtrain.load("0/run"))


@pytest.mark.slow
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fate: fate.name)
def test_the_others_survive_a_lost_rank_and_take_it_back(fate):
    job = Hosts(f"{FLAGS} --survive 60 --timeout 3", 4)
    with job.start(r2=("round", 15, fate)) as hosts:
        wait_for(lambda: "lost rank 2" in hosts.said(0))
        hosts.processes[2].kill()
        with Ranks(job.call(2)) as again:
            assert hosts.statuses([0, 1, 3]) + again.statuses() == [0] * 4, hosts.said(0)
    run = dtrain.load("0/run")
    assert_optimum(run)
    for column in ("rounds_of_rank_0", "rounds_of_rank_2"):
        counts = [row[column] for row in run.history if row.get(column) is not None]
        assert counts == sorted(counts)


AHEAD = 10**6


def far_ahead(start, *arguments):
    """A rank whose count of rounds is that of a much faster host."""
    status = Reporter.status

    def raised(*arguments):
        shares = status(*arguments)
        return shares | {"rounds": shares["rounds"] + AHEAD * (len(shares["rounds"]) > 1)}

    with mock.patch.object(Reporter, "status", raised):
        start(*arguments)


@pytest.mark.slow
def test_a_lone_survivor_goes_on_from_the_round_of_the_history():
    job = Hosts(f"{FLAGS} --survive 1 --timeout 3", 2)
    with Ranks((far_ahead, *job.call(0)), job.call(1, "round", 15)) as hosts:
        assert hosts.statuses([0]) == [0], hosts.said(0)
    run = dtrain.load("0/run")
    assert (run.status, run.result["lost_agents"]) == ("converged", [2, 3])
    assert run.result["rounds"] < AHEAD


def copied():
    network = Network(nx.path_graph(2), asynchronous=True)
    solver = CurvatureADMM(Squared([shards(*regression(), 2)[own_rank()]], l2=0.1), network)
    with pytest.raises(InputError, match="save its state_dict"):
        copy.deepcopy(solver)


def test_a_copy_of_a_solver_is_refused():
    on_ranks(2, copied)
