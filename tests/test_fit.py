"""The quartic layer and its fit, the check for dropped modes, and the rounding floor."""

import copy
import itertools

import numpy as np
import pytest
import torch
import yaml
from oracle import PAPER, SMALL, TABLE, Theory, two_by_two
from scipy import stats
from support import ROOT, SIGMAS, analysed, assert_agrees, assert_same_numbers, make_flow, slow
from test_distributed import results_of_two
from test_docs import save_files

from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import KernelNoise, fused_program
from snfrun.backends.program import Batch
from snfrun.compute.build import build_flow
from snfrun.compute.fit import smooth_basis
from snfrun.compute.hook import Hook
from snfrun.config import values
from snfrun.solver.wish import changed

QUARTIC = "+experiment=phi4_16x8_quartic"
ORDERED = Theory(2, 2, 1.0, 0.3)
ONE_SIDED = """
import snfrun, torch

@snfrun.register("coupling", "one_sided")
class OneSided(snfrun.Coupling):
    size_independent = True

    def __init__(self, lattice, parity):
        super().__init__(lattice, parity)
        self.p = torch.nn.Parameter(torch.tensor([-1.0, 2.4, 0.0]))

    def scale_and_shift(self, frozen):
        h = sum(frozen.roll(step, axis) for step in (1, -1) for axis in (1, 2))
        return self.p[0] + 0 * h, self.p[1] + self.p[2] * h
"""


@pytest.fixture(scope="module")
def fitted(shared_cli):
    return shared_cli.results(f"train {QUARTIC} measure.n_meas=5e4 threads=1")


def varied(results, words):
    """The config of a run, with some keys changed."""
    pairs = (word.split("=") for word in words.split())
    return changed(values.parse(results.config), {key: yaml.safe_load(v) for key, v in pairs})


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": "quartic"},
        {"coupling": "stencil", "size": (2, 258), "prior": "free_field"},  # the prior is on torch
        {"coupling": ("mlp", {"width": 1}), "size": (2, 2)},  # the layers are
    ],
    ids=str,
)
@pytest.mark.parametrize("local", [False, True], ids=("full", "local"))
def test_each_trajectory_has_its_own_gradient(options, local):
    flow = make_flow(2, 2, **options)
    steps = flow.training_steps()
    reference = TorchProgram(flow, steps, local=local, noise=KernelNoise)
    expected = np.array([reference.gradient(Batch(1, 2, n, 1))[1] for n in range(3)])
    for program in (reference, fused_program(flow, steps, local)):
        rows = program.jacobian(Batch(1, 2, 0, 3))[1]
        np.testing.assert_allclose(rows, expected, atol=1e-4 * abs(expected).max())


def test_one_fitted_block_is_nearly_perfect_on_the_papers_lattice(fitted):
    assert fitted.reliable and fitted.estimates["ess"].value > 0.9995
    assert_agrees(fitted.estimates["log_z"], TABLE[PAPER].log_z, 1e-4)


@pytest.mark.parametrize(
    ("size", "least"), [(64, 0.97), pytest.param(256, 0.6, marks=pytest.mark.slow)]
)
def test_fitted_weights_serve_a_large_lattice(cli, fitted, size, least):
    line = f"measure run={fitted.path} lattice.size={size} measure.n_meas=1000"
    large = cli.results(f"{line} measure.check_samples=64")
    assert large.reliable and large.estimates["ess"].value > least
    assert large.diagnostics["check_samples"] == 64


def test_a_long_protocol_has_as_many_parameters_as_a_short_one():
    for blocks in (5, 40):
        basis = smooth_basis(make_flow(blocks, blocks, coupling="quartic"), 3).toarray()
        assert basis.shape == (14 * blocks, 14 * 3)
        at_knots = np.outer([1, 2, 3], np.arange(14))
        expected = np.outer(np.linspace(1, 3, blocks), np.arange(14))
        np.testing.assert_allclose(basis @ at_knots.ravel(), expected.ravel())


@pytest.mark.parametrize("choice", ["update=heatbath", *slow("update=hybrid")])
def test_a_fit_between_sweeps_at_large_lambda(cli, choice):
    theory = Theory(16, 4, 0.25, 0.5)
    line = f"train {QUARTIC} {theory} n_ab=12 n_sb=12 train.steps=8 measure.n_meas=1e4 {choice}"
    found = cli.results(line)
    assert found.estimates["work_variance"].value < found.read("training/loss_variance")[0] / 15
    assert found.reliable
    assert_agrees(found.estimates["log_z"], TABLE[theory].log_z, 3e-3)


@pytest.mark.parametrize("backend", ["fused", *slow("torch")])
def test_a_users_coupling_can_be_fitted(cli, backend):
    save_files(ROOT / "docs/architecture.md", cli.folder)
    line = f"train {SMALL} coupling=linear train=fit train.steps=6 n_ab=2 n_sb=2 backend={backend}"
    results = cli.results(f"{line} measure.n_meas=1e4 --plugin mine.py")
    assert results.estimates["work_variance"].value < results.read("training/loss_variance")[0] / 2
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.02)


def test_too_many_weights_are_refused(cli):
    cli.refused("train coupling=mlp train=fit", saying=["at most 1000", "train=quick"])
    cli.refused(f"train {QUARTIC} train.batch_size=20", saying="Raise it to 56")
    cli.refused("train train=fit", saying="Raise it to 1152")  # four of its blocks count


class Stopping(Hook):
    """Keeps what a checkpoint would, at every tick."""

    def __init__(self):
        super().__init__()
        self.checkpoints = []

    def tick(self):
        self.update_saved()
        self.checkpoints.append(copy.deepcopy((self.saved, self.flow.weights.detach())))


