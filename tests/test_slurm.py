"""A real one-node SLURM on loopback, started for these tests."""

import os
import pty
import re
import shutil
import signal
import socket
import subprocess
import tempfile

import pytest
from support import EXECUTABLE, ROOT, TINY, assert_same_numbers, steps_done, wait_until

import snfrun

pytestmark = pytest.mark.slow
LONG = f"{TINY} train.steps=3000 checkpoint_seconds=0.2"
LAUNCHER = "-m hydra/launcher=slurm hydra.launcher.cpus_per_task=1 hydra.sweep.dir=sweep"


def _two_free_ports():
    while True:
        try:
            with socket.create_server(("127.0.0.1", 0)) as first:
                port = first.getsockname()[1]
                socket.create_server(("127.0.0.1", port + 1)).close()
                return port
        except OSError:
            continue


@pytest.fixture(scope="module")
def cluster():
    """The variables that point SLURM's commands at it."""
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))):
        assert not os.environ.get("SNFRUN_REQUIRE_SLURM"), "SLURM should be installed here"
        pytest.skip("it needs root, and the packages slurmctld, slurmd, slurm-client and munge")
    tools = ROOT / "tests/cluster"
    with tempfile.TemporaryDirectory(dir="/tmp") as state:
        env = os.environ | {"LOCAL_SLURM_PORT": str(_two_free_ports())}
        subprocess.run([tools / "local-slurm", "start", state], env=env, check=True)
        path = os.pathsep.join([str(tools), os.path.dirname(EXECUTABLE), os.environ["PATH"]])
        yield {"SLURM_CONF": f"{state}/slurm.conf", "PATH": path}
        subprocess.run([tools / "local-slurm", "stop", state], check=True)


