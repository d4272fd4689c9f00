"""The neighbour tables, and reading a site's surroundings through them."""

import functools

import numpy as np

from snfrun.kernels.jit import inline
from snfrun.kernels.simd import Array, Field, Vec

CENTRE = 0
RUN = 32  # sites summed in float32 before the sum moves to float64


def _table(shape: tuple[int, ...], offsets: list[Array]) -> Array:
    index = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    axes = tuple(range(len(shape)))
    table = np.stack([np.roll(index, tuple(-offset), axes) for offset in offsets], -1)
    parity = functools.reduce(np.add.outer, map(np.arange, shape)) % 2
    return np.stack([table[parity == 0], table[parity == 1]])


@functools.lru_cache(2)
def neighbour_table(shape: tuple[int, ...]) -> Array:
    """(parity, site of that parity, 1 + 2·dim): x, then x − μ for each μ, then the x + μ.

    The last extent is even, so site x is number x // 2 of its parity.
    """
    units = np.eye(len(shape), dtype=int)
    return _table(shape, [0 * units[0], *-units, *units[::-1]])


@functools.lru_cache(2)
def square_table(shape: tuple[int, ...]) -> Array:
    """(parity, site of that parity, 9): in two dimensions, the 3×3 surroundings row by row."""
    return _table(shape, [np.array([dx, dt]) for dx in (-1, 0, 1) for dt in (-1, 0, 1)])


@inline
def neighbour_sum(field: Field, near: Array) -> Vec:
    total = field[near[1]] + field[near[2]]
    if len(near) > 3:
        total += field[near[3]] + field[near[4]]
        if len(near) > 5:
            total += field[near[5]] + field[near[6]]
            if len(near) > 7:
                total += field[near[7]] + field[near[8]]
    return total


@inline
def add_to_neighbours(field: Field, near: Array, value: Vec) -> None:
    field[near[1]] += value
    field[near[2]] += value
    if len(near) > 3:
        field[near[3]] += value
        field[near[4]] += value
        for tap in range(5, len(near)):
            field[near[tap]] += value
