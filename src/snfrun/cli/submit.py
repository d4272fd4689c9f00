"""Handing the jobs of a sweep to SLURM, or to another of Hydra's launchers, and waiting."""

import contextlib
import dataclasses
import functools
import logging
import os
import re
import subprocess
import time
from typing import Any

import submitit
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import HydraContext
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf  # type: ignore
from omegaconf import DictConfig, open_dict, read_write

from snfrun.base.errors import RunError
from snfrun.base.text import shown
from snfrun.cli.stdio import prepare_streams
from snfrun.cli.task import FAILED, run_in_hydra
from snfrun.config.compose import plain_loader, select
from snfrun.config.overrides import literal, quoted
from snfrun.config.plan import PlannedJob, is_slurm
from snfrun.host import signals

log = logging.getLogger(__name__)

Queued = dict[submitit.Job[Any], PlannedJob]


@dataclasses.dataclass
class _Submission:
    """One job as it was checked, so that editing a YAML file cannot change it while it waits."""

    planned: PlannedJob

    def __call__(self) -> None:
        prepare_streams()
        try:
            status = run_in_hydra(self.planned, os.environ.get("SLURM_JOB_ID"))
        except signals.InterruptedRunError as stop:
            signals.requeue_if_warned(stop)
            raise SystemExit(128 + stop.number) from None  # this leaves submitit with no result
        if status:  # so that SLURM records a failure
            raise RunError(f"the job in {self.planned.job.folder} ended with status {status}")

    def checkpoint(self) -> submitit.helpers.DelayedSubmission:
        """What submitit requeues. The job resumes from its folder."""
        return submitit.helpers.DelayedSubmission(self)


def _largest_array() -> int:
    settings = ""
    with contextlib.suppress(OSError):
        command = ["scontrol", "show", "config"]
        settings = subprocess.run(command, capture_output=True, text=True).stdout
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", settings)
    return max(1, min(map(int, limits), default=1001))  # SLURM's default; 0 forbids arrays


def _executor(settings: dict[str, Any]) -> submitit.AutoExecutor:
    """`settings` are the keys of Hydra's submitit launcher."""
    general = {field.name for field in dataclasses.fields(BaseQueueConf)}
    named = {key if key in general else f"slurm_{key}": value for key, value in settings.items()}
    del named["slurm__target_"]
    executor = submitit.AutoExecutor(
        named.pop("submitit_folder"),
        cluster="slurm",
        slurm_max_num_timeout=named.pop("slurm_max_num_timeout"),
    )
    executor.update_parameters(**named)
    return executor


def _say_what_goes_on(queued: Queued) -> None:
    if queued:
        names = [job.job_id for job in queued]
        arrays = dict.fromkeys(name.partition("_")[0] for name in names)
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        log.warning("These jobs go on: %s. To cancel them:\n  scancel %s", listed, " ".join(arrays))


def _collect(queued: Queued) -> list[int]:
    """Take the jobs that have ended out of `queued`, and return their statuses."""
    statuses = []
    for job in [job for job in queued if job.done()]:
        folder = queued.pop(job).job.folder
        # A killed job leaves no result, and submitit would wait a while for one.
        killed = job.state.startswith(("CANCELLED", "FAILED", "OUT_OF_MEMORY"))
        if killed or job.exception():
            log.error("snfrun: job %s failed, in %s. See %s", job.job_id, shown(folder), _log(job))
            statuses.append(FAILED)
        else:
            statuses.append(0)
    return statuses


def _log(job: submitit.Job[Any]) -> str:
    return shown(job.paths.stderr if job.paths.stderr.exists() else job.paths.folder)


def _on_slurm(jobs: list[PlannedJob], master: DictConfig) -> list[int]:
    executor, size = _executor(select(master, "hydra.launcher")), _largest_array()
    queued: Queued = {}
    statuses: list[int] = []
    with signals.deferred() as received:
        try:
            for start in range(0, len(jobs), size):
                part = jobs[start : start + size]
                submitted = executor.submit_array([_Submission(planned) for planned in part])
                queued.update(zip(submitted, part, strict=True))
                log.info("Submitted %d jobs as %s.", len(part), submitted[0].job_id.split("_")[0])
                if received:
                    break
            while queued and not received:
                time.sleep(1)
                ended = _collect(queued)
                statuses += ended
                if any(ended):
                    _say_what_goes_on(queued)
        finally:
            _say_what_goes_on(queued)
    if received:
        raise signals.InterruptedRunError(received[0])
    return statuses


def _run_chosen(jobs: list[PlannedJob], choice: DictConfig) -> None:
    _Submission(jobs[choice.job])()


def _on_another_launcher(jobs: list[PlannedJob], master: DictConfig) -> list[int]:
    """The launcher composes a config of its own for each job, which here is just a number."""
    with read_write(master.hydra), open_dict(master.hydra):
        master.hydra.job.config_name, master.hydra.overrides.hydra = None, []
    launcher = Plugins.instance().instantiate_launcher(
        HydraContext(plain_loader(), Callbacks()), functools.partial(_run_chosen, jobs), master
    )
    without_a_trace = [
        f"hydra.sweep.dir={quoted(literal(master.hydra.sweep.dir))}",
        "hydra.sweep.subdir=.",
        "hydra.output_subdir=null",
        "hydra.job_logging.root=null",
    ]
    returned = launcher.launch([[f"+job={n}", *without_a_trace] for n in range(len(jobs))], 0)
    return [0 if job.status == JobStatus.COMPLETED else FAILED for job in returned]


def submit(jobs: list[PlannedJob], master: DictConfig) -> list[int]:
    """The status of each job. With `hydra.sweeper.max_batch_size`, one batch waits for the last."""
    launch = _on_slurm if is_slurm(master) else _on_another_launcher
    size = master.hydra.sweeper.max_batch_size
    if size is None or size < 1:
        size = len(jobs)
    statuses = []
    for start in range(0, len(jobs), size):
        statuses += launch(jobs[start : start + size], master)
    return statuses
