"""A stop signal is obeyed in the middle of a trajectory, however long that is."""

import signal
import sys

import pytest
from support import assert_same_numbers, checkpoint, slow, wait_until

from snfrun.compute import engine

ENDLESS = "lattice.ns=256 lattice.nt=256 n_sb=10000 update.sweeps=10"  # minutes a trajectory


def _on_a_terminal():
    sys.stderr.isatty = lambda: True
    engine.POLL_SECONDS = 0.01


@pytest.mark.parametrize(
    "line",
    [
        f"measure n_ab=0 {ENDLESS}",
        *slow(f"measure n_ab=0 {ENDLESS} backend=torch"),
        "train n_ab=1 coupling=stencil lattice.ns=16 n_sb=1e5 train.batch_size=1e5",
    ],
)
def test_a_trajectory_is_dropped_when_a_signal_comes(cli, line):
    process = cli.start(f"{line} hydra.run.dir=run", prepare=_on_a_terminal)
    wait_until(lambda: "%|" in process.stderr())
    process.send(signal.SIGTERM)
    assert process.wait(30).status == 128 + signal.SIGTERM


@pytest.mark.slow
def test_the_bar_moves_within_a_trajectory_and_a_stop_there_changes_no_digit(cli):
    line = "measure n_ab=0 lattice.ns=64 lattice.nt=64 n_sb=8000 measure.n_meas=32 threads=1"
    process = cli.start(f"{line} hydra.run.dir=run", prepare=_on_a_terminal)
    within_the_second_chunk = [f" {done}/32" for done in range(17, 28)]
    wait_until(lambda: any(count in process.stderr() for count in within_the_second_chunk))
    process.send(signal.SIGTERM)
    assert process.wait().status == 128 + signal.SIGTERM
    assert checkpoint(cli.folder / "run")["measurement"]["forward"]["done"] == 16
    cli.ok("measure resume=run")
    assert_same_numbers(cli.load("run"), cli.results(f"{line} threads=2"))
