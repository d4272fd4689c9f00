"""Running a checked job, here or on a cluster node, and turning its fate into an exit status."""

import logging
import signal

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core import utils as hydra_utils
from hydra.core.hydra_config import HydraConfig
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, read_write

from snfrun.config import plugins
from snfrun.config.compose import hydra_state, plain_loader
from snfrun.config.plan import PlannedJob
from snfrun.errors import InputError, RunError
from snfrun.host import ranks, signals
from snfrun.notation import shown
from snfrun.runs.execute import execute
from snfrun.runs.job import Job
from snfrun.summary import summary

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
    if ranks.join().rank > 0 or "${" in str(job.folder):  # Hydra would interpolate that name
        return run_job(job)

    def task(_: DictConfig) -> int | signals.InterruptedRunError:
        if (record := job.folder / ".hydra/config.yaml").exists():  # Hydra's lacks what run= adds
            text = yaml.safe_dump(job.config.as_dict(), sort_keys=False, allow_unicode=True)
            record.write_text(text, encoding="utf-8")
        try:
            return run_job(job)
        except signals.InterruptedRunError as stop:
            return stop  # Hydra would print it as a failure

    plugins.load(job.plugins)
    with hydra_state():
        composed = planned.composed.unpack()
        if job_id:
            with read_write(composed.hydra):
                composed.hydra.job.id = job_id
        HydraConfig.instance().set_config(composed)
        callbacks, single = Callbacks(composed), composed.hydra.mode == RunMode.RUN
        if single:
            callbacks.on_run_start(config=composed, config_name=planned.primary)
        context = HydraContext(plain_loader(), callbacks)
        returned = hydra_utils.run_job(task, composed, "hydra.run.dir", None, context)
        if single:
            callbacks.on_run_end(config=composed, config_name=planned.primary, job_return=returned)
    if isinstance(returned.return_value, signals.InterruptedRunError):
        raise returned.return_value
    return returned.return_value
