"""The paper's coupling layer, with 3×3 networks of one hidden feature map.

`weights` holds the first convolution of t and of s, then the second of t and of s, 9 numbers
each; an additive layer has t alone. The networks see zeros on the active sites, so a hidden
unit needs only the taps that land on frozen ones: the cross for an active site, the diagonal
for a frozen one.

Tape, in fields: the hidden map of t and of s, then half a field each for old φ, t and s.
"""

import numpy as np

from snfrun.kernels.elementary import exp, tanh
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import (
    Array,
    Field,
    Vec,
    absolute,
    add_scaled,
    advance,
    convert,
    dot,
    full,
    where,
)
from snfrun.kernels.sites import RUN
from snfrun.kernels.tile import INVERSE, OPTION, PARITY, WEIGHTS, Kernel, Tile

MIDDLE = 4  # of a site's 3×3 surroundings, which `Tile.squares` lists row by row


@inline
def cross(field: Field, near: Array) -> tuple[Vec, ...]:
    """The four sites of the other parity."""
    return field[near[1]], field[near[3]], field[near[5]], field[near[7]]


@inline
def diagonal(field: Field, near: Array) -> tuple[Vec, ...]:
    """The five sites of the same parity."""
    return field[near[0]], field[near[2]], field[near[4]], field[near[6]], field[near[8]]


@inline
def _taps(weights: Array, index: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The cross and the diagonal of one convolution."""
    w = weights[9 * index :]
    return (w[1], w[3], w[5], w[7]), (w[0], w[2], w[4], w[6], w[8])


@inline
def _convolve(taps: tuple[tuple[float, ...], ...], field: Field, near: Array) -> Vec:
    return dot(taps[0], cross(field, near)) + dot(taps[1], diagonal(field, near))


@inline
def _add_taps(out: Field, first: int, sums: tuple[Vec, ...]) -> None:
    for i in range(len(sums)):
        out[first + 2 * i] += convert(sums[i], np.float64)


@kernel
def forward(tile: Tile, row: Array, tape: Field) -> None:
    phi, weights, nets, inverse = (
        tile.field,
        tile.weights[row[WEIGHTS] :],
        row[OPTION],
        row[INVERSE],
    )
    active, frozen = tile.squares[row[PARITY]], tile.squares[1 - row[PARITY]]
    half = len(active)
    old, t, s = advance(tape, 4 * half), advance(tape, 5 * half), advance(tape, 6 * half)
    hidden_t, hidden_s = tape, advance(tape, 2 * half)
    # The networks share their loads. An additive layer convolves t twice, and ignores the copy.
    (t_cross, t_diagonal), (s_cross, s_diagonal) = _taps(weights, 0), _taps(weights, nets - 1)
    for k in range(half):
        x, four = active[k, MIDDLE], cross(phi, active[k])
        hidden_t[x], hidden_s[x] = dot(t_cross, four), dot(s_cross, four)
    for k in range(half):
        x, five = frozen[k, MIDDLE], diagonal(phi, frozen[k])
        hidden_t[x], hidden_s[x] = dot(t_diagonal, five), dot(s_diagonal, five)
    for x in range(2 * half * nets):  # the map of s follows that of t
        hidden_t[x] = tanh(hidden_t[x])
    t_taps, s_taps = _taps(weights, nets), _taps(weights, 2 * nets - 1)
    for k in range(half):
        t[k], s[k] = _convolve(t_taps, hidden_t, active[k]), _convolve(s_taps, hidden_s, active[k])
    for k in range(half * nets):
        t[k] = tanh(t[k])

    zero, log_det = full(0, np.float32), full(0, np.float64)
    for start in range(0, half, RUN):
        total = zero
        for k in range(start, min(start + RUN, half)):
            x = active[k, MIDDLE]
            old[k] = value = phi[x]
            log_scale = (1 if inverse else -1) * (absolute(s[k]) if nets == 2 else zero)
            scale = exp(log_scale)
            phi[x] = (value - t[k]) * scale if inverse else value * scale + t[k]
            total += log_scale
        log_det += convert(total, np.float64)
    tile.work[0] = tile.work[0] - log_det


@kernel
def backward(tile: Tile, row: Array, tape: Field) -> None:
    phi, weights, nets = tile.field, tile.weights[row[WEIGHTS] :], row[OPTION]
    active, frozen = tile.squares[row[PARITY]], tile.squares[1 - row[PARITY]]
    grad, grad_work, scratch = tile.grad, tile.grad_work[0], tile.spare
    grad_weights = advance(tile.grad_weights, row[WEIGHTS])
    half = len(active)
    old, t, s = advance(tape, 4 * half), advance(tape, 5 * half), advance(tape, 6 * half)
    grad_t, grad_s = scratch, advance(scratch, 2 * half)  # both before the last tanh
    for k in range(half):
        x = active[k, MIDDLE]
        upstream = grad[x]
        phi[x] = old[k]
        grad_t[x] = upstream * (1 - t[k] * t[k])
        if nets == 2:
            grad[x] = scaled = upstream * exp(0 - absolute(s[k]))
            size = (grad_work - scaled * old[k]) * (1 - s[k] * s[k])
            grad_s[x] = where(s[k] > 0, size, where(s[k] < 0, 0 - size, 0))

    o = full(0, np.float32)
    for net in range(nets):
        hidden, grad_out = advance(tape, 2 * half * net), advance(scratch, 2 * half * net)
        first, second = 9 * net, 9 * (nets + net)
        w_cross, w_diagonal = _taps(weights, nets + net)

        # Each hidden unit is replaced by the gradient before its tanh.
        five, four = (o, o, o, o, o), (o, o, o, o)
        for k in range(half):
            y, readers = active[k, MIDDLE], diagonal(grad_out, active[k])[::-1]
            five = add_scaled(five, hidden[y], readers)
            hidden[y] = dot(w_diagonal, readers) * (1 - hidden[y] * hidden[y])
        _add_taps(grad_weights, second, five)
        for k in range(half):
            y, others = frozen[k, MIDDLE], cross(grad_out, frozen[k])[::-1]
            four = add_scaled(four, hidden[y], others)
            hidden[y] = dot(w_cross, others) * (1 - hidden[y] * hidden[y])
        _add_taps(grad_weights, second + 1, four)

        w_cross, w_diagonal = _taps(weights, net)
        five, four = (o, o, o, o, o), (o, o, o, o)
        for k in range(half):
            z, readers = frozen[k, MIDDLE], diagonal(hidden, frozen[k])[::-1]
            five = add_scaled(five, phi[z], readers)
            grad[z] += dot(w_diagonal, readers)
        _add_taps(grad_weights, first, five)
        for k in range(half):
            z, others = frozen[k, MIDDLE], cross(hidden, frozen[k])[::-1]
            four = add_scaled(four, phi[z], others)
            grad[z] += dot(w_cross, others)
        _add_taps(grad_weights, first + 1, four)


KERNELS = {"cnn": Kernel(forward, backward, tape_half_fields=7, trained=True, reads_squares=True)}
