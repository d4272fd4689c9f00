"""The figures that compare flows, and sorting runs into their panels and series.

A setting that a chart does not put on its axis or in its legend splits it into panels, so a
line never joins runs that differ in anything else.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from snfrun.report.rows import (
    ACTION,
    LATTICE,
    Label,
    Row,
    among,
    deciding_the_error,
    grouped,
    label_of,
    ordered,
    varying,
    volume,
)
from snfrun.schema.kinds import KINDS
from snfrun.schema.settings import SCAN_KEYS
from snfrun.stats.combination import weighted_mean
from snfrun.stats.jackknife import Estimate


class Point(NamedTuple):
    x: int
    y: float
    error: float
    reliable: bool


Panel = dict[Label, list[Point]]


def _ess(row: Row) -> tuple[float, float]:
    return row.estimates["ess"].value, row.estimates["ess"].error


def _error(row: Row) -> tuple[float, float]:
    return row.free_energy.error, row.free_energy.error_of_error or 0.0


def _efficiency(row: Row) -> tuple[float, float]:
    (error, spread), cost = _error(row), math.sqrt(row.settings["n_sb"])
    return error * cost, spread * cost


def _diagonal(settings: dict[str, Any]) -> bool:
    return bool(settings["n_ab"] == settings["n_sb"] > 0)


@dataclass(frozen=True)
class Chart:
    name: str
    colour: tuple[str, ...]  # the settings that tell series apart
    compares: tuple[str, ...]  # it is drawn only if these vary
    y_label: str = "ESS"
    y: Callable[[Row], tuple[float, float]] = _ess
    x: tuple[str, ...] = ("n_sb",)  # several if they are equal
    keeps: Callable[[dict[str, Any]], bool] = lambda settings: True
    fill: tuple[str, ...] = ()  # settings shown by the marker's fill and the line's dashes
    relative: bool = False  # to the smallest lattice
    instead: tuple[str, ...] = ()  # axes to try, in this order, where `x` has one value

    @property
    def shows_ess(self) -> bool:
        return self.y is _ess


_BOTH = ("n_ab", "n_sb")
CHARTS = (
    Chart("ess_by_n_sb", ("n_ab",), ("n_sb",)),
    Chart("ess_by_n_ab", ("n_sb",), ("n_ab",), x=("n_ab",), keeps=lambda s: s["n_ab"] > 0),
    Chart("error_by_n_sb", ("n_ab",), ("n_sb",), r"$\Delta(a^2f)$", _error),
    Chart(
        "efficiency",
        ("n_ab",),
        ("n_sb",),
        r"$\Delta(a^2f)\,\sqrt{n_\mathrm{sb}}$",
        _efficiency,
        keeps=lambda s: s["n_sb"] > 0,
    ),
    Chart(
        "ess_by_network",
        ("n_ab",),
        ("coupling",),
        keeps=lambda s: s["n_ab"] > 0,
        fill=("coupling",),
        instead=("coupling",),
    ),
    Chart("ess_by_volume", LATTICE, LATTICE, instead=("lattice.volume",)),
    Chart("ess_diagonal", LATTICE, ("n_sb",), x=_BOTH, keeps=_diagonal),
    Chart(
        "error_by_volume",
        LATTICE,
        LATTICE,
        r"$\Delta f\,/\,\Delta f$ of the smallest lattice",
        _error,
        relative=True,
        instead=("lattice.volume",),
    ),
    Chart("ess_by_action", ACTION, ACTION, instead=ACTION),
    Chart("ess_diagonal_by_action", ACTION, ACTION, x=_BOTH, keeps=_diagonal),
)


def _varying(rows: Iterable[Row]) -> list[str]:
    return varying(row.settings for row in rows)


def _deciding_keys(chart: Chart, rows: Sequence[Row]) -> list[str]:
    """Those that move an ESS or an error, unless they merely follow the choice of coupling."""
    differing = _varying(rows)
    keys = [key for key in differing if among(key, (*LATTICE, *ACTION, *_BOTH, *KINDS))]
    for coupling in dict.fromkeys(row.settings.get("coupling") for row in rows):
        alike = (row for row in rows if row.settings.get("coupling") in (coupling, None))
        keys += [key for key in _varying(alike) if key.split(".")[0] in (*KINDS, "train")]
    how_long = [] if chart.shows_ess else deciding_the_error(row.settings for row in rows)
    keys += [key for key in differing if key in (*how_long, *SCAN_KEYS)]
    for twins in grouped(rows, lambda row: label_of(row.settings, keys)).values():
        if len({row.adapted_from for row in twins} - {None}) > 1:  # flows trained apart
            return [*dict.fromkeys(keys), "run"]
    return list(dict.fromkeys(keys))


def _point(chart: Chart, rows: Sequence[Row]) -> Point:
    """Of runs that differ in their seed. An error is that of one run, which more do not lower."""
    values, errors = zip(*map(chart.y, rows), strict=True)
    if chart.shows_ess:
        mean = weighted_mean([row.estimates["ess"] for row in rows]).mean
    else:
        mean = Estimate(sum(values) / len(rows), math.hypot(*errors) / len(rows))
    drawn = (row.estimates["ess"] if chart.shows_ess else row.free_energy for row in rows)
    reliable = not any(estimate.doubt for estimate in drawn)
    return Point(rows[0].settings[chart.x[0]], mean.value, mean.error, reliable)


def _relative(panel: Panel) -> Panel:
    smallest = min(panel, key=lambda label: volume(dict(label)))
    base = {point.x: point for point in panel[smallest] if point.y > 0}

    def ratio(point: Point, to: Point) -> Point:
        y = point.y / to.y
        error = 0.0 if point is to else math.hypot(point.error, y * to.error) / to.y
        return Point(point.x, y, error, point.reliable and to.reliable)

    return {
        label: ratios
        for label, points in panel.items()
        if (ratios := [ratio(point, base[point.x]) for point in points if point.x in base])
    }


def arrange(chart: Chart, rows: Sequence[Row]) -> dict[Label, Panel]:
    """The panels that the runs support. Where some hold several curves, only those."""
    series, keys = chart.colour + chart.fill, _deciding_keys(chart, rows)
    for pair in (LATTICE, ACTION):  # a title names both or neither
        keys = [*keys, *pair] if any(among(key, pair) for key in keys) else keys
    keys = [key for key in dict.fromkeys(keys) if not among(key, series + chart.x)]
    groups = grouped(rows, lambda row: label_of(row.settings, keys))

    panels, rich = {}, {}
    for title in ordered(groups):
        # A run without affine blocks has no coupling, and so belongs to the panel of each.
        if any({*title} < {*other} for other in groups):
            continue
        members = [row for other, group in groups.items() if {*other} <= {*title} for row in group]
        panel: Panel = {}
        for label, runs in grouped(members, lambda row: label_of(row.settings, series)).items():
            places = grouped(runs, lambda row: row.settings[chart.x[0]])
            panel[label] = [_point(chart, places[x]) for x in sorted(places)]
        panel = _relative(panel) if chart.relative else panel
        spread = len({point.x for points in panel.values() for point in points}) > 1
        enough_series = len(panel) >= (2 if chart.relative else 1)
        if spread and enough_series and any(among(k, chart.compares) for k in _varying(members)):
            panels[title] = panel
            if sum(len(points) > 1 for points in panel.values()) > 1:
                rich[title] = panel
    return rich or panels
