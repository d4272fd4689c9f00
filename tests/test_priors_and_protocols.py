import numpy as np
import pytest
from oracle import PAPER, SMALL, TABLE, Theory, free_field
from support import assert_agrees

from snfrun import Action, Lattice
from snfrun.schema import registry

CRITICAL = Theory(16, 4, 0.27, 0.022)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("kappa", [0.24, -0.2])
def test_the_free_field_prior_is_exact_without_interaction(cli, backend, kappa):
    theory = Theory(10, 6, kappa, 0.0)
    line = f"measure {theory} prior=free_field n_ab=0 n_sb=0 measure.n_meas=2e4 backend={backend}"
    results, exact = cli.results(line), free_field(theory)
    assert results.reliable and results.estimates["ess"].value == pytest.approx(1, abs=1e-12)
    assert results.estimates["log_z"].value == pytest.approx(exact.log_z, abs=1e-10)
    assert_agrees(results.estimates["phi2"], exact.phi2, 0.003)


@pytest.mark.parametrize(("kappa", "lam"), [(0.2, 0.022), (0.3, 0.022), (0.3, 1.145)])
def test_the_free_field_mass_solves_the_gap_equation(kappa, lam):
    a0 = registry.lookup("prior", "free_field")(Lattice(16, 8), Action.phi4(kappa, lam)).action.a
    phi2 = free_field(Theory(16, 8, kappa / a0, 0)).phi2 / a0
    assert a0 > 4 * kappa and a0 == pytest.approx(1 - 2 * lam + 6 * lam * phi2)


@pytest.mark.parametrize(("ns", "least_ess"), [(16, 0.96), (64, 0.88)])
def test_the_free_field_prior_needs_no_training(cli, ns, least_ess):
    theory = PAPER._replace(ns=ns)
    found = cli.results(f"measure {theory} prior=free_field n_ab=0 n_sb=6").estimates
    assert found["ess"].value >= least_ess
    assert_agrees(found["log_z"], TABLE[theory].log_z, 1e-3)


CHAIN = f"measure {CRITICAL} n_ab=0 n_sb=200 prior=chain prior.kappa=0.2 prior.lam=0.022"


def test_a_chain_prior_gives_differences_only(cli):
    results = cli.results(f"{CHAIN} measure.n_meas=2e4")
    change = TABLE[CRITICAL].log_z - TABLE[CRITICAL._replace(kappa=0.2)].log_z
    assert results.reliable
    assert_agrees(results.estimates["delta_log_z"], change, 0.01)
    assert_agrees(results.estimates["delta_free_energy"], -change / 64, 0.01 / 64)
    assert not {"log_z", "free_energy"} & results.estimates.keys() and "log_z0" not in results


def test_a_chain_that_is_not_thermalised_is_noticed(cli):
    results = cli.results(f"{CHAIN} measure.n_meas=5000 prior.thermalisation=2")
    assert not results.reliable and "prior.thermalisation" in results.diagnostics["advice"]


@pytest.mark.parametrize(
    ("choice", "fractions"),
    [
        ("protocol=linear", [0, 0.25, 0.5, 0.75, 1]),
        ("protocol=power protocol.exponent=2", [0, 1 / 16, 1 / 4, 9 / 16, 1]),
        ("protocol=table protocol.fractions=[0.5,0.4,0.9,1]", [0, 0.5, 0.4, 0.9, 1]),
    ],
)
def test_a_protocol_moves_all_three_coefficients(cli, choice, fractions):
    line = f"measure {SMALL} n_ab=0 n_sb=4 prior.sigma=0.5 measure.n_meas=100 {choice}"
    path, t = cli.results(line).read("protocol"), np.array(fractions)
    for name, expected in {"kappa": 0.2 * t, "a": 2 + (0.956 - 2) * t, "lam": 0.022 * t}.items():
        np.testing.assert_allclose(path[name], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theory", "n_sb", "gain"), [(CRITICAL._replace(kappa=0.2), 24, 1), (CRITICAL, 100, 1.2)]
)
def test_a_learned_protocol_against_the_linear_one(cli, theory, n_sb, gain):
    line = f"measure {theory} n_ab=0 n_sb={n_sb} measure.n_meas=2e5"
    linear, learned = (
        cli.results(line),
        cli.results(f"{line} protocol=learned protocol.samples=5000"),
    )
    assert learned.estimates["ess"].value > gain * linear.estimates["ess"].value
    assert_agrees(learned.estimates["log_z"], TABLE[theory].log_z, 0.01)
    kappa = learned.read("protocol/kappa")
    assert (kappa[0], kappa[-1]) == (0, theory.kappa) and (np.diff(kappa) > 0).all()
