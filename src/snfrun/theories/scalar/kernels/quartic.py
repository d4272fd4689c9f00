"""The quartic coupling layer: `scalar.quartic` has its formula.

ln|det J| comes from the float32 factors that are applied, so that rounding a weight changes the
map and its Jacobian alike. Tape, in half fields: old φ.
"""

import math

import numpy as np

from snfrun.kernels.elementary import empty_product, log_of, times
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Array, Field, Vec, absolute, advance, convert, full, sqrt, where
from snfrun.kernels.sites import CENTRE, add_to_neighbours, neighbour_sum
from snfrun.kernels.tile import INVERSE, PARITY, WEIGHTS, Kernel, Tile


@inline
def _unpack(p: Array) -> tuple[np.float32, ...]:
    """The centre is p₀h, t = (t₀ + t₁u) h and σ = σ₀ + σ₁u. Then come a and b."""
    half, scale = 0.5 * p[5], math.exp(1.0 * p[1])
    mean = math.sqrt(half**2 + (0.15 + p[6]) ** 2 + 0.003**2)
    scales = np.float32(scale), np.float32(scale * math.expm1(1.0 * p[2]))
    a, b = np.float32(mean - half), np.float32(mean + half)
    return p[0], p[0] + p[3], p[4], scales[0], scales[1], a, b


@inline
def _bend(y: Vec, a: float, b: float) -> tuple[Vec, Vec]:
    """g(y) and g′(y). Both hold the same rounded `factor`, so that its error biases nothing."""
    square = y * y
    above, below = 1 + a * square, 1 + b * square
    root = 1 / sqrt(above * below)
    factor = above * root
    return y * factor, factor - factor * ((b - a) * square * (root * root))


@inline
def _unbend(z: Vec, a: float, b: float) -> Vec:
    square = z * z
    linear = 1 - b * square
    total = absolute(linear) + sqrt(linear * linear + 4 * a * square)
    return z * sqrt(where(linear > 0, 2 / total, total / (2 * a * square)))


@kernel
def forward(tile: Tile, row: Array, tape: Field) -> None:
    phi, active = tile.field, tile.sites[row[PARITY]]
    p0, t0, t1, scale0, scale1, a, b = _unpack(tile.weights[row[WEIGHTS] :])
    half, product = len(active), empty_product()
    hs, us = tile.spare, advance(tile.spare, half)
    for k in range(half):  # short loops keep the CPU's pipelines full
        hs[k] = h = neighbour_sum(phi, active[k])
        us[k] = h * h / (50 + h * h)
        tape[k] = phi[active[k, CENTRE]]
    if row[INVERSE]:
        for k in range(half):
            h, scale = hs[k], scale0 + scale1 * us[k]
            y = _unbend((tape[k] - (t0 + t1 * us[k]) * h) / scale, a, b)
            phi[active[k, CENTRE]] = p0 * h + y
            product = times(product, scale, _bend(y, a, b)[1])
        tile.work[0] = tile.work[0] + log_of(product)
    else:
        for k in range(half):
            h, scale = hs[k], scale0 + scale1 * us[k]
            z, slope = _bend(tape[k] - p0 * h, a, b)
            phi[active[k, CENTRE]] = (t0 + t1 * us[k]) * h + scale * z
            product = times(product, scale, slope)
        tile.work[0] = tile.work[0] - log_of(product)


@kernel
def backward(tile: Tile, row: Array, tape: Field) -> None:
    phi, active, weights = tile.field, tile.sites[row[PARITY]], tile.weights[row[WEIGHTS] :]
    p0, t0, t1, scale0, scale1, a, b = _unpack(weights)
    grad, grad_work = tile.grad, tile.grad_work[0]
    g0 = g1 = g2 = g3 = g4 = of_a = of_b = full(0, np.float32)
    for k in range(len(active)):
        x, h = active[k, CENTRE], neighbour_sum(phi, active[k])
        damping = 1 / (50 + h * h)
        u, u_by_h = h * h * damping, 100 * h * damping * damping
        phi[x] = tape[k]
        y, scale = tape[k] - p0 * h, scale0 + scale1 * u
        z, slope = _bend(y, a, b)
        # ln g′ = ln n − ½ ln A − 1.5 ln B, with A = 1 + aq, B = 1 + bq, n = A + aqB and q = y².
        q = y * y
        above, below = 1 + a * q, 1 + b * q
        by_n, by_above, by_below = 1 / (above + a * q * below), 0.5 / above, 0.5 / below
        of_t = grad[x]
        of_z, of_scale = of_t * scale, of_t * z - grad_work / scale
        log_by_y = 2 * y * (2 * a * below * by_n - a * by_above - 3 * b * by_below)
        grad[x] = of_y = of_z * slope - grad_work * log_by_y
        of_a += q * (of_z * z * by_above - grad_work * ((1 + below) * by_n - by_above))
        of_b += q * (grad_work * (3 * by_below - a * q * by_n) - of_z * z * by_below)
        g0 += (of_t - of_y) * h
        g1 += of_scale * scale
        g2 += of_scale * u
        g3 += of_t * h
        g4 += of_t * h * u
        of_u = of_t * t1 * h + of_scale * scale1
        add_to_neighbours(grad, active[k], of_t * (t0 + t1 * u) - of_y * p0 + of_u * u_by_h)
    g5 = (b * of_b - a * of_a) / (a + b)
    g6 = (of_a + of_b) * (2 * (0.15 + weights[6]) / (a + b))
    sums = g0, g1, g2 * (scale0 + scale1), g3, g4, g5, g6
    grad_weights = advance(tile.grad_weights, row[WEIGHTS])
    for i in range(len(sums)):
        grad_weights[i] += convert(sums[i], np.float64)


KERNELS = {"quartic": Kernel(forward, backward, tape_half_fields=1, trained=True)}
