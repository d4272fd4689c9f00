"""The neighbour table, and reading a site's surroundings through it."""

import functools

import numpy as np

from snfrun.kernels.jit import inline
from snfrun.kernels.simd import Array, Field, Vec

CENTRE = 4
RUN = 32  # sites summed in float32 before the sum moves to float64


@functools.cache
def neighbour_table(ns: int, nt: int) -> Array:
    """(parity, site of that parity, 9): the site's 3×3 surroundings, row by row."""
    index = np.arange(ns * nt, dtype=np.uint32).reshape(ns, nt)
    shifts = [(dx, dt) for dx in (1, 0, -1) for dt in (1, 0, -1)]
    table = np.stack([np.roll(index, shift, (0, 1)) for shift in shifts], -1)
    parity = np.add.outer(np.arange(ns), np.arange(nt)) % 2
    return np.stack([table[parity == 0], table[parity == 1]])


@inline
def cross(field: Field, near: Array) -> tuple[Vec, ...]:
    """The four sites of the other parity."""
    return field[near[1]], field[near[3]], field[near[5]], field[near[7]]


@inline
def diagonal(field: Field, near: Array) -> tuple[Vec, ...]:
    """The five sites of the same parity."""
    return field[near[0]], field[near[2]], field[near[4]], field[near[6]], field[near[8]]


@inline
def neighbour_sum(field: Field, near: Array) -> Vec:
    return (field[near[1]] + field[near[3]]) + (field[near[5]] + field[near[7]])


@inline
def add_to_neighbours(field: Field, near: Array, value: Vec) -> None:
    for tap in (1, 3, 5, 7):
        field[near[tap]] += value
