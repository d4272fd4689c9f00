"""One job from start to finish: take its folder, and carry it out there."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from snfrun.base.text import shown
from snfrun.host.ranks import Ranks
from snfrun.runs import more, stale, start
from snfrun.runs.attempt import finish, measured
from snfrun.runs.job import Job
from snfrun.runs.run import Run
from snfrun.runs.solving import solve
from snfrun.schema.settings import Config
from snfrun.storage.checkpoint import Checkpoint
from snfrun.storage.files import CHECKPOINT, LOG, RESULTS
from snfrun.storage.lock import locked
from snfrun.storage.results import Results, load_results
from snfrun.vetting import capacity
from snfrun.vetting.trial import users_components

log = logging.getLogger(__name__)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """A full disk is reported once, by the checkpoint or result that it stops."""


@contextlib.contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler, logger = _LogFile(path, encoding="utf-8", delay=True), logging.getLogger("snfrun")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    except Exception as error:
        logger.error("%s", error, extra={"file_only": True})
        raise
    finally:
        logger.removeHandler(handler)
        with contextlib.suppress(OSError):
            handler.close()


def _remark_on_scan(job: Job) -> None:
    """It is easy to list every value, and to leave the coupling itself at its default."""
    over, at, _ = job.config.scan
    match [point[over] for point in job.config.points] if at else []:
        case [*_, earlier, listed, last] if (last - listed) * (listed - earlier) < 0:
            turn = f"A scan ends at action.{over}, so this one turns back to {last}."
            log.warning("%s To end it sooner, set action.%s=%s.", turn, over, listed)


def _enter(job: Job, stack: contextlib.ExitStack, warn: Callable[[str], None]) -> Checkpoint | None:
    """Take the folder. Returns where to start, or None if the job is finished."""
    job.folder.mkdir(parents=True, exist_ok=True)
    stack.enter_context(locked(job.folder))
    stack.enter_context(_logging_to(job.folder / LOG))
    checkpoint, results = start.starting_point(job), job.folder / RESULTS
    if start.trains_further(job, checkpoint):
        steps = checkpoint.config["train"]["steps"]
        checkpoint.measurement, checkpoint.finished = {}, {}
        checkpoint.seconds.pop("measure", None)
        if results.exists():
            kept = results.rename(results.with_stem(f"results-{steps}-steps"))
            log.info("Training further; the earlier results are kept as %s.", kept.name)
    elif more.is_finished(job.folder, checkpoint):
        log.info("%s is already finished.", shown(job.folder))
        if warning := stale.of_finished(job.folder, checkpoint):
            warn(warning)
        return None
    if results.exists():
        again = "" if checkpoint.measurement else " An earlier release made it, so they run again."
        log.info("Adding to the trajectories of %s.%s", shown(job.folder), again)
    if (job.folder / CHECKPOINT).exists():
        log.info("Resuming %s after %d training steps.", shown(job.folder), len(checkpoint.history))
        if warning := stale.of_measurement(job.folder, checkpoint):
            warn(warning)
    else:
        log.info("Run folder: %s", shown(job.folder))
        if job.config.run:
            start.remark_on_source(job)
        _remark_on_scan(job)
    if not checkpoint.solving:
        # The stored `measure` may have grown beyond the job's, and all else is the same.
        checkpoint.config = job.config.as_dict() | {"measure": checkpoint.config["measure"]}
        checkpoint.plugins = users_components(job.config)
    stale.note_behaviour(checkpoint)
    return checkpoint


def execute(
    job: Job, ranks: Ranks, received: list[int], warn: Callable[[str], None] = log.warning
) -> Results:
    """`received` is the list of stop signals so far. `warn` is told of results that are stale."""
    with contextlib.ExitStack() as stack:
        capacity.check_devices(
            ranks.on_all(lambda: capacity.check_machine(job.command, job.config))
        )
        checkpoint = ranks.on_first(lambda: _enter(job, stack, warn))
        if checkpoint is not None:
            run = Run(job, checkpoint, ranks, received)
            if job.command == "solve":
                solve(run)
            else:
                with measured(run, Config.of(checkpoint.config)) as measurement:
                    finish(run, measurement)
        return ranks.on_first(lambda: load_results(job.folder))
