"""The figures of users' observables that are arrays, such as a histogram."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from snfrun.report import style
from snfrun.report.curves import Panel, Point, Spot
from snfrun.report.panels import Legend, Sheet
from snfrun.report.rows import THEORY, Label, grouped, label_of, ordered
from snfrun.report.words import as_text, phrases
from snfrun.stats.combination import weighted_mean
from snfrun.stats.jackknife import Estimate, is_doubted

log = logging.getLogger(__name__)

MAX_LISTS = 14  # in one panel
MAX_ROWS = len(style.COLOURS)  # of an array that is drawn row by row, and not as a map


def _rows(array: Estimate) -> list[list[Point]]:
    """Along its last axis."""
    parts = (array.value, array.error, is_doubted(array))
    rows = zip(*(np.reshape(part, (-1, array.value.shape[-1])) for part in parts), strict=True)
    return [
        [
            Point(i, Estimate(value, error), not is_in_doubt)
            for i, (value, error, is_in_doubt) in enumerate(zip(*row, strict=True))
        ]
        for row in rows
    ]


def _as_points(name: str, arrays: dict[Label, Estimate]) -> Figure:
    """Lists share one panel. Tables get one each, with a series for each row."""
    panels: dict[Label, Panel] = {}
    for label, array in arrays.items():
        indices = (", ".join(map(str, index)) for index in np.ndindex(array.value.shape[:-1]))
        for index, points in zip(indices, _rows(array), strict=True):
            title, series = (label, (("row", index),)) if index else ((), label)
            panels.setdefault(title, {})[series] = points
    sheet = Sheet(list(panels.items()))
    for number, (title, panel) in enumerate(panels.items()):
        sheet.draw(number, title, panel, ("column" if title else "index", as_text(name)))
    return sheet.finish()


def _as_maps(name: str, arrays: dict[Label, Estimate]) -> Figure:
    """All on one scale of colours. Further axes of an array count as rows."""
    figure, grid = style.panels(len(arrays))
    values = np.ma.masked_invalid(np.concatenate([a.value.ravel() for a in arrays.values()]))
    notes: Legend = {}
    for axes, (label, array) in zip(grid, arrays.items(), strict=True):
        shape = (-1, array.value.shape[-1])
        scale = {"vmin": values.min(), "vmax": values.max()}
        image = axes.imshow(array.value.reshape(shape), aspect="auto", origin="lower", **scale)
        bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)), format="%.2g")
        bar.ax.tick_params(labelsize=7, length=2, pad=1)
        rows, columns = np.nonzero(is_doubted(array).reshape(shape))
        notes |= style.mark_unreliable(axes, columns, rows, np.zeros(len(rows)))
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(integer=True)
        axes.grid(visible=False)
        style.set_title(axes, [*phrases(label), f"errors ≤ {np.max(array.error):.2g}"])
    return style.finish(figure, [name], notes, right=0.6)


def figures(spots: Sequence[Spot]) -> Iterator[tuple[str, Figure]]:
    """One for each observable. Runs of one theory are averaged."""
    found = [(name, spot, array) for spot in spots for name, array in spot.arrays.items()]
    for name, entries in grouped(found, lambda entry: entry[0]).items():
        arrays = {}
        for label, same in grouped(entries, lambda e: label_of(e[1].settings, THEORY)).items():
            same = [entry for entry in same if entry[1].reliable] or same
            shape = same[0][2].value.shape
            arrays[label] = weighted_mean([a for *_, a in same if a.value.shape == shape]).judged
        labels, stem = ordered(arrays), style.file_name(f"array_{name}")
        rows = max(array.value.size // array.value.shape[-1] for array in arrays.values())
        room = MAX_LISTS if rows == 1 else style.MAX_PANELS
        if len(labels) > room:
            log.warning("%s shows %d of %d points. arrays.csv has all.", stem, room, len(labels))
            labels = [labels[round(i)] for i in np.linspace(0, len(labels) - 1, room)]
        draw = _as_points if rows <= MAX_ROWS else _as_maps
        yield stem, draw(name, {label: arrays[label] for label in labels})
