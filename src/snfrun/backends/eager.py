"""The torch backend: the reference, and the path for GPUs."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.backends.program import Batch, Observer, Trajectories, stream_key, sweep_constants
from snfrun.base.arrays import Floats
from snfrun.flow.flow import Flow
from snfrun.flow.steps import RANDOM_STEPS, Record, Start, Step, Sweep, Transform, Work

# A chunk's sites, and the bytes that its autograd graph and records may take.
CHUNK_SITES = {"cpu": 2**16, "cuda": 2**24}
CHUNK_BYTES = {"cpu": 2**28, "cuda": 2**32}
GRAPH_FIELDS_PER_STEP = 12
RECORDS_AT_ONCE = 256


@contextlib.contextmanager
def _repeatable(device: torch.device) -> Iterator[None]:
    """A GPU adds up some gradients in any order, and cuDNN picks its method by the clock, unless
    torch is told otherwise. These settings are the whole process's, so they are put back."""
    if device.type == "cpu":
        yield
        return
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    workspace = "CUBLAS_WORKSPACE_CONFIG"
    callers_workspace = workspace in os.environ
    os.environ.setdefault(workspace, ":4096:8")
    torch.set_deterministic_debug_mode(mode or "warn")  # a user's layer may have no such method
    torch.backends.cudnn.benchmark = False
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark
        if not callers_workspace:
            del os.environ[workspace]


class Noise:
    """The random numbers of a batch, one for each site. Draws are asked for in order.

    The chunk has a generator of its own, so that chunks may run in any order and on any rank.
    """

    def __init__(self, flow: Flow, batch: Batch) -> None:
        like, self.shape = flow.weights, (batch.size, *flow.lattice.shape)
        generator = torch.Generator(like.device)
        generator.manual_seed((stream_key(batch.key, batch.step) + batch.first) % 2**63)
        self.options: Any = {"generator": generator, "device": like.device, "dtype": like.dtype}

    def normal_and_uniform(self, draw: int) -> tuple[Tensor, Tensor]:
        return torch.randn(self.shape, **self.options), self.uniform(draw, 0)

    def uniform(self, draw: int, number: int) -> Tensor:
        """In (0, 1]: a uniform number of exactly 0 would accept any proposal."""
        return 1 - torch.rand(self.shape, **self.options)


