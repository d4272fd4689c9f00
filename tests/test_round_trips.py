"""Round trips: right where weights are of no use, and marked where they have not settled."""

import signal

import numpy as np
import pytest
import strips
from oracle import SMALL, TABLE, Theory, free_field
from support import (
    analysed,
    assert_agrees,
    assert_same_numbers,
    assert_standard_normal,
    checkpoint,
    default_config,
    slow,
    wait_until,
)

import snfrun
from snfrun.compute import trips
from snfrun.stats import jackknife, round_trip

STRIP, FREE = Theory(2, 4, 0.3, 0.5), Theory(48, 48, 0.22, 0)
HYBRID = {"n_ab": 0, "prior": {"name": "single_site"}, "update": {"name": "hybrid"}}
LINE = f"measure {SMALL} n_ab=0 n_sb=20 measure.round_trip=true measure.n_meas=200"


def there_and_back(theory, n_sb, sections=HYBRID, **measure):
    measure |= {"round_trip": True}
    return analysed(default_config(theory, n_sb=n_sb, measure=measure, **sections))


def test_the_correction_removes_the_bias_of_a_skewed_work():
    """Crooks' relation pairs a gamma distribution of scale θ with one of scale θ/(1 + θ)."""
    shape, scale, rng, count = 2000, 0.15, np.random.default_rng(0), 200_000
    there, back = rng.gamma(shape, scale, count), -rng.gamma(shape, scale / (1 + scale), count)
    found = round_trip.stretch(there, back, jackknife.bin_edges(count))
    exact = -shape * np.log1p(scale)
    assert_agrees(jackknife.estimate_of(found.log_ratio), exact, 0.08)
    assert abs((found.lower[0] + found.upper[0]) / 2 - exact) > 0.5


def test_one_soft_mode_leaves_little_bias_and_the_floor_covers_it():
    """As on critical 32³: many modes add a normal work, and the softest an exponential one."""
    gap, scale, rng, count = 40, 7, np.random.default_rng(0), 5000
    there, back = rng.normal(gap / 2, gap**0.5, (2, count))
    there += rng.exponential(scale, count)
    back -= rng.exponential(scale / (1 + scale), count)
    found = round_trip.stretch(there, back, jackknife.bin_edges(count))
    untilted = (back.mean() - there.mean()) / 2 - (back.var() - there.var()) / 12
    bias, plain_bias = (abs(value + np.log1p(scale)) for value in (found.log_ratio[0], untilted))
    assert bias < plain_bias / 3 and bias < found.bias < plain_bias


def test_a_lattice_too_large_for_weights():
    found = there_and_back(FREE, 60, n_meas=64, stay=256)
    estimates, exact = found.content["estimates"], free_field(FREE)
    assert found.diagnostics["reliable"] and found.diagnostics["gap"] > 5
    assert_agrees(estimates["log_z"], exact.log_z, 0.6)
    assert_agrees(estimates["phi2"], exact.phi2, 1e-3)
    assert estimates["log_z_lower"].value < exact.log_z < estimates["log_z_upper"].value


@pytest.mark.slow
def test_the_errors_of_32_trips_are_honest():
    found = [
        there_and_back(FREE, 100, HYBRID | {"seed": seed}, n_meas=32, stay=128)
        for seed in range(60)
    ]
    assert sum(one.diagnostics["reliable"] for one in found) >= 58
    for name, exact in free_field(FREE)._asdict().items():
        estimates = (one.estimates[name] for one in found)
        assert_standard_normal([(one.value - exact) / one.error for one in estimates])


