"""Hosts that are started at different times, by mistake, or into another job."""

import os
import signal
import socket
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist

import dtrain
from dtrain.runs.facts import agreed_facts
from dtrain.settings.config import Config
from dtrain.settings.fields import Shared
from dtrain.transport import meeting
from tests.hosts import Hosts, free_port, host
from tests.ranks import Ranks, command, on_ranks, wait_for

pytestmark = pytest.mark.slow

TRAIN = "train --data s{agent}.csv --target y --loss squared --topology complete --out run"
HOST = socket.gethostname()


def write_site(folder, agent, slope=1.0):
    x = np.random.default_rng(agent).standard_normal(20 + agent)
    Path(folder).mkdir(exist_ok=True)
    pd.DataFrame({"x": x, "y": slope * x}).to_csv(f"{folder}/s{agent}.csv", index=False)


def job_of(count, flags=""):
    job = Hosts(f"{TRAIN} --agents {count} {flags}", count)
    for rank in range(count):
        write_site(str(rank), rank)
    return job


def assert_trained(count):
    run = dtrain.load("0/run")
    np.testing.assert_allclose(run.model.coef, [1.0])
    expected = [{"rank": rank, "host": HOST, "agents": [rank], "rows": 20 + rank} for rank in range(count)]
    assert run.result["participants"] == expected


def only_line(said):
    (line,) = [line for line in said.splitlines() if " is waiting for " not in line and " reads: " not in line]
    return line


def with_another_version(*arguments):
    with mock.patch.object(meeting, "__version__", "99.0"):
        host(*arguments)


def test_strangers_are_turned_away_and_the_job_goes_on():
    job = job_of(3, "--job A")
    write_site("B", 1, slope=-5)
    write_site("B", 2, slope=-5)
    strangers = {
        "it has --job B, and rank 0 has --job A": job.call(2, flags="--job B", folder="B"),
        "it has --ranks 4, and rank 0 has 3": job.call(2, flags="--ranks 4", folder="B"),
        "it has version 99.0": (with_another_version, *job.call(2, folder="B")[1:]),
        "it runs check, and rank 0 runs train": (host, job.call(2)[1].replace("train", "check"), "B"),
        f"the job has a live rank 1 already, on {HOST}": job.call(1, folder="B"),
    }
    with Ranks(job.call(0), job.call(1)) as early:
        wait_for(lambda: "rank 0 is waiting for rank 2," in early.said(0))
        for reason, call in strangers.items():
            with Ranks(call) as stranger:
                assert stranger.statuses() == [2]
                assert reason in only_line(stranger.said(0))
            wait_for(lambda: reason in early.said(0))  # noqa: B023
        with Ranks(job.call(0, flags="--job B", folder="B")) as second_first:
            assert second_first.statuses() == [2]
            assert f"port {job.port} is taken" in only_line(second_first.said(0))
        with Ranks(job.call(2)) as late:
            assert early.statuses() + late.statuses() == [0] * 3
            assert f"taking part: rank 1 on {HOST}, agent 1, 21 rows" in late.said(0)
    assert_trained(3)


def test_a_live_rank_keeps_its_place_in_a_run_that_is_under_way():
    job = job_of(2, "--survive 100 --solver curvature-admm --tol 0 --max-rounds 100000000")
    with job.start() as hosts:
        wait_for(lambda: "taking part" in hosts.said(0))
        with Ranks(job.call(1)) as twin:
            assert twin.statuses() == [2] and "live rank 1 already" in only_line(twin.said(0))
        hosts.processes[1].terminate()
        assert hosts.statuses() == [128 + signal.SIGTERM] * 2
        assert "lost" not in hosts.said(0)


@pytest.mark.parametrize(("restarted", "fate"), [(1, signal.SIGINT), (1, signal.SIGKILL), (0, signal.SIGINT)])
def test_a_rank_may_start_again_while_the_others_wait(restarted, fate):
    job = job_of(3, "--timeout 5")
    with Ranks(job.call(0), job.call(1)) as early:
        wait_for(lambda: all("is waiting for rank 2," in early.said(rank) for rank in (0, 1)))
        early.send_signal(restarted, fate)
        assert early.statuses([restarted], seconds=3) == [128 + fate if fate == signal.SIGINT else -fate]
        with Ranks(job.call(2)) as last:  # it comes while the other may still seem to be there
            wait_for(lambda: f"is waiting for rank {restarted}" in last.said(0))
            with Ranks(job.call(restarted)) as again:
                assert early.statuses([1 - restarted]) + last.statuses() + again.statuses() == [0] * 3
    assert_trained(3)


