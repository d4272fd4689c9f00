"""Exact values of U(1), SU(2) and SU(3) on a two-dimensional torus, by characters.

S = β Σ (1 − Re tr U_p / N), and each link's Haar measure has volume 1. For β > 0.
"""

import itertools

import numpy as np
from scipy.integrate import quad
from scipy.special import ive, logsumexp

from snfrun.base.arrays import Floats


def coefficients(group: str, beta: float, most: int = 40) -> Floats:
    """For each representation: the one-plaquette integral of its character, over its dimension."""
    n = np.arange(-most, most + 1)
    if group == "u1":
        return ive(n, beta)
    if group == "su2":
        return 2 * ive(n[n > 0], beta) / beta
    found, i = [], np.arange(3)
    for p, q in itertools.product(range(most // 3), repeat=2):
        orders = np.array([p + q, q, 0]) + i[:, None] - i + n[:, None, None]
        dimension = (p + 1) * (q + 1) * (p + q + 2) / 2
        found.append(np.linalg.det(ive(orders, beta / 3)).sum() / dimension)
    return np.array(found)


def log_z(group: str, beta: float, plaquettes: int) -> float:
    c = coefficients(group, beta)
    return logsumexp(plaquettes * np.log(c[c > 0]))


def plaquette(group: str, beta: float, plaquettes: int, h: float = 1e-4) -> float:
    """⟨Re tr U_p / N⟩."""
    rise = log_z(group, beta + h, plaquettes) - log_z(group, beta - h, plaquettes)
    return 1 + rise / (2 * h * plaquettes)


def charge_squared(beta: float, plaquettes: int) -> float:
    """⟨Q²⟩ of U(1), with Q the sum of the plaquette angles in (−π, π], over 2π."""

    def moment(n: int, power: int, wave: np.ufunc) -> float:
        def integrand(x: float) -> float:
            return np.exp(beta * (np.cos(x) - 1)) * (x / 2 / np.pi) ** power * wave(n * x)

        return quad(integrand, 0, np.pi)[0]

    z = total = 0.0
    norm = moment(0, 0, np.cos)
    for n in range(-25, 26):
        f, slope, bend = (moment(n, *way) / norm for way in enumerate((np.cos, np.sin, np.cos)))
        z += f**plaquettes
        total += plaquettes * f ** (plaquettes - 2) * (f * bend - (plaquettes - 1) * slope**2)
    return total / z
