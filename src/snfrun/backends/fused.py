"""The fused backend: every run of steps that has kernels becomes one call into them.

A flow made wholly of such steps never touches torch. In any other, the runs become `Segment`s
of a `TorchProgram`, and the torch layers draw the same Philox numbers that a kernel would.
"""

import itertools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snfrun.arrays import Floats
from snfrun.backends import assembly
from snfrun.backends.assembly import Assembly, instruction
from snfrun.backends.eager import Noise, TorchProgram
from snfrun.backends.program import Batch, Program, Trajectories
from snfrun.flow.flow import Flow
from snfrun.flow.steps import Start, Step, Sweep
from snfrun.kernels import interpreter
from snfrun.kernels.simd import LANES, MAX_LANES, Array, aligned_zeros
from snfrun.kernels.sites import neighbour_table
from snfrun.physics.observables import RECORD_HEAD

CHUNK_UPDATES = 2**26  # sites × instructions in a chunk: some tens of milliseconds
CHUNK_RECORD_BYTES = 2**24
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


class KernelProgram:
    def __init__(self, flow: Flow, assembled: Assembly, local: bool = False) -> None:
        self.flow, self.assembled = flow, assembled
        self.trains = np.isin(assembled.code[:, interpreter.OP], interpreter.COUPLINGS).any()
        self.constants = assembled.constants.astype(np.float32)
        self.weights = flow.weights.detach().numpy() if self.trains else self.constants[:0]
        self.training_code = assembly.with_backward(assembled.code, flow.lattice.volume, local)
        self.kernel = interpreter.compiled()

    def chunk_size(self, training_batch: int | None = None) -> int:
        lattice = self.flow.lattice
        size = min(CHUNK_UPDATES // (len(self.assembled.code) * lattice.volume), 8192)
        if training_batch:  # enough chunks to share among many threads
            size = min(size, max(64, training_batch // 32))
        record_bytes = 8 * (RECORD_HEAD + lattice.nt) * max(1, self.assembled.records)
        return MAX_LANES * max(1, min(size, CHUNK_RECORD_BYTES // record_bytes) // MAX_LANES)

    def _call(
        self,
        code: Array,
        batch: Batch,
        *,
        fields_in: Array = _NO_FIELDS,
        fields_out: Array = _NO_FIELDS,
        work: Any = 0.0,
        grad_work: Any = 0.0,
        grad_out: Array = _NO_FIELDS,
        grad_in: Array = _NO_FIELDS,
    ) -> tuple[Floats, Floats, Floats]:
        """The work, the records and the gradient of the weights."""
        ns, nt, volume = self.flow.lattice.ns, self.flow.lattice.nt, self.flow.lattice.volume
        work = _padded(work, batch.size, np.float64)
        records = aligned_zeros((self.assembled.records, RECORD_HEAD + nt, len(work)), np.float64)
        grad_weights = np.zeros(len(self.weights))
        scratch = (interpreter.SCRATCH_FIELDS + 1) * volume + assembly.tape_length(code, volume)
        self.kernel(
            code,
            self.constants,
            self.assembled.constants,
            self.weights,
            neighbour_table(ns, nt),
            ns,
            nt,
            (batch.key & 0xFFFFFFFF, batch.key >> 32),
            batch.step,
            batch.first,
            fields_in,
            fields_out,
            work,
            records.reshape(-1, len(work)),
            _padded(grad_work, batch.size, np.float32),
            grad_out,
            grad_in,
            grad_weights,
            _scratch(scratch * LANES),
        )
        return work[: batch.size], records[..., : batch.size], grad_weights

    def _fields(self, batch: Batch) -> Array:
        return np.zeros((batch.size, self.flow.lattice.volume), np.float32)

    def sample(self, batch: Batch, keep_fields: bool = False, **inputs: Any) -> Trajectories:
        fields = self._fields(batch) if keep_fields else _NO_FIELDS
        work, records, _ = self._call(self.assembled.code, batch, fields_out=fields, **inputs)
        shape = (batch.size, self.flow.lattice.ns, self.flow.lattice.nt)
        return Trajectories(work, records, fields.reshape(shape) if keep_fields else None)

    def gradient(self, batch: Batch) -> tuple[Floats, Tensor]:
        work, _, grad_weights = self._call(self.training_code, batch, grad_work=1.0)
        return work, torch.from_numpy(grad_weights)


def _rows(fields: Tensor) -> Array:
    return fields.detach().flatten(1).contiguous().numpy() if len(fields) else _NO_FIELDS


class Segment(KernelProgram):
    """Kernel steps among torch steps. Its backward pass runs it again, on the same noise."""

    @property
    def draws(self) -> int:
        return self.assembled.draws

    def __call__(
        self, phi: Tensor, work: Tensor, batch: Batch
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        weights = self.flow.weights if self.trains else None
        phi, work, records = _SegmentFunction.apply(phi, work, weights, self, batch)
        return phi, work, list(records)

    def backward(
        self, batch: Batch, phi: Tensor, grad_phi: Tensor, grad_work: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        grad_in = self._fields(batch)
        _, _, grad_weights = self._call(
            self.training_code,
            batch,
            fields_in=_rows(phi),
            grad_work=grad_work.numpy(),
            grad_out=_rows(grad_phi),
            grad_in=grad_in,
        )
        return (
            torch.from_numpy(grad_in).view_as(phi) if len(phi) else None,
            torch.from_numpy(grad_weights).float() if self.trains else None,
        )


class _SegmentFunction(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, phi: Tensor, work: Tensor, weights: Tensor | None, segment: Segment, batch: Batch
    ) -> tuple[Tensor, ...]:
        ctx.segment, ctx.batch = segment, batch
        ctx.save_for_backward(phi)
        out = segment.sample(batch, True, fields_in=_rows(phi), work=work.detach().numpy())
        return tuple(map(torch.from_numpy, (out.fields, out.work, out.records)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        grad_phi, grad_weights = ctx.segment.backward(ctx.batch, *ctx.saved_tensors, *grads[:2])
        return grad_phi, grads[1], grad_weights, None, None


def philox_noise(flow: Flow, batch: Batch) -> Noise:
    """The kernels' random numbers, for layers that run on torch."""

    def field(op: int, number: int) -> Tensor:
        code = np.array([instruction(interpreter.DRAW, count=number), instruction(op)], np.int64)
        fields = KernelProgram(flow, Assembly(code, np.ones(1))).sample(batch, True).fields
        return torch.from_numpy(fields).to(flow.weights.dtype)

    return lambda number: (field(interpreter.GAUSSIAN, number), field(interpreter.UNIFORM, number))


def fused_program(flow: Flow, steps: Sequence[Step], local: bool = False) -> Program:
    if all(assembly.has_kernel(assembly.component(step)) for step in steps):
        return KernelProgram(flow, assembly.assemble(flow, steps), local)
    mixed: list[Any] = []
    draws = 0
    for fusable, group in itertools.groupby(
        steps, lambda step: assembly.has_kernel(assembly.component(step))
    ):
        run = list(group)
        mixed += [Segment(flow, assembly.assemble(flow, run, draws), local)] if fusable else run
        draws += sum(isinstance(step, Start | Sweep) for step in run)
    return TorchProgram(flow, mixed, local=local, noise=philox_noise)
