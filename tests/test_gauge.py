"""The gauge theories as a user meets them: against exact values and independent codes."""

import csv
import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import analysed, assert_agrees, checkpoint

import snfrun
from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import fused_program
from snfrun.backends.program import Batch
from snfrun.base.errors import InputError
from snfrun.compute.build import build_flow
from snfrun.compute.hook import Hook
from snfrun.config.plan import Request, plan, planning
from snfrun.host import resources
from snfrun.schema import registry
from snfrun.theories.gauge import exact, nersc
from snfrun.vetting.capacity import check_machine

slow = pytest.mark.slow
GROUPS = {"u1": 1, "su2": 2, "su3": 3}
LATE = "protocol=power protocol.exponent=0.4"  # most stages lie in the crossover, above β = 5


def config_of(line):
    with planning(Request("train", [*line.split(), "threads=1"])) as planner:
        return planner.expand().jobs[0].job.config


def estimates(line, **options):
    return analysed(config_of(line), **options).content["estimates"]


def test_the_character_expansion_gives_the_known_values():
    assert exact.log_z("u1", 1, 16) == pytest.approx(-12.225365, abs=1e-6)
    assert exact.log_z("su2", 3, 16) == pytest.approx(-32.494230, abs=1e-6)
    assert exact.log_z("su3", 6, 16) == pytest.approx(-76.225757, abs=1e-6)
    assert exact.plaquette("su3", 6, 16) == pytest.approx(0.422532, abs=1e-6)
    assert exact.charge_squared(4, 64) == pytest.approx(0.482016, abs=1e-6)


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("action=su3 action.beta=-1", "needs β ≥ 0"),
        ("action=u1 measure.scan_at=[-1]", "needs β ≥ 0"),
        ("action=u1 lattice.dim=1", "no plaquettes"),
        ("action=su2 action.kappa=0.2", "action.beta alone"),
        ("action=su2 coupling=cnn", "coupling=cnn does not serve action=su2"),
        ("prior=haar", "prior=haar does not serve action=phi4"),
        ("action.beta=6", "β/2.*action=su3"),
    ],
)
def test_bad_input_gets_its_cause(line, saying):
    with pytest.raises(InputError, match=saying):
        config_of(line)


def test_a_lattice_is_refused_only_if_it_does_not_fit(monkeypatch):
    """A tile of 16⁴ takes 151 or 302 MB, and one of 32⁴ 16 times as much."""
    monkeypatch.setattr(resources, "available_bytes", lambda: 5e8)
    config = config_of("action=su3 lattice.dim=4 lattice.size=16 device=cpu")
    check_machine("measure", config)
    with pytest.raises(InputError, match=r"GB of memory.*lattice.ns"):
        check_machine("measure", replace(config, lattice=replace(config.lattice, ns=32)))


def test_a_plugin_keeps_its_name_for_the_scalar_field(monkeypatch, tmp_path):
    class Mine(registry.lookup("prior", "gaussian")):
        pass

    monkeypatch.setitem(registry.users("prior"), "haar", Mine)
    assert isinstance(build_flow(config_of("prior=haar n_ab=0")).prior.prior, Mine)
    with pytest.raises(InputError, match="written for a scalar field"):
        plan(Request("measure", ["action=u1", f"hydra.run.dir={tmp_path}"]))


def test_torch_gives_the_exact_log_z_with_layers_both_ways():
    found = estimates(
        "action=u1 action.beta=1 lattice.size=2 n_ab=4 n_sb=4 train.steps=0 backend=torch "
        "measure.reverse=true measure.thermalisation=8"
    )
    for name in ("log_z", "log_z_reverse"):
        assert_agrees(found[name], exact.log_z("u1", 1, 4), 0.02)
    assert_agrees(found["charge_squared"], exact.charge_squared(1, 4), 0.02)


