"""`--device` with all that surrounds a run: checkpoints, comparisons, estimators, plug-ins and several ranks."""

import json
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import dtrain as package
from dtrain import DecentralizedClassifier, Network, losses, optim, penalties
from tests.ranks import Ranks, command, on_ranks
from tests.samples import classification, save_libsvm
from tests.stand_in import DEVICE, little_memory

ROOT = Path(__file__).parents[2]
USUAL = "--data rows.svm --agents 4 --topology ring --l1 0.02 --l2 0.01"
# It brings the stand-in to the processes that dtrain starts, and notes their devices.
NOTING = """
import os, pathlib
import tests.stand_in
from dtrain.optim import DIPGM

class Noting(DIPGM):
    name = "noting"

    def _round(self, x):
        pathlib.Path(f"device-{os.environ['LOCAL_RANK']}").write_text(str(x.device))
        return super()._round(x)
"""


@pytest.fixture(autouse=True)
def _rows(monkeypatch):
    features, labels = classification()
    noise = np.random.default_rng(0).normal(size=(len(labels), 20))
    save_libsvm("rows.svm", np.c_[features, noise / 10], labels)  # It is wide and sparse enough for short messages.
    Path("noting.py").write_text(NOTING)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")


def command_with_device(line):
    """A rank imports this file for this function, and so has the stand-in."""
    command(line)


def devices_in_turn(count):
    return [f"{DEVICE.type}:{turn % torch.get_device_module(DEVICE).device_count()}" for turn in range(count)]


@pytest.mark.parametrize(("first", "second"), [("cpu", DEVICE), (DEVICE, "cpu")], ids=str)
@pytest.mark.parametrize(
    "flags",
    [
        "--solver nids --fused-lasso 0.01",
        "--solver edge-split --delay 2 --awake 0.8 --gradients saga --batch-size 4",
        "--solver gradient-tracking --topology directed-ring --link-failure 0.1",
        f"--solver lazy-nids --plugin {ROOT}/recipes/own_method.py",
    ],
    ids=lambda flags: flags.split()[1],
)
def test_a_checkpoint_of_one_device_resumes_on_another(train, flags, first, second):
    flags = f"{USUAL} {flags} --tol 0"
    unbroken = train(f"{flags} --max-rounds 30", "unbroken")
    train(f"{flags} --max-rounds 13 --device {first}")
    resumed = train(f"{flags} --max-rounds 30 --device {second} --resume")
    np.testing.assert_allclose(resumed.model["coef"], unbroken.model["coef"], atol=1e-10)
    assert resumed.result["bytes_sent"] == unbroken.result["bytes_sent"]


def test_a_plug_in_with_a_loss_and_a_penalty(same_on_device):
    own = f"--plugin {ROOT}/recipes/own_method.py --solver lazy-nids --loss squared-hinge --norm 0.02"
    same_on_device(f"--data rows.svm --agents 4 {own} --tol 0 --max-rounds 30")


def test_float32(same_on_device):
    same_on_device(f"{USUAL} --solver dipgm --dtype float32 --tol 0 --max-rounds 30", tolerance=1e-5)


@pytest.mark.parametrize("solver", ["dipgm", "prox-lead --compress 8bit", "edge-split --delay 1", "dsgd"])
def test_two_ranks_give_the_model_of_one_process(train, device, solver):
    flags = f"{USUAL} --solver {solver} --tol 0 --max-rounds 45"
    alone = train(flags)
    on_ranks(2, command_with_device, f"train {flags} --device {device} --out ranks")
    np.testing.assert_allclose(np.load("ranks/model.npz")["coef"], alone.model["coef"], atol=1e-10)
    assert json.loads(Path("ranks/result.json").read_text())["bytes_sent"] == alone.result["bytes_sent"]


@pytest.mark.parametrize("flags", ["--solver edge-split --asynchronous", "--solver nids --survive 5"])
def test_two_ranks_reach_the_optimum(train, device, flags):
    optimum = train(USUAL)
    on_ranks(2, command_with_device, f"train {USUAL} {flags} --tol 1e-5 --device {device} --out ranks")
    np.testing.assert_allclose(np.load("ranks/model.npz")["coef"], optimum.model["coef"], atol=1e-3)


@pytest.mark.parametrize("solver", ["nids", "newton", "curvature-admm"])
def test_each_rank_may_have_another_device(train, device, solver):
    flags = f"{USUAL} --solver {solver} --tol 0 --max-rounds 25"
    with Ranks(
        *[(command_with_device, f"train {flags} --device {each} --out two") for each in (device, "cpu")]
    ) as ranks:
        ranks.results()
    np.testing.assert_allclose(np.load("two/model.npz")["coef"], train(flags).model["coef"], atol=1e-8)


def test_local_ranks_take_the_devices_in_turn(train, device):
    flags = f"{USUAL} --tol 0 --max-rounds 10"
    found = train(f"{flags} --plugin noting.py --solver noting --processes 3 --device {device.type}")
    assert [Path(f"device-{rank}").read_text() for rank in range(3)] == devices_in_turn(3)
    np.testing.assert_allclose(found.model["coef"], train(f"{flags} --solver dipgm").model["coef"], atol=1e-10)


