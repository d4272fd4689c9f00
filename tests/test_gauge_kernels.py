"""The gauge theories' steps, on torch and as kernels: against each other and against exact values.

Whatever runs a kernel is slow, because it compiles.
"""

import collections
import itertools
import math

import numba
import numpy as np
import pytest
import torch

from snfrun.backends.assembly import assemble
from snfrun.backends.fused import KernelProgram
from snfrun.backends.program import Batch, Trajectories
from snfrun.flow.flow import Flow
from snfrun.flow.model import Choice
from snfrun.flow.protocols import LinearProtocol
from snfrun.flow.steps import RANDOM_STEPS, Record, Start, Sweep, Transform, Work
from snfrun.kernels.random import next_uniform, words_at
from snfrun.kernels.simd import LANES, aligned_zeros, vectors
from snfrun.physics.lattice import Lattice
from snfrun.theories.gauge import exact, sums, sweeps
from snfrun.theories.gauge.components import Action, Haar, Hybrid
from snfrun.theories.gauge.groups import GROUPS, SU2, U1, from_matrices, to_matrices
from snfrun.theories.gauge.kernels.sweeps import BLOCK
from snfrun.theories.gauge.mobius import Mobius, _Layer
from snfrun.theories.gauge.model import Gauge

slow = pytest.mark.slow
each_group = pytest.mark.parametrize("group", GROUPS.values(), ids=GROUPS)
SHAPES = [(2, 2), (6, 10), (4, 4, 6), (2, 2, 2, 6)]


