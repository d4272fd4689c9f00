"""No work is lost, whatever stops a run."""

import errno
import fcntl
import os
import pty
import random
import resource
import shlex
import signal
import time

import pytest
from support import TINY, assert_same_numbers, checkpoint, slow, steps_done, wait_until

import snfrun
from snfrun.runs import execute
from snfrun.storage import lock

LONG = (
    "train lattice.ns=8 lattice.nt=4 n_ab=4 n_sb=8 train.steps=150 train.patience=10 "
    "protocol=learned protocol.samples=2000 protocol.rounds=2 measure.n_meas=3e5 "
    "measure.reverse=true measure.thermalisation=20 measure.save_configs=10"
)
OFTEN = "checkpoint_seconds=0.02 hydra.run.dir=run"


@pytest.fixture(scope="module")
def uninterrupted(shared_cli):
    return shared_cli.results(LONG)


def _measured(folder, stream):
    state = checkpoint(folder)["measurement"] if steps_done(folder) else {}
    return state.get(stream, {"done": 0})["done"]


@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3)])
def test_kill_9_at_any_moment(cli, uninterrupted, seed):
    rng, folder = random.Random(seed), cli.folder / "run"
    steps, forward, reverse = rng.randrange(1, 100), rng.randrange(10**5), rng.randrange(10**5)
    for reached in (
        (folder / "checkpoint.pt").exists,
        lambda: steps_done(folder) >= steps,
        lambda: _measured(folder, "forward") > forward,
        lambda: _measured(folder, "reverse") > reverse,
    ):
        process = cli.start(f"{LONG} {OFTEN}")
        wait_until(reached)
        time.sleep(rng.uniform(0, 0.03))
        process.send(signal.SIGKILL)
        assert process.wait().status == -signal.SIGKILL
        assert reached() and not (folder / "results.h5").exists()
    cli.ok("train resume=run threads=1")
    assert_same_numbers(snfrun.load_results(folder), uninterrupted)


@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, *slow(signal.SIGTERM, signal.SIGHUP, signal.SIGUSR2)],
    ids=lambda n: n.name,
)
def test_a_signal_checkpoints_at_once_and_prints_how_to_resume(cli, uninterrupted, number):
    folder = cli.folder / "it's a $run"
    process, log = cli.start(LONG, f"hydra.run.dir={folder}"), folder / "snfrun.log"
    wait_until(lambda: log.exists() and "Learned protocol" in log.read_text())
    process.send(number)
    status, stdout, stderr = process.wait()
    assert (status, stdout) == (128 + number, "") and steps_done(folder) > 0
    program, *arguments = shlex.split(stderr.splitlines()[-1])
    assert program == "snfrun"
    cli.ok("", *arguments)
    assert_same_numbers(snfrun.load_results(folder), uninterrupted)


def _on_a_terminal_that_closes():
    """It closes, and sends SIGHUP, as the run takes its folder."""
    ours, terminal = pty.openpty()
    for number in (1, 2):
        os.dup2(terminal, number)
    locked = execute.locked

    def hang_up(folder):
        os.close(ours)
        os.kill(os.getpid(), signal.SIGHUP)
        return locked(folder)

    execute.locked = hang_up
    signal.signal(signal.SIGHUP, signal.SIG_IGN if "NOHUP" in os.environ else signal.SIG_DFL)


def test_a_closing_terminal_stops_a_run_unless_that_is_ignored(cli):
    line, folder = f"train {TINY} hydra.run.dir=run", cli.folder / "run"
    assert cli(line, prepare=_on_a_terminal_that_closes).status == 128 + signal.SIGHUP
    assert (folder / "checkpoint.pt").exists() and not (folder / "results.h5").exists()
    cli.ok(line, prepare=_on_a_terminal_that_closes, env={"NOHUP": "1"})
    assert len(cli.load("run").work) == 500


@pytest.mark.parametrize("choice", ["backend=fused", *slow("backend=torch", "coupling=mlp")])
def test_more_steps_train_further_and_keep_the_earlier_results(cli, choice):
    line = f"train {TINY} train.patience=1 {choice}"
    first = cli.results(f"{line} train.steps=10")
    folder, work = first.path.parent, first.work
    cli.ok(f"train resume={folder} train.steps=20")
    assert_same_numbers(snfrun.load_results(folder), cli.results(f"{line} train.steps=20"))
    assert (snfrun.load_results(folder / "results-10-steps.h5").work == work).all()


def test_a_change_of_backend_is_announced(cli):
    folder = cli.results(f"train {TINY}").path.parent
    outcome = cli.ok(f"train resume={folder} train.steps=6", env={"NUMBA_DISABLE_JIT": "1"})
    assert "began on fused" in outcome.stderr and "torch, cpu" in outcome.stdout


def test_a_finished_folder_is_never_overwritten(cli):
    results = cli.results(f"train {TINY}")
    before, again = results.path.read_bytes(), f"train {TINY} hydra.run.dir={results.path.parent}"
    assert "already finished" in cli.ok(again).stderr
    cli.refused(f"{again} action.kappa=0.1 seed=3", saying=["action.kappa", "seed"])
    cli.refused(f"{again} train.steps=2", saying="train.steps")
    (results.path.parent / "checkpoint.pt").unlink()
    cli.refused(again, saying="holds results")
    assert results.path.read_bytes() == before


def test_runs_started_together_get_their_own_folders(cli):
    processes = [cli.start(f"train {TINY}") for _ in range(3)]
    assert [process.wait().status for process in processes] == [0] * 3
    assert len(list(cli.folder.glob("outputs/*/*/results.h5"))) == 3


def _no_flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")


def _without_locks():
    fcntl.flock, lock.HEARTBEAT_SECONDS = _no_flock, 0.1


@pytest.mark.parametrize("prepare", [None, _without_locks], ids=("flock", "no locks"))
def test_two_processes_cannot_share_a_folder(cli, prepare):
    line = f"train {TINY} train.steps=1e7 hydra.run.dir=run"
    first = cli.start(line, prepare=prepare)
    wait_until((cli.folder / "run/checkpoint.pt").exists)
    cli.refused(line, saying="in use", prepare=prepare)
    first.send(signal.SIGKILL)
    first.wait()
    second = cli.start(f"{line} checkpoint_seconds=0", prepare=prepare)
    wait_until(lambda: steps_done(cli.folder / "run"))
    second.send(signal.SIGTERM)
    assert second.wait().status == 128 + signal.SIGTERM


def test_results_open_while_another_process_holds_an_hdf5_lock(cli):
    results = cli.results(f"train {TINY}")
    with results.path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert len(snfrun.load_results(results.path).work) == 500


def _small_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))


@pytest.mark.parametrize(
    ("change", "victim"),
    [
        ("", "results.h5"),
        pytest.param(
            "train.steps=4000 checkpoint_seconds=0.2", "checkpoint.pt", marks=pytest.mark.slow
        ),
    ],
)
def test_a_full_disk_leaves_the_last_good_files(cli, change, victim):
    status, _, stderr = cli(f"train {TINY} {change} hydra.run.dir=run", prepare=_small_disk)
    assert status == 1 and "Traceback" not in stderr
    assert f"{victim}: {os.strerror(errno.EFBIG)}" in stderr
    assert steps_done(cli.folder / "run") and not list(cli.folder.glob("run/*.partial"))
    cli.ok("train resume=run")