def test_ctrl_c_ends_the_wait_for_rank_0():
    job = job_of(2)
    with Ranks(job.call(1)) as alone:
        wait_for(lambda: f"rank 1 is waiting for rank 0 at 127.0.0.1:{job.port} (Connection refused)" in alone.said(0))
        alone.send_signal(0, signal.SIGINT)
        assert alone.statuses(seconds=3) == [128 + signal.SIGINT]
        assert alone.said(0).count("\n") == 1


@pytest.mark.parametrize(("rank", "awaited"), [(0, "rank 1, 2"), (2, "rank 0 at 127.0.0.1")])
def test_the_wait_ends_with_whom_it_was_for(rank, awaited):
    with Ranks(job_of(3).call(rank, flags="--wait 1")) as alone:
        assert alone.statuses(seconds=10) == [1]
        assert only_line(alone.said(0)).startswith(f"error: no word from {awaited}")


@pytest.mark.parametrize(
    "address", ["127.0.0.1:99999", "127.0.0.1:0", "127.0.0.1", "127.0.0.1:http", ":29500", "http://host:1"]
)
def test_a_bad_address_is_refused(address, dtrain):
    ended = dtrain(f"train --meet {address} --ranks 2 --rank 0")
    assert ended.status == 2 and f"cannot meet at {address}: write HOST:PORT" in ended.err


def answer_nonsense(server):
    with server.accept()[0], server.accept()[0] as connection:
        connection.sendall(b"SSH-2.0-Nothing\r\n")


@pytest.mark.parametrize("talks", [False, True])
def test_a_port_that_another_program_holds(talks):
    job = job_of(2, "--timeout 2")
    with socket.create_server(("127.0.0.1", job.port)) as server:
        if talks:
            threading.Thread(target=answer_nonsense, args=[server], daemon=True).start()
        with job.start() as hosts:
            assert hosts.statuses(seconds=10) == [2, 2]
            assert f"port {job.port} is taken" in hosts.said(0)
            assert "has not answered as rank 0 does within 2 s" in hosts.said(1)


def test_ranks_of_the_first_version_and_of_this_one_refuse_each_other():
    """The keys are those that version 0.1.0 writes and reads."""
    job = job_of(2)
    old_first = dist.TCPStore("127.0.0.1", job.port, is_master=True, wait_for_workers=False)
    old_first.set("dtrain/hello/0", "token")
    with Ranks(job.call(1)) as new:
        assert new.statuses(seconds=10) == [2] and "rank 0 has version 0.1.0" in new.said(0)
    job = job_of(2)
    with Ranks(job.call(0)) as new:
        wait_for(lambda: "is waiting" in new.said(0))
        as_old = dist.PrefixStore("dtrain/run/0", dist.TCPStore("127.0.0.1", job.port))
        assert as_old.get("facts") == b'{"given": {"the version of dtrain": "0.4.0"}}'
        dist.TCPStore("127.0.0.1", job.port).set("dtrain/hello/1", "token")
        wait_for(lambda: "rank 1 has version 0.1.0" in new.said(0))
        with Ranks(job.call(1)) as upgraded:
            assert new.statuses() + upgraded.statuses() == [0, 0]
    assert_trained(2)


def test_a_corrected_rank_is_not_told_of_its_earlier_refusal():
    job = job_of(3, "--job A")
    with Ranks(job.call(0)), Ranks(job.call(1, flags="--job B")) as mistaken:
        assert mistaken.statuses() == [2]
        with Ranks(job.call(1)) as corrected:
            wait_for(lambda: "is waiting for rank 2," in corrected.said(0))
            assert "turned away" not in corrected.said(0)


def surviving_twice():
    settings = {"target": "y", "loss": "squared", "topology": "complete", "survive": 5}
    dtrain.train(data="s{agent}.csv", out="first", **settings)
    with pytest.raises(dtrain.InputError, match="could not tell two runs apart"):
        dtrain.train(data="s{agent}.csv", out="second", **settings)


def test_a_launched_job_has_only_one_run_that_survives():
    write_site(".", 0)
    write_site(".", 1)
    on_ranks(2, surviving_twice)


def three_calls(rank, ports):
    """Two jobs, of which the second has another partner for rank 0, and a run of its own in between."""
    for name in ("RANK", "WORLD_SIZE", "DTRAIN_STORE"):
        del os.environ[name]
    settings = {"target": "y", "loss": "squared", "overwrite": True, "out": f"run-{rank}"}
    slopes = []
    for partner, port in enumerate(ports, 1):
        if rank in (0, partner):
            seat = {"meet": f"127.0.0.1:{port}", "rank": min(rank, 1), "ranks": 2, "job": f"with-{partner}"}
            slopes.append(dtrain.train(data=f"{partner}/s{{agent}}.csv", agents=2, **settings, **seat).model.coef[0])
            slopes.append(dtrain.train(data=f"own/s{rank}.csv", **settings).model.coef[0])
    return slopes


