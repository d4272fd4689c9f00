"""The crossings of the Binder cumulants of successive sizes, which locate a transition."""

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from snfrun.report.curves import Point, Spot, curves
from snfrun.report.rows import ACTION, Label, couplings, grouped, label_of, volume
from snfrun.report.words import lattice_of
from snfrun.stats.crossing import Crossing, Curve, crossings
from snfrun.stats.jackknife import doubted

TWO_POINTS = (
    "The error leaves out the bend of a curve that has only two points here. Measure a third."
)


class Pair(NamedTuple):
    along: str  # the coupling that moves
    fixed: Label  # the others
    lattices: tuple[str, str]
    crossing: Crossing | None
    reliable: bool  # whether the points that were used are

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


def _crossings(small: list[Point], large: list[Point]) -> Iterator[tuple[Crossing | None, bool]]:
    both = [Curve([p.x for p in points], [p.y for p in points]) for points in (small, large)]
    found = crossings(*both)
    for crossing in found:
        reliable = not crossing.x.doubt
        if np.isnan(crossing.curvature):
            x, y = (doubted(estimate, {TWO_POINTS: True}) for estimate in (crossing.x, crossing.y))
            crossing = crossing._replace(x=x, y=y)
        yield crossing, reliable
    if not found:
        yield None, all(point.reliable for point in small + large)


def pairs_of(spots: Sequence[Spot]) -> list[Pair]:
    pairs = []
    for along in couplings(spot.settings for spot in spots):
        lines = {
            label: finite
            for label, points in curves(spots, along, "binder").items()
            if len(finite := [point for point in points if np.isfinite(point.y.error)]) > 1
        }
        for (*_, fixed), labels in grouped(lines, _family).items():
            for small, large in itertools.pairwise(sorted(labels, key=lambda s: volume(dict(s)))):
                names = lattice_of(dict(small)), lattice_of(dict(large))
                for crossing, reliable in _crossings(lines[small], lines[large]):
                    pairs.append(Pair(along, fixed, names, crossing, reliable))
    return pairs
