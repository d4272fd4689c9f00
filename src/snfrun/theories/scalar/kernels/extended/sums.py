"""The work and the records, with the sums of the further terms."""

import numpy as np

from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import (
    Array,
    Field,
    Vec,
    advance,
    convert,
    full,
)
from snfrun.kernels.sites import RUN
from snfrun.kernels.tile import CONSTANTS, OPTION, Kernel, Tile
from snfrun.theories.scalar.kernels import sums
from snfrun.theories.scalar.kernels.extended.constants import (
    FIELD,
    KAPPA,
    LAM,
    SEAM_SHIFT,
    SEXTIC,
    A,
)


@kernel
def further_terms(tile: Tile) -> tuple[Vec, Vec, Vec]:
    """Σ φ, Σ φ⁶, and Σ φ_x φ_y over the links of the seam."""
    phi, nt = tile.field, tile.shape[-1]
    linear = sextic = seam = full(0, np.float64)
    for start in range(0, tile.volume, 2 * RUN):
        a = b = full(0, np.float32)
        for x in range(start, min(start + 2 * RUN, tile.volume), 2):
            one, other = phi[x] * phi[x] * phi[x], phi[x + 1] * phi[x + 1] * phi[x + 1]
            a += phi[x] + phi[x + 1]
            b += one * one + other * other
        linear += convert(a, np.float64)
        sextic += convert(b, np.float64)
    for x in range(0, tile.volume, nt):
        seam += convert(phi[x] * phi[x + nt - 1], np.float64)
    return linear, sextic, seam


@kernel
def work(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.exact_constants[row[CONSTANTS] :]
    if c[KAPPA] or c[A] or c[LAM]:  # a scan along a new term leaves these as they are
        sums.work(tile, row, tape)
    linear, sextic, seam = further_terms(tile)
    tile.work[0] += c[SEXTIC] * sextic - c[FIELD] * linear - 2 * c[SEAM_SHIFT] * seam


@kernel
def work_backward(tile: Tile, row: Array, tape: Field) -> None:
    sums.work_backward(tile, row, tape)
    phi, c, nt = tile.field, tile.constants[row[CONSTANTS] :], tile.shape[-1]
    grad, grad_work = tile.grad, tile.grad_work[0]
    for x in range(tile.volume):
        square = phi[x] * phi[x]
        grad[x] += grad_work * (6 * c[SEXTIC] * square * square * phi[x] - c[FIELD])
    hop = -2 * c[SEAM_SHIFT] * grad_work
    for x in range(0, tile.volume, nt):
        grad[x] += hop * phi[x + nt - 1]
        grad[x + nt - 1] += hop * phi[x]


@kernel
def record(tile: Tile, row: Array, tape: Field) -> None:
    sums.record(tile, row, tape)
    out = advance(tile.records, (row[OPTION] + 4 + tile.shape[-1]) * tile.record_stride)
    _, out[0], out[tile.record_stride] = further_terms(tile)


KERNELS = {
    "work": Kernel(work, work_backward),
    "record": Kernel(record, None),
}
