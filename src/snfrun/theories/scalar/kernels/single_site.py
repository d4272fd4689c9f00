"""The single-site prior: look each normal number up in a table, lane by lane."""

import numpy as np

from snfrun.kernels import random
from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import LANES, Array, Field, scalars
from snfrun.kernels.tile import CONSTANTS, DRAW, Kernel, Tile


@kernel
def single_site(tile: Tile, row: Array, tape: Field) -> None:
    """The constants are the grid's spacing, its number of points (2ⁿ + 1), and their quantiles."""
    random.draw(tile, row[DRAW])
    constants = tile.constants[row[CONSTANTS] :]
    spacing, points, quantiles = constants[0], int(constants[1]), constants[2:]
    normal, phi = scalars(tile.spare), scalars(tile.field)
    for i in range(tile.volume * LANES):
        size, cell, step = abs(normal[i]), 0, points // 2
        while step:  # bisection, without a branch
            cell += step * (quantiles[cell + step] <= size)
            step //= 2
        low, high = quantiles[cell], quantiles[cell + 1]
        phi[i] = np.copysign(spacing * (cell + (size - low) / (high - low)), normal[i])


KERNELS = {"single_site": Kernel(single_site, None, cuts="always")}
