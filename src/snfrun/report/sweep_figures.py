"""Drawing the figures of a sweep."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snfrun.report import style
from snfrun.report.charts import CHARTS, Chart, Label, Panel, arrange, ordered, volume
from snfrun.report.rows import Row
from snfrun.report.style import COLOURS, MARKERS, POINTS

log = logging.getLogger(__name__)

MAX_PANELS, MAX_COLOURS = 9, 30
SYMBOLS = {"n_ab": r"n_\mathrm{ab}", "n_sb": r"n_\mathrm{sb}"}
SYMBOLS |= {"action.kappa": r"\kappa", "action.lam": r"\lambda"}
FILLS = (("full", "-"), ("none", "--"), ("left", ":"), ("top", "-."))
UNRELIABLE: dict[str, Any] = {"marker": "x", "color": "k", "markersize": 9, "linestyle": ""}


def _words(label: Label) -> str:
    settings, words = dict(label), []
    if "lattice.ns" in settings:
        words.append(f"{settings.pop('lattice.ns')}×{settings.pop('lattice.nt')}")
    for key, value in settings.items():
        if key in SYMBOLS:
            words.append(f"${SYMBOLS[key]}={value:g}$")
        else:
            words.append(style.as_text(value if key == "coupling" else f"{key}={value}"))
    return ",\n".join(", ".join(words[i : i + 4]) for i in range(0, len(words), 4))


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


def _draw(chart: Chart, panels: dict[Label, Panel]) -> Figure:
    split, labels = len(chart.colour), {label for panel in panels.values() for label in panel}
    colours, fills = ordered({s[:split] for s in labels}), ordered({s[split:] for s in labels})
    figure, grid = style.panels(len(panels))
    handles, notes = {}, {}
    for axes, (title, panel) in zip(grid, panels.items(), strict=True):
        for label in ordered(panel):
            x, y, error, reliable = map(np.array, zip(*sorted(panel[label]), strict=True))
            number = colours.index(label[:split])
            colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
            fill, dashes = FILLS[fills.index(label[split:]) % len(FILLS)]
            look = {"color": colour, "marker": marker, "fillstyle": fill, "linestyle": dashes}
            handles[label] = axes.errorbar(x, y, error, **look, **POINTS)
            if not reliable.all():
                (notes["unreliable"],) = axes.plot(
                    x[~reliable], y[~reliable], zorder=3, **UNRELIABLE
                )
            if chart.relative:
                expected = (min(map(volume, panel)) / volume(label)) ** 0.5
                axes.axhline(expected, color=colour, linestyle=":", linewidth=1)
                notes["volume averaging"] = Line2D([], [], color="k", linestyle=":", linewidth=1)
        axes.set(xlabel=f"${'='.join(SYMBOLS[key] for key in chart.x)}$", ylabel=chart.y_label)
        axes.set_title(_words(title), fontsize=10)
        points = [point for series in panel.values() for point in series]
        _block_axis(axes, sorted({point.x for point in points}))
        if chart.y_label == "ESS":
            axes.set_ylim(-0.04, 1.04)
        elif min(point.y for point in points) > 0:
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(min(p.y for p in points) / 1.3, max(p.y for p in points) * 1.3)
            if chart.relative:
                axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_locator(ticker.NullLocator())
    style.add_legend(figure, {_words(label): handles[label] for label in ordered(handles)} | notes)
    return figure


def figures(rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    for chart in CHARTS:
        panels = arrange(chart, rows)
        if len(panels) > MAX_PANELS or any(len(panel) > MAX_COLOURS for panel in panels.values()):
            log.warning("No figure %s: too many settings vary. Give fewer folders.", chart.name)
        elif panels:
            yield chart.name, _draw(chart, panels)
