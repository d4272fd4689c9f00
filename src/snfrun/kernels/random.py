"""Counter-based random numbers: Philox4x32-10 (Salmon et al., SC11) and Box–Muller.

The counter is (trajectory, position, draw, step), so a number depends on what it is for,
and not on the thread, chunk or rank that asks for it. Where a sweep needs uniform numbers alone,
Philox seeds the cheaper xoshiro128++ (Blackman and Vigna) afresh for each half of the lattice.
"""

import math

import numpy as np

from snfrun.kernels.elementary import log, sin_cos
from snfrun.kernels.jit import inline, kernel
from snfrun.kernels.simd import Field, Vec, advance, convert, full, lane_index, reinterpret, sqrt
from snfrun.kernels.sites import CENTRE
from snfrun.kernels.tile import Tile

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
def words_at(tile: Tile, number: int, position: int) -> tuple[Vec, ...]:
    u = np.uint64
    counter = (lane_index() + tile.first, full(position, u), full(number, u), full(tile.step, u))
    return philox(counter, tile.key)


@inline
def _rotate(word: Vec, bits: int) -> Vec:
    return (word << bits) ^ (word >> (32 - bits))


@inline
def xoshiro(s: tuple[Vec, ...]) -> tuple[Vec, tuple[Vec, ...]]:
    """A random word, and the next state."""
    s2, s3 = s[2] ^ s[0], s[3] ^ s[1]
    state = s[0] ^ s3, s[1] ^ s2, s2 ^ (s[1] << 9), _rotate(s3, 11)
    return _rotate(s[0] + s[3], 7) + s[0], state


@inline
def _unit_interval(word: Vec, bits: int) -> Vec:
    """Uniform in (0, 1], from the upper bits."""
    return convert(word >> (32 - bits), np.float32) * (1 / (1 << bits)) + 0.5 / (1 << bits)


@kernel
def draw(tile: Tile, number: int) -> None:
    """A field of normal and one of uniform numbers, into the tile's two spare fields.

    Three words serve two sites: 31 bits for the radius, 17 for the angle, and 24, all that a
    float32 holds, for each uniform number. Short loops keep the CPU's pipelines full.
    """
    noise, half = tile.spare, tile.volume // 2
    for i in range((3 * half + 3) // 4):
        words = words_at(tile, number, i)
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


@inline
def next_uniform(state: tuple[Vec, ...]) -> tuple[Vec, tuple[Vec, ...]]:
    word, state = xoshiro(state)
    return _unit_interval(word, 24), state


@kernel
def uniforms(tile: Tile, out: Field, number: int, field: int) -> None:
    """Field number `field` of a draw of uniform numbers alone."""
    for parity in range(2):
        sites, state = tile.sites[parity], words_at(tile, number, 2 * field + parity)
        for k in range(len(sites)):
            out[sites[k, CENTRE]], state = next_uniform(state)
