"""`snfrun solve`: it chooses well, repeats itself, checks itself, and knows what it cannot do."""

import re
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from oracle import PAPER, SMALL, TABLE, Theory, log_z_on_a_grid, random_theories, transfer_matrix
from support import (
    assert_agrees,
    assert_same_numbers,
    assert_standard_normal,
    checkpoint,
    default_config,
    wait_until,
)

import snfrun
from snfrun.compute.hook import Hook
from snfrun.runs.run import Run
from snfrun.schema.settings import Config
from snfrun.solver import choice, cost, pilots
from snfrun.solver.attempts import Attempts
from snfrun.solver.pilots import Outcome
from snfrun.solver.wish import Wish, changed
from snfrun.theories.scalar import priors
from snfrun.theories.scalar.observables import OBSERVABLES

BROKEN = Theory(8, 2, 0.32, 0.022)
EXACT = transfer_matrix(BROKEN, 30)


@pytest.fixture(scope="module")
def solved(shared_cli):
    outcome = shared_cli.ok(f"solve {BROKEN} hydra.run.dir=solved")
    return outcome, shared_cli.load("solved")


def test_it_reaches_the_default_error_and_says_what_it_chose_beforehand(solved):
    outcome, results = solved
    for name, precision in (("log_z", 0.01), ("log_z_second", 0.05)):
        assert_agrees(results.estimates[name], EXACT.log_z, precision)
    assert_agrees(results.estimates["phi2"], EXACT.phi2, 0.01)
    assert results.reliable and results.estimates["log_z"].error > 0.005
    assert results.config["measure"]["stay"] == results.config["n_sb"] // 4
    assert re.search(
        r"Chosen: .*\n.* should take about .*\nSecond flow.*\nMeasuring", outcome.stderr
    )


def test_the_seed_and_the_stored_choice_repeat_its_numbers(cli, solved):
    _, results = solved
    again, stored = cli.results(f"solve {BROKEN} threads=1"), results.path.with_name("choice.yaml")
    assert_same_numbers(again, results)
    for command in ("train", "measure"):
        np.testing.assert_array_equal(cli.results(f"{command} {stored}").work, results.work)


def test_no_observable_can_take_the_name_of_one_of_its_estimates(solved):
    names = solved[1].estimates.keys() - OBSERVABLES.keys()
    assert "log_z_second" in names
    for name in names:
        with pytest.raises(snfrun.InputError, match="uses the name"):
            snfrun.register("observable", name)(np.sum)


def test_keys_that_the_user_gives_are_kept(cli):
    (cli.folder / "mine.yaml").write_text("prior: gaussian\nmeasure: {stay: 7}\n")
    line = f"solve mine.yaml {SMALL} update.cluster_every=0 n_sb=50 measure.n_meas=3000"
    config = cli.results(line).config
    assert (config["prior"]["name"], config["n_sb"]) == ("gaussian", 50)
    assert (config["measure"]["stay"], config["measure"]["n_meas"]) == (7, 3000)
    assert config["update"]["cluster_every"] == 0 and config["protocol"]["knots"]
    results = cli.results(f"solve {SMALL} n_ab=2 coupling=cnn train.steps=5 update=metropolis")
    assert (results.config["train"]["method"], len(results.read("training/loss"))) == ("adam", 5)
    assert results.config["update"]["name"] == "metropolis"
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.01)


@pytest.mark.slow
def test_it_fits_a_flow_where_that_pays(cli):
    results = cli.results(f"solve {PAPER} measure.target_error=4e-7")
    assert results.config["n_ab"] and results.diagnostics["target_reached"]
    assert_agrees(results.estimates["log_z"], TABLE[PAPER].log_z, 4e-7 * 128)


class _PilotsByFormula:
    """Layers between sweeps divide Var w by 30, and each adds 10⁻⁵ to the rounding floor."""

    def run(self, config, samples):
        variance = 200 / (config.n_sb + 0.01) / (30 if config.n_ab else 1)
        return Outcome(variance, variance, True, [0.0], [0.0], 1e-5 * config.n_ab, None, 1e-9)


@pytest.mark.parametrize(("error", "layers"), [(1e-3, 83), (5e-4, 40), (1e-4, 0)])
def test_a_fitted_flow_is_shortened_until_its_rounding_allows_the_error(solved, error, layers):
    request = Config.of(checkpoint(solved[1].path.parent)["solving"]["request"])
    target = {"measure.target_error": error / request.lattice.volume, "measure.max_n_meas": 10**9}
    wish = Wish(changed(request, target), frozenset())
    chosen = choice.Chooser(wish, _PilotsByFormula(), choice.Lessons(), lambda: 0.0).choose()
    assert chosen.config.n_ab == pytest.approx(layers, abs=1)