def test_each_call_in_python_has_its_own_meeting():
    for agent in range(3):
        write_site("own", agent, slope=10 + agent)
    for agent in range(2):
        write_site("1", agent, slope=1)
        write_site("2", agent, slope=2)
    ports = [free_port(), free_port()]
    with Ranks(*[(three_calls, rank, ports) for rank in range(3)]) as ranks:
        first, second, third = ranks.results()
        assert not ranks.said(0) + ranks.said(1) + ranks.said(2)
    assert [*first, *second, *third] == pytest.approx([1, 10, 2, 10, 1, 11, 2, 12])


def two_hosts(first, second):
    return Ranks((command, f"{TRAIN} --agents 2 {first}", "0"), (command, f"{TRAIN} --agents 2 {second}", "1"))


@pytest.mark.parametrize(
    ("first", "second", "setting"),
    [
        ("", "--na NA,-999", "--na"),
        ("--no-header --target 2 --features 1", "--no-header --target 2 --features 3", "--features"),
        ("--no-header --target 4 --drop 1", "--no-header --target 3 --drop 2", "--target"),
        ("--offset x", "--offset x --na 999,-999", "--na"),
        ("--loss poisson --offset x --exposure z", "--loss poisson --offset x --exposure z --na -999", "--na"),
        ("", "--test s1.csv", "--test being given"),
        ("--features x", "--features x --target z", "--target"),
        ("--weights w --features x", "--weights z --features x", "--weights"),
        ("--solver pg-admm --rho 1", "--solver pg-admm --rho 1 --center", "--center"),
    ],
)
def test_a_setting_that_changes_the_model_must_be_the_same(first, second, setting):
    for site in range(2):
        Path(str(site)).mkdir()
        columns = np.random.default_rng(site).random((20, 4))
        columns[0, 0] = -999 if site == 0 else 1
        table = pd.DataFrame(columns, columns=[*"xyzw"])
        table.to_csv(f"{site}/s{site}.csv", index=False, header="--no-header" not in first)
    with two_hosts(first, second) as ranks:
        assert ranks.statuses() == [2, 2]
        assert all(f"disagree on {setting}" in ranks.said(rank) for rank in (0, 1)), ranks.said(0)


def test_a_dash_among_words_is_a_level_unless_a_site_says_otherwise():
    job_of(2)
    for file in Path().glob("?/s?.csv"):
        table = pd.read_csv(file)
        table.assign(rhesus=np.resize(["+", "-"], len(table))).to_csv(file, index=False)
    with two_hosts("", "--na -") as ranks:
        assert ranks.statuses() == [2, 2] and "s0.csv has the value '-'" in ranks.said(0)
    with two_hosts("", "--na NA,-999") as ranks:
        ranks.results()


def test_an_exposure_of_1_is_not_taken_for_another_sites_missing_0():
    job_of(2)
    for file in Path().glob("?/s?.csv"):
        pd.read_csv(file).assign(y=2, years=1).to_csv(file, index=False)
    flags = "--loss poisson --exposure years"
    with two_hosts(flags, f"{flags} --na 0") as ranks:
        ranks.results()


def test_what_describes_a_sites_own_file_may_differ():
    job_of(2)
    table = pd.read_csv("1/s1.csv").rename(columns={"y": "résultat"})
    table.to_csv("1/s1.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    with two_hosts(
        "--test s0.csv --tol 1e-8", "--na keine --encoding cp1250 --decimal , --target résultat --timeout 50"
    ) as ranks:
        ranks.results()
    assert_trained(2)
    assert dtrain.load("0/run").result["test"]["r2"] == pytest.approx(1)


def test_a_setting_is_compared_unless_it_says_otherwise():
    Path("mine.py").write_text(
        "from dtrain import Setting\nfrom dtrain.losses import Squared\n"
        "class Mine(Squared):\n    name = 'mine'\n    settings = {'knob': Setting(float, 'a knob', 1.0)}\n"
    )
    config = Config.of({"plugin": "mine.py", "knob": 2})
    assert agreed_facts(config, "train")["--knob"] == 2
    free = {key for key in type(config).model_fields if config.shared(key) == Shared.NOTHING}
    of_a_file = {"encoding", "sheet", "decimal", "header"}
    of_a_host = {"out", "processes", "timeout", "wait", "meet", "rank", "ranks", "latency", "bandwidth", "min_count"}
    assert free == of_a_file | of_a_host | {"hosts", "device"}
