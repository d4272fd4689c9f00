"""The pressure from a hot lattice, N_s^(d−1) × N_t with N_t < N_s, and a cold one, N_s^d.

p/T^d = N_t^d (ln Z/V hot − ln Z/V cold), which is N_t^d times a difference of free energies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.figure import Figure

from snfrun.physics.description import Scale
from snfrun.report import style
from snfrun.report.curves import ORIGIN, Point, Spot, curve_of, curves
from snfrun.report.panels import Sheet
from snfrun.report.rows import (
    THEORY,
    Label,
    couplings,
    description_of,
    grouped,
    label_of,
    theory_of,
)
from snfrun.report.words import axis_label, lattice_of, setting_symbol
from snfrun.stats.jackknife import Estimate, doubted


@dataclass(frozen=True)
class Pressure:
    along: str  # the coupling that moves
    hot: Label  # that lattice, and the other couplings
    differences: list[Point]  # p/T^d, but for a constant unless it is absolute
    is_absolute: bool

    @property
    def dim(self) -> int:
        return int(dict(self.hot)["lattice.dim"])

    @property
    def lattices(self) -> tuple[str, str]:
        hot = dict(self.hot)
        return lattice_of(hot), lattice_of(hot | {"lattice.nt": hot["lattice.ns"]})

    @property
    def zero_at(self) -> float | None:
        """A single point keeps its absolute value."""
        return self.differences[0].x if len(self.differences) > 1 else None

    @cached_property
    def points(self) -> list[Point]:
        first = self.differences[0]
        if self.zero_at is None:
            return [first]
        return [
            point._replace(y=point.y - first.y, reliable=point.reliable and first.reliable)
            for point in self.differences
        ]

    @cached_property
    def scale(self) -> Scale | None:
        theory = theory_of(dict(self.hot))
        description = description_of(theory)
        scale = description.scales.get((theory, self.dim)) if description else None
        return scale if scale and f"action.{scale.coupling}" == self.along else None

    def _scale_at(self, point: Point) -> Scale | None:
        return self.scale if self.scale and self.scale.low <= point.x <= self.scale.high else None

    def temperature(self, point: Point) -> float | None:
        """T/T_c, from T = 1/(a N_t)."""
        scale, nt = self._scale_at(point), dict(self.hot)["lattice.nt"]
        if not scale or nt not in scale.critical:
            return None
        return math.exp(scale.log_spacing(scale.critical[nt]) - scale.log_spacing(point.x))

    def slope(self, point: Point) -> Estimate | None:
        """The measured one, or else that of the curve."""
        if point.slope or not (curve := curve_of(self.points)):
            return point.slope
        slope = curve.derivative().within(point.x)
        doubt = "This slope is that of a straight line through two points. Measure a third."
        return doubted(slope, {doubt: True}) if len(curve.x) == 2 else slope

    def trace_anomaly(self, point: Point) -> Estimate | None:
        """(ε − (d − 1)p)/T^d = T ∂(p/T^d)/∂T."""
        if not (scale := self._scale_at(point)) or not (slope := self.slope(point)):
            return None
        step = 1e-6 * (scale.high - scale.low)
        warmer = scale.log_spacing(point.x - step) - scale.log_spacing(point.x + step)
        return slope * (2 * step / warmer)

    @property
    def remark(self) -> str:
        if self.zero_at is None:
            return "With one point, the pressure is that of the absolute ln Z."
        where = f"{setting_symbol(self.along)} = {self.zero_at:.8g}"
        return f"The pressure is taken as 0 at the first point, {where}."


def _differences(hot: list[Point], cold: list[Point], factor: float) -> list[Point]:
    found, by_place = [], {point.x: point for point in cold}
    for one in hot:
        if other := by_place.get(one.x):
            slope = factor * (other.slope - one.slope) if one.slope and other.slope else None
            found.append(
                Point(one.x, factor * (other.y - one.y), one.reliable and other.reliable, slope)
            )
    return found


def _along(spots: Sequence[Spot], along: str) -> Iterator[Pressure]:
    """A constant in ln Z drops out, so any hot curve goes with any cold one: the longest."""
    lines = [
        (label, points, name == "free_energy")
        for name in ("free_energy", "delta_free_energy")
        for label, points in curves(spots, along, name).items()
        if all(type(point.x) in (int, float) for point in points)
    ]
    by_theory = grouped(lines, lambda line: label_of(dict(line[0]), THEORY))
    for theory, hot_lines in by_theory.items():
        hot = dict(theory)
        if hot["lattice.nt"] >= hot.get("lattice.ns", 0):
            continue
        cold = label_of(hot | {"lattice.nt": hot["lattice.ns"]}, THEORY)
        factor = hot["lattice.nt"] ** hot["lattice.dim"]
        for _, points, is_absolute in hot_lines:
            choices = [
                Pressure(along, theory, _differences(points, others, factor), is_absolute and too)
                for _, others, too in by_theory.get(cold, [])
            ]
            usable = [
                one for one in choices if len(one.differences) >= (1 if one.is_absolute else 2)
            ]
            if usable:
                yield max(usable, key=lambda one: len(one.differences))


def pressures_of(spots: Sequence[Spot]) -> list[Pressure]:
    """A single point is given only if it lies on no curve."""
    found = [one for along in couplings(s.settings for s in spots) for one in _along(spots, along)]
    kept, covered = [], set[frozenset[object]]()
    for one in sorted(found, key=lambda one: one.zero_at is None):
        places = {frozenset([*one.hot, (one.along, point.x)]) for point in one.differences}
        if one.zero_at is not None or not places <= covered:
            kept.append(one)
            covered |= places
    return kept


def _figure(some: Sequence[Pressure]) -> Figure:
    """Of one theory, dimension and coupling."""
    along, dim = some[0].along, some[0].dim
    labels = [(*one.hot, (ORIGIN, f"{setting_symbol(along)} = {one.zero_at:.8g}")) for one in some]
    pressure, coupling = f"$p/T^{dim}$", axis_label(along)
    anomaly = rf"$(\epsilon-{dim - 1 if dim > 2 else ''}p)/T^{dim}$"
    panels: dict[tuple[str, str], dict[Label, list[Point]]] = {}
    for label, one in zip(labels, some, strict=True):
        panels.setdefault((coupling, pressure), {})[label] = one.points
        for point in one.points:
            warmth, trace = one.temperature(point), one.trace_anomaly(point)
            if warmth and trace:
                shown = Point(warmth, point.y, point.reliable, point.slope and trace / warmth)
                panels.setdefault(("$T/T_c$", pressure), {}).setdefault(label, []).append(shown)
            if trace:
                x, name = (warmth, "$T/T_c$") if warmth else (point.x, coupling)
                shown = Point(x, trace, point.reliable and not trace.doubt)
                panels.setdefault((name, anomaly), {}).setdefault(label, []).append(shown)
    sheet = Sheet([((), panel) for panel in panels.values()])
    for number, (names, panel) in enumerate(panels.items()):
        in_order = {label: sorted(points, key=lambda p: p.x) for label, points in panel.items()}
        sheet.draw(number, (), in_order, names, smooth=True)
    cold = dict.fromkeys(one.lattices[1] for one in some)
    return sheet.finish(after=[f"cold lattice {' and '.join(cold)}"])


def figures(pressures: Sequence[Pressure]) -> Iterator[tuple[str, Figure]]:
    groups = grouped(
        (one for one in pressures if one.zero_at is not None),
        lambda one: (theory_of(dict(one.hot)), one.dim, one.along),
    )
    for (theory, dim, along), some in groups.items():
        name = "pressure"
        if len(groups) > 1:
            name = style.file_name(f"pressure_{theory}_{dim}d_by_{along.removeprefix('action.')}")
        if style.has_room(name, 1, len(some)):
            yield name, _figure(some)
