"""Drawing panels of curves. Every figure of estimates against a setting is made here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from snfrun.report import style
from snfrun.report.curves import Panel, Point, curve_of
from snfrun.report.rows import LATTICE, THEORY, Label, among, in_order, ordered
from snfrun.report.style import COLOURS, MARKERS, POINTS
from snfrun.report.words import as_text, phrases, short
from snfrun.stats.interpolation import Curve

FILLS = (("full", "-"), ("none", "--"), ("left", ":"), ("top", "-."))
MAX_TICKS = 8
CURVE_POINTS = 60

Legend = dict[str, Any]


def _places(axes: Any, values: set[Any]) -> dict[Any, Any]:
    """Where each value lies on the x axis, which gets its scale and ticks."""
    found = sorted(values, key=lambda value: in_order([value]))
    if not all(type(value) in (int, float) for value in found):
        room = max(4, int(style.LETTERS_AN_INCH * style.WIDTH / len(found)) - 1)
        names = [style.wrapped([short(value)], room / style.LETTERS_AN_INCH) for value in found]
        axes.set_xticks(range(len(found)), names, fontsize=8)
        return {value: place for place, value in enumerate(found)}
    if found[0] > 0 and found[-1] >= 8 * found[0] and found[len(found) // 2] < found[-1] / 2.5:
        axes.set_xscale("log")
        if len(found) <= MAX_TICKS:
            axes.set_xticks(found, [as_text(f"{value:g}") for value in found])
            axes.set_xticks([], minor=True)
    elif all(type(value) is int for value in found):
        axes.locator_params("x", integer=True)
    return {value: value for value in found}


def band(axes: Any, curve: Curve, colour: str, window: Sequence[float] | None = None) -> None:
    """The curve, and one error to either side."""
    low, high = window or (curve.x[0], curve.x[-1])
    low, high = max(low, curve.x[0]), min(high, curve.x[-1])
    if low >= high:
        return
    knots = [low, *(x for x in curve.x if low < x < high), high]
    steps = max(1, CURVE_POINTS // len(knots))
    at = np.interp(np.arange((len(knots) - 1) * steps + 1) / steps, range(len(knots)), knots)
    found = [curve.within(x) for x in at]
    value, error = np.array([(y.value, y.error) for y in found]).T
    axes.plot(at, value, color=colour, linewidth=1)
    axes.fill_between(at, value - error, value + error, color=colour, alpha=0.25, linewidth=0)


def _shared(labels: Sequence[Label]) -> Label:
    """A lattice is named whole or not at all."""
    same = [pair for pair in labels[0] if all(pair in label for label in labels)]
    extents = {key for label in labels for key, _ in label if key in LATTICE}
    if len(extents) > 1 and extents - dict(same).keys():
        same = [pair for pair in same if pair[0] not in LATTICE]
    return tuple(same)


class Sheet:
    """A figure in the making. What all its panels or all its series share goes into the title.

    The settings in `fill` are told apart by the marker's fill and the line's dashes, and all
    others by colour.
    """

    def __init__(self, panels: Sequence[tuple[Label, Panel]], fill: Sequence[str] = ()) -> None:
        self.labels = ordered({label for _, panel in panels for label in panel})
        same = _shared(self.labels) + _shared([title for title, _ in panels])
        self.same = tuple(sorted(same, key=lambda pair: not among(pair[0], THEORY)))
        self.named = {key for title, _ in panels for s in (title, *self.labels) for key, _ in s}
        self.fill = fill
        self.figure, self.axes = style.panels(len(panels))
        self.handles: dict[Label, Any] = {}
        self.notes: Legend = {}

    def _phrases(self, label: Label) -> list[str]:
        return phrases(tuple(pair for pair in label if pair not in self.same))

    def _number(self, label: Label, of_fill: bool) -> int:
        def part(label: Label) -> Label:
            return tuple(pair for pair in label if among(pair[0], self.fill) == of_fill)

        return ordered({part(one) for one in self.labels}).index(part(label))

    def colour(self, label: Label) -> str:
        return COLOURS[self._number(label, False) % len(COLOURS)]

    def _series(
        self, axes: Any, label: Label, at: list[Any], points: list[Point], line: bool
    ) -> None:
        fill, dashes = FILLS[self._number(label, True) % len(FILLS)]
        values = [point.y.value for point in points]
        self.handles.setdefault(
            label,
            axes.errorbar(
                at,
                values,
                [point.y.error for point in points],
                color=self.colour(label),
                marker=MARKERS[self._number(label, False) % len(MARKERS)],
                fillstyle=fill,
                linestyle=dashes if line else "",
                **POINTS,
            ),
        )
        self.notes |= style.mark_unreliable(axes, at, values, [p.reliable for p in points])

    def draw(
        self,
        number: int,
        title: Label,
        panel: Panel,
        names: tuple[str, str],
        *,
        smooth: bool = False,
        scale: Callable[[Any, set[Any]], Mapping[Any, Any]] = _places,
        window: Sequence[float] | None = None,
    ) -> Any:
        """`names` are for the axes. With `smooth`, curves with bands take the place of lines."""
        axes, values = self.axes[number], {p.x for points in panel.values() for p in points}
        if window:
            places: Mapping[Any, Any] = {x: x for x in values if window[0] <= x <= window[1]}
            axes.locator_params("x", nbins=4)
        else:
            places = scale(axes, values)
        for label in ordered(panel):
            if curve := curve_of(panel[label]) if smooth else None:
                band(axes, curve, self.colour(label), window)
            if points := [point for point in panel[label] if point.x in places]:
                self._series(axes, label, [places[p.x] for p in points], points, not curve)
        axes.set(xlabel=names[0], ylabel=names[1])
        style.set_title(axes, self._phrases(title) + ["close view"] * bool(window))
        return axes

    def mark(self, axes: Any, name: str, x: Any, y: Any) -> None:
        """A place that was found on the curves, with its errors."""
        look = {"color": "k", "zorder": 4, "linewidth": 0.8}
        axes.plot([x.value - x.error, x.value + x.error], [y.value] * 2, **look)
        axes.plot([x.value] * 2, [y.value - y.error, y.value + y.error], **look)
        (self.notes[name],) = axes.plot(
            x.value, y.value, marker="*", markersize=9, markerfacecolor="w", linestyle="", **look
        )

    def finish(self, before: Sequence[str] = (), after: Sequence[str] = ()) -> Figure:
        """With more phrases for the title."""
        several = self.labels if len(self.labels) > 1 else []
        legend = {style.wrapped(self._phrases(label)): self.handles[label] for label in several}
        return style.finish(
            self.figure, [*before, *phrases(self.same), *after], legend | self.notes
        )
