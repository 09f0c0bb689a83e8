"""After a loss, the model is the one that the remaining sites would have trained alone."""

import os
import re
import shutil
import signal
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dtrain
from dtrain.data.sites.partition import split_rows
from tests.hosts import Hosts, fated
from tests.ranks import Ranks, command, on_ranks, wait_for
from tests.samples import classification, save_libsvm

pytestmark = pytest.mark.slow

CASES = Path(__file__).parents[1] / "fixtures" / "lost-sites"
SITES = "--data s{agent}.csv --target y --topology complete"


def table_of(folder):
    table = pd.read_csv(Path(folder, "coefficients.csv"))
    return table.filter(["feature", "class", "coefficient", "standard_error"])


def assert_same_model(folder, fresh):
    found, expected = dtrain.load(folder), dtrain.load(fresh)
    assert found.status == expected.status == "converged"
    pd.testing.assert_frame_equal(table_of(folder), table_of(fresh), rtol=1e-5, atol=1e-6)
    if expected.model.schema.table:
        means = [[each.mean or 0 for each in run.model.schema.table.inputs] for run in (found, expected)]
        np.testing.assert_allclose(*means)
    assert found.result["test"] == pytest.approx(expected.result["test"], rel=1e-4)


def lose_the_last(flags, count=3, number=2):
    """What the first rank says."""
    line = f"train {flags} --survive 0.1 --out lost"
    with Ranks(*[(fated, line)] * (count - 1), (fated, line, ".", "round", number)) as ranks:
        assert ranks.statuses() == [0] * (count - 1) + [-signal.SIGKILL], ranks.said(0)
        return ranks.said(0)


@pytest.mark.parametrize(
    ("case", "flags", "named"),
    [
        ("stale-statistics", "--l2 0.05 --standardize --class-weight balanced", "did not return\n"),
        ("standard-errors", "--loss squared --drop unit --standard-errors", "the level 'a' of 'ward'"),
        ("standard-errors", "--loss squared --drop ward --standard-errors", "the level 'c' of 'unit'"),
        ("lost-class", "--loss softmax --l2 0.05 --solver curvature-admm", "the class 'c'"),
    ],
)
def test_nothing_stays_of_the_lost_site(case, flags, named, train):
    shutil.copytree(CASES / case, ".", dirs_exist_ok=True)
    assert named in lose_the_last(f"{SITES} {flags}")
    train(f"{SITES} {flags} --agents 2")
    assert_same_model("lost", "run")
    if case == "stale-statistics":
        assert dtrain.load("lost").model.coef[0, 0] == pytest.approx(1.326, abs=1e-3)
    if "unit" in flags:
        rows = pd.concat(map(pd.read_csv, ["s0.csv", "s1.csv"]))
        expected = smf.ols("y ~ x + ward", rows).fit().bse[["x", "ward[T.c]", "Intercept"]]
        np.testing.assert_allclose(sorted(table_of("lost").standard_error), sorted(expected), rtol=1e-6)


def site_table(site, rng, rows=90):
    """Its means, its missing values and some of its levels are its own. Site 1 has the first level, the baseline."""
    x = rng.normal(site, 1 + site / 2, rows)
    ward = rng.choice(["north", "south", "dcab"[site] if site != 1 else "a1"], rows)
    z = rng.standard_normal(rows)
    chance = 1 / (1 + np.exp(0.3 * (site - x) - 0.5 * z - 0.4 * (ward == "north")))
    return pd.DataFrame(
        {
            "x": np.where(rng.random(rows) < 0.1 + site / 20, np.nan, x),
            "z": z,
            "ward": np.where(rng.random(rows) < 0.15 * (site == 3), None, ward),
            "y": (rng.random(rows) < chance).astype(int),
        }
    )


def write_sites(change=lambda table, site: table, count=3):
    rng = np.random.default_rng(0)
    for site in range(count):
        change(site_table(site, rng), site).to_csv(f"s{site}.csv", index=False)


def with_columns_that_only_the_last_site_tells_apart(table, site):
    return table.assign(rare=(site == 2) * table.z**2, twin=table.z + (site == 2) * table.z**3)


def with_four_classes(table, site):
    return table.assign(y=2 * table.y + (table.z + np.arange(90) % 5 > 2 + site))


def with_a_class_at_the_last_site(table, site):
    return table.assign(y=np.where((site == 2) & (np.arange(90) % 4 == 0), 3, table.y + np.arange(90) % 2))