@pytest.fixture
def slurm(cluster, cli):
    def call(*command):
        done = subprocess.run(
            command, cwd=cli.folder, env=os.environ | cluster, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return call


def submit(slurm, script, *arguments, flags=()):
    path = ROOT / "scripts/slurm" / script
    return slurm("sbatch", "--parsable", "--cpus-per-task=1", *flags, path, *arguments)


def final_states(slurm, job):
    wait_until(lambda: not slurm("squeue", "--noheader"), 400)
    return slurm("squeue", "-hr", "--states=all", "--format=%T", f"--jobs={job}").split()


def test_a_launcher_sweep(cli, cluster, slurm):
    """Of six jobs, one more than an array here may hold. The first diverges."""
    rates = "train.lr=1000,0.01,0.02,0.03,0.04,0.05"
    status, _, stderr = cli(f"train {LAUNCHER} {TINY} coupling=stencil {rates}", env=cluster)
    assert status == 1 and "1 of 6 jobs failed" in stderr and "Traceback" not in stderr
    assert "These jobs go on" in stderr
    assert len(list(cli.folder.glob("sweep/*/results.h5"))) == 5
    first, second = re.findall(r"Submitted \d+ jobs as (\d+)", stderr)
    assert final_states(slurm, f"{first}_0") == ["FAILED"]
    assert sorted(final_states(slurm, f"{first},{second}")) == [*["COMPLETED"] * 5, "FAILED"]
    pickles = [path.read_bytes() for path in cli.folder.glob("sweep/.submitit/*/*submitted.pkl")]
    assert [len(set(re.findall(rb"train.lr=[\d.]*\d", text))) for text in pickles] == [1] * 6


def test_leaving_the_launcher_says_how_to_cancel_its_jobs(cli, cluster, slurm):
    held = "+hydra.launcher.additional_parameters.begin=now+1hour"
    process = cli.start(f"train {LAUNCHER} {TINY} seed=1,2 {held}", env=cluster)
    wait_until(lambda: "Submitted" in process.stderr())
    process.send(signal.SIGINT)
    status, _, stderr = process.wait()
    queued = slurm("squeue", "-hr", "--format=%i").split()
    assert status == 130 and len(queued) == 2 and all(job in stderr for job in queued)
    slurm(*re.search(r"scancel .*", stderr)[0].split())
    assert not slurm("squeue", "--noheader")


def test_from_a_shell_on_a_node(cli, cluster, slurm):
    """Its variables pass to all that it starts: snfrun itself, srun, and batch jobs."""
    run = f"snfrun measure {TINY} n_ab=0 hydra.run.dir"
    (cli.folder / "typed").write_text(
        f"[ $SLURM_PROCID = 0 ] || exit 0\n{run}=shell\n"
        f"srun --overlap -n2 sh -c '{run}=srun; true'\n"
        f"sbatch -n2 --wrap '{run}=script; srun {run}=batch'\n"
    )
    ours, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    command = ["srun", "-n2", "--pty", "bash", "typed"]
    subprocess.run(command, cwd=cli.folder, env=os.environ | cluster, timeout=300, **streams)
    os.close(terminal)
    os.close(ours)
    wait_until(lambda: not slurm("squeue", "--noheader"), 300)
    expected = {"shell": 1, "srun": 2, "script": 1, "batch": 2}
    assert {name: cli.load(name).attributes["ranks"] for name in expected} == expected


def test_an_array_with_gaps_is_refused(cli, slurm):
    job = submit(slurm, "array.sbatch", *TINY.split(), "n_ab=0,1,2", flags=["--array=0,2,4"])
    assert final_states(slurm, job) == ["FAILED"] * 3
    assert "--array=0-2" in (cli.folder / f"slurm-{job}_4.out").read_text()


def test_the_launcher_requeues_and_resumes(cli, cluster, slurm):
    process = cli.start(f"train {LAUNCHER} {LONG}", env=cluster)
    wait_until(lambda: any(map(steps_done, cli.folder.glob("sweep/*/"))))
    slurm("scancel", "--signal=USR2", slurm("squeue", "--noheader", "--format=%i"))
    outcome = process.wait()
    assert outcome.status == 0, outcome.stderr
    (path,) = cli.folder.glob("sweep/*/results.h5")
    assert "Resuming" in path.with_name("snfrun.log").read_text()
    assert_same_numbers(snfrun.load_results(path), cli.results(f"train {LONG}"))


def test_an_array_job(cli, slurm):
    arguments = f"{TINY} n_ab=0,1,2".split()
    job = submit(slurm, "array.sbatch", *arguments, flags=["--array=1-3:2"])
    assert final_states(slurm, job) == ["COMPLETED"] * 2
    assert len(list(cli.folder.glob(f"outputs/slurm-{job}/*/results.h5"))) == 3


def test_a_script_requeues_in_mid_training_and_resumes(cli, slurm):
    job = submit(slurm, "run.sbatch", "train", *LONG.split())
    folder = cli.folder / f"outputs/slurm-{job}"
    wait_until(lambda: steps_done(folder))
    slurm("scancel", "--signal=USR2", job)
    assert final_states(slurm, job) == ["COMPLETED"]
    log = (folder / "snfrun.log").read_text()
    assert "Resuming" in log and "after 3000 training steps" not in log
    assert_same_numbers(snfrun.load_results(folder), cli.results(f"train {LONG}"))


def test_a_cancelled_job_checkpoints_and_stays_cancelled(cli, slurm):
    job = submit(slurm, "run.sbatch", *TINY.split(), "train.steps=1e7")
    folder = cli.folder / f"outputs/slurm-{job}"
    wait_until((folder / "checkpoint.pt").exists)
    slurm("scancel", job)
    assert final_states(slurm, job) == ["CANCELLED"] and steps_done(folder)


def test_the_multi_gpu_script_on_two_cpu_tasks(cli, slurm):
    script = cli.folder / "without-gpus.sbatch"
    text = (ROOT / "scripts/slurm/multi-gpu.sbatch").read_text()
    script.write_text(text.replace("#SBATCH --gpus-per-node=4\n", ""))
    job = submit(slurm, script, *TINY.split(), "device=cpu", flags=["--ntasks-per-node=2"])
    assert final_states(slurm, job) == ["COMPLETED"]
    assert snfrun.load_results(cli.folder / f"outputs/slurm-{job}").attributes["ranks"] == 2
