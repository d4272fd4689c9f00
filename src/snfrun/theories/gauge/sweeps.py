"""The Haar prior, heatbath, overrelaxation and the Möbius layer, on torch.

Let W be a link U times the sum of its staples. In a subgroup, W's part is k·g with g in U(1) or
SU(2), and g's angle θ has the weight e^{α cos θ} under the Haar measure, with α = kβ/N. A move
takes g to g′, and so U to g′g†U. SU(3) takes three SU(2) subgroups in turn (Cabibbo and Marinari).
Here k·g and g′g† are held as their first rows.

A sweep takes the directions in turn, and for each the even and then the odd sites. `inverse`
reverses the order of links and subgroups. `block` finishes so many consecutive sites at a time,
which is slow here, but is the order of the kernels.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snfrun.theories.gauge.groups import MIDDLE, SU2, TINY, WEAK, Group
from snfrun.theories.gauge.matrices import (
    completed,
    dagger,
    pack,
    product,
    squared,
    taken,
    unitarised,
    unpack,
)

Uniform = Callable[[], Tensor]  # fresh numbers in (0, 1], of the shape (batch, *lattice.shape)
Move = Callable[[Tensor, Tensor, Tensor, int], Tensor]  # g′g† from g, k, the links, the subgroup


class _Pass(NamedTuple):
    """Links that share no plaquette."""

    links: Tensor
    staples: Tensor  # (6, (dim − 1) · links): the three links of the upper staple, and the lower


@functools.lru_cache(4)
def _passes(shape: tuple[int, ...], device: torch.device, block: int | None) -> list[_Pass]:
    dim, volume = len(shape), math.prod(shape)
    index = np.arange(volume).reshape(shape)
    up, down = ([np.roll(index, by, mu).ravel() for mu in range(dim)] for by in (-1, 1))
    parity = functools.reduce(np.add.outer, map(np.arange, shape)).ravel() % 2

    def of(x: np.ndarray, mu: int) -> _Pass:
        staples = []
        for nu in set(range(dim)) - {mu}:
            y = down[nu][x]
            sites = np.stack([x, up[nu][x], up[mu][x], y, y, up[mu][y]])
            staples.append(sites * dim + np.array([nu, mu, nu] * 2)[:, None])
        return _Pass(
            *(torch.as_tensor(a, device=device) for a in (x * dim + mu, np.hstack(staples)))
        )

    blocks = np.split(index.ravel(), range(block or volume, volume, block or volume))
    return [of(x[parity[x] == p], mu) for x in blocks for mu in range(dim) for p in range(2)]


def _staples(group: Group, links: Tensor, at: _Pass) -> Tensor:
    """The sum of the other ways round a plaquette from x to x + μ. W is U times its adjoint."""
    a, b, c, d, e, f = (taken(links, index) for index in at.staples)
    upper = product(product(a[: group.rows], b), dagger(c))
    lower = product(product(dagger(d)[: group.rows], e), f)
    return completed(group, (upper + lower).unflatten(2, (-1, len(at.links))).sum(2))


def _sweep(group: Group, field: Tensor, move: Move, inverse: bool, block: int | None) -> Tensor:
    shape, way = tuple(field.shape[1:-2]), -1 if inverse else 1
    links, subgroup = unpack(group, field), SU2 if group.n > 1 else group
    for at in _passes(shape, field.device, block)[::way]:
        staples, rows = _staples(group, links, at), list(taken(links, at.links))
        for number, (i, j) in list(enumerate(group.subgroups))[::way]:
            mixed = sorted({i, j})
            old = torch.stack([rows[r] for r in mixed])
            w = product(old, dagger(torch.stack([staples[r] for r in mixed])))
            if group.n == 1:
                part = w[0] + TINY
            else:
                part = torch.stack([w[0, 0] + w[1, 1].conj() + TINY, w[0, 1] - w[1, 0].conj()])
            k = squared(part).sum(0).sqrt()
            turn = completed(subgroup, move(part / k, k, at.links, number)[None])
            for r, row in zip(mixed, product(turn, old), strict=True):
                rows[r] = row
        links.index_copy_(2, at.links, unitarised(group, torch.stack(rows)))
    return pack(group, links, shape)


def _noise(uniform: Uniform, dim: int, count: int) -> Tensor:
    """(count, link, batch), drawn for one direction after another."""
    fields = torch.stack([uniform().flatten(1).T for _ in range(dim * count)])
    return fields.unflatten(0, (dim, count)).permute(1, 2, 0, 3).flatten(1, 2)


def haar(group: Group, shape: tuple[int, ...], uniform: Uniform) -> Tensor:
    """Rows of complex normal numbers, made orthonormal."""
    noise = _noise(uniform, len(shape), 2 * group.free_rows * group.n)
    radius, angle = noise.unflatten(0, (group.free_rows, group.n, 2)).unbind(2)
    normal = torch.polar((TINY - radius.log()).sqrt(), 2 * math.pi * (angle - 0.5))
    return pack(group, unitarised(group, unitarised(group, normal, near=False)), shape)


def _draw_on_circle(alpha: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """g′ and whether it is accepted, from Best and Fisher's wrapped Cauchy proposal."""
    least = 0.5 + 0.5 / ((1 + 4 * alpha * alpha).sqrt() + 2 * alpha)
    angle = math.pi * (u[::2] - 0.5)
    sin, cos = (least / (least + 2 * alpha)).sqrt() * angle.sin(), angle.cos()
    scale = 2 * sin / (sin * sin + cos * cos)
    depth = scale * sin  # 1 − cos θ
    c = least + alpha * depth
    tries, accepted = torch.complex(1 - depth, scale * cos), u[1::2] <= c * (1 - c).exp()
    new = tries[0]
    for later, good in zip(tries[1:], accepted[1:], strict=True):
        new = torch.where(good, later, new)
    return new[None], accepted.any(0)


