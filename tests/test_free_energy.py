"""The main job: ln Z is right, and so is its error bar."""

import re

import numpy as np
import pytest
from oracle import PAPER, SMALL, TABLE, Theory, free_field
from support import assert_agrees, assert_standard_normal, computed, slow

import snfrun
from snfrun.schema import registry

BACKENDS = ("fused", *slow("torch"))
TRAINING = "train.steps=20 train.batch_size=64 train.lr=0.01"
FLOWS = {"evolution": "n_ab=0 n_sb=12", "plain": "n_ab=3 n_sb=0", "snf": "n_ab=3 n_sb=6"}


def assert_exact(results, exact, precision):
    assert_agrees(results.estimates["log_z"], exact.log_z, precision)
    assert_agrees(results.estimates["phi2"], exact.phi2, precision)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    "theory",
    [Theory(4, 2, 0.12, 0.0), Theory(2, 2, 0.3, 1.145), SMALL],
    ids=("free", "strong", "weak"),
)
def test_every_kind_of_flow(cli, backend, flow, theory):
    # Layers that can only contract need a prior wider than the target, or the weights have no
    # variance; any width must give the same ln Z.
    # At strong coupling they must train gently: see the next test.
    training = "train.lr=0.001" if theory.lam > 1 else "train.steps=100"
    options = f"prior.sigma=1 {training} measure.n_meas=2e5" * (flow == "plain")
    results = cli.results(
        f"train {theory} {FLOWS[flow]} {TRAINING} measure.n_meas=5e4 {options} backend={backend}"
    )
    assert results.reliable and results.attributes["backend"] == backend
    assert_exact(results, TABLE[theory] if theory.lam else free_field(theory), 0.02)
    volume, estimates = theory.ns * theory.nt, results.estimates
    assert estimates["free_energy"].value == pytest.approx(-estimates["log_z"].value / volume)


def test_a_plain_flow_that_has_dropped_modes_is_marked_and_bar_is_right(cli):
    """Training on ⟨w⟩ makes a flow give up the rarer sign patterns of a double well."""
    theory = Theory(2, 2, 0.3, 1.145)
    results = cli.results(
        f"train {theory} {FLOWS['plain']} {TRAINING} prior.sigma=1 train.steps=100 "
        "measure.n_meas=5e4 measure.reverse=true"
    )
    assert not results.reliable
    assert_agrees(results.estimates["log_z_bar"], TABLE[theory].log_z, 0.01)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "theory",
    [t if t.lam > 0.1 or t.dim != 2 else slow(t)[0] for t in TABLE],
    ids=lambda theory: "-".join(map(str, theory)),
)
def test_every_row_of_the_table(cli, backend, theory):
    """In the broken phase the evolution must be very slow to cross the transition."""
    flow = "n_sb=3000" if theory.kappa == 0.3 > theory.lam else "n_sb=300"
    if abs(theory.kappa) in (0.29, 0.32, 0.5):  # beyond the plain heatbath
        flow = "n_sb=600 update=hybrid protocol=adaptive prior=free_field"
    if theory.lam == 10:  # the sites hardly change their sign, except in clusters
        flow = "n_sb=600 update=hybrid protocol=adaptive prior=single_site update.cluster_every=2"
    samples = 1000 if theory.nt == 8 or "hybrid" in flow else 3000
    results = cli.results(
        f"measure {theory} n_ab=0 {flow} measure.n_meas={samples} backend={backend}"
    )
    assert_exact(results, TABLE[theory], 0.06)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_snf_at_strong_coupling(cli, backend):
    theory = Theory(16, 4, 0.25, 0.5)
    line = f"train {theory} n_ab=4 n_sb=32 {TRAINING} measure.n_meas=1e4 backend={backend}"
    assert_exact(cli.results(line), TABLE[theory], 0.03)


OPTIONS = {
    "prior=chain": "prior.kappa=0.1 prior.thermalisation=20",
    "protocol=table": "protocol.fractions=[0.3,0.5,0.6,0.8,0.9,1]",
    "protocol=learned": "protocol.samples=2000 protocol.rounds=2",
}
COMPONENTS = [f"{kind}={name}" for kind in registry.KINDS for name in registry.components(kind)]
SHAPES = [
    *(f"coupling={name} coupling.scale=false" for name in ("cnn", "mlp", "stencil")),
    "coupling.width=2 coupling.depth=2 coupling.kernel_size=5",
    "update.sweeps=3",
    "prior.sigma=0.5 n_sb=40",
    "train.gradient=full",
    "prior=free_field coupling=mlp update=metropolis protocol=power",
    "n_ab=7 n_sb=5",
]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("choice", COMPONENTS + slow(*SHAPES))
def test_every_component(cli, backend, choice):
    results = cli.results(
        f"train {SMALL} n_ab=2 n_sb=6 {TRAINING} measure.n_meas=3e4 backend={backend} "
        f"{choice} {OPTIONS.get(choice, '')}"
    )
    if choice == "prior=chain":
        change = TABLE[SMALL].log_z - free_field(Theory(4, 4, 0.1, 0)).log_z
        assert_agrees(results.estimates["delta_log_z"], change, 0.01)
    else:
        assert_exact(results, TABLE[SMALL], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_pulls_have_mean_0_and_width_1(cli, backend):
    first = cli.results(f"measure {SMALL} n_ab=0 n_sb=48 measure.n_meas=2000 backend={backend}")
    seeds = 200 if backend == "fused" else 100
    runs = [computed(first.config | {"seed": seed}) for seed in range(seeds)]
    for name, exact in TABLE[SMALL]._asdict().items():
        assert_standard_normal([(run[name].value - exact) / run[name].error for run in runs])
    errors = np.array([run["free_energy"].error for run in runs])
    claimed = np.sqrt(np.mean([run["free_energy"].error_of_error ** 2 for run in runs]))
    assert errors.std() / errors.mean() < 0.06
    assert errors.std() == pytest.approx(claimed, rel=0.4)


def test_a_flow_that_is_too_short_is_marked(cli):
    outcome = cli.ok(f"measure {Theory(16, 4, 0.3, 0.022)} n_ab=0 n_sb=12 hydra.run.dir=short")
    assert not snfrun.load_results(cli.folder / "short").reliable
    assert "UNRELIABLE" in outcome.stdout and "Raise n_sb" in outcome.stdout


def test_the_summary_is_on_stdout_in_a_physicists_notation(cli):
    outcome = cli.ok("measure +experiment=phi4_16x8 n_ab=0 measure.n_meas=2e4")
    assert re.search(r"a²f +-0\.625\d+\(\d+\)\n", outcome.stdout)
    assert re.search(r"verdict +reliable.*\n +backend +fused", outcome.stdout)
    assert (cli.folder / outcome.stdout.split()[-1] / "results.h5").exists()
    assert "Measuring" in outcome.stderr and "Measuring" not in outcome.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "least_ess"),
    [
        ("+experiment=phi4_16x8", 0.88),
        ("+experiment=phi4_16x8_fast measure.target_error=1e-6", 0.99),
    ],
)
def test_the_experiments(cli, line, least_ess):
    results = cli.results(f"train {line}")
    assert results.reliable and results.estimates["ess"].value >= least_ess
    assert_exact(results, TABLE[PAPER], 1e-3)


@pytest.mark.slow
def test_fast_arithmetic_leaves_no_bias_in_a_long_run(cli):
    results = cli.results(f"measure {PAPER} n_ab=0 n_sb=100 measure.n_meas=4e6")
    assert_exact(results, TABLE[PAPER], 2.5e-4)
