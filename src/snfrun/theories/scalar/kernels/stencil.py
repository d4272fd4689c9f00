"""The stencil coupling layer: φ ← φ exp(p₀ + p₁u²) + p₂h + p₃u, with u = tanh(SLOPE · h).

`weights` is (p₂, p₃, p₀, p₁); an additive layer has the first two alone.
Tape, in half fields: old φ, u and the scale.
"""

import numpy as np

from snfrun.kernels.elementary import exp, tanh
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Array, Field, add_scaled, advance, convert, full
from snfrun.kernels.sites import CENTRE, RUN, add_to_neighbours, neighbour_sum
from snfrun.kernels.tile import INVERSE, OPTION, PARITY, WEIGHTS, Kernel, Tile

SLOPE = 0.3


@inline
def _unpack(weights: Array, nets: int) -> tuple[float, ...]:
    if nets == 2:
        return weights[2], weights[3], weights[0], weights[1]
    return np.float32(0), np.float32(0), weights[0], weights[1]  # type: ignore[return-value]


@kernel
def forward(tile: Tile, row: Array, tape: Field) -> None:
    phi, weights, nets, inverse = (
        tile.field,
        tile.weights[row[WEIGHTS] :],
        row[OPTION],
        row[INVERSE],
    )
    active = tile.sites[row[PARITY]]
    half = len(active)
    old, u, scale = tape, advance(tape, half), advance(tape, 2 * half)
    p0, p1, p2, p3 = _unpack(weights, nets)
    if inverse:
        p0, p1 = -p0, -p1
    for k in range(half):
        u[k] = tanh(SLOPE * neighbour_sum(phi, active[k]))
    log_det = full(0, np.float64)
    for start in range(0, half, RUN):
        total = full(0, np.float32)
        for k in range(start, min(start + RUN, half)):
            log_scale = p0 + p1 * u[k] * u[k]
            scale[k] = exp(log_scale)
            total += log_scale
        log_det += convert(total, np.float64)
    for k in range(half):
        x = active[k, CENTRE]
        old[k] = value = phi[x]
        shift = p2 * neighbour_sum(phi, active[k]) + p3 * u[k]
        phi[x] = (value - shift) * scale[k] if inverse else value * scale[k] + shift
    tile.work[0] = tile.work[0] - log_det


@kernel
def backward(tile: Tile, row: Array, tape: Field) -> None:
    phi, weights, nets = tile.field, tile.weights[row[WEIGHTS] :], row[OPTION]
    active, grad, grad_work = tile.sites[row[PARITY]], tile.grad, tile.grad_work[0]
    grad_weights = advance(tile.grad_weights, row[WEIGHTS])
    half = len(active)
    old, us, scale = tape, advance(tape, half), advance(tape, 2 * half)
    _, p1, p2, p3 = _unpack(weights, nets)
    zero, one = full(0, np.float32), full(1, np.float32)
    of_shift = of_scale = (zero, zero)
    for k in range(half):
        x, u = active[k, CENTRE], us[k]
        upstream = grad[x]
        phi[x] = old[k]
        grad[x] = scaled = upstream * scale[k]
        grad_log_scale = scaled * old[k] - grad_work
        of_shift = add_scaled(of_shift, upstream, (neighbour_sum(phi, active[k]), u))
        of_scale = add_scaled(of_scale, grad_log_scale, (one, u * u))
        grad_u = 2 * p1 * u * grad_log_scale + p3 * upstream
        add_to_neighbours(grad, active[k], p2 * upstream + SLOPE * (1 - u * u) * grad_u)
    sums = of_shift + of_scale
    for i in range(2 * nets):
        grad_weights[i] += convert(sums[i], np.float64)


KERNELS = {"stencil": Kernel(forward, backward, tape_half_fields=3, trained=True)}
