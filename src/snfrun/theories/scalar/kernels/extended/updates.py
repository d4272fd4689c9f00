"""Sweeps and cluster flips with a field, a sextic term or a seam."""

import numpy as np

from snfrun.kernels import random
from snfrun.kernels.elementary import exp
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import (
    LANES,
    Array,
    Field,
    Vec,
    absolute,
    advance,
    full,
    lane_bits,
    scalars,
    sqrt,
    vectors_of,
    where,
)
from snfrun.kernels.sites import CENTRE, RUN, add_to_neighbours, neighbour_sum
from snfrun.kernels.tile import CONSTANTS, DRAW, INVERSE, Kernel, Tile
from snfrun.theories.scalar.kernels import clusters
from snfrun.theories.scalar.kernels.extended.constants import (
    FIELD,
    KAPPA,
    LAM,
    OWN,
    SEAM_SHIFT,
    SEXTIC,
    A,
)
from snfrun.theories.scalar.kernels.updates import half_sweep, metropolis_backward, sweep_noise

Numbers = tuple[float, ...]


@inline
def _unpack(c: Array) -> tuple[Numbers, Numbers]:
    """What `_source` needs, and what `_chord` needs."""
    return (c[KAPPA], c[SEAM_SHIFT], np.float32(0.5) * c[FIELD]), (c[A], c[LAM], c[SEXTIC])


