"""The hybrid update, staying at the target, scans along κ, and the adaptive protocol."""

import itertools

import numpy as np
import pytest
import torch
from oracle import PUBLISHED, TABLE, Theory, torus_term, transfer_matrix, two_by_two
from scipy import stats
from support import SIGMAS, assert_agrees, assert_standard_normal, computed, make_flow, slow

from snfrun import Action
from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import fused_program
from snfrun.backends.program import Batch
from snfrun.flow.blocks import Blocks
from snfrun.flow.steps import Record, Start, Sweep

HYBRID = "n_ab=0 prior=free_field update=hybrid protocol=adaptive"


def _exact_samples(flow, count):
    """By rejection from the prior, on a lattice of four sites or fewer."""
    fields = fused_program(flow, [Start(flow.prior)]).sample(Batch(1, 0, 0, count), True).fields
    phi = torch.tensor(fields)
    weight = torch.exp(flow.prior.action(phi) - flow.target(phi))
    uniform = torch.rand(count, generator=torch.Generator().manual_seed(0))
    return phi[uniform * weight.max() < weight]


@pytest.mark.parametrize("size", [(2, 2, 2), (2, 2, 1), (2, 4, 1)], ids=str)
@pytest.mark.parametrize("theory", [(0.12, 0.8), (-0.12, 0.8)], ids=str)
@pytest.mark.parametrize("kind", ["overrelaxation", "heatbath", "cluster"])
def test_each_update_keeps_the_distribution(size, theory, kind):
    """The kernels agree with these steps, on the same noise: see test_backends.py."""
    flow = make_flow(0, 1, size=size, theory=theory, update="hybrid", prior="single_site")
    before = _exact_samples(flow, 600_000)[:20_000]
    flow.prior.sample = lambda normal: before
    step = Sweep(getattr(flow.update, kind), flow.target)
    record = Record(flow.model, flow.target)
    program = TorchProgram(flow, [Start(flow.prior), record, *[step] * 3, record])
    _, records, after = program.sample(Batch(2, 0, 0, len(before)), keep_fields=True)
    assert len(before) > 2000 and (after != before.numpy()).mean() > 0.3
    for change in [
        *(records[1, 1:4] - records[0, 1:4]),
        np.diff(records[:, 4:].sum(1) ** 2, axis=0)[0],
    ]:
        assert abs(change.mean()) <= SIGMAS * stats.sem(change) + 1e-6


@pytest.mark.parametrize(
    ("theory", "least"), [((0.2705, 0.022), 0.9), ((0.54, 0.02), 0.6), ((0.5, 0.3), 0.6)], ids=str
)
def test_the_hybrid_sweeps_keep_moving_far_into_the_broken_phase(theory, least):
    flow = make_flow(0, 1, size=(8, 8), theory=theory, update="hybrid")
    steps = [Start(flow.prior), *Blocks(flow.update).at(flow.target, 300)]

    def fields(*more):
        return fused_program(flow, [*steps, *more]).sample(Batch(1, 0, 0, 32), True).fields

    for update in (flow.update.heatbath, flow.update.overrelaxation):
        assert (fields(Sweep(update, flow.target)) != fields()).mean() > least


def test_the_pattern_of_a_hybrid_update():
    options = {"heatbath_every": 3, "cluster_every": 4}
    blocks, action = Blocks(make_flow(0, 1, update=("hybrid", options)).update), Action(0, 1, 0)
    steps = blocks.at(action, 3) + blocks.at(action, 6, Record(None, action))
    letters = (type(getattr(step, "move", step)).__name__[0] for step in steps)
    assert "".join(letters) == "LOO" + "LCOROLOCOR"


