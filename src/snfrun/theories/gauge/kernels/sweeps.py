"""The Haar prior and the sweeps of `gauge.sweeps`, as kernels.

A sweep finishes BLOCK consecutive sites before it goes on, so that their links and their
neighbours' are read from the cache. Within a block it takes the links in torch's order.

In two dimensions the whole sweep has torch's order. An overrelaxation there swaps two plaquettes,
so a sweep row by row would carry one across the lattice, and a layer's work on it would pile up.
"""

import math
from typing import Any

import numpy as np

from snfrun.kernels.elementary import log
from snfrun.kernels.random import next_uniform, words_at
from snfrun.kernels.simd import Array, Field, advance, convert, full, sqrt, vectors_of
from snfrun.kernels.sites import CENTRE
from snfrun.kernels.tile import CONSTANTS, DRAW, INVERSE, Tile
from snfrun.theories.gauge.groups import LARGEST_EXPONENT, SU3, TINY, WEIGHTS, Group
from snfrun.theories.gauge.kernels import algebra
from snfrun.theories.gauge.kernels.moves import SLOT, moves, on_circle
from snfrun.theories.gauge.kernels.sums import step_up
from snfrun.theories.gauge.kernels.unrolled import kernel_of, unrolled

BLOCK = 32
_RUN = BLOCK // 2  # the links of one direction and parity in a block

# `Tile.spare` holds the state of the random numbers, then a run's slots, then its staples.
_SLOTS = 4
_STAPLES = _SLOTS + _RUN * SLOT
SPARE = _STAPLES + _RUN * SU3.components

_HEATBATH, _OVERRELAXATION, _MOBIUS = range(3)


def haar_kernel(group: Group) -> Any:
    size, entries = group.components, group.free_rows * group.n
    orthonormalise, polish = (unrolled(algebra.unitarise, group, near) for near in (False, True))

    @kernel_of(group)
    def haar(tile: Tile, row: Array, tape: Field) -> None:
        state = words_at(tile, row[DRAW], 0)
        for number in range(tile.volume * len(tile.shape)):
            link = advance(tile.field, number * size)
            for entry in range(entries):
                u, state = next_uniform(state)
                v, state = next_uniform(state)
                radius, (cos, sin) = sqrt(TINY - log(u)), on_circle(v)
                link[2 * entry], link[2 * entry + 1] = radius * cos, radius * sin
            orthonormalise(link)
            polish(link)

    return haar


