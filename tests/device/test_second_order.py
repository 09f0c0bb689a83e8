"""The solvers that need more of a loss than its gradient give the CPU's result on a device."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode

from dtrain import Coupling, Network, losses, optim, penalties
from dtrain.algebra import blocks
from dtrain.losses import dense
from dtrain.losses.centred import CentredMatrix, CentredSplitMatrix
from dtrain.losses.split import SplitMatrix
from dtrain.losses.storage import block_matrix
from tests import stand_in
from tests.ranks import command, on_ranks
from tests.samples import advance, classification, one_hot, regression, save_libsvm, shards

pytestmark = pytest.mark.filterwarnings("ignore:.*max-rounds")

RING = "--agents 3 --topology ring"
TABLE = "--data table.csv --features a,b,c,d,ward"
# Rounding may change an inner solver's count or the round in which a run ends, but only within the tolerances.
TOLERANCE = 1e-6
NEWTON = ["--solver newton", "--solver newton --matrices diagonal"]
# A few rounds include a renewal of the Hessians. A fixed number of inner iterations is the same on any device.
FEW_ROUNDS = "--tol 0 --max-rounds 10 --inner-tol 1e-30 --inner-cap 2"
CURVATURE = [f"--solver curvature-admm {FEW_ROUNDS}", f"--solver curvature-admm --matrices diagonal {FEW_ROUNDS}"]
LOSSES = {
    "logistic": "--target ill --weights weight",
    "squared": "--target cost --loss squared",
    "softmax": "--target stage --loss softmax",
    "huber": "--target cost --loss huber",
    "poisson": "--target visits --loss poisson --exposure days",
    "cox": "--target ill --loss cox --time days --weights weight --sites clinic",
}
PENALTIES = [
    "--l1 0.02",
    "--fused-lasso 0.02 --l1 0.01",
    "--generalized-lasso 0.01 --lasso-matrix matrix.npy",
    "--group-lasso 0.05 --groups 0-2,2-4",
    "--oscar 0.005",
    "--linf 0.05",
    "--box -0.1,0.3",
    "--ball 0.3 --nonnegative",
]


def mixed_columns(rows):
    generator = np.random.default_rng(0)
    return generator.normal(1, 1, (rows, 12)), sparse.random_array((rows, 40), density=0.04, rng=generator).toarray()


@pytest.fixture
def table():
    x, stage = classification(rows=90, features=4, classes=3)
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(x, columns=list("abcd")).assign(
        ward=generator.choice(["north", "south", "west"], 90),
        stage=stage,
        ill=(stage > 1).astype(int),
        cost=x[:, 0] + generator.normal(size=90),
        visits=generator.poisson(np.exp(x[:, 1] / 2)),
        days=generator.integers(1, 30, 90),
        weight=generator.integers(1, 4, 90),
        family=np.arange(90) // 3,
        clinic=np.arange(90) % 3,
    )
    frame.to_csv("table.csv", index=False)


@pytest.fixture
def wide():
    x, y = classification(rows=45, features=300, classes=3)
    x *= np.random.default_rng(1).random(x.shape) < 0.2
    save_libsvm("wide.svm", x, y.clip(max=1))
    save_libsvm("classes.svm", x[:, :100], y)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("heights", [[3000], [1000, 1000, 1001]])
@pytest.mark.parametrize(
    "kind", [dense.DenseBlocks, blocks.BlockMatrix, CentredMatrix, SplitMatrix, CentredSplitMatrix]
)
def test_gram_matrices_are_numpys_in_float64_whatever_the_storage(kind, heights, dtype, device, monkeypatch):
    for module in (blocks, dense):
        monkeypatch.setattr(module, "DEVICE_CHUNK", 30_000)  # several pieces, and a shorter last one
    numbers, levels = mixed_columns(sum(heights))
    is_split = issubclass(kind, SplitMatrix)
    x = numbers if kind is dense.DenseBlocks else np.c_[levels, numbers[:, : 8 * is_split]]
    x = (x * 64).round() / 64  # These are exact in float32.
    shifts = np.full(x.shape[1], 0.25 * issubclass(kind, CentredMatrix))
    ends = np.cumsum(heights)[:-1]
    matrix = block_matrix(np.split(x, ends), True, shifts).to(device, dtype)
    assert type(matrix) is kind
    weights = torch.linspace(-0.5, 2, len(x), dtype=dtype)
    pairs = zip(np.split(np.c_[x - shifts, np.ones(len(x))], ends), np.split(weights.numpy(), ends), strict=True)
    found = matrix.grams(weights.to(device), torch.float64)
    assert found.device == device
    assert torch.equal(found, found.mT)
    np.testing.assert_allclose(found.cpu(), [(own.T * factors) @ own for own, factors in pairs], atol=1e-9)


class _CopiesToHost(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if op is torch.ops.aten._to_copy.default and result.is_cpu and not args[0].is_cpu:
            self.entries += result.numel()
        return result


@pytest.mark.parametrize("kind", [losses.Logistic, losses.Softmax, losses.Cox])
@pytest.mark.parametrize("density", [1.0, 0.1])
def test_only_the_first_hessian_may_copy_the_rows_to_the_host(kind, density, device):
    x = sparse.random_array((800, 30), density=density, rng=0)
    events = np.arange(800) % 2
    loss = kind([(x, np.c_[np.arange(800), events] if kind is losses.Cox else events)]).to(device)

    def hessians():
        loss.hessians(loss.weight.detach())
        if kind is not losses.Cox:
            narrow = loss.on_entries(torch.arange(5))
            narrow.hessians(narrow.weight.detach())

    hessians()
    with _CopiesToHost() as copies:
        hessians()
    assert copies.entries == (800 if kind is losses.Cox else 0)  # The risk sets, on the host, need the scores.


@pytest.mark.parametrize("solver", NEWTON + CURVATURE)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss(loss, solver, table, same_on_device):
    same_on_device(f"{TABLE} {LOSSES[loss]} {RING} --l2 0.1 {solver}", TOLERANCE)


@pytest.mark.parametrize("solver", [NEWTON[0], CURVATURE[0]])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_penalty(penalty, solver, rows, same_on_device):
    np.save("matrix.npy", np.random.default_rng(0).normal(size=(3, 5)))
    same_on_device(f"--data rows.svm {RING} --l2 0.01 {penalty} {solver}", TOLERANCE)


@pytest.mark.parametrize("solver", [NEWTON[0], CURVATURE[0]])
@pytest.mark.parametrize("numbers", [0, 8])
def test_sparse_and_split_rows(numbers, solver, same_on_device):
    dense_part, levels = mixed_columns(2400)
    save_libsvm("mixed.svm", np.c_[levels, dense_part[:, :numbers]], 1 * (levels.sum(1) + dense_part[:, 0] > 1.8))
    same_on_device(f"--data mixed.svm {RING} --l2 0.01 --l1 0.001 {solver}", TOLERANCE)


@pytest.mark.parametrize(
    "flags",
    [
        "curvature-admm --l1 0.01,0.02,0 --awake 0.7 --link-failure 0.2 --delay 2",
        "curvature-admm --matrices diagonal --l1 0.01 --awake 0.7 --delay 1",
        "curvature-admm --matrices diagonal --group-lasso 0.05 --groups 0-2,2-4 --max-rounds 3",
        "curvature-admm --agents 1 --topology complete",
        "djp-admm --l1 0.01",
        "djp-admm --loss squared --proximal-weight 0.5",
        "jp-admm --fused-lasso 0.01",
        "dc-admm --partition features --l1 0.01 --box -0.2,0.3",
        "dc-admm --partition features --loss squared --awake 0.7 --link-failure 0.2",
        "dc-admm --partition features --delay 2",
    ],
)
def test_faults_and_the_other_solvers(flags, rows, same_on_device):
    found = same_on_device(f"--data rows.svm {RING} --l2 0.01 {FEW_ROUNDS} --solver {flags}", TOLERANCE)
    assert found.model["coef"].any()


def test_a_feature_split_with_centred_sparse_columns(same_on_device):
    save_libsvm("levels.svm", *one_hot(rows=60))
    same_on_device(f"--data levels.svm {RING} --l2 0.01 --partition features {FEW_ROUNDS}", TOLERANCE)


@pytest.mark.parametrize("solver", [NEWTON[0], *CURVATURE])
@pytest.mark.parametrize(
    "flags",
    [
        "--data wide.svm --l1 0.02",
        "--data wide.svm --group-lasso 0.04 --groups 0-3,4-7,8-20 --l1 0.02 --loss squared",
        "--data classes.svm --loss softmax --l1 0.02",
    ],
)
def test_working_sets(flags, solver, wide, sets, same_on_device):
    same_on_device(f"{flags} {RING} --l2 0.01 {solver}", TOLERANCE)
    assert sets


@pytest.mark.parametrize(
    "flags",
    [
        f"--data rows.svm {NEWTON[0]}",
        f"--data rows.svm {CURVATURE[0]}",
        f"--data rows.svm {CURVATURE[1]}",
        f"--data classes.svm --loss softmax {NEWTON[0]}",
        f"--data rows.svm --partition features {FEW_ROUNDS}",
    ],
)
def test_float32(flags, rows, wide, same_on_device):
    same_on_device(f"{flags} {RING} --l1 0.02 --l2 0.1 --dtype float32", 2e-3)


@pytest.mark.filterwarnings("ignore:the held-out loss")
@pytest.mark.parametrize(
    "flags",
    [
        f"{LOSSES['logistic']} --l1 cv --l2 0.01",
        f"{LOSSES['cox']} --l2 cv",
        f"{LOSSES['squared']} --l1 cv --l2 0.1 --solver curvature-admm --tol 1e-2",
    ],
)
def test_cross_validation(flags, table, same_on_device):
    same_on_device(f"{TABLE} {RING} {flags} --folds 2 --path-length 2 --path-ratio 0.1", 1e-4)


@pytest.mark.parametrize(
    "flags",
    [
        f"{LOSSES['logistic']} --standard-errors",
        f"{LOSSES['poisson']} --robust",
        f"{LOSSES['squared']} --standard-errors --cluster family",
        f"{LOSSES['cox']} --robust",
    ],
)
def test_standard_errors(flags, table, same_on_device):
    same_on_device(f"{TABLE} {RING} {flags}", TOLERANCE)
    found, expected = (pd.read_csv(f"{run}/coefficients.csv") for run in ("on-device", "on-cpu"))
    assert expected["standard_error"].notna().any()
    np.testing.assert_allclose(found["standard_error"], expected["standard_error"], rtol=TOLERANCE)


@pytest.mark.parametrize("solver", ["newton", "curvature-admm"])
def test_a_run_stops_at_an_error_against_the_pooled_optimum(solver, rows, same_on_device):
    flags = f"--data rows.svm --test rows.svm {RING} --solver {solver} --stop-at-error 1e-4 --check-every 4"
    same_on_device(flags, 1e-3)
    assert pd.read_csv("on-device/history.csv")["relative_error"].iloc[-1] <= 1e-4


@pytest.mark.parametrize(
    "flags",
    [
        "--data rows.svm --solver newton --matrices diagonal",
        "--data wide.svm --solver newton",
        "--data rows.svm --solver curvature-admm --delay 1",
        "--data wide.svm --solver curvature-admm --matrices diagonal",
        "--data rows.svm --partition features",
    ],
)
def test_a_checkpoint_moves_to_the_device_and_back(flags, rows, wide, train, device):
    flags = f"{flags} {RING} --l1 0.02 --l2 0.01 {FEW_ROUNDS}"
    expected = train(flags, "unbroken")
    train(f"{flags} --max-rounds 3")
    train(f"{flags} --max-rounds 7 --resume --device {device}")
    found = train(f"{flags} --resume")
    np.testing.assert_allclose(found.model["coef"], expected.model["coef"], atol=TOLERANCE)


def train_each(lines):
    for index, line in enumerate(lines):
        command(f"train {line} --device {stand_in.DEVICE} --out {index}")


def test_ranks_on_the_device_equal_one_process_on_the_cpu(rows, wide, train):
    runs = [
        f"--data wide.svm --l1 0.02 {NEWTON[0]}",
        "--data rows.svm --standard-errors",
        "--data rows.svm --l1 cv --l2 0.01 --folds 2 --path-length 2",
        f"--data rows.svm --l1 0.02 --delay 1 {CURVATURE[0]}",
        f"--data wide.svm --l1 0.02 {CURVATURE[1]}",
        f"--data rows.svm --l2 0.01 --partition features {FEW_ROUNDS}",
    ]
    on_ranks(2, train_each, [f"{each} {RING}" for each in runs])
    for index, flags in enumerate(runs):
        expected = train(f"{flags} {RING}")
        np.testing.assert_allclose(np.load(f"{index}/model.npz")["coef"], expected.model["coef"], atol=TOLERANCE)


@pytest.mark.parametrize("flags", ["--private --standard-errors", "--asynchronous --l2 0.1 --tol 1e-4"])
def test_private_and_asynchronous_ranks(flags, rows, train):
    for agent, shard in enumerate(shards(*rows, agents=3)):
        save_libsvm(f"site-{agent}.svm", *shard)
    sites = "--data site-{agent}.svm --topology ring --agents 3"
    on_ranks(3, train_each, [f"{sites} {flags}"])
    assert json.loads(Path("0/result.json").read_text())["status"] == "converged"
    expected = train(f"{sites} {flags.split(maxsplit=1)[1]}")
    np.testing.assert_allclose(np.load("0/model.npz")["coef"], expected.model["coef"], atol=1e-3)


def quadratic():
    return losses.Quadratic([np.eye(5) + 0.1 * agent for agent in range(4)], np.arange(20.0).reshape(4, 5) / 10)


def smooth(device):
    centres = torch.arange(20.0, dtype=torch.float64, device=device).view(4, 5) / 10
    return losses.Smooth(lambda x: (x - centres).square().add(1).sqrt().sum(1), torch.zeros_like(centres), 1.0)


OWN_LOSSES = {
    "logistic": lambda _: losses.Logistic(shards(*classification()), l2=0.1),
    "squared": lambda _: losses.Squared(shards(*regression())),
    "quadratic": lambda _: quadratic(),
    "smooth": smooth,
}
FIXED_INNER = {"inner_tol": 1e-30, "inner_cap": 2}


@pytest.mark.filterwarnings("ignore:an inner solver reached")
@pytest.mark.parametrize("kind", [optim.ProximalNewton, optim.CurvatureADMM, optim.DJPADMM])
@pytest.mark.parametrize("name", OWN_LOSSES)
def test_an_own_loop_with_a_changed_parameter_and_a_state_from_the_other_device(name, kind, device):
    def solution(first, second):
        loss, its_loss = (OWN_LOSSES[name](each).to(each) for each in (first, second))
        options = {} if kind is optim.ProximalNewton else FIXED_INNER
        solver, resumed = (
            kind.tuned(each, Network(nx.cycle_graph(4)), penalties.L1(0.02), **options) for each in (loss, its_loss)
        )
        advance(solver, loss, 2)
        loss.weight.detach()[0].add_(0.1)
        advance(solver, loss, 3)
        torch.save(solver.state_dict(), "state.pt")
        its_loss.load_state_dict(loss.state_dict())
        resumed.load_state_dict(torch.load("state.pt"))
        advance(resumed, its_loss, 4)
        [found] = resumed.solution()
        assert found.device == second
        return found.cpu()

    cpu = torch.device("cpu")
    expected = solution(cpu, cpu)
    for devices in ((cpu, device), (device, cpu)):
        np.testing.assert_allclose(solution(*devices), expected, atol=TOLERANCE)


@pytest.mark.filterwarnings("ignore:an inner solver reached")
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (optim.DCADMM, {}),
        (optim.JacobiProximalADMM, {"proximal_weight": torch.tensor([1.0, 2.0, 3.0, 4.0])}),
        (optim.JacobiProximalADMM, {"linearized": True}),
        (optim.JacobiADMM, {"rho": 0.05}),
        (optim.GaussSeidelADMM, {}),
        (optim.DualDecomposition, {"lr": 0.05}),
    ],
)
def test_coupled_variables(kind, settings, device):
    def iterates(device):
        loss = quadratic().to(device)
        coupling = Coupling(np.random.default_rng(0).normal(size=(4, 2, 5)), [1.0, -2.0])
        solver = kind(loss, Network(nx.cycle_graph(4)), coupling, penalties.L1(0.2), **settings, **FIXED_INNER)
        return advance(solver, loss, 4).cpu()

    np.testing.assert_allclose(iterates(device), iterates("cpu"), atol=1e-10)
