"""Jobs as a user starts them: `--processes`, and torchrun on one host or two."""

import ipaddress
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import torch

import dtrain as api
from dtrain.transport.pairing import PairedGroup
from tests.hosts import fated
from tests.ranks import Ranks, command, on_ranks, wait_for

pytestmark = pytest.mark.slow

FLAGS = "--agents 4 --topology ring --l1 0.02 --solver nids --tol 0"
PYTHON = shlex.quote(sys.executable)
ENDLESS = f"{PYTHON} -m dtrain train --data rows.svm {FLAGS} --processes 2 --checkpoint-every 50 --out run"


@contextmanager
def started(line, **options):
    """A process that, with all that it started, does not outlive the block."""
    with psutil.Popen(shlex.split(line), stderr=subprocess.PIPE, text=True, start_new_session=True, **options) as job:
        try:
            yield job
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in [*job.children(recursive=True), job]:
                    process.kill()


def assert_ends_with(job, status):
    said = job.communicate(timeout=150)[1]
    assert job.returncode == status, said
    return said


COMPLETE = "--data rows.svm --agents 5 --topology complete --l1 0.02 --solver nids"


@pytest.fixture
def as_local_ranks(monkeypatch):
    """`Ranks` then stand for those that `--processes` starts."""
    monkeypatch.setenv("DTRAIN_LOCAL_RANKS", "1")


def first_links(line):
    with mock.patch("dtrain.transport.joining.PairedGroup", side_effect=PairedGroup) as spy:
        command(line)
    _, roster = spy.call_args.args
    return roster.pairs


def test_local_ranks_meet_over_a_tree_and_open_the_other_links_when_they_use_them(rows, train, as_local_ranks):
    assert on_ranks(5, first_links, f"train {COMPLETE} --processes 5 --out ranks")[0] == [
        (0, 1),
        (0, 2),
        (0, 3),
        (0, 4),
    ]
    alone = train(COMPLETE)
    assert api.load("ranks").result["rounds"] == alone.result["rounds"]
    np.testing.assert_allclose(api.load("ranks").model.coef, alone.model["coef"], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("topology", "victim"), [("complete", 0), ("complete", 3), ("ring", 3)])
def test_local_ranks_do_not_wait_for_a_link_to_a_dead_one(topology, victim, rows, as_local_ranks):
    line = f"train {COMPLETE} --topology {topology} --processes 5 --timeout 100 --out run"
    with Ranks(*[(fated, line, ".", "round", int(rank == victim)) for rank in range(5)]) as ranks:
        assert ranks.statuses(seconds=30) == [-signal.SIGKILL if rank == victim else 1 for rank in range(5)]
        for rank in set(range(5)) - {victim}:
            assert re.search(rf"lost rank {victim} on \S+, which died", ranks.said(rank)), ranks.said(rank)


def freezing_before_the_first_round(line):
    exchange = PairedGroup.exchange

    def freeze_once(*arguments, **keywords):
        PairedGroup.exchange = exchange
        Path("frozen").touch()
        os.kill(os.getpid(), signal.SIGSTOP)
        exchange(*arguments, **keywords)

    PairedGroup.exchange = freeze_once
    command(line)


@pytest.mark.slow
def test_local_ranks_wait_for_a_link_to_one_that_is_frozen_for_a_while(rows, as_local_ranks):
    line = f"train {COMPLETE} --out run"
    with Ranks(*[(freezing_before_the_first_round if rank == 3 else command, line) for rank in range(5)]) as ranks:
        wait_for(Path("frozen").exists)
        time.sleep(5)  # The others have noticed after 3 s.
        ranks.send_signal(3, signal.SIGCONT)
        ranks.results()
    assert api.load("run").result["status"] == "converged"


def keeps_its_group(processes):
    api.train(data="rows.svm", agents=4, solver="nids", max_rounds=50, processes=processes, out="run")
    return torch.distributed.is_initialized()