class TorchProgram:
    """Runs steps one by one. The fused backend may replace some of them by `Segment`s."""

    def __init__(
        self,
        flow: Flow,
        steps: Sequence[Any],
        *,
        local: bool = False,
        compile_steps: bool = False,
        shows_fields: bool = False,
        noise: Callable[[Flow, Batch], Noise] = Noise,
    ) -> None:
        self.flow, self.local, self.shows_fields, self.noise = flow, local, shows_fields, noise
        self.device, self.length = flow.weights.device, len(steps)
        self.masks = [flow.lattice.sites(parity).to(self.device) for parity in (0, 1)]
        constants = sweep_constants(steps)
        distinct = {id(step): step for step in steps}
        ready = {n: self._ready(s, constants.get(n), compile_steps) for n, s in distinct.items()}
        self.steps = [ready[id(step)] for step in steps]
        self.calls: dict[type, Callable[..., Any]] = {
            kind: torch.compile(kind.__call__) if compile_steps else kind.__call__
            for kind in (Transform, Sweep, Work, Record)
        }

    def _ready(self, step: Any, constants: list[float] | None, compiled: bool) -> Any:
        """Plain numbers cost no operation. Tensors let all stages share one compiled graph, and
        are what a user's update is given."""

        def tensors(numbers: Sequence[float]) -> list[Tensor]:
            return [torch.tensor(c, dtype=torch.float64, device=self.device) for c in numbers]

        if isinstance(step, Sweep) and constants is not None:
            as_tensors = step.move.takes_tensors or (compiled and step.move.compiles)
            return replace(step, constants=tensors(constants) if as_tensors else constants)
        if compiled and isinstance(step, Work):
            return replace(step, action=step.action._make(tensors(step.action)))
        return step

    def _records_held(self) -> int:
        """Of one trajectory: an average for each point, and those that wait for the observer."""
        if self.device.type == "cpu":  # as for a scan, which released random numbers rest on
            return self.flow.n_sb + 3
        records = [step for step in self.steps if isinstance(step, Record)]
        return len(set(records)) + min(len(records), RECORDS_AT_ONCE)

    def chunk_size(self, training_batch: int | None = None) -> int:
        """A chunk's random numbers follow from its size: a change here changes released numbers."""
        model, kind = self.flow.model, self.device.type
        layers = [step.coupling for step in self.steps if isinstance(step, Transform)]
        maps = max((layer.hidden_fields for layer in layers), default=1)
        graph = len(self.steps) + len(layers) * (maps - 1) / 2 if training_batch else maps
        fields = GRAPH_FIELDS_PER_STEP * graph * model.size * self.flow.weights.element_size()
        records = 16 * model.record_rows * self._records_held()
        by_memory = int(CHUNK_BYTES[kind] / (fields + records))
        size = max(1, min(CHUNK_SITES[kind] // model.size, by_memory, 2**16))
        if training_batch and kind == "cpu":  # an even number of equal chunks, to share out
            return math.ceil(training_batch / (2 * math.ceil(training_batch / (2 * size))))
        return size

    def _draw(self, step: Start | Sweep, field: Tensor, noise: Noise, draw: int) -> Tensor:
        if isinstance(step, Start):
            return step.prior.sample(*step.prior.noise(noise, draw))
        call = self.calls[Sweep] if step.move.compiles else Sweep.__call__
        field = field.detach() if self.local else field
        return call(step, field, self.masks, step.move.noise(noise, draw))

    def run(
        self,
        batch: Batch,
        observer: Observer | None = None,
        trace: list[Any] | None = None,
        start: Trajectories | None = None,
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The final fields, the work and the records that no observer took.

        Only an observer and a cluster update wait for the device. `trace` gains every step that
        has weights, with the field before it and after it.
        """
        noise, draws = self.noise(self.flow, batch), 0
        records: list[Tensor] = []  # each (record, row, trajectory)
        work = torch.zeros(batch.size, dtype=torch.float64, device=self.device)
        field = work.new_empty(0, dtype=self.flow.weights.dtype)
        if start is not None:
            work, field = (
                torch.as_tensor(x, device=self.device) for x in (start.work, start.fields)
            )
        for step in self.steps:
            in_kernels, before = not isinstance(step, Step), field
            if in_kernels:
                field, work, more = step(field, work, batch)
                records += [more] if len(more) else []
                draws += step.draws
            elif isinstance(step, RANDOM_STEPS):
                field = self._draw(step, field, noise, draws)
                draws += 1
            elif isinstance(step, Record):
                records.append(self.calls[Record](step, field, work)[None])
            else:
                field, change = self.calls[type(step)](step, field)
                work = work + change
            if trace is not None and (step.trains if in_kernels else isinstance(step, Transform)):
                trace.append((step, before.detach(), field))
            if batch.watch:
                batch.watch.note(0 if in_kernels else batch.size)
            enough = in_kernels or self.shows_fields or len(records) == RECORDS_AT_ONCE
            if observer and records and (enough or step is self.steps[-1]):
                fields = field.numpy(force=True) if self.shows_fields else None
                observer(torch.cat(records).numpy(force=True), fields)
                records = []
        return field, work, records

    def sample(
        self,
        batch: Batch,
        keep_fields: bool = False,
        observer: Observer | None = None,
        start: Trajectories | None = None,
    ) -> Trajectories:
        with torch.no_grad(), _repeatable(self.device):
            field, work, records = self.run(batch, observer, start=start)
        rows = torch.cat(records).numpy(force=True) if records else np.empty((0, 0, batch.size))
        fields = field.numpy(force=True) if keep_fields else None
        return Trajectories(work.numpy(force=True), rows, fields)

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        with _repeatable(self.device):
            work = self.run(batch)[1]
            # Kernels differentiate with respect to the flat vector, torch layers to their views.
            flat, *parts = torch.autograd.grad(
                work.sum(), [self.flow.weights, *self.flow.trainable], materialize_grads=True
            )
        return work.numpy(force=True), flat + torch.cat([part.flatten() for part in parts])

    def jacobian(self, batch: Batch) -> tuple[Floats, Floats]:
        with _repeatable(self.device):
            return self._jacobian(batch)

    def _jacobian(self, batch: Batch) -> tuple[Floats, Floats]:
        """Trajectories are independent, so one backward pass gives each its own gradient after
        every layer. The layers then go on from there, one at a time."""
        trace: list[Any] = []
        work = self.run(batch, trace=trace)[1]
        # A layer may give a gradient of its own work alone, and none of the field.
        outputs = [
            after if after.requires_grad else after.detach().requires_grad_() for *_, after in trace
        ]
        upstream = torch.autograd.grad(work.sum(), outputs, materialize_grads=True)
        rows = np.zeros((batch.size, len(self.flow.weights)))
        for (step, before, _), grad_field in zip(trace, upstream, strict=True):
            if isinstance(step, Transform):
                for parameter, part in _own_gradients(step, before, grad_field):
                    start = self.flow.offsets[id(parameter)]
                    rows[:, start : start + parameter.numel()] += part.numpy(force=True)
            else:
                rows += step.own_gradients(batch, before, grad_field)
            if batch.watch:
                batch.watch.note(0)
        return work.numpy(force=True), rows


def _own_gradients(
    step: Transform, field: Tensor, grad_field: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter of a layer, with its gradient for each trajectory: (trajectory, weight).

    The gradient of Σ_n v_n w_n is linear in v, so its derivative by v parts the trajectories.
    """
    parameters = [p for p in step.coupling.parameters() if p.requires_grad]
    if not parameters:
        return
    after, change = step(field)
    v = torch.ones_like(change, requires_grad=True)
    total = (v * ((grad_field * after).flatten(1).sum(1, dtype=torch.float64) + change)).sum()
    sums = torch.autograd.grad(total, parameters, create_graph=True, allow_unused=True)
    for parameter, summed in zip(parameters, sums, strict=True):
        if summed is not None and summed.requires_grad:
            columns = [
                torch.autograd.grad(one, v, retain_graph=True, materialize_grads=True)[0]
                for one in summed.flatten()
            ]
            yield parameter, torch.stack(columns, 1)
