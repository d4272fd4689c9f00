"""What each figure of a sweep shows, and sorting runs into its panels and series.

A setting that a chart does not put on its axis or in its legend splits it into panels, so a
line never joins runs that differ in anything else.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from snfrun.registry import KINDS
from snfrun.report.rows import Row, in_order, varying

LATTICE, ACTION = ("lattice.ns", "lattice.nt"), ("action.kappa", "action.lam")


class Point(NamedTuple):
    x: int
    y: float
    error: float
    reliable: bool


Label = tuple[tuple[str, Any], ...]  # settings and their values
Panel = dict[Label, list[Point]]


def _ess(row: Row) -> tuple[float, float]:
    return row.results.estimates["ess"].value, row.results.estimates["ess"].error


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
    ),
    Chart("ess_by_volume", LATTICE, LATTICE),
    Chart("ess_diagonal", LATTICE, ("n_sb",), x=_BOTH, keeps=_diagonal),
    Chart(
        "error_by_volume",
        LATTICE,
        LATTICE,
        r"$\Delta f\,/\,\Delta f$ of the smallest lattice",
        _error,
        relative=True,
    ),
    Chart("ess_by_action", ACTION, ACTION),
    Chart("ess_diagonal_by_action", ACTION, ACTION, x=_BOTH, keeps=_diagonal),
)


def _deciding_keys(rows: Sequence[Row]) -> list[str]:
    """Those that move an ESS or an error, unless they merely follow the choice of coupling."""
    keys = [key for key in varying(rows) if key in (*LATTICE, *ACTION, *_BOTH, *KINDS)]
    for coupling in dict.fromkeys(row.settings.get("coupling") for row in rows):
        alike = (row for row in rows if row.settings.get("coupling") in (coupling, None))
        keys += [key for key in varying(alike) if key.split(".")[0] in (*KINDS, "train")]
    keys += [key for key in varying(rows) if key in ("measure.n_meas", "measure.target_error")]
    return list(dict.fromkeys(keys))


def _label(row: Row, keys: Sequence[str]) -> Label:
    return tuple((key, row.settings[key]) for key in keys if key in row.settings)


def ordered(labels: Any) -> list[Label]:
    return sorted(labels, key=lambda label: in_order(value for _, value in label))


def volume(label: Label) -> int:
    return math.prod(value for key, value in label if key in LATTICE)


def _relative(panel: Panel) -> Panel:
    smallest = min(panel, key=volume)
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
    rows = [row for row in rows if chart.keeps(row.settings)]
    series, keys = chart.colour + chart.fill, _deciding_keys(rows)
    for pair in (LATTICE, ACTION):  # a title names both or neither
        keys = [*keys, *pair] if {*pair} & {*keys} else keys
    keys = [key for key in dict.fromkeys(keys) if key not in series + chart.x]
    groups: dict[Label, list[Row]] = {}
    for row in rows:
        groups.setdefault(_label(row, keys), []).append(row)

    panels, rich = {}, {}
    for title in ordered(groups):
        # A run without affine blocks has no coupling, and so belongs to the panel of each.
        if any({*title} < {*other} for other in groups):
            continue
        members = [row for other, group in groups.items() if {*other} <= {*title} for row in group]
        panel: Panel = {}
        for row in members:
            point = Point(row.settings[chart.x[0]], *chart.y(row), row.results.reliable)
            panel.setdefault(_label(row, series), []).append(point)
        panel = _relative(panel) if chart.relative else panel
        if {*varying(members)} & {*chart.compares} and len(panel) > chart.relative:
            panels[title] = panel
            if sum(len({point.x for point in points}) > 1 for points in panel.values()) > 1:
                rich[title] = panel
    return rich or panels
