"""The form of a theory's observables, which drive the result file, the summary and the report.

A flow records a few lattice sums for each trajectory. *Primaries* are the functions of those
sums that get averaged, and an *observable* is a function of the averages. Nothing here needs torch.
"""

import collections
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snfrun.base.arrays import Floats

if TYPE_CHECKING:
    from snfrun.physics.lattice import Lattice

OWN = "own:"  # before the name of a user's observable, among the names of the primaries
ACTION_SQUARE = "action_square"  # the square of the primary "action_density"

Means = dict[str, Floats]


class Observable(NamedTuple):
    label: str  # in a table
    tex: str  # on an axis, between dollar signs
    formula: Callable[[Means, "Lattice"], Floats]
    headline: bool = False  # whether the summary shows it
    drawn: bool = False  # whether a report draws it against a coupling without being asked
    is_root: bool = False  # of what may be near 0
    # For a high moment, which a small sample underrates: its size, from the observable's value.
    moment: Callable[[Floats], Floats] | None = None
    crosses: bool = False  # whether its curves for two sizes cross at a critical point
    peaks: bool = False  # whether it has a maximum near a transition

    def averages(self, lattice: "Lattice") -> list[str]:
        """The primaries that it is made of."""
        asked: Means = collections.defaultdict(lambda: np.ones(()))
        self.formula(asked, lattice)
        return list(asked)


def own_columns(name: str, shape: tuple[int, ...]) -> list[str]:
    """One for each entry of a user's observable, which for an array carries its index."""
    return [" ".join([OWN + name, *map(str, index)]) for index in np.ndindex(shape)]


def own_shapes(columns: Sequence[str]) -> dict[str, tuple[int, ...]]:
    words = (column.removeprefix(OWN).split() for column in columns if column.startswith(OWN))
    return {name: tuple(int(i) + 1 for i in index) for name, *index in words}  # the last counts


def own_names(columns: Sequence[str]) -> list[str]:
    return list(own_shapes(columns))


def mean_of(primary: str) -> Callable[[Means, "Lattice"], Floats]:
    return lambda means, _: means[primary]


def scalars(
    table: Mapping[str, Observable], means: Floats, columns: Sequence[str], lattice: "Lattice"
) -> dict[str, tuple[Observable | None, Floats]]:
    """The observables, or None for a user's, with their values, from averages (…, column).

    A run gives what it can: it may lack a term, or have begun in a release with fewer primaries.
    """
    named = dict(zip(columns, np.moveaxis(means, -1, 0), strict=True))
    found: dict[str, tuple[Observable | None, Floats]] = {}
    for name, observable in table.items():
        with contextlib.suppress(KeyError), np.errstate(invalid="ignore", divide="ignore"):
            found[name] = observable, observable.formula(named, lattice)
    for name, shape in own_shapes(columns).items():
        entries = np.stack([named[column] for column in own_columns(name, shape)], -1)
        found[name] = None, entries.reshape(means.shape[:-1] + shape)
    return found


OF_THE_ACTION = {  # every theory has these
    "action_density": Observable("⟨S⟩/V", r"\langle S\rangle/V", mean_of("action_density")),
    "specific_heat": Observable(
        "C = Var S/V",
        r"C=\mathrm{Var}\,S/V",
        lambda o, lattice: lattice.volume * (o[ACTION_SQUARE] - o["action_density"] ** 2),
        peaks=True,
        moment=lambda variance: variance,
    ),
}
