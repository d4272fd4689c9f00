"""One flow in a run folder: prepare it, measure with it, and write the result file."""

import contextlib
import logging
import platform
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import snfrun
from snfrun.backends.program import AbandonedError
from snfrun.base.arrays import Floats
from snfrun.compute.analysis import Analysis
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.host import devices
from snfrun.host.signals import InterruptedRunError
from snfrun.physics.observables import own_names
from snfrun.runs.run import Run
from snfrun.runs.start import load_weights
from snfrun.schema.settings import Config
from snfrun.storage.files import CHECKPOINT
from snfrun.storage.results import write_results

log = logging.getLogger(__name__)


def _note_backend(run: Run, engine: Engine) -> None:
    checkpoint, now = run.checkpoint, f"{engine.backend}, {engine.device.type}"
    if checkpoint.backend not in ("", now):
        log.warning(
            "The run began on %s. The random numbers differ from here on.", checkpoint.backend
        )
        if engine.config.measure.save_configs:  # its fields could not be drawn again
            checkpoint.measurement = {}
    checkpoint.backend = now


@contextlib.contextmanager
def measured(run: Run, config: Config) -> Iterator[Measurement]:
    """Go on from the run's checkpoint until all the samples are taken."""
    checkpoint = run.checkpoint
    config = devices.keeping_the_gpu(config, checkpoint.backend)
    flow = build_flow(config, checkpoint.origin)
    with contextlib.closing(Engine(config, flow, checkpoint.origin)) as engine:
        if checkpoint.couplings or checkpoint.protocol:
            load_weights(flow, checkpoint, run.job.folder / CHECKPOINT)
        run.flow = flow
        _note_backend(run, engine)
        run.save()
        command = run.job.command
        prepare(
            engine, run, training=command == "train" or (command == "solve" and config.n_ab > 0)
        )
        if len(checkpoint.history):
            run.save()
        measurement = Measurement(engine, run)
        measurement.take()
        if config.measure.save_configs or checkpoint.seconds["measure"] > 10:
            run.save()  # writing the results may fail or be interrupted
        yield measurement


def _attributes(run: Run, measurement: Measurement) -> dict[str, Any]:
    engine, samples = measurement.engine, measurement.samples["forward"]
    seconds = {"protocol": 0.0, "train": 0.0} | run.checkpoint.seconds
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
        "seed": engine.config.seed,
        "samples": f"{engine.streams.key('forward'):016x} {run.checkpoint.backend}",
        "n_meas": samples.total,
        "own_observables": ", ".join(own_names(samples.columns)),
        **{f"{phase}_seconds": spent for phase, spent in seconds.items()},
    }


def finish(run: Run, measurement: Measurement, analysis: Analysis | None = None) -> None:
    """Without an `analysis`, the first rank alone makes one."""

    def configs() -> Iterator[tuple[Floats, Floats]]:
        try:
            yield from measurement.configs()
        except AbandonedError:
            raise InterruptedRunError(run.signals[0]) from None

    def write() -> None:
        found = analysis or Analysis(measurement.engine, measurement.samples)
        write_results(
            run.job.folder,
            config=run.checkpoint.config,
            attributes=_attributes(run, measurement),
            diagnostics=found.diagnostics,
            history=run.checkpoint.history.numpy(),
            content=found.content,
            configs=configs(),
            field_name=measurement.flow.model.field_name,
        )

    run.ranks.on_first(write)
    run.checkpoint.measurement = {}
    run.save()
