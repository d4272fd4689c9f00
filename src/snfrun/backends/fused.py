"""The fused backend: every run of steps that has kernels becomes one call into them.

A flow that takes one such call never touches torch. In any other, the runs become `Segment`s of a
`TorchProgram`, and the steps on torch draw the same random numbers that a kernel would.
"""

import functools
import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.backends import assembly
from snfrun.backends.assembly import Assembly, instruction
from snfrun.backends.eager import Noise, TorchProgram
from snfrun.backends.program import Batch, Observer, Program, Trajectories, Watch
from snfrun.base.arrays import Floats
from snfrun.flow.flow import Flow
from snfrun.flow.steps import RANDOM_STEPS, Record, Step, Sweep, Transform
from snfrun.kernels import interpreter
from snfrun.kernels.simd import LANES, MAX_LANES, Array, aligned_zeros
from snfrun.kernels.sites import neighbour_table, square_table
from snfrun.kernels.tile import DRAW, OPTION

CHUNK_UPDATES = 2**25  # sites × steps in a chunk: some tens of milliseconds
CHUNK_RECORD_BYTES = 2**24
CHUNK_FIELD_SITES = 2**20
LEG_RECORD_BYTES = 2**21
_NO_FIELDS = np.empty((0, 0), np.float32)
_per_thread = threading.local()


def _scratch(size: int) -> Array:
    if len(getattr(_per_thread, "scratch", ())) < size:
        _per_thread.scratch = aligned_zeros((size,), np.float32)
    return _per_thread.scratch[:size]


