"""Sums over the lattice, in float64: the work, and the records."""

import numpy as np

from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import Array, Field, Vec, advance, convert, full
from snfrun.kernels.sites import CENTRE, RUN, neighbour_sum
from snfrun.kernels.tile import CONSTANTS, OPTION, Kernel, Tile


@kernel
def action_terms(phi: Field, table: Array) -> tuple[Vec, Vec, Vec]:
    """Σ φ_x φ_{x+μ}, Σ φ² and Σ φ⁴."""
    half = table.shape[1]
    hop = square = quartic = full(0, np.float64)
    for start in range(0, half, RUN):
        a = b = c = full(0, np.float32)
        sites = table[0, start : start + RUN]
        pairs = advance(phi, 2 * start)
        for k in range(len(sites)):
            a += phi[sites[k, CENTRE]] * neighbour_sum(phi, sites[k])  # a link has one even end
            one, other = pairs[2 * k] * pairs[2 * k], pairs[2 * k + 1] * pairs[2 * k + 1]
            b += one + other
            c += one * one + other * other
        hop += convert(a, np.float64)
        square += convert(b, np.float64)
        quartic += convert(c, np.float64)
    return hop, square, quartic


@kernel
def work(tile: Tile, row: Array, tape: Field) -> None:
    """The constants are an action's κ, a and λ."""
    hop, square, quartic = action_terms(tile.field, tile.sites)
    c = tile.exact_constants[row[CONSTANTS] :]
    tile.work[0] += -2 * c[0] * hop + c[1] * square + c[2] * quartic


@kernel
def work_backward(tile: Tile, row: Array, tape: Field) -> None:
    phi, table, grad_work = tile.field, tile.sites, tile.grad_work[0]
    action = tile.constants[row[CONSTANTS] :]
    hop = -2 * action[0] * grad_work
    linear, cubic = 2 * action[1] * grad_work, 4 * action[2] * grad_work
    for k in range(table.shape[1]):
        for parity in range(2):
            near = table[parity, k]
            value = phi[near[CENTRE]]
            force = value * (linear + cubic * value * value) + hop * neighbour_sum(phi, near)
            tile.grad[near[CENTRE]] += force


@kernel
def record(tile: Tile, row: Array, tape: Field) -> None:
    """The rows of `scalar.observables.Sums`."""
    stride, nt = tile.record_stride, tile.shape[-1]
    out = advance(tile.records, row[OPTION] * stride)
    out[0] = tile.work[0]
    out[stride], out[2 * stride], out[3 * stride] = action_terms(tile.field, tile.sites)
    slices, partial, lines = advance(out, 4 * stride), tile.spare, tile.volume // nt
    for start in range(0, lines, RUN):
        for t in range(nt):
            partial[t] = full(0, np.float32)
        for line in range(start, min(start + RUN, lines)):
            for t in range(nt):
                partial[t] += tile.field[line * nt + t]
        for t in range(nt):
            slices[t * stride] += convert(partial[t], np.float64)


KERNELS = {"work": Kernel(work, work_backward), "record": Kernel(record, None)}
