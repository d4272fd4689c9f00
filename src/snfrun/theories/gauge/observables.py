"""The observables of the gauge theories, from the sums that a trajectory records."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.physics.observables import OF_THE_ACTION, Observable, mean_of
from snfrun.theories.gauge.groups import Group

if TYPE_CHECKING:
    from snfrun.physics.lattice import Lattice


class Sums:
    """Records of the shape (…, row, trajectory), with the rows of `groups.RECORD_ROWS`."""

    def __init__(self, records: Floats, action: Any, lattice: "Lattice") -> None:
        _, space, time, real, imaginary, self.charge = np.moveaxis(records, -2, 0)
        self.space, self.time = space / lattice.volume, time / lattice.volume
        self.polyakov, self.beta = np.hypot(real, imaginary), action.beta


def primaries(group: Group, dim: int) -> tuple[dict[str, Callable[[Sums], Floats]], int]:
    """And how many of them judge a chain: the plaquette, and those that move slowly."""
    found: dict[str, Callable[[Sums], Floats]] = {
        "plaquette": lambda s: 1 - (s.space + s.time) / math.comb(dim, 2),
        "polyakov": lambda s: s.polyakov,
    }
    if group.n == 1 and dim == 2:
        found["charge_squared"] = lambda s: s.charge**2
    judged = len(found)
    if dim > 2:
        found["plaquette_space"] = lambda s: 1 - s.space / math.comb(dim - 1, 2)
    found["plaquette_time"] = lambda s: 1 - s.time / (dim - 1)
    found["polyakov_square"] = lambda s: s.polyakov**2
    found["action_density"] = lambda s: s.beta * (s.space + s.time)
    return found, judged


OBSERVABLES = {
    "plaquette": Observable(
        "⟨P⟩", r"\langle P\rangle", mean_of("plaquette"), headline=True, drawn=True
    ),
    "plaquette_space": Observable("⟨P_s⟩", r"\langle P_s\rangle", mean_of("plaquette_space")),
    "plaquette_time": Observable("⟨P_t⟩", r"\langle P_t\rangle", mean_of("plaquette_time")),
    "polyakov": Observable(
        "⟨|L|⟩", r"\langle|L|\rangle", mean_of("polyakov"), headline=True, drawn=True
    ),
    "polyakov_susceptibility": Observable(
        "χ_L",
        r"\chi_L=V_s\,\mathrm{Var}|L|",
        lambda o, lattice: (
            lattice.volume / lattice.nt * (o["polyakov_square"] - o["polyakov"] ** 2)
        ),
        headline=True,
        drawn=True,
        peaks=True,
    ),
    "charge_squared": Observable(
        "⟨Q²⟩", r"\langle Q^2\rangle", mean_of("charge_squared"), headline=True, drawn=True
    ),
    **OF_THE_ACTION,
}
