"""The figures that compare flows.

A setting that a chart does not put on its axis or in its legend splits it into panels, so a
line never joins runs that differ in anything else.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snfrun.report import curve_figures, style
from snfrun.report.curves import ERROR, Panel, Point, Spot, lay_out
from snfrun.report.panels import Sheet
from snfrun.report.rows import (
    ACTION,
    LATTICE,
    Label,
    Row,
    among,
    couplings,
    deciding_the_error,
    dim_of,
    grouped,
    label_of,
    varying,
    volume,
)
from snfrun.report.words import TEX, axis_label, in_common
from snfrun.schema.kinds import KINDS
from snfrun.schema.settings import SCAN_KEYS


def _diagonal(settings: dict[str, Any]) -> bool:
    return bool(settings["n_ab"] == settings["n_sb"] > 0)


def _times_cost(panel: Panel) -> Panel:
    return {label: [p._replace(y=p.y * p.x**0.5) for p in line] for label, line in panel.items()}


def _relative(panel: Panel) -> Panel:
    """To the smallest lattice, if there are several."""
    smallest = min(panel, key=lambda label: volume(dict(label)))
    base = {point.x: point for point in panel[smallest] if point.y.value > 0}

    def ratio(point: Point, to: Point) -> Point:
        return Point(point.x, point.y / to.y, point.reliable and to.reliable)

    ratios = {
        label: line
        for label, points in panel.items()
        if (line := [ratio(point, base[point.x]) for point in points if point.x in base])
    }
    return ratios if len(ratios) > 1 else {}


@dataclass(frozen=True)
class Chart:
    name: str
    colour: tuple[str, ...]  # the settings that tell series apart
    compares: tuple[str, ...]  # it is drawn only if these vary
    y: str = "ess"
    change: Callable[[Panel], Panel] = lambda panel: panel
    changed_label: str = ""  # what the change adds to the label of the y axis
    x: tuple[str, ...] = ("n_sb",)  # several if they are equal
    keeps: Callable[[dict[str, Any]], bool] = lambda settings: True
    fill: tuple[str, ...] = ()  # settings shown by the marker's fill and the line's dashes
    instead: tuple[str, ...] = ()  # axes to try, in this order, where `x` has one value


_BOTH = ("n_ab", "n_sb")
CHARTS = (
    Chart("ess_by_n_sb", ("n_ab",), ("n_sb",)),
    Chart("ess_by_n_ab", ("n_sb",), ("n_ab",), x=("n_ab",), keeps=lambda s: s["n_ab"] > 0),
    Chart("error_by_n_sb", ("n_ab",), ("n_sb",), ERROR),
    Chart(
        "efficiency",
        ("n_ab",),
        ("n_sb",),
        ERROR,
        _times_cost,
        r" $\sqrt{n_\mathrm{sb}}$",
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
        ERROR,
        _relative,
        " / smallest lattice's",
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
    how_long = [] if chart.y == "ess" else deciding_the_error(row.settings for row in rows)
    keys += [key for key in differing if key in (*how_long, *SCAN_KEYS)]
    for twins in grouped(rows, lambda row: label_of(row.settings, keys)).values():
        if len({row.adapted_from for row in twins} - {None}) > 1:  # flows trained apart
            return [*dict.fromkeys(keys), "run"]
    return list(dict.fromkeys(keys))


def _panels(chart: Chart, spots: Sequence[Spot]) -> dict[Label, Panel]:
    """Those that the runs support. Where some hold several curves, only those."""
    rows, series = [spot.row for spot in spots], chart.colour + chart.fill
    keys = _deciding_keys(chart, rows)
    for pair in (LATTICE, ACTION):  # a title names both or neither
        keys = [*keys, *pair] if any(among(key, pair) for key in keys) else keys

    def spelt_out(keys: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(key for row in rows for key, _ in label_of(row.settings, keys)))

    titles = spelt_out([key for key in keys if not among(key, series + chart.x)])
    panels, rich = {}, {}
    for title, found in lay_out(spots, chart.x[0], chart.y, titles, spelt_out(series)).items():
        panel = chart.change(found)
        differing = varying(
            dict(label) | dict.fromkeys(chart.x, p.x) for label in panel for p in panel[label]
        )
        if chart.x[0] in differing and any(among(key, chart.compares) for key in differing):
            panels[title] = panel
            if sum(len(points) > 1 for points in panel.values()) > 1:
                rich[title] = panel
    return rich or panels


def _block_axis(axes: Any, values: set[int]) -> dict[int, int]:
    """Logarithmic, but with a place for 0, and ticks at counts that were run."""
    counts = sorted(values)
    axes.set_xscale("symlog", linthresh=min(filter(None, counts), default=1), linscale=0.3)
    places = axes.xaxis.get_transform().transform(np.array(counts, float))
    ticks = [0]
    for i, place in enumerate(places):
        if place - places[ticks[-1]] > np.ptp(places) / 10:
            ticks.append(i)
    axes.set_xticks([counts[i] for i in ticks], [str(counts[i]) for i in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    return {count: count for count in counts}


def _value_axis(axes: Any, chart: Chart) -> None:
    """Wide enough for every error bar and line."""
    low, high = axes.dataLim.intervaly
    if chart.y == "ess":
        axes.set_ylim(min(low, 0) - 0.04, max(high, 1) + 0.04)
    elif low > 0:
        axes.set_yscale("log")
        axes.set_ylim(low / 1.2, high * 1.2)
        if high < 30 * low:  # too few decades to label the axis
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(ticker.NullLocator())


def _draw(chart: Chart, panels: dict[Label, Panel], rows: Sequence[Row]) -> Figure:
    sheet, dotted = Sheet(list(panels.items()), chart.fill), {"linestyle": ":", "linewidth": 1}
    for number, (title, panel) in enumerate(panels.items()):
        dim = dict(title).get("lattice.dim") or dim_of(row.settings for row in rows)
        x = f"${'='.join(TEX[key] for key in chart.x)}$"
        y = axis_label(chart.y, dim) + chart.changed_label
        axes = sheet.draw(number, title, panel, (x, y), scale=_block_axis)
        if chart.change is _relative:
            volumes = {label: volume(dict(label)) for label in panel}
            for label, size in volumes.items():
                expected = (min(volumes.values()) / size) ** 0.5
                axes.axhline(expected, color=sheet.colour(label), **dotted)
            sheet.notes["volume averaging"] = Line2D([], [], color="k", linestyle=":", linewidth=1)
        _value_axis(axes, chart)
    return sheet.finish(after=in_common((row.settings for row in rows), sheet.named))


def figures(rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    """Flows that snfrun chose are not compared: each was made for a theory of its own."""
    for chart in CHARTS:
        kept = [row for row in rows if chart.keeps(row.settings) and not row.solved]
        spots = [Spot(row, row.settings, row.results.reliable) for row in kept]
        if panels := _panels(chart, spots):
            if style.has_room(chart.name, len(panels), max(map(len, panels.values()))):
                yield chart.name, _draw(chart, panels, kept)
        elif len({row.settings[chart.x[0]] for row in kept}) == 1:
            settings = (row.settings for row in kept)
            for x in couplings(settings) if chart.instead == ACTION else chart.instead:
                if found := list(curve_figures.figure_of(chart.name, spots, (x, chart.y))):
                    yield from found
                    break