def _draw_on_sphere(alpha: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The same for SU(2), from Kennedy and Pendleton's proposal or from Creutz's."""
    alpha = alpha + TINY
    strong = -(u[0].log() + (0.5 * math.pi * u[1]).sin().square() * u[2].log()) / alpha
    weak = -(u[0] * (-2 * alpha).expm1()).log1p() / alpha
    depth = torch.where(alpha < WEAK, weak, strong)
    sin2 = depth * (2 - depth)
    accepted = u[3] * u[3] <= torch.where(alpha < WEAK, sin2, 1 - 0.5 * depth)
    sin2, z = sin2.clamp(min=0), 2 * u[4] - 1
    ring = torch.polar((sin2 * (1 - z * z)).sqrt(), 2 * math.pi * (u[5] - 0.5))
    return torch.stack([torch.complex(1 - depth, sin2.sqrt() * z), ring]), accepted


def heatbath(
    group: Group,
    field: Tensor,
    beta: float | Tensor,
    uniform: Uniform,
    inverse: bool = False,
    block: int | None = None,
) -> Tensor:
    """A link whose proposal fails stays. That chance depends on k alone, so balance is kept."""
    count, subgroups = group.heatbath_uniforms, len(group.subgroups)
    noise = _noise(uniform, field.shape[-2], subgroups * count).split(count)
    draw, subgroup = (_draw_on_circle, group) if group.n == 1 else (_draw_on_sphere, SU2)

    def move(g: Tensor, k: Tensor, links: Tensor, number: int) -> Tensor:
        new, accepted = draw(k * (beta / group.n), noise[number].index_select(1, links))
        turn = product(new[None], dagger(completed(subgroup, g[None])))[0]
        identity = torch.eye(len(g), dtype=g.dtype, device=g.device)[0, :, None, None]
        return torch.where(accepted, turn, identity)

    return _sweep(group, field, move, inverse, block)


def _reflection(z: Tensor, square: Tensor | float = 1.0) -> Tensor:
    """(z†)²/|z|², given |z|²."""
    factor = -2 * z[0].real / square
    first = torch.complex(-1 - factor * z[0].real, factor * z[0].imag)
    return torch.cat([first[None], factor * z[1:]])


def overrelaxation(
    group: Group, field: Tensor, inverse: bool = False, block: int | None = None
) -> Tensor:
    """g′ = g†, which keeps the action at any β."""
    return _sweep(group, field, lambda g, *_: _reflection(g), inverse, block)


def mobius(
    group: Group,
    field: Tensor,
    beta: float | Tensor,
    rho: float | Tensor,
    inverse: bool = False,
    block: int | None = None,
) -> tuple[Tensor, Tensor]:
    """An overrelaxation with tan(θ′/2) = −(1 − t)/(1 + t) · tan(θ/2), and the work that it does.

    That is a reflection about g + t in place of g. t = ρk/√(1 + 4ρ²k²) stays within ±½, and −t
    undoes the map. The work, in float64, is S_β[after] − S_β[before] − ln|det J|.

    The three subgroups of SU(3) share two diagonal generators. Reflecting those in all three would
    make one of them feel ρ almost four times as much as the other. So in the middle subgroup g′
    keeps the sign of g's diagonal part. Both then feel the same, and are turned by 120°.
    """
    works = []

    def move(g: Tensor, k: Tensor, links: Tensor, number: int) -> Tensor:
        cos, t = g[0].real, k * (-rho if inverse else rho)
        t = t * (1 + 4 * t * t).rsqrt()
        square = 1 + t * (t + 2 * cos)
        rise = 2 * t * (1 - cos * cos) / square  # cos θ′ − cos θ
        stretch = -2 * t * (t + cos) / square  # |sin θ′/sin θ| − 1
        gain = k * (beta / group.n) * rise + group.sphere * stretch.log1p()
        works.append(-gain.sum(0, dtype=torch.float64))
        turn = _reflection(torch.cat([g[:1] + t, g[1:]]), square)
        if number != MIDDLE:
            return turn
        return turn + 2j * (1 + stretch) * g[0].imag * torch.stack([g[0].conj(), -g[1]])

    return _sweep(group, field, move, inverse, block), torch.stack(works).sum(0)
