"""Priors that need not be even in φ."""

from snfrun.kernels import random
from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import (
    LANES,
    Array,
    Field,
    scalars,
)
from snfrun.kernels.tile import CONSTANTS, DRAW, Kernel, Tile
from snfrun.theories.scalar.kernels import priors


@kernel
def free_field(tile: Tile, row: Array, tape: Field) -> None:
    """The mean of each time slice follows the constants of the plain kernel."""
    priors.free_field(tile, row, tape)
    at, nt = row[CONSTANTS] + tile.volume, tile.shape[-1]
    for n in tile.shape:
        at += n * n
    for start in range(0, tile.volume, nt):
        for t in range(nt):
            tile.field[start + t] = tile.field[start + t] + tile.constants[at + t]


@kernel
def single_site(tile: Tile, row: Array, tape: Field) -> None:
    """The constants are the grid's start, spacing and number of points, and their quantiles."""
    random.draw(tile, row[DRAW])
    c = tile.exact_constants[row[CONSTANTS] :]
    lowest, spacing, points = c[0], c[1], int(c[2])
    quantiles = tile.constants[row[CONSTANTS] + 3 :]
    normal, phi = scalars(tile.spare), scalars(tile.field)
    for i in range(tile.volume * LANES):
        cell, step = 0, points // 2
        while step:  # bisection, without a branch
            cell += step * (quantiles[cell + step] <= normal[i])
            step //= 2
        low, high = quantiles[cell], quantiles[cell + 1]
        phi[i] = lowest + spacing * (cell + (normal[i] - low) / (high - low))


KERNELS = {
    "free_field": Kernel(free_field, None, cuts="always"),
    "single_site": Kernel(single_site, None, cuts="always"),
}
