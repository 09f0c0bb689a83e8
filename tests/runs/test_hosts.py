"""Six hosts on a ring, as network namespaces whose firewalls let in only their neighbours."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import dtrain
from benchmarks.hosts import connected, public_address, what_is_missing
from tests.faults import Fault, drawn_faults, on_host, parts_after, play, sure_to_go_on
from tests.ranks import Ranks, wait_for
from tests.samples import classification, save_libsvm

pytestmark = pytest.mark.slow

RING = nx.cycle_graph(6)
X, Y = classification(180)
L2 = 0.2
SITES = "--data site-{agent}.svm --agents 6 --topology ring"
TIMEOUT = 2
SURVIVE = 2
SOLVERS = {  # the flags, and a number of rounds that every run takes
    "newton": ("--checkpoint-every 2", 4),
    "curvature-admm": ("--checkpoint-every 10", 25),
    "dipgm": ("--checkpoint-every 20", 50),
    "nids": ("--checkpoint-every 20", 50),
    "pg-extra": ("--checkpoint-every 20", 50),
}


@pytest.fixture
def ring():
    """Set up the hosts. Each has its own file alone, and the test's folder has all."""
    with ExitStack() as stack:

        def set_up(tunnelled=False, closed=()):
            if reason := what_is_missing(tunnelled):
                pytest.skip(reason)
            hosts = stack.enter_context(connected(Path.cwd(), RING, tunnelled, closed))
            for rank in RING:
                for folder in ".", rank:
                    save_libsvm(f"{folder}/site-{rank}.svm", X[rank::6], Y[rank::6])
            return hosts

        yield set_up


def succeed(hosts, line):
    played = play(hosts, line)
    assert played.statuses == [0] * 6, played.said
    assert hosts.stray_packets() == 0
    return played


def assert_same_run(folder="0/run", expected="run", counts=("rounds", "exchanges", "bytes_sent")):
    ours, alone = (pd.read_csv(Path(each, "coefficients.csv")) for each in (folder, expected))
    pd.testing.assert_frame_equal(ours, alone, rtol=1e-8, atol=1e-12)
    for name in "status", *counts:
        assert dtrain.load(folder).result[name] == dtrain.load(expected).result[name], name


def assert_optimum_of(ranks, folder):
    kept = np.isin(np.arange(len(Y)) % 6, [*ranks])
    expected = LogisticRegression(C=1 / (L2 * kept.sum()), solver="newton-cg", tol=1e-12).fit(X[kept], Y[kept])
    run = dtrain.load(folder)
    assert run.status == "converged"
    np.testing.assert_allclose(
        [*run.model.coef[0], *run.model.intercept], [*expected.coef_[0], *expected.intercept_], atol=1e-5
    )


def connects(hosts, host, address):
    """Whether a host gets any answer from a port, be it a refusal."""
    knock = f"import socket; s = socket.socket(); s.settimeout(0.5); print(s.connect_ex(('{address}', 29500)))"
    return int(hosts.run(host, f'{sys.executable} -c "{knock}"')) in (0, 111)


def test_the_firewalls_let_in_only_neighbours_whose_link_is_whole(ring):
    hosts = ring()
    assert connects(hosts, 0, public_address(1)) and hosts.stray_packets() == 0
    assert not connects(hosts, 0, public_address(2)) and hosts.stray_packets() > 0
    hosts.cut(0, 1)
    assert not connects(hosts, 0, public_address(1))
    hosts.mend(0, 1)
    assert connects(hosts, 0, public_address(1))


@pytest.mark.parametrize("flags", ["--solver dipgm --l1 0.01 --l2 0.2", "--solver newton --standard-errors"])
def test_the_hosts_give_the_model_of_one_process(flags, ring, train):
    succeed(ring(), f"train {SITES} {flags} --out run")
    train(f"{SITES} {flags}")
    assert_same_run()


def test_masked_sums_give_the_model_of_one_process(ring, train):
    succeed(ring(), f"train {SITES} --standard-errors --private --out run")
    train(f"{SITES} --standard-errors")
    assert_same_run(counts=())


