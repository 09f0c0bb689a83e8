"""Ranks that are killed, frozen, interrupted or out of disk."""

import json
import os
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from dtrain.problems.fit import Fit
from tests.ranks import Ranks, command, on_ranks, wait_for

pytestmark = pytest.mark.slow

TRAIN = "train --data rows.svm --agents 4 --topology path --l1 0.02 --tol 0 --checkpoint-every 10"
SHORT, ENDLESS = f"{TRAIN} --max-rounds 45", f"{TRAIN} --solver nids --out run"


def coef(folder):
    return np.load(f"{folder}/model.npz")["coef"]


def has_checkpoint():
    return any(Path("run").glob("checkpoints/*.npz"))


def killed_in_call(owner, name, number, line):
    """Run `line` until a function is about to be called for the `number`th time."""
    calls, original = iter(range(1, number + 1)), getattr(owner, name)

    def fatal(*arguments):
        if next(calls) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    with mock.patch.object(owner, name, fatal):
        command(line)


def killed_in_round(number, line):
    killed_in_call(Fit, "step", number, line)


def killed_in_checkpoint(number, line):
    with mock.patch("os.fsync", lambda file: os.ftruncate(file, 1000) if next(counts) == number else None):
        counts = iter(range(1, 99))
        killed_in_call(Path, "replace", number, line)


@pytest.mark.parametrize("solver", ["curvature-admm", "newton --matrices diagonal"])  # products keep it moving
@pytest.mark.parametrize("seed", range(2))
def test_a_run_that_is_killed_again_and_again_ends_bit_for_bit_as_an_unbroken_one(seed, solver, rows):
    on_ranks(2, command, f"{SHORT} --solver {solver} --out unbroken")
    rng = np.random.default_rng(seed)
    line = f"{SHORT} --solver {solver} --out run --resume"
    deaths = [
        (seed, killed_in_round, rng.integers(1, 20)),
        (1, killed_in_checkpoint, 2),
        (0, killed_in_round, rng.integers(1, 15)),
    ]
    for victim, death, number in deaths:
        calls = [(command, line)] * 2
        calls[victim] = death, number, line
        with Ranks(*calls) as ranks:
            assert ranks.statuses([victim]) == [-signal.SIGKILL]
            assert ranks.statuses([1 - victim], seconds=10) == [1]
            assert f"lost rank {victim}" in ranks.said(1 - victim) and "--resume" in ranks.said(1 - victim)
        assert any(Path("run").rglob("*.partial")) == (death is killed_in_checkpoint)
    on_ranks(2, command, line)
    assert np.array_equal(coef("run"), coef("unbroken"))


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_all_ranks_name_the_lost_one_and_not_the_neighbour_that_waits_for_it(fate, rows):
    with Ranks(*[(command, f"{ENDLESS} --timeout 7")] * 3) as ranks:
        wait_for(has_checkpoint)
        ranks.send_signal(2, fate)
        assert ranks.statuses([0, 1], seconds=10) == [1, 1]
        assert all("lost rank 2" in said and "--resume" in said for said in map(ranks.said, (0, 1)))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_checkpoints_all(number, rows):
    with Ranks(*[(command, ENDLESS)] * 2) as ranks:
        wait_for(has_checkpoint)
        ranks.send_signal(1, number)
        assert ranks.statuses() == [128 + number] * 2
    result = json.loads(Path("run/result.json").read_text())
    assert result["status"] == "interrupted"
    assert len(list(Path("run").glob(f"checkpoints/round-{result['rounds']:08}.*.npz"))) == 2


def with_a_full_disk(line):
    opened = Path.open
    with mock.patch.object(
        Path, "open", lambda p, *a, **k: opened(Path("/dev/full") if "00030" in p.name else p, *a, **k)
    ):
        command(line)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_stops_all_ranks_and_loses_nothing(rows):
    with Ranks((command, f"{SHORT} --out run"), (with_a_full_disk, f"{SHORT} --out run")) as ranks:
        assert ranks.statuses() == [1, 1]
        assert all("rank 1" in said and "No space left" in said for said in map(ranks.said, (0, 1)))
    on_ranks(2, command, f"{SHORT} --out run --resume")
    on_ranks(2, command, f"{SHORT} --out unbroken")
    assert np.array_equal(coef("run"), coef("unbroken"))
