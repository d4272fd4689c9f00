"""How settings and estimates are named in tables and figures."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from snfrun import theories
from snfrun.report.rows import ACTION, LATTICE, Label, label_of
from snfrun.theories import OBSERVABLES
from snfrun.words.notation import labels, lattice_name, symbol

MAX_TEXT = 40
_LEADS = {"from": "taken as 0 at", "row": "row"}  # for the keys of a label that are no settings
SYMBOLS = {"n_ab": "n_ab", "n_sb": "n_sb"}
SYMBOLS |= {"lattice.dim": "d", "lattice.ns": "N_s", "lattice.nt": "N_t"}
# Not the other coefficients of an action: a user's theory may have an option of such a name.
_COUPLINGS = {key.name for action in theories.ACTIONS.values() for key in fields(action)}
TEX = {  # § stands for the free energy's symbol
    **{f"action.{name}": theories.SYMBOLS[name][1] for name in _COUPLINGS},
    "n_ab": r"n_\mathrm{ab}",
    "n_sb": r"n_\mathrm{sb}",
    "lattice.ns": "N_s",
    "lattice.nt": "N_t",
    "lattice.size": "L",
    "lattice.volume": "V",
    "free_energy": "§",
    "free_energy_error": r"\Delta(§)",
    "delta_free_energy": "§-§_0",
    "log_z": r"\ln Z",
    "delta_log_z": r"\ln(Z/Z_0)",
    "work_mean": r"\langle w\rangle",
}


def printable(value: Any) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def short(value: Any, most: int = MAX_TEXT) -> str:
    """With both ends of a long text, which tell paths and lists apart best."""
    text, half = printable(value), most // 2
    return text if len(text) <= most else f"{text[:half]}…{text[1 - half :]}"


def as_text(text: object) -> str:
    """Between two dollar signs matplotlib would see a formula."""
    return str(text).replace("$", r"\$")


def heading(name: str, dim: int | None = None) -> str:
    """Of an estimate in a table."""
    return OBSERVABLES[name].label if name in OBSERVABLES else labels(dim).get(name, name)


def axis_label(name: str, dim: int | None = None) -> str:
    """Of an estimate or a setting."""
    tex = OBSERVABLES[name].tex if name in OBSERVABLES else TEX.get(name)
    f = "af" if dim == 1 else f"a^{dim or 'd'}f"
    return f"${tex.replace('§', f)}$" if tex else as_text(heading(name).removeprefix("action."))


def setting_symbol(key: str) -> str:
    name = key.removeprefix("action.")
    return SYMBOLS.get(key) or (symbol(name) if name in _COUPLINGS else name)


def lattice_of(settings: Mapping[str, Any]) -> str:
    lattice = {key.removeprefix("lattice."): value for key, value in label_of(settings, LATTICE)}
    return lattice_name({"ns": lattice["nt"]} | lattice)


def phrases(label: Label) -> list[str]:
    """["16×8", "n_sb = 24", "update=hybrid"]"""
    settings, found = dict(label), []
    dim = settings.get("lattice.dim")
    if dim and "lattice.nt" in settings and (dim == 1 or "lattice.ns" in settings):
        found.append(lattice_of(settings))
        settings = {key: value for key, value in label if key not in LATTICE}
    for key, value in settings.items():
        if (key in SYMBOLS or key.startswith("action.")) and type(value) in (int, float):
            found.append(f"{setting_symbol(key)} = {value:.10g}")
        elif key in _LEADS:
            found.append(f"{_LEADS[key]} {printable(value)}")
        else:
            found.append(short(value) if key in ("action", "coupling") else f"{key}={short(value)}")
    return found


def in_common(settings: Iterable[Mapping[str, Any]], besides: Iterable[str] = ()) -> list[str]:
    """The phrases for what a figure's runs share of their lattice, couplings and note."""
    first, *others = settings
    named = {*besides}
    keys = [key for key, _ in label_of(first, (*LATTICE, *ACTION, "note")) if key not in named]
    shared = [key for key in keys if all(one.get(key) == first.get(key) for one in others)]
    label = tuple((key, first[key]) for key in shared)
    note = [printable(value) for key, value in label if key == "note" and value]
    return phrases(tuple(pair for pair in label if pair[0] != "note")) + note
