"""Drawing estimates against settings."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from snfrun.base.errors import InputError, unknown_name
from snfrun.report import style
from snfrun.report.curves import SIZES, Panel, Spot, arrange
from snfrun.report.rows import (
    ACTION,
    LATTICE,
    Label,
    among,
    in_order,
    ordered,
    shapes_the_run,
    varying,
)
from snfrun.report.style import COLOURS, MARKERS, POINTS
from snfrun.report.words import as_text, axis_label, in_common, phrases, short
from snfrun.theories import OBSERVABLES

# A figure's panels, by the estimate on the y axis and the settings in the title.
Panels = dict[tuple[str, Label], Panel]
MAX_TICKS = 8


def _physics() -> list[str]:
    observables = [name for name, observable in OBSERVABLES.items() if observable.drawn]
    return ["free_energy", "delta_free_energy", *observables]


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


def _shared(labels: Sequence[Label]) -> Label:
    return tuple(pair for pair in labels[0] if all(pair in label for label in labels))


def _phrases(label: Label, without: Label) -> list[str]:
    return phrases(tuple(pair for pair in label if pair not in without))


def _draw(spots: Sequence[Spot], x: str, panels: Panels) -> Figure:
    labels = ordered({label for panel in panels.values() for label in panel})
    couplings = _shared([title for _, title in panels])
    same = _shared(labels)
    if x not in SIZES and any(pair[0] in LATTICE for s in labels for pair in s if pair not in same):
        same = tuple(pair for pair in same if pair[0] not in LATTICE)  # the legend names lattices
    figure, grid = style.panels(len(panels))
    handles = {}
    notes: dict[str, Any] = {}
    for axes, ((y, title), panel) in zip(grid, panels.items(), strict=True):
        places = _places(axes, {point.x for points in panel.values() for point in points})
        for label, points in panel.items():
            at, values = [places[p.x] for p in points], [p.y.value for p in points]
            number = labels.index(label)
            look = {
                "color": COLOURS[number % len(COLOURS)],
                "marker": MARKERS[number % len(MARKERS)],
            }
            handles[label] = axes.errorbar(
                at, values, [p.y.error for p in points], **look, **POINTS
            )
            notes |= style.mark_unreliable(axes, at, values, [p.reliable for p in points])
        axes.set(xlabel=axis_label(x), ylabel=axis_label(y))
        style.set_title(axes, _phrases(title, couplings))
    legend = {style.wrapped(_phrases(s, same)): handles[s] for s in labels if len(labels) > 1}
    named = [x, *(key for key, _ in (*couplings, *labels[0]))]
    lattices = _lattices(spots) if x in SIZES else []
    heading = lattices + phrases(same + couplings) + in_common((s.settings for s in spots), named)
    return style.finish(figure, heading, legend | notes)


def _lattices(spots: Sequence[Spot]) -> list[str]:
    """What an axis of sizes leaves unsaid."""
    extents = {(s.setting("lattice.size"), s.settings["lattice.nt"]) for s in spots}
    if all(ns == nt for ns, nt in extents):
        return ["N_s = N_t"]
    if all(len({*extent}) > 1 for extent in zip(*extents, strict=True)):
        return [f"(N_s, N_t) = {', '.join(map(str, sorted(extents)))}"]
    return []


def _fits(name: str, panels: Panels) -> bool:
    series = {label for panel in panels.values() for label in panel}
    return bool(panels) and style.has_room(name, len(panels), len(series))


def figure_of(
    name: str, spots: Sequence[Spot], x: str, y: str, *, insist: bool = False
) -> Iterator[tuple[str, Figure]]:
    """One figure, if the runs support it."""
    panels = {(y, title): panel for title, panel in arrange(spots, x, y, insist=insist).items()}
    if _fits(name, panels):
        yield name, _draw(spots, x, panels)


def _name(x: str, y: str) -> str:
    key = x.removeprefix("action.").removeprefix("lattice.")
    return re.sub(r"\W", "_", f"{y}_by_{key}")


def _moving(spots: Sequence[Spot]) -> list[str]:
    """The couplings that vary or, if none does, the size."""
    keys = varying(spot.settings for spot in spots)
    extents: list[str] = [key for key in ("lattice.ns", "lattice.nt") if key in keys]
    if all(spot.setting("lattice.size") == spot.settings["lattice.nt"] for spot in spots):
        extents = ["lattice.size"] if extents else []
    return [key for key in keys if key.startswith("action.")] or extents[:1]


def by_default(spots: Sequence[Spot]) -> Iterator[tuple[str, Figure]]:
    """The physics against each coupling that varies, or else the free energy against the size."""
    for x in _moving(spots):
        for y in _physics() if among(x, ACTION) else _physics()[:2]:
            yield from figure_of(_name(x, y), spots, x, y)


def requested(spots: Sequence[Spot], xs: Sequence[str], ys: Sequence[str]) -> list[tuple[str, str]]:
    """The (x, y) of the figures that --x and --y ask for. Refuses what cannot be drawn."""
    names = {name for spot in spots for name in spot.names}
    keys = {*SIZES, *(key for spot in spots for key in spot.settings)}
    differing = varying(spot.settings for spot in spots)
    for y in ys:
        if y not in names:
            raise unknown_name("scalar estimate for --y", y, names)
    for x in xs:
        if x not in keys:
            raise unknown_name("setting for --x", x, [*differing, *SIZES])
        if len({spot.setting(x) for spot in spots} - {None}) < 2:
            instead = f"Choose one that varies: {', '.join(differing)}." if differing else ""
            raise InputError(f"--x {x} has one value in these runs. {instead or 'Give more runs.'}")
    xs = xs or _moving(spots) or [*filter(shapes_the_run, differing), *differing][:1]
    if not xs:
        raise InputError("no setting varies in these runs, so --y has no axis. Give more runs.")
    wanted = [(x, y) for x in xs for y in ys or _physics() if y in names]
    possible = [(x, y) for x, y in wanted if arrange(spots, x, y, insist=True)]
    for y in ys:
        if y not in {name for _, name in possible}:
            raise InputError(f"--y {y} is finite at fewer than two values of {' or '.join(xs)}.")
    return possible


def on_request(
    spots: Sequence[Spot], axes: Sequence[tuple[str, str]]
) -> Iterator[tuple[str, Figure]]:
    for x, y in axes:
        yield from figure_of(_name(x, y), spots, x, y, insist=True)
