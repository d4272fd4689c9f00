"""Sweeps of single-site updates, as in `scalar.updates`. The tape keeps the sites' old values.

A gradient passes through h and the old value, and not through the decision to accept.
"""

from snfrun.kernels import random
from snfrun.kernels.elementary import exp
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Array, Field, Vec, advance, lane_bits, sqrt, where
from snfrun.kernels.sites import CENTRE, RUN, add_to_neighbours, neighbour_sum
from snfrun.kernels.tile import CONSTANTS, DRAW, INVERSE, Kernel, Tile


@inline
def half_sweep(tile: Tile, row: Array, tape: Field, turn: int) -> tuple[Array, Field]:
    """The sites that a sweep takes first (0) or second (1), and their part of the tape."""
    return tile.sites[turn ^ row[INVERSE]], advance(tape, turn * (tile.volume // 2))


@inline
def sweep_noise(tile: Tile, row: Array) -> tuple[Field, Field]:
    random.draw(tile, row[DRAW])
    return tile.spare, advance(tile.spare, tile.volume)


@inline
def _gain(old: Vec, jump: Vec, h: Vec, action: tuple[float, ...]) -> Vec:
    """−ΔS of a site, for the constants 2κ, a and λ."""
    new = old + jump
    return jump * (action[0] * h - (new + old) * (action[1] + action[2] * (new * new + old * old)))


@inline
def _undo(tile: Tile, near: Array, old: Vec, by_h: Vec, by_old: float) -> None:
    """Go back through a site's move, which has the given derivatives where it was accepted."""
    x = near[CENTRE]
    accepted, upstream = tile.field[x] != old, tile.grad[x]
    add_to_neighbours(tile.grad, near, where(accepted, by_h * upstream, 0))
    tile.grad[x] = where(accepted, by_old * upstream, upstream)
    tile.field[x] = old


@kernel
def heatbath(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    pull, width, lam, centre = c[0], c[1], c[2], c[3]
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            x = sites[k, CENTRE]
            new = pull * neighbour_sum(phi, sites[k]) + width * normal[x]
            excess = new * new - centre
            olds[k] = old = phi[x]
            # 1 − c ≤ e^{−c} ≤ 1 − c + c²/2 settles most decisions without the exponential.
            cost = lam * excess * excess
            margin = uniform[x] - 1 + cost
            in_doubt = margin * (cost * cost - 2 * margin) > 0
            if lane_bits(in_doubt):
                margin = where(in_doubt, uniform[x] - exp(0 - cost), margin)
            phi[x] = where(margin <= 0, new, old)


@kernel
def heatbath_backward(tile: Tile, row: Array, tape: Field) -> None:
    pull = tile.constants[row[CONSTANTS]]
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            _undo(tile, sites[k], olds[k], pull, 0.0)


@kernel
def metropolis(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    action, step = (c[0], c[1], c[2]), c[3]
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            x = sites[k, CENTRE]
            olds[k] = old = phi[x]
            jump = step * normal[x]
            gain = _gain(old, jump, neighbour_sum(phi, sites[k]), action)
            phi[x] = where(uniform[x] <= exp(gain), old + jump, old)


@kernel
def metropolis_backward(tile: Tile, row: Array, tape: Field) -> None:
    """Accepted or not, ∂φ′/∂φ = 1."""
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            tile.field[sites[k, CENTRE]] = olds[k]


@kernel
def overrelaxation(tile: Tile, row: Array, tape: Field) -> None:
    """In short loops over a few sites at a time, which keep the CPU's pipelines full."""
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    action, c0, c1, c2 = (c[0], c[1], c[2]), c[3] + c[3], c[4] + c[4], c[5]
    hs, news, gains = tile.spare, advance(tile.spare, RUN), advance(tile.spare, 2 * RUN)
    for turn in range(2):
        every, all_olds = half_sweep(tile, row, tape, turn)
        state = random.words_at(tile, row[DRAW], turn ^ row[INVERSE])
        for start in range(0, len(every), RUN):
            sites, olds = every[start : start + RUN], advance(all_olds, start)
            for k in range(len(sites)):
                hs[k] = h = neighbour_sum(phi, sites[k])
                olds[k] = old = phi[sites[k, CENTRE]]
                news[k] = h * (c0 + c1 * (h * h)) / (1 + c2 * (h * h)) - old
            for k in range(len(sites)):
                gains[k] = _gain(olds[k], news[k] - olds[k], hs[k], action)
            for k in range(len(sites)):
                gains[k] = exp(gains[k])
            for k in range(len(sites)):
                uniform, state = random.next_uniform(state)
                phi[sites[k, CENTRE]] = where(uniform <= gains[k], news[k], olds[k])


@kernel
def overrelaxation_backward(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.constants[row[CONSTANTS] :]
    c0, c1, c2 = c[3], c[4], c[5]
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            h = neighbour_sum(tile.field, sites[k])
            y, below = h * h, 1 + c2 * (h * h)
            slope = (c0 + 3 * y * c1 - 2 * y * c2 * (c0 + c1 * y) / below) / below
            _undo(tile, sites[k], olds[k], 2 * slope, -1.0)


@inline
def _envelope(h: Vec, c: Array) -> Vec:
    b0, linear, square, right = c[3], c[4], c[5], c[6] * (h * h)
    delta = 2 * right / (linear + sqrt(linear * linear + 4 * right * square))
    return b0 + delta - delta * delta * delta / (linear + delta * (square + square + 3 * delta))


@kernel
def local_heatbath(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    kappa, a, lam = c[0], c[1], c[2]
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):  # the tape holds b for now
            olds[k] = _envelope(neighbour_sum(phi, sites[k]), c)
        for k in range(len(sites)):  # and the normal number gives way to the proposal
            x, inverse = sites[k, CENTRE], 1 / olds[k]
            pull = kappa * neighbour_sum(phi, sites[k])
            normal[x] = pull * inverse + normal[x] * sqrt(0.5 * inverse)
        for k in range(len(sites)):
            x, b = sites[k, CENTRE], olds[k]
            olds[k] = old = phi[x]
            before, after = old * old, normal[x] * normal[x]
            gain = (before - after) * (lam * (before + after) + a - b)
            phi[x] = where(uniform[x] <= exp(gain), normal[x], old)


@kernel
def local_heatbath_backward(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.constants[row[CONSTANTS] :]
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            b = _envelope(neighbour_sum(tile.field, sites[k]), c)
            _undo(tile, sites[k], olds[k], c[0] / b, 0.0)


KERNELS = {
    "heatbath": Kernel(heatbath, heatbath_backward, 2, "local"),
    "metropolis": Kernel(metropolis, metropolis_backward, 2, "local"),
    "overrelaxation": Kernel(overrelaxation, overrelaxation_backward, 2, "local"),
    "local_heatbath": Kernel(local_heatbath, local_heatbath_backward, 2, "local"),
}