def test_a_nersc_file_has_x_fastest_and_a_true_header():
    """One link differs from the identity, and it lies in six plaquettes."""
    links = np.zeros((2, 4, 6, 8, 4, 1, 1), np.complex64) + np.eye(3, dtype=np.complex64)
    links[1, 2, 3, 4, 2] = turn = np.array([[0, 1j, 0], [1j, 0, 0], [0, 0, 1]])
    head, data = nersc.file_of(links, 0)[1].split(b"END_HEADER\n")
    header = dict(re.findall(r"(\w+) = (.*)", head.decode()))
    site = 1 + 2 * (2 + 4 * (3 + 6 * 4))
    np.testing.assert_allclose(np.frombuffer(data, ">c16").reshape(-1, 4, 3, 3)[site, 2], turn)
    assert [header[f"DIMENSION_{n}"] for n in "1234"] == list("2468")
    assert float(header["PLAQUETTE"]) == pytest.approx(1 - 2 / 3 / 384)
    assert float(header["LINK_TRACE"]) == pytest.approx(1 - 2 / 3 / 1536)
    assert int(header["CHECKSUM"], 16) == sum(np.frombuffer(data, ">u4").tolist()) % 2**32


@slow
def test_a_scalar_run_imports_no_gauge_kernel(cli):
    cli.python(
        "import sys, snfrun\n"
        "snfrun.run('measure', 'lattice.size=4', 'n_ab=0', 'measure.n_meas=20')\n"
        "assert not [name for name in sys.modules if 'gauge.kernels' in name]"
    )


@slow
@pytest.mark.parametrize(
    ("theory", "flow", "name", "value", "error", "precision"),
    [
        ("u1 2 4 1", "n_sb=50", "log_z", -12.225365, 0, 0.02),
        ("u1 2 8 4", "n_sb=200 n_ab=400", "log_z", -100.801574, 0, 0.03),
        ("u1 2 8 4", "n_sb=500", "charge_squared", 0.482016, 0, 0.04),
        ("su2 2 4 3", "n_sb=100 update=hybrid", "log_z", -32.494230, 0, 0.03),
        ("su2 2 4 3", "n_sb=100 measure.stay=50", "plaquette", 0.567946, 0, 0.001),
        ("su3 2 4 6", "n_sb=200", "log_z", -76.225757, 0, 0.03),
        ("su3 2 4 6", "n_sb=200 measure.stay=50", "plaquette", 0.422532, 0, 0.001),
        # From a separate C program
        ("su2 3 4 6", "n_sb=1000 n_ab=3000 measure.n_meas=128", "log_z", -523.787, 0.013, 0.1),
        ("su3 3 4 12", "n_sb=1000 n_ab=3000 measure.n_meas=64", "log_z", -1316.242, 0.03, 0.2),
        ("su2 4 4 2.4", "n_sb=2000 n_ab=6000 measure.n_meas=48", "log_z", -2584.444, 0.031, 0.25),
        (
            "su3 4 4 6",
            f"n_sb=2500 n_ab=7500 measure.n_meas=32 {LATE}",
            "log_z",
            -7095.79,
            0.14,
            0.7,
        ),
    ],
)
def test_reference_values(theory, flow, name, value, error, precision):
    """The check for missed modes would take as long again, so the work alone is drawn."""
    group, dim, size, beta = theory.split()
    line = f"action={group} lattice.dim={dim} lattice.size={size} action.beta={beta} {flow}"
    if not error:
        assert_agrees(estimates(f"{line} train.steps=0")[name], value, precision)
        return
    config = config_of(line)
    flow = build_flow(config)
    batch = Batch(0, 0, 0, config.measure.n_meas)
    work = fused_program(flow, flow.training_steps()).sample(batch).work
    # Over so many stages the work is normal, so its first two cumulants give ln Z.
    variance, count = work.var(ddof=1), len(work)
    own = math.sqrt(variance / count + variance**2 / 2 / (count - 1))
    found = {"value": variance / 2 - work.mean(), "error": math.hypot(own, error)}
    assert_agrees(found, value, precision)


@slow
@pytest.mark.parametrize(
    ("line", "plaquette", "error"),
    [  # from runs of C. Bonati's code, github.com/claudio-bonati/yang-mills
        ("action=u1 lattice.dim=4 lattice.size=4 action.beta=0.9", 0.46975, 0.00021),
        ("action=su2 lattice.dim=3 lattice.size=8 action.beta=5", 0.78690, 0.00004),
        ("action=su3 lattice.dim=4 lattice.size=4 action.beta=5.7", 0.55985, 0.00016),
    ],
)
def test_the_plaquette_agrees_with_an_independent_code(line, plaquette, error):
    config = config_of(f"{line} update=hybrid n_sb=20 measure.n_meas=24 measure.stay=1200")
    flow = build_flow(config)
    steps = flow.forward_steps(stay=config.measure.stay)
    records = fused_program(flow, steps).sample(Batch(0, 0, 0, 24)).records[150:]
    chains = flow.model.primaries["plaquette"](flow.model.sums(records, flow.target)).mean(0)
    found = {"value": chains.mean(), "error": math.hypot(chains.std(ddof=1) / 24**0.5, error)}
    assert_agrees(found, plaquette, 0.0006)


