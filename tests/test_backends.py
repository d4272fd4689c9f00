"""The fused backend against torch, and torch on any device."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracle import SMALL, TABLE
from support import TINY, assert_agrees, assert_same_numbers, make_flow
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from snfrun.backends import fused as fused_backend
from snfrun.backends.eager import Noise, TorchProgram
from snfrun.backends.fused import KernelNoise, fused_program
from snfrun.backends.program import Batch
from snfrun.kernels.tile import OP
from snfrun.schema import registry
from snfrun.theories.scalar.kernels import KERNELS

BATCH = Batch(key=2**40 + 5, step=3, first=7, size=21)
SIZES = [(2, 10, 1), (6, 4, 2), (4, 6, 3), (2, 4, 4)]
OFTEN = {"hybrid": {"heatbath_every": 2, "cluster_every": 1}, "chain": {"thermalisation": 2}}
COMPONENTS = [
    {"size": size, kind: (name, OFTEN.get(name, {}))}
    for kind in ("prior", "coupling", "update")
    for name, component in registry.built_in(kind).items()
    for size in SIZES
    if size[2] in component.lattice_dims
]
SHAPES = [
    {"size": (2, 2)},
    {"size": (2, 10), "coupling": ("cnn", {"scale": False})},
    {"size": (12, 6), "coupling": "stencil", "prior": "free_field"},
    {"coupling": ("stencil", {"scale": False}), "update": "metropolis"},
    {"coupling": "mlp", "update": ("heatbath", {"sweeps": 2})},
    {"coupling": ("cnn", {"width": 2}), "prior": ("chain", {"thermalisation": 2})},
    {"size": (2, 2), "theory": (-0.3, 1), "update": ("hybrid", OFTEN["hybrid"])},
    {"size": (12, 12), "theory": (0.35, 1), "update": ("hybrid", OFTEN["hybrid"])},
    {"size": (2, 258), "prior": "free_field", "coupling": "stencil"},
]
FLOWS = COMPONENTS + SHAPES
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def both(flow, steps, local=False):
    return fused_program(flow, steps, local), TorchProgram(
        flow, steps, local=local, noise=KernelNoise
    )


@pytest.mark.parametrize("options", FLOWS, ids=str)
@pytest.mark.parametrize("reverse", [False, True], ids=("forward", "reverse"))
def test_same_trajectories_on_the_same_noise(options, reverse):
    flow = make_flow(3, 2, **options)
    steps = flow.reverse_steps(2) if reverse else flow.forward_steps(scan=True, stay=2)
    fused, reference = (program.sample(BATCH, keep_fields=True) for program in both(flow, steps))
    for found, expected in zip(fused, reference, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", FLOWS, ids=str)
@pytest.mark.parametrize("local", [False, True], ids=("full", "local"))
def test_same_gradient_on_the_same_noise(options, local):
    for blocks in [(2, 0), (4, 3), (2, 5)]:
        flow = make_flow(*blocks, **options)
        fused, reference = (p.gradient(BATCH) for p in both(flow, flow.training_steps(), local))
        np.testing.assert_allclose(fused[0], reference[0], rtol=1e-4, atol=1e-4)
        largest = reference[1].abs().max().item()
        np.testing.assert_allclose(fused[1], reference[1], atol=1e-5 * largest)


def test_the_flows_above_run_every_kernel():
    steps = [step for options in FLOWS for step in make_flow(1, 2, **options).forward_steps()]
    used = {step.kernel for step in steps} - {None}
    assert used | {"noise"} == set(KERNELS.kernels)


@pytest.mark.parametrize("op", [-1, len(KERNELS.kernels)])
def test_an_unknown_instruction_is_an_error(op):
    flow = make_flow(0, 1)
    program = fused_program(flow, flow.forward_steps())
    program.assembled.code[1, OP] = op
    with pytest.raises(ValueError, match="no kernel"):
        program.sample(BATCH)


def test_cutting_a_trajectory_into_legs_changes_no_digit(monkeypatch):
    flow = make_flow(1, 3, update=("hybrid", OFTEN["hybrid"]))
    steps = flow.forward_steps(scan=True, stay=30)
    whole = fused_program(flow, steps).sample(BATCH, keep_fields=True)
    monkeypatch.setattr(fused_backend, "LEG_RECORD_BYTES", 3000)
    program = fused_program(flow, steps)
    assert len(program.steps) > 3 and program.length == len(steps)
    np.testing.assert_equal(tuple(program.sample(BATCH, keep_fields=True)), tuple(whole))


def test_the_full_gradient_is_the_derivative_at_fixed_decisions_and_the_local_one_is_not():
    flow = make_flow(2, 3, coupling="stencil")
    flow.place(torch.device("cpu"), torch.float64)
    full, local = (TorchProgram(flow, flow.training_steps(), local=cut) for cut in (False, True))
    gradients, step = [program.gradient(BATCH)[1][0].item() for program in (full, local)], 1e-7
    before = full.sample(BATCH).work.sum()
    flow.weights.detach()[0] += step
    derivative = (full.sample(BATCH).work.sum() - before) / step
    assert gradients[0] == pytest.approx(derivative, rel=1e-4)
    assert gradients[1] != pytest.approx(derivative, rel=1e-2)


@pytest.mark.parametrize("choice", ["backend=fused", "backend=torch", "coupling=mlp"])
def test_threads_change_no_digit(cli, choice):
    line = f"train {TINY} train.batch_size=300 measure.n_meas=2e4 {choice}"
    one, three = (cli.results(f"{line} threads={n}") for n in (1, 3))
    assert_same_numbers(three, one)
    assert len(np.unique(one.work)) > 0.99 * len(one.work)


def test_no_uniform_number_is_0():
    """Among 2²⁶ from torch.rand, about four are."""
    noise = Noise(make_flow(0, 0, size=(64, 64)), Batch(0, 0, 0, 1024))
    assert all(noise.normal_and_uniform(number)[1].min() > 0 for number in range(16))


def test_the_thread_count_follows_slurm(cli):
    results = cli.results(f"train {TINY}", env={"SLURM_CPUS_PER_TASK": "1"})
    assert results.attributes["threads"] == 1


def test_a_shape_without_a_kernel_runs_on_torch_and_says_so(cli):
    outcome = cli.ok(f"train {TINY} coupling.width=2")
    assert "runs on torch" in outcome.stderr and "coupling=cnn on torch" in outcome.stdout


class OneDevice(TorchDispatchMode):
    """Meta tensors hold no data, so reading one back raises. This catches the other slip."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for tensor in tree_leaves([args, kwargs, result]):
            if isinstance(tensor, torch.Tensor):
                assert tensor.is_meta, f"{function} met a tensor on {tensor.device}"
        return result


