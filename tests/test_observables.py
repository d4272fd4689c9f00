"""Observables, saved fields, the scan and the independence chain."""

import numpy as np
import pyerrors
import pytest
from oracle import SMALL, Theory, free_correlator, free_field, transfer_matrix, two_by_two
from support import SIGMAS, assert_agrees, no_bytecode, slow

from snfrun.words.summary import summary

BACKENDS = ("fused", *slow("torch"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_free_field_against_its_closed_forms(cli, backend):
    theory = Theory(4, 6, 0.2, 0.0)
    found = cli.results(f"measure {theory} n_ab=0 n_sb=16 backend={backend}").estimates
    phi2, chi = free_field(theory).phi2, 0.5 / (1 - 4 * theory.kappa)
    for name, exact in {
        "phi2": phi2,
        "phi4": 3 * phi2**2,
        "abs_magnetisation": (2 * chi / (np.pi * 24)) ** 0.5,
        "susceptibility": chi,
        "abs_susceptibility": chi * (1 - 2 / np.pi),
        "binder": 0,
        "action_density": 0.5,
        "correlator": free_correlator(theory),
        "effective_mass": np.arccosh(1 / (2 * theory.kappa) - 1),
    }.items():
        assert_agrees(found[name], exact, 0.04)


@pytest.mark.parametrize("backend", BACKENDS)
def test_reweighting_and_the_chain_at_strong_coupling(cli, backend):
    results = cli.results(
        f"measure {Theory(2, 2, 0.3, 1.145)} n_ab=0 n_sb=8 measure.n_meas=1e5 "
        f"measure.independence_mh=true backend={backend}"
    )
    found = results.estimates
    for name, exact in two_by_two(0.3, 1.145).items():
        assert_agrees(found[name], exact, 0.03)
        if name != "log_z":
            assert_agrees(found[f"mh_{name}"], exact, 0.03)
    assert found["mh_tau_int"].value > 1 and found["mh_phi2"].error > found["phi2"].error
    # In equilibrium the acceptance is ⟨min(weight, weight′)⟩ / ⟨weight⟩ over independent pairs.
    weights = np.exp(-results.work)
    rate = np.minimum(weights, np.roll(weights, 1)).mean() / weights.mean()
    assert_agrees(found["mh_acceptance"], rate, 0.01)


@pytest.fixture(scope="module", params=BACKENDS)
def everything(shared_cli, request):
    return shared_cli.results(
        f"train {Theory(4, 2, 0.2, 0.6)} n_ab=3 n_sb=5 train.steps=40 measure.n_meas=6e4 "
        "measure.scan=true measure.reverse=true measure.thermalisation=40 "
        f"measure.independence_mh=true measure.save_configs=50001 backend={request.param}"
    )


def test_the_schwinger_dyson_identity(everything):
    """⟨φ ∂S/∂φ⟩ = 1 at each site, which is 2⟨S⟩/V + 2λ⟨φ⁴⟩ = 1."""
    density, phi4 = (everything.estimates[name] for name in ("action_density", "phi4"))
    assert_agrees(type(phi4).of(2 * density.jackknife + 2 * 0.6 * phi4.jackknife), 1, 0.02)


def test_saved_fields_carry_their_weights(everything):
    configs = everything.read("configs")
    assert configs["phi"].shape == (50001, 4, 2)
    np.testing.assert_array_equal(configs["log_weight"], -everything.work[:50001])
    weights = np.exp(configs["log_weight"]) / np.exp(configs["log_weight"]).sum()
    deviation = (configs["phi"] ** 2).mean((1, 2)) - transfer_matrix(Theory(4, 2, 0.2, 0.6)).phi2
    assert abs(weights @ deviation) < SIGMAS * np.linalg.norm(weights * deviation) < 0.01


def test_every_point_of_the_scan_is_exact(everything):
    scan, fractions = everything.read("scan"), np.arange(1, 6) / 5
    for name, expected in {
        "kappa": 0.2 * fractions,
        "lam": 0.6 * fractions,
        "a": 1 - 1.2 * fractions,
    }.items():
        np.testing.assert_allclose(scan[name], expected)
    exact = np.array([transfer_matrix(Theory(4, 2, 0.2 * t, 0.6 * t)) for t in fractions])
    assert_agrees(scan["log_z"], exact[:, 0], 0.01)
    assert_agrees(scan["phi2"], exact[:, 1], 0.01)
    assert scan["ess"]["value"][-1] == pytest.approx(everything.estimates["ess"].value)


def test_the_scan_of_a_pure_evolution(cli):
    scan = cli.results(f"measure {SMALL} action.lam=0 n_ab=0 n_sb=10 measure.scan=true").read(
        "scan"
    )
    exact = [free_field(Theory(4, 4, 0.02 * stage, 0)).log_z for stage in range(1, 11)]
    assert_agrees(scan["log_z"], exact, 0.003)


def test_plain_reweighting(cli):
    theory = Theory(2, 2, 0.05, 0.5)
    results = cli.results(f"measure {theory} n_ab=0 n_sb=0")
    assert_agrees(results.estimates["log_z"], two_by_two(0.05, 0.5)["log_z"], 0.003)
    assert results.estimates["work_mean"].value == pytest.approx(results.work.mean())
    assert results.estimates["work_variance"].value == pytest.approx(results.work.var(ddof=1))


def test_pyerrors_reproduces_every_scalar_estimate(everything):
    scalars = [e for e in everything.estimates.values() if np.ndim(e.value) == 0]
    assert len(scalars) > 20
    for estimate in scalars:
        assert len(estimate.jackknife) <= 1001
        imported = pyerrors.import_jackknife(estimate.jackknife, "run")
        imported.gamma_method(S=0)
        assert (imported.value, imported.dvalue) == pytest.approx((estimate.value, estimate.error))


def test_a_chain_that_is_too_short_makes_the_result_unreliable(cli):
    line = f"measure {SMALL} n_ab=0 n_sb=24 measure.n_meas=180"
    assert cli.results(line).reliable
    results = cli.results(f"{line} measure.independence_mh=true")
    assert not results.reliable and "chain is too short" in results.diagnostics["advice"]


OWN = """
import snfrun

@snfrun.register("observable", "{name}")
def mine(phi):
    return {formula}
"""


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_users_observable_is_treated_like_the_others(cli, backend):
    (cli.folder / "mine.py").write_text(OWN.format(name="square", formula="(phi**2).mean((1, 2))"))
    line = f"measure {SMALL} n_ab=0 measure.n_meas=500 backend={backend} measure.stay=5"
    for scan in ("measure.scan=true", "measure.scan_kappa=[0.1] measure.independence_mh=true"):
        results = cli.results(f"{line} {scan} --plugin mine.py")
        for group in ("estimates", "scan"):
            mine, ours = (results.read(f"{group}/{name}/jackknife") for name in ("square", "phi2"))
            np.testing.assert_allclose(mine, ours, rtol=1e-6)
    np.testing.assert_array_equal(results.work, cli.results(f"{line} {scan}").work)
    assert "\n  square " in summary(results) and "mh_square" in results.estimates


@pytest.mark.parametrize(
    ("name", "formula", "saying"),
    [("ess", "0", "choose another"), ("x", "phi.mean()", "for each field"), ("x", "1 / 0", "'x'")],
)
def test_a_slip_in_a_users_observable_is_refused(cli, name, formula, saying):
    (cli.folder / "mine.py").write_text(OWN.format(name=name, formula=formula))
    cli.refused("measure n_ab=0 --plugin mine.py", saying=saying, prepare=no_bytecode)
