"""Observables, from the few lattice sums that a flow records for each trajectory.

A record has the shape (…, 4 + N_t, trajectory). Its rows are the work so far, Σ φ_x φ_{x+μ},
Σ φ², Σ φ⁴, and the sum of φ over each time slice. With m = Σ φ / V, the *primaries* are the
quantities to average; the observables are functions of their averages.
"""

import numpy as np

from snfrun.physics.action import Action
from snfrun.physics.lattice import Lattice
from snfrun.stats.jackknife import Floats

RECORD_HEAD = 4
PRIMARIES = ("phi2", "phi4", "abs_m", "m2", "m4", "action_density")


def work_of(record: Floats) -> Floats:
    return record[..., 0, :]


def primaries(record: Floats, action: Action, lattice: Lattice) -> Floats:
    """(primary, trajectory), for one record."""
    hop, phi2, phi4 = record[1:RECORD_HEAD] / lattice.volume
    m = record[RECORD_HEAD:].sum(0) / lattice.volume
    m2 = m * m
    density = -2 * action.kappa * hop + action.a * phi2 + action.lam * phi4
    return np.stack([phi2, phi4, np.abs(m), m2, m2 * m2, density])


def scalars(means: Floats, lattice: Lattice) -> dict[str, Floats]:
    """The scalar observables, from averages of the shape (…, primary)."""
    phi2, phi4, abs_m, m2, m4, density = np.moveaxis(means, -1, 0)
    return {
        "phi2": phi2,
        "phi4": phi4,
        "abs_magnetisation": abs_m,
        "susceptibility": lattice.volume * m2,
        "abs_susceptibility": lattice.volume * (m2 - abs_m**2),
        "binder": 1 - m4 / (3 * m2**2),
        "action_density": density,
    }


def correlator(record: Floats, lattice: Lattice) -> Floats:
    """C(t) = Σ_τ s(τ) s(τ + t) / V for t = 0 … N_t/2, with s(τ) = Σ_x φ(x, τ)."""
    slices = record[RECORD_HEAD:]
    wrapped = np.concatenate([slices, slices[: lattice.nt // 2]])
    windows = np.lib.stride_tricks.sliding_window_view(wrapped, lattice.nt, axis=0)
    return np.einsum("tns,sn->tn", windows, slices) / lattice.volume


def effective_mass(mean_correlator: Floats) -> Floats:
    """cosh m(t) = (C(t − 1) + C(t + 1)) / 2C(t) for t = 1 … N_t/2; NaN where there is no root."""
    c = np.concatenate([mean_correlator, mean_correlator[..., -2:-1]], -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.arccosh((c[..., :-2] + c[..., 2:]) / (2 * c[..., 1:-1]))
