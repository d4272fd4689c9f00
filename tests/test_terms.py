"""φ⁴ with an external field, a sextic term and a seam."""

import csv
import math

import numpy as np
import pytest
import strips
import torch
from oracle import Theory
from support import (
    ROOT,
    analysed,
    assert_agrees,
    assert_standard_normal,
    default_config,
    make_flow,
)

import snfrun
from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import KernelNoise, fused_program
from snfrun.backends.program import Batch
from snfrun.base.errors import InputError
from snfrun.compute.build import build_flow
from snfrun.flow.blocks import Blocks
from snfrun.flow.steps import Start, Sweep
from snfrun.schema import registry
from snfrun.solver.wish import changed

BATCH = Batch(key=2**40 + 5, step=3, first=7, size=21)
OFTEN = {"name": "hybrid", "heatbath_every": 2, "cluster_every": 2}
HYBRID = ("hybrid", {"heatbath_every": 2, "cluster_every": 1})
FLOWS = [
    {"size": (2, 10, 1), "prior": "free_field", "update": HYBRID},
    {"size": (6, 4, 2), "prior": "single_site", "update": "heatbath"},
    {"size": (2, 2, 2), "prior": "free_field", "update": HYBRID, "coupling": "quartic"},
    {"size": (4, 6, 3), "prior": "free_field", "update": "metropolis"},
    {"size": (2, 4, 4), "prior": ("chain", {"thermalisation": 2}), "update": HYBRID},
]
STRIP = Theory(2, 6, 0.2, -0.1)
ALL = {"field": 0.15, "sextic": 0.05, "seam": -0.6}


def test_the_action_of_a_config_is_that_of_the_manual():
    phi = np.random.default_rng(0).normal(size=(3, 2, 6))
    in_time = phi * np.roll(phi, -1, 2) * [1, 1, 1, 1, 1, -0.6]
    density = -0.4 * (in_time + phi * np.roll(phi, -1, 1)) + 1.2 * phi**2 - 0.1 * phi**4
    expected = (density - 0.15 * phi + 0.05 * phi**6).sum((1, 2))
    action = snfrun.Action.phi4(**default_config(STRIP, action=ALL).action)
    np.testing.assert_allclose(action(phi), expected)
    assert type(snfrun.Action.phi4(**default_config(Theory(2, 2, 0.1, 1)).action)) is snfrun.Action


@pytest.mark.parametrize("options", FLOWS, ids=str)
def test_the_kernels_agree_with_torch_on_the_same_noise(options):
    flow = make_flow(3, 3, theory=(0.15, -0.1, 0.2, 0.1, -0.5), spread=0.05, **options)

    def both(steps):
        return fused_program(flow, steps), TorchProgram(flow, steps, noise=KernelNoise)

    for steps in (flow.forward_steps(scan=True, stay=2), flow.reverse_steps(2)):
        fused, reference = (program.sample(BATCH, keep_fields=True) for program in both(steps))
        for found, expected in zip(fused, reference, strict=True):
            np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-4)
    fused, reference = (program.gradient(BATCH)[1] for program in both(flow.training_steps()))
    np.testing.assert_allclose(fused, reference, atol=1e-4 * reference.abs().max().item())


@pytest.mark.parametrize(
    ("terms", "prior", "update"),
    [
        (ALL, "free_field", OFTEN),
        (ALL, "gaussian", {"name": "metropolis", "sweeps": 2}),
        (ALL | {"seam": 1.0}, "single_site", {"name": "heatbath"}),
        (ALL | {"seam": 1.0, "field": -2.0}, "free_field", OFTEN),
    ],
)
def test_every_observable_on_a_strip(terms, prior, update):
    sections = {"prior": {"name": prior}, "update": update, "measure": {"n_meas": 20_000}}
    analysis = analysed(default_config(STRIP, action=terms, n_ab=0, n_sb=40, **sections))
    exact = strips.exact(STRIP, **terms)
    left_out = {"correlator", "correlation_length"} if terms["seam"] != 1 else set()
    assert exact.keys() - analysis.estimates.keys() == left_out
    assert analysis.diagnostics["reliable"]
    for name in exact.keys() - left_out:
        assert_agrees(analysis.estimates[name], exact[name], 0.06)


