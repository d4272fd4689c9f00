"""The entry point: run a list of instructions on a batch, one tile at a time."""

import functools
from typing import Any

import numpy as np

from snfrun.kernels import cnn, priors, random, stencil, sums, updates
from snfrun.kernels.jit import entry_point, kernel
from snfrun.kernels.simd import LANES, Array, Field, Vec, advance, full, vectors

# An instruction is a row of integers. Its columns:
OP = 0
PARITY = 1
OFFSET = 2  # of its numbers, in `weights` for a coupling and in `constants` otherwise
COUNT = 3  # DRAW: the draw's number; coupling: 2 if it scales, else 1; RECORD: its first row
INVERSE = 4
TAPE = 5  # where it may write what its backward pass needs, in vectors
BACK_TO = 6  # once it has run, go backward down to this instruction; −1 for no backward pass

DRAW, GAUSSIAN, UNIFORM, FREE_FIELD, HEATBATH, METROPOLIS, CNN, STENCIL, WORK, RECORD = range(10)
COUPLINGS = (CNN, STENCIL)

TAPE_HALF_FIELDS = {
    HEATBATH: 1,
    METROPOLIS: 1,
    CNN: cnn.TAPE_HALF_FIELDS,
    STENCIL: stencil.TAPE_HALF_FIELDS,
}
SCRATCH_FIELDS = 4  # φ, its gradient, and two for noise or a backward pass; the tape follows


@kernel
def _load(tile: Field, lanes: Array, source: Array, volume: int) -> None:
    """Transpose up to LANES rows of `source` into `tile`, which is also the array `lanes`."""
    for x in range(volume):
        tile[x] = full(0, np.float32)
    for lane in range(min(LANES, len(source))):
        for x in range(volume):
            lanes[x * LANES + lane] = source[lane, x]


@kernel
def _store(lanes: Array, target: Array) -> None:
    for lane in range(min(LANES, len(target))):
        for x in range(target.shape[1]):
            target[lane, x] = lanes[x * LANES + lane]


@kernel
def _backward(
    code: Array,
    constants: Array,
    weights: Array,
    table: Array,
    phi: Field,
    grad_work: Vec,
    grad_weights: Array,
) -> None:
    volume = 2 * table.shape[1]
    grad, spare = advance(phi, volume), advance(phi, 2 * volume)
    for i in range(len(code) - 1, -1, -1):
        op, parity, at, nets = code[i, OP], code[i, PARITY], code[i, OFFSET], code[i, COUNT]
        tape = advance(phi, SCRATCH_FIELDS * volume + code[i, TAPE])
        active, frozen = table[parity], table[1 - parity]
        if op == WORK:
            sums.action_backward(phi, table, grad, grad_work, constants[at:])
        elif op == HEATBATH:
            updates.heatbath_backward(phi, tape, active, grad, constants[at:])
        elif op == METROPOLIS:
            updates.metropolis_backward(phi, tape, active)
        elif op == CNN:
            out = grad_weights[at:]
            cnn.backward(phi, tape, active, frozen, weights[at:], nets, grad, grad_work, out, spare)
        elif op == STENCIL:
            out = grad_weights[at:]
            stencil.backward(phi, tape, active, weights[at:], nets, grad, grad_work, out)


def _run(
    code: Array,
    constants: Array,
    exact_constants: Array,
    weights: Array,
    table: Array,
    ns: int,
    nt: int,
    key: tuple[int, int],
    step: int,
    first: int,
    fields_in: Array,
    fields_out: Array,
    work: Array,
    records: Array,
    grad_work: Array,
    grad_out: Array,
    grad_in: Array,
    grad_weights: Array,
    scratch: Array,
) -> None:
    """Trajectories `first`, `first` + 1, … of the stream (`key`, `step`).

    `work` (in and out), `grad_work` and the rows of `records` are aligned and padded to whole
    tiles. `fields_in`, `fields_out` and their gradients are (batch, site), or empty if unwanted.
    `scratch` is aligned, and has one field more than SCRATCH_FIELDS and the tape need.
    """
    volume, tiles = ns * nt, len(work) // LANES
    phi = vectors(scratch)
    grad, normal, uniform = advance(phi, volume), advance(phi, 2 * volume), advance(phi, 3 * volume)
    saved = advance(phi, len(scratch) // LANES - volume)
    grad_lanes = scratch[volume * LANES :]
    for tile in range(tiles):
        row = tile * LANES
        if len(fields_in):
            _load(phi, scratch, fields_in[row:], volume)
        w = vectors(work)[tile]
        for i in range(len(code)):
            op, parity, at, count = code[i, OP], code[i, PARITY], code[i, OFFSET], code[i, COUNT]
            tape = advance(phi, SCRATCH_FIELDS * volume + code[i, TAPE])
            active, frozen, inverse = table[parity], table[1 - parity], code[i, INVERSE] == 1
            if op == DRAW:
                random.draw(normal, volume, key, first + row, count, step)
            elif op == GAUSSIAN:
                priors.rescale(phi, normal, volume, constants[at])
            elif op == UNIFORM:
                priors.rescale(phi, uniform, volume, constants[at])
            elif op == FREE_FIELD:
                priors.free_field(phi, normal, ns, nt, constants[at:])
            elif op == HEATBATH:
                updates.heatbath(phi, tape, active, normal, uniform, constants[at:])
            elif op == METROPOLIS:
                updates.metropolis(phi, tape, active, normal, uniform, constants[at:])
            elif op == CNN:
                w = w - cnn.forward(phi, tape, active, frozen, weights[at:], count, inverse)
            elif op == STENCIL:
                w = w - stencil.forward(phi, tape, active, weights[at:], count, inverse)
            elif op == WORK:
                hop, square, quartic = sums.action_terms(phi, table)
                c = exact_constants[at:]
                w += -2 * c[0] * hop + c[1] * square + c[2] * quartic
            elif op == RECORD:
                out = advance(vectors(records), count * tiles + tile)
                out[0] = w
                out[tiles], out[2 * tiles], out[3 * tiles] = sums.action_terms(phi, table)
                sums.slice_sums(phi, ns, nt, advance(out, 4 * tiles), tiles)

            back_to, last = code[i, BACK_TO], i == len(code) - 1
            if back_to >= 0:
                upstream = grad_out[row:] if last else grad_out[:0]
                _load(grad, grad_lanes, upstream, volume)
                for x in range(volume):
                    saved[x] = phi[x]
                span, of_work = code[back_to : i + 1], vectors(grad_work)[tile]
                _backward(span, constants, weights, table, phi, of_work, grad_weights)
                for x in range(volume):
                    phi[x] = saved[x]
                if back_to == 0:
                    _store(grad_lanes, grad_in[row:])
        vectors(work)[tile] = w
        _store(scratch, fields_out[row:])


@functools.cache
def compiled() -> Any:
    """`_run` as machine code."""
    return entry_point(
        _run,
        "void(i8[:,::1], f4[::1], f8[::1], f4[::1], u4[:,:,::1], i8, i8, UniTuple(i8, 2), i8, i8,"
        " f4[:,::1], f4[:,::1], f8[::1], f8[:,::1], f4[::1], f4[:,::1], f4[:,::1], f8[::1],"
        " f4[::1])",
    )
