"""Two gloo ranks, on loopback."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from oracle import SMALL
from support import ROOT, SIGMAS, assert_same_numbers, steps_done, wait_until

import snfrun
from snfrun.storage import lock

TRAIN = f"train {SMALL} n_ab=3 n_sb=3 train.steps=150 measure.n_meas=5e4"
MEASURE = f"measure {SMALL} n_ab=0 measure.n_meas=50001 measure.scan=true measure.save_configs=9"
TRIPS = f"measure {SMALL} n_ab=0 measure.n_meas=75 measure.round_trip=true measure.scan_at=[0.1]"


def two_ranks(cli, line):
    """With the variables that srun sets."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1", "MASTER_PORT": str(port)}
    step |= {"SLURM_JOB_ID": "1", "SLURM_STEP_ID": "0", "SLURM_CPUS_PER_TASK": "1"}
    return [cli.start(line.format(rank=r), env=step | {"SLURM_PROCID": str(r)}) for r in range(2)]


def results_of_two(cli, line):
    first, second = (process.wait() for process in two_ranks(cli, line))
    assert (first.status, second.status, second.stdout) == (0, 0, ""), first.stderr + second.stderr
    results = snfrun.load_results(cli.folder / first.stdout.split()[-1])
    assert results.attributes["ranks"] == 2
    return results


@pytest.mark.parametrize("line", [MEASURE, TRIPS], ids=["weights", "round trips"])
def test_a_sharded_measurement_changes_no_digit(cli, line):
    assert_same_numbers(results_of_two(cli, line), cli.results(line))
    assert len(list(cli.folder.glob("outputs/*/*"))) == 1


@pytest.mark.parametrize("backend", ["fused", pytest.param("torch", marks=pytest.mark.slow)])
def test_two_ranks_train_to_the_same_ess(cli, backend):
    line = f"{TRAIN} backend={backend}"
    two, one = results_of_two(cli, line), cli.results(line)
    a, b = two.estimates["ess"], one.estimates["ess"]
    assert abs(a.value - b.value) < SIGMAS * np.hypot(a.error, b.error) < 0.1
    assert two.read("training/loss")[0] == pytest.approx(one.read("training/loss")[0])


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_both(cli):
    line = f"{TRAIN} train.steps=100 checkpoint_seconds=0.05"
    processes = two_ranks(cli, f"{line} hydra.run.dir=run")
    wait_until(lambda: steps_done(cli.folder / "run"))
    processes[1].send(signal.SIGTERM)
    assert [process.wait().status for process in processes] == [143, 143]
    assert_same_numbers(results_of_two(cli, "train resume=run"), results_of_two(cli, line))


def test_bad_input_and_failures_end_both_ranks(cli):
    for change, status in (
        ("lattice.ns=3", 2),
        ("seed={rank}", 2),
        ("coupling=stencil train.lr=1000", 1),
    ):
        assert [p.wait(120).status for p in two_ranks(cli, f"{TRAIN} {change}")] == [status] * 2


@pytest.mark.slow
def test_under_torchrun(cli):
    """torchrun listens on every interface, so it gets a network that has only loopback."""
    if subprocess.run(
        "unshare --net ip link set lo up", shell=True, capture_output=True
    ).returncode:
        pytest.skip("it needs root, unshare and ip, for a private network")
    (flag,) = re.findall(r"--signals-to-handle=\S+", (ROOT / "docs/cluster.md").read_text())
    torchrun = f"{shlex.quote(sys.executable)} -m torch.distributed.run --master-addr=127.0.0.1"

    def start(line):
        command = f"ip link set lo up && exec {torchrun} {flag} --nproc-per-node=2 -m snfrun {line}"
        env = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
        return subprocess.Popen(["unshare", "--net", "sh", "-c", command], cwd=cli.folder, env=env)

    assert start(f"{MEASURE} hydra.run.dir=run").wait(300) == 0
    results = snfrun.load_results(cli.folder / "run")
    assert results.attributes["ranks"] == 2
    assert_same_numbers(results, cli.results(MEASURE))

    process, folder = start(f"{TRAIN} train.steps=1e5 hydra.run.dir=long"), cli.folder / "long"
    wait_until((folder / "checkpoint.pt").exists)
    process.send_signal(signal.SIGUSR2)
    process.wait(60)
    assert "stopped by SIGUSR2" in (folder / "snfrun.log").read_text()
    lock.check_free(folder)  # no worker is left