@pytest.mark.parametrize(("solver", "round"), [("dipgm", 33), ("newton", 4)])
def test_a_resumed_run_is_the_unbroken_one(solver, round, ring, train):
    hosts = ring()
    flags = f"{SITES} --l1 0.01 --l2 {L2} --solver {solver} {SOLVERS[solver][0]}"
    killed = play(hosts, f"train {flags} --out run", [Fault("kill", 0, "round", round)])
    assert killed.statuses == [-signal.SIGKILL] + [1] * 5, killed.said
    assert all("rank 0" in said for said in killed.said[1:]), killed.said
    assert all(any(Path(f"{rank}/run").glob("checkpoints/*.npz")) for rank in RING)
    succeed(hosts, f"train {flags} --out run --resume")
    succeed(hosts, f"train {flags} --out unbroken")
    np.testing.assert_array_equal(dtrain.load("0/run").model.coef, dtrain.load("0/unbroken").model.coef)
    train(flags)
    assert_same_run()


def test_a_host_whose_address_goes_away_ends_as_the_others_do(ring):
    hosts = ring()
    line = f"train {SITES} --solver nids --tol 0 --max-rounds 100000000 --checkpoint-every 20 --out run --timeout 2"
    with Ranks(*[(on_host, hosts, rank, line, ()) for rank in RING]) as ranks:
        wait_for(lambda: any(Path("2/run").glob("checkpoints/*.npz")))
        hosts.run(2, "ip address flush dev cable")
        assert ranks.statuses(seconds=60) == [1] * 6


def test_check_tries_each_link_and_names_one_that_is_blocked(ring):
    hosts = ring()
    for rank, said in enumerate(succeed(hosts, f"check {SITES}").said):
        assert [peer for peer in RING if f"reached: rank {peer}," in said] == sorted(RING[rank])
    hosts.cut(2, 3)
    blocked = play(hosts, f"check {SITES} --wait 3")
    assert blocked.statuses == [1] * 6, blocked.said
    assert all("the link between rank 2 and rank 3" in said for said in blocked.said), blocked.said


def test_sites_that_accept_no_connection_join_through_the_tunnel(ring, train):
    hosts = ring(tunnelled=True, closed=[0, 3])
    assert connects(hosts, 2, "10.99.0.4") and not connects(hosts, 2, public_address(3))
    assert [len(hosts.run(rank, f"wg show dtrain{rank} peers").split()) for rank in RING] == [2] * 6
    succeed(hosts, f"train {SITES} --standard-errors --private --out run")
    train(f"{SITES} --standard-errors")
    assert_same_run(counts=())

    line = f"train {SITES} --l2 {L2} --survive 60 --out survived"
    played = play(hosts, line, [Fault("kill", 3, "round", 2, seconds=2)])
    assert played.statuses == [0] * 6 and "rank 3 has returned" in played.said[0], played.said
    assert_optimum_of(RING, "0/survived")


def test_the_tunnel_closes_the_port_of_a_rank_to_the_outside(ring):
    hosts = ring(tunnelled=True)
    hosts.run(0, "nft delete table inet site")
    hosts.run(1, "nft delete table inet site")
    assert connects(hosts, 1, "10.99.0.1") and not connects(hosts, 1, public_address(0))


def test_the_tunnel_refuses_two_neighbours_without_an_address():
    Path("peers.txt").write_text("\ufeff0 - KEY\r\n1 192.0.2.1 KEY\r\n5 - KEY")
    tunnel = Path(__file__).parents[2] / "recipes" / "tunnel.sh"
    if reason := what_is_missing():
        pytest.skip(reason)
    ended = subprocess.run(["unshare", "--net", "sh", tunnel, "0", "key", "peers.txt"], capture_output=True, text=True)
    assert ended.returncode == 2 and "no address for rank 0 or for rank 5" in ended.stderr


