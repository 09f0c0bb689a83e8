"""The first-order solvers give the CPU's result on a device, and their rounds do not wait for it."""

import shlex

import numpy as np
import pytest
from scipy import sparse

from dtrain.cli.parser import parse
from dtrain.problems.kinds import cold_fit
from dtrain.problems.measurement import Request
from dtrain.runs.display import Display
from dtrain.runs.fitting import with_solver
from dtrain.runs.preparing import prepare
from dtrain.settings.choices import BUILT_IN
from dtrain.settings.config import Config
from dtrain.transport.transport import Transport
from tests.samples import save_libsvm
from tests.stand_in import waits

FIRST_ORDER = [
    name for name, choice in BUILT_IN.solvers.items() if "rows" in choice.takes and choice.kind._is_first_order
]
# In one process, the rounds of these never wait.
WITHOUT_WAITS = [
    *(f"--solver {name} --l1 0.02" for name in FIRST_ORDER),
    "--solver dipgm --data dense.svm",
    "--solver dipgm --data sparse.svm --l1 0.0003",
    "--solver dipgm --data mixed.svm --l1 0.01",
    "--solver nids --data mixed.svm --loss softmax --l1 0.01",
    "--solver nids --data mixed.svm --loss squared --l1 0.01 --scale-columns",
    "--solver nids --loss huber --box -0.1,0.2",
    "--solver pg-extra --loss poisson --ball 0.3",
    "--solver nids --l1 0.01,0.02,0,0.01 --class-weight balanced --nonnegative",
    "--solver nids --group-lasso 0.05 --groups groups.txt --l1 0.01",
    "--solver dipgm --agents 1 --topology complete",
    "--solver nids --agents 20 --topology complete",
    "--solver prox-lead --compress 4bit --exchange-chance 0.5",
    "--solver nids --link-failure 0.2",
    "--solver edge-split --awake 0.7 --delay 2",
    "--solver tripd --awake 0.7",
    "--solver dsgd --momentum 0.5 --topology one-peer",
    "--solver gradient-tracking --topology directed-ring --link-failure 0.1",
    "--solver dipgm --gradients saga --batch-size 4 --data mixed.svm --loss softmax",
    "--solver edge-split --gradients saga --batch-size 4 --awake 0.7",
    "--solver dsgd --gradients minibatch --batch-size 4 --data sparse.svm",
]
# The host decides when an inner solver ends, and pools the ordered penalties' magnitudes.
WITH_WAITS = [
    "--solver dipgm --fused-lasso 0.02",
    "--solver edge-split --fused-lasso 0.02 --inner cv --awake 0.7 --inner-tol 1e-3",
    "--solver nids --oscar 0.001",
    "--solver nids --linf 0.05",
]
USUAL = "--data rows.svm --agents 4 --topology ring --l2 0.01 --tol 0 --max-rounds 25"


@pytest.fixture(autouse=True)
def _files(tmp_path):
    generator = np.random.default_rng(0)
    numbers = generator.normal(1, 1, (2000, 20))
    levels = sparse.random_array((2000, 120), density=0.02, rng=generator).toarray()
    labels = (numbers[:, 0] + generator.normal(size=2000) > 1).astype(int)
    save_libsvm("rows.svm", numbers[:90], labels[:90])
    save_libsvm("dense.svm", numbers, labels)
    save_libsvm("sparse.svm", levels, labels)
    save_libsvm("mixed.svm", np.c_[levels, numbers], labels)
    (tmp_path / "groups.txt").write_text("1 2 3\n4 5\n6 7 8 9\n")


@pytest.mark.parametrize("flags", WITHOUT_WAITS + WITH_WAITS)
def test_a_run_gives_the_result_and_the_counts_of_the_cpu(flags, train, device):
    expected = train(f"{USUAL} {flags}", "on-cpu")
    found = train(f"{USUAL} {flags} --device {device}", "on-device")
    np.testing.assert_allclose(found.model["coef"], expected.model["coef"], atol=1e-10)
    assert found.model["coef"].any()
    for name in ("objective", "residual", "bytes_sent", "busiest_link_bytes", "exchanges", "passes"):
        assert found.result[name] == pytest.approx(expected.result[name], rel=1e-7), name


@pytest.mark.filterwarnings("ignore:.*no guarantee")
@pytest.mark.parametrize("flags", WITHOUT_WAITS)
def test_a_round_does_not_wait_for_the_device(flags, device):
    arguments = vars(parse(shlex.split(f"train {USUAL} {flags} --device {device}")))
    settings = {key.removeprefix("setting:"): arguments[key] for key in arguments if key.startswith("setting:")}
    config = Config.of(settings).resolved()
    problem, _ = prepare(config, Transport())
    fit = cold_fit(with_solver(problem, config, Display()))
    assert all(each.device == device for each in (*fit.module.buffers(), *fit.solver.certificate()))
    for _ in range(3):  # The first rounds work out what later ones reuse.
        fit.step(Request())
    with waits() as places:
        for _ in range(5):
            fit.step(Request())
    assert places == []