def _padded(values: Any, size: int, dtype: type) -> Array:
    array = aligned_zeros((-(-size // LANES) * LANES,), dtype)
    array[:size] = values
    return array


def _chunk_size(flow: Flow, steps: int, records: int, training_batch: int | None = None) -> int:
    size = min(CHUNK_UPDATES // (steps * flow.model.size), 8192)
    if training_batch:  # enough chunks to share among many threads
        size = min(size, max(64, training_batch // 32))
    size = min(size, CHUNK_RECORD_BYTES // (_record_bytes(flow) * max(1, records)))
    return MAX_LANES * max(1, size // MAX_LANES)


def _record_bytes(flow: Flow) -> int:
    return 8 * flow.model.record_rows


class KernelProgram:
    def __init__(self, flow: Flow, assembled: Assembly, local: bool = False) -> None:
        self.flow, self.assembled, self.local = flow, assembled, local
        code, shape = assembled.code, flow.lattice.shape
        self.kernels, self.length = flow.model.kernels(), len(code)
        self.trains = assembly.described(self.kernels, code, "trained").any()
        self.constants = assembled.constants.astype(np.float32)
        self.weights = flow.weights.detach().numpy() if self.trains else self.constants[:0]
        self.sites = neighbour_table(shape)
        on_squares = assembly.described(self.kernels, code, "reads_squares").any()
        self.squares = square_table(shape) if on_squares else self.sites
        self.forward_pass = code, assembly.tape_length(self.kernels, code, flow.lattice.volume)
        self.kernel = interpreter.compiled(self.kernels)

    @functools.cached_property
    def both_passes(self) -> tuple[Array, int]:
        """The instructions, and the length of their tape."""
        code = assembly.with_backward(
            self.kernels, self.assembled.code, self.flow.lattice.volume, self.local
        )
        return code, assembly.tape_length(self.kernels, code, self.flow.lattice.volume)

    def chunk_size(self, training_batch: int | None = None) -> int:
        return _chunk_size(self.flow, self.length, self.assembled.records, training_batch)

    def _call(
        self,
        batch: Batch,
        *,
        fields_in: Array = _NO_FIELDS,
        fields_out: Array = _NO_FIELDS,
        work: Any = 0.0,
        grad_work: Any = None,
        grad_out: Array = _NO_FIELDS,
        grad_in: Array = _NO_FIELDS,
        each: bool = False,
    ) -> tuple[Floats, Floats, Floats]:
        """The work, the records and, with `grad_work`, the gradient of the weights.

        That is summed over the trajectories, or has a row for `each` of them.
        """
        lattice, watch, backward = self.flow.lattice, batch.watch or Watch(), grad_work is not None
        code, tape = self.both_passes if backward else self.forward_pass
        work = _padded(work, batch.size, np.float64)
        size, rows = self.flow.model.size, self.flow.model.record_rows
        records = aligned_zeros((self.assembled.records, rows, len(work)), np.float64)
        tiles, weights = len(work) // LANES if each else 1, len(self.weights) if backward else 0
        grad_weights = aligned_zeros((tiles, weights, LANES), np.float64)
        grad_at, copies = size + self.kernels.spare(lattice.volume), size * backward
        layout = size, grad_at, grad_at + copies, grad_at + 2 * copies
        self.kernel(
            code,
            self.constants,
            self.assembled.constants,
            self.weights,
            np.array(lattice.shape),
            self.sites,
            self.squares,
            (batch.key & 0xFFFFFFFF, batch.key >> 32),
            batch.step,
            batch.first,
            fields_in,
            fields_out,
            work,
            records.reshape(-1, len(work)),
            _padded(grad_work if backward else 0.0, batch.size, np.float32),
            grad_out,
            grad_in,
            grad_weights,
            _scratch((layout[-1] + tape) * LANES),
            layout,
            watch.cells,
        )
        watch.note(0)
        if each:
            gradient = grad_weights.transpose(0, 2, 1).reshape(len(work), -1)[: batch.size]
        else:
            gradient = grad_weights[0].sum(1)
        return work[: batch.size], records[..., : batch.size], gradient

    def _fields(self, batch: Batch) -> Array:
        return np.zeros((batch.size, self.flow.model.size), np.float32)

    def sample(
        self,
        batch: Batch,
        keep_fields: bool = False,
        observer: Observer | None = None,
        start: Trajectories | None = None,
    ) -> Trajectories:
        inputs: dict[str, Any] = {}
        if start is not None:
            assert start.fields is not None
            inputs = {
                "work": start.work,
                "fields_in": start.fields.reshape(-1, self.flow.model.size),
            }
        fields = self._fields(batch) if keep_fields else _NO_FIELDS
        work, records, _ = self._call(batch, fields_out=fields, **inputs)
        if observer:
            observer(records, None)
            records = records[:0]
        shape = (batch.size, *self.flow.model.shape)
        return Trajectories(work, records, fields.reshape(shape) if keep_fields else None)

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        work, _, grad_weights = self._call(batch, grad_work=1.0)
        return work, torch.from_numpy(grad_weights)

    def jacobian(self, batch: Batch) -> tuple[Floats, Floats]:
        work, _, rows = self._call(batch, grad_work=1.0, each=True)
        return work, rows


def _rows(fields: Tensor) -> Array:
    return fields.detach().flatten(1).contiguous().numpy() if len(fields) else _NO_FIELDS


class Segment(KernelProgram):
    """Kernel steps among torch steps. Its backward pass runs it again, on the same noise."""

    @property
    def draws(self) -> int:
        return self.assembled.draws

    def __call__(self, field: Tensor, work: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        weights = self.flow.weights if self.trains else None
        return _SegmentFunction.apply(field, work, weights, self, batch)

    def own_gradients(self, batch: Batch, field: Tensor, grad_field: Tensor) -> Floats:
        """Its share of each trajectory's gradient, from its input and its output's gradient."""
        fields = {"fields_in": _rows(field), "grad_out": _rows(grad_field)}
        return self._call(batch, grad_work=1.0, each=True, **fields)[2]

    def backward(
        self, batch: Batch, field: Tensor, grad_field: Tensor, grad_work: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        grad_in = self._fields(batch)
        _, _, grad_weights = self._call(
            batch,
            fields_in=_rows(field),
            grad_work=grad_work.numpy(),
            grad_out=_rows(grad_field),
            grad_in=grad_in,
        )
        return (
            torch.from_numpy(grad_in).view_as(field) if len(field) else None,
            torch.from_numpy(grad_weights).float() if self.trains else None,
        )


class _SegmentFunction(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        field: Tensor,
        work: Tensor,
        weights: Tensor | None,
        segment: Segment,
        batch: Batch,
    ) -> tuple[Tensor, ...]:
        ctx.segment, ctx.batch = segment, batch
        ctx.save_for_backward(field)
        start = Trajectories(work.detach().numpy(), _NO_FIELDS, _rows(field))
        out = segment.sample(batch, True, start=start)
        return tuple(map(torch.from_numpy, (out.fields, out.work, out.records)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        grad_field, grad_weights = ctx.segment.backward(ctx.batch, *ctx.saved_tensors, *grads[:2])
        return grad_field, grads[1], grad_weights, None, None


class KernelNoise(Noise):
    """The kernels' random numbers, for steps that run on torch."""

    def __init__(self, flow: Flow, batch: Batch) -> None:
        self.flow, self.batch = flow, batch._replace(watch=None)

    def _field(self, draw: int, option: int) -> Tensor:
        operation = assembly.operations(self.flow.model.kernels())["noise"]
        code = np.array([instruction(operation, {DRAW: draw, OPTION: option})])
        program = KernelProgram(self.flow, Assembly(code, np.empty(0)))
        return torch.from_numpy(program.sample(self.batch, True).fields).to(self.flow.weights.dtype)

    def normal_and_uniform(self, draw: int) -> tuple[Tensor, Tensor]:
        return self._field(draw, 0), self._field(draw, 1)

    def uniform(self, draw: int, number: int) -> Tensor:
        return self._field(draw, 2 + number)


class _MixedProgram(TorchProgram):
    def __init__(self, flow: Flow, parts: Sequence[Any], **options: bool) -> None:
        super().__init__(flow, parts, noise=KernelNoise, **options)
        segments = [part for part in parts if isinstance(part, Segment)]
        self.length += sum(segment.length - 1 for segment in segments)
        self.records = sum(segment.assembled.records for segment in segments)

    def chunk_size(self, training_batch: int | None = None) -> int:
        """Whole tiles, unless torch does much of the work and sets the size."""
        if training_batch or any(isinstance(step, Transform | Sweep) for step in self.steps):
            return super().chunk_size(training_batch)
        by_fields = MAX_LANES * max(1, CHUNK_FIELD_SITES // (MAX_LANES * self.flow.model.size))
        return min(_chunk_size(self.flow, self.length, self.records), by_fields)


def _legs(steps: Iterable[Step], most_records: int) -> Iterator[list[Step]]:
    """Cut after every so many records, so that they can be observed and let go."""
    leg, records = [], 0
    for step in steps:
        leg.append(step)
        records += isinstance(step, Record)
        if records == most_records:
            yield leg
            leg, records = [], 0
    if leg:
        yield leg


def fused_program(
    flow: Flow, steps: Sequence[Step], local: bool = False, shows_fields: bool = False
) -> Program:
    most = 1 if shows_fields else max(1, LEG_RECORD_BYTES // (MAX_LANES * _record_bytes(flow)))
    parts: list[Any] = []
    draws = 0
    for fusable, group in itertools.groupby(steps, lambda step: step.kernel is not None):
        for leg in _legs(group, most):
            parts += [Segment(flow, assembly.assemble(flow, leg, draws), local)] if fusable else leg
            draws += sum(isinstance(step, RANDOM_STEPS) for step in leg)
    if len(parts) == 1 and isinstance(parts[0], Segment) and not shows_fields:
        return parts[0]
    return _MixedProgram(flow, parts, local=local, shows_fields=shows_fields)