def survivors(hosts, solver, faults, patience=None):
    """Run under `--survive`, and check the rules that hold after any faults. Return the ranks that the result names.

    If all faults end, the ranks wait for that, unless they are given a `patience`.
    """
    has_time = not patience and all(fault.seconds is not None for fault in faults)
    line = f"train {SITES} --l2 {L2} --tol 1e-7 --solver {solver} {SOLVERS[solver][0]} --out run"
    line += f" --timeout {TIMEOUT} --survive {60 if has_time else patience or SURVIVE} --wait 6"
    struck, statuses, said = play(hosts, line, faults)
    story = "\n".join([f"{line}\n{faults}\nstruck: {struck}\n{statuses}", *map("-- {}\n{}".format, RING, said)])
    print(story)  # pytest shows it with a failure.

    lasting = [fault for fault in struck if fault.seconds is None]
    gone = {fault.rank for fault in lasting if fault.kind != "cut"}
    assert struck and "Traceback" not in story and hosts.stray_packets() == 0
    assert all(statuses[rank] is not None for rank in set(RING) - gone), "a process hangs"
    results = list(Path().glob("?/run/result.json"))
    assert len(results) <= 1
    named = set()
    for path in results:
        result = json.loads(path.read_text())
        named = set(RING) - set(result["lost_agents"])
        assert [each["rank"] for each in result["participants"]] == sorted(named)
        assert_optimum_of(named, path.parent)
        assert path.parts[0] == str(min(named))
    assert named >= (set(RING) if has_time else sure_to_go_on(struck, RING))
    assert not named or any(named <= part for part in parts_after(lasting, RING))
    assert all(statuses[rank] == (0 if rank in named else 1) for rank in set(RING) - gone)
    return named


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([Fault("cut", 0, "round", 3, links=((0, 1),))], {0, 1, 2, 3, 4, 5}),
        ([Fault("cut", 0, "round", 3, links=((0, 5), (1, 2)))], {2, 3, 4, 5}),
        ([Fault("cut", 0, "round", 3, links=((0, 1), (3, 4)))], {0, 4, 5}),
        ([Fault("cut", 0, "round", 3, TIMEOUT + 2, links=((0, 1), (3, 4)))], {0, 1, 2, 3, 4, 5}),
        ([Fault("cut", 0, "round", 3, links=((0, 1), (2, 3), (4, 5)))], set()),
    ],
    ids=["one link", "the larger part", "a tie", "mended", "no part is large enough"],
)
def test_which_part_goes_on_when_links_are_cut(faults, expected, ring):
    assert survivors(ring(), "newton", faults) == expected
    assert all(any(Path(f"{rank}/run").glob("checkpoints/*.npz")) for rank in set(RING) - expected)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([Fault("cut", 0, "round", 25, 2 * TIMEOUT + 1.8, links=((3, 4), (4, 5)))], {0, 1, 2, 3, 5}),
        (
            [
                Fault("freeze", 3, "round", 19),
                Fault("cut", 1, "reading", 2, 2 * TIMEOUT + 0.2, links=((0, 1),)),
                Fault("freeze", 0, "round", 25),
            ],
            {4, 5},
        ),
    ],
    ids=["ended", "frozen"],
)
def test_an_outvoted_part_is_not_misled_by_old_heartbeats_when_its_link_is_mended(faults, expected, ring):
    """TCP then delivers what a neighbour has sent during the cut, although that neighbour is now down."""
    assert survivors(ring(), "dipgm", faults, patience=SURVIVE) == expected


def test_a_firewall_that_rejects_does_not_make_the_ranks_behind_it_seem_dead(ring):
    """Rank 0 would otherwise count only ranks 3 and 4 against its part, and go on too."""
    hosts = ring()
    for rank in RING:
        for rule in "ip saddr @cut meta l4proto tcp reject with tcp reset", "tcp flags rst accept":
            hosts.run(rank, f"nft insert rule inet site input {rule}")
    assert survivors(hosts, "newton", [Fault("cut", 0, "round", 3, links=((0, 5), (1, 2)))]) == {2, 3, 4, 5}
    assert connects(hosts, 0, public_address(5))  # The cut link does answer, with a refusal.


def test_the_next_rank_writes_the_result_if_the_first_dies_just_before_it(ring):
    assert survivors(ring(), "newton", [Fault("kill", 0, "result", 1)]) == {1, 2, 3, 4, 5}


@pytest.mark.parametrize("seed", range(int(os.environ.get("DTRAIN_LOSSES", 4))))
def test_random_faults_end_at_the_model_of_the_sites_that_are_named(seed, ring):
    solver = [*SOLVERS][seed % len(SOLVERS)]
    survivors(ring(), solver, drawn_faults(seed, RING, SOLVERS[solver][1], longest=TIMEOUT + SURVIVE + 2))
