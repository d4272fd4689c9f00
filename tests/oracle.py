"""Exact results for the tests. Nothing here comes from snfrun.

exact.csv holds ln Z and ⟨φ²⟩ by transfer matrix, good to about 10⁻⁶; test_oracle.py recomputes it.
"""

import csv
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigsh


class Theory(NamedTuple):
    ns: int
    nt: int
    kappa: float
    lam: float

    def __str__(self):
        return "lattice.ns={} lattice.nt={} action.kappa={} action.lam={}".format(*self)


class Exact(NamedTuple):
    log_z: float
    phi2: float


with Path(__file__).with_name("exact.csv").open() as file:
    TABLE = {
        Theory(int(ns), int(nt), float(kappa), float(lam)): Exact(float(log_z), float(phi2))
        for ns, nt, kappa, lam, log_z, phi2 in list(csv.reader(file))[1:]
    }

SMALL = Theory(4, 4, 0.2, 0.022)
PAPER = Theory(16, 8, 0.2, 0.022)


def _kinetic(theory):
    space, time = (np.cos(2 * np.pi * np.arange(n) / n) for n in theory[:2])
    return 1 - 2 * theory.kappa * np.add.outer(space, time)


def free_field(theory):
    """At λ = 0 every momentum mode is a Gaussian e^{−K|φ|²}."""
    kinetic = _kinetic(theory)
    return Exact(0.5 * np.log(np.pi / kinetic).sum(), np.mean(0.5 / kinetic))


def free_correlator(theory):
    return np.fft.ifft(0.5 / _kinetic(theory)[0]).real[: theory.nt // 2 + 1]


def _site_rule(kappa, lam, points):
    """A Gauss rule for ∫ dφ e^{−(1 − 2λ)φ² − λφ⁴}, widened to resemble a site's marginal."""
    x, step = np.linspace(-14, 14, 20001, retstep=True)
    widen = 1.9 * kappa if lam < 0.3 else kappa
    density = np.exp(-(1 - 2 * lam - widen) * x**2 - lam * x**4) * step
    basis, links = [np.sqrt(density / density.sum())], []
    for _ in range(points - 1):  # Lanczos
        vector = x * basis[-1]
        for earlier in basis * 2:
            vector -= (vector @ earlier) * earlier
        links.append(np.linalg.norm(vector))
        basis.append(vector / links[-1])
    nodes, vectors = eigh_tridiagonal(np.zeros(points), np.array(links))
    return nodes, density.sum() * vectors[0] ** 2 * np.exp(-widen * nodes**2)


@functools.cache
def _spectrum(kappa, lam, width, points, count):
    x, weights = _site_rule(kappa, lam, points)
    hop, sites = np.exp(2 * kappa * np.outer(x, x)), np.ix_(*[x] * width)
    ring = sum(sites[i] * sites[i - 1] for i in range(width))
    measure = functools.reduce(np.multiply.outer, [np.sqrt(weights)] * width)
    half = (np.exp(kappa * ring) * measure).ravel()

    def apply(vector):
        vector = half * vector.ravel()
        for _ in range(width):
            vector = vector.reshape(points, -1).T @ hop
        return half * vector.ravel()

    if len(half) <= 1500:
        values, vectors = np.linalg.eigh([apply(unit) for unit in np.eye(len(half))])
    else:
        operator = LinearOperator((len(half),) * 2, apply, dtype=float)
        start = np.random.default_rng(0).random(len(half))
        values, vectors = eigsh(operator, count, which="LA", tol=1e-9, v0=start)
    return values, x**2 @ (vectors**2).reshape(points, -1, len(values)).sum(1)


def transfer_matrix(theory, points=24, eigenvalues=4):
    """Z = Tr T^{N_s}, where T joins two rings of N_t sites with `points` values each."""
    values, phi2 = _spectrum(theory.kappa, theory.lam, theory.nt, points, eigenvalues)
    shares = (values / values.max()) ** theory.ns
    log_z = theory.ns * np.log(values.max()) + np.log(shares.sum())
    return Exact(log_z, shares @ phi2 / shares.sum())


def two_by_two(kappa, lam):
    """ln Z and the scalar observables of the 2×2 lattice, by plain summation over a grid."""
    x, step = np.linspace(-5, 5, 51, retstep=True)
    a, b, c, d = np.ix_(x, x + step / 4, x + step / 4, x)  # so that m is never 0, where |m| kinks
    phi2, phi4 = (a**2 + b**2 + c**2 + d**2), (a**4 + b**4 + c**4 + d**4)
    action = -4 * kappa * (a + d) * (b + c) + (1 - 2 * lam) * phi2 + lam * phi4
    weight, m = np.exp(-action), (a + b + c + d) / 4
    mean = lambda values: (weight * values).sum() / weight.sum()  # noqa: E731
    return {
        "log_z": np.log(weight.sum() * step**4),
        "phi2": mean(phi2) / 4,
        "phi4": mean(phi4) / 4,
        "abs_magnetisation": mean(abs(m)),
        "susceptibility": 4 * mean(m**2),
        "abs_susceptibility": 4 * (mean(m**2) - mean(abs(m)) ** 2),
        "binder": 1 - mean(m**4) / (3 * mean(m**2) ** 2),
        "action_density": mean(action) / 4,
    }