@inline
def _across(near: Array) -> int:
    """The neighbour across the seam, or −1. The two neighbours in time are in the middle."""
    before, after = near[len(near) // 2], near[len(near) // 2 + 1]
    if before > near[CENTRE]:
        return np.int64(before)  # type: ignore[return-value]
    return np.int64(after) if after < near[CENTRE] else -1  # type: ignore[return-value]


@inline
def _source(phi: Field, near: Array, links: Numbers) -> Vec:
    j, other = links[0] * neighbour_sum(phi, near) + links[2], _across(near)
    if other >= 0:
        j += links[1] * phi[other]
    return j


@inline
def _on_the_seam(sites: Array, first: int, length: int) -> int:
    """Of the `length` sites of one parity that a line in time has, the first or the last is."""
    return first if sites[first, CENTRE] == 2 * first else first + length - 1


@inline
def _chord(before: Vec, after: Vec, site: Numbers) -> Vec:
    total = before + after
    return site[0] + total * (site[1] + site[2] * total) - site[2] * before * after


@inline
def _gain(old: Vec, new: Vec, j: Vec, site: Numbers) -> Vec:
    return (new - old) * (j + j - (new + old) * _chord(old * old, new * new, site))


@inline
def _line(c: Array) -> tuple[Numbers, Numbers]:
    """A broken line of `site.broken_line`: its four kinks, and its other numbers."""
    d, p = c[OWN], c[OWN + 1 :]
    return (d, d + d, d + d + d, (d + d) + (d + d)), (p[0], p[1], p[2], p[3], p[4], p[5])


@inline
def _ramp(x: Vec) -> Vec:
    return where(x > 0, x, 0)


@inline
def _on_the_line(j: Vec, line: tuple[Numbers, Numbers]) -> Vec:
    (kinks, p), size = line, absolute(j)
    inner = p[0] + p[1] * size + p[2] * _ramp(size - kinks[0]) + p[3] * _ramp(size - kinks[1])
    return inner + p[4] * _ramp(size - kinks[2]) + p[5] * _ramp(size - kinks[3])


@inline
def _undo(tile: Tile, near: Array, old: Vec, links: Numbers, by_j: Vec, by_old: float) -> None:
    """Go back through a site's move, which has the given derivatives where it was accepted."""
    x, other = near[CENTRE], _across(near)
    accepted, upstream = tile.field[x] != old, tile.grad[x]
    of_j = where(accepted, by_j * upstream, 0)
    add_to_neighbours(tile.grad, near, links[0] * of_j)
    if other >= 0:
        tile.grad[other] += links[1] * of_j
    tile.grad[x] = where(accepted, by_old * upstream, upstream)
    tile.field[x] = old


@kernel
def heatbath(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    links, sextic = _unpack(c)[0], c[SEXTIC]
    pull, width, y0, linear, square = c[OWN], c[OWN + 1], c[OWN + 2], c[OWN + 3], c[OWN + 4]
    by_h, by_seam, shift = pull * links[0], pull * links[1] / width, pull * links[2]
    length = tile.shape[-1] // 2
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for first in range(0, len(sites), length):  # the seam's pull joins the normal number
            near = sites[_on_the_seam(sites, first, length)]
            normal[near[CENTRE]] += by_seam * phi[_across(near)]
        for k in range(len(sites)):
            x = sites[k, CENTRE]
            new = by_h * neighbour_sum(phi, sites[k]) + (width * normal[x] + shift)
            excess = new * new - y0
            olds[k] = old = phi[x]
            cost = excess * (linear + excess * (square + excess * sextic))
            margin = uniform[x] - 1 + cost  # as in the plain heatbath
            in_doubt = margin * (cost * cost - 2 * margin) > 0
            if lane_bits(in_doubt):
                margin = where(in_doubt, uniform[x] - exp(0 - cost), margin)
            phi[x] = where(margin <= 0, new, old)


@kernel
def heatbath_backward(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.constants[row[CONSTANTS] :]
    links = _unpack(c)[0]
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            _undo(tile, sites[k], olds[k], links, c[OWN], 0.0)


@kernel
def metropolis(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    (links, site), step = _unpack(c), c[OWN]
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):  # the tape holds the gain for now
            x = sites[k, CENTRE]
            normal[x] = new = phi[x] + step * normal[x]
            olds[k] = _gain(phi[x], new, _source(phi, sites[k], links), site)
        for k in range(len(sites)):
            x, gain = sites[k, CENTRE], olds[k]
            olds[k] = old = phi[x]
            phi[x] = where(uniform[x] <= exp(gain), normal[x], old)


@kernel
def overrelaxation(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    (links, site), line = _unpack(c), _line(c)
    js, news, gains = tile.spare, advance(tile.spare, RUN), advance(tile.spare, 2 * RUN)
    for turn in range(2):
        every, all_olds = half_sweep(tile, row, tape, turn)
        state = random.words_at(tile, row[DRAW], turn ^ row[INVERSE])
        first, length = 0, tile.shape[-1] // 2
        for start in range(0, len(every), RUN):
            sites, olds = every[start : start + RUN], advance(all_olds, start)
            for k in range(len(sites)):
                js[k] = links[0] * neighbour_sum(phi, sites[k]) + links[2]
                olds[k] = phi[sites[k, CENTRE]]
            while first < len(every):  # the seam apart, which spares every other site a test
                k = _on_the_seam(every, first, length) - start
                if k >= len(sites):
                    break
                js[k] += links[1] * phi[_across(sites[k])]
                first += length
            for k in range(len(sites)):
                twice = _on_the_line(js[k], line)
                news[k] = where(js[k] < 0, 0 - twice, twice) - olds[k]
            for k in range(len(sites)):
                gains[k] = _gain(olds[k], news[k], js[k], site)
            for k in range(len(sites)):
                gains[k] = exp(gains[k])
            for k in range(len(sites)):
                uniform, state = random.next_uniform(state)
                phi[sites[k, CENTRE]] = where(uniform <= gains[k], news[k], olds[k])


@kernel
def overrelaxation_backward(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.constants[row[CONSTANTS] :]
    links, (kinks, p) = _unpack(c)[0], _line(c)
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            size, slope = absolute(_source(tile.field, sites[k], links)), full(p[1], np.float32)
            for i in range(len(kinks)):
                slope = where(size > kinks[i], slope + p[2 + i], slope)
            _undo(tile, sites[k], olds[k], links, slope, -1.0)


@kernel
def local_heatbath(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    (links, site), line = _unpack(c), _line(c)
    normal, uniform = sweep_noise(tile, row)
    for turn in range(2):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):  # the tape holds b, and the normal number the proposal
            x, j = sites[k, CENTRE], _source(phi, sites[k], links)
            olds[k] = b = _on_the_line(j, line)
            normal[x] = (j + normal[x] * sqrt(0.5 * b)) / b
        for k in range(len(sites)):
            x, b = sites[k, CENTRE], olds[k]
            olds[k] = old = phi[x]
            before, after = old * old, normal[x] * normal[x]
            gain = (before - after) * (_chord(before, after, site) - b)
            phi[x] = where(uniform[x] <= exp(gain), normal[x], old)


@kernel
def local_heatbath_backward(tile: Tile, row: Array, tape: Field) -> None:
    c = tile.constants[row[CONSTANTS] :]
    links, line = _unpack(c)[0], _line(c)
    for turn in range(1, -1, -1):
        sites, olds = half_sweep(tile, row, tape, turn)
        for k in range(len(sites)):
            b = _on_the_line(_source(tile.field, sites[k], links), line)
            _undo(tile, sites[k], olds[k], links, 1 / b, 0.0)


@kernel
def _weigh_coins(tile: Tile, coins: Field, field: float) -> None:
    """The coin of a cluster's lowest site becomes 0 with probability 1/(1 + e^{2hM}), or else 1."""
    totals = advance(tile.spare, tile.volume)
    for x in range(tile.volume):
        totals[x] = tile.field[x]
    total, above = scalars(totals), scalars(vectors_of(tile.spare, np.int32))
    for x in range(tile.volume - 1, -1, -1):  # each site hands its sum down, the lowest to itself
        for lane in range(LANES):
            mine, total[x * LANES + lane] = total[x * LANES + lane], 0
            total[above[x * LANES + lane] * LANES + lane] += mine
    for x in range(tile.volume):
        flips = coins[x] * (1 + exp((field + field) * totals[x])) < 1
        coins[x] = where(flips, 0, full(1, np.float32))


@kernel
def cluster(tile: Tile, row: Array, tape: Field) -> None:
    phi, c = tile.field, tile.constants[row[CONSTANTS] :]
    nt, bit = tile.shape[-1], 1 << (len(tile.shape) - 1)
    bonds = advance(vectors_of(tile.spare, np.int32), tile.volume)
    clusters.draw_bonds(tile, row, tape, bonds)
    strength = -4 * (c[KAPPA] + c[SEAM_SHIFT])
    for x in range(0, tile.volume, nt):  # the seam's bonds anew, from the same uniform numbers
        others = bonds[x] & (bit - 1)
        bonds[x] = where(tape[x] > exp(strength * phi[x] * phi[x + nt - 1]), others + bit, others)
    clusters.grow(tile, bonds)
    random.uniforms(tile, tape, row[DRAW], len(tile.shape))
    if c[FIELD]:
        _weigh_coins(tile, tape, c[FIELD])
    clusters.flip_clusters(tile, tape)


KERNELS = {
    "heatbath": Kernel(heatbath, heatbath_backward, 2, "local"),
    "metropolis": Kernel(metropolis, metropolis_backward, 2, "local"),
    "overrelaxation": Kernel(overrelaxation, overrelaxation_backward, 2, "local"),
    "local_heatbath": Kernel(local_heatbath, local_heatbath_backward, 2, "local"),
    "cluster": Kernel(cluster, clusters.cluster_backward, 2, "local"),
}
