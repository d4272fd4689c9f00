"""Where a job starts from: its own checkpoint, another run's flow, or nothing."""

import logging
from pathlib import Path
from typing import Any

from snfrun import theories
from snfrun.backends.program import stream_key
from snfrun.base.errors import InputError
from snfrun.base.text import shown
from snfrun.compute.build import build_flow
from snfrun.flow.flow import Flow
from snfrun.runs import more, stale
from snfrun.runs.job import Job
from snfrun.schema import registry
from snfrun.schema.settings import (
    FLOW_KEYS,
    Config,
    describe,
    differences,
    flow_differences,
    without_execution,
)
from snfrun.schema.upgrade import with_later_keys, without_later_defaults
from snfrun.storage.checkpoint import Checkpoint, load_checkpoint
from snfrun.storage.files import CHECKPOINT, RESULTS
from snfrun.storage.results import read_results
from snfrun.vetting.trial import users_components

log = logging.getLogger(__name__)


def inherit(job: Job, source: Checkpoint) -> Checkpoint:
    """The first checkpoint of a job that starts from another run's flow."""
    config = job.config.as_dict()
    same_protocol = not differences(source.config, config, ("protocol", "n_sb"))
    protocol = source.protocol if same_protocol else {}
    # By content and not by path, so that the same commands give the same numbers anywhere.
    stored = without_later_defaults(source.config)
    settings = [stored[key] for key in (*FLOW_KEYS, "train", "seed")]
    origin = str(stream_key(job.command, source.origin, settings, len(source.history)))
    return Checkpoint(job.command, config, source.couplings, protocol=protocol, origin=origin)


def load_weights(flow: Flow, checkpoint: Checkpoint, origin: object) -> None:
    try:
        flow.couplings.load_state_dict(checkpoint.couplings)
        if checkpoint.protocol:
            flow.protocol.load_state_dict(checkpoint.protocol)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"the weights in {origin} do not fit this flow: {reason}") from None


def trains_further(job: Job, checkpoint: Checkpoint) -> bool:
    return job.command == "train" and job.config.train.steps > checkpoint.config["train"]["steps"]


def _more_wanted(job: Job, checkpoint: Checkpoint) -> dict[str, Any]:
    """The keys by which a job asks its folder's run for more statistics. Any other is refused."""

    def compared(stored: dict[str, Any]) -> tuple[dict[str, tuple[Any, Any]], dict[str, Any]]:
        here = job.config.as_dict() | {"command": job.command}
        changes = without_execution(differences(stored | {"command": checkpoint.command}, here))
        wanted = more.asked_for(changes)
        free = [*wanted, "measure.extended", *["train.steps"] * trains_further(job, checkpoint)]
        return {key: pair for key, pair in changes.items() if key not in free}, wanted

    rivals = [compared(checkpoint.config)]
    if checkpoint.solving:  # the job may repeat the request, in place of the choice
        rivals.append(compared(with_later_keys(checkpoint.solving["request"])))
    changes, wanted = min(rivals, key=lambda rival: [*map(len, rival)])
    if changes:
        raise InputError(
            f"{shown(job.folder)} holds a different run: {describe(changes)}. Use another folder; "
            "run=FOLDER starts a new run from this one's flow. For more statistics, resume it with "
            "a larger measure.n_meas or a smaller measure.target_error."
        )
    return wanted


def _check_plugins(job: Job, stored: Checkpoint, origin: str) -> None:
    """A name may stand for a user's component in one run, and for a built-in one in another."""
    mine = users_components(job.config)
    for kind in registry.COMPONENTS:
        choice = f"{kind}={stored.config[kind]['name']}"
        if getattr(job.config, kind)["name"] != stored.config[kind]["name"]:
            continue
        if choice in stored.plugins and choice not in mine:
            raise InputError(f"{origin} uses your own {choice}: load it with --plugin.")
        if choice in mine and choice not in stored.plugins:
            raise InputError(f"{origin} uses snfrun's own {choice}: leave out your plugin.")


def _check_source(job: Job, source: Checkpoint, config: Config) -> None:
    here, origin = config.as_dict(), shown(Path(str(config.run)))
    _check_plugins(job, source, origin)
    portable = theories.described(config.theory).portable_layers
    fixed: tuple[str, ...] = (
        ("coupling",)
        if portable and config.n_ab and source.config["n_ab"]
        else ("n_ab", "coupling")
    )
    fixed += ("train",) if job.command == "measure" else ()
    if changes := differences(source.config, here, fixed):
        raise InputError(
            f"{describe(changes)} would change the trained layers of {origin}. "
            "Leave that out, or train a new flow without run=."
        )
    if config.n_ab and (changes := differences(source.config, here, ("action",))).get(
        "action.name"
    ):
        raise InputError(
            f"the layers of {origin} were trained for action={changes['action.name'][0]}. "
            "Train a new flow without run=."
        )
    resized, name = differences(source.config, here, ("lattice",)), config.coupling["name"]
    if config.n_ab and "lattice.dim" in resized:
        raise InputError(
            f"the layers of {origin} were trained in another dimension: {describe(resized)}. "
            "Train a new flow without run=."
        )
    if (
        resized
        and config.n_ab
        and not registry.lookup("coupling", name, config.theory).size_independent
    ):
        raise InputError(
            f"the {name} coupling of {origin} is tied to its lattice: {describe(resized)}. "
            "Only translation-equivariant couplings, such as cnn and stencil, change size."
        )


def starting_point(job: Job) -> Checkpoint:
    """The checkpoint from which a job goes on: its folder's, its source run's, or a blank one."""
    finished = (job.folder / RESULTS).exists()
    if finished:
        read_results(job.folder / RESULTS, only=())
    if (job.folder / CHECKPOINT).exists():
        checkpoint = load_checkpoint(job.folder)
        _check_plugins(job, checkpoint, shown(job.folder))
        if wanted := _more_wanted(job, checkpoint):
            more.reopen(job, checkpoint, wanted)
        further = trains_further(job, checkpoint)
        if further or not more.is_finished(job.folder, checkpoint):
            stale.check_resumable(job.folder, checkpoint, keeps_samples=not further)
        return checkpoint
    if finished:
        raise InputError(
            f"{shown(job.folder)} holds results but no {CHECKPOINT}. Use another folder."
        )
    if job.config.run is None:
        return Checkpoint(job.command, job.config.as_dict())
    source = load_checkpoint(Path(job.config.run))
    _check_source(job, source, job.config)
    stale.check_layers(Path(job.config.run), source)
    load_weights(build_flow(job.config), source, Path(job.config.run) / CHECKPOINT)
    return inherit(job, source)


def remark_on_source(job: Job) -> None:
    """Say what a user might not expect of a flow taken from another run."""
    origin, config = Path(str(job.config.run)), job.config.as_dict()
    source = load_checkpoint(origin)
    log.info("Taking the flow from %s.", shown(origin))
    if not (origin / RESULTS).exists():
        log.warning("That run is unfinished: it has trained for %d steps.", len(source.history))
    if changes := flow_differences(source.config, config):
        log.info("It was trained for other settings: %s.", describe(changes))