def with_a_study(table, site):
    return table.assign(days=np.arange(90) * 7 % 31 + 1, family=np.arange(90) // 3)


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        (with_columns_that_only_the_last_site_tells_apart, "--drop ward"),
        (with_columns_that_only_the_last_site_tells_apart, "--standard-errors"),
        (with_four_classes, "--loss softmax --l1 0.005 --drop ward"),
        (with_a_class_at_the_last_site, "--loss softmax --drop ward"),
        (with_a_study, "--loss cox --time days --cluster family"),
        (with_a_study, "--site-effects --robust --drop ward --test s{agent}.csv"),
        (with_a_study, "--group-lasso 0.01 --l2 0.01 --standardize --test s0.csv"),
    ],
)
def test_other_models_are_those_of_a_fresh_run(change, flags, train):
    write_sites(change)
    lose_the_last(f"{SITES} {flags}")
    train(f"{SITES} {flags} --agents 2")
    assert_same_model("lost", "run")
    assert dtrain.load("lost").result.get("test_by_site", {}).keys() <= {"0", "1"}


def test_a_dropped_column_may_go_with_the_lost_site(train):
    write_sites(lambda table, site: table.assign(id=range(90)) if site == 2 else table)
    lose_the_last(f"{SITES} --l2 0.01 --drop id")
    train(f"{SITES} --l2 0.01 --agents 2")
    assert_same_model("lost", "run")


@pytest.mark.parametrize("dealing", ["--sites site", "--agents 3 --partition by-label --drop site"])
def test_one_file_loses_the_rows_that_were_dealt_to_the_rank(dealing, train):
    rng = np.random.default_rng(1)
    rows = pd.concat([site_table(site, rng).assign(site=site) for site in range(3)])
    rows.to_csv("all.csv", index=False)
    lost = np.flatnonzero(rows.site == 2) if "--sites" in dealing else split_rows(rows.y.values, 3, "by-label", 0)[2]
    rows.iloc[np.delete(np.arange(len(rows)), lost)].to_csv("kept.csv", index=False)
    flags = "--target y --topology complete --l2 0.05 --standardize --class-weight balanced"
    lose_the_last(f"--data all.csv {dealing} {flags}")
    train(f"--data kept.csv --drop site {flags}")
    assert_same_model("lost", "run")
    assert [each["rows"] for each in dtrain.load("lost").result["participants"]] == [90, 90]


def test_libsvm_files_lose_their_index_0_and_their_last_features(train):
    x, y = classification(120)
    x[:80, [0, -1]] = 0
    for site in range(3):
        save_libsvm(f"s{site}.svm", x[40 * site :][:40], y[40 * site :][:40], base=0)
    flags = "--data s{agent}.svm --topology complete --l2 0.05"
    assert "a feature beyond index 3" in lose_the_last(flags)
    train(f"{flags} --agents 2")
    assert_same_model("lost", "run")


def test_the_remaining_sites_get_as_many_rounds_as_a_new_run(train):
    write_sites()
    rounds = train(f"{SITES} --l2 0.01").result["rounds"]
    lose_the_last(f"{SITES} --l2 0.01 --max-rounds {rounds}", number=rounds)
    train(f"{SITES} --l2 0.01 --agents 2")
    assert_same_model("lost", "run")


