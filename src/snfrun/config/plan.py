"""Expanding a command line into its jobs, and checking every one before the first starts."""

import hashlib
import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from snfrun.config import overrides, values
from snfrun.config.compose import HYDRA_ERRORS, compose, explain, select, stored_primary, typed
from snfrun.errors import InputError
from snfrun.runs.find import find_flow
from snfrun.runs.job import Job
from snfrun.runs.start import starting_point
from snfrun.settings import EXECUTION_KEYS, TrainConfig
from snfrun.storage import lock
from snfrun.storage.checkpoint import load_checkpoint
from snfrun.storage.files import CHECKPOINT, check_writable
from snfrun.vetting import capacity, trial

MAX_JOBS = 10_000
MAX_NAME = 150


@dataclass(frozen=True)
class Request:
    command: str
    overrides: Sequence[str]
    primary: str
    multirun: bool = False
    plugins: tuple[str, ...] = ()
    shard: tuple[int, int] | None = None
    ranks: int = 1


class PlannedJob(NamedTuple):
    job: Job
    primary: str
    overrides: list[str]


class Plan(NamedTuple):
    jobs: list[PlannedJob]
    overrides: list[str]
    sweep_folder: Path | None
    local: bool  # whether the jobs run in this process


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _job_name(job: Sequence[str], swept: set[str]) -> str:
    """Its overrides, less those that may change when a run is resumed."""
    words = []
    for override in job:
        key, value = _key(override), override.partition("=")[2]
        if key in swept or not (key in (*EXECUTION_KEYS, "train.steps") or key.startswith("hydra")):
            if key in overrides.RUN_KEYS:
                value = f"{Path(value[1:-1]).name}-{hashlib.sha256(value.encode()).hexdigest()[:4]}"
            words.append(f"{key}={value}")
    name = re.sub(r"[^\w=,.+-]+", "_", ",".join(sorted(words)), flags=re.ASCII) or "defaults"
    if len(name) > MAX_NAME:
        return f"{name[:MAX_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return name


def _absolute(folder: object) -> Path:
    return Path(os.path.abspath(os.path.expanduser(str(folder))))


def _with_flow(job: Job, given: Sequence[str]) -> Job:
    """`measure` without run= takes the newest finished run of its flow."""
    if job.command != "measure" or job.config.run or not job.config.n_ab:
        return job
    asked = {key for key in map(_key, given) if key.partition(".")[0] == "train"}
    if (job.folder / CHECKPOINT).exists():
        stored = load_checkpoint(job.folder).config
        run = stored.get("run")
    else:
        run, stored = find_flow(job.config, asked)
    taken = {k: v for k, v in stored["train"].items() if not asked & {"train", f"train.{k}"}}
    train = values.convert("train", job.config.as_dict()["train"] | taken, TrainConfig)
    return replace(job, config=replace(job.config, run=run and str(run), train=train))


def _plan_job(
    request: Request, given: list[str], composed: DictConfig, folder: Path | None = None
) -> PlannedJob:
    """`folder` is the job's own in a sweep, unless the config names another."""
    command, primary = request.command, request.primary
    run, resume = (select(composed, key) for key in overrides.RUN_KEYS)
    if run and resume:
        raise InputError(
            "give run= to start from a run's flow, or resume= to continue it; not both."
        )
    if run or resume:
        origin = overrides.run_folders("run" if run else "resume", str(run or resume))[0]
        checkpoint = load_checkpoint(origin)
        stored = checkpoint.config
        if run:  # a new run, perhaps on another machine
            stored = {key: value for key, value in stored.items() if key not in EXECUTION_KEYS}
        primary = stored_primary(stored, origin / CHECKPOINT)
        composed = compose(primary, given, composed.hydra.job.num)
    config = typed(composed)
    if resume:
        if any(_key(override) == "hydra.run.dir" for override in given):
            raise InputError("resume= continues in the run's own folder: leave out hydra.run.dir=.")
        command, folder = checkpoint.command, origin
    elif folder is None:
        folder = _absolute(select(composed, "hydra.run.dir"))
    elif (pattern := select(composed, "hydra.sweep.subdir")) != "auto":
        folder = _absolute(folder.parent / str(pattern))
    if run:
        config = replace(config, run=str(origin))
    return PlannedJob(Job(command, config, folder, request.plugins), primary, given)