@slow
def test_random_theories_have_standard_normal_pulls():
    random, pulls = np.random.default_rng(0), {"log_z": [], "plaquette": []}
    bases = {name: config_of(f"action={name} measure.n_meas=400 train.steps=0") for name in GROUPS}
    for seed in range(100):
        name, (ns, nt) = random.choice(list(GROUPS)), (2 * random.integers(1, 4, 2)).tolist()
        beta, base = random.uniform(0.1, 2.5) * GROUPS[name], bases[name]
        config = replace(
            base,
            lattice=replace(base.lattice, ns=ns, nt=nt),
            action=base.action | {"beta": beta},
            n_sb=8 * ns * nt,
            n_ab=int(random.integers(2)) * 8 * ns * nt,
            update=registry.defaults("update", random.choice(["heatbath", "hybrid"]), name),
            seed=seed,
        )
        found = analysed(config).content["estimates"]
        for key, some in pulls.items():
            truth = getattr(exact, key)(name, beta, ns * nt)
            some.append((found[key].value - truth) / found[key].error)
    for some in pulls.values():
        assert abs(np.mean(some)) < 0.4 and 0.8 < np.std(some) < 1.2


@slow
def test_a_scan_on_a_large_lattice_is_exact():
    found = estimates(
        "action=u1 lattice.size=128 action.beta=1.02 measure.scan_at=[1] measure.relative=true "
        "n_sb=10 n_ab=20 train.steps=0 measure.thermalisation=20 measure.n_meas=128"
    )
    rise = exact.log_z("u1", 1.02, 128**2) - exact.log_z("u1", 1, 128**2)
    assert_agrees(found["delta_log_z"], rise, 0.04)


@slow
@pytest.mark.parametrize(("size", "beta"), [(8, 12), (16, 7)])
def test_frozen_topology_is_right_or_doubted(size, beta):
    truth, believed = exact.charge_squared(beta, size**2), 0
    relative = f"measure.relative=true measure.scan_at=[{beta - 0.1}] n_sb=30"
    for flow in (
        "n_sb=10 measure.stay=100",
        "n_sb=100 measure.stay=100",
        "n_sb=100 n_ab=300",
        "n_sb=300 update=hybrid measure.stay=100",
        "n_sb=600 n_ab=1200 protocol=power protocol.exponent=1.5",
        relative,
        f"{relative} measure.thermalisation=10",
    ):
        line = f"action=u1 lattice.size={size} action.beta={beta} train.steps=0 {flow}"
        found = estimates(f"{line} measure.n_meas={12800 // size}")["charge_squared"]
        if not found.doubt:
            believed += 1
            assert_agrees(found, truth, truth / 3)
    assert believed < 7


@slow
@pytest.mark.parametrize("group", GROUPS)
def test_poor_weights_give_exact_results_along_a_scan_from_zero(group):
    betas = [0, 0.5 * GROUPS[group], 1.5 * GROUPS[group]]
    line = f"action={group} lattice.size=4 action.beta={betas[2]} measure.scan_at=[0,{betas[1]}]"
    config = config_of(f"{line} n_sb=200 n_ab=300 train.steps=0 measure.reverse=true")
    analysis = analysed(config, weights=torch.tensor([1.0, -1.0, 2.0, 0.5]))
    truth = [0, *(exact.log_z(group, beta, 16) for beta in betas[1:])]
    assert_agrees(analysis.content["scan"]["log_z"], truth, 0.04)
    assert_agrees(analysis.content["estimates"]["log_z_reverse"], truth[-1], 0.04)
    assert analysis.evidence["missed_share"] == 0


@slow
def test_the_check_for_missed_modes_runs_back_through_a_relative_scan():
    line = "action=su2 lattice.size=4 action.beta=3 measure.scan_at=[1,2] measure.relative=true"
    config = config_of(f"{line} n_sb=40 n_ab=80 train.steps=0 measure.reverse=true")
    analysis, truth = analysed(config), exact.log_z("su2", 3, 16) - exact.log_z("su2", 1, 16)
    for name in ("delta_log_z", "delta_log_z_reverse"):
        assert_agrees(analysis.content["estimates"][name], truth, 0.02)
    program = fused_program(analysis.flow, analysis.flow.check_steps(50))
    assert program.sample(Batch(0, 0, 0, 64)).work.mean() == pytest.approx(truth, abs=0.15)
    assert analysis.evidence["missed_share"] == 0