def noise(batch, shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return lambda: 1 - torch.rand(batch, *shape, generator=generator, dtype=dtype)


def hot(group, shape, batch=3, dtype=torch.float64):
    return sweeps.haar(group, shape, noise(batch, shape, dtype))


def dagger(u):
    return u.conj().swapaxes(-1, -2)


def off_group(group, field):
    u = to_matrices(group, np.asarray(field, np.float64))
    determinant = abs(np.linalg.det(u) - 1).max() if group.n > 1 else 0
    return max(abs(u @ dagger(u) - np.eye(group.n)).max(), determinant)


def gauge_transformed(group, field):
    shape = field.shape[1:-2]
    u = to_matrices(group, np.asarray(field))
    omega = to_matrices(group, hot(group, shape, len(field) + 1).numpy())[1:, ..., 0, :, :]
    ahead = np.stack([np.roll(omega, -1, 1 + mu) for mu in range(len(shape))], -3)
    return torch.as_tensor(from_matrices(group, omega[..., None, :, :] @ u @ dagger(ahead)))


def plain_record(group, field):
    """The rows after the work, straight from their definitions."""
    u = np.moveaxis(to_matrices(group, np.asarray(field, np.float64)), -3, 0)
    rows, dim = np.zeros((5, len(field))), len(u)
    for mu, nu in itertools.combinations(range(dim), 2):
        loop = u[mu] @ np.roll(u[nu], -1, 1 + mu) @ dagger(np.roll(u[mu], -1, 1 + nu))
        trace = np.einsum("...ii", loop @ dagger(u[nu])).reshape(len(field), -1) / group.n
        rows[int(nu == dim - 1)] += (1 - trace.real).sum(1)
    if group is U1 and dim == 2:
        rows[4] = np.angle(trace).sum(1) / (2 * np.pi)
    line = np.eye(group.n)
    for link in np.moveaxis(u[-1], -3, 0):
        line = line @ link
    polyakov = np.einsum("...ii", line).reshape(len(field), -1).mean(1) / group.n
    rows[2:4] = polyakov.real, polyakov.imag
    return rows


def assert_mean(samples, expected, error=0.0):
    samples = np.asarray(samples)
    error = math.hypot(samples.std(ddof=1) / math.sqrt(len(samples)), error)
    assert abs(samples.mean() - expected) < 4 * error, (
        f"{samples.mean()} ± {error} is not {expected}"
    )


@each_group
@pytest.mark.parametrize("shape", SHAPES)
def test_the_record_is_as_defined_and_gauge_invariant(group, shape):
    field, work = hot(group, shape), torch.arange(3.0, dtype=torch.float64)
    expected = np.vstack([work, plain_record(group, field)])
    assert off_group(group, field) < 1e-14
    for links in (field, gauge_transformed(group, field)):
        np.testing.assert_allclose(sums.record(group, links, work), expected, atol=1e-10)
        np.testing.assert_allclose(sums.action(group, links), expected[1:3].sum(0))


@each_group
def test_overrelaxation_keeps_the_action_and_is_undone(group):
    field = hot(group, (2, 4, 2))
    after = sweeps.overrelaxation(group, field)
    assert (after - field).abs().mean() > 0.1
    torch.testing.assert_close(sums.action(group, after), sums.action(group, field))
    torch.testing.assert_close(sweeps.overrelaxation(group, after, inverse=True), field)


@each_group
@pytest.mark.parametrize("rho", [0.03, -0.2, 1e6])
def test_the_layer_is_undone_for_any_weight(group, rho):
    field = hot(group, (2, 4, 2))
    after, work = sweeps.mobius(group, field, 2.0, rho)
    back, negative = sweeps.mobius(group, after, 2.0, rho, inverse=True)
    assert work.abs().min() > 0.01
    torch.testing.assert_close((back, negative), (field, -work))


def generators(group):
    """An orthonormal basis of the Lie algebra."""
    if group is U1:
        return torch.tensor([[[1j]]], dtype=torch.complex128)
    n = group.n
    raw = torch.randn(n * n - 1, n, n, dtype=torch.complex128, generator=torch.Generator())
    raw = raw - raw.mH
    raw = raw - torch.einsum("aii->a", raw)[:, None, None] * torch.eye(n) / n
    basis = torch.linalg.qr(torch.view_as_real(raw).flatten(1).T).Q.T
    return torch.view_as_complex(basis.reshape(-1, n, n, 2).contiguous())


@each_group
def test_the_layers_work_has_the_jacobian_that_autograd_finds(group):
    field, basis, beta, rho = hot(group, (2, 2), 1), generators(group), 1.5, 0.13
    after, work = sweeps.mobius(group, field, beta, rho)

    def tangents(links):
        """An orthonormal frame of the group at each link, as (link, generator, component)."""
        u = to_matrices(group, links.numpy()).reshape(-1, 1, group.n, group.n)
        return torch.as_tensor(from_matrices(group, basis.numpy() @ u)) / math.sqrt(
            group.rows / group.n
        )

    # Each field of the batch pulls back one vector of the frame at the image.
    frame, image = (torch.block_diag(*tangents(links)) for links in (field, after))
    copies = field.expand(len(frame), *field.shape[1:]).clone().requires_grad_()
    moved = sweeps.mobius(group, copies, beta, rho)[0].flatten(1)
    (pulled,) = torch.autograd.grad((moved * image).sum(), copies)
    log_det = torch.linalg.slogdet(pulled.flatten(1) @ frame.T).logabsdet
    assert abs(log_det) > 0.1
    change = beta * (sums.action(group, after) - sums.action(group, field))
    torch.testing.assert_close(work, change - log_det)


@each_group
def test_the_layer_has_a_gradient_for_its_weight(group):
    field = hot(group, (2, 2))

    def loss(rho):
        after, work = sweeps.mobius(group, field, 2.0, rho)
        return (work + sums.action(group, after)).sum()

    rho = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    slope = (loss(0.05 + 1e-7) - loss(0.05 - 1e-7)) / 2e-7
    torch.testing.assert_close(torch.autograd.grad(loss(rho), rho)[0], slope, rtol=1e-5, atol=0)


@pytest.mark.parametrize("group", [U1, SU2], ids=["u1", "su2"])
def test_the_layer_is_gauge_equivariant(group):
    field = hot(group, (4, 2, 2))
    after, work = sweeps.mobius(group, field, 2.0, 0.1)
    transformed = sweeps.mobius(group, gauge_transformed(group, field), 2.0, 0.1)
    torch.testing.assert_close(transformed, (gauge_transformed(group, after), work))


@each_group
def test_torch_steps_stay_on_their_device_and_in_float32(group):
    """A tensor on the meta device has no values, so waiting for one would raise."""

    def uniform():
        return torch.empty(3, 2, 2, device="meta")

    field = sweeps.heatbath(group, sweeps.haar(group, (2, 2), uniform), 1.0, uniform)
    field, work = sweeps.mobius(group, sweeps.overrelaxation(group, field), 1.0, 0.1)
    record = sums.record(group, field, work)
    assert (field.dtype, record.dtype, record.is_meta) == (torch.float32, torch.float64, True)


@each_group
@pytest.mark.parametrize("beta", [0.0, 0.7, 4.0])
def test_the_heatbath_on_torch_gives_the_exact_plaquette(group, beta):
    uniform, beta = noise(256, (2, 4), torch.float32), beta * group.n
    field = sweeps.haar(group, (2, 4), uniform)
    for sweep in range(16):
        field = sweeps.heatbath(group, field, beta, uniform, inverse=sweep % 2)
    expected = exact.plaquette(group.name, beta, 8) if beta else 0
    assert_mean(1 - sums.action(group, field) / 8, expected)


Stream = collections.namedtuple("Stream", "key step first")


@numba.njit
def fill(out, draw):
    state = words_at(Stream((1, 0), 0, 0), draw, 0)
    for i in range(len(out)):
        vectors(out)[i], state = next_uniform(state)


class Driver:
    """One tile of trajectories. A step is (kernel, *constants), with "-" before an inverse one."""

    def __init__(self, group, shape):
        lattice, dim = Lattice(shape[0], shape[-1], len(shape)), len(shape)
        model = Gauge(lattice, [Choice(group.name, None, {"beta": 1.0})])
        parts = Haar(group, shape), Mobius(group, dim, 1), Hybrid(group, dim), LinearProtocol(1)
        self.flow, self.group, self.shape, self.draws = Flow(model, *parts, 1), group, shape, 0
        self.field, self.work = np.zeros((LANES, *model.shape)), np.zeros(LANES)
        self.plaquettes = math.prod(shape) * math.comb(dim, 2)

    def next_uniforms(self, count):
        """(count, lane): the random numbers of the next step."""
        out = aligned_zeros((count, LANES), np.float32)
        fill(out, self.draws)
        return out

    def step(self, name, beta=0.0, rho=0.0):
        flow, inverse, name = self.flow, name[0] == "-", name.lstrip("-")
        if name == "haar":
            return Start(flow.prior)
        if name == "mobius":
            layer = _Layer(flow.couplings[0], (beta, rho, beta, 1, 0, 0, 0))
            return Transform(layer, name, inverse)
        if name in ("work", "record"):
            return (Work if name == "work" else Record)(flow.model, Action(beta))
        return Sweep(getattr(flow.update, name), Action(beta), inverse)

    def run(self, *words):
        """The records, as (record, row, lane)."""
        made = {word: self.step(*word) for word in set(words)}
        steps = [made[word] for word in words]
        program = KernelProgram(self.flow, assemble(self.flow, steps, self.draws))
        links = np.array(np.asarray(self.field), np.float32).reshape(LANES, -1)
        self.work, records, self.field = program.sample(
            Batch(1, 0, 0, LANES), True, start=Trajectories(self.work, None, links)
        )
        self.draws += sum(isinstance(step, RANDOM_STEPS) for step in steps)
        return records


def replay(driver, count, inverse):
    """`uniform` for torch, with the numbers that the next heatbath kernel gives to each link."""
    shape, way, subgroups = driver.shape, -1 if inverse else 1, len(driver.group.subgroups)
    parity, dim = np.indices(shape).sum(0).ravel() % 2, len(shape)
    fields = np.empty((dim, subgroups, len(parity), count, LANES))
    stream = iter(driver.next_uniforms(fields.size // LANES).reshape(-1, count, LANES))
    blocks = np.split(np.arange(len(parity)), range(BLOCK, len(parity), BLOCK))
    order = list(itertools.product(blocks, range(dim), range(2), range(subgroups)))
    if dim == 2:
        order.sort(key=lambda turn: turn[1:3])
    for block, mu, p, subgroup in order[::way]:
        for x in block[parity[block] == p]:
            fields[mu, subgroup, x] = next(stream)
    return iter(torch.as_tensor(np.moveaxis(fields, 2, -1).reshape(-1, LANES, *shape))).__next__


def assert_same_links(driver, expected):
    """Each update magnifies the rounding of those before it, most where the staples cancel."""
    errors = abs(driver.field - expected.numpy()).reshape(LANES, -1)
    assert np.median(errors) < 1e-5 and np.median(errors.max(1)) < 3e-3


@slow
@each_group
@pytest.mark.parametrize("shape", SHAPES)
def test_kernels_agree_with_torch(group, shape):
    driver, links = Driver(group, shape), math.prod(shape) * len(shape)
    block = BLOCK if len(shape) > 2 else None
    stream = driver.next_uniforms(links * 2 * group.free_rows * group.n).astype(float)
    fields = stream.reshape(math.prod(shape), -1, LANES).transpose(1, 2, 0)
    uniform = iter(torch.as_tensor(fields.reshape(-1, LANES, *shape))).__next__
    record = driver.run(("haar",), ("work", 0.1), ("record",))[0]
    assert_same_links(driver, sweeps.haar(group, shape, uniform))
    expected = plain_record(group, driver.field)
    np.testing.assert_allclose(record[1:], expected, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(record[0], 0.1 * expected[:2].sum(0), rtol=1e-6)

    for beta, inverse in itertools.product([0, 0.5 * group.n, 4 * group.n], [False, True]):
        field, sign = torch.as_tensor(driver.field).double(), "-" * inverse
        uniform = replay(driver, group.heatbath_uniforms, inverse)
        driver.run((sign + "heatbath", beta))
        assert_same_links(driver, sweeps.heatbath(group, field, beta, uniform, inverse, block))
    for inverse in (False, True):
        field, sign = torch.as_tensor(driver.field).double(), "-" * inverse
        driver.run((sign + "overrelaxation",))
        assert_same_links(driver, sweeps.overrelaxation(group, field, inverse, block))
        field, driver.work[:] = torch.as_tensor(driver.field).double(), 1
        driver.run((sign + "mobius", 3.0, 0.02))
        after, work = sweeps.mobius(group, field, 3.0, 0.02, inverse, block)
        assert_same_links(driver, after)
        np.testing.assert_allclose(driver.work, 1 + work, atol=2e-3)


@slow
@each_group
def test_the_kernels_record_is_gauge_invariant(group):
    driver = Driver(group, (6, 4) if group is U1 else (4, 4, 6))
    before = driver.run(("haar",), ("record",))
    driver.field = gauge_transformed(group, driver.field)
    np.testing.assert_allclose(driver.run(("record",)), before, rtol=1e-6, atol=1e-6)


def stay(driver, beta, sweeps, overrelaxations=1):
    """Records in equilibrium, as (sweep, row, lane)."""
    block = [("heatbath", beta), *[("overrelaxation",)] * overrelaxations]
    driver.run(("haar",), *block * 200)
    return driver.run(*[*block, ("record",)] * sweeps)


def bins(series, count=8):
    return series.reshape(count, -1, LANES).mean(1).ravel()


def plaquettes(driver, records):
    return bins(1 - records[:, 1:3].sum(1) / driver.plaquettes)


@slow
@each_group
@pytest.mark.parametrize("beta", [0, 0.01, 0.5, 1.0, 2.0, 6.0])
def test_the_kernels_give_the_exact_plaquette(group, beta):
    driver, beta = Driver(group, (4, 4)), beta * group.n
    expected = exact.plaquette(group.name, beta, 16) if beta else 0
    assert_mean(plaquettes(driver, stay(driver, beta, 8000)), expected)


@slow
@each_group
@pytest.mark.parametrize("beta", [0, 0.3, 1, 3, 30, 1e5])
def test_the_heatbath_moves_most_links_at_any_beta(group, beta):
    driver = Driver(group, (8, 8))
    driver.run(("haar",), *[("heatbath", beta)] * 20)
    before = driver.field
    driver.run(("heatbath", beta))
    assert (abs(driver.field - before).max(-1) > 1e-6).mean() > (0.87 if group is U1 else 0.68)


@slow
@each_group
def test_at_a_huge_beta_each_mode_has_half_a_unit_of_action(group):
    """Each plaquette but one is free to move along each generator."""
    driver, beta = Driver(group, (32, 32)), 1e6
    driver.field = from_matrices(
        group, np.eye(group.n) + np.zeros((LANES, 32, 32, 2, 1, 1), complex)
    )
    records = driver.run(*[("heatbath", beta), ("record",)] * 60)[20:]
    modes = max(1, group.n**2 - 1) * (32 * 32 - 1)
    assert_mean(bins(beta * records[:, 2], 4), modes / 2)


@slow
def test_the_kernels_give_the_exact_charge():
    charges = stay(Driver(U1, (8, 8)), 2.0, 16000)[:, 5]
    assert (charges == charges.round()).all()
    assert_mean(bins(charges**2), exact.charge_squared(2.0, 64))


@slow
@each_group
@pytest.mark.parametrize("step", [("heatbath", 2.0), ("overrelaxation",), ("mobius", 2.0, 0.01)])
def test_links_stay_in_their_group(group, step):
    driver = Driver(group, (2, 2))
    driver.run(("haar",), *[step] * 10**5)
    assert off_group(group, driver.field) < 1e-6
