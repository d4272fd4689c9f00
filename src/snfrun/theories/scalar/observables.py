"""The observables of φ⁴, from the sums that a trajectory records. Nothing here needs torch."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.physics.observables import OF_THE_ACTION, Means, Observable

if TYPE_CHECKING:
    from snfrun.physics.lattice import Lattice

RECORD_HEAD = 4
DIRECT_CORRELATOR = 24  # the largest N_t at which plain sums are quicker than an FFT


class Sums:
    """Records of the shape (…, 4 + N_t, trajectory), by name.

    The rows are the work so far, Σ φ_x φ_{x+μ}, Σ φ², Σ φ⁴, and the sum s(t) of φ over each time
    slice. The coefficients of `action` are numbers, or arrays of the shape (…, 1).
    With an extended action two more rows follow: Σ φ⁶, and Σ φ_x φ_y over the links of the seam.
    """

    def __init__(self, records: Floats, action: Any, lattice: "Lattice") -> None:
        self.action, self.lattice = action, lattice
        end = RECORD_HEAD + lattice.nt
        self.work, self.slices = records[..., 0, :], records[..., RECORD_HEAD:end, :]
        self.further = np.moveaxis(records[..., end:, :], -2, 0) / lattice.volume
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


def _extended_density(sums: Sums) -> Floats:
    action, (phi6, seam) = sums.action, sums.further
    added = action.sextic * phi6 - action.field * sums.m - 2 * action.seam_shift * seam
    return PRIMARIES["action_density"](sums) + added


def extended_primaries(has_field: bool, has_seam: bool) -> dict[str, Callable[[Sums], Floats]]:
    """⟨m⟩ is 0 without a field, and with a seam a plane wave is no mode."""
    found = PRIMARIES | {"action_density": _extended_density, "phi6": lambda s: s.further[0]}
    if has_field:
        found["m"] = lambda s: s.m
    if has_seam:
        del found["lowest_mode"]
    return found


def _susceptibility(means: Means, lattice: "Lattice") -> Floats:
    return lattice.volume * (means["m2"] - means.get("m", 0) ** 2)


def _correlation_length(means: Means, lattice: "Lattice") -> Floats:
    """ξ = √(G(0)/G(p) − 1) / 2 sin(p/2); NaN where G(0) < G(p)."""
    ratio = _susceptibility(means, lattice) / means["lowest_mode"]
    return np.sqrt(ratio - 1) / (2 * np.sin(np.pi / lattice.nt))


OBSERVABLES = {
    "phi2": Observable("⟨φ²⟩", r"\langle\phi^2\rangle", lambda o, _: o["phi2"], headline=True),
    "phi4": Observable("⟨φ⁴⟩", r"\langle\phi^4\rangle", lambda o, _: o["phi4"]),
    "magnetisation": Observable("⟨m⟩", r"\langle m\rangle", lambda o, _: o["m"], headline=True),
    "abs_magnetisation": Observable(
        "⟨|m|⟩", r"\langle|m|\rangle", lambda o, _: o["abs_m"], headline=True, drawn=True
    ),
    "susceptibility": Observable(
        "χ = V Var m", r"\chi=V\,\mathrm{Var}\,m", _susceptibility, headline=True
    ),
    "abs_susceptibility": Observable(
        "χ′ = V Var|m|",
        r"\chi'=V(\langle m^2\rangle-\langle|m|\rangle^2)",
        lambda o, lattice: lattice.volume * (o["m2"] - o["abs_m"] ** 2),
        peaks=True,
        headline=True,
        drawn=True,
    ),
    "binder": Observable(
        "Binder U",
        r"\mathrm{Binder\ cumulant}\ U",
        lambda o, _: 1 - o["m4"] / (3 * o["m2"] ** 2),
        moment=lambda binder: 1 - binder,
        crosses=True,
        headline=True,
        drawn=True,
    ),
    **OF_THE_ACTION,
    "correlation_length": Observable("ξ", r"\xi", _correlation_length, headline=True, is_root=True),
    "xi_over_size": Observable(
        "ξ/L",
        r"\xi/L",
        lambda o, lattice: _correlation_length(o, lattice) / lattice.nt,
        drawn=True,
        is_root=True,
    ),
}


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
