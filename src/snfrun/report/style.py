"""The look that all figures share.

Margins are fixed, in inches: a layout engine would draw each figure once more to find them.
"""

import logging
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from snfrun.report.words import as_text

# Okabe and Ito's palette for colour-blind readers, less its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP<>h*p"
POINTS: dict[str, Any] = {"markersize": 4.5, "capsize": 2, "linewidth": 1, "elinewidth": 0.8}
UNRELIABLE: dict[str, Any] = {"marker": "x", "color": "k", "markersize": 9, "linestyle": ""}
MAX_PANELS, MAX_COLOURS = 9, 30

log = logging.getLogger(__name__)

WIDTH, HEIGHT = 3.2, 2.4  # of a panel
LEFT, BELOW, RIGHT, LINE = 1.1, 0.6, 0.25, 0.18
LETTERS_AN_INCH = 12
MAX_TITLE_LINES = 5


def has_room(name: str, panels: int, series: int) -> bool:
    """Whether one figure can show that many. If not, it says so."""
    if panels > MAX_PANELS or series > MAX_COLOURS:
        log.warning("No figure %s: too many settings vary. Give fewer folders.", name)
        return False
    return True


def file_name(text: str) -> str:
    return re.sub(r"\W", "_", text)


def panels(count: int) -> tuple[Figure, list[Any]]:
    """A grid, which `finish` lays out."""
    columns = 2 if count == 4 else min(count, 3)
    figure = Figure()
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    axes = [figure.add_subplot(grid[number]) for number in range(count)]
    for one in axes:
        one.grid(alpha=0.25, linewidth=0.5)
        one.ticklabel_format(useOffset=False)
        one.locator_params(nbins=5)
    return figure, axes


def wrapped(phrases: Iterable[str], inches: float = WIDTH) -> str:
    """Plain text, broken between phrases where that is enough."""
    lines: list[str] = []
    width = int(LETTERS_AN_INCH * inches)
    for phrase in phrases:
        if lines and len(lines[-1]) + 2 + len(phrase) <= width:
            lines[-1] += f", {phrase}"
        else:
            lines += textwrap.wrap(phrase, width, max_lines=MAX_TITLE_LINES, placeholder="…")
    return as_text("\n".join(lines))


def set_title(axes: Any, phrases: Iterable[str]) -> None:
    axes.set_title(wrapped(phrases), fontsize=9, y=1)  # a given y spares the search for one


def mark_unreliable(axes: Any, x: Any, y: Any, reliable: Any) -> dict[str, Any]:
    """Returns the legend's entry, if one is needed."""
    doubted = ~np.asarray(reliable, bool)
    if not doubted.any():
        return {}
    (marks,) = axes.plot(np.asarray(x)[doubted], np.asarray(y)[doubted], zorder=3, **UNRELIABLE)
    return {"unreliable": marks}


def finish(
    figure: Figure, title: Iterable[str], legend: Mapping[str, Any], right: float = RIGHT
) -> Figure:
    """The title goes above the panels and the legend to their right, where it covers no data."""
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    above = 0.12 + LINE * max(len(axes.get_title().splitlines()) for axes in figure.axes)
    plots, height = columns * (LEFT + WIDTH) + right, rows * (above + HEIGHT + BELOW)
    width = plots
    if legend:
        lines = sum(label.count("\n") + 1 for label in legend)
        box = figure.legend(
            legend.values(),
            legend.keys(),
            loc="center right",
            ncols=math.ceil(1.25 * LINE * lines / (height - 0.3)),
            frameon=False,
            fontsize=9,
        )
        with warnings.catch_warnings(action="ignore"):  # see `save`
            width += box.get_window_extent().width / figure.dpi
    text = wrapped(title, plots)
    head = 0.08 + LINE * len(text.splitlines())
    height += head
    figure.set_size_inches(width, height)
    figure.suptitle(text, x=(plots + LEFT / 2) / 2 / width, y=1 - 0.08 / height, fontsize=10)
    figure.subplots_adjust(
        left=LEFT / width,
        right=(plots - right) / width,
        bottom=BELOW / height,
        top=1 - (head + above) / height,
        wspace=LEFT / WIDTH,
        hspace=(BELOW + above) / HEIGHT,
    )
    return figure


def save(figure: Figure, stem: Path) -> None:
    """With TrueType fonts, as journals refuse matplotlib's Type 3."""
    fonts = logging.getLogger("fontTools")  # it remarks on the fonts' dates
    level = fonts.level
    fonts.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a note may be in any script
            figure.savefig(f"{stem}.png", dpi=150)
            figure.savefig(f"{stem}.pdf")
    finally:
        fonts.setLevel(level)