def _on_meta(flow, dtype):
    flow.place(torch.device("meta"), dtype)
    field = torch.empty(BATCH.size, *flow.lattice.shape, device="meta", dtype=dtype)
    noise = SimpleNamespace(normal_and_uniform=lambda _: (field, field), uniform=lambda *_: field)
    lists = flow.training_steps(), flow.forward_steps(scan=True), flow.reverse_steps(2)
    return [TorchProgram(flow, steps, noise=lambda *_: noise) for steps in lists]


@pytest.mark.parametrize(
    "options", [*SHAPES[2:6], {"update": "hybrid", "size": (2, 2, 3)}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_pass_stays_on_its_device_and_never_waits_for_it(options, dtype):
    flow = make_flow(1, 1, **options)
    programs = _on_meta(flow, dtype)
    with OneDevice():
        for program in programs:
            phi, work, _ = program.run(BATCH)
            assert (phi.dtype, work.dtype) == (dtype, torch.float64)
            torch.autograd.grad(work.sum(), flow.trainable)


def test_the_device_check_can_fail():
    flow = make_flow(1, 1)
    program = _on_meta(flow, torch.float32)[0]
    flow.couplings[0].scale_and_shift = lambda frozen: (frozen, torch.zeros(frozen.shape))
    with OneDevice(), pytest.raises(AssertionError, match="on cpu"):
        program.run(BATCH)


@pytest.mark.parametrize(
    "choice",
    [
        "dtype=float64",
        pytest.param("compile=true device=cpu", marks=pytest.mark.slow),
        pytest.param("device=cuda", marks=needs_cuda),
        pytest.param("device=cuda dtype=float64 prior=free_field coupling=mlp", marks=needs_cuda),
        pytest.param("device=cuda compile=true", marks=[needs_cuda, pytest.mark.slow]),
    ],
)
def test_the_torch_backend_in_every_mode(cli, choice):
    results = cli.results(f"train {SMALL} n_ab=2 n_sb=6 train.steps=30 measure.n_meas=4e4 {choice}")
    assert results.attributes["backend"] == "torch"
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.01)
