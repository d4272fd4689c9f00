"""Running a checked job, here or on a cluster node, and turning its fate into an exit status."""

import logging
import signal
from dataclasses import dataclass, field

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from snfrun.cli.streams import prepare_streams
from snfrun.config import plugins
from snfrun.errors import InputError, RunError
from snfrun.host import ranks, signals
from snfrun.notation import shown
from snfrun.runs.execute import execute
from snfrun.runs.job import Job
from snfrun.summary import summary

log = logging.getLogger(__name__)

FAILED, REFUSED, TARGET_MISSED = 1, 2, 3


class JobError(RuntimeError):
    """Carries an exit status through a launcher. The job has already said what went wrong."""


def run_job(job: Job) -> int:
    """The exit status. Raises `InterruptedRunError` if a signal came."""
    group = ranks.join()
    with signals.deferred() as received:
        try:
            plugins.load(job.plugins)
            results = execute(job, group, received)
        except signals.InterruptedRunError as stop:
            log.error("snfrun: %s Resume with:\n  %s", stop, job.resume_command())
            if signal.SIGUSR2 in received:  # preemption sends SIGTERM first
                stop.number = signal.SIGUSR2
            raise
        except (InputError, RunError) as error:
            log.error("snfrun: %s (in %s)", error, shown(job.folder))
            return REFUSED if isinstance(error, InputError) else FAILED
        except Exception as error:
            bug = not isinstance(error, OSError | MemoryError)
            log.critical("snfrun: the job in %s failed: %r", shown(job.folder), error, exc_info=bug)
            if group.size > 1:  # the other ranks do not know: going on would mix two jobs
                raise SystemExit(FAILED) from None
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
        if (record := job.folder / ".hydra/config.yaml").exists():  # Hydra's lacks what run= adds
            record.write_text(yaml.safe_dump(job.config.as_dict(), sort_keys=False))
        try:
            status = run_job(job)
        except signals.InterruptedRunError as stop:
            if not self.local:
                signals.requeue_if_warned(stop)
            # Only SystemExit gets past Hydra to end a sweep, and leaves submitit with no result.
            raise SystemExit(128 + stop.number) from None
        self.statuses.append(status)
        if status and not self.local:
            raise JobError(status, f"the job in {job.folder} ended with status {status}")
