"""Drawing the figures that compare flows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snfrun.report import curve_figures, style
from snfrun.report.charts import CHARTS, Chart, Panel, arrange
from snfrun.report.curves import ERROR, Spot
from snfrun.report.rows import ACTION, Label, Row, among, couplings, ordered, volume
from snfrun.report.style import COLOURS, MARKERS, POINTS
from snfrun.report.words import TEX, in_common, phrases

FILLS = (("full", "-"), ("none", "--"), ("left", ":"), ("top", "-."))


def _block_axis(axes: Any, counts: list[int]) -> None:
    """Logarithmic, but with a place for 0, and ticks at counts that were run."""
    axes.set_xscale("symlog", linthresh=min(filter(None, counts), default=1), linscale=0.3)
    places = axes.xaxis.get_transform().transform(np.array(counts, float))
    ticks = [0]
    for i, place in enumerate(places):
        if place - places[ticks[-1]] > np.ptp(places) / 10:
            ticks.append(i)
    axes.set_xticks([counts[i] for i in ticks], [str(counts[i]) for i in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.autoscale(axis="x")


def _value_axis(axes: Any, chart: Chart) -> None:
    """Wide enough for every error bar and line."""
    low, high = axes.dataLim.intervaly
    if chart.shows_ess:
        axes.set_ylim(min(low, 0) - 0.04, max(high, 1) + 0.04)
    elif low > 0:
        axes.set_yscale("log")
        axes.set_ylim(low / 1.2, high * 1.2)
        if high < 30 * low:  # too few decades to label the axis
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(ticker.NullLocator())


def _part(label: Label, keys: Sequence[str]) -> Label:
    return tuple(pair for pair in label if among(pair[0], keys))


def _draw(chart: Chart, panels: dict[Label, Panel], rows: Sequence[Row]) -> Figure:
    labels = {label for panel in panels.values() for label in panel}
    colours = ordered({_part(label, chart.colour) for label in labels})
    fills = ordered({_part(label, chart.fill) for label in labels})
    figure, grid = style.panels(len(panels))
    handles = {}
    notes: dict[str, Any] = {}
    for axes, (title, panel) in zip(grid, panels.items(), strict=True):
        for label in ordered(panel):
            x, y, error, reliable = map(np.array, zip(*panel[label], strict=True))
            number = colours.index(_part(label, chart.colour))
            colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
            fill, dashes = FILLS[fills.index(_part(label, chart.fill)) % len(FILLS)]
            look = {"color": colour, "marker": marker, "fillstyle": fill, "linestyle": dashes}
            handles[label] = axes.errorbar(x, y, error, **look, **POINTS)
            notes |= style.mark_unreliable(axes, x, y, reliable)
            if chart.relative:
                expected = (min(volume(dict(s)) for s in panel) / volume(dict(label))) ** 0.5
                axes.axhline(expected, color=colour, linestyle=":", linewidth=1)
                notes["volume averaging"] = Line2D([], [], color="k", linestyle=":", linewidth=1)
        axes.set(xlabel=f"${'='.join(TEX[key] for key in chart.x)}$", ylabel=chart.y_label)
        style.set_title(axes, phrases(title))
        points = [point for series in panel.values() for point in series]
        _block_axis(axes, sorted({point.x for point in points}))
        _value_axis(axes, chart)
    legend = {style.wrapped(phrases(label)): handles[label] for label in ordered(handles)}
    named = (key for label in (*panels, *labels) for key, _ in label)
    return style.finish(figure, in_common((row.settings for row in rows), named), legend | notes)


def _instead(chart: Chart, rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    """Against the setting that the chart compares."""
    spots = [Spot(row, row.settings, row.results.reliable, {}) for row in rows]
    y = "ess" if chart.shows_ess else ERROR
    for x in couplings(row.settings for row in rows) if chart.instead == ACTION else chart.instead:
        if found := list(curve_figures.figure_of(chart.name, spots, x, y)):
            yield from found
            return


def figures(rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    """Flows that snfrun chose are not compared: each was made for a theory of its own."""
    for chart in CHARTS:
        kept = [row for row in rows if chart.keeps(row.settings) and not row.solved]
        panels = arrange(chart, kept)
        if panels:
            if style.has_room(chart.name, len(panels), max(map(len, panels.values()))):
                yield chart.name, _draw(chart, panels, kept)
        elif len({row.settings[chart.x[0]] for row in kept}) == 1:
            yield from _instead(chart, kept)