def _check(planned: PlannedJob, local: bool, mine: bool) -> PlannedJob:
    job = planned.job
    if local:  # a cluster's nodes may have what this machine lacks
        with trial.blaming(trial.users_components(job.config)):
            capacity.check_machine(job.command, job.config)
    trial.check_flow(job.config)
    if mine:
        check_writable(job.folder, "hydra.run.dir= or, for a sweep, hydra.sweep.dir=")
        lock.check_free(job.folder)
        job = _with_flow(job, planned.overrides)
        starting_point(job)
    return planned._replace(job=job)


def _is_local(master: DictConfig, multirun: bool) -> bool:
    launcher, sweeper = (str(master.hydra[part]._target_) for part in ("launcher", "sweeper"))
    if not sweeper.endswith(".BasicSweeper"):
        raise InputError("only hydra/sweeper=basic is supported: all jobs must be known up front.")
    local = launcher.endswith(".BasicLauncher")
    if not local and not multirun:
        raise InputError("a hydra/launcher is used only with -m; add it, even for a single job.")
    if launcher.endswith(".SlurmLauncher") and not shutil.which("sbatch"):
        raise InputError("the SLURM launcher needs sbatch, which is not on PATH here.")
    return local


def _check_mode(request: Request, given: list[str], multirun: bool, local: bool) -> None:
    """Refuse what Hydra would pass over in silence."""
    used, unused = overrides.FOLDER_KEYS[:: -1 if multirun else 1]
    if unused in map(_key, given):
        raise InputError(
            f"{unused} does nothing {'in' if multirun else 'outside'} a sweep (-m): use {used}."
        )
    if request.shard and not (multirun and local):
        raise InputError("--shard picks jobs of a sweep to run here: it needs -m, and no launcher.")
    if request.ranks > 1 and not local:
        raise InputError("start a hydra/launcher from one process, not under srun or torchrun.")


def _expand(request: Request) -> Plan:
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    # As in Hydra, the last of two overrides of a key wins.
    given = list({_key(o): o for o in map(overrides.normalise, request.overrides)}.values())
    parsed = [overrides.parse(parser, override) for override in given]
    master = compose(
        request.primary, [o.input_line or "" for o in parsed if not o.is_sweep_override()]
    )
    multirun = request.multirun or master.hydra.mode == RunMode.MULTIRUN
    local = _is_local(master, multirun)
    _check_mode(request, given, multirun, local)
    for override in parsed:
        if override.is_sweep_override() and (not multirun or override.is_hydra_override()):
            raise overrides.refuse_sweep(override)
    if not multirun:
        return Plan([_plan_job(request, given, master)], given, None, local)

    grid = select(master, "hydra.sweeper.params") or {}
    axes = [overrides.parse(parser, f"{key}={choices}") for key, choices in grid.items()]
    axes += [override for override in parsed if not override.is_hydra_override()]
    overrides.check_size(axes, MAX_JOBS)
    jobs = BasicSweeper.split_arguments(axes, None)[0]
    swept = {_key(a) for job in jobs for a, b in zip(job, jobs[0], strict=True) if a != b}
    for_hydra = [str(o.input_line) for o in parsed if o.is_hydra_override()]
    root = _absolute(select(master, "hydra.sweep.dir"))
    planned = []
    for number, job in enumerate(jobs):
        composed = compose(request.primary, [*job, *for_hydra], number)
        planned.append(
            _plan_job(request, [*job, *for_hydra], composed, root / _job_name(job, swept))
        )
    return Plan(planned, given, root, local)


def plan(request: Request, check: bool = True) -> Plan:
    """Without `check`, only the configs are validated, not the machine and the folders."""
    with hydra.initialize(config_path=None, job_name="snfrun", version_base="1.3"):
        try:
            planned = _expand(request)
        except HYDRA_ERRORS as error:
            raise explain(error) from None
    if not check:
        return planned
    folders = [entry.job.folder for entry in planned.jobs]
    if len(set(folders)) < len(folders):
        twice = next(folder for folder in folders if folders.count(folder) > 1)
        raise InputError(f"two jobs of this sweep would share the folder {twice}.")
    index, count = request.shard or (0, 1)
    jobs = [
        _check(entry, planned.local, n % count == index) for n, entry in enumerate(planned.jobs)
    ]
    return planned._replace(jobs=jobs[index::count])