X, Y = classification(150)
X += 0.3 * (np.arange(150) // 50)[:, None]
SITE_OF_ROW = np.repeat(np.arange(4), [12, 70, 28, 40])
DIFFERENCES = np.diff(np.eye(5), axis=0)
RING = "--data s{agent}.svm --agents 4 --topology ring --l2 0.05 --tol 1e-9 --max-rounds 20000 --check-every 10"


def write_ring():
    for site in range(4):
        save_libsvm(f"s{site}.svm", X[site == SITE_OF_ROW], Y[site == SITE_OF_ROW])
        np.save(f"D{site}.npy", (1 + site) * DIFFERENCES[site:])
    np.save("D.npy", DIFFERENCES)
    np.save("W.npy", [[0.5, 0.1, 0, 0.4], [0.1, 0.6, 0.3, 0], [0, 0.3, 0.5, 0.2], [0.4, 0, 0.2, 0.4]])


def assert_optimum_of(sites, penalty):
    kept = np.isin(SITE_OF_ROW, sites)
    w = cp.Variable(5)
    b = cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * Y[kept], X[kept] @ w + b))) / kept.sum()
    problem = cp.Problem(cp.Minimize(loss + 0.025 * cp.sum_squares(w) + penalty(w)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    run = dtrain.load("lost")
    assert run.status == "converged"
    np.testing.assert_allclose([*run.model.coef[0], *run.model.intercept], [*w.value, b.value], atol=1e-5)
    history = pd.DataFrame(run.history)
    assert (np.diff(history["round"]) > 0).all()
    counts = history.filter(["exchanges", "bytes_sent", "gradient_evaluations", "inner_iterations", "passes"])
    assert (np.diff(counts, axis=0) >= 0).all()
    return history


PENALTIES = {
    "--l1 0.03": lambda w: 0.03 * cp.norm1(w),
    "--generalized-lasso 0.02 --lasso-matrix D.npy": lambda w: 0.02 * cp.norm1(DIFFERENCES @ w),
    "--generalized-lasso 0.02 --lasso-matrix D{agent}.npy": lambda w: (
        0.02 * sum(cp.norm1((1 + site) * DIFFERENCES[site:] @ w) for site in range(3)) / 3
    ),
}
L1, ONE_MATRIX, OWN_MATRICES = PENALTIES


@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        ("dipgm", OWN_MATRICES),
        ("dipgm --gradients saga --scale-columns", L1),
        ("nids --mixing-matrix W.npy", ONE_MATRIX),
        ("pg-extra --mixing-matrix lazy", L1),
        ("prox-lead --compress 4bit --exchange-chance 0.5", L1),
        ("edge-split --awake 0.5", L1),
        ("tripd", L1),
        ("pg-admm", L1),
        ("djp-admm", L1),
        ("jp-admm", L1),
    ],
)
def test_a_gossip_solver_reaches_the_optimum_when_a_ring_of_unequal_sites_becomes_a_path(solver, penalty):
    write_ring()
    lose_the_last(f"{RING} --solver {solver} {penalty}", count=4, number=35)
    history = assert_optimum_of([0, 1, 2], PENALTIES[penalty])
    assert history.active_agents.iloc[[0, -1]].tolist() == [4, 3]
    if solver in ("dipgm", "tripd"):  # A pass is one exact gradient at each agent.
        np.testing.assert_allclose(history.passes.diff(), history.gradient_evaluations.diff() / history.active_agents)


@pytest.mark.parametrize("solver", ["dipgm", "nids", "pg-extra"])
def test_a_resumed_primal_dual_solver_keeps_its_progress(solver):
    write_ring()
    line = f"train {RING} {L1} --solver {solver} --survive 0.1 --out lost"
    on_ranks(2, command, f"{line} --tol 1e-6")
    before = dtrain.load("lost").history
    on_ranks(2, command, f"{line} --resume")
    history = assert_optimum_of([0, 1, 2, 3], PENALTIES[L1])
    # The row of the start itself is left out. No proximal step has yet given it a subgradient of the penalty.
    assert history.residual[len(before) + 1 :].max() < 1e-6


@pytest.mark.parametrize("solver", ["nids", "curvature-admm"])
def test_among_several_optima_the_one_of_a_fresh_run_is_reached(solver, train):
    write_sites(lambda table, site: table.assign(ward=np.where(table.z > 0.3, "north", "south"), x=table.z))
    flags = f"{SITES} --l1 0.002 --solver {solver} --check-every 10 --max-rounds 20000"
    lose_the_last(flags, number=15)
    train(f"{flags} --agents 2")
    assert_same_model("lost", "run")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [("--solver fast-dipgm", "fast-dipgm cannot start again.*or use .*nids"), ("--partition features", "by rows")],
)
def test_what_cannot_go_on_without_a_site_is_refused(flags, reason, dtrain):
    ended = dtrain(f"train --survive 5 {flags}")
    assert ended.status == 2
    assert re.search(reason, ended.err)


def hosts_with(tables, flags):
    job = Hosts(f"train {SITES} --agents {len(tables)} --out run {flags}", len(tables))
    for site, table in enumerate(tables):
        table.to_csv(f"{site}/s{site}.csv", index=False)
    return job


def write_fresh(tables):
    for site, table in enumerate(tables):
        table.to_csv(f"s{site}.csv", index=False)


