import os
import signal

import numpy as np
import pytest
from support import TINY, steps_done, wait_until

import snfrun

GRID = f"-m {TINY} n_ab=0,2 n_sb=0,2"


def _runs(folder):
    return {path.parent.name: snfrun.load_results(path) for path in folder.glob("*/results.h5")}


def test_train_and_measure_sweeps_with_readable_folders(cli):
    cli.ok(f"train {GRID} hydra.sweep.dir=outputs/trained")
    cli.ok(f"measure {GRID} hydra.sweep.dir=measured")
    for runs in (_runs(cli.folder / "outputs/trained"), _runs(cli.folder / "measured")):
        assert len(runs) == 4
        for name, results in runs.items():
            assert "n_ab={n_ab},n_sb={n_sb}".format(**results.config) in name


def test_each_job_has_its_own_random_numbers(cli):
    cli.ok(f"measure -m {TINY} n_ab=0 action.kappa=0.2,0.2001 hydra.sweep.dir=sweep")
    works = [results.work for results in _runs(cli.folder / "sweep").values()]
    assert abs(np.corrcoef(works)[0, 1]) < 4 / 500**0.5


def test_a_failing_job_spares_the_others(cli):
    line = f"train -m {TINY} coupling=stencil train.lr=1000,0.01 hydra.sweep.dir=sweep"
    status, _, stderr = cli(line)
    assert status == 1 and "1 of 2 jobs failed" in stderr
    assert [r.config["train"]["lr"] for r in _runs(cli.folder / "sweep").values()] == [0.01]


@pytest.mark.slow
def test_running_again_skips_the_finished_and_resumes_the_rest(cli):
    line = f"train -m {TINY} n_ab=0,2,3 train.steps=400 checkpoint_seconds=0"
    process = cli.start(line)
    wait_until(lambda: any(map(steps_done, cli.folder.glob("outputs/*/*/*/"))))
    process.send(signal.SIGINT)
    status, _, stderr = process.wait()
    assert status == 130
    (sweep,) = cli.folder.glob("outputs/*/*")
    (finished,) = _runs(sweep).values()
    before = finished.path.read_bytes()
    stderr = cli.ok(stderr.splitlines()[-1].split(None, 1)[1], "checkpoint_seconds=60").stderr
    assert (stderr.count("already finished"), stderr.count("Resuming")) == (1, 1)
    assert len(_runs(sweep)) == 3 and finished.path.read_bytes() == before


@pytest.mark.slow
def test_shards_make_up_the_sweep(cli):
    for shard, count in (("0/3", 2), ("1/3", 3), ("2/3", 4)):
        cli.ok(f"train {GRID} --shard {shard} hydra.sweep.dir=sweep")
        assert len(_runs(cli.folder / "sweep")) == count


def test_every_job_is_checked_before_the_first_starts(cli):
    cli.refused(f"train -m {TINY} lattice.ns=4,6,7", saying="lattice.ns=7")
    cli.refused(
        f"train -m {TINY} protocol=table protocol.fractions=[0.5,1] n_sb=2,3", saying="3 stages"
    )
    cli.refused(f"train -m {TINY} n_ab=1,1", saying="share the folder")


def _reader_leaves():
    reader, writer = os.pipe()
    os.close(reader)
    for number in (1, 2):
        os.dup2(writer, number)


def test_a_pipe_whose_reader_has_left_costs_no_work(cli):
    """As in `snfrun … 2>&1 | head -1`."""
    cli.ok(f"train -m {TINY} seed=1,2 hydra.sweep.dir=sweep", prepare=_reader_leaves)
    cli.ok("report sweep", prepare=_reader_leaves)
    assert len((cli.folder / "sweep/report/table.csv").read_text().splitlines()) == 3


@pytest.mark.slow
def test_runs_that_were_stored_with_rounding_noise(cli):
    """A range used to count in binary, which gave this value and this folder."""
    noisy, line = 0.24000000000000002, f"train -m {TINY} hydra.sweep.dir=outputs/sweep"
    cli.ok(f"{line} action.kappa={noisy!r}")
    (name,) = _runs(cli.folder / "outputs/sweep")
    assert "already finished" in cli.ok(f"{line} action.kappa=range(0.20,0.26,0.02)").stderr
    runs = _runs(cli.folder / "outputs/sweep")
    assert sorted(run.config["action"]["kappa"] for run in runs.values()) == [0.2, 0.22, noisy]
    assert cli.results(f"measure {TINY} action.kappa=0.24").config["run"].endswith(name)
    cli.ok(f"train resume=outputs/sweep/{name} action.kappa=0.24 train.steps=6")
    assert cli.load(f"outputs/sweep/{name}").config["action"]["kappa"] == noisy != 0.24


@pytest.mark.slow
def test_another_of_hydras_launchers(cli):
    line = f"measure -m {TINY} n_ab=0 seed=1,2 hydra/launcher=submitit_local hydra.sweep.dir=sweep"
    cli.ok(line)
    assert sorted(run.config["seed"] for run in _runs(cli.folder / "sweep").values()) == [1, 2]
