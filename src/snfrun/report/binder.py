"""The crossings of the Binder cumulants of successive sizes, which locate a transition."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from snfrun.report.curves import Spot, curves_along_couplings
from snfrun.report.rows import ACTION, Label, grouped, label_of, volume
from snfrun.report.words import lattice_of
from snfrun.stats.crossing import Crossing, crossings
from snfrun.stats.interpolation import Curve
from snfrun.stats.jackknife import Estimate, doubted
from snfrun.theories import OBSERVABLES

TWO_POINTS = (
    "The error leaves out the bend of a curve that has only two points here. Measure a third."
)


class Pair(NamedTuple):
    name: str  # of the observable
    along: str  # the coupling that moves
    fixed: Label  # the others
    lattices: tuple[str, str]
    crossing: Crossing | None
    reliable: bool  # whether the points that were used are
    inverse_nu: Estimate | None = None

    @property
    def coarser(self) -> str | None:
        """The lattice whose points lie further apart at the crossing."""
        which = self.crossing.coarser if self.crossing else None
        return None if which is None else self.lattices[which]


def _family(label: Label) -> tuple[int, Fraction, Label]:
    """The cumulant at the transition depends on the lattice's shape, so only equal shapes cross."""
    settings = dict(label)
    nt = settings["lattice.nt"]
    shape = Fraction(settings.get("lattice.ns", nt), nt)
    return settings["lattice.dim"], shape, label_of(settings, ACTION)


def judged(crossing: Crossing) -> Crossing:
    """With a doubt if the error of interpolating is unknown."""
    if not np.isnan(crossing.curvature):
        return crossing
    x, y = (doubted(estimate, {TWO_POINTS: True}) for estimate in (crossing.x, crossing.y))
    return crossing._replace(x=x, y=y)


def _inverse_nu(small: Curve, large: Curve, ratio: float, crossing: Crossing) -> Estimate | None:
    """At a critical point the slope grows as L^(1/ν). It takes slopes that stand out from zero."""
    slopes = [curve.slope_at(crossing.x) for curve in (small, large)]
    clear = all(abs(slope.value) > 3 * slope.error for slope in slopes)
    if not (crossing.resolved and clear and slopes[0].value * slopes[1].value > 0):
        return None
    return cast(Estimate, np.log(slopes[1] / slopes[0]) / math.log(ratio))


def _pairs(name: str, along: str, lines: dict[Label, Curve]) -> Iterator[Pair]:
    for (*_, fixed), labels in grouped(lines, _family).items():
        for two in itertools.pairwise(sorted(labels, key=lambda label: volume(dict(label)))):
            (small, large), (one, other) = (lines[label] for label in two), map(dict, two)
            common = name, along, fixed, (lattice_of(one), lattice_of(other))
            found, ratio = crossings(small, large), other["lattice.nt"] / one["lattice.nt"]
            for crossing in found:
                exponent = _inverse_nu(small, large, ratio, judged(crossing))
                yield Pair(*common, judged(crossing), not crossing.x.doubt, exponent)
            if not found:
                yield Pair(*common, None, not any(y.doubt for y in (*small.y, *large.y)))


def pairs_of(spots: Sequence[Spot]) -> list[Pair]:
    return [
        pair
        for name, observable in OBSERVABLES.items()
        if observable.crosses
        for along, lines in curves_along_couplings(spots, name).items()
        for pair in _pairs(name, along, lines)
    ]