def test_the_limit_is_for_all_attempts_together(solved):
    request = Config.of(checkpoint(solved[1].path.parent)["solving"]["request"])
    attempts = Attempts(Wish(changed(request, {"max_solve_hours": 1.0}), frozenset()), Hook())
    attempts.pilots = SimpleNamespace(run=lambda *given: _PilotsByFormula().run(*given[:2]))
    attempts.hook.saved.seconds = {"pilots": 1800, "measure": 1700}
    attempts.choose(choice.Lessons())
    attempts.hook.saved.seconds["measure"] = 1799.99
    with pytest.raises(choice.OutOfReachError, match=r"60\.0 min spent"):
        attempts.choose(choice.Lessons())


@pytest.mark.parametrize("threads", [1, 64])
def test_a_pilot_that_fills_few_threads_foretells_a_run_that_fills_all(
    solved, monkeypatch, threads
):
    """By a clock at which a trajectory takes one second of one thread."""

    def take(measurement, original=pilots.Measurement.take):
        samples, chunk = original(measurement), measurement.program.chunk_size()
        assert chunk < 640 < 64 * chunk
        measurement.hook.saved.seconds["measure"] = 640 if threads == 1 else chunk
        return samples

    monkeypatch.setattr(pilots.Measurement, "take", take)
    config = changed(Config.of(solved[1].config), {"threads": threads, "n_sb": 4000})
    outcome = pilots.Pilots(Hook(), {}).run(config, 640)
    work = cost.of_trajectory(changed(config, {"measure.stay": 0}))
    assert outcome.seconds(10**6 * work, 10**6) == pytest.approx(10**6 / threads, rel=0.02)
    assert outcome.seconds(10 * work, 10) == pytest.approx(10)


def test_a_sweep_of_scans(cli):
    line = "solve -m lattice.dim=1 lattice.size=4,8 action.lam=2 measure.scan_kappa=[0.1,0.3]"
    cli.ok(f"{line} action.kappa=0.6 hydra.sweep.dir=sweep")
    runs = snfrun.load_runs(cli.folder / "sweep")
    assert len(runs) == 2
    for results in runs:
        nt, scan = results.config["lattice"]["nt"], results.read("scan")
        exact = [transfer_matrix(Theory(2, nt, kappa, 2, 1)).log_z for kappa in (0.1, 0.3, 0.6)]
        assert scan["reliable"].all()
        assert_agrees(scan["log_z"], exact, 0.01)


@pytest.mark.parametrize(
    ("after", "again"),
    [
        ("Pilot", f"{BROKEN} hydra.run.dir=run"),
        pytest.param("Second flow", "resume=run", marks=pytest.mark.slow),
    ],
)
def test_a_stopped_solve_resumes_to_the_same_numbers(cli, solved, after, again):
    process = cli.start(f"solve {BROKEN} hydra.run.dir=run")
    wait_until(lambda: after in process.stderr())
    process.send(signal.SIGTERM)
    assert process.wait().status == 128 + signal.SIGTERM
    assert checkpoint(cli.folder / "run")["solving"]["pilots"]
    cli.refused(f"solve {BROKEN} seed=1 hydra.run.dir=run", saying="seed")
    assert cli.ok(f"solve {again}").stderr.count("Pilot") < solved[0].stderr.count("Pilot")
    assert_same_numbers(cli.load("run"), solved[1])


def _wrong_prior():
    """A fault that no check of the weights can see."""
    original = priors.GaussianPrior.__init__

    def off(self, lattice, target, *, sigma=0.5**0.5):
        original(self, lattice, target, sigma=sigma)
        self.log_z0 += 0.5

    priors.GaussianPrior.__init__ = off


def test_a_wrong_number_is_caught_by_the_second_flow(cli):
    status, stdout, _ = cli(f"solve {SMALL} prior=gaussian hydra.run.dir=run", prepare=_wrong_prior)
    results = cli.load("run")
    assert status == 3 and "second flow disagrees" in stdout
    assert not results.reliable and results.diagnostics["attempts"] == 4


@pytest.mark.parametrize(("stay", "lags"), [(8, True), (400, False)])
def test_a_second_flow_is_no_check_where_its_trips_lag(stay, lags):
    scan = {"scan_at": [0.1, 0.2], "scan_blocks": 2, "relative": True, "round_trip": True}
    flow = {"n_ab": 0, "n_sb": 20, "update": {"name": "metropolis"}}
    config = default_config(Theory(48, 48, 0.21, 0), measure=scan | {"thermalisation": 200}, **flow)
    errors = pilots.Pilots(Hook(), {}).run(config, 16, stay=stay).errors
    assert np.isfinite(errors[1:]).tolist() == [not lags, True]


