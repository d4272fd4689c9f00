"""Any estimate against any setting: the points of runs and scans, sorted into panels and curves.

An observable belongs to the theory, so its curve joins runs whatever their flows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from snfrun.report.rows import (
    ACTION,
    LATTICE,
    THEORY,
    Label,
    Row,
    Settings,
    among,
    couplings,
    deciding_the_error,
    description_of,
    grouped,
    in_order,
    ordered,
    theory_of,
    varying,
    volume,
)
from snfrun.report.seeds import OF_THE_FLOW, without_seed
from snfrun.report.words import setting_symbol
from snfrun.stats.combination import weighted_mean
from snfrun.stats.interpolation import Curve
from snfrun.stats.jackknife import Estimate
from snfrun.storage.identity import plain, shapes_the_flow
from snfrun.storage.results import read_scan
from snfrun.theories import OBSERVABLES
from snfrun.words.summary import own_observables

MAX_SCAN_POINTS = 200
ERROR = "free_energy_error"  # the error of one run, as a quantity of its own
ORIGIN = "from"  # as a key of a label: the point from which a difference is counted
SIZES = ("lattice.ns", "lattice.nt", "lattice.size", "lattice.volume")


@dataclass(frozen=True, eq=False)
class Spot:
    """Where something was measured: at the end of a run, or at a point of its scan."""

    row: Row
    settings: Settings
    reliable: bool
    scan: dict[str, Estimate] = field(default_factory=dict)  # of the whole scan, as are the slopes
    slopes: dict[str, Estimate] = field(default_factory=dict)
    index: int = -1  # in the scan

    @property
    def names(self) -> list[str]:
        """Of its scalar estimates."""
        scanned = [name for name, estimate in self.scan.items() if estimate.value.ndim == 1]
        return list(dict.fromkeys([*self.row.estimates, *scanned] if self.index == -1 else scanned))

    @property
    def arrays(self) -> dict[str, Estimate]:
        """The user's observables that are no scalars."""
        results = self.row.results
        return {
            name: self.scan[name][self.index] if name in self.scan else results.estimates[name]
            for name in own_observables(results)
            if name in results.estimates and name not in self.row.estimates
        }

    def estimate(self, name: str) -> Estimate | None:
        if name in self.scan:
            return self.scan[name][self.index] if self.scan[name].value.ndim == 1 else None
        if self.index != -1:
            return None
        if name == ERROR and name not in self.row.estimates:
            f = self.row.free_energy
            return Estimate(f.error, f.error_of_error or 0.0, doubt=f.doubt)
        return self.row.estimates.get(name)

    def slope(self, name: str, by: str) -> Estimate | None:
        if name not in self.slopes or by != f"action.{self.row.scan.over}":
            return None
        slope = self.slopes[name][self.index]
        return slope if np.isfinite(slope.value + slope.error) else None

    def setting(self, key: str) -> Any:
        if key == "lattice.size":
            return self.settings.get("lattice.ns", self.settings["lattice.nt"])
        if key == ORIGIN and self.settings["measure.relative"]:
            over, at, _ = self.row.scan
            return f"{setting_symbol(over)} = {at[0]:.10g}"
        return volume(self.settings) if key == "lattice.volume" else self.settings.get(key)


class Point(NamedTuple):
    x: Any
    y: Estimate
    reliable: bool
    slope: Estimate | None = None


Panel = dict[Label, list[Point]]


def curve_of(points: Sequence[Point]) -> Curve | None:
    """If there are two points or more, along a coupling that can take any value."""
    points = [point for point in points if np.isfinite(point.y.error)]
    if len(points) < 2 or not all(isinstance(point.x, float) for point in points):
        return None
    return Curve([p.x for p in points], [p.y for p in points], [p.slope for p in points])


def _along(row: Row) -> str | None:
    """The coupling that moves, if the scan's points are theories that differ in just that one."""
    if row.scan.at or not row.settings["measure.scan"]:
        return row.scan.over if row.scan.at and "scan" in row.results else None
    description = description_of(theory_of(row.settings))
    path = {name: values[1:] for name, values in row.results.read("protocol").items()}
    found = description.couplings_of(path) if description else {}
    moving = [name for name, values in found.items() if np.ptp(values) > 1e-12]
    return moving[0] if len(moving) == 1 else None


def _spots_of(row: Row) -> Iterator[Spot]:
    if not (over := _along(row)):
        yield Spot(row, row.settings, row.results.reliable)
        return
    # Curves need the correlation of the points. A scan of every stage is too long to keep it all.
    needed = [name for name, o in OBSERVABLES.items() if o.crosses or o.peaks]
    needed += ["free_energy", "delta_free_energy", *own_observables(row.results)]
    scan = read_scan(row.results, None if row.scan.at else needed)
    slopes = read_scan(row.results, group="slopes")
    estimates = {name: e for name, e in scan.items() if isinstance(e, Estimate)}
    count = len(scan[over])
    verdicts = scan.get("reliable", [row.results.reliable] * count)
    step = 1 if "reliable" in scan else math.ceil(count / MAX_SCAN_POINTS)
    for i in range(0, count - 1, step):
        settings = row.settings | {f"action.{over}": plain(float(scan[over][i]))}
        yield Spot(row, settings, bool(verdicts[i]), estimates, slopes, i)
    yield Spot(row, row.settings, row.results.reliable, estimates, slopes)


def spots_of(rows: Sequence[Row]) -> list[Spot]:
    return [spot for row in rows for spot in _spots_of(row)]


