"""One job from start to finish: learn the protocol, train, measure, write."""

import contextlib
import logging
import platform
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import snfrun
from snfrun.arrays import Floats
from snfrun.backends.program import AbandonedError
from snfrun.compute.analysis import Analysis
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.compute.sampling import Samples
from snfrun.host.ranks import Ranks
from snfrun.host.signals import InterruptedRunError
from snfrun.notation import shown
from snfrun.physics.observables import own_names
from snfrun.runs import start
from snfrun.runs.job import Job
from snfrun.runs.run import Run
from snfrun.storage.checkpoint import Checkpoint
from snfrun.storage.files import CHECKPOINT, LOG, RESULTS
from snfrun.storage.lock import locked
from snfrun.storage.results import Results, load_results, write_results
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


def _enter(job: Job, stack: contextlib.ExitStack) -> Checkpoint | None:
    """Take the folder. Returns where to start, or None if the job is finished."""
    job.folder.mkdir(parents=True, exist_ok=True)
    stack.enter_context(locked(job.folder))
    stack.enter_context(_logging_to(job.folder / LOG))
    checkpoint, results = start.starting_point(job), job.folder / RESULTS
    if (steps := checkpoint.config["train"]["steps"]) < job.config.train.steps:
        checkpoint.measurement = {}
        checkpoint.seconds.pop("measure", None)
        if results.exists():
            kept = results.rename(results.with_stem(f"results-{steps}-steps"))
            log.info("Training further; the earlier results are kept as %s.", kept.name)
    elif results.exists():
        log.info("%s is already finished.", shown(job.folder))
        return None
    if (job.folder / CHECKPOINT).exists():
        log.info("Resuming %s after %d training steps.", shown(job.folder), len(checkpoint.history))
    else:
        log.info("Run folder: %s", shown(job.folder))
        if job.config.run:
            start.remark_on_source(job)
    checkpoint.config, checkpoint.plugins = job.config.as_dict(), users_components(job.config)
    return checkpoint


def _attributes(run: Run, engine: Engine, samples: Samples) -> dict[str, Any]:
    seconds = run.checkpoint.seconds
    libraries = ("torch", "numpy", "numba", "h5py")
    return {
        "command": run.job.command,
        "finished": datetime.now(UTC).isoformat(),
        "snfrun_version": snfrun.__version__,
        "python_version": platform.python_version(),
        **{f"{name}_version": metadata.version(name) for name in libraries},
        "backend": engine.backend,
        "on_torch": ", ".join(engine.on_torch),
        "device": str(engine.device),
        "threads": engine.threads,
        "ranks": run.ranks.size,
        "seed": run.job.config.seed,
        "n_meas": samples.total,
        "own_observables": ", ".join(own_names(samples.columns)),
        **{f"{name}_seconds": seconds.get(name, 0.0) for name in ("protocol", "train", "measure")},
    }


def _measure(run: Run, engine: Engine) -> None:
    measurement = Measurement(engine, run)
    samples = measurement.take()
    if run.job.config.measure.save_configs or run.checkpoint.seconds["measure"] > 10:
        run.save()  # writing the results may fail or be interrupted

    def configs() -> Iterator[tuple[Floats, Floats]]:
        try:
            yield from measurement.configs()
        except AbandonedError:
            raise InterruptedRunError(run.signals[0]) from None

    def write() -> None:
        analysis = Analysis(engine, samples)
        write_results(
            run.job.folder,
            config=run.checkpoint.config,
            attributes=_attributes(run, engine, samples["forward"]),
            diagnostics=analysis.diagnostics,
            history=run.checkpoint.history.numpy(),
            content=analysis.content,
            configs=configs(),
        )

    run.ranks.on_first(write)
    run.checkpoint.measurement = {}
    run.save()


def _carry_out(run: Run, engine: Engine) -> None:
    job, checkpoint, run.flow = run.job, run.checkpoint, engine.flow
    before, checkpoint.backend = (
        checkpoint.backend,
        f"{engine.backend}, {engine.device.type}",
    )
    if before not in ("", checkpoint.backend):
        log.warning("The run began on %s. The random numbers differ from here on.", before)
        if job.config.measure.save_configs:  # its fields could not be drawn again
            checkpoint.measurement = {}
    run.save()
    prepare(engine, run, training=job.command == "train")
    if len(checkpoint.history):
        run.save()
    _measure(run, engine)


def execute(job: Job, ranks: Ranks, received: list[int]) -> Results:
    """`received` is the list of stop signals so far."""
    with contextlib.ExitStack() as stack:
        capacity.check_devices(
            ranks.on_all(lambda: capacity.check_machine(job.command, job.config))
        )
        checkpoint = ranks.on_first(lambda: _enter(job, stack))
        if checkpoint is not None:
            flow = build_flow(job.config, checkpoint.origin)
            engine = Engine(job.config, flow, checkpoint.origin)
            stack.callback(engine.close)
            if checkpoint.couplings or checkpoint.protocol:
                start.load_weights(flow, checkpoint, job.folder / CHECKPOINT)
            _carry_out(Run(job, checkpoint, ranks, received), engine)
        return ranks.on_first(lambda: load_results(job.folder))
