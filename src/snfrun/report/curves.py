"""Any estimate against any setting: the points of runs and scans, sorted into panels and curves.

An observable belongs to the theory, so its curve joins runs whatever their flows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from snfrun import theories
from snfrun.report.rows import (
    ACTION,
    LATTICE,
    THEORY,
    Label,
    Row,
    Settings,
    couplings,
    deciding_the_error,
    grouped,
    in_order,
    ordered,
    varying,
    volume,
)
from snfrun.report.seeds import OF_THE_FLOW, without_seed
from snfrun.stats.combination import weighted_mean
from snfrun.stats.jackknife import Estimate
from snfrun.storage.identity import plain, shapes_the_flow
from snfrun.storage.results import read_scan
from snfrun.words.summary import own_observables

MAX_SCAN_POINTS = 200
ERROR = "free_energy_error"  # the error of one run, as a quantity of its own
SIZES = ("lattice.ns", "lattice.nt", "lattice.size", "lattice.volume")


@dataclass(frozen=True, eq=False)
class Spot:
    """Where something was measured: at the end of a run, or at a point of its scan."""

    row: Row
    settings: Settings
    reliable: bool
    scan: dict[str, Estimate]
    index: int = -1  # in the scan

    @property
    def names(self) -> list[str]:
        return list(self.row.estimates | self.scan if self.index == -1 else self.scan)

    def estimate(self, name: str) -> Estimate | None:
        if name in self.scan:
            return self.scan[name][self.index]
        if self.index != -1:
            return None
        if name == ERROR and name not in self.row.estimates:
            return Estimate(self.row.free_energy.error, self.row.free_energy.error_of_error or 0.0)
        return self.row.estimates.get(name)

    def setting(self, key: str) -> Any:
        if key == "lattice.size":
            return self.settings.get("lattice.ns", self.settings["lattice.nt"])
        return volume(self.settings) if key == "lattice.volume" else self.settings.get(key)


class Point(NamedTuple):
    x: Any
    y: Estimate
    reliable: bool


Panel = dict[Label, list[Point]]


def _along(row: Row) -> str | None:
    """The coupling that moves, if the scan's points are theories that differ in just that one."""
    if row.scan.at or not row.settings["measure.scan"]:
        return row.scan.over if row.scan.at and "scan" in row.results else None
    path = {name: values[1:] for name, values in row.results.read("protocol").items()}
    found = theories.described(row.results.config["action"]["name"]).couplings_of(path)
    moving = [name for name, values in found.items() if np.ptp(values) > 1e-12]
    return moving[0] if len(moving) == 1 else None


def _spots_of(row: Row) -> Iterator[Spot]:
    if not (over := _along(row)):
        yield Spot(row, row.settings, row.results.reliable, {})
        return
    # A crossing needs the correlation of the points, and a mean the tails of a user's observable.
    scan = read_scan(row.results, jackknives=("binder", *own_observables(row.results)))
    estimates = {name: e for name, e in scan.items() if isinstance(e, Estimate)}
    count = len(scan[over])
    verdicts = scan.get("reliable", [row.results.reliable] * count)
    step = 1 if "reliable" in scan else math.ceil(count / MAX_SCAN_POINTS)
    for i in range(0, count - 1, step):
        settings = row.settings | {f"action.{over}": plain(float(scan[over][i]))}
        yield Spot(row, settings, bool(verdicts[i]), estimates, i)
    yield Spot(row, row.settings, row.results.reliable, estimates)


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
    return Point(points[0].x, mean, reliable and not mean.doubt)


def merged(measured: Sequence[tuple[Row, Point]], y: str) -> Point:
    """The runs at one place. Seeds count together, and an unreliable flow only if all are."""
    groups = grouped(measured, lambda pair: without_seed(pair[0])).values()
    flows = [[point for _, point in seeds] for seeds in groups]
    if len(flows) > 1:
        flows = [seeds for seeds in flows if _mean(seeds, y).reliable] or flows
    return _mean([point for seeds in flows for point in seeds], y)


def _label(spot: Spot, keys: Sequence[str]) -> Label:
    return tuple((key, spot.settings[key]) for key in keys if key in spot.settings)


def _splitting_keys(spots: Sequence[Spot], x: str, y: str) -> list[str]:
    """The settings that are the same along a curve."""
    on_axis = (x, "lattice.ns", "lattice.nt") if x in SIZES else (x,)
    theory = [*THEORY, *couplings(spot.settings for spot in spots)]
    keys = [key for key in theory if key not in on_axis]
    if x in SIZES:  # an extent that does not move is named
        keys += [key for key in LATTICE[1:] if key not in varying(s.settings for s in spots)]
    if y.startswith("delta_"):  # it is counted from the prior
        keys += [key for key in varying(s.settings for s in spots) if key.startswith("prior.")]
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


def curves(spots: Sequence[Spot], x: str, y: str) -> dict[Label, list[Point]]:
    """Each with the settings that hold along it, and with its points in order."""
    values = {spot: spot.estimate(y) for spot in spots if spot.setting(x) is not None}
    points = {
        spot: Point(spot.setting(x), estimate, spot.reliable and not estimate.doubt)
        for spot, estimate in values.items()
        if estimate and np.isfinite(estimate.value)
    }
    keys, found = _splitting_keys(list(points), x, y), {}
    for label, members in grouped(points, lambda spot: _label(spot, keys)).items():
        places = grouped(members, lambda spot: points[spot].x)
        found[label] = [
            merged([(spot.row, points[spot]) for spot in places[place]], y)
            for place in sorted(places, key=lambda place: in_order([place]))
        ]
    return {label: found[label] for label in ordered(found)}


def arrange(spots: Sequence[Spot], x: str, y: str, *, insist: bool = False) -> dict[Label, Panel]:
    """A panel for each choice of the couplings, if it has a curve.

    Against a size, the first coupling tells curves apart instead.
    With `insist`, a single panel of separate points does too.
    """
    found = curves(spots, x, y)
    by_panel = [*ACTION, *couplings(spot.settings for spot in spots)[x in SIZES :]]
    panels: dict[Label, Panel] = {}
    for label, points in found.items():
        title = tuple(pair for pair in label if pair[0] in by_panel)
        panels.setdefault(title, {})[tuple(pair for pair in label if pair not in title)] = points
    panels = {
        title: panels[title]
        for title in ordered(panels)
        if any(len(points) > 1 for points in panels[title].values())
    }
    if insist and not panels and len({p.x for points in found.values() for p in points}) > 1:
        return {(): found}
    return panels
