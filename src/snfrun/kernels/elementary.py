"""Branch-free float32 exp, log, tanh, sin and cos, good to a few units in the last place."""

import math

import numpy as np

from snfrun.kernels.jit import inline
from snfrun.kernels.simd import Vec, convert, full, reinterpret, where

_LN2 = math.log(2)
_LN2_HIGH = 0.693359375  # few bits, so that its product with an exponent is exact
_ROUND = 1.5 * 2**23 + 127  # adding it leaves a rounded, biased exponent in the low bits
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
# The product of two numbers near 1 always rounds its small cross term away, which is a bias.
_FIRST_MANTISSA = float(np.float32(math.sqrt(2)))


@inline
def _clamp(x: Vec, low: float, high: float) -> Vec:
    x = where(x < low, low, x)  # in this form a NaN passes through
    return where(x > high, high, x)


@inline
def exp(x: Vec) -> Vec:
    """2ⁿ eʳ with |r| ≤ ½ ln 2. Infinite above 88.4, and about 10⁻³⁸ below −87."""
    x = _clamp(x, -87.0, 89.0)
    shifted = x * (1 / _LN2) + _ROUND
    n = shifted - _ROUND
    r = x - n * _LN2_HIGH - n * (_LN2 - _LN2_HIGH)
    r2 = r * r
    tail = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    series = 1 + (r + r2 * ((1 / 2 + r * (1 / 6)) + r2 * tail))
    return series * reinterpret(reinterpret(shifted, np.int32) << 23, np.float32)


@inline
def log(x: Vec) -> Vec:
    """n ln 2 + 2 artanh((m − 1)/(m + 1)) with x = 2ⁿ m, √½ ≤ m < √2. For normal x > 0."""
    bits = reinterpret(x, np.int32) + ((127 << 23) - _SQRT_HALF_BITS)
    n = convert((bits >> 23) - 127, np.float32)
    m = reinterpret((bits & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
    s = (m - 1) / (m + 1)
    z = s * s
    return n * _LN2 + s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9)))))


@inline
def tanh(x: Vec) -> Vec:
    """A minimax rational function on [−9, 9]; beyond it tanh is ±1 in float32."""
    x = _clamp(x, -9.0, 9.0)
    z = x * x
    p = 1 + z * (0.133839804 + z * (3.49899624e-3 + z * (2.06612653e-5 + z * 1.34198259e-8)))
    q = 1 + z * (0.467173019 + z * (2.58902070e-2 + z * (3.29103864e-4 + z * 7.80473096e-7)))
    return x * p / q


@inline
def sin_cos(x: Vec) -> tuple[Vec, Vec]:
    """Taylor series, for |x| ≤ π/2."""
    z = x * x
    sin = -1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * (1 / 362880 + z * (-1 / 39916800))))
    cos = 1 / 24 + z * (-1 / 720 + z * (1 / 40320 + z * (-1 / 3628800 + z * (1 / 479001600))))
    return x + x * z * sin, 1 + z * (-1 / 2 + z * cos)


@inline
def empty_product() -> tuple[Vec, Vec]:
    """A product of many positive factors, as a mantissa from 1 to 2 and a power of 2.

    Its one logarithm is cheaper than one for each factor, and has no error that could add up.
    """
    return full(_FIRST_MANTISSA, np.float32), full(0, np.int32)


@inline
def times(product: tuple[Vec, Vec], one: Vec, other: Vec) -> tuple[Vec, Vec]:
    bits = reinterpret((product[0] * one) * other, np.int32)
    return reinterpret((bits & 0x7FFFFF) + (127 << 23), np.float32), product[1] + (bits >> 23) - 127


@inline
def log_of(product: tuple[Vec, Vec]) -> Vec:
    """In float64, to 10⁻¹⁴."""
    mantissa = convert(product[0], np.float64)
    s = (mantissa - _FIRST_MANTISSA) / (mantissa + _FIRST_MANTISSA)
    series = full(0, np.float64)
    for power in range(17, 0, -2):
        series = 2 / power + s * s * series
    return s * series + _LN2 * convert(convert(product[1], np.float32), np.float64)
