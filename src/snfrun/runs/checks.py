"""What is refused before a job computes or writes anything."""

import contextlib
import logging
from dataclasses import replace
from pathlib import Path

import torch

from snfrun import registry
from snfrun.errors import InputError
from snfrun.physics.lattice import Lattice
from snfrun.runs import machine, trial
from snfrun.runs.build import build_flow, component, inherit, load_weights
from snfrun.runs.job import Job, shown
from snfrun.settings import EXECUTION_KEYS, FLOW_KEYS, Config, describe, differences
from snfrun.storage.checkpoint import Checkpoint, load_checkpoint
from snfrun.storage.files import CHECKPOINT, RESULTS
from snfrun.storage.results import read_results

log = logging.getLogger(__name__)


def _memory_needs(job: Job) -> dict[str, float]:
    """Rough peak bytes, by the keys that drive them."""
    config, measure = job.config, job.config.measure
    lattice, layers = Lattice(config.lattice.ns, config.lattice.nt), 2 * config.n_ab
    weights, hidden = 0, 1
    with torch.device("meta"), contextlib.suppress(NotImplementedError, RuntimeError):
        if layers:  # a user's layer may not build without data; then its weights go uncounted
            layer = component(config, "coupling", lattice, 0)
            weights, hidden = sum(p.numel() for p in layer.parameters()), layer.hidden_fields
    threads = config.threads or machine.available_cpus()
    training, fields = job.command == "train" and layers > 0, 8 + hidden
    if training:
        taped = layers if config.train.gradient == "full" else layers / max(config.n_sb, 1) + 2
        fields += int(taped * (3 + hidden)) + config.n_sb * config.update.get("sweeps", 1)
    count = measure.max_n_meas if measure.target_error else measure.n_meas
    return {
        "lattice.ns, lattice.nt, n_ab and n_sb": lattice.volume
        * (64 * threads * fields + 4 * layers),
        "n_ab and the coupling's size": 4 * weights * layers * (8 + 3 * threads if training else 3),
        "train.batch_size": 32 * config.train.batch_size * training,
        "n_sb with measure.scan": 300_000 * config.n_sb * measure.scan,
        "measure.max_n_meas" if measure.target_error else "measure.n_meas": count
        * (32 + 64 * measure.reverse + 256 * measure.independence_mh),
    }


def check_machine(job: Job) -> str | None:
    """Returns the identity of the GPU that the job will use, if any."""
    device = machine.choose(job.config)[0]
    needs, limit = _memory_needs(job), machine.available_bytes()
    if sum(needs.values()) > limit:
        raise InputError(
            f"this run needs about {sum(needs.values()) / 1e9:.3g} GB of memory, and the limit "
            f"here is {limit / 1e9:.3g} GB. Most of it is for {max(needs, key=needs.__getitem__)}."
        )
    return str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None


def check_devices(gpus: list[str | None]) -> None:
    """`gpus` has an entry for each rank."""
    if any(gpus) and (found := len(set(filter(None, gpus)))) < len(gpus):
        raise InputError(
            f"{len(gpus)} ranks would share {found} GPUs. Start one task a GPU, or use device=cpu."
        )


def check_flow(job: Job) -> None:
    """Let every component refuse its options. One affine block stands for all."""
    machine.check_names(job.config)
    with trial.blaming(foreign := trial.users_components(job.config)):
        flow = build_flow(replace(job, config=replace(job.config, n_ab=min(job.config.n_ab, 1))))
        flow.actions()
        if foreign:
            trial.try_out(flow)


def _check_same_run(job: Job, checkpoint: Checkpoint) -> None:
    changes = differences(
        checkpoint.config | {"command": checkpoint.command},
        job.config.as_dict() | {"command": job.command},
    )
    for key in EXECUTION_KEYS:
        changes.pop(key, None)
    if job.command == "train" and job.config.train.steps > checkpoint.config["train"]["steps"]:
        del changes["train.steps"]
    if changes:
        raise InputError(
            f"{shown(job.folder)} holds a different run: {describe(changes)}. Use another folder; "
            "run=FOLDER starts a new run from this one's flow."
        )


def _check_source(job: Job, source: Checkpoint, config: Config) -> None:
    here, origin = config.as_dict(), shown(Path(str(config.run)))
    fixed = ("n_ab", "coupling") + (("train",) if job.command == "measure" else ())
    if changes := differences(source.config, here, fixed):
        raise InputError(
            f"{describe(changes)} would change the trained layers of {origin}. "
            "Leave that out, or train a new flow without run=."
        )
    resized, name = differences(source.config, here, ("lattice",)), config.coupling["name"]
    if resized and config.n_ab and not registry.lookup("coupling", name).size_independent:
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
        _check_same_run(job, checkpoint)
        return checkpoint
    if finished:
        raise InputError(
            f"{shown(job.folder)} holds results but no {CHECKPOINT}. Use another folder."
        )
    if job.config.run is None:
        return Checkpoint(job.command, job.config.as_dict())
    source = load_checkpoint(Path(job.config.run))
    _check_source(job, source, job.config)
    load_weights(build_flow(job), source, Path(job.config.run) / CHECKPOINT)
    return inherit(job, source)


def remark_on_source(job: Job) -> None:
    """Say what a user might not expect of a flow taken from another run."""
    origin, config = Path(str(job.config.run)), job.config.as_dict()
    source = load_checkpoint(origin)
    log.info("Taking the flow from %s.", shown(origin))
    if not (origin / RESULTS).exists():
        log.warning("That run is unfinished: it has trained for %d steps.", len(source.history))
    if changes := differences(source.config, config, FLOW_KEYS):
        log.info("It was trained for other settings: %s.", describe(changes))
