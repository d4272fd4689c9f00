"""One, three and four dimensions, against the closed form and the transfer matrix."""

import numpy as np
import pytest
import torch
from oracle import SMALL, Theory, free_correlator, free_field, transfer_matrix
from support import ROOT, TINY, assert_agrees, make_flow, slow

from snfrun import Action, Lattice
from snfrun.backends.eager import TorchProgram
from snfrun.backends.fused import fused_program
from snfrun.backends.program import Batch
from snfrun.schema import registry
from snfrun.words.notation import lattice_name

BACKENDS = ("fused", *slow("torch"))
FREE = [Theory(2, 8, 0.4, 0.0, 1), Theory(2, 6, 0.13, 0.0, 3), Theory(2, 4, 0.1, 0.0, 4)]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("theory", FREE, ids=lambda theory: f"{theory.dim}D")
def test_the_free_field_against_its_closed_forms(cli, backend, theory):
    line = f"measure {theory} n_ab=0 n_sb=32 measure.n_meas=4e4 backend={backend}"
    results = cli.results(f"{line} measure.save_configs=3")
    found, gap = results.estimates, 1 - 2 * theory.dim * theory.kappa
    for name, exact in {
        **free_field(theory)._asdict(),
        "susceptibility": 0.5 / gap,
        "action_density": 0.5,
        "correlator": free_correlator(theory),
        "correlation_length": (theory.kappa / gap) ** 0.5,
        "xi_over_size": (theory.kappa / gap) ** 0.5 / theory.nt,
    }.items():
        assert_agrees(found[name], exact, 0.05)
    assert results.read("configs/phi").shape == (3, *theory.shape)


def test_the_correlator_of_a_long_time_direction(cli):
    theory = Theory(2, 32, 0.45, 0.0, 1)
    line = f"measure {theory} prior=free_field n_ab=0 n_sb=0 measure.n_meas=2e4 measure.stay=3"
    assert_agrees(cli.results(line).estimates["correlator"], free_correlator(theory), 0.01)


@pytest.mark.parametrize(
    "size", [(2, 10, 1), (6, 4, 3), (4, 6, 4), (2, 300, 1), (6, 254, 2)], ids=str
)
@pytest.mark.parametrize("program", [fused_program, TorchProgram])
def test_the_free_field_prior_follows_its_action(size, program):
    """With independent modes of the right widths, 2S₀ is χ² with V degrees of freedom."""
    kappa = -0.45 / size[2]
    flow = make_flow(0, 0, size=size, theory=(kappa, 0), prior="free_field")
    fields = program(flow, flow.forward_steps()).sample(Batch(1, 0, 0, 1000), True).fields
    action, volume = Action.phi4(kappa, 0)(torch.tensor(fields)).numpy(), flow.lattice.volume
    exact = free_field(Theory(*size[:2], kappa, 0, size[2]))
    assert abs(action.mean() - volume / 2) < 4 * (volume / 2 / 1000) ** 0.5
    assert action.var() == pytest.approx(volume / 2, rel=0.25)
    assert flow.prior.log_z0 == pytest.approx(exact.log_z)


THEORIES = {1: Theory(2, 8, 0.3, 0.1, 1), 3: Theory(2, 4, 0.12, 0.1, 3)}


@pytest.mark.parametrize(
    "choice",
    [
        "1 coupling=cnn prior=single_site",
        "3 coupling=stencil update=hybrid protocol=adaptive",
        *slow("1 coupling=mlp update=metropolis", "3 coupling=cnn", "3 coupling=mlp"),
    ],
)
def test_trained_flows_with_scans_and_reverse_trajectories(cli, choice):
    theory = THEORIES[int(choice[0])]
    results = cli.results(
        f"train {theory} {choice[2:]} n_ab=2 n_sb=12 train.steps=20 measure.n_meas=1e4 "
        "measure.scan=true measure.reverse=true measure.thermalisation=60"
    )
    exact = transfer_matrix(theory, 12, 60)
    for name in ("log_z", "log_z_bar"):
        assert_agrees(results.estimates[name], exact.log_z, 0.02)
    assert_agrees(results.estimates["phi2"], exact.phi2, 0.01)
    assert results.read("scan/log_z/value")[-1] == pytest.approx(results.estimates["log_z"].value)


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("lattice.dim=5", "from 1 to 4"),
        ("lattice.dim=4 lattice.ns=4", ["coupling=cnn", "1, 2, 3", "stencil"]),
        ("lattice.dim=3 action.lam=0 action.kappa=0.17", "6|κ| < 1"),
        ("lattice.dim=3 prior=chain prior.kappa=0.17", "|κ| < 0.1667"),
        ("lattice.dim=3 lattice.ns=258 lattice.nt=258", "lattice.size=256"),
        ("action.lam=0 measure.scan_kappa=[0.1,0.3]", "measure.scan_kappa=0.3"),
    ],
)
def test_limits_follow_the_dimension(cli, line, saying):
    cli.refused(f"train {line}", saying=saying)


def test_the_memory_estimate_follows_the_dimension(cli):
    line = "measure n_ab=0 lattice.dim=4 lattice.ns=64 lattice.nt=64"
    cli.refused(line, saying="lattice.dim", env={"SLURM_MEM_PER_NODE": "4000"})


def test_a_flow_trained_in_one_dimension_is_refused_in_another(cli):
    folder = cli.results(f"train {TINY} coupling=stencil").path.parent
    cli.refused(f"measure run={folder} lattice.dim=3", saying="another dimension")


def test_a_plugin_for_two_dimensions_is_refused_by_name_in_others(cli):
    line = f"measure {SMALL} n_ab=0 lattice.dim=3 --plugin {ROOT / 'tests/plugin.py'}"
    for choice in ("prior=wide", "update=overrelaxed"):
        cli.refused(f"{line} {choice}", saying=[choice, "lattice_dims"])


@pytest.mark.parametrize("lam", [0, 0.022, 0.5, 10, 1000])
def test_the_single_site_prior_against_quadrature(lam):
    prior = registry.lookup("prior", "single_site")(Lattice(2, 2), Action.phi4(0.1, lam))
    x, step = np.linspace(-8, 8, 200_001, retstep=True)
    weight = np.exp(-(x**2) - lam * (x**2 - 1) ** 2) * step
    assert prior.log_z0 / 4 == pytest.approx(np.log(weight.sum()) + lam, abs=1e-10)
    normal = np.exp(-(x**2) / 2) * step / (2 * np.pi) ** 0.5
    phi = prior.sample(torch.tensor(x + step / 2)).numpy()
    for power in (2, 4):
        expected = weight @ x**power / weight.sum()
        assert normal @ phi**power == pytest.approx(expected, abs=1e-5)


def test_lattices_by_name():
    sizes = [(16, 8, 2), (16, 16, 2), (16, 16, 3), (8, 4, 4), (16, 8, 1)]
    names = [lattice_name(vars(Lattice(*size))) for size in sizes]
    assert names == ["16×8", "16×16", "16³", "8³×4", "8 (1D)"]
