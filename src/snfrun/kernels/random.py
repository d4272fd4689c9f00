"""Counter-based random numbers: Philox4x32-10 (Salmon et al., SC11) and Box–Muller.

The counter is (trajectory, position, draw, step), so a number depends on what it is for,
and not on the thread, chunk or rank that asks for it.
"""

import math

import numpy as np

from snfrun.kernels.elementary import log, sin_cos
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Field, Vec, advance, convert, full, lane_index, reinterpret, sqrt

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
def _unit_interval(word: Vec, bits: int) -> Vec:
    """Uniform in (0, 1], from the upper bits."""
    return convert(word >> (32 - bits), np.float32) * (1 / (1 << bits)) + 0.5 / (1 << bits)


@kernel
def draw(
    noise: Field, volume: int, key: tuple[int, int], first: int, number: int, step: int
) -> None:
    """A field of normal and one of uniform numbers, for the tile that starts at `first`.

    Three words serve two sites: 31 bits for the radius, 17 for the angle, and 24, all that a
    float32 holds, for each uniform number. Short loops keep the CPU's pipelines full.
    """
    half, trajectory = volume // 2, lane_index() + first
    for i in range((3 * half + 3) // 4):
        counter = (trajectory, full(i, np.uint64), full(number, np.uint64), full(step, np.uint64))
        words = philox(counter, key)
        for j in range(4):
            noise[4 * i + j] = reinterpret(words[j], np.float32)
    for k in range(half):
        noise[3 * half + k] = log(_unit_interval(reinterpret(noise[k], np.int32), 31))
    for k in range(half):
        at = advance(noise, k)
        a, b = reinterpret(at[0], np.int32), reinterpret(at[half], np.int32)
        c = reinterpret(at[2 * half], np.int32)
        # The angle covers half the circle; the bit that the radius left over picks the half.
        radius = reinterpret(reinterpret(sqrt(-2 * at[3 * half]), np.int32) ^ (a << 31), np.float32)
        angle = convert((b << 24) ^ ((c & 0xFF) << 16), np.float32)
        sin, cos = sin_cos(angle * (math.pi * 2.0**-32) + math.pi * 2.0**-17)
        at[0], at[half] = radius * cos, radius * sin
        at[2 * half], at[3 * half] = _unit_interval(b, 24), _unit_interval(c, 24)
