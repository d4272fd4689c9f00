"""The quartic coupling layer: see `flow.quartic` for its formula.

Tape, in half fields: old φ.
"""

import numpy as np

from snfrun.kernels.elementary import empty_product, exp, log_of, times
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Array, Field, Vec, advance, convert, full, sqrt
from snfrun.kernels.sites import CENTRE, add_to_neighbours, neighbour_sum
from snfrun.kernels.tile import INVERSE, PARITY, WEIGHTS, Kernel, Tile


@inline
def _bend(y: Vec, c: float) -> tuple[Vec, Vec]:
    """g(y) and g′(y)."""
    q = abs(c) * y * y
    if c >= 0:
        fourth = 1 / (1 + q)
        factor = sqrt(sqrt(fourth))
        return y * factor, (1 + 0.5 * q) * fourth * factor
    growth = 0.5 * q + sqrt(1 + 0.25 * q * q)
    factor = sqrt(growth)
    return y * factor, factor * growth * growth / (1 + 0.5 * q * growth)


@inline
def _bend_derivatives(y: Vec, z: Vec, slope: Vec, c: float) -> tuple[Vec, Vec, Vec]:
    """∂g/∂c, ∂ ln g′/∂y and ∂ ln g′/∂c, where z = g(y)."""
    outer = y if c >= 0 else z
    square = outer * outer
    q = abs(c) * square
    fourth = 1 / (1 + q)
    by_q = 1 / (2 + q) - 1.25 * fourth
    if c >= 0:
        return -0.25 * z * square * fourth, 2 * c * y * by_q, square * by_q
    by_c = -0.25 * y * square * fourth * slope
    by_z = 2 * c * z * by_q
    return by_c, by_z * slope, square * by_q + by_z * by_c


@kernel
def forward(tile: Tile, row: Array, tape: Field) -> None:
    phi, p, active = tile.phi, tile.weights[row[WEIGHTS] :], tile.sites[row[PARITY]]
    p0, p1, p2, p3, p4, c = p[0], p[1], p[2], p[3], p[4], p[5]
    determinant = empty_product()
    for k in range(len(active)):
        x, h = active[k, CENTRE], neighbour_sum(phi, active[k])
        u = h * h / (50 + h * h)
        s, t = p1 + p2 * u, (p0 + p3 + p4 * u) * h
        tape[k] = old = phi[x]
        if row[INVERSE]:
            scale = exp(0 - s)
            y, slope = _bend((old - t) * scale, -c)
            phi[x] = p0 * h + y
        else:
            scale = exp(s)
            z, slope = _bend(old - p0 * h, c)
            phi[x] = t + scale * z
        determinant = times(determinant, scale * slope)
    tile.work[0] = tile.work[0] - log_of(determinant)


@kernel
def backward(tile: Tile, row: Array, tape: Field) -> None:
    phi, p, active = tile.phi, tile.weights[row[WEIGHTS] :], tile.sites[row[PARITY]]
    p0, p1, p2, p3, p4, c = p[0], p[1], p[2], p[3], p[4], p[5]
    grad, grad_work = tile.grad, tile.grad_work[0]
    g0 = g1 = g2 = g3 = g4 = g5 = full(0, np.float32)
    for k in range(len(active)):
        x, h = active[k, CENTRE], neighbour_sum(phi, active[k])
        below = 1 / (50 + h * h)
        u, du = h * h * below, 100 * h * below * below
        phi[x] = tape[k]
        y = tape[k] - p0 * h
        z, slope = _bend(y, c)
        z_by_c, log_by_y, log_by_c = _bend_derivatives(y, z, slope, c)
        of_t = grad[x]
        of_z = of_t * exp(p1 + p2 * u)
        of_s = of_z * z - grad_work
        grad[x] = of_y = of_z * slope - grad_work * log_by_y
        g0 += (of_t - of_y) * h
        g1 += of_s
        g2 += of_s * u
        g3 += of_t * h
        g4 += of_t * h * u
        g5 += of_z * z_by_c - grad_work * log_by_c
        of_h = (of_t - of_y) * p0 + of_t * (p3 + p4 * (u + h * du)) + of_s * du * p2
        add_to_neighbours(grad, active[k], of_h)
    grad_weights, sums = advance(tile.grad_weights, row[WEIGHTS]), (g0, g1, g2, g3, g4, g5)
    for i in range(len(sums)):
        grad_weights[i] += convert(sums[i], np.float64)


KERNELS = {"quartic": Kernel(forward, backward, tape_half_fields=1, trained=True)}
