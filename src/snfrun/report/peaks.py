"""The maxima of susceptibilities, which locate a transition on one lattice."""

from collections.abc import Sequence
from typing import NamedTuple

from snfrun.report.binder import judged
from snfrun.report.curves import Spot, curves_along_couplings
from snfrun.report.rows import Label
from snfrun.stats.crossing import Crossing, peak
from snfrun.theories import OBSERVABLES


class Peak(NamedTuple):
    name: str  # of the observable
    along: str  # the coupling that moves
    fixed: Label  # the lattice and the other couplings
    place: Crossing
    reliable: bool  # whether the points that were used are


def peaks_of(spots: Sequence[Spot]) -> list[Peak]:
    return [
        Peak(name, along, label, judged(found), not found.x.doubt)
        for name, observable in OBSERVABLES.items()
        if observable.peaks
        for along, lines in curves_along_couplings(spots, name).items()
        for label, curve in lines.items()
        if (found := peak(curve))
    ]
