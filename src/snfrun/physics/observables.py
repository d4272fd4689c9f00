"""The table of observables, which drives the result file, the summary, the CSV and the figures.

A flow records a few lattice sums for each trajectory. *Primaries* are the functions of those
sums that get averaged, and an *observable* is a function of the averages. Nothing here needs torch.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snfrun.arrays import Floats

if TYPE_CHECKING:
    from snfrun.physics.action import Action
    from snfrun.physics.lattice import Lattice

RECORD_HEAD = 4


class Sums:
    """Records of the shape (…, 4 + N_t, trajectory), by name.

    The rows are the work so far, Σ φ_x φ_{x+μ}, Σ φ², Σ φ⁴, and the sum s(t) of φ over each time
    slice. The coefficients of `action` are numbers, or arrays of the shape (…, 1).
    """

    def __init__(self, records: Floats, action: "Action", lattice: "Lattice") -> None:
        self.action, self.lattice = action, lattice
        self.work, self.slices = records[..., 0, :], records[..., RECORD_HEAD:, :]
        self.hop, self.phi2, self.phi4 = (records[..., i, :] / lattice.volume for i in (1, 2, 3))

    @cached_property
    def m(self) -> Floats:
        return self.slices.sum(-2) / self.lattice.volume


PRIMARIES: dict[str, Callable[[Sums], Floats]] = {
    "phi2": lambda s: s.phi2,
    "phi4": lambda s: s.phi4,
    "abs_m": lambda s: np.abs(s.m),
    "m2": lambda s: s.m**2,
    "m4": lambda s: (s.m**2) ** 2,
    "action_density": lambda s: (
        -2 * s.action.kappa * s.hop + s.action.a * s.phi2 + s.action.lam * s.phi4
    ),
}

Means = dict[str, Floats]


class Observable(NamedTuple):
    label: str  # in a table
    tex: str  # on an axis, between dollar signs
    formula: Callable[[Means, "Lattice"], Floats]
    headline: bool = False  # whether the summary shows it
    against_kappa: bool = False  # whether a report draws it against κ or λ without being asked


OBSERVABLES = {
    "phi2": Observable("⟨φ²⟩", r"\langle\phi^2\rangle", lambda o, _: o["phi2"], headline=True),
    "phi4": Observable("⟨φ⁴⟩", r"\langle\phi^4\rangle", lambda o, _: o["phi4"]),
    "abs_magnetisation": Observable(
        "⟨|m|⟩", r"\langle|m|\rangle", lambda o, _: o["abs_m"], headline=True, against_kappa=True
    ),
    "susceptibility": Observable(
        "χ = V⟨m²⟩",
        r"\chi=V\langle m^2\rangle",
        lambda o, lattice: lattice.volume * o["m2"],
        headline=True,
    ),
    "abs_susceptibility": Observable(
        "χ′ = V Var|m|",
        r"\chi'=V(\langle m^2\rangle-\langle|m|\rangle^2)",
        lambda o, lattice: lattice.volume * (o["m2"] - o["abs_m"] ** 2),
        headline=True,
        against_kappa=True,
    ),
    "binder": Observable(
        "Binder U",
        r"\mathrm{Binder\ cumulant}\ U",
        lambda o, _: 1 - o["m4"] / (3 * o["m2"] ** 2),
        headline=True,
        against_kappa=True,
    ),
    "action_density": Observable("⟨S⟩/V", r"\langle S\rangle/V", lambda o, _: o["action_density"]),
}


def primaries(record: Floats, action: "Action", lattice: "Lattice") -> Floats:
    """(primary, trajectory), for one record."""
    sums = Sums(record, action, lattice)
    return np.stack([formula(sums) for formula in PRIMARIES.values()])


def scalars(means: Floats, lattice: "Lattice") -> dict[str, Floats]:
    """The observables, from averages of the shape (…, primary)."""
    named = dict(zip(PRIMARIES, np.moveaxis(means, -1, 0), strict=True))
    return {name: observable.formula(named, lattice) for name, observable in OBSERVABLES.items()}


def work_of(record: Floats) -> Floats:
    return record[..., 0, :]


def correlator(record: Floats, lattice: "Lattice") -> Floats:
    """C(t) = Σ_τ s(τ) s(τ + t) / V for t = 0 … N_t/2."""
    slices = record[RECORD_HEAD:]
    wrapped = np.concatenate([slices, slices[: lattice.nt // 2]])
    windows = np.lib.stride_tricks.sliding_window_view(wrapped, lattice.nt, axis=0)
    return np.einsum("tns,sn->tn", windows, slices) / lattice.volume


def effective_mass(mean_correlator: Floats) -> Floats:
    """cosh m(t) = (C(t − 1) + C(t + 1)) / 2C(t) for t = 1 … N_t/2; NaN where there is no root."""
    c = np.concatenate([mean_correlator, mean_correlator[..., -2:-1]], -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.arccosh((c[..., :-2] + c[..., 2:]) / (2 * c[..., 1:-1]))