@pytest.mark.parametrize("backend", ["fused", *slow("torch")])
@pytest.mark.parametrize("relative", [False, True])
def test_every_point_of_a_scan(relative, backend):
    at = [0.1, 0.2, STRIP.kappa]
    scan = there_and_back(
        STRIP, 20, HYBRID | {"backend": backend}, n_meas=1000, scan_at=at[:-1], relative=relative
    ).content["scan"]
    exact = [strips.exact(STRIP._replace(kappa=kappa)) for kappa in at]
    log_z = np.array([point["log_z"] for point in exact])
    assert scan["reliable"].all()
    assert_agrees(scan["delta_log_z" if relative else "log_z"], log_z - relative * log_z[0], 0.02)
    for name in ("phi2", "binder", "abs_susceptibility", "action_density", "specific_heat"):
        assert_agrees(scan[name], np.array([point[name] for point in exact]), 0.01)


def test_with_layers_and_with_saved_fields(cli):
    results = cli.results(
        f"train {SMALL} n_ab=3 n_sb=3 train.steps=40 measure.round_trip=true measure.n_meas=4000 "
        "measure.stay=16 measure.save_configs=4000"
    )
    assert results.reliable
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.01)
    phi, log_weight = (results.read(f"configs/{name}") for name in ("phi", "log_weight"))
    assert_agrees(snfrun.reweight((phi**2).mean((1, 2)), log_weight), TABLE[SMALL].phi2, 0.01)
    assert not log_weight.any()
    with pytest.raises(snfrun.InputError, match="round trips"):
        snfrun.load_flow(results.path.parent)


@pytest.mark.parametrize(("n_sb", "stay"), [(8, 8), (32, 16), (32, 64), (200, 16), (200, 200)])
def test_too_short_a_stay_is_caught(n_sb, stay):
    """Near the transition the heatbath alone needs hundreds of sweeps to reach equilibrium."""
    found = there_and_back(Theory(32, 32, 0.2705, 0.022), n_sb, {"n_ab": 0}, n_meas=32, stay=stay)
    assert not found.diagnostics["reliable"] and "measure.stay" in found.diagnostics["advice"]


def test_frozen_domains_are_caught_in_the_observables():
    ordered = {"n_ab": 0, "prior": {"name": "single_site"}}
    found = there_and_back(Theory(8, 8, 0.5, 1), 2000, ordered, n_meas=64, stay=800)
    assert "measure.stay" in found.content["estimates"]["susceptibility"].doubt


def test_the_slope_of_log_z_shares_the_doubts_of_the_action():
    there = {"scan_at": [0.2, 0.2705], "scan_blocks": 32, "n_meas": 32, "stay": 64}
    slopes = there_and_back(Theory(32, 32, 0.2, 0.022), 32, {"n_ab": 0}, **there).content["slopes"]
    assert "during a stay" in slopes["log_z"][1].doubt and not slopes["log_z"][0].doubt


@pytest.mark.parametrize(
    ("more", "saying"),
    [
        ("measure.independence_mh=true", "needs the weights"),
        ("measure.reverse=true", "needs the weights"),
        ("measure.stay=3", "too short"),
        ("measure.n_meas=16 measure.round_trip=false", "too few"),
    ],
)
def test_refusals(cli, more, saying):
    cli.refused(f"{LINE} {more}", saying=saying)


def _short_legs():
    trips.LEG_NUMBERS["fused"] = 2**18


@pytest.mark.slow
def test_a_stop_keeps_the_legs_of_a_trip_and_report_shows_the_result_so_far(cli):
    line = "measure n_ab=0 lattice.size=32 n_sb=5000 measure.round_trip=true measure.n_meas=64"
    often = "threads=1 checkpoint_seconds=0.02 hydra.run.dir=run"
    process, folder = cli.start(f"{line} {often}", prepare=_short_legs), cli.folder / "run"
    wait_until((folder / "results-so-far.h5").exists)
    wait_until(lambda: checkpoint(folder)["measurement"]["forward"]["under_way"])
    process.send(signal.SIGTERM)
    assert process.wait().status == 128 + signal.SIGTERM
    assert "unfinished" in cli.ok("report run").stdout
    cli.ok("measure resume=run threads=2", prepare=_short_legs)
    assert_same_numbers(cli.load("run"), cli.results(line, prepare=_short_legs))
    assert not (folder / "results-so-far.h5").exists()
