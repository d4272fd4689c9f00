"""Exact results for the tests. Nothing here comes from snfrun.

exact.csv holds ln Z and ⟨φ²⟩ by transfer matrix, good to about 10⁻⁶; test_oracle.py recomputes it.
published.csv holds other people's Monte Carlo results, with credit in docs/agreement.md.
"""

import csv
import functools
import math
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
    dim: int = 2

    def __str__(self):
        text = "lattice.ns={} lattice.nt={} action.kappa={} action.lam={}".format(*self)
        return text if self.dim == 2 else f"{text} lattice.dim={self.dim}"

    @property
    def shape(self):
        return (self.ns,) * (self.dim - 1) + (self.nt,)

    @property
    def volume(self):
        return math.prod(self.shape)


class Exact(NamedTuple):
    log_z: float
    phi2: float


def _rows(name):
    with Path(__file__).with_name(name).open() as file:
        return list(csv.reader(file))[1:]


TABLE = {
    Theory(int(ns or 2), int(nt), float(kappa), float(lam), int(dim)): Exact(*map(float, exact))
    for dim, ns, nt, kappa, lam, *exact in _rows("exact.csv")
}
PUBLISHED = {}  # by theory and observable: the value and its error
for _, dim, size, kappa, lam, name, *estimate in _rows("published.csv"):
    theory = Theory(int(size), int(size), float(kappa), float(lam), int(dim))
    PUBLISHED.setdefault(theory, {})[name] = tuple(map(float, estimate))

SMALL = Theory(4, 4, 0.2, 0.022)
PAPER = Theory(16, 8, 0.2, 0.022)


def _kinetic(theory):
    cosines = np.ix_(*(np.cos(2 * np.pi * np.arange(n) / n) for n in theory.shape))
    return 1 - 2 * theory.kappa * sum(cosines)


def free_field(theory):
    """At λ = 0 every momentum mode is a Gaussian e^{−K|φ|²}."""
    kinetic = _kinetic(theory)
    return Exact(0.5 * np.log(np.pi / kinetic).sum(), np.mean(0.5 / kinetic))


