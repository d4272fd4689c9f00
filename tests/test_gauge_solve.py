"""`solve` and round trips on gauge theories: exact values, frozen modes, and the pressure."""

import csv

import numpy as np
import pytest
from support import analysed, assert_agrees
from test_gauge import config_of

from snfrun.theories.gauge import exact

pytestmark = pytest.mark.slow


def test_solve_takes_layers_where_they_pay_and_its_choice_repeats(cli):
    results = cli.results("solve action=u1 action.beta=4")
    assert results.reliable and results.config["n_ab"] == 3 * results.config["n_sb"]
    assert_agrees(results.estimates["log_z"], exact.log_z("u1", 4, 64), 0.01)
    again = cli.results("train", results.path.with_name("choice.yaml"))
    np.testing.assert_array_equal(again.work, results.work)


@pytest.mark.parametrize(("group", "beta", "layers"), [("su2", 3, 200), ("su3", 4, 0)])
def test_round_trips_on_a_large_lattice(group, beta, layers):
    found = analysed(
        config_of(
            f"action={group} action.beta={beta} lattice.size=128 n_sb=100 n_ab={layers} "
            "measure.round_trip=true measure.n_meas=24 measure.stay=64 train.steps=0"
        )
    )
    assert found.diagnostics["reliable"] and found.diagnostics["gap"] > 10
    assert_agrees(found.estimates["log_z"], exact.log_z(group, beta, 128**2), 15)
    assert_agrees(found.estimates["plaquette"], exact.plaquette(group, beta, 128**2), 2e-4)


@pytest.mark.parametrize(("size", "beta"), [(8, 12), (16, 7)])
@pytest.mark.parametrize("flow", ["n_sb=20", "n_sb=300 update=hybrid", "n_sb=1000 n_ab=2000"])
def test_round_trips_never_pass_off_frozen_topology(size, beta, flow):
    line = f"action=u1 lattice.size={size} action.beta={beta} train.steps=0 {flow}"
    found = analysed(config_of(f"{line} measure.round_trip=true measure.n_meas=64"))
    estimates = found.content["estimates"]
    assert "measure.stay" in estimates["charge_squared"].doubt
    assert not found.diagnostics["settled"]
    if found.diagnostics["reliable"]:
        assert_agrees(estimates["log_z"], exact.log_z("u1", beta, size**2), 10)


def test_a_quick_scan_across_the_first_order_transition_is_marked():
    found = analysed(
        config_of(
            "action=su3 lattice.dim=4 lattice.ns=8 lattice.nt=4 action.beta=5.8 n_sb=20 "
            "measure.scan_at=[5.4,5.7] measure.relative=true measure.scan_blocks=20 "
            "measure.thermalisation=40 measure.round_trip=true measure.stay=24 measure.n_meas=24"
        )
    )
    scan = found.content["scan"]
    assert not scan["reliable"][1] and scan["polyakov"][1].doubt


def test_the_pressure_of_su2(cli):
    """It rises beyond the transition at β = 1.88, and stays below that of free gluons."""
    small = "lattice.ns=4 lattice.nt=2,4 action.beta=2.4 measure.scan_at=[1.4,1.7,2.1]"
    asked = "measure.minutes=null measure.target_error=4e-4 hydra.sweep.dir=su2"
    cli.ok(f"solve -m +experiment=su3_pressure action=su2 {small} {asked}")
    cli.ok("report su2")
    with (cli.folder / "su2/report/pressure.csv").open(encoding="utf-8-sig") as file:
        rows = [(float(r["pressure"]), float(r["pressure_error"])) for r in csv.DictReader(file)]
    (zero, _), (cold, _), (warm, _), (hot, error) = rows
    free_gluons = 3 * np.pi**2 / 45 * 2  # at N_t = 2 a lattice has less than twice the continuum's
    assert zero == 0 and abs(cold) < 0.1 < warm < hot < free_gluons and error < 0.02
