"""Drawing estimates against settings."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from snfrun.base.errors import InputError, unknown_name
from snfrun.report import style
from snfrun.report.binder import Pair
from snfrun.report.curves import ERROR, SIZES, Panel, Spot, arrange
from snfrun.report.panels import Sheet
from snfrun.report.peaks import Peak
from snfrun.report.rows import ACTION, Label, among, dim_of, shapes_the_run, varying
from snfrun.report.seeds import OF_THE_FLOW
from snfrun.report.words import axis_label, in_common
from snfrun.stats.crossing import Crossing
from snfrun.theories import OBSERVABLES

Axes = tuple[str, str]  # a setting, and the estimate that is drawn against it


def _physics() -> list[str]:
    observables = [name for name, o in OBSERVABLES.items() if o.drawn or o.peaks]
    return ["free_energy", "delta_free_energy", *observables]


def _window(crossings: Sequence[Crossing]) -> tuple[float, float]:
    """Wide enough to see the bands part."""
    reach = max(max(4 * one.x.error, (one.high - one.low) / 5) for one in crossings)
    places = [one.x.value for one in crossings]
    return min(places) - reach, max(places) + reach


def _draw(
    spots: Sequence[Spot], x: str, y: str, panels: dict[Label, Panel], marks: Sequence[Pair | Peak]
) -> Figure:
    """A panel with crossings comes a second time, as a close view of them."""
    views: list[tuple[Label, Any]] = [(title, None) for title in panels]
    found: dict[Label, list[tuple[str, Crossing]]] = {}
    for title in panels:
        here = [m for m in marks if (m.name, m.along) == (y, x) and {*title} <= {*m.fixed}]
        crossings = [m.crossing for m in here if isinstance(m, Pair) and m.crossing]
        found[title] = [("crossing", crossing) for crossing in crossings if crossing.resolved]
        if found[title]:
            views.append((title, _window([crossing for _, crossing in found[title]])))
        found[title] += [
            ("peak", m.place) for m in here if isinstance(m, Peak) and m.place.resolved
        ]
    sheet = Sheet([(title, panels[title]) for title, _ in views])
    smooth = among(x, ACTION) and y not in (*OF_THE_FLOW, ERROR)
    for number, (title, window) in enumerate(views):
        settings = [dict(title + label) for label in panels[title]]
        dim = dim_of(settings) if "lattice.dim" in settings[0] else None
        names = axis_label(x), axis_label(y, dim)
        axes = sheet.draw(number, title, panels[title], names, smooth=smooth, window=window)
        for name, place in found[title]:
            sheet.mark(axes, name, place.x, place.y)
    shared = in_common((spot.settings for spot in spots), {x, *sheet.named})
    return sheet.finish(_lattices(spots) if x in SIZES else [], shared)


def _lattices(spots: Sequence[Spot]) -> list[str]:
    """What an axis of sizes leaves unsaid."""
    extents = {(s.setting("lattice.size"), s.settings["lattice.nt"]) for s in spots}
    if all(ns == nt for ns, nt in extents):
        return ["N_s = N_t"]
    if all(len({*extent}) > 1 for extent in zip(*extents, strict=True)):
        return [f"(N_s, N_t) = {', '.join(map(str, sorted(extents)))}"]
    return []


def figure_of(
    name: str,
    spots: Sequence[Spot],
    axes: Axes,
    marks: Sequence[Pair | Peak] = (),
    insist: bool = False,
) -> Iterator[tuple[str, Figure]]:
    """One figure, if the runs support it."""
    panels = arrange(spots, *axes, insist=insist)
    series = {label for panel in panels.values() for label in panel}
    if panels and style.has_room(name, len(panels), len(series)):
        yield name, _draw(spots, *axes, panels, marks)


def _moving(spots: Sequence[Spot]) -> list[str]:
    """The couplings that vary or, if none does, the size."""
    keys = varying(spot.settings for spot in spots)
    extents: list[str] = [key for key in ("lattice.ns", "lattice.nt") if key in keys]
    if all(spot.setting("lattice.size") == spot.settings["lattice.nt"] for spot in spots):
        extents = ["lattice.size"] if extents else []
    return [key for key in keys if key.startswith("action.")] or extents[:1]


def by_default(spots: Sequence[Spot]) -> list[Axes]:
    """The physics against each coupling that varies, or else the free energy against the size."""
    physics = _physics()
    return [(x, y) for x in _moving(spots) for y in (physics if among(x, ACTION) else physics[:2])]


def requested(spots: Sequence[Spot], xs: Sequence[str], ys: Sequence[str]) -> list[Axes]:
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


def figures(
    spots: Sequence[Spot],
    wanted: Sequence[Axes],
    pairs: Sequence[Pair],
    peaks: Sequence[Peak],
    insist: bool = False,
) -> Iterator[tuple[str, Figure]]:
    for x, y in wanted:
        name = style.file_name(f"{y}_by_{x.removeprefix('action.').removeprefix('lattice.')}")
        yield from figure_of(name, spots, (x, y), [*pairs, *peaks], insist)
