"""The torch backend: the reference, and the path for GPUs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.arrays import Floats
from snfrun.backends.program import Batch, Trajectories, stream_key
from snfrun.flow.flow import Flow
from snfrun.flow.steps import Record, Start, Sweep, Transform, Work
from snfrun.physics.action import Action
from snfrun.physics.observables import RECORD_HEAD

# A chunk's sites, and the bytes that its autograd graph and records may take.
CHUNK_SITES = {"cpu": 2**16, "cuda": 2**24}
CHUNK_BYTES = {"cpu": 2**28, "cuda": 2**32}
GRAPH_FIELDS_PER_STEP = 12

# (number of the draw) -> a normal and a uniform number for every site of a batch
Noise = Callable[[int], tuple[Tensor, Tensor]]


def torch_noise(flow: Flow, batch: Batch) -> Noise:
    """A generator of the chunk's own, so that chunks may run in any order and on any rank."""
    like, shape = flow.weights, (batch.size, flow.lattice.ns, flow.lattice.nt)
    generator = torch.Generator(like.device)
    generator.manual_seed((stream_key(batch.key, batch.step) + batch.first) % 2**63)
    options: dict[str, Any] = {"generator": generator, "device": like.device, "dtype": like.dtype}
    # In (0, 1]: a uniform number of exactly 0 would accept any proposal.
    return lambda number: (torch.randn(shape, **options), 1 - torch.rand(shape, **options))


class TorchProgram:
    """Runs steps one by one. The fused backend may replace some of them by `Segment`s."""

    def __init__(
        self,
        flow: Flow,
        steps: Sequence[Any],
        *,
        local: bool = False,
        compile_steps: bool = False,
        noise: Callable[[Flow, Batch], Noise] = torch_noise,
    ) -> None:
        self.flow, self.local, self.noise = flow, local, noise
        self.device = flow.weights.device
        self.even = flow.lattice.sites(0).to(self.device)
        self.steps = [self._on_device(step) for step in steps]
        self.calls: dict[type, Callable[..., Any]] = {
            kind: torch.compile(kind.__call__) if compile_steps else kind.__call__
            for kind in (Start, Transform, Sweep, Work, Record)
        }

    def _on_device(self, step: Any) -> Any:
        """Coefficients as tensors let all stages share one compiled graph."""
        if not isinstance(step, Sweep | Work):
            return step
        numbers = (torch.tensor(c, dtype=torch.float64, device=self.device) for c in step.action)
        return replace(step, action=Action(*numbers))

    def chunk_size(self, training_batch: int | None = None) -> int:
        lattice, kind = self.flow.lattice, self.device.type
        layers = [step.coupling for step in self.steps if isinstance(step, Transform)]
        maps = max((layer.hidden_fields for layer in layers), default=1)
        graph = len(self.steps) + len(layers) * (maps - 1) / 2 if training_batch else maps
        fields = GRAPH_FIELDS_PER_STEP * graph * lattice.volume * self.flow.weights.element_size()
        records = 16 * (RECORD_HEAD + lattice.nt) * (self.flow.n_sb + 3)
        by_memory = int(CHUNK_BYTES[kind] / (fields + records))
        size = max(1, min(CHUNK_SITES[kind] // lattice.volume, by_memory, 2**16))
        if training_batch and kind == "cpu":  # an even number of equal chunks, to share out
            return math.ceil(training_batch / (2 * math.ceil(training_batch / (2 * size))))
        return size

    def run(self, batch: Batch) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The final fields, the work and the records, without waiting for the device."""
        noise, draws, records = self.noise(self.flow, batch), 0, []
        work = torch.zeros(batch.size, dtype=torch.float64, device=self.device)
        phi = work.new_empty(0, dtype=self.flow.weights.dtype)
        for step in self.steps:
            call = self.calls.get(type(step))
            if call is None:
                phi, work, more = step(phi, work, batch)
                records += more
                draws += step.draws
            elif isinstance(step, Start):
                phi = call(step, noise(draws)[0])
                draws += 1
            elif isinstance(step, Sweep):
                phi = call(step, phi.detach() if self.local else phi, self.even, *noise(draws))
                draws += 1
            elif isinstance(step, Record):
                records.append(call(step, phi, work))
            else:
                phi, change = call(step, phi)
                work = work + change
        return phi, work, records

    def sample(self, batch: Batch, keep_fields: bool = False) -> Trajectories:
        with torch.no_grad():
            phi, work, records = self.run(batch)
        rows = torch.stack(records).numpy(force=True) if records else np.empty((0, 0, batch.size))
        fields = phi.numpy(force=True) if keep_fields else None
        return Trajectories(work.numpy(force=True), rows, fields)

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        work = self.run(batch)[1]
        # Kernels differentiate with respect to the flat vector, torch layers to their views.
        flat, *parts = torch.autograd.grad(
            work.sum(), [self.flow.weights, *self.flow.trainable], materialize_grads=True
        )
        return work.numpy(force=True), flat + torch.cat([part.flatten() for part in parts])
