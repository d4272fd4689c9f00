"""A user's theory: its results against exact ones, its update, and what is refused."""

import math
from pathlib import Path

import numpy as np
import pytest
import strips
import torch
from oracle import Theory
from own_theories import Pair, Quartic, exact_pair
from support import ROOT, analysed, assert_agrees, assert_same_numbers, default_config
from test_distributed import results_of_two
from test_docs import blocks
from test_stale import stop

import snfrun
from snfrun.backends.eager import TorchProgram
from snfrun.backends.program import Batch
from snfrun.compute.build import build_flow
from snfrun.config import values
from snfrun.flow.steps import Sweep
from snfrun.schema import registry
from snfrun.theories.custom import pilots
from snfrun.vetting import trial

EXAMPLE = blocks(ROOT / "docs/own-theory.md", "python")[0]
MINE = ("--plugin", "mine.py")
SMALL = "action=sine_gordon lattice.size=4 n_sb=6 measure.n_meas=300 threads=1"
STRIP = Theory(2, 4, 0.3, 0.5)
CHAIN = Theory(2, 4, 0, 0, dim=1)
FIXED = {"name": "hmc", "step": 0.3, "leapfrogs": 3}


@pytest.fixture(autouse=True)
def _own_folder_and_registry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_users", {kind: {} for kind in registry._users})
    snfrun.register("action", "quartic")(Quartic)
    snfrun.register("action", "pair")(Pair)
    Path("mine.py").write_text(EXAMPLE)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def config_of(name, lattice=STRIP, action=None, **sections):
    tree = default_config(lattice).as_dict() | {"action": {"name": name, **(action or {})}}
    tree |= {"n_ab": 0, "n_sb": 12, "prior": {"name": "gaussian"}, "update": {"name": "hmc"}}
    tree["coupling"] = {"name": "stencil"}
    for key, value in sections.items():
        tree[key] = tree[key] | value if key in ("train", "measure") else value
    return values.parse(tree)


def total(density):
    return density.flatten(1).sum(1)


def kinetic(phi):
    return total((phi.roll(1, 1) - phi) ** 2 + (phi.roll(1, 2) - phi) ** 2)


def theory_of(formula, count=1):
    class Mine(snfrun.Theory):
        components = count

        def action(self, phi):
            return formula(phi)

    snfrun.register("action", "mine")(Mine)
    return "mine"


def test_phi4_written_by_a_user_has_the_exact_values_of_the_built_in_one():
    measure = {"n_meas": 4000, "stay": 4}
    found = analysed(config_of("quartic", action={"hopping": 0.3}, n_sb=24, measure=measure))
    assert found.diagnostics["reliable"]
    names = {"log_z", "correlator", *found.flow.model.description.observables}
    assert len(names) == 8
    for name in names:
        assert_agrees(found.content["estimates"][name], strips.exact(STRIP)[name], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coupling", "dtype", "train"),
    [
        ("stencil", "float32", {"method": "fit", "steps": 3}),
        ("cnn", "float64", {"steps": 4}),
        ("mlp", "float32", {"steps": 4, "gradient": "full"}),
    ],
)
def test_two_components_with_layers(coupling, dtype, train):
    measure = {"n_meas": 4000, "reverse": True, "thermalisation": 20}
    flow = {"n_ab": 2, "coupling": {"name": coupling}, "dtype": dtype, "train": train}
    found = analysed(config_of("pair", CHAIN, measure=measure, **flow))
    assert found.diagnostics["reliable"]
    for name, exact in exact_pair(4, 2).items():
        assert_agrees(found.content["estimates"][name], exact, 0.02)
    assert_agrees(found.content["estimates"]["log_z_bar"], exact_pair(4, 2)["log_z"], 0.01)