@pytest.mark.parametrize("returns", [True, False])
def test_sites_that_make_no_model_alone_wait_for_the_lost_one(returns, train):
    rng = np.random.default_rng(2)
    tables = [site_table(site, rng) for site in range(3)]
    tables[0]["y"] = tables[1]["y"] = 0
    job = hosts_with(tables, f"--l2 0.1 --survive {100 if returns else 1}")
    with job.start(r2=("round", 3)) as hosts:
        wait_for(lambda: "cannot go on without rank 2" in hosts.said(0))
        with Ranks(*[job.call(2)] * returns):
            assert hosts.statuses([0, 1]) == [0 if returns else 2] * 2
        assert "only one class" in hosts.said(1)
    if not returns:
        with Ranks(*[job.call(rank, flags="--resume") for rank in range(3)]) as resumed:
            assert resumed.statuses() == [0] * 3, resumed.said(0)
    write_fresh(tables)
    train(f"{SITES} --l2 0.1")
    assert_same_model("0/run", "run")


def test_a_checkpoint_of_fewer_columns_resumes_with_all_sites(train):
    rng = np.random.default_rng(3)
    tables = [site_table(site, rng) for site in range(3)]
    job = hosts_with(tables, "--l2 0.01 --survive 0.1")
    with job.start(r1=("round", 2)) as hosts:
        assert hosts.statuses([0, 2]) == [0, 0]
    before = dtrain.load("0/run").history
    with Ranks(*[job.call(rank, flags="--resume") for rank in range(3)]) as resumed:
        assert resumed.statuses() == [0] * 3, resumed.said(0)
    write_fresh(tables)
    train(f"{SITES} --l2 0.01")
    assert_same_model("0/run", "run")
    first_resumed = dtrain.load("0/run").history[len(before)]
    assert first_resumed["objective"] < dtrain.load("run").history[0]["objective"]  # it has not started from nothing


def test_a_file_that_changes_under_the_run_is_refused():
    rng = np.random.default_rng(4)
    job = hosts_with([site_table(site, rng) for site in range(3)], "--l2 0.1 --survive 0.1 --timeout 4")
    with job.start(r1=("round", 2, signal.SIGSTOP)) as hosts:
        wait_for(lambda: "taking part" in hosts.said(2))
        site_table(2, rng).to_csv("2/s2.csv", index=False)
        assert hosts.statuses([0, 2]) == [2, 2]
        assert "rank 2 on" in hosts.said(0) and "has changed since the run began" in hosts.said(0)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DTRAIN_LOSSES", 6))))
def test_random_kills_and_freezes(seed, train):
    """`DTRAIN_LOSSES=100` runs that many."""
    rng = np.random.default_rng(seed)
    tables = [site_table(site, rng) for site in range(4)]
    solver = ["newton", "curvature-admm", "dipgm --tol 1e-8"][seed % 3]
    fate = [signal.SIGKILL, signal.SIGSTOP][seed % 2]
    has_errors = rng.random() < 0.6
    model = "--standardize --standard-errors" if has_errors else "--standardize --l2 0.05 --class-weight balanced"
    steps = {"round": 3, "checkpoint": 2} if solver == "newton" else {"round": 20, "sum": 4, "checkpoint": 2}
    if has_errors:
        steps["standard errors"] = 1
    step = rng.choice(list(steps))
    victim, second = rng.permutation([1, 2, 3])[:2].tolist()
    fates = {victim: (step, rng.integers(1, steps[step] + 1), fate)}
    if rng.random() < 0.3:  # while the others recover from the first
        fates[second] = (rng.choice(["group", "reading"]), 2, signal.SIGKILL)
    returns = rng.random() < 0.5
    pace = "--checkpoint-every 2" if solver == "newton" else "--check-every 5 --checkpoint-every 10"
    job = hosts_with(tables, f"{model} --solver {solver} {pace} --survive {100 if returns else 1} --timeout 4")

    with job.start(**{f"r{rank}": each for rank, each in fates.items()}) as hosts:
        wait_for(lambda: all(f"lost rank {rank}" in hosts.said(0) for rank in fates))
        if returns and fate == signal.SIGSTOP:
            hosts.send_signal(victim, signal.SIGCONT)
        restarted = [job.call(rank) for rank, (*_, own) in fates.items() if returns and own == signal.SIGKILL]
        with Ranks(*restarted):
            others = [rank for rank in range(4) if rank not in fates]
            assert hosts.statuses(others) == [0] * len(others), hosts.said(0)

    lost = [] if returns else sorted(fates)
    assert dtrain.load("0/run").result["lost_agents"] == lost
    write_fresh([table for site, table in enumerate(tables) if site not in lost])
    train(f"{SITES} {model}")
    assert_same_model("0/run", "run")