def test_under_a_launcher_processes_has_no_effect(rows):
    with Ranks((keeps_its_group, 2), (keeps_its_group, 1)) as ranks:
        assert ranks.results() == [True, True]


@pytest.fixture
def hosts():
    """Two network namespaces, joined by a cable and to nothing else."""
    names = [f"dtrain-{os.getpid()}-{host}" for host in "ab"]

    def ip(line):
        return subprocess.run(["ip", *line.split()], capture_output=True, check=False).returncode

    try:
        if not shutil.which("ip") or any(ip(f"netns add {name}") for name in names):
            pytest.skip("making network namespaces needs iproute2 and root")
        assert not ip(f"link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
        for number, name in enumerate(names, 1):
            for line in (f"addr add 10.77.0.{number}/24 dev cable", "link set cable up", "link set lo up"):
                assert not ip(f"-n {name} {line}")
        yield names
    finally:
        for name in names if shutil.which("ip") else ():
            ip(f"netns delete {name}")


def test_two_hosts_with_only_their_own_files_match_one_process(hosts, rows, dtrain, train):
    flags = f"--data site-{{agent}}.svm {FLAGS} --max-rounds 50"
    dtrain("data split --data rows.svm --agents 4")
    expected = train(flags).model["coef"]
    with ExitStack() as stack:
        jobs = []
        for rank, name in enumerate(hosts):
            Path(name).mkdir()
            for agent in (2 * rank, 2 * rank + 1):
                shutil.move(f"site-{agent}.svm", name)
            torchrun = (
                f"torch.distributed.run --nnodes 2 --node-rank {rank} --master-addr 10.77.0.1 --master-port 29500"
            )
            line = f"ip netns exec {name} env GLOO_SOCKET_IFNAME=cable {PYTHON} -m {torchrun} -m dtrain train {flags}"
            jobs.append(stack.enter_context(started(f"{line} --out run", cwd=name)))
        for job in jobs:
            assert_ends_with(job, 0)
    np.testing.assert_allclose(np.load(f"{hosts[0]}/run/model.npz")["coef"], expected, rtol=0, atol=1e-12)


def test_torchrun_heals_a_job_whose_rank_is_killed(hosts, rows, train):
    flags = f"--data rows.svm {FLAGS} --max-rounds 400 --checkpoint-every 20"
    torchrun = "torch.distributed.run --nproc-per-node 2 --max-restarts 1 --master-addr 127.0.0.1"
    line = f"ip netns exec {hosts[0]} env GLOO_SOCKET_IFNAME=lo {PYTHON} -m {torchrun} -m dtrain train {flags}"
    with started(f"{line} --out healed") as job:
        wait_for(lambda: any(Path("healed").glob("checkpoints/*.npz")))
        job.children()[-1].kill()
        assert not Path("healed/result.json").exists()
        assert_ends_with(job, 0)
    np.testing.assert_allclose(np.load("healed/model.npz")["coef"], train(flags).model["coef"], rtol=0, atol=1e-12)


def test_local_ranks_listen_on_loopback_only_and_ctrl_c_leaves_a_checkpoint_and_no_process(rows):
    with started(ENDLESS) as job:
        wait_for(lambda: any(Path("run").glob("checkpoints/*.npz")))
        (server,) = job.children()
        ranks = server.children()
        addresses = [
            socket.laddr.ip.removeprefix("::ffff:")
            for process in (job, server, *ranks)
            for socket in process.net_connections()
        ]
        assert len(ranks) == 2 and addresses and all(ipaddress.ip_address(each).is_loopback for each in addresses)
        if len(job.cpu_affinity()) >= 2:
            assert set(ranks[0].cpu_affinity()).isdisjoint(ranks[1].cpu_affinity())
        os.killpg(job.pid, signal.SIGINT)  # as a terminal does
        assert assert_ends_with(job, 130).count("--resume") == 1
        assert not any(process.is_running() for process in (server, *ranks))
    rounds = json.loads(Path("run/result.json").read_text())["rounds"]
    assert len(list(Path("run").glob(f"checkpoints/round-{rounds:08}.*.npz"))) == 2


# Each rank that loads this plug-in writes what it has found, to a file that it never closes.
REPORTER = """
import atexit, json, os, random
import numpy as np, psutil, torch
from dtrain.optim import NIDS

class Reporter(NIDS):
    name = "reporter"

if "RANK" in os.environ:
    report = open(f"rank-{os.environ['RANK']}.json", "w")
    found = {
        "inside": [os.environ[name] for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MARK")],
        "outside": [psutil.Process().environ()[name] for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MARK")],
        "threads": torch.get_num_threads(),
        "draws": [random.random(), np.random.rand(), torch.rand(1, dtype=torch.float64).item()],
    }
    atexit.register(json.dump, found, report)
"""


def test_each_call_gives_its_ranks_the_callers_folder_and_environment_also_from_a_thread(rows, monkeypatch):
    settings = {"data": Path("rows.svm").resolve(), "l2": 0.1, "out": "run"}
    expected = api.train(**settings).model.coef
    Path("reporter.py").write_text(REPORTER)
    for threads in (1, 2):
        Path(str(threads)).mkdir()
        with chdir(str(threads)), ThreadPoolExecutor() as pool:
            monkeypatch.setenv("MARK", f"call {threads}")
            monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
            run = pool.submit(api.train, **settings, plugin="../reporter.py", processes=2).result()
            np.testing.assert_allclose(run.model.coef, expected, atol=1e-9)
            reports = [json.loads(Path(f"rank-{rank}.json").read_text()) for rank in "01"]
        for rank, report in zip("01", reports, strict=True):
            assert report["inside"] == report["outside"] == [rank, rank, "2", f"call {threads}"]
            assert report["threads"] == min(threads, psutil.cpu_count(logical=False))
        assert set(reports[0]["draws"]).isdisjoint(reports[1]["draws"])


@pytest.mark.parametrize("can_fork", [True, False])
def test_a_script_without_a_guard_runs_once(can_fork, rows, monkeypatch):
    Path("sitecustomize.py").write_text(f"from dtrain.runs import forks\nforks._CAN_FORK = {can_fork}\n")
    monkeypatch.setenv("PYTHONPATH", f"{Path.cwd()}:{Path(api.__file__).parents[1]}")
    Path("script.py").write_text(
        "import dtrain\n"
        "print('begun', flush=True)\n"
        "print(dtrain.train(data='rows.svm', l2=0.1, processes=2).status)\n"
        "print(*[run.status for run in dtrain.compare(data='rows.svm', l2=0.1, solvers='nids,dipgm', jobs=2).runs])\n"
    )
    ended = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=150)
    assert (ended.stdout.split(), ended.stderr) == (["begun", "converged", "converged", "converged"], "")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_imports_ends_the_job_without_a_word(number, rows):
    with started(ENDLESS) as job:
        wait_for(job.children)
        (server,) = job.children()
        wait_for(lambda: "libtorch" in Path(f"/proc/{server.pid}/maps").read_text())
        job.send_signal(number)
        assert assert_ends_with(job, 128 + number) == ""
        assert not server.is_running()


@pytest.mark.parametrize(
    ("victim", "status", "message"),
    [("command", -9, "--resume"), ("server", 1, "fork server was ended by SIGKILL"), ("rank", 1, "rank 1")],
)
def test_a_killed_process_takes_the_others_with_it_and_frees_the_folder(victim, status, message, rows, train):
    with started(ENDLESS) as job:
        wait_for(lambda: any(Path("run").glob("checkpoints/*.npz")))
        (server,) = job.children()
        (rank,) = [each for each in server.children() if each.environ()["RANK"] == "1"]
        {"command": job, "server": server, "rank": rank}[victim].kill()
        said = assert_ends_with(job, status)  # This waits for all processes, since each holds the pipe.
    assert message in said and "Traceback" not in said
    resumed = train(f"--data rows.svm {FLAGS} --tol 1e-6 --processes 2 --resume")
    assert resumed.result["status"] == "converged"
