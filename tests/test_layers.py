"""The torch layers, which are the reference for the kernels."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import make_flow

from snfrun import Action, Lattice
from snfrun.flow.steps import Sweep, Transform
from snfrun.schema import registry

COUPLINGS = [
    *((name, {}) for name in registry.components("coupling")),
    *((name, {"scale": False}) for name in ("cnn", "mlp", "stencil")),
    ("cnn", {"width": 3, "depth": 2, "kernel_size": 5}),
    ("mlp", {"width": 5, "depth": 2}),
]


@pytest.fixture(params=COUPLINGS, ids=str)
def layer(request):
    flow = make_flow(1, 0, size=(4, 4), spread=0.4, coupling=request.param)
    flow.place(torch.device("cpu"), torch.float64)
    return flow.couplings[1]


@pytest.fixture
def phi():
    return torch.randn(3, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_reverse_undoes_forward(layer, phi):
    mapped, log_det = layer(phi)
    back, reverse_log_det = layer.reverse(mapped)
    assert (mapped - phi).abs().max() > 0.01
    torch.testing.assert_close((back, reverse_log_det), (phi, -log_det))


def test_log_jacobian_against_autograd(layer, phi):
    jacobian = torch.autograd.functional.jacobian(lambda x: layer(x)[0], phi[:1]).reshape(16, 16)
    torch.testing.assert_close(layer(phi)[1][0], jacobian.slogdet().logabsdet)


def test_symmetries(layer, phi):
    """Those that keep the checkerboard."""
    symmetries = [torch.neg]
    if layer.size_independent:
        symmetries += [lambda x: x.roll(2, 1), lambda x: x.roll((1, 1), (1, 2))]
    if getattr(layer, "fused_kernel", None) in ("stencil", "quartic"):
        symmetries += [lambda x: x.transpose(1, 2), lambda x: x.flip(1).roll(1, 1)]
    mapped, log_det = layer(phi)
    for symmetry in symmetries:
        torch.testing.assert_close(layer(symmetry(phi)), (symmetry(mapped), log_det))


@pytest.mark.parametrize(
    ("name", "count"), [("cnn", 2 * 2 * 9), ("mlp", 2 * 2 * 12 * 24), ("stencil", 4)]
)
def test_the_networks_have_the_papers_size(name, count):
    assert len(make_flow(1, 0, coupling=name).weights) == 2 * count


def test_the_action_site_by_site(phi):
    kappa, lam, f = 0.3, 0.7, phi[0].numpy()
    expected = sum(
        -2 * kappa * f[x, t] * (f[x - 1, t] + f[x, t - 1])
        + (1 - 2 * lam) * f[x, t] ** 2
        + lam * f[x, t] ** 4
        for x, t in np.ndindex(4, 4)
    )
    assert Action.phi4(kappa, lam)(phi)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", registry.components("update"))
@pytest.mark.parametrize("lam", [0, 0.022, 0.5, 1.145, 5])
def test_an_update_reaches_the_distribution_of_a_site(name, lam):
    kappa, h, n = 0.2, 1.3, 20_000
    update = registry.lookup("update", name)(Lattice(2, 2)).moves(0)[0]
    generator, phi = torch.Generator().manual_seed(0), torch.zeros(n)
    for _ in range(150):
        noise = torch.randn(n, generator=generator), torch.rand(n, generator=generator)
        phi = update.move(phi, torch.tensor(h), update.constants(Action.phi4(kappa, lam)), *noise)
    x = np.linspace(-6, 6, 4001)
    density = np.exp(2 * kappa * h * x - (1 - 2 * lam) * x**2 - lam * x**4)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    assert stats.kstest(phi, lambda y: np.interp(y, x, cdf / cdf[-1])).pvalue > 1e-4


@pytest.mark.parametrize(("n_ab", "n_sb"), [(0, 0), (3, 0), (0, 3), (6, 3), (2, 5), (7, 5)])
def test_affine_blocks_are_spread_evenly_over_the_stages(n_ab, n_sb):
    stages, n = make_flow(n_ab, n_sb).stages(), max(n_sb, 1)
    shares = [math.ceil(i * n_ab / n) - math.ceil((i - 1) * n_ab / n) for i in range(1, n + 1)]
    assert [sum(isinstance(s, Transform) for s in stage) / 2 for stage in stages] == shares
    assert [isinstance(stage[-1], Sweep) for stage in stages] == [n_sb > 0] * n
