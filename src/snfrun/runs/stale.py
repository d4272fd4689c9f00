"""Keeping the numbers of a user's earlier code apart from those of the present code."""

from dataclasses import replace
from pathlib import Path

from snfrun.base.errors import InputError
from snfrun.base.text import shown
from snfrun.compute.measure import stored_columns
from snfrun.compute.saved import Saved
from snfrun.physics.observables import own_names
from snfrun.runs.job import command_line
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.schema.upgrade import with_later_keys
from snfrun.storage.checkpoint import Checkpoint
from snfrun.storage.files import RESULTS
from snfrun.storage.results import read_results
from snfrun.vetting import fingerprints


def _probed(checkpoint: Checkpoint) -> Config:
    """The same from a run's start to its end. solve changes its flow, and may add layers."""
    config = Config.of(with_later_keys(checkpoint.solving.get("request", checkpoint.config)))
    return replace(config, n_ab=1) if checkpoint.command == "solve" else config


def note_behaviour(checkpoint: Checkpoint) -> None:
    checkpoint.fingerprints = fingerprints.take(_probed(checkpoint))


def _changed(checkpoint: Checkpoint, components: list[str], observables: list[str]) -> list[str]:
    labels = components + fingerprints.of_observables(observables)
    return fingerprints.changed(checkpoint.fingerprints, _probed(checkpoint), labels)


def _in_words(labels: list[str]) -> str:
    pairs = (label.split("=") for label in labels)
    return " and ".join(f"the {kind} {name!r}" for kind, name in pairs)


def _afresh(folder: Path, changed: list[str]) -> str:
    """Trained layers serve anything but another layer."""
    if any(label.startswith("coupling=") for label in changed):
        return "train a new flow in another folder"
    again = command_line("measure", f"run={shown(folder)}")
    return f"measure afresh in another folder, with your plugins: {again}"


def check_resumable(folder: Path, checkpoint: Checkpoint, keeps_samples: bool) -> None:
    """An observable matters only once there are samples of it."""
    measured = own_names(stored_columns(checkpoint)) if keeps_samples else []
    pilots = [Saved(**pilot) for pilot in checkpoint.solving.get("under_way", {}).values()]
    for name in measured + [name for pilot in pilots for name in own_names(stored_columns(pilot))]:
        if name not in registry.users("observable"):
            raise InputError(
                f"{shown(folder)} measures the observable {name!r}: load it with --plugin."
            )
    if changed := _changed(checkpoint, checkpoint.plugins, measured):
        unchosen = checkpoint.command == "solve" and "count" not in checkpoint.solving
        afresh = "solve again in another folder" if unchosen else _afresh(folder, changed)
        raise InputError(
            f"{_in_words(changed)} changed since {shown(folder)} was run, so going on would mix "
            f"old numbers with new ones. Undo the change, or {afresh}"
        )


def check_layers(origin: Path, source: Checkpoint) -> None:
    """A new run takes only weights from its source, so all else may have changed."""
    layers = [label for label in source.plugins if label.startswith("coupling=")]
    if source.config["n_ab"] and (changed := _changed(source, layers, [])):
        raise InputError(
            f"{_in_words(changed)} changed since {shown(origin)} was trained, so those weights "
            "are for another layer. Undo the change, or train a new flow without run=."
        )


def of_finished(folder: Path, checkpoint: Checkpoint) -> str | None:
    """What in a finished run's results is not as the user's code would now give it."""
    attributes = read_results(folder / RESULTS, only=()).attributes
    measured, mine = attributes.get("own_observables", "").split(", "), registry.users("observable")
    changed = _changed(checkpoint, checkpoint.plugins, [name for name in mine if name in measured])
    added = fingerprints.of_observables(name for name in mine if name not in measured)
    faults = [f"are from before {_in_words(changed)} changed"] if changed else []
    faults += [f"lack {_in_words(added)}"] if added else []
    if not faults:
        return None
    return (
        f"The run in {shown(folder)} was already finished, and is stale: its results "
        f"{', and '.join(faults)}. For new ones, {_afresh(folder, changed)}"
    )


def of_measurement(folder: Path, checkpoint: Checkpoint) -> str | None:
    """What a measurement under way will lack, as its earlier fields are gone."""
    columns = stored_columns(checkpoint)
    added = [name for name in registry.users("observable") if name not in own_names(columns)]
    if not (columns and added):
        return None
    return (
        f"The measurement in {shown(folder)} began without "
        f"{_in_words(fingerprints.of_observables(added))}, and goes on as it began. "
        f"For all the observables, {_afresh(folder, [])}"
    )
