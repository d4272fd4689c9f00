"""The moves of `gauge.sweeps`, for a run of links that share no plaquette.

Each finds k·g in a link's slot and leaves g′g† there. Their loops are short, so that the CPU works
on several links at once.
"""

import math
from typing import Any

import numpy as np

from snfrun.kernels.elementary import exp, log, sin_cos
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.random import next_uniform
from snfrun.kernels.simd import (
    Field,
    Vec,
    advance,
    convert,
    full,
    lane_bits,
    sqrt,
    vectors_of,
    where,
)
from snfrun.theories.gauge.groups import CIRCLE_TRIES, MIDDLE, SU2, TINY, WEAK, Group
from snfrun.theories.gauge.kernels import algebra
from snfrun.theories.gauge.kernels.unrolled import kernel_of, unrolled

# A link's slot holds these vectors. The first four are k·g.
_NEW = 4  # four for g′
_K = 8
_ALPHA = 9
_DEPTH = 10  # 1 − cos θ′
_MARGIN = 11  # negative if the proposal fails
_NOISE = 12  # up to six uniform numbers
_SINES = _NOISE + 2 * CIRCLE_TRIES  # U(1): sin θ′ of each try
SLOT = 18


@inline
def on_circle(u: Vec) -> tuple[Vec, Vec]:
    """The cosine and sine of 2π(u − ½)."""
    sin, cos = sin_cos(math.pi * (u - 0.5))
    return cos * cos - sin * sin, 2 * sin * cos


@kernel
def _draw_on_circle(slots: Field, count: int) -> None:
    for k in range(count):
        at = advance(slots, k * SLOT)
        twice = 2 * at[_ALPHA]
        at[_DEPTH] = 0.5 + 0.5 / (sqrt(1 + twice * twice) + twice)
    for k in range(count):
        at = advance(slots, k * SLOT)
        at[_NEW + 2] = sqrt(at[_DEPTH] / (at[_DEPTH] + 2 * at[_ALPHA]))
    for attempt in range(CIRCLE_TRIES):
        for k in range(count):
            at = advance(slots, k * SLOT)
            u = advance(at, _NOISE + 2 * attempt)
            sin, cos = sin_cos(math.pi * (u[0] - 0.5))
            sin = sin * at[_NEW + 2]
            scale = 2 * sin / (sin * sin + cos * cos)
            u[0], at[_SINES + attempt] = scale * sin, scale * cos
        for k in range(count):
            at = advance(slots, k * SLOT)
            u = advance(at, _NOISE + 2 * attempt)
            c = at[_DEPTH] + at[_ALPHA] * u[0]
            u[1] = c * exp(1 - c) - u[1]
    for k in range(count):
        at = advance(slots, k * SLOT)
        depth, margin, sin = at[_NOISE], at[_NOISE + 1], at[_SINES]
        for attempt in range(1, CIRCLE_TRIES):
            u = advance(at, _NOISE + 2 * attempt)
            fails = u[1] < 0
            depth, margin = where(fails, depth, u[0]), where(fails, margin, u[1])
            sin = where(fails, sin, at[_SINES + attempt])
        at[_NEW], at[_NEW + 1], at[_MARGIN] = 1 - depth, sin, margin


