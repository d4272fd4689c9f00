"""Checking every job of a plan, once, before the first starts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.config import values
from snfrun.config.overrides import key_of
from snfrun.runs.find import find_flow
from snfrun.runs.job import Job
from snfrun.runs.start import starting_point
from snfrun.schema.settings import TrainConfig, differences
from snfrun.solver.attempts import check_solvable
from snfrun.storage import lock
from snfrun.storage.checkpoint import load_checkpoint
from snfrun.storage.files import CHECKPOINT, check_writable
from snfrun.vetting import capacity, trial


def check_configs(jobs: Sequence[Job], here: bool) -> None:
    """The machine is checked only if the jobs run `here`: a cluster's nodes may have more."""
    distinct = {repr(replace(job.config, seed=0, note="", run=None)): job for job in jobs}
    for job in distinct.values():
        if here:
            with trial.blaming(trial.users_components(job.config)):
                capacity.check_machine(job.command, job.config)
        trial.check_flow(job.config)
        if job.command == "solve":
            check_solvable(job.config)
            if not job.config.measure.relative:
                trial.check_flow(replace(job.config, n_ab=1))  # it may add layers


def check_folders(folders: Sequence[Path]) -> None:
    for folder in folders:
        check_writable(folder, "hydra.run.dir= or, for a sweep, hydra.sweep.dir=")
    lock.check_free(*folders)


def _with_flow(job: Job, overrides: Sequence[str]) -> Job:
    """`measure` without run= takes the newest finished run of its flow."""
    if job.command != "measure" or job.config.run or not job.config.n_ab:
        return job
    asked = {key for key in map(key_of, overrides) if key.partition(".")[0] == "train"}
    if (job.folder / CHECKPOINT).exists():
        stored = load_checkpoint(job.folder).config
        run = stored.get("run")
    else:
        try:
            run, stored = find_flow(job.config, asked)
        except InputError:
            if theories.described(job.config.theory).portable_layers:
                return job
            raise
    taken = {k: v for k, v in stored["train"].items() if not asked & {"train", f"train.{k}"}}
    train = values.convert("train", job.config.as_dict()["train"] | taken, TrainConfig)
    return replace(job, config=replace(job.config, run=str(run) if run else None, train=train))


def _with_stored_rounding(wanted: Any, stored: Any) -> Any:
    """A stored 0.24000000000000002 counts as 0.24, but its random streams follow every digit."""
    if isinstance(wanted, dict) and isinstance(stored, dict):
        return {key: _with_stored_rounding(value, stored.get(key)) for key, value in wanted.items()}
    if isinstance(wanted, float) and not differences({"value": stored}, {"value": wanted}):
        return stored
    return wanted


def with_start(job: Job, overrides: Sequence[str]) -> Job:
    """The job as it will run, given the flow or the checkpoint that it starts from."""
    job = _with_flow(job, overrides)
    wanted = job.config.as_dict()
    kept = _with_stored_rounding(wanted, starting_point(job).config)
    return job if kept == wanted else replace(job, config=values.parse(kept))
