"""Counter-based random numbers: Philox4x32-10 (Salmon et al., SC11) and Box–Muller.

The counter is (trajectory, pair of sites, draw, step), so a number depends on what it is for,
and not on the thread, chunk or rank that asks for it.
"""

import math

import numpy as np

from snfrun.kernels.elementary import log, sin_cos
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Field, Vec, convert, full, lane_index, reinterpret, sqrt

_LOW = 0xFFFFFFFF


@inline
def _round(c: tuple[Vec, ...], key: tuple[int, int], number: int) -> tuple[Vec, ...]:
    # Words live in the low half of 64-bit lanes, where SIMD units multiply them.
    a, b = (c[0] & _LOW) * 0xD2511F53, (c[2] & _LOW) * 0xCD9E8D57
    k0, k1 = key[0] + number * 0x9E3779B9, key[1] + number * 0xBB67AE85
    return (b >> 32) ^ (c[1] ^ k0), b, (a >> 32) ^ (c[3] ^ k1), a


@inline
def philox(c: tuple[Vec, ...], key: tuple[int, int]) -> tuple[Vec, ...]:
    """Four random int32 words from a four-word counter."""
    for number in range(10):
        c = _round(c, key, number)
    word = np.int32
    return convert(c[0], word), convert(c[1], word), convert(c[2], word), convert(c[3], word)


@inline
def _unit_interval(word: Vec) -> Vec:
    """Uniform in (0, 1], from the upper 31 bits."""
    return convert(word >> 1, np.float32) * 2.0**-31 + 2.0**-32


@kernel
def draw(
    normal: Field,
    uniform: Field,
    volume: int,
    key: tuple[int, int],
    first: int,
    number: int,
    step: int,
) -> None:
    """One normal and one uniform number per site, for the tile that starts at `first`."""
    trajectory = lane_index() + first
    for x in range(0, volume, 2):
        counter = (
            trajectory,
            full(x // 2, np.uint64),
            full(number, np.uint64),
            full(step, np.uint64),
        )
        a, b, c, d = philox(counter, key)
        normal[x], normal[x + 1] = reinterpret(a, np.float32), reinterpret(b, np.float32)
        uniform[x], uniform[x + 1] = _unit_interval(c), _unit_interval(d)
    for x in range(0, volume, 2):
        a, b = reinterpret(normal[x], np.int32), reinterpret(normal[x + 1], np.int32)
        radius = sqrt(-2 * log(_unit_interval(a)))
        # The angle covers half the circle; the bit that the radius left over picks the half.
        radius = reinterpret(reinterpret(radius, np.int32) ^ (a << 31), np.float32)
        sin, cos = sin_cos(convert(b, np.float32) * (math.pi * 2.0**-32))
        normal[x], normal[x + 1] = radius * cos, radius * sin
