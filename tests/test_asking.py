"""Asking for an error of any estimate, for minutes, or for more of a finished run."""

import shutil
import signal

import numpy as np
import pytest
import strips
from oracle import SMALL, TABLE, Theory, free_field
from support import (
    ROOT,
    analysed,
    assert_agrees,
    assert_same_numbers,
    checkpoint,
    default_config,
    slow,
    wait_until,
)

from snfrun.solver import attempts, choice

STRIP, FREE = Theory(2, 4, 0.3, 0.5), Theory(4, 2048, 0.23, 0)
MEASURE = f"measure {SMALL} n_ab=0 n_sb=20"
OWN = """
import snfrun
snfrun.register("observable", "square")(lambda phi: (phi**2).mean((1, 2)))
"""


def test_solve_takes_round_trips_on_a_large_lattice_and_keeps_every_name(cli):
    outcome = cli.ok(f"solve {FREE} prior=gaussian measure.target_error=1e-4 hydra.run.dir=run")
    results, small = cli.load("run"), cli.results(f"solve {SMALL}")
    assert "round trips" in outcome.stderr and results.reliable
    assert_agrees(results.estimates["log_z"], free_field(FREE).log_z, 1e-4 * FREE.volume)
    assert not small.config["measure"]["round_trip"]
    assert small.estimates.keys() <= results.estimates.keys()
    assert small.diagnostics.keys() <= results.diagnostics.keys()
    np.testing.assert_array_equal(cli.results("train run/choice.yaml").work, results.work)


@pytest.mark.parametrize("trips", ["", "measure.round_trip=true"])
def test_a_target_for_an_observable_holds_at_every_point(cli, trips):
    asked = "measure.target_of=binder measure.target_error=0.001 measure.scan_at=[0.1]"
    found = cli.results(f"solve {STRIP} {asked} {trips}").read("scan")["binder"]
    exact = [strips.exact(STRIP._replace(kappa=kappa))["binder"] for kappa in (0.1, 0.3)]
    assert_agrees(found, np.array(exact), 0.001)
    assert found["error"].max() > 0.0002


@pytest.mark.parametrize("command", [MEASURE, f"solve {SMALL}"])
@pytest.mark.slow
def test_a_target_for_a_users_observable(cli, command):
    (cli.folder / "own.py").write_text(OWN)
    asked = "--plugin own.py measure.target_of=square measure.target_error=0.001"
    results = cli.results(f"{command} measure.max_n_meas=1e6 {asked}")
    assert_agrees(results.estimates["square"], TABLE[SMALL].phi2, 0.001)
    assert results.diagnostics["target_reached"]


@pytest.mark.slow
def test_minutes_give_a_result_that_the_stored_choice_repeats(cli):
    results = cli.results(f"solve {SMALL} measure.minutes=0.05")
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.02)
    repeated = cli.results("train", results.path.with_name("choice.yaml"))
    np.testing.assert_array_equal(repeated.work, results.work)


def test_a_target_is_not_reached_while_a_point_is_doubted():
    """The first point is far into the broken phase, and the heatbath comes back from there."""
    asked = {"scan_at": [0.45], "target_of": "phi2", "target_error": 1e3, "pilot_samples": 0}
    measure = asked | {"round_trip": True, "n_meas": 64, "stay": 400, "scan_blocks": 400}
    found = analysed(default_config(Theory(8, 8, 0.1, 1), n_ab=0, n_sb=400, measure=measure))
    assert found.at_each_point("phi2").doubt and not found.diagnostics["target_reached"]
    assert found.diagnostics["reliable"] and not found.at_each_point("delta_log_z")[-1].doubt


def test_refusals(cli):
    cli.refused("solve measure.target_of=bindre measure.target_error=1", saying="binder")
    cli.refused("solve measure.target_of=correlator measure.target_error=1", saying="scalar")
    cli.refused("solve measure.target_of=plaquette measure.minutes=1", saying="another theory")
    cli.refused("solve measure.target_of=binder", saying="needs measure.target_error")
    cli.refused(f"{MEASURE} measure.minutes=1", saying="is for snfrun solve")


@pytest.mark.parametrize(
    ("line", "more"),
    [
        (f"{MEASURE} measure.n_meas=1001", "measure measure.n_meas=5000"),
        (f"{MEASURE} measure.n_meas=1001", "measure measure.target_error=5e-4"),
        (f"{MEASURE} measure.n_meas=50 measure.round_trip=true", "measure measure.n_meas=500"),
        (f"solve {SMALL}", "solve measure.target_error=2e-5"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (f"solve {SMALL}", "solve measure.minutes=0.3"),
                (f"solve {SMALL}", "solve measure.n_meas=1e5"),
                (f"train {SMALL} train.steps=30 measure.n_meas=999", "train measure.n_meas=9999"),
            ]
        ),
    ],
)
def test_a_finished_run_is_given_more(cli, line, more):
    old = cli.results(line)
    work, error, folder = old.work, old.estimates["log_z"].error, old.path.parent
    cli.ok(f"{more} resume={folder}")
    new = cli.load(folder)
    np.testing.assert_array_equal(new.work[: len(work)], work)
    assert len(np.unique(new.work)) > 0.98 * len(new.work) > 2 * len(work)
    assert_agrees(new.estimates["log_z"], TABLE[SMALL].log_z, 0.75 * error)
    assert "already finished" in cli.ok(f"{more} resume={folder}").stderr
    cli.refused(f"{more} resume={folder} seed=7", saying="holds a different run: seed")
    if not line.startswith("solve"):
        assert "only to a run of" in cli(f"{more} resume={folder} measure.minutes=1").stderr


@pytest.mark.slow
def test_the_old_result_stays_until_the_new_one_is_there(cli):
    cli.ok(f"{MEASURE} measure.n_meas=1000 hydra.run.dir=run")
    shutil.copytree(folder := cli.folder / "run", cli.folder / "twin")
    old = (folder / "results.h5").read_bytes()
    process = cli.start("measure resume=run measure.n_meas=1e6 checkpoint_seconds=0.02")
    wait_until(lambda: checkpoint(folder)["measurement"].get("forward", {}).get("done", 0) > 2000)
    process.send(signal.SIGKILL)
    process.wait()
    assert (folder / "results.h5").read_bytes() == old
    cli.ok("measure resume=run")
    cli.ok("measure resume=twin measure.n_meas=1e6")
    assert_same_numbers(cli.load("run"), cli.load("twin"))
    assert len(cli.load("run").work) == 10**6


@pytest.mark.parametrize("version", [2, *slow(1)])
def test_a_released_run_is_given_more(cli, version):
    shutil.copytree(ROOT / "tests" / "formats" / str(version) / "finished", cli.folder / "run")
    work = cli.load("run").work
    cli.ok(f"train resume=run measure.n_meas={3 * len(work)}")
    more = cli.load("run").work
    assert (
        len(more) == 3 * len(work) and np.isclose(more[: len(work)], work, atol=1e-3).mean() > 0.98
    )


def _hopeful():
    choice.ERROR_MARGIN, attempts.MOST_ATTEMPTS = 0.6, 1


def test_solve_adds_to_an_attempt_that_missed_its_target(cli):
    outcome = cli.ok(f"solve {SMALL} measure.target_error=2e-5 hydra.run.dir=run", prepare=_hopeful)
    results = cli.load("run")
    assert "Adding" in outcome.stderr and results.diagnostics["attempts"] == 1
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 32e-5)
    np.testing.assert_array_equal(cli.results("train run/choice.yaml").work, results.work)
