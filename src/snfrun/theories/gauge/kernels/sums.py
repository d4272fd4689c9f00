"""The work and the record of `gauge.sums`, as kernels. Each site's terms are added in float64."""

from typing import Any

import numpy as np

from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Array, Field, Vec, advance, convert, full, where
from snfrun.kernels.sites import CENTRE
from snfrun.kernels.tile import CONSTANTS, OPTION, Tile
from snfrun.theories.gauge.groups import U1, Group
from snfrun.theories.gauge.kernels import algebra
from snfrun.theories.gauge.kernels.unrolled import kernel_of, unrolled

_LOOK_AHEAD = 2  # pairs of sites between asking for a link and using it
_ROUND = 1.5 * 2**23  # adding it to a float32 leaves no fraction
_times, _over = unrolled(algebra.multiply, U1), unrolled(algebra.divide, U1)


@inline
def step_up(dim: int, mu: int) -> Any:
    """The column of x + μ in the neighbour table. Unsigned, it needs no check of its sign."""
    return np.uint64(2 * dim - mu)


@inline
def _turns(z: Field) -> Vec:
    """The angle of a number on the unit circle, over 2π, to within 0.04."""
    size = 0.25 - 0.25 * z[0]
    return where(z[1] < 0, 0 - size, size)


@kernel
def _charge(field: Field, table: Array, spare: Field) -> Vec:
    """A plaquette's angle is the sum of its links' and a whole number of turns.

    The links' angles cancel over the lattice, and rough angles suffice to count the turns.
    """
    charge, one, other = full(0, np.float32), spare, advance(spare, 2)
    for k in range(table.shape[1]):
        for parity in range(2):
            near = table[parity, k]
            a, b = advance(field, 4 * near[CENTRE]), advance(field, 4 * near[4] + 2)
            c, d = advance(field, 4 * near[CENTRE] + 2), advance(field, 4 * near[3])
            _times(one, a, b)
            _times(other, c, d)
            _over(one, one, other)
            turns = _turns(one) - (_turns(a) + _turns(b) - _turns(c) - _turns(d))
            charge += (turns + _ROUND) - _ROUND
    return convert(charge, np.float64)


def sum_kernels(group: Group) -> tuple[Any, Any]:
    """The work, whose constant is the factor of Σ_p (1 − Re tr U_p / N), and the record."""
    n, rows, size = group.n, group.rows, group.components
    multiply, distance = unrolled(algebra.multiply, group), unrolled(algebra.distance, group)
    prefetch = unrolled(algebra.prefetch, group)

    @kernel_of(group)
    def actions(field: Field, table: Array, spare: Field) -> tuple[Vec, Vec]:
        half, dim, one, other = table.shape[1], table.shape[2] // 2, spare, advance(spare, size)
        stride = dim * size
        in_space = with_time = full(0, np.float64)
        for k in range(half):
            for parity in range(2):
                near, coming = table[parity, k], table[parity, min(k + _LOOK_AHEAD, half - 1)]
                here = advance(field, near[CENTRE] * stride)
                before = latest = full(0, np.float32)
                for nu in range(1, dim):  # time comes last
                    before, latest = before + latest, full(0, np.float32)
                    above = advance(field, near[step_up(dim, nu)] * stride)
                    for mu in range(nu):
                        prefetch(advance(field, coming[step_up(dim, mu)] * stride + nu * size))
                        ahead = advance(field, near[step_up(dim, mu)] * stride)
                        multiply(one, advance(here, mu * size), advance(ahead, nu * size))
                        prefetch(
                            advance(
                                field, coming[CENTRE] * stride + min(mu + nu - 1, dim - 1) * size
                            )
                        )
                        multiply(other, advance(here, nu * size), advance(above, mu * size))
                        latest += distance(one, other)
                in_space += convert(before, np.float64)
                with_time += convert(latest, np.float64)
        return in_space / (2 * rows), with_time / (2 * rows)

    @kernel_of(group)
    def polyakov(field: Field, volume: int, dim: int, nt: int, loop: Field) -> tuple[Vec, Vec]:
        re = im = full(0, np.float64)
        for x in range(0, volume, nt):
            first = advance(field, (x * dim + dim - 1) * size)
            for r in range(size):
                loop[r] = first[r]
            for t in range(1, nt):
                multiply(loop, loop, advance(first, t * dim * size))
            for i in range(rows):
                re += convert(loop[2 * i * (n + 1)], np.float64)
                if n != 2:  # the trace of SU(2) is real
                    im += convert(loop[2 * i * (n + 1) + 1], np.float64)
        return re / (rows * volume // nt), im / (rows * volume // nt)

    @kernel_of(group)
    def work(tile: Tile, row: Array, tape: Field) -> None:
        in_space, with_time = actions(tile.field, tile.sites, tile.spare)
        tile.work[0] += tile.exact_constants[row[CONSTANTS]] * (in_space + with_time)

    @kernel_of(group)
    def record(tile: Tile, row: Array, tape: Field) -> None:
        stride, dim = tile.record_stride, len(tile.shape)
        out = advance(tile.records, row[OPTION] * stride)
        out[0] = tile.work[0]
        out[stride], out[2 * stride] = actions(tile.field, tile.sites, tile.spare)
        loop = polyakov(tile.field, tile.volume, dim, tile.shape[-1], tile.spare)
        out[3 * stride], out[4 * stride] = loop
        out[5 * stride] = full(0, np.float64)
        if n == 1 and dim == 2:
            out[5 * stride] = _charge(tile.field, tile.sites, tile.spare)

    return work, record
