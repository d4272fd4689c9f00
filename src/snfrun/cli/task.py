"""Running a checked job, here or on a cluster node, and turning its fate into an exit status."""

import logging
import signal

from snfrun.base.errors import InputError, RunError
from snfrun.base.text import shown
from snfrun.config import plugins
from snfrun.config.plan import PlannedJob
from snfrun.config.recording import as_hydra_job
from snfrun.host import ranks, signals
from snfrun.runs.execute import execute
from snfrun.runs.job import Job
from snfrun.words.summary import summary

log = logging.getLogger(__name__)

FAILED, REFUSED, TARGET_MISSED = 1, 2, 3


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
    as_asked = all(results.diagnostics.get(name, True) for name in ("target_reached", "solved"))
    return 0 if as_asked else TARGET_MISSED


def run_in_hydra(planned: PlannedJob, job_id: str | None = None) -> int:
    """As `run_job`, with Hydra's record in the folder, and its callbacks, logging and variables."""
    job = planned.job
    if ranks.join().rank > 0:
        return run_job(job)
    plugins.load(job.plugins)
    return as_hydra_job(planned, lambda: run_job(job), job_id)