def free_correlator(theory):
    at_rest = _kinetic(theory).reshape(-1, theory.nt)[0]
    return np.fft.ifft(0.5 / at_rest).real[: theory.nt // 2 + 1]


def _site_rule(kappa, lam, dim, points):
    """A Gauss rule for ∫ dφ e^{−(1 − 2λ)φ² − λφ⁴}, widened to resemble a site's marginal."""
    x, step = np.linspace(-14, 14, 20001, retstep=True)
    widen = (0.95 if lam < 0.3 else 0.5) * dim * abs(kappa)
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


def _transfer(kappa, section, x, weights):
    """T as a function of a vector, for the site rule (x, weights)."""
    width = math.prod(section)
    hop, sites = np.exp(2 * kappa * np.outer(x, x)), np.ix_(*[x] * width)
    numbers = np.arange(width).reshape(section)
    within = sum(
        sites[i] * sites[j]
        for axis in range(len(section))
        for i, j in zip(numbers.flat, np.roll(numbers, 1, axis).flat, strict=True)
    )
    measure = functools.reduce(np.multiply.outer, [np.sqrt(weights)] * width)
    half = (np.exp(kappa * within) * measure).ravel()

    def apply(vector):
        vector = half * vector.ravel()
        for _ in range(width):
            vector = vector.reshape(len(x), -1).T @ hop
        return half * vector.ravel()

    return apply


def _leading(apply, size, count):
    if size <= 1500:
        return np.linalg.eigh([apply(unit) for unit in np.eye(size)])
    operator, start = LinearOperator((size, size), apply, dtype=float), np.random.default_rng(0)
    return eigsh(operator, count, tol=1e-9, v0=start.random(size), ncv=2 * count + 6)


@functools.cache
def _spectrum(kappa, lam, section, points, count):
    x, weights = _site_rule(kappa, lam, len(section) + 1, points)
    apply = _transfer(kappa, section, x, weights)
    values, vectors = _leading(apply, points ** math.prod(section), count)
    return values, x**2 @ (vectors**2).reshape(points, -1, len(values)).sum(1)


def transfer_matrix(theory, points=24, eigenvalues=4):
    """Z = Tr T^L along the longest direction. T joins two sections of `points` values a site."""
    *section, length = sorted(theory.shape)
    values, phi2 = _spectrum(theory.kappa, theory.lam, tuple(section), points, eigenvalues)
    shares = (values / abs(values).max()) ** length
    log_z = length * np.log(abs(values).max()) + np.log(shares.sum())
    return Exact(log_z, shares @ phi2 / shares.sum())


def log_z_on_a_grid(theory):
    """As `transfer_matrix`, on an even grid that follows the field far into the broken phase.

    There the two leading eigenvalues coincide, so those of even and odd states are found apart.
    """
    (*section, length), kappa, lam = sorted(theory.shape), abs(theory.kappa), theory.lam
    centre = max(2 * theory.dim * kappa - 1 + 2 * lam, 0) / (2 * lam)  # the classical φ²
    flat = max(1 - 2 * lam - theory.dim * kappa, 0)
    end = min((centre + (7 / lam) ** 0.5) ** 0.5, 1.2 * centre**0.5 + 4 / max(flat, 1e-9) ** 0.5)
    width = (2 * abs(1 - 2 * lam + 6 * lam * centre) + 8 * lam**0.5) ** -0.5
    x, step = np.linspace(-end, end, math.ceil(2 * end / (1.15 * width)) + 1, retstep=True)
    apply = _transfer(kappa, section, x, step * np.exp(-(1 - 2 * lam) * x**2 - lam * x**4))
    size = len(x) ** math.prod(section)
    sectors = (lambda v, s=sign: apply((v + s * v[::-1]) / 2) for sign in (1, -1))
    values = np.concatenate([_leading(sector, size, 2)[0] for sector in sectors])
    return length * np.log(values.max()) + np.log(((values / values.max()) ** length).sum())


def random_theories(count):
    """Small lattices, with λ from 0.02 to 10 and |κ| up to twice its critical value."""
    critical = {1: (0.5, 0.5, 0.5), 2: (0.271, 0.34, 0.24), 3: (0.175, 0.192, 0.12)}
    rng = np.random.default_rng(0)
    for number in range(count):
        dim, log_lam = 1 + number % 3, rng.uniform(np.log(0.02), np.log(10))
        kappa = rng.uniform(-2, 2) * np.interp(log_lam, np.log([0.02, 1, 10]), critical[dim])
        ns = int(rng.choice([2, 4])) if dim == 2 else 2
        nt = int(rng.choice([12, 16] if dim == 3 or ns == 4 else [2, 4, 8, 16, 32]))
        yield Theory(ns, nt, round(float(kappa), 4), round(float(np.exp(log_lam)), 4), dim)


def torus_term(ratio):
    """ln[(θ₂ + θ₃ + θ₄)/2η]: what the shape of a critical Ising torus adds to ln Z."""
    q, n = np.exp(-np.pi * ratio), np.arange(-20, 21)
    thetas = (q ** (n + 0.5) ** 2).sum() + (q**n**2 * (1 + (-1.0) ** n)).sum()
    return np.log(thetas / (2 * q ** (1 / 12) * np.prod(1 - q ** (2 * n[n > 0]))))


def two_by_two(kappa, lam):
    """ln Z and the scalar observables of the 2×2 lattice, by plain summation over a grid."""
    x, step = np.linspace(-5, 5, 51, retstep=True)
    a, b, c, d = np.ix_(x, x + step / 4, x + step / 4, x)  # so that m is never 0, where |m| kinks
    phi2, phi4 = (a**2 + b**2 + c**2 + d**2), (a**4 + b**4 + c**4 + d**4)
    action = -4 * kappa * (a + d) * (b + c) + (1 - 2 * lam) * phi2 + lam * phi4
    weight, m = np.exp(-action), (a + b + c + d) / 4
    mean = lambda values: (weight * values).sum() / weight.sum()  # noqa: E731
    ratio = mean(m**2) / mean(((a + c - b - d) / 4) ** 2)
    xi = np.sqrt(ratio - 1) / 2 if ratio > 1 else np.nan
    return {
        "log_z": np.log(weight.sum() * step**4),
        "phi2": mean(phi2) / 4,
        "phi4": mean(phi4) / 4,
        "abs_magnetisation": mean(abs(m)),
        "susceptibility": 4 * mean(m**2),
        "abs_susceptibility": 4 * (mean(m**2) - mean(abs(m)) ** 2),
        "binder": 1 - mean(m**4) / (3 * mean(m**2) ** 2),
        "action_density": mean(action) / 4,
        "correlation_length": xi,
        "xi_over_size": xi / 2,
    }