def test_a_free_field_is_its_own_prior():
    theory, terms = Theory(2, 6, 0.2, 0.0), {"field": 0.3, "seam": -0.6}
    flow = {"n_ab": 0, "n_sb": 0, "prior": {"name": "free_field"}, "measure": {"n_meas": 20_000}}
    found = analysed(default_config(theory, action=terms, **flow)).estimates
    exact = strips.exact(theory, **terms)
    assert found["log_z"].value == pytest.approx(exact["log_z"], abs=1e-5)
    for name in ("magnetisation", "action_density", "susceptibility"):
        assert_agrees(found[name], exact[name], 0.02)


def test_the_free_field_prior_may_be_lighter_than_a_periodic_one_could():
    flow = make_flow(0, 2, size=(2, 4), theory=(0.7, 1, 0, 0, -1), prior="free_field")
    assert flow.actions()[0].a < 4 * 0.7
    with pytest.raises(InputError, match="no partition function"):
        flow.model.check_action(flow.prior.action._replace(a=2.3), 0)


@pytest.mark.parametrize(
    "theory", [(0.2, -0.1, 0, 0.02), (0.2, -1, 0, 0.2), (0.5, -0.3, 0.1, 0.01), (0.1, 0.1, 20)]
)
def test_the_hybrid_keeps_moving_far_from_zero(theory):
    flow = make_flow(0, 1, size=(8, 8), theory=theory, update="hybrid")
    start = [Start(flow.prior), *Blocks(flow.update).at(flow.target, 200)]
    before = fused_program(flow, start).sample(BATCH, keep_fields=True).fields
    for move in (flow.update.heatbath, flow.update.overrelaxation):
        program = fused_program(flow, [*start, Sweep(move, flow.target)])
        assert (program.sample(BATCH, keep_fields=True).fields != before).mean() > 0.3


def test_a_flow_that_stays_in_a_metastable_phase_is_unreliable():
    """A uniform field of φ² ≈ 300 has by far the least action, behind a high barrier."""
    flow = {"n_ab": 0, "n_sb": 30, "prior": {"name": "gaussian"}, "measure": {"n_meas": 2000}}
    flow["update"] = {"name": "metropolis", "step": 0.7}
    config = default_config(Theory(4, 4, 0.1, -0.02), action={"sextic": 4e-5}, **flow)
    analysis = analysed(config)
    assert analysis.estimates["phi2"].value < 1
    assert analysis.diagnostics["missed_share"] > 0.3 and not analysis.diagnostics["reliable"]
    trips = analysed(changed(config, {"measure.round_trip": True, "measure.n_meas": 64}))
    assert trips.estimates["phi2"].value < 1 and "another phase" in trips.diagnostics["advice"]


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(registry, "_users", {kind: {} for kind in registry._users})
    return snfrun.register


def test_a_plugin_that_cannot_serve_a_term_is_refused_by_name(register):
    @register("update", "still")
    class Still(snfrun.Update):
        def forward(self, phi, h, action, normal, uniform):
            return phi

    @register("protocol", "bent")
    class Bent(snfrun.Protocol):
        def actions(self, start, end):
            return [end] * (self.stages - 1)

    scan = {"scan_over": "seam", "scan_at": [1.0]}
    for kind, name in (("update", "still"), ("protocol", "bent")):
        sections = {kind: {"name": name}, "action": {"seam": 0.0}, "measure": scan}
        with pytest.raises(InputError, match=f"{kind}={name} cannot serve action.seam"):
            build_flow(default_config(Theory(2, 2, 0.1, 1), **sections))


def test_the_other_plugins_serve_the_terms(register):
    @register("prior", "narrow")
    class Narrow(snfrun.Prior):
        def __init__(self, lattice, target):
            super().__init__(lattice, target)
            _kappa, a, _lam = target
            self.action = snfrun.Action(0, a, 0)
            self.log_z0 = lattice.volume / 2 * math.log(math.pi / a)

        def sample(self, normal):
            return normal / (2 * self.action.a) ** 0.5

    @register("protocol", "square")
    class Square(snfrun.Protocol):
        def fraction(self, stage):
            return (stage / self.stages) ** 2

    @register("coupling", "shift")
    class Shift(snfrun.Coupling):
        def scale_and_shift(self, frozen):
            return torch.zeros_like(frozen), torch.full_like(frozen, 0.05)

    for name in ("magnetisation", "field"):
        register("observable", name)(lambda phi: (phi**2).mean((1, 2)))
    chosen = {"prior": "narrow", "protocol": "square"}
    sections = {kind: {"name": name} for kind, name in chosen.items()}
    config = default_config(
        STRIP, action=ALL, n_ab=0, n_sb=20, measure={"n_meas": 4000}, **sections
    )
    found, exact = analysed(config).estimates, strips.exact(STRIP, **ALL)
    assert_agrees(found["log_z"], exact["log_z"], 0.02)
    for name in ("magnetisation", "field"):
        assert_agrees(found[name], exact["phi2"], 0.02)


