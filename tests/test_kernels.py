"""The kernels' random numbers and elementary functions, and the code that they compile to."""

import platform
import re

import numba
import numpy as np
import pytest
from scipy import stats
from support import make_flow

from snfrun.backends.fused import KernelNoise
from snfrun.backends.program import Batch
from snfrun.kernels import elementary, interpreter, random
from snfrun.kernels.simd import LANES, aligned_zeros, full, vectors
from snfrun.theories.scalar.kernels import KERNELS

# From the kat_vectors file of Random123: counter, key, and the output of philox4x32 with 10 rounds.
PHILOX_VECTORS = [
    "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]


@numba.njit
def _philox(w, out):
    u = np.uint64
    words = random.philox(
        (full(w[0], u), full(w[1], u), full(w[2], u), full(w[3], u)), (w[4], w[5])
    )
    for i in range(4):
        vectors(out)[i] = words[i]


@pytest.mark.parametrize("line", PHILOX_VECTORS)
def test_philox_against_the_published_vectors(line):
    words, out = [int(word, 16) for word in line.split()], aligned_zeros((4, LANES), np.int32)
    _philox(np.array(words[:6]), out)
    assert (words[6:] == out.view(np.uint32).T).all()


@numba.njit
def _xoshiro(out):
    state = (full(1, np.int32), full(2, np.int32), full(3, np.int32), full(4, np.int32))
    for i in range(len(out)):
        vectors(out)[i], state = random.xoshiro(state)


def test_xoshiro_against_its_definition():
    def rotate(x, k):
        return (x << k | x >> 32 - k) % 2**32

    s, expected, out = [1, 2, 3, 4], [], aligned_zeros((50, LANES), np.int32)
    for _ in out:
        expected.append((rotate((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32)
        shifted = (s[1] << 9) % 2**32
        for to, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[to] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotate(s[3], 11)
    _xoshiro(out)
    assert (expected == out.view(np.uint32).T).all()


def _noise(key=1, step=0, first=0, size=40_000, number=0):
    """Normal numbers, their uniform partners, and a field of each draw of uniform ones alone."""
    noise = KernelNoise(make_flow(0, 0, size=(4, 4)), Batch(key, step, first, size))
    fields = *noise.normal_and_uniform(number), *(noise.uniform(number + 2, n) for n in (0, 1))
    return np.concatenate([field.flatten(1).double().numpy() for field in fields], 1)


def test_the_noise_is_normal_and_uniform():
    normal, *uniforms = (field.ravel() for field in np.split(_noise(), 4, 1))
    assert stats.kstest(normal, "norm").pvalue > 1e-4
    assert all(stats.kstest(uniform, "uniform").pvalue > 1e-4 for uniform in uniforms)
    for power, exact in {1: 0, 2: 1, 4: 3, 6: 15}.items():
        assert abs(np.mean(normal**power) - exact) < 4 * stats.sem(normal**power)


def test_sites_draws_steps_keys_and_trajectories_are_uncorrelated():
    changes = ({}, {"key": 2}, {"key": 1 + 2**32}, {"step": 1}, {"number": 1}, {"first": 1})
    noise = np.concatenate([_noise(**change) for change in changes], 1)
    for columns in (noise, np.abs(noise - noise.mean(0))):
        correlation = np.corrcoef(columns.T) - np.eye(columns.shape[1])
        assert np.abs(correlation).max() < 5.5 / len(noise) ** 0.5  # the largest of 7×10⁴


def test_a_trajectory_has_the_same_noise_in_any_chunk():
    np.testing.assert_array_equal(_noise(first=13, size=20), _noise(size=50)[13:33])


@numba.njit
def _elementary(x, out):
    n = len(x) // LANES
    for i in range(n):
        value, to = vectors(x)[i], vectors(out)
        to[i], to[n + i] = elementary.exp(value), elementary.log(value)
        to[2 * n + i] = elementary.tanh(value)
        to[3 * n + i], to[4 * n + i] = elementary.sin_cos(value)


def _apply(name, values):
    x, out = aligned_zeros((len(values),), np.float32), aligned_zeros((5, len(values)), np.float32)
    x[:] = values
    _elementary(x, out)
    return x.astype(float), out[["exp", "log", "tanh", "sin", "cos"].index(name)]


N = 2**20


@pytest.mark.parametrize(
    ("name", "values", "floor"),
    [
        ("exp", np.linspace(-87, 88, N), 0),
        ("exp", np.linspace(-1, 1, N), 0),
        ("log", np.geomspace(2.0**-33, 1, N), 0),
        ("tanh", np.linspace(-20, 20, N), 0),
        ("tanh", np.geomspace(1e-30, 1e30, N), 0),
        ("sin", np.linspace(-np.pi / 2, np.pi / 2, N), 0),
        ("cos", np.linspace(-np.pi / 2, np.pi / 2, N), 2e-7),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_elementary_functions_against_float64(name, values, floor):
    x, found = _apply(name, values)
    np.testing.assert_allclose(found, getattr(np, name)(x), rtol=4e-7, atol=floor)


def test_a_diverged_value_still_shows():
    for name in ("exp", "tanh"):
        assert np.isnan(_apply(name, [np.nan] * LANES)[1]).all()
    assert np.isinf(_apply("exp", [100, np.inf] * LANES)[1]).all()


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
def test_the_machine_code_is_vectorised_and_calls_no_maths_library():
    signature = interpreter.compiled(KERNELS).signatures[0]
    fresh = numba.njit(signature, error_model="numpy", _nrt=False)(interpreter.for_kernels(KERNELS))
    assembly = fresh.inspect_asm(signature)
    packed, scalar = (
        len(re.findall(rf"\bv?(?:f\w*m(?:add|sub)\d+|mul|div|sqrt){kind}s\b", assembly))
        for kind in "ps"
    )
    assert packed > 300 and scalar < packed / 10  # the scalar ones prepare a loop's constants
    # A float64 exp is allowed: the quartic layer takes one of a weight, before its loops.
    assert not re.search(r"\b(expf|(log|tanh|sin|cos)f?)\b(@|,|$)", assembly, re.MULTILINE)