@inline
def _log1p(x: Vec) -> Vec:
    """The second term restores the digits of a small x that 1 + x has lost."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inline
def _expm1(x: Vec) -> Vec:
    """For x ≤ 0."""
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
    return where(x > -0.3, x + x * x * (1 / 2 + x * (1 / 6 + x * tail)), exp(x) - 1)


@kernel
def _draw_on_sphere(slots: Field, count: int) -> None:
    weak_lanes = 0
    for k in range(count):
        at = advance(slots, k * SLOT)
        at[_DEPTH], at[_NOISE + 2] = log(at[_NOISE]), log(at[_NOISE + 2])
    for k in range(count):
        at = advance(slots, k * SLOT)
        u, alpha = advance(at, _NOISE), at[_ALPHA]
        sin = sin_cos(0.5 * math.pi * u[1])[0]
        at[_DEPTH] = (0 - at[_DEPTH] - sin * sin * u[2]) / alpha
        weak_lanes |= lane_bits(alpha < WEAK)
    if weak_lanes:
        for k in range(count):
            at = advance(slots, k * SLOT)
            at[_NOISE] = at[_NOISE] * _expm1(-2 * at[_ALPHA])
        for k in range(count):
            at = advance(slots, k * SLOT)
            at[_NOISE] = (0 - _log1p(at[_NOISE])) / at[_ALPHA]
    for k in range(count):
        at = advance(slots, k * SLOT)
        u, weak = advance(at, _NOISE), at[_ALPHA] < WEAK
        depth, z = where(weak, u[0], at[_DEPTH]), 2 * u[4] - 1
        sin2 = depth * (2 - depth)  # negative only where the proposal fails
        at[_MARGIN] = where(weak, sin2, 1 - 0.5 * depth) - u[3] * u[3]
        ring = sqrt(sin2 * (1 - z * z))
        cos, sin = on_circle(u[5])
        at[_NEW], at[_NEW + 1] = 1 - depth, sqrt(sin2) * z
        at[_NEW + 2], at[_NEW + 3] = ring * cos, ring * sin


def moves(group: Group) -> tuple[Any, Any, Any]:
    """The heatbath, the overrelaxation and the Möbius map."""
    parts, sphere, uniforms = group.sphere + 1, group.sphere, group.heatbath_uniforms
    draw = _draw_on_circle if group.n == 1 else _draw_on_sphere
    divide = unrolled(algebra.divide, group if group.n == 1 else SU2)
    length_squared = unrolled(algebra.length_squared, parts)
    across_squared = unrolled(algebra.length_squared, sphere)
    has_a_middle = len(group.subgroups) > MIDDLE

    @kernel_of(group)
    def heatbath(slots: Field, count: int, coupling: float, stream: Field) -> None:
        """`coupling` is β/N, and `stream` the state of the random numbers."""
        words = vectors_of(stream, np.int32)
        state = words[0], words[1], words[2], words[3]
        for k in range(count):
            at = advance(slots, k * SLOT)
            at[_K] = length = sqrt(length_squared(at))
            at[_ALPHA] = coupling * length + TINY
            for j in range(uniforms):
                at[_NOISE + j], state = next_uniform(state)
        words[0], words[1], words[2], words[3] = state
        draw(slots, count)
        for k in range(count):
            at = advance(slots, k * SLOT)
            divide(at, advance(at, _NEW), at)
            fails, scale = at[_MARGIN] < 0, 1 / at[_K]
            at[0] = where(fails, 1, at[0] * scale)
            for r in range(1, parts):
                at[r] = where(fails, 0, at[r] * scale)

    @kernel_of(group)
    def overrelaxation(slots: Field, count: int) -> None:
        for k in range(count):
            at = advance(slots, k * SLOT)
            factor = -2 * at[0] / length_squared(at)
            at[0] = -1 - factor * at[0]
            for r in range(1, parts):
                at[r] = factor * at[r]

    @kernel_of(group)
    def mobius(
        slots: Field, count: int, number: int, coupling: float, rho: float, work: Field, sums: Field
    ) -> None:
        """In the subgroup of this number. `sums` gains the rise of Σ k cos θ, and ln|det J|."""
        for k in range(count):
            at = advance(slots, k * SLOT)
            at[_K] = square = length_squared(at)
            at[_NEW] = rho * square / sqrt(1 + 4 * rho * rho * square)  # k·t
        # The product of the stretches takes one logarithm. Its excess over 1 is kept as well,
        # since a product that is close to 1 has lost those digits.
        rise = excess = full(0, np.float32)
        product = full(1, np.float32)
        for k in range(count):
            at = advance(slots, k * SLOT)
            real, across = at[0] + at[_NEW], across_squared(advance(at, 1))
            scale = -2 / (real * real + across)
            factor = scale * real
            first, stretch = -1 - factor * real, factor * at[_NEW]
            if has_a_middle and number == MIDDLE:
                back = 2 * (1 + stretch) * at[1] / at[_K]
                at[0], at[1] = first + back * at[1], factor * at[1] + back * at[0]
                at[2], at[3] = factor * at[2] + back * at[3], factor * at[3] - back * at[2]
            else:
                at[0] = first
                for r in range(1, parts):
                    at[r] = factor * at[r]
            rise = rise - scale * across * at[_NEW]
            excess, product = (excess + stretch) + excess * stretch, product + product * stretch
        log_product = where(product < 0.5, log(product), _log1p(excess))
        work[0] = work[0] - convert(coupling * rise + sphere * log_product, np.float64)
        sums[0], sums[1] = sums[0] + rise, sums[1] + sphere * log_product

    return heatbath, overrelaxation, mobius