def _too_bold():
    choice.VARIANCE, choice.SHORTEST = 8, 1


def test_an_unreliable_attempt_is_followed_by_a_longer_one(cli):
    outcome = cli.ok(
        f"solve {BROKEN} measure.target_error=0.1 hydra.run.dir=run", prepare=_too_bold
    )
    lengths = [int(n) for n in re.findall(r"Chosen: .* n_sb = (\d+)", outcome.stderr)]
    assert len(lengths) > 1 and lengths[-1] > 2 * lengths[0]
    assert cli.load("run").diagnostics["attempts"] == len(lengths)


@pytest.mark.slow
def test_a_request_out_of_reach_is_refused_after_the_pilots_and_can_be_resumed(cli):
    line = f"solve {Theory(4, 4, 0.3, 10)} n_ab=0 hydra.run.dir=run"
    status, stdout, stderr = cli(f"{line} measure.target_error=1e-6 max_solve_hours=0.01")
    assert (status, stdout) == (2, "") and "would take about" in stderr
    assert (
        1e-5 < float(re.search(r"Within reach is measure.target_error=(\S+)\. ", stderr)[1]) < 1e-2
    )
    assert "float" in cli(f"solve {SMALL} n_ab=0 measure.target_error=1e-12").stderr
    line = f"solve {SMALL} hydra.run.dir=second"
    assert cli(f"{line} max_solve_hours=1e-9").status == 2
    assert "Pilot" not in cli.ok("solve resume=second max_solve_hours=1").stderr


def test_too_few_samples_are_no_success_and_each_attempt_is_longer(cli):
    status, stdout, stderr = cli(f"solve {SMALL} measure.n_meas=60")
    lengths = [int(n) for n in re.findall(r"Chosen: .* n_sb = (\d+)", stderr)]
    assert status == 3 and "UNRELIABLE" in stdout
    assert lengths == [lengths[0] * 3**attempt for attempt in range(4)]


def test_a_cap_on_the_samples_and_a_layer_that_cannot_be_fitted(cli):
    line = (
        f"solve {SMALL} measure.target_error=1e-4 measure.max_n_meas=1e4 coupling=stencil train=fit"
    )
    outcome = cli.ok(f"{line} train.steps=1 train.batch_size=32 hydra.run.dir=run")
    assert "No fitted flow" in outcome.stderr and len(cli.load("run").work) <= 1e4


def test_its_flow_measures_again_to_another_error(cli, solved):
    results = cli.results(f"measure run={solved[1].path} measure.target_error=3e-4")
    assert_agrees(results.estimates["log_z"], EXACT.log_z, 3e-4 * 16)


def _stop_within_the_second_flow():
    tick = Run.tick

    def stopping(run):
        run.update_saved()
        for saved in run.saved.solving.get("under_way", {}).values():
            if saved and saved["measurement"].get("forward", {}).get("total") == 200:
                run.signals.append(signal.SIGTERM)
        tick(run)

    Run.tick = stopping


def test_a_pilot_goes_on_where_it_was_stopped(cli, solved):
    assert (
        cli(f"solve {BROKEN} hydra.run.dir=run", prepare=_stop_within_the_second_flow).status == 143
    )
    (saved,) = checkpoint(cli.folder / "run")["solving"]["under_way"].values()
    assert saved["measurement"]["forward"]["done"] > 0
    cli.ok("solve resume=run")
    assert_same_numbers(cli.load("run"), solved[1])


def test_refusals(cli, solved):
    cli.refused("solve prior=chain", saying="absolute ln Z")
    cli.refused("solve lattice.dim=4 lattice.size=2 coupling=cnn", saying="coupling=cnn")
    cli.refused(f"solve run={solved[1].path}", saying="measure run=")


@pytest.mark.slow
def test_every_row_of_the_table_and_some_random_theories(cli):
    exact = {theory: row.log_z for theory, row in TABLE.items()}
    exact |= {theory: log_z_on_a_grid(theory) for theory in random_theories(12)}
    pulls = []
    for theory, log_z in exact.items():
        results = cli.results(f"solve {theory}")
        found = results.estimates["log_z"]
        assert results.reliable and found.error <= 0.01, theory
        pulls.append((found.value - log_z) / np.hypot(found.error, 5e-7))
    assert np.abs(pulls).max() < 4
    assert_standard_normal(pulls)
