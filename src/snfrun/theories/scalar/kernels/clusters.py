"""The Swendsen–Wang update of `scalar.clusters`, by union–find. The constants start with κ.

Every site points to a lower one of its cluster, or to itself if it is the lowest. Most bonds
just attach a site to its neighbour's cluster, in all lanes at once; the rest are joined lane by
lane. The tape keeps each site's coin, which says whether it changed sign.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from snfrun.kernels import random
from snfrun.kernels.elementary import exp
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import (
    LANES,
    Array,
    Field,
    advance,
    full,
    lane_bits,
    scalars,
    vectors_of,
    where,
)
from snfrun.kernels.sites import CENTRE
from snfrun.kernels.tile import CONSTANTS, DRAW, Kernel, Tile


@inline
def _lowest(parents: Any, start: int, lane: int) -> int:
    """Of the cluster of site `start`. It halves the path on its way."""
    x, above = np.int64(start), np.int64(parents[start * LANES + lane])
    while above != x:
        further = np.int64(parents[above * LANES + lane])
        parents[x * LANES + lane] = further
        x, above = above, further
    return x  # type: ignore[return-value]


@inline
def _join(parents: Any, x: int, y: int, lane: int) -> None:
    a = _lowest(parents, x, lane)
    b = _lowest(parents, y, lane)
    low = min(a, b)
    parents[max(a, b) * LANES + lane] = low
    parents[x * LANES + lane] = parents[y * LANES + lane] = low


@kernel
def draw_bonds(tile: Tile, row: Array, scratch: Field, bonds: Field) -> None:
    """Bit μ of bonds[x] says whether x and x − μ are bonded.

    `scratch` is left with the uniform numbers of the time direction.
    """
    phi, strength = tile.field, -4 * tile.constants[row[CONSTANTS]]
    for x in range(tile.volume):
        bonds[x] = full(0, np.int32)
    for axis in range(len(tile.shape)):
        random.uniforms(tile, scratch, row[DRAW], axis)
        for parity in range(2):
            sites = tile.sites[parity]
            for k in range(len(sites)):
                x, y = sites[k, CENTRE], sites[k, 1 + axis]
                bonded = scratch[x] > exp(strength * phi[x] * phi[y])
                bonds[x] = where(bonded, bonds[x] + (1 << axis), bonds[x])


@kernel
def grow(tile: Tile, bonds: Field) -> None:
    """The first field of `tile.spare` gets each site's pointer."""
    parents, dim = vectors_of(tile.spare, np.int32), len(tile.shape)
    for x in range(tile.volume):
        parents[x] = full(x, np.int32)
    for x in range(tile.volume):
        near = tile.sites[int(tile.sites[0, x // 2, CENTRE] != x), x // 2]
        for axis in range(dim - 1, -1, -1):
            y = np.int64(near[1 + axis])
            mine, theirs, bonded = parents[x], parents[y], (bonds[x] & (1 << axis)) != 0
            parents[x] = mine = where(bonded & (mine == x) & (theirs < x), theirs, mine)
            lanes = lane_bits(bonded & (mine != theirs))
            while lanes:
                _join(scalars(parents), x, y, trailing_zeros(lanes))
                lanes &= lanes - 1


@kernel
def flip_clusters(tile: Tile, tape: Field) -> None:
    """By the coins on the tape, of which a cluster takes that of its lowest site."""
    coins, above = scalars(tape), scalars(vectors_of(tile.spare, np.int32))
    for x in range(tile.volume):  # a lower site already holds its cluster's coin
        for lane in range(LANES):
            coins[x * LANES + lane] = coins[above[x * LANES + lane] * LANES + lane]
    _flip(tile.field, tape, tile.volume)


@kernel
def cluster(tile: Tile, row: Array, tape: Field) -> None:
    bonds = advance(vectors_of(tile.spare, np.int32), tile.volume)
    draw_bonds(tile, row, tape, bonds)
    grow(tile, bonds)
    random.uniforms(tile, tape, row[DRAW], len(tile.shape))
    flip_clusters(tile, tape)


@inline
def _flip(field: Field, coins: Field, volume: int) -> None:
    for x in range(volume):
        field[x] = where(coins[x] < 0.5, 0 - field[x], field[x])


@kernel
def cluster_backward(tile: Tile, row: Array, tape: Field) -> None:
    _flip(tile.field, tape, tile.volume)
    _flip(tile.grad, tape, tile.volume)


KERNELS = {"cluster": Kernel(cluster, cluster_backward, 2, "local")}
