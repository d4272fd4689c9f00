"""What the torch backend does on a GPU, as far as the meta device shows it."""

import os
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, checkpoint, make_flow
from torch.utils._python_dispatch import TorchDispatchMode

from snfrun.backends.eager import TorchProgram
from snfrun.backends.program import Batch
from snfrun.storage.checkpoint import load_checkpoint


def test_only_a_scan_makes_the_chunks_of_a_long_flow_small():
    flow = make_flow(0, 2000, size=(2, 1024))

    def chunk(device, scan):
        program = TorchProgram(flow, flow.forward_steps(scan))
        program.device = torch.device(device)
        return program.chunk_size()

    assert chunk("cuda", scan=False) == 2**24 // flow.lattice.volume
    assert chunk("cuda", scan=True) * 2000 * 8 * flow.lattice.nt < 2**32
    assert chunk("cpu", scan=False) == chunk("cpu", scan=True) == 8  # as released


@pytest.mark.parametrize(("backend", "kept"), [("torch, cpu", True), ("torch, cuda", False)])
def test_fields_of_the_smaller_chunks_of_format_2_are_not_passed_off(tmp_path, backend, kept):
    content = checkpoint(ROOT / "tests/formats/2/in_measurement") | {"backend": backend}
    content["config"]["measure"]["save_configs"] = 10
    torch.save(content, tmp_path / "checkpoint.pt")
    assert bool(load_checkpoint(tmp_path).measurement) == kept


def _settings():
    workspace = os.environ.get("CUBLAS_WORKSPACE_CONFIG")
    return torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark, workspace


class Settings(TorchDispatchMode):
    """Notes those under which each operation runs."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen.setdefault(function.__name__.split(".")[0], set()).add(_settings())
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("coupling", "method", "operations"),
    [
        ("cnn", "gradient", ["index_add", "convolution_backward"]),
        ("cnn", "jacobian", ["index_add", "convolution_backward"]),
        ("cnn", "sample", ["convolution"]),
        ("mlp", "gradient", ["index_add", "bmm"]),
    ],
)
@pytest.mark.parametrize("device", ["meta", "cpu"])
def test_it_is_deterministic_for_just_as_long_as_it_runs(
    monkeypatch, device, coupling, method, operations
):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    monkeypatch.setattr(
        torch.Tensor,
        "numpy",
        lambda t, force, plain=torch.Tensor.numpy: plain(torch.zeros(t.shape)),
    )
    flow, before = make_flow(1, 1, size=(2, 2), coupling=coupling), _settings()
    flow.place(torch.device(device), torch.float32)
    field = torch.ones(2, *flow.lattice.shape, device=device)
    noise = SimpleNamespace(normal_and_uniform=lambda _: (field, field))
    program = TorchProgram(flow, flow.training_steps(), noise=lambda *_: noise)
    with Settings() as settings:
        getattr(program, method)(Batch(0, 0, 0, 2))
    for operation in operations:
        assert settings.seen[operation] == {before if device == "cpu" else (True, False, ":4096:8")}
    assert _settings() == before