def _mean(points: Sequence[Point], y: str) -> Point:
    reliable = all(point.reliable for point in points)
    if y == ERROR:  # that of a typical run, which more runs do not lower
        value = np.mean([point.y.value for point in points])
        error = math.hypot(*(point.y.error for point in points)) / len(points)
        return Point(points[0].x, Estimate(value, error), reliable)
    found = weighted_mean([point.y for point in points])
    mean = found.mean if y in OF_THE_FLOW else found.judged
    slopes = [point.slope for point in points if point.slope]
    slope = weighted_mean(slopes).mean if slopes else None
    return Point(points[0].x, mean, reliable and not mean.doubt, slope)


def merged(measured: Sequence[tuple[Row, Point]], y: str) -> Point:
    """The runs at one place. Seeds count together, and an unreliable flow only if all are."""
    groups = grouped(measured, lambda pair: without_seed(pair[0])).values()
    flows = [[point for _, point in seeds] for seeds in groups]
    if len(flows) > 1:
        flows = [seeds for seeds in flows if _mean(seeds, y).reliable] or flows
    return _mean([point for seeds in flows for point in seeds], y)


def _label(spot: Spot, keys: Sequence[str]) -> Label:
    settings = spot.settings | ({ORIGIN: origin} if (origin := spot.setting(ORIGIN)) else {})
    return tuple((key, settings[key]) for key in keys if key in settings)


def _splitting_keys(spots: Sequence[Spot], x: str, y: str) -> list[str]:
    """The settings that are the same along a curve."""
    on_axis = (x, "lattice.ns", "lattice.nt") if x in SIZES else (x,)
    theory = [*THEORY, *couplings(spot.settings for spot in spots)]
    keys = [key for key in theory if key not in on_axis]
    if x in SIZES:  # an extent that does not move is named
        keys += [key for key in LATTICE[1:] if key not in varying(s.settings for s in spots)]
    if y.startswith("delta_"):  # it is counted from a scan's first point, or from the prior
        chains = (spot.settings for spot in spots if not spot.setting(ORIGIN))
        keys += [ORIGIN, *(key for key in varying(chains) if key.startswith("prior."))]
    flows_count = y in (*OF_THE_FLOW, ERROR) or x not in (*theory, *SIZES)
    places = grouped(spots, lambda spot: (spot.setting(x), _label(spot, keys)))
    for alike in places.values():
        differing = varying(spot.settings for spot in alike)
        keys = keys + [key for key in differing if key in theory]
        if flows_count:
            by_hand = [spot for spot in alike if not spot.row.solved]
            settings = [spot.settings for spot in by_hand]
            how_long = deciding_the_error(settings) if y == ERROR else []
            keys = keys + [k for k in varying(settings) if shapes_the_flow(k) or k in how_long]
            if len({spot.row.adapted_from for spot in by_hand}) > 1:
                keys = [*keys, "run"]
    return [key for key in dict.fromkeys(keys) if key != x]


def _points(spots: Sequence[Spot], x: str, y: str) -> dict[Spot, Point]:
    values = {spot: spot.estimate(y) for spot in spots if spot.setting(x) is not None}
    return {
        spot: Point(spot.setting(x), value, spot.reliable and not value.doubt, spot.slope(y, x))
        for spot, value in values.items()
        if value and np.isfinite(value.value)
    }


def lay_out(
    spots: Sequence[Spot], x: str, y: str, titles: Sequence[str], series: Sequence[str]
) -> dict[Label, Panel]:
    """A panel for each choice of the settings in `titles`, with a curve for each one of `series`.

    A run that lacks a setting, as one without layers lacks a coupling, joins the panel of each.
    """
    points = _points(spots, x, y)
    groups, panels = grouped(points, lambda spot: _label(spot, titles)), dict[Label, Panel]()
    for title in ordered(groups):
        if any({*title} < {*other} for other in groups):
            continue
        members = (s for other, group in groups.items() if {*other} <= {*title} for s in group)
        lines = grouped(members, lambda spot: _label(spot, series))
        panels[title] = {}
        for label in ordered(lines):
            places = grouped(lines[label], lambda spot: points[spot].x)
            panels[title][label] = [
                merged([(spot.row, points[spot]) for spot in places[place]], y)
                for place in sorted(places, key=lambda place: in_order([place]))
            ]
    return panels


def curves(spots: Sequence[Spot], x: str, y: str) -> Panel:
    """Each with the settings that hold along it, and with its points in order."""
    return lay_out(spots, x, y, (), _splitting_keys(list(_points(spots, x, y)), x, y)).get((), {})


def curves_along_couplings(spots: Sequence[Spot], name: str) -> dict[str, dict[Label, Curve]]:
    """Of a theory's observable, and not of a user's that has its name."""
    spots = [spot for spot in spots if name not in own_observables(spot.row.results)]
    return {
        along: {
            label: curve
            for label, points in curves(spots, along, name).items()
            if (curve := curve_of(points))
        }
        for along in varying(spot.settings for spot in spots)
        if along.startswith("action.")
    }


def arrange(spots: Sequence[Spot], x: str, y: str, *, insist: bool = False) -> dict[Label, Panel]:
    """A panel for each theory and choice of the couplings, if it has a curve.

    Against a size, each theory's first coupling tells curves apart instead.
    With `insist`, a single panel of separate points does too.
    """
    keys = _splitting_keys(list(_points(spots, x, y)), x, y)
    firsts = {key for s in spots for key in couplings([s.settings])[:1]} if x in SIZES else set()
    titles = [key for key in keys if among(key, ACTION) and key not in firsts]
    panels = lay_out(spots, x, y, titles, [key for key in keys if key not in titles])
    panels = {t: panel for t, panel in panels.items() if max(map(len, panel.values())) > 1}
    if insist and not panels:
        found = curves(spots, x, y)
        return {(): found} if len({p.x for points in found.values() for p in points}) > 1 else {}
    return panels