def test_an_action_without_a_lower_bound_is_refused():
    scan = {"scan_over": "sextic", "scan_at": [0.0]}
    with pytest.raises(InputError, match=r"action\.lam=-0\.1 with measure\.scan_at=0"):
        default_config(STRIP, action=ALL, measure=scan)
    with pytest.raises(InputError, match=r"action\.seam=3\.0 is too strong"):
        default_config(Theory(2, 2, 0.2, 0), action={"seam": 3.0})


def test_a_relative_scan_over_the_seam():
    theory, seams = Theory(2, 4, 0.7, 1), [1.0, 0.0, -1.0]
    measure = {"scan_over": "seam", "scan_at": seams[:-1], "relative": True, "scan_blocks": 200}
    sections = {"n_ab": 0, "n_sb": 20, "update": OFTEN, "measure": measure | {"n_meas": 2000}}
    scan = analysed(default_config(theory, action={"seam": -1.0}, **sections)).content["scan"]
    exact = np.array([strips.exact(theory, seam=seam)["log_z"] for seam in seams])
    assert list(scan["seam"]) == seams and scan["reliable"].all()
    assert_agrees(scan["delta_log_z"], exact - exact[0], 0.03)


def solved(cli, theory, terms, seed):
    given = (f"action.{name}={value}" for name, value in terms.items())
    return cli.results(f"solve {theory} seed={seed}", *given).estimates


def _table():
    with (ROOT / "tests/exact_terms.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_solve_gives_the_table(cli):
    for seed, row in enumerate(_table()):
        theory = Theory(int(row["ns"]), int(row["nt"]), float(row["kappa"]), float(row["lam"]))
        found = solved(cli, theory, {term: float(row[term]) for term in ALL}, seed)
        for name in ("log_z", "magnetisation"):
            if row[name]:
                assert_agrees(found[name], float(row[name]), 0.03)


def random_theories(count):
    """Chains and strips with one to three of the terms, and λ < 0 in half of those with g > 0."""
    rng = np.random.default_rng(0)
    for number in range(count):
        dim, mask = 1 + number % 2, 1 + number % 7
        field = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0)
        seam = rng.choice([-1, 0, rng.uniform(-1.5, 1.5)])
        values = {"field": field, "sextic": 10 ** rng.uniform(-1.5, 0), "seam": seam}
        terms = {k: round(float(v), 4) for i, (k, v) in enumerate(values.items()) if mask >> i & 1}
        lam = 10 ** rng.uniform(-1.5, 0.5)
        if "sextic" in terms and rng.random() < 0.5:
            lam = -rng.uniform(0, 1.5) * terms["sextic"] ** 0.5
        kappa, nt = rng.uniform(-0.5, 0.9) / dim, int(rng.choice([2, 4, 8, 12]))
        yield Theory(2, nt, round(kappa, 4), round(lam, 4), dim), terms


@pytest.mark.slow
def test_solve_gives_a_hundred_random_theories(cli):
    pulls = []
    for seed, (theory, terms) in enumerate(random_theories(100)):
        found, exact = solved(cli, theory, terms, seed), strips.exact(theory, **terms)
        pulls.append((found["log_z"].value - exact["log_z"]) / found["log_z"].error)
        for name in exact.keys() & found.keys():
            if not found[name].doubt:
                sigmas = abs(found[name].value - exact[name]) / found[name].error
                assert not np.any(sigmas > 4.5), (theory, terms, name, sigmas)
    print(f"pulls: {np.mean(pulls):.2f} ± {np.std(pulls):.2f}")
    assert_standard_normal(pulls)
    assert np.abs(pulls).max() < 4 and np.std(pulls) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "trips", ["", pytest.param("measure.round_trip=true", marks=pytest.mark.slow)]
)
def test_solve_gives_the_ratio_of_antiperiodic_to_periodic(cli, trips):
    theory, scan = Theory(2, 4, 0.4, 1), "measure.scan_over=seam measure.scan_at=[1]"
    found = cli.results(f"solve {theory} action.seam=-1 {scan} measure.relative=true {trips}")
    ratio = strips.exact(theory, seam=-1)["log_z"] - strips.exact(theory)["log_z"]
    assert_agrees(found.estimates["delta_log_z"], ratio, 0.01)
