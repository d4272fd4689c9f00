"""`snfrun solve`, `train` and `measure`: plan the jobs, then run or submit them."""

import logging
from collections.abc import Sequence

from snfrun.base.errors import InputError
from snfrun.cli.task import FAILED, run_in_hydra
from snfrun.config.compose import HYDRA_ERRORS, explain
from snfrun.config.options import parse
from snfrun.config.plan import PlannedJob, Sweep, make_request, plan
from snfrun.config.recording import as_hydra_sweep
from snfrun.config.show import only_shows, show
from snfrun.host import ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.runs.find import find_repeat
from snfrun.runs.job import command_line

log = logging.getLogger(__name__)


def _run_sweep(jobs: list[PlannedJob], sweep: Sweep) -> list[int]:
    log.info("A sweep of %d jobs in %s", len(jobs), sweep.folder)
    with as_hydra_sweep(sweep) as master:
        if sweep.local:
            statuses = [run_in_hydra(planned) for planned in jobs]
        else:
            from snfrun.cli.submit import submit

            try:
                statuses = submit(jobs, master)
            except InterruptedRunError:
                raise
            except RuntimeError as error:  # as submitit's errors are
                log.error("snfrun: the launcher failed: %s", error)
                return [FAILED]
            log.info("All jobs have ended. See: %s", command_line("report", str(sweep.folder)))
    return statuses


def _run_single(planned: PlannedJob) -> int:
    status, job = run_in_hydra(planned), planned.job
    if status == 0 and job.config.run and (earlier := find_repeat(job.folder)):
        log.warning(
            "These are the same samples as in %s, so an average of the two would understate the "
            "error. For new samples, change seed.",
            earlier,
        )
    return status


def _exit_status(statuses: list[int]) -> int:
    failures = [status for status in statuses if status]
    if failures and len(statuses) > 1:
        log.error("snfrun: %d of %d jobs failed.", len(failures), len(statuses))
        return FAILED
    return failures[0] if failures else 0


def launch(command: str, arguments: Sequence[str]) -> int:
    options = parse(command, arguments)
    if only_shows(options):
        show(make_request(command, options), options)
        return 0
    group = ranks.join()
    request = make_request(command, options, group.size)
    if any(other != request for other in group.gather(request)):
        raise InputError(
            "the tasks of one srun or torchrun share one run, but their arguments differ. "
            "For separate runs use an array job."
        )
    jobs, sweep = group.on_first(lambda: plan(request))
    try:
        if sweep is None and group.rank == 0:
            return _run_single(jobs[0])
        if sweep is None or request.shard or group.rank > 0:
            return _exit_status([run_in_hydra(planned) for planned in jobs])
        return _exit_status(_run_sweep(jobs, sweep))
    except InterruptedRunError as stop:
        if sweep:
            kept = [
                word for word in arguments if not word.lstrip("+").startswith("hydra.sweep.dir=")
            ]
            again = command_line(command, *kept, f"hydra.sweep.dir={sweep.folder}")
            when = "Or, to" if sweep.local else "Once no job is left in the queue, to"
            log.error("%s go on with the whole sweep:\n  %s", when, again)
        return 128 + stop.number
    except SystemExit as stop:
        return int(stop.code or 0)
    except OSError as error:  # from Hydra's own files
        log.error("snfrun: cannot write %s: %s.", error.filename or "a run folder", error.strerror)
        return FAILED
    except HYDRA_ERRORS as error:  # from the settings of its launcher, logging or callbacks
        raise explain(error) from None
