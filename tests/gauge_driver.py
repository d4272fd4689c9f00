"""Runs the gauge kernels on one tile, without a flow."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from snfrun.kernels import tile as columns
from snfrun.kernels.interpreter import _switch
from snfrun.kernels.jit import _OPTIONS, numba
from snfrun.kernels.random import next_uniform, words_at
from snfrun.kernels.simd import LANES, aligned_zeros, vectors
from snfrun.kernels.sites import neighbour_table
from snfrun.theories.gauge.groups import RECORD_ROWS
from snfrun.theories.gauge.kernels.sweeps import SPARE
from snfrun.theories.gauge.kernels.table import kernels


class Tile(NamedTuple):
    field: Any
    work: Any
    spare: Any
    records: Any
    record_stride: int
    volume: int
    shape: Any
    sites: Any
    constants: Any
    exact_constants: Any
    key: tuple[int, int]
    step: int
    first: int


class Stream(NamedTuple):
    key: tuple[int, int]
    step: int
    first: int


@functools.cache
def _interpreter(group):
    call = _switch([kernel.forward for kernel in kernels(group).values()])

    @numba.njit(**_OPTIONS)
    def run(code, field, work, spare, records, shape, sites, constants, exact, seed):
        buffers = vectors(field), vectors(work), vectors(spare), vectors(records)
        tile = Tile(
            *buffers, 1, 2 * sites.shape[1], shape, sites, constants, exact, (seed, 0), 0, 0
        )
        for i in range(len(code)):
            call(code[i, 0], tile, code[i], tile.spare)

    return run


@numba.njit(**_OPTIONS)
def _fill(out, seed, draw):
    state = words_at(Stream((seed, 0), 0, 0), draw, 0)
    for i in range(len(out)):
        vectors(out)[i], state = next_uniform(state)


class Driver:
    """LANES trajectories. A step is (kernel, *constants), with "-" before an inverse kernel."""

    def __init__(self, group, shape, seed=1):
        self.group, self.shape, self.seed, self.draws = group, shape, seed, 0
        self.links = aligned_zeros((*shape, len(shape), group.components, LANES), np.float32)
        self.work = aligned_zeros((LANES,), np.float64)
        self.plaquettes = math.prod(shape) * math.comb(len(shape), 2)

    @property
    def field(self):
        return np.moveaxis(self.links, -1, 0).copy()

    @field.setter
    def field(self, field):
        self.links[...] = np.moveaxis(np.asarray(field), 0, -1)

    def next_uniforms(self, count):
        """(count, lane): the random numbers of the next step."""
        out = aligned_zeros((count, LANES), np.float32)
        _fill(out, self.seed, self.draws)
        return out

    def run(self, *steps):
        """The records, as (record, row, lane)."""
        ops, constants, records = list(kernels(self.group)), [], 0
        code = np.zeros((len(steps), columns.COLUMNS), np.int64)
        for row, (name, *numbers) in zip(code, steps, strict=True):
            row[columns.OP], row[columns.INVERSE] = ops.index(name.lstrip("-")), name[0] == "-"
            row[columns.CONSTANTS], row[columns.DRAW] = len(constants), self.draws
            row[columns.OPTION] = records * len(RECORD_ROWS)
            constants += numbers
            records += name == "record"
            self.draws += 1
        out = aligned_zeros((records, len(RECORD_ROWS), LANES), np.float64)
        spare = aligned_zeros((SPARE, LANES), np.float32)
        spare[:] = np.nan  # a kernel must not count on what it finds there
        _interpreter(self.group)(
            code,
            self.links.reshape(-1),
            self.work,
            spare,
            out,
            np.array(self.shape),
            neighbour_table(self.shape),
            np.array(constants, np.float32),
            np.array(constants, np.float64),
            self.seed,
        )
        return out
