"""Running a checked job, here or on a cluster node, and turning its fate into an exit status."""

import logging
from dataclasses import dataclass, field

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from snfrun.cli.main import prepare_streams
from snfrun.config import plugins
from snfrun.errors import InputError, RunError
from snfrun.runs import ranks, signals
from snfrun.runs.execute import execute
from snfrun.runs.job import Job, shown
from snfrun.runs.summary import summary

log = logging.getLogger(__name__)

FAILED, REFUSED, TARGET_MISSED = 1, 2, 3


class JobError(RuntimeError):
    """Carries an exit status through a launcher. The job has already said what went wrong."""


def run_job(job: Job) -> int:
    """The exit status. Raises `InterruptedRunError` if a signal came."""
    with signals.deferred() as received:
        try:
            plugins.load(job.plugins)
            group = ranks.join()
            results = execute(job, group, received)
        except signals.InterruptedRunError as stop:
            log.error("snfrun: %s Resume with:\n  %s", stop, job.resume_command())
            raise
        except (InputError, RunError, OSError, MemoryError) as error:
            log.error("snfrun: %s (in %s)", str(error) or "out of memory", shown(job.folder))
            return REFUSED if isinstance(error, InputError) else FAILED
        except Exception:
            log.critical("snfrun: the job in %s failed.", shown(job.folder), exc_info=True)
            return FAILED
        if group.rank == 0:
            print(summary(results), flush=True)
        late = max(group.gather(received[0] if received else 0))
    if late:  # too late for this job, but the rest of a sweep must not start
        raise signals.InterruptedRunError(late)
    return 0 if results.diagnostics.get("target_reached", True) else TARGET_MISSED


@dataclass
class Task:
    """What Hydra calls. It holds the jobs as they were checked, so that editing a YAML file
    cannot change one that waits in a queue."""

    jobs: list[Job]
    local: bool
    statuses: list[int] = field(default_factory=list)

    def __call__(self, _: DictConfig) -> None:
        if not self.local:
            prepare_streams()
        job = self.jobs[HydraConfig.get().job.num if len(self.jobs) > 1 else 0]
        try:
            status = run_job(job)
        except signals.InterruptedRunError as stop:
            if self.local:  # only SystemExit gets past Hydra, to end a sweep
                raise SystemExit(128 + stop.number) from None
            signals.requeue_if_warned(stop)
            status = 128 + stop.number
        self.statuses.append(status)
        if status and not self.local:
            raise JobError(status, f"the job in {job.folder} ended with status {status}")
