"""The table of observables, which drives the result file, the summary, the CSV and the figures.

A flow records a few lattice sums for each trajectory. *Primaries* are the functions of those
sums that get averaged, and an *observable* is a function of the averages. Nothing here needs torch.
"""

import collections
import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snfrun.arrays import Floats

if TYPE_CHECKING:
    from snfrun.physics.action import Action
    from snfrun.physics.lattice import Lattice

RECORD_HEAD = 4
DIRECT_CORRELATOR = 24  # the largest N_t at which plain sums are quicker than an FFT
OWN = "own:"  # before the name of a user's observable, among the names of the primaries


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


def _lowest_mode(sums: Sums) -> Floats:
    """G(p) = |Σ_t e^{ipt} s(t)|² / V at p = 2π/N_t."""
    phases = sums.lattice.momenta()[-1]
    cos, sin = (np.einsum("t,...tn->...n", wave(phases), sums.slices) for wave in (np.cos, np.sin))
    return (cos**2 + sin**2) / sums.lattice.volume


PRIMARIES: dict[str, Callable[[Sums], Floats]] = {
    "phi2": lambda s: s.phi2,
    "phi4": lambda s: s.phi4,
    "abs_m": lambda s: np.abs(s.m),
    "m2": lambda s: s.m**2,
    "m4": lambda s: (s.m**2) ** 2,
    "action_density": lambda s: (
        -2 * s.action.kappa * s.hop + s.action.a * s.phi2 + s.action.lam * s.phi4
    ),
    "lowest_mode": _lowest_mode,
}
JUDGED = 6  # a Markov chain's drift and autocorrelation are judged by so many of the primaries

Means = dict[str, Floats]


def _correlation_length(means: Means, lattice: "Lattice") -> Floats:
    """ξ = √(G(0)/G(p) − 1) / 2 sin(p/2); NaN where G(0) < G(p)."""
    ratio = lattice.volume * means["m2"] / means["lowest_mode"]
    return np.sqrt(ratio - 1) / (2 * np.sin(np.pi / lattice.nt))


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
    "correlation_length": Observable("ξ", r"\xi", _correlation_length, headline=True),
    "xi_over_size": Observable(
        "ξ/L",
        r"\xi/L",
        lambda o, lattice: _correlation_length(o, lattice) / lattice.nt,
        against_kappa=True,
    ),
}
ROOTS = ("correlation_length", "xi_over_size")  # these are square roots of what may be near 0


def scalars(means: Floats, columns: Sequence[str], lattice: "Lattice") -> dict[str, Floats]:
    """The observables, from averages of the shape (…, column).

    A run that an earlier release began has averaged fewer primaries, and gives what it can.
    """
    named, found = dict(zip(columns, np.moveaxis(means, -1, 0), strict=True)), {}
    for name, observable in OBSERVABLES.items():
        with contextlib.suppress(KeyError), np.errstate(invalid="ignore", divide="ignore"):
            found[name] = observable.formula(named, lattice)
    return found | {name: named[OWN + name] for name in own_names(columns)}


def averages_in(name: str, lattice: "Lattice") -> list[str]:
    """The primaries that a built-in observable is made of."""
    asked: Means = collections.defaultdict(lambda: np.ones(()))
    if name in OBSERVABLES:
        OBSERVABLES[name].formula(asked, lattice)
    return list(asked)


def own_names(columns: Sequence[str]) -> list[str]:
    return [column.removeprefix(OWN) for column in columns if column.startswith(OWN)]


def correlator(slices: Floats, lattice: "Lattice") -> Floats:
    """C(t) = Σ_τ s(τ) s(τ + t) / V for t = 0 … N_t/2, summed over (record, τ, trajectory)."""
    nt = lattice.nt
    if nt > DIRECT_CORRELATOR:
        modes = np.fft.rfft(slices, axis=1)
        power = (modes.real**2 + modes.imag**2).sum(0)
        return np.fft.irfft(power, nt, axis=0)[: nt // 2 + 1] / lattice.volume
    wrapped = np.concatenate([slices, slices[:, : nt // 2]], 1)
    windows = np.lib.stride_tricks.sliding_window_view(wrapped, nt, axis=1)
    return np.einsum("rtns,rsn->tn", windows, slices) / lattice.volume


def effective_mass(mean_correlator: Floats) -> Floats:
    """cosh m(t) = (C(t − 1) + C(t + 1)) / 2C(t) for t = 1 … N_t/2; NaN where there is no root."""
    c = np.concatenate([mean_correlator, mean_correlator[..., -2:-1]], -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.arccosh((c[..., :-2] + c[..., 2:]) / (2 * c[..., 1:-1]))