def test_a_fit_and_its_check_resume_to_the_same_digits(fitted):
    config = varied(fitted, "lattice.ns=4 n_ab=6 n_sb=6 train.steps=8 measure.n_meas=500")
    hook = Stopping()
    whole = analysed(config, hook)
    assert hook.checkpoints[5][0].optimizer["settled"] > 0
    assert "check 200" in hook.checkpoints[-1][0].measurement
    for saved, weights in (hook.checkpoints[5], hook.checkpoints[-1]):
        resumed = analysed(config, Hook(saved), weights)
        np.testing.assert_equal(resumed.work, whole.work)
        assert resumed.diagnostics == whole.diagnostics


@pytest.mark.slow
def test_ranks_and_threads_change_no_digit_of_a_fit(cli):
    line = f"train {QUARTIC} measure.n_meas=2e4"
    assert_same_numbers(results_of_two(cli, line), cli.results(f"{line} threads=3"))


TRIPS = "measure.round_trip=true measure.n_meas=200 update=hybrid update.cluster_every=0"


def test_a_dropped_mode_is_found_though_the_weights_look_sound(cli):
    """This layer moves every field to the positive one of the two ordered states."""
    (cli.folder / "mine.py").write_text(ONE_SIDED)
    line = f"train {ORDERED} coupling=one_sided train=fit n_ab=1 n_sb=0 measure.n_meas=2e4"
    found = cli.results(f"{line} --plugin mine.py")
    assert_agrees(found.estimates["log_z"], two_by_two(1.0, 0.3)["log_z"] - np.log(2), 0.01)
    assert found.diagnostics["missed_share"] == pytest.approx(0.5, abs=SIGMAS * 0.5 / 256**0.5)
    elsewhere = "lattice.ns=4 action.kappa=1.01 measure.scan_kappa=[1.005] measure.scan_blocks=20"
    moved = cli.results(f"measure run={found.path} {elsewhere} --plugin mine.py")
    assert not moved.scan["reliable"].any()
    trips = cli.results(f"measure run={found.path} {TRIPS} --plugin mine.py")
    for results in (found, moved, trips):
        (doubt,) = results.diagnostics["advice"].splitlines()
        assert not results.reliable and "does not reach" in doubt


@pytest.mark.slow
@pytest.mark.parametrize("theory", [Theory(16, 4, k, 0.022) for k in (0.27, 0.3, 0.32)], ids=str)
def test_no_fit_beyond_the_transition_is_reliable_and_wrong(fitted, theory):
    verdicts = []
    for seed, prior in itertools.product(range(5), ("free_field", "gaussian")):
        words = f"lattice.nt=4 action.kappa={theory.kappa} n_ab=4 prior.name={prior} seed={seed}"
        found = analysed(varied(fitted, f"{words} measure.n_meas=20000"), Hook())
        verdicts.append(found.diagnostics["reliable"])
        if verdicts[-1]:
            assert_agrees(found.content["estimates"]["log_z"], TABLE[theory].log_z, 0.1)
    assert not all(verdicts)
    assert any(verdicts) or theory.kappa > 0.31  # there no fit has an ESS above 0.02


def test_chains_that_drift_are_run_for_longer(fitted):
    config = varied(fitted, "action.kappa=0.3 measure.thermalisation=2 measure.n_meas=100")
    hook = Hook()
    analysed(config, hook)
    assert {"check 2", "check 4"} <= hook.saved.measurement.keys()


@pytest.mark.parametrize(
    "words", ["n_ab=1", *slow("lattice.ns=4 lattice.nt=4 n_ab=40 n_sb=40 train.steps=4")]
)
def test_the_floor_bounds_the_difference_from_float64(fitted, words):
    config = varied(fitted, f"{words} measure.n_meas=500")
    found, exact, batch = analysed(config, Hook()), build_flow(config), Batch(3, 0, 0, 2000)
    exact.place(torch.device("cpu"), torch.float64)
    exact.weights.detach().copy_(found.flow.weights.detach())
    single = fused_program(found.flow, found.flow.forward_steps()).sample(batch).work
    double = TorchProgram(exact, exact.forward_steps(), noise=KernelNoise).sample(batch).work
    bias = stats.trim_mean(single - double, 0.01)  # rounding may turn a decision of the heatbath
    assert abs(bias) < found.diagnostics["log_z_floor"]
    assert found.diagnostics["log_z_floor"] / exact.lattice.volume < 3e-8 * config.n_ab


def test_no_error_is_below_the_floor_and_no_target_is_chased_there(cli):
    """The prior is all but exact, so the jackknife's errors are tiny."""
    line = f"train {QUARTIC} {SMALL} action.lam=1e-9 train.steps=0 n_sb=2 measure.n_meas=2000"
    more = "measure.scan=true measure.reverse=true measure.target_error=1e-12 hydra.run.dir=run"
    outcome = cli(f"{line} {more} measure.pilot_samples=2000")
    assert outcome.status == 3 and "the least error that rounding allows" in outcome.stderr
    found = cli.load("run")
    floor = found.diagnostics["log_z_floor"]
    errors = [found.estimates[name].error for name in ("log_z", "log_z_reverse", "log_z_bar")]
    errors += [*found.scan["log_z"].error, found.estimates["free_energy"].error * SMALL.volume]
    assert errors == pytest.approx([floor] * 6, rel=1e-9, abs=0) and floor > 0
    assert found.attributes["n_meas"] < 10_000
    assert "below the floor from rounding" in outcome.stdout
