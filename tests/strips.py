"""Every observable of φ⁴ on a chain or on a strip two sites wide, by transfer matrix.

Each site's integral is a sum over an even grid. Nothing here comes from snfrun.
"""

import functools
import math

import numpy as np

STATES = 120  # of the transfer matrix, that are kept


def _grid(theory, field, sextic):
    """It reaches to where even a uniform field has lost e⁻³⁰ a site, and resolves one site."""
    x = np.linspace(0, 30, 30001)
    alone = (1 - 2 * theory.lam) * x**2 + theory.lam * x**4 + sextic * x**6
    uniform = alone - 2 * theory.dim * abs(theory.kappa) * x**2 - abs(field) * x
    end = x[np.flatnonzero(uniform < uniform.min() + 30 / min(theory.volume, 4) ** 0.5)[-1]]
    likely = x <= x[np.flatnonzero(uniform < uniform.min() + 1)[-1]]
    curvature = np.gradient(np.gradient(alone, x), x)[likely].max() + 4 * abs(theory.kappa)
    half = math.ceil(end * max(curvature, 4) ** 0.5 * (2 if theory.dim == 1 else 1))
    return np.linspace(-end, end, 2 * half + 1, retstep=True)


@functools.cache
def exact(theory, field=0.0, sextic=0.0, seam=1.0):
    """By the names of a run's estimates."""
    assert theory.dim == 1 or (theory.dim, theory.ns) == (2, 2)
    (x, step), kappa, lam, nt = _grid(theory, field, sextic), theory.kappa, theory.lam, theory.nt
    phi = np.stack([axis.ravel() for axis in np.meshgrid(*[x] * theory.dim)])  # (site, slice)
    s, between = phi.sum(0), -2 * kappa * phi.T @ phi
    within = ((1 - 2 * lam) * phi**2 + lam * phi**4 + sextic * phi**6 - field * phi).sum(0)
    within = within - 4 * kappa * phi[0] * phi[-1] * (theory.dim == 2)
    plain, last = (np.add.outer(within, within) / 2 + factor * between for factor in (1, seam))
    lowest = plain.min()
    values, vectors = np.linalg.eigh(np.exp(lowest - plain))
    kept, scale = np.argsort(-abs(values))[:STATES], abs(values).max()
    vectors = vectors[:, kept]

    def links(power):
        """From each slice to the next, times that power of their share of the action."""
        both = (vectors.T @ (a**power * np.exp(lowest - a)) @ vectors for a in (plain, last))
        ordinary, across = (matrix / scale for matrix in both)
        return [ordinary] * (nt - 1) + [across]

    steps, once, twice = links(0), links(1), links(2)

    def trace(changed):
        return np.trace(functools.reduce(np.matmul, (changed.get(t, steps[t]) for t in range(nt))))

    def operator(diagonal):
        return (vectors.T * diagonal) @ vectors

    z, volume = trace({}), theory.volume
    pairs = [(t, u) for t in range(nt) for u in range(t)]

    def density(diagonal):
        matrix = operator(diagonal)
        return sum(trace({t: matrix @ steps[t]}) for t in range(nt)) / z / volume

    action = sum(trace({t: once[t]}) for t in range(nt)) / z
    square = sum(trace({t: twice[t]}) for t in range(nt))
    square = (square + 2 * sum(trace({t: once[t], u: once[u]}) for t, u in pairs)) / z

    # The sum of the field lies on a grid too, and its distribution is a Fourier transform.
    count = volume * (len(x) - 1) + 1
    waves = []
    for q in 2 * np.pi * np.arange(count // 2 + 1) / (count * step):
        phase = operator(np.cos(q * s)) + 1j * operator(np.sin(q * s))
        waves.append(np.trace(np.linalg.matrix_power(phase @ steps[0], nt - 1) @ phase @ steps[-1]))
    shares = np.fft.irfft(np.conj(waves) / z, count)
    m = np.fft.fftfreq(count, 1 / count) * step / volume
    kink = shares[0] / 6 - (shares[1] + shares[-1] - 2 * shares[0]) / 120  # Euler and Maclaurin
    size, m2 = shares @ abs(m) + kink * step / volume, shares @ m**2
    mean = shares @ m

    slices, one = np.zeros((nt, nt)), operator(s)
    for t, u in pairs:
        slices[t, u] = slices[u, t] = trace({t: one @ steps[t], u: one @ steps[u]}) / z
    for t in range(nt):
        slices[t, t] = trace({t: operator(s * s) @ steps[t]}) / z
    correlator = np.array([np.trace(np.roll(slices, t, 1)) for t in range(nt)]) / volume
    connected = correlator - volume / nt * mean**2
    modes = np.fft.rfft(connected).real
    xi = np.sqrt(modes[0] / modes[1] - 1) if modes[0] > modes[1] else np.nan
    return {
        "log_z": np.log(z) + nt * (np.log(scale) - lowest) + volume * np.log(step),
        "phi2": density((phi**2).sum(0)),
        "phi4": density((phi**4).sum(0)),
        "magnetisation": mean,
        "abs_magnetisation": size,
        "susceptibility": volume * (m2 - mean**2),
        "abs_susceptibility": volume * (m2 - size**2),
        "binder": 1 - shares @ m**4 / (3 * m2**2),
        "action_density": action / volume,
        "specific_heat": (square - action**2) / volume,
        "correlator": connected[: nt // 2 + 1],
        "correlation_length": xi / (2 * np.sin(np.pi / nt)),
    }