def test_the_jobs_of_a_comparison_take_the_devices_in_turn(dtrain, device):
    line = f"compare {USUAL} --plugin noting.py --solvers noting --seeds 1,2 --jobs 2 --device {device.type}"
    status, _, err = dtrain(f"{line} --stop-at-error 1e-2 --out runs")
    assert status == 0, err
    assert [Path(f"device-{job}").read_text() for job in range(2)] == devices_in_turn(2)


def test_a_comparison_takes_the_rounds_of_the_cpu(device):
    settings = {"data": "rows.svm", "agents": 4, "l1": 0.02, "l2": 0.1, "solvers": "dipgm,nids", "stop_at_error": 1e-3}
    on_cpu = package.compare(**settings, out="cpu")
    on_device = package.compare(**settings, out="device", device=device)
    assert [run.result["rounds"] for run in on_device.runs] == [run.result["rounds"] for run in on_cpu.runs]


def test_an_estimator_is_fitted_on_the_device_and_kept_on_the_host(device):
    X, y = classification()
    fitted = DecentralizedClassifier(l2=0.1, agents=3, solver="nids", device=device).fit(X, y)
    expected = LogisticRegression(C=1 / (0.1 * len(y)), tol=1e-12).fit(X, y)
    np.testing.assert_allclose(fitted.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    pickled = pickle.dumps(fitted.set_params(device="cpu"))
    assert device.type.encode() not in pickled


@pytest.mark.parametrize("kind", [optim.DIPGM, optim.ProxLEAD, optim.EdgeSplit, optim.GradientTracking])
def test_the_state_of_a_loop_of_your_own_loads_on_another_device(kind, device):
    X, y = classification()

    def run(devices):
        stored = None
        for each in devices:
            loss = losses.Logistic([(X[agent::3], y[agent::3]) for agent in range(3)]).to(each)
            solver = kind.tuned(loss, Network(nx.path_graph(3)), penalties.L1([0.02] * 3))
            if stored:
                loss.load_state_dict(stored[0])
                solver.load_state_dict(stored[1])
            for _ in range(5):
                solver.zero_grad()
                loss().sum().backward()
                solver.step()
            stored = loss.state_dict(), solver.state_dict()
        return solver.solution()[0].cpu(), solver.network.mean(loss()).cpu()

    torch.testing.assert_close(run(["cpu", device, "cpu", device]), run(["cpu"] * 4))


def test_rows_may_be_given_on_the_device(device):
    X, y = classification()
    tensors = torch.tensor(X, device=device), torch.tensor(y, device=device)
    expected = package.train(data=(X, y), l2=0.1, out="arrays").model
    found = package.train(data=tensors, l2=0.1, device=None, out="tensors").model
    np.testing.assert_array_equal(found.coef, expected.coef)
    np.testing.assert_array_equal(found.predict(tensors[0]), expected.predict(X))
    loss = losses.Logistic([(*tensors, torch.ones(len(y), device=device))])
    torch.testing.assert_close(loss.smoothness(), losses.Logistic([(X, y)]).smoothness())


@pytest.mark.parametrize("kind", [optim.DSGD, optim.Gossip])
def test_parameters_on_two_devices_are_refused(kind, device):
    parameters = [torch.nn.Parameter(torch.ones(1, 2, device=each)) for each in ("cpu", device)]
    network = Network(nx.path_graph(1))
    with pytest.raises(package.InputError, match=f"are on cpu, {device}: move"):
        kind(torch.optim.SGD(parameters), network) if kind is optim.Gossip else kind(parameters, network, 0.1)


def test_one_solver_of_a_comparison_cannot_have_a_device_of_its_own(dtrain):
    assert "--device applies to all runs" in dtrain("compare --solvers nids:device=cpu").err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (f"{DEVICE.type}:99", f"this host has no {DEVICE.type}:99"),
        ("xpu", "finds no xpu device"),
        ("gpu", "cannot compute on a device 'gpu'"),
        ("meta", "cannot compute on a device 'meta'"),
        ("0", "cannot compute on a device '0'"),
    ],
)
def test_an_absent_device_is_refused_before_the_data_is_read(dtrain, name, message):
    status, _, err = dtrain(f"train --data absent.svm --device {name} --out run")
    assert status == 2
    [line] = err.splitlines()
    assert message in line


def test_a_device_that_is_too_small_gets_one_message_and_loses_nothing(dtrain, train, device):
    flags = "--data synthetic --rows 200000 --columns 40 --agents 4 --l2 0.01 --solver nids --tol 0"
    train(f"{flags} --max-rounds 2")
    with little_memory():
        status, _, err = dtrain(f"train {flags} --max-rounds 4 --device {device} --resume --out run")
    assert status == 2
    assert err.count("error: ") == 1
    assert f"the free memory of {device} is too small" in err
    assert train(f"{flags} --max-rounds 4 --resume").result["rounds"] == 4