@pytest.mark.parametrize("relative", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_two_components_in_a_scan_along_a_whole_number(relative):
    measure = {"scan_at": [3], "relative": relative, "thermalisation": 20, "n_meas": 4000}
    found = analysed(config_of("pair", CHAIN, measure=measure)).content
    scan, exact = found["scan"], [exact_pair(4, power) for power in (3, 2)]
    assert scan["power"].tolist() == [3, 2] and scan["reliable"].all()
    log_z = np.array([one["log_z"] for one in exact]) - relative * exact[0]["log_z"]
    assert_agrees(scan["delta_log_z" if relative else "log_z"], log_z, 0.02)
    for name in ("phi2", "action_density"):
        assert_agrees(scan[name], np.array([one[name] for one in exact]), 0.02)
    assert_agrees(found["estimates"]["correlator"], exact[1]["correlator"], 0.02)


def accepted_shares(flow, count):
    """Along a whole trajectory of the flow, with the steps that it takes."""
    program, shares = TorchProgram(flow, flow.forward_steps()), []

    def noting(step, field, *rest):
        new = Sweep.__call__(step, field, *rest)
        shares.append(((new != field).flatten(1).any(1).double().mean(), step.constants[0]))
        return new

    program.calls[Sweep], flow.update.compiles = noting, True
    program.sample(Batch(0, 0, 0, count))
    return np.array(shares).T


@pytest.mark.slow
def test_the_step_is_tuned_for_the_size_of_the_lattice_and_the_whole_way():
    steps = []
    for size, sigma, exponent in ((4, None, 1), (32, None, 1), (4, 30.0, 12), (4, 0.01, 0.1)):
        parts = {
            "prior": {"name": "gaussian", "sigma": sigma},
            "protocol": {"name": "power", "exponent": exponent},
        }
        flow = build_flow(config_of("quartic", Theory(size, size, 0, 0), n_sb=160, **parts))
        shares, step = accepted_shares(flow, 12)
        assert all(0.6 < part.mean() < 0.92 for part in np.split(shares, 4)), (size, sigma)
        steps.append(step[-1])
    assert 1.8 < steps[0] / steps[1] < 5  # the fourth root of the volume gives 2.8


@pytest.mark.parametrize("width", [0.004, 250.0])
def test_the_fitted_width_is_that_of_a_gaussian(width):
    flow = build_flow(config_of(theory_of(lambda phi: total(phi**2) / (2 * width**2))))
    assert flow.prior.sigma == pytest.approx(width, rel=0.05)


def test_a_leapfrog_that_diverges_is_rejected():
    update = {"name": "hmc", "step": 1e4, "leapfrogs": 8}
    flow = build_flow(config_of("quartic", n_sb=2, update=update))
    assert not accepted_shares(flow, 50)[0].any()


@pytest.mark.parametrize("step", [0.3, 3.0])
def test_the_full_gradient_is_the_slope_of_the_work(step):
    """At the larger step most trajectories diverge."""
    update = FIXED | {"step": step, "leapfrogs": 8}
    flow = build_flow(config_of("pair", CHAIN, n_ab=3, n_sb=3, update=update))
    flow.place(torch.device("cpu"), torch.float64)
    program, batch = TorchProgram(flow, flow.training_steps()), Batch(0, 0, 0, 16)
    direction = torch.randn(len(flow.weights), generator=torch.Generator().manual_seed(0)).double()
    slope, works = program.gradient(batch)[1] @ direction, []
    for shift in (1e-7, -2e-7):
        flow.weights.detach().add_(shift * direction)
        works.append(program.sample(batch).work.sum())
    assert slope == pytest.approx((works[0] - works[1]) / 2e-7, rel=1e-4)


def test_float32_fields_lose_no_digits_of_a_large_action():
    """In float32, this sum would be rounded to a multiple of 4."""
    name = theory_of(lambda phi: total(phi**2 / 2 + 1e4 + 0.1))
    prior, lattice = {"name": "gaussian", "sigma": 1.0}, Theory(64, 64, 0, 0)
    config = config_of(name, lattice, n_sb=2, prior=prior, update=FIXED, measure={"n_meas": 20})
    exact = 64**2 * (math.log(2 * math.pi) / 2 - 1e4 - 0.1)
    assert analysed(config).content["estimates"]["log_z"].value == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_the_floor_covers_the_rounding_of_a_perfect_flow():
    """Each layer scales every site by the same rounded factor, so the errors add up."""
    layers, scale = 8, 0.0137
    width = 0.7 * math.exp(layers * scale)
    name = theory_of(lambda phi: total(phi**2) / (2 * width**2))
    flow = {"n_ab": layers, "n_sb": 0, "prior": {"name": "gaussian", "sigma": 0.7}}
    sizes = {"train": {"steps": 0}, "measure": {"n_meas": 100, "thermalisation": 2}}
    config = config_of(name, Theory(16, 16, 0, 0), update=FIXED, **flow, **sizes)
    found = analysed(config, weights=torch.tensor([0, 0, scale, 0]).repeat(2 * layers))
    miss = abs(found.content["estimates"]["log_z"].value - 128 * math.log(2 * math.pi * width**2))
    assert 0.01 * found.floor < miss < found.floor


REFUSED = {
    "a density": (lambda phi: phi**2, "one number for each field"),
    "one sum": (lambda phi: (phi**2).sum(), "one number for each field"),
    "numpy": (lambda phi: total(phi**2).detach().numpy(), "must return a torch tensor"),
    "a logarithm": (lambda phi: total(phi**2 + phi.log()), "not finite"),
    "a wall": (lambda phi: total(-(1 - phi**2).log()), "not finite"),
    "float32": (lambda phi: total(phi**2).float(), "returns torch.float32"),
    "float32 inside": (lambda phi: total(phi.float() ** 2).to(phi), "does not fit its values"),
    "rolled over the batch": (lambda phi: total(phi**2 + 0.1 * phi * phi.roll(1, 0)), "mixes"),
    "a mean of the batch": (lambda phi: total(phi**2) + phi.mean() ** 2, "mixes"),
    "random": (lambda phi: total(phi**2 + torch.rand_like(phi)), "other values each time"),
    "detached": (lambda phi: total(phi.detach() ** 2), "has no gradient"),
    "partly detached": (lambda phi: total(phi**2 + phi.detach() ** 4), "does not fit its values"),
    "a hidden NaN": (
        lambda phi: total(phi**2 + torch.where(phi > 0, phi.sqrt(), 0)),
        "gradient that is not finite",
    ),
    "metastable": (lambda phi: total(phi**2 - 1e-3 * phi**4), "without bound"),
    "barely cubic": (lambda phi: total(phi**2 + 1e-6 * phi**3), "without bound"),
    "a tachyon": (lambda phi: kinetic(phi) - total(1e-4 * phi**2), "without bound"),
    "alternating": (lambda phi: total(7.9 * phi**2) - kinetic(phi), "without bound"),
    "at one site": (lambda phi: total(phi**2) - 1e-9 * phi[:, 1, 3] ** 4, "without bound"),
    "hidden by a NaN": (lambda phi: total(phi.cosh() - 1e-9 * (2 * phi).cosh()), "without bound"),
    "massless": (kinetic, "flat direction"),
    "an angle": (lambda phi: -total((phi.roll(1, 1) - phi).cos() + phi.cos()), "flat direction"),
    "Liouville": (lambda phi: kinetic(phi) + total(phi.exp()), "flat direction"),
    "a far well": (lambda phi: total(phi**2 - 1e-2 * phi**4 + 1e-5 * phi**6), "deeper well"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_faulty_action_is_refused(fault):
    formula, saying = REFUSED[fault]
    prior = {"name": "gaussian", "sigma": 0.7}
    with pytest.raises(snfrun.InputError, match=f"action=mine .*{saying}"):
        trial.check_flow(config_of(theory_of(formula), prior=prior, update=FIXED))


def test_a_flat_direction_between_the_components_is_found():
    name = theory_of(lambda phi: kinetic(phi) + total((phi[..., 0] - 0.37 * phi[..., 1]) ** 2), 2)
    with pytest.raises(snfrun.InputError, match="flat direction"):
        trial.check_flow(config_of(name, update=FIXED))


@pytest.mark.parametrize(
    "formula",
    [
        lambda phi: kinetic(phi) + total(1e-3 * phi**2),
        lambda phi: kinetic(phi) + total((phi**2 - 9) ** 2 + phi),
        lambda phi: total((phi - 40) ** 2),
        lambda phi: total(phi.abs() + (phi > 0)),
        lambda phi: total((phi**2).exp() - phi.cosh()),
        lambda phi: total(4 * (1 + phi**2).log()),
    ],
)
def test_an_odd_but_sound_action_is_taken(formula):
    config = config_of(theory_of(formula), update=FIXED, n_sb=1, measure={"n_meas": 20})
    trial.check_flow(config)
    assert np.isfinite(analysed(config).work).all()


def test_a_scan_is_tried_at_every_point_and_keeps_its_field():
    @snfrun.register("action", "vector")
    class Vector(snfrun.Theory):
        def __init__(self, lattice, *, n: int = 2, binder: float = 1.0):
            super().__init__(lattice)
            self.components = n

        def action(self, phi):
            return total(phi**2)

    for name, measure, saying in (
        ("quartic", {"scan_over": "lam", "scan_at": [0.1, -0.01]}, "at lam=-0.01 has no partition"),
        ("vector", {"scan_at": [3]}, "another number of components"),
        ("vector", {"scan_at": [0]}, "components = 0"),
        ("vector", {"scan_at": [2.5]}, "whole number"),
        ("vector", {"scan_over": "binder", "scan_at": [2]}, "Rename the option"),
    ):
        with pytest.raises(snfrun.InputError, match=saying):
            trial.check_flow(config_of(name, measure=measure, update=FIXED))


def test_what_cannot_be_registered():
    class Named(snfrun.Theory):
        def __init__(self, lattice, *, name="x"): ...

    for name, theory, saying in (
        ("phi4", Quartic, "snfrun has an action named"),
        ("plain", object, "derive from snfrun.Theory"),
        ("named", Named, "another name"),
    ):
        with pytest.raises(snfrun.InputError, match=saying):
            snfrun.register("action", name)(theory)


def test_parts_that_cannot_serve_it_are_refused_by_name():
    snfrun.register("prior", "wide")(type("Wide", (snfrun.Prior,), {}))
    snfrun.register("update", "local")(type("Local", (snfrun.Update,), {}))
    snfrun.register("protocol", "over")(
        type("Over", (snfrun.Protocol,), {"fraction": lambda *_: 1.1})
    )
    for kind, name, saying in (
        ("prior", "free_field", "does not serve action=quartic. Use prior=gaussian"),
        ("update", "heatbath", "does not serve action=quartic. Use update=hmc"),
        ("coupling", "quartic", "does not serve action=quartic. Use coupling=cnn or"),
        ("prior", "wide", "your prior=wide .* Use prior=gaussian"),
        ("update", "local", "your update=local .* Use update=hmc"),
        ("protocol", "over", "between 0 and 1"),
    ):
        with pytest.raises(snfrun.InputError, match=saying):
            trial.check_flow(config_of("quartic", **{kind: {"name": name}}))
    with pytest.raises(snfrun.InputError, match="update=hmc does not serve action=phi4"):
        default_config(STRIP, update={"name": "hmc"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unreliable")
def test_a_run_resumes_to_the_same_numbers_unless_its_action_changed_at_any_point():
    words = (*SMALL.split(), "measure.scan_over=g", "measure.scan_at=[0,0.25]", *MINE)
    stop("measure", *words)
    Path("mine.py").write_text(EXAMPLE.replace("mass2, g\n", "mass2, g + 1e-4 * (g == 0.25)\n"))
    with pytest.raises(snfrun.InputError, match="the action 'sine_gordon' changed"):
        snfrun.run("measure", "resume=run", *MINE)
    Path("mine.py").write_text(EXAMPLE)
    resumed = snfrun.run("measure", "resume=run", *MINE)
    pilots.tuned_pace.cache_clear()
    assert_same_numbers(resumed, snfrun.run("measure", *words, "threads=2"))


@pytest.mark.slow
def test_two_ranks_change_no_digit(cli):
    line = f"measure --plugin mine.py {SMALL} lattice.size=16 measure.n_meas=600"
    assert_same_numbers(results_of_two(cli, line), cli.results(line))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unreliable")
def test_a_sweep_with_own_layers_and_observables_is_reported_and_gives_its_flow(cli):
    more = """
@snfrun.register("observable", "square")
def square(phi):
    return (phi**2).mean((1, 2))

@snfrun.register("coupling", "shift")
class Shift(snfrun.Coupling):
    def __init__(self, lattice, parity):
        super().__init__(lattice, parity)
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def scale_and_shift(self, frozen):
        return 0 * frozen, self.weight * frozen.roll(1, 1)
"""
    Path("mine.py").write_text(f"import torch\n{EXAMPLE}{more}")
    line = f"train -m --plugin mine.py {SMALL} coupling=shift n_ab=1 train.steps=3 action.g=0,1"
    cli.ok(f"{line} measure.save_configs=5 measure.thermalisation=20 hydra.sweep.dir=study")
    assert "ln Z" in cli.ok("report study").stdout
    results = snfrun.load_runs("study")[0]
    assert results.estimates["square"].value == pytest.approx(results.estimates["phi2"].value)
    assert results.read("configs")["phi"].shape == (5, 4, 4)
    assert snfrun.load_flow(results.path, *MINE).sample(3)[0].shape == (3, 4, 4)
    cli.refused(f"measure run={results.path}", saying="--plugin")


@pytest.mark.slow
def test_the_example_is_short_and_solves_its_free_limit(cli):
    assert len(EXAMPLE.splitlines()) <= 15
    line = "solve --plugin mine.py action=sine_gordon action.g=0 lattice.dim=3 lattice.size=2"
    results = cli.results(line)
    modes = 1 + 6 - 2 * snfrun.Lattice(2, 2, 3).cosines()
    assert results.diagnostics["solved"]
    assert_agrees(results.estimates["log_z"], np.log(2 * np.pi / modes).sum() / 2, 0.01)
