"""Priors: from random numbers to a starting field."""

import numpy as np

from snfrun.kernels import random
from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import Array, Field, advance, full
from snfrun.kernels.tile import CONSTANTS, DRAW, OPTION, Kernel, Tile


@kernel
def gaussian(tile: Tile, row: Array, tape: Field) -> None:
    random.draw(tile, row[DRAW])
    width = tile.constants[row[CONSTANTS]]
    for x in range(tile.volume):
        tile.field[x] = width * tile.spare[x]


@kernel
def noise(tile: Tile, row: Array, tape: Field) -> None:
    """For steps that run on torch: φ becomes one field of a draw.

    OPTION is 0 or 1 for the normal or the uniform numbers, and 2 + n for field n of a draw of
    uniform numbers alone.
    """
    if row[OPTION] >= 2:
        random.uniforms(tile, tile.field, row[DRAW], row[OPTION] - 2)
    else:
        random.draw(tile, row[DRAW])
        for x in range(tile.volume):
            tile.field[x] = tile.spare[row[OPTION] * tile.volume + x]


@kernel
def transform(out: Field, source: Field, matrix: Array, n: int, m: int) -> None:
    """out[j, i] = Σ_k matrix[i, k] source[k, j]: transform the first axis and make it the last."""
    zero, beside = full(0, np.float32), min(1, m - 1)  # m is even, or 1 in one dimension
    for j in range(0, m, 2):
        for i in range(0, n, 2):
            a = b = c = d = zero
            upper, lower, column = matrix[i * n :], matrix[(i + 1) * n :], advance(source, j)
            for k in range(n):
                left, right = column[k * m], column[k * m + beside]
                a, b = a + upper[k] * left, b + lower[k] * left
                c, d = c + upper[k] * right, d + lower[k] * right
            row = advance(out, j * n + i)
            row[0], row[1], row[beside * n], row[beside * n + 1] = a, b, c, d


@kernel
def free_field(tile: Tile, row: Array, tape: Field) -> None:
    """The constants are the width of every mode, then the Hartley matrix of each direction."""
    random.draw(tile, row[DRAW])
    constants, volume = tile.constants[row[CONSTANTS] :], tile.volume
    source, out = tile.field, tile.spare  # they swap with each direction, and φ must come last
    if len(tile.shape) % 2:
        source, out = out, source
    for p in range(volume):
        source[p] = constants[p] * tile.spare[p]
    at = volume
    for n in tile.shape:
        transform(out, source, constants[at:], n, volume // n)
        source, out, at = out, source, at + n * n


KERNELS = {
    "gaussian": Kernel(gaussian, None, cuts="always"),
    "free_field": Kernel(free_field, None, cuts="always"),
    "noise": Kernel(noise, None, cuts="always"),
}
