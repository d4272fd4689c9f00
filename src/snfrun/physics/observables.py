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

Means = dict[str, Floats]


class Observable(NamedTuple):
    label: str  # in a table
    tex: str  # on an axis, between dollar signs
    formula: Callable[[Means, "Lattice"], Floats]
    headline: bool = False  # whether the summary shows it
    drawn: bool = False  # whether a report draws it against a coupling without being asked
    is_root: bool = False  # of what may be near 0

    def averages(self, lattice: "Lattice") -> list[str]:
        """The primaries that it is made of."""
        asked: Means = collections.defaultdict(lambda: np.ones(()))
        self.formula(asked, lattice)
        return list(asked)


def own_names(columns: Sequence[str]) -> list[str]:
    return [column.removeprefix(OWN) for column in columns if column.startswith(OWN)]


def mean_of(primary: str) -> Callable[[Means, "Lattice"], Floats]:
    return lambda means, _: means[primary]


def scalars(
    table: Mapping[str, Observable], means: Floats, columns: Sequence[str], lattice: "Lattice"
) -> dict[str, tuple[Observable, Floats]]:
    """The observables with their values, from averages of the shape (…, column).

    A run that an earlier release began has averaged fewer primaries, and gives what it can.
    """
    named, found = dict(zip(columns, np.moveaxis(means, -1, 0), strict=True)), {}
    own = {name: Observable(name, name, mean_of(OWN + name)) for name in own_names(columns)}
    for name, observable in {**table, **own}.items():
        with contextlib.suppress(KeyError), np.errstate(invalid="ignore", divide="ignore"):
            found[name] = observable, observable.formula(named, lattice)
    return found


ACTION_DENSITY = Observable("⟨S⟩/V", r"\langle S\rangle/V", mean_of("action_density"))
