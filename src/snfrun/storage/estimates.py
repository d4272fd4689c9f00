"""The estimates of a result file by name, and the doubts of files that do not store them."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

_OWN = (
    "An observable of your own is measured only if it is registered in the process that runs the "
    "job: a worker of joblib or multiprocessing must register it itself, as with --plugin. One "
    "that was added after the run had finished needs a new measurement, into a new folder."
)
NO_SCAN = "The run made no scan: that takes measure.scan=true or measure.scan_at."
NO_SLOPES = "Slopes come with measure.scan_at, along a coupling of a built-in theory."
_NEEDS = {
    "log_z_reverse": "measure.reverse=true",
    "log_z_bar": "measure.reverse=true",
    "log_z_lower": "measure.round_trip=true",
    "log_z_upper": "measure.round_trip=true",
    "log_z_second": "snfrun solve",
}


class Named(dict[str, Any]):
    """A dict that explains why it lacks a name."""

    place, if_empty = "this result", NO_SCAN

    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"{self.place} has no {name!r}. {self._why_not(str(name))}")

    def _why_not(self, name: str) -> str:
        if not self:
            return self.if_empty
        if f"delta_{name}" in self:
            return f"Z₀ is unknown or the run is relative, so there is only delta_{name}."
        held = f"It has {', '.join(self)}."
        if name.startswith("mh_") and "mh_acceptance" not in self:
            return f"A run's estimates have that with measure.independence_mh=true. {held}"
        if needs := _NEEDS.get(name.removeprefix("delta_")):
            return f"A run's estimates have that with {needs}. {held}"
        hints = [f"Did you mean {near}?" for near in difflib.get_close_matches(name, list(self), 1)]
        return " ".join([*hints, _OWN, held])


def named(place: str, if_empty: str = NO_SCAN) -> Named:
    estimates = Named()
    estimates.place, estimates.if_empty = place, if_empty
    return estimates


def _advice(diagnostics: Mapping[str, Any]) -> str:
    return " ".join(diagnostics["advice"].splitlines()) or "The run is unreliable."


def doubts_from_verdict(name: str, diagnostics: Mapping[str, Any]) -> dict[str, Any]:
    doubts = {} if diagnostics["reliable"] else {_advice(diagnostics): True}
    if name.endswith("log_z_reverse") and not diagnostics.get("reverse_reliable", True):
        doubts["The weights of the reverse trajectories are too uneven for this estimate."] = True
    if name.endswith("log_z_bar") and not diagnostics.get("bar_reliable", True):
        doubts["BAR needs thermalised reverse trajectories that overlap the forward ones."] = True
    return doubts


def doubts_along_scan(reliable: Any, diagnostics: Mapping[str, Any]) -> dict[str, Any]:
    """`reliable` has each point's verdict, or is None if they share that of the run."""
    if reliable is None:
        return doubts_from_verdict("", diagnostics)
    by_the_run = np.zeros(len(reliable), bool)
    by_the_run[-1] = not diagnostics["reliable"]
    doubts = {
        "The run's checks failed at this point of the scan.": ~(reliable | by_the_run),
        _advice(diagnostics): by_the_run,
    }
    return {doubt: where for doubt, where in doubts.items() if where.any()}