@pytest.mark.parametrize("backend", ["fused", *slow("torch")])
@pytest.mark.parametrize("kappa", [0.3, -0.3])
def test_a_stay_sharpens_every_observable_and_leaves_the_work_alone(cli, backend, kappa):
    line = f"measure {Theory(2, 2, kappa, 1.145)} {HYBRID} n_sb=30 update.cluster_every=4"
    line += f" measure.n_meas=4000 backend={backend}"
    once, stayed = (cli.results(f"{line} measure.stay={stay}").estimates for stay in (0, 200))
    for name, exact in two_by_two(kappa, 1.145).items():
        if np.isfinite(exact):
            assert_agrees(stayed[name], exact, 0.05)
    assert stayed["phi2"].error < once["phi2"].error / 3
    assert stayed["log_z"].error == pytest.approx(once["log_z"].error, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_pulls_with_a_stay_have_mean_0_and_width_1(cli, backend):
    theory = Theory(2, 2, 0.3, 1.145)
    first = cli.results(
        f"measure {theory} {HYBRID} n_sb=24 protocol=linear update.cluster_every=8 "
        f"measure.n_meas=1000 measure.stay=24 backend={backend} threads=1"
    )
    runs = [computed(first.config | {"seed": seed}) for seed in range(100)]
    for name, exact in two_by_two(0.3, 1.145).items():
        assert_standard_normal([(run[name].value - exact) / run[name].error for run in runs])


@pytest.mark.parametrize("backend", ["fused", *slow("torch")])
def test_a_scan_along_kappa_is_exact_at_every_point(cli, backend):
    theory, kappas = Theory(8, 2, 0.3, 0.1), [0.1, 0.25, 0.2, 0.3]
    outcome = cli.ok(
        f"measure {theory} {HYBRID} n_sb=40 measure.scan_kappa=[0.1,0.25,0.2] measure.stay=20 "
        f"measure.scan_blocks=60 measure.n_meas=4000 measure.reverse=true backend={backend} "
        "hydra.run.dir=run"
    )
    results = cli.load("run")
    scan = results.read("scan")
    exact = np.array([transfer_matrix(theory._replace(kappa=kappa)) for kappa in kappas])
    assert scan["kappa"].tolist() == kappas and scan["lam"].tolist() == [0.1] * 4
    assert_agrees(scan["log_z"], exact[:, 0], 0.02)
    assert_agrees(scan["phi2"], exact[:, 1], 0.01)
    assert_agrees(results.estimates["log_z_reverse"], exact[-1, 0], 0.02)
    assert scan["binder"]["value"][-1] == pytest.approx(results.estimates["binder"].value)
    assert scan["reliable"].all() and outcome.stdout.count(" reliable\n") == 4


def test_each_point_of_a_scan_has_its_own_verdict(cli):
    line = f"measure {Theory(16, 4, 0.32, 0.022)} {HYBRID} measure.scan_kappa=[0.2] n_sb=8"
    results = cli.results(f"{line} measure.n_meas=2000")
    assert results.read("scan/reliable").tolist() == [True, False] and not results.reliable
    cli.refused(f"{line} measure.scan=true", saying="Choose one")


def test_a_scan_that_turns_back_to_the_default_kappa_says_so(cli):
    line = "measure lattice.size=2 n_ab=0 n_sb=4 measure.n_meas=20 measure.scan_kappa="
    ends = ("[0.25,0.3]", "[0.25,0.3] action.kappa=0.3", "[0.1,0.15]")
    assert ["set action.kappa=0.3" in cli.ok(line + end).stderr for end in ends] == [1, 0, 0]


@pytest.mark.slow
def test_a_long_scan_of_the_protocol_stays_small_and_exact(cli):
    theory = Theory(4, 2, 0.2, 0.6)
    line = f"measure {theory} n_ab=0 n_sb=5000 measure.scan=true measure.n_meas=400"
    results = cli.results(line)
    log_z = results.read("scan/log_z")
    assert len(results.estimates["log_z"].jackknife) == 401
    assert log_z["jackknife"].shape == (101, 5000)
    for stage in (1000, 3500, 5000):
        exact = transfer_matrix(Theory(4, 2, 0.2 * stage / 5000, 0.6 * stage / 5000)).log_z
        assert_agrees({name: log_z[name][stage - 1] for name in ("value", "error")}, exact, 0.005)


def test_an_adaptive_protocol_beats_the_linear_one_in_the_broken_phase(cli):
    theory = Theory(16, 4, 0.32, 0.022)
    line = f"measure {theory} {HYBRID} n_sb=1500 measure.n_meas=1000"
    adaptive, linear = cli.results(line), cli.results(f"{line} protocol=linear")
    assert_agrees(adaptive.estimates["log_z"], TABLE[theory].log_z, 0.03)
    variances = [results.estimates["work_variance"].value for results in (adaptive, linear)]
    assert variances[0] < variances[1] / 1.5
    assert all(a < b for a, b in itertools.pairwise(adaptive.read("protocol/lam")))


def test_knots_without_rounds_fix_the_protocol(cli):
    line = f"measure {Theory(4, 4, 0.2, 1)} n_ab=0 n_sb=4 protocol=adaptive measure.n_meas=20"
    results = cli.results(f"{line} protocol.knots=[0.2] protocol.rounds=0")
    assert results.read("protocol/lam") == pytest.approx([0, 0.1, 0.2, 0.6, 1])
    cli.refused(f"{line} protocol.knots=[0.5,0.2]", saying="must rise")


STRONG = "+experiment=phi4_3d_critical measure.n_meas=800"


@pytest.mark.parametrize(
    ("theory", "flow"),
    [
        (Theory(16, 16, 0.2705, 0.022), "+experiment=phi4_64x64_critical n_sb=200"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (Theory(32, 32, 0.2705, 0.022), "+experiment=phi4_64x64_critical n_sb=800"),
                (Theory(32, 32, 0.340301, 1.0), f"{STRONG} lattice.dim=2 prior=free_field"),
                (Theory(16, 16, 0.1923, 0.9, 3), STRONG),
            ]
        ),
    ],
    ids=("16×16", "32×32", "32×32, λ = 1", "16³"),
)
def test_published_values(cli, theory, flow):
    results = cli.results(f"measure measure.n_meas=1500 {flow} {theory}")
    assert results.reliable
    for name, (value, error) in PUBLISHED[theory].items():
        found = results.estimates[name]
        assert found.error < error, name
        assert abs(found.value - value) < SIGMAS * np.hypot(found.error, error), name


@pytest.mark.slow
def test_the_universal_difference_between_two_critical_tori(cli):
    """The lattice adds about 0.7/L² to it, which two sizes remove."""

    def difference(side, size):
        line = f"measure {HYBRID} update.heatbath_every=2 {size}"
        long, square = (
            cli.results(f"{line} {Theory(ns, nt, 0.340301, 1)}").estimates["log_z"]
            for ns, nt in ((4 * side, side), (2 * side, 2 * side))
        )
        return long - square

    coarse = difference(4, "n_sb=400 measure.n_meas=3e4")
    fine = difference(8, "n_sb=2000 measure.n_meas=3e4")
    assert_agrees((4 * fine - coarse) / 3, torus_term(4) - torus_term(1), 0.007)
