"""Sites that are lost and come back, as real processes that meet on loopback."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
from sklearn.linear_model import LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dtrain
from dtrain.problems.rows.tree_fit import TreeFit
from dtrain.transport.sums import Sums
from tests.hosts import Hosts
from tests.ranks import Ranks, command, on_ranks, wait_for
from tests.samples import classification, save_libsvm

pytestmark = pytest.mark.slow

X, Y = classification(120)
PROBLEM = "--data site-{agent}.svm --agents 4 --topology complete --l2 0.05 --out run"
FLAGS = f"{PROBLEM} --solver curvature-admm --check-every 5 --checkpoint-every 10"
NEWTON = f"{PROBLEM} --checkpoint-every 2"


class Job(Hosts):
    """Four hosts with a LIBSVM file each."""

    def __init__(self, flags, base=FLAGS):
        super().__init__(f"train {base} {flags}", 4)
        for rank in range(4):
            save_libsvm(f"{rank}/site-{rank}.svm", X[rank::4], Y[rank::4])


def assert_optimum_without(*lost, folder="0/run"):
    kept = ~np.isin(np.arange(120) % 4, lost)
    expected = LogisticRegression(C=1 / (0.05 * kept.sum()), solver="newton-cg", tol=1e-12).fit(X[kept], Y[kept])
    run = dtrain.load(folder)
    assert (run.status, run.result["lost_agents"]) == ("converged", [*lost])
    np.testing.assert_allclose(
        [*run.model.coef[0], *run.model.intercept], [*expected.coef_[0], *expected.intercept_], atol=1e-6
    )
    return run


@pytest.mark.parametrize(("place", "number"), [("round", 12), ("sum", 3), ("checkpoint", 2)])
def test_a_site_that_stays_away_is_dropped(place, number):
    with Job("--survive 1").start(r2=(place, number)) as hosts:
        assert hosts.statuses() == [0, 0, -signal.SIGKILL, 0], hosts.said(0)
        assert "lost rank 2" in hosts.said(0) and "warning: the model lacks the rows of rank 2 (agent 2)" in hosts.said(
            0
        )
    run = assert_optimum_without(2)
    steps = EventAccumulator("0/run").Reload().Scalars("convergence/active_agents")
    assert [event.value for event in steps] == [row["active_agents"] for row in run.history]
    assert (steps[0].value, steps[-1].value) == (4, 3)


@pytest.mark.parametrize("second", [("round", 12), ("group", 2)], ids=["at once", "in the forming of a group"])
def test_two_losses(second):
    with Job("--survive 1 --timeout 5").start(r1=("round", 12), r3=second) as hosts:
        assert hosts.statuses([0, 2]) == [0, 0], hosts.said(0)
    assert_optimum_without(1, 3)


@pytest.mark.parametrize("disk", ["kept", "gone"])
def test_the_run_waits_for_a_site_and_takes_back_only_the_same(disk):
    job = Job("--survive 100")
    with job.start(r3=("round", 22)) as hosts:
        wait_for(lambda: "lost rank 3" in hosts.said(0))
        if disk == "gone":
            Path("3/run").rename("elsewhere")
            save_libsvm("3/site-3.svm", X[2::4], Y[2::4])
            for flags, difference in ("", "the data's hash"), ("--l2 1", "--l2"):
                with Ranks(job.call(3, flags=flags)) as stranger:
                    assert stranger.statuses() == [2] and f"cannot return with {difference}" in stranger.said(0)
            save_libsvm("3/site-3.svm", X[3::4], Y[3::4])
        assert not Path("0/run/result.json").exists()
        with Ranks(job.call(3)) as returned:
            assert returned.statuses() + hosts.statuses([0, 1, 2]) == [0] * 4, returned.said(0)
        assert "rank 3 has returned" in hosts.said(0)
    counts = [row["active_agents"] for row in assert_optimum_without().history]
    assert (counts[0], min(counts), counts[-1]) == (4, 3, 4)


def test_a_frozen_site_that_wakes_in_time_is_taken_back():
    with Job("--survive 100 --timeout 4").start(r1=("round", 12, signal.SIGSTOP)) as hosts:
        wait_for(lambda: "lost rank 1" in hosts.said(0))
        hosts.send_signal(1, signal.SIGCONT)
        assert hosts.statuses() == [0] * 4, hosts.said(1)
    assert_optimum_without()


def test_a_frozen_site_that_wakes_too_late_changes_nothing():
    with Job("--survive 1 --timeout 4").start(r1=("round", 17, signal.SIGSTOP)) as hosts:
        assert hosts.statuses([0, 2, 3]) == [0] * 3, hosts.said(0)
        before = {path: path.read_bytes() for path in Path().glob("?/run/**/*.*")}
        del before[Path("1/run/.claim")]  # The site holds its folder until it ends.
        hosts.send_signal(1, signal.SIGCONT)
        assert hosts.statuses([1]) == [1]
        assert {path: path.read_bytes() for path in Path().glob("?/run/**/*.*")} == before
    assert_optimum_without(1)


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_without_rank_0_the_lowest_remaining_rank_writes_the_result(fate):
    with Job("--survive 1 --timeout 3").start(r0=("round", 17, fate)) as hosts:
        assert hosts.statuses([1, 2, 3]) == [0] * 3, hosts.said(1)
    assert [*Path().glob("?/run/result.json")] == [Path("1/run/result.json")]
    assert_optimum_without(0, folder="1/run")


def test_rank_0_is_taken_back_although_it_knows_no_address():
    job = Job("--survive 100 --topology ring")
    with job.start(r0=("round", 22)) as hosts:
        wait_for(lambda: "lost rank 0" in hosts.said(1))
        with Ranks(job.call(0)) as returned:
            assert returned.statuses() + hosts.statuses([1, 2, 3]) == [0] * 4, returned.said(0)
    assert_optimum_without()


@pytest.mark.parametrize(("base", "round"), [(FLAGS, 22), (NEWTON, 3)], ids=["admm", "newton"])
def test_of_a_path_that_is_cut_in_two_the_larger_part_goes_on(base, round):
    with Job("--survive 1 --topology path", base).start(r1=("round", round)) as hosts:
        assert hosts.statuses([0, 2, 3]) == [1, 0, 0], hosts.said(0)
        assert "rank 0 is cut off from rank 2, 3" in hosts.said(0) and "--resume" in hosts.said(0)
    assert any(Path("0/run/checkpoints").glob("*.npz")) and not Path("0/run/result.json").exists()
    assert_optimum_without(0, 1, folder="2/run")
    with Job("--survive 1 --topology path --resume", base).start() as hosts:
        assert hosts.statuses() == [0] * 4, hosts.said(0)
    assert [*Path().glob("?/run/result.json")] == [Path("0/run/result.json")]
    rounds = [row["round"] for row in assert_optimum_without().history]
    assert rounds == sorted(set(rounds)) and rounds[0] <= 1


def test_the_parts_of_a_path_join_again_when_the_rank_between_them_returns():
    job = Job("--survive 100 --topology path")
    with job.start(r1=("round", 22)) as hosts:
        wait_for(lambda: "lost rank 0" in hosts.said(2))
        with Ranks(job.call(1)) as returned:
            assert returned.statuses() + hosts.statuses([0, 2, 3]) == [0] * 4, returned.said(0)
    assert_optimum_without()


@pytest.mark.parametrize(
    ("flags", "victim", "place", "number"),
    [
        ("", 2, "round", 1),
        ("--topology ring", 1, "round", 3),  # rank 2 hangs below it, and needs a new way to the root
        ("--matrices diagonal --check-every 5", 3, "round", 7),
        ("", 2, "checkpoint", 2),
    ],
)
def test_newton_goes_on_over_a_new_tree(flags, victim, place, number):
    with Job(f"--survive 1 {flags}", NEWTON).start(**{f"r{victim}": (place, number)}) as hosts:
        assert hosts.statuses([rank for rank in range(4) if rank != victim]) == [0] * 3, hosts.said(0)
    run = assert_optimum_without(victim)
    assert (run.result["solver"], run.result["active_agents"]) == ("newton", 3)
    for count in ("round", "exchanges", "bytes_sent"):
        assert (np.diff([row[count] for row in run.history]) > 0).all(), count


def test_newton_takes_a_site_back():
    job = Job("--survive 100", NEWTON)
    with job.start(r3=("round", 3)) as hosts:
        wait_for(lambda: "lost rank 3" in hosts.said(0))
        with Ranks(job.call(3)) as returned:
            assert returned.statuses() + hosts.statuses([0, 1, 2]) == [0] * 4, returned.said(0)
    counts = [row["active_agents"] for row in assert_optimum_without().history]
    assert (counts[0], min(counts), counts[-1]) == (4, 3, 4)


@pytest.mark.parametrize("flags", ["--solver dsgd", "--partition features", "--stop-at-error 1e-5"])
def test_what_cannot_take_a_loss_refuses_the_flag(flags, dtrain):
    ended = dtrain(f"train --survive 5 {flags}")
    assert ended.status == 2 and "--survive" in ended.err


def test_local_ranks_outlive_the_first_also_on_a_working_set():
    x, y = np.c_[X, np.random.default_rng(0).standard_normal((120, 300))], Y
    for rank in range(4):
        save_libsvm(f"site-{rank}.svm", x[rank::4], y[rank::4])
    line = f"train {FLAGS} --l1 0.05 --test site-1.svm --processes 2 --survive 1 --link-failure 0.8"
    with psutil.Popen([sys.executable, "-m", "dtrain", *line.split()], stderr=subprocess.PIPE, text=True) as job:
        wait_for(lambda: any(Path("run").glob("checkpoints/*.npz")))
        next(rank for rank in job.children(recursive=True) if rank.environ()["RANK"] == "0").kill()
        said = job.communicate(timeout=120)[1]
        assert job.returncode == 0
    assert "lost rank 0" in said and "the model lacks the rows of rank 0" in said
    run, kept = dtrain.load("run"), np.arange(120) % 4 >= 2
    saga = LogisticRegression(C=1 / 6, l1_ratio=0.5, solver="saga", tol=1e-12, max_iter=10**5).fit(x[kept], y[kept])
    assert run.result["lost_agents"] == [0, 1] and "accuracy" in run.result["test"]
    np.testing.assert_allclose(run.model.coef, saga.coef_, atol=1e-6)


def cold_starts(start, *arguments):
    with mock.patch.object(TreeFit, "cold", side_effect=TreeFit.cold) as spy:
        start(*arguments)
    return spy.call_count


def test_the_first_fit_is_built_once():
    job = Job("--survive 1", NEWTON)
    with Ranks(*[(cold_starts, *job.call(rank)) for rank in range(4)]) as hosts:
        assert hosts.results() == [1] * 4
    assert_optimum_without()


def sums_beside_the_rounds(line):
    with mock.patch.object(Sums, "start", autospec=True, side_effect=Sums.start) as spy:
        command(line)
    return spy.call_count


def test_a_measurement_takes_two_sums(rows):
    line = "train --data rows.svm --test rows.svm --l1 0.01 --tol 0 --check-every 10 --checkpoint-every 0"
    line += " --solver curvature-admm --overwrite --out run"
    short, long = (on_ranks(2, sums_beside_the_rounds, f"{line} --max-rounds {rounds}")[0] for rounds in (10, 210))
    assert round((long - short) / 20) == 2
    assert json.loads(Path("run/result.json").read_text())["lost_agents"] == []


def test_check_tells_each_site_what_it_found():
    job = Job("")
    job.line = job.line.replace("train", "check")
    with job.start() as hosts:
        assert hosts.statuses() == [0] * 4
        said = hosts.said(2)
    assert "reads: site-2.svm, 30 rows" in said and said.count("ms round trip") == 3 and "agreed: 4 agents" in said
    Path("3/site-3.svm").write_text("1 1:x\n")
    with job.start() as hosts:
        assert (
            hosts.statuses() == [2] * 4 and "does not read" in hosts.said(3) and "site-3.svm, line 1" in hosts.said(1)
        )
    with Ranks(job.call(0, flags="--timeout 1")) as alone:
        assert alone.statuses() == [1] and "no word from rank 1, 2, 3" in alone.said(0)
    assert not any(Path().glob("?/run"))