@slow
@pytest.mark.parametrize("group", GROUPS)
def test_both_backends_have_the_same_gradient(group):
    """On 32 sites or fewer they take the links in the same order."""
    flow = build_flow(config_of(f"action={group} lattice.size=4 action.beta=1 n_sb=0 n_ab=2"))
    flow.weights.detach().copy_(torch.tensor([0.3, -0.2, 0.5, 0.1]))
    steps, batch = flow.training_steps(), Batch(0, 0, 0, 4)
    start = fused_program(flow, steps[:1]).sample(batch, True).fields
    flow.prior.sample = lambda *noise: torch.from_numpy(start)
    fused, eager = fused_program(flow, steps), TorchProgram(flow, steps)
    for method in ("jacobian", "gradient"):
        for one, other in zip(*(getattr(p, method)(batch) for p in (fused, eager)), strict=True):
            assert abs(one).max() > 0.1
            np.testing.assert_allclose(one, other, atol=2e-3)


@slow
@pytest.mark.parametrize(
    "budget",
    ["train=fit", "train.lr=0.05", "train=fit train.steps=3 n_sb=8 n_ab=16 backend=torch"],
)
def test_training_lowers_the_variance_of_the_work(budget):
    defaults = "" if "n_sb" in budget else "n_sb=40 n_ab=80"
    config = config_of(f"action=su2 lattice.size=4 {defaults} {budget} measure.thermalisation=10")
    poor, hook = torch.full((4,), -1.5), Hook()
    before = analysed(replace(config, train=replace(config.train, steps=0)), weights=poor)
    after = analysed(config, hook, weights=poor)
    assert after.work.var() < 0.5 * before.work.var()


@slow
def test_weights_carry_over_to_a_larger_lattice_and_a_longer_protocol(cli):
    small = cli.results("train action=su2 lattice.size=4 n_sb=30 n_ab=90 train=fit")
    large = cli.results(f"measure run={small.path} lattice.size=12 n_sb=200 n_ab=400")
    weights = [checkpoint(run.path.parent)["couplings"] for run in (small, large)]
    assert weights[0]["0.weights"].any()
    torch.testing.assert_close(*weights)
    assert_agrees(large.estimates["log_z"], exact.log_z("su2", 2.4, 144), 0.03)
    cli.refused(f"measure run={small.path} n_ab=0", saying="n_ab")


@slow
def test_users_get_complex_links_and_can_export_them(cli):
    (cli.folder / "mine.py").write_text(
        "import numpy as np, snfrun\n"
        "@snfrun.register('observable', 'loop')\n"
        "def loop(u):\n"
        "    line = u[:, :, :, :, 0, 3] @ u[:, :, :, :, 1, 3]\n"
        "    return abs(np.einsum('nxyzii->n', line)) / 24\n"
    )
    run = cli.results(
        "measure --plugin mine.py action=su3 action.beta=1 lattice.dim=4 lattice.size=2 n_sb=20 "
        "n_ab=20 measure.n_meas=200 measure.save_configs=2"
    )
    assert run.estimates["loop"].value == pytest.approx(run.estimates["polyakov"].value, rel=1e-5)
    saved = run.read("configs")
    for links in (saved["links"], snfrun.load_flow(run.path).sample(2)[0]):
        assert links.shape == (2, 2, 2, 2, 2, 4, 3, 3)
        np.testing.assert_allclose(np.linalg.det(links), 1, atol=1e-5)
    cli.ok(f"export {run.path} --out nersc")
    rows = list(csv.DictReader((cli.folder / "nersc/weights.csv").read_text().splitlines()))
    assert [float(row["log_weight"]) for row in rows] == list(saved["log_weight"])
    assert all((cli.folder / "nersc" / row["file"]).exists() for row in rows)
    cli.refused(f"export {run.path} --out nersc", saying="already holds")
    other = cli.results("measure action=su3 n_sb=2 measure.n_meas=20 measure.save_configs=1")
    cli.refused(f"export {other.path}", saying="lattice.dim=4")
    assert "measure.scan_blocks" in other.diagnostics["advice"]