def _staples_kernel(group: Group) -> Any:
    size, large = group.components, group.n > 2
    add_upper, add_lower = (unrolled(algebra.add_staple, group, lower) for lower in (False, True))
    prefetch = unrolled(algebra.prefetch, group)

    @kernel_of(group)
    def staples(
        out: Field, field: Field, sites: Array, others: Array, coming: Array, mu: int
    ) -> None:
        """Rows of the neighbour table: the run's, the other parity's, and the next block's.

        Links are asked for ahead of their use: those that the next block needs from far away, or a
        big lattice would wait for the main memory, and those of the next staple if they are large.
        """
        dim, last = sites.shape[1] // 2, len(sites) - 1
        stride, along = dim * size, advance(field, mu * size)
        for r in range(len(sites) * size):
            out[r] = full(0, np.float32)
        for turn in range(dim - 1):
            nu = turn + (turn >= mu)
            across = advance(field, nu * size)
            ahead, above, below = step_up(dim, mu), step_up(dim, nu), np.uint64(1 + nu)
            far = np.uint64(1) if turn == 1 else step_up(dim, turn // 2)  # x + 0, x − 0, x + 1
            for k in range(len(sites)):
                near, total = sites[np.uint64(k)], advance(out, k * size)
                y = near[below]
                d, e = advance(across, y * stride), advance(along, y * stride)
                f = advance(across, others[np.uint32(y >> 1), ahead] * stride)
                prefetch(advance(along, coming[np.uint64(k), far] * stride))
                if large:
                    prefetch(d, e, f)
                a, b = advance(across, near[CENTRE] * stride), advance(along, near[above] * stride)
                add_upper(total, a, b, advance(across, near[ahead] * stride))
                if large:
                    near = sites[np.uint64(min(k + 1, last))]
                    prefetch(advance(across, near[CENTRE] * stride))
                    prefetch(advance(along, near[above] * stride))
                    prefetch(advance(across, near[ahead] * stride))
                add_lower(total, d, e, f)

    return staples


def sweep_kernels(group: Group) -> tuple[Any, Any, Any, Any]:
    """The heatbath, overrelaxation, and both passes of the layer of `gauge.mobius`."""
    n, size, subgroups = group.n, group.components, len(group.subgroups)
    offsets = tuple((2 * n * i, 2 * n * j) for i, j in group.subgroups)
    sum_staples, (heat, reflect, squeeze) = _staples_kernel(group), moves(group)
    project, rotate = unrolled(algebra.project, group), unrolled(algebra.rotate, group)
    unitarise = unrolled(algebra.unitarise, group, True)

    @kernel_of(group)
    def sweep(tile: Tile, move: int, inverse: int, beta: float, rho: float, tape: Field) -> None:
        dim, half = len(tile.shape), tile.volume // 2
        slots, staples = advance(tile.spare, _SLOTS), advance(tile.spare, _STAPLES)
        blocks, stride, coupling = (half + _RUN - 1) // _RUN, dim * size, beta / n
        for count_up in range(2 * dim * blocks):
            number = 2 * dim * blocks - 1 - count_up if inverse else count_up
            if dim == 2:
                turn, block = divmod(number, blocks)
            else:
                block, turn = divmod(number, 2 * dim)
            (mu, parity), start = divmod(turn, 2), _RUN * block
            count = min(_RUN, half - start)
            later = max(0, start - _RUN) if inverse else min(start + _RUN, half - count)
            sites, coming = (
                tile.sites[parity, start : start + count],
                tile.sites[parity, later:],
            )
            sum_staples(staples, tile.field, sites, tile.sites[1 - parity], coming, mu)
            links = advance(tile.field, mu * size)
            for step in range(subgroups):
                subgroup = subgroups - 1 - step if inverse else step
                i, j = offsets[subgroup]
                for k in range(count):
                    u, s = advance(links, sites[k, CENTRE] * stride), advance(staples, k * size)
                    slot = advance(slots, k * SLOT)
                    project(slot, advance(u, i), advance(u, j), advance(s, i), advance(s, j))
                if move == _HEATBATH:
                    heat(slots, count, coupling, tile.spare)
                elif move == _OVERRELAXATION:
                    reflect(slots, count)
                else:
                    squeeze(slots, count, subgroup, coupling, rho, tile.work, tape)
                for k in range(count):
                    u = advance(links, sites[k, CENTRE] * stride)
                    rotate(advance(slots, k * SLOT), advance(u, i), advance(u, j))
            for k in range(count):
                unitarise(advance(links, sites[k, CENTRE] * stride))

    # A move is passed as an int64, or numba would compile `sweep` anew for each literal.
    @kernel_of(group)
    def heatbath(tile: Tile, row: Array, tape: Field) -> None:
        words = vectors_of(tile.spare, np.int32)
        words[0], words[1], words[2], words[3] = words_at(tile, row[DRAW], 0)
        beta = tile.constants[row[CONSTANTS]]
        sweep(tile, np.int64(_HEATBATH), row[INVERSE], beta, np.float32(0), tape)

    @kernel_of(group)
    def overrelaxation(tile: Tile, row: Array, tape: Field) -> None:
        sweep(tile, np.int64(_OVERRELAXATION), row[INVERSE], np.float32(0), np.float32(0), tape)

    @kernel_of(group)
    def mobius(tile: Tile, row: Array, tape: Field) -> None:
        constants, exponent = tile.constants[row[CONSTANTS] :], 0.0
        for j in range(WEIGHTS):
            exponent += constants[3 + j] * tile.weights[j]
        rho = np.float32(constants[1] * math.exp(min(exponent, LARGEST_EXPONENT)))
        tape[0] = tape[1] = full(0, np.float32)
        sweep(
            tile, np.int64(_MOBIUS), row[INVERSE], constants[0], -rho if row[INVERSE] else rho, tape
        )

    @kernel_of(group)
    def mobius_backward(tile: Tile, row: Array, tape: Field) -> None:
        constants = tile.constants[row[CONSTANTS] :]
        gain = tile.grad_work[0] * (tape[0] * (constants[2] / n) + tape[1])
        for j in range(WEIGHTS):
            tile.grad_weights[j] = tile.grad_weights[j] - convert(
                gain * constants[3 + j], np.float64
            )

    return heatbath, overrelaxation, mobius, mobius_backward
