"""One flow in a run folder: prepare it, measure with it, and write the result file."""

import contextlib
import functools
import logging
import platform
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import snfrun
from snfrun.backends.program import AbandonedError
from snfrun.base.arrays import Floats
from snfrun.base.errors import RunError
from snfrun.compute.analysis import analyse
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.estimates import Estimates
from snfrun.compute.measure import Measurement
from snfrun.compute.prepare import prepare
from snfrun.compute.verdict import Finding
from snfrun.host import devices
from snfrun.host.signals import InterruptedRunError
from snfrun.physics.observables import own_names
from snfrun.runs.run import Run
from snfrun.runs.start import load_weights
from snfrun.schema.settings import Config
from snfrun.storage.files import CHECKPOINT, RESULTS, SO_FAR
from snfrun.storage.writing import write_results

log = logging.getLogger(__name__)


def _note_backend(run: Run, engine: Engine) -> None:
    checkpoint, now = run.checkpoint, f"{engine.backend}, {engine.device.type}"
    if checkpoint.backend not in ("", now):
        log.warning(
            "The run began on %s. The random numbers differ from here on.", checkpoint.backend
        )
        if engine.config.measure.save_configs:  # its fields could not be drawn again
            checkpoint.measurement = {}
        for samples in checkpoint.measurement.values():
            samples["under_way"] = {}  # the legs of a round trip have another length here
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
        with run.showing(functools.partial(_write_so_far, run, measurement)):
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
        "own_observables": ", ".join(own_names(samples.columns)),
        **{f"{phase}_seconds": spent for phase, spent in seconds.items()},
    }


def _write(
    run: Run, measurement: Measurement, found: Estimates, name: str, configs: Iterable[Any]
) -> None:
    write_results(
        run.job.folder,
        name=name,
        config=run.checkpoint.config,
        attributes=_attributes(run, measurement) | {"n_meas": found.forward.total},
        diagnostics=found.diagnostics,
        history=run.checkpoint.history.numpy(),
        content=found.content,
        configs=configs,
        field_name=measurement.flow.model.field_name,
    )


def _write_so_far(run: Run, measurement: Measurement) -> None:
    """For `snfrun report`, while the run is under way or stopped."""
    forward = measurement.samples.get("forward")
    if not (forward and (part := forward.so_far())):
        return
    found = analyse(measurement.engine, {"forward": part})
    doubt = f"The run is unfinished: this is from {part.total} of {forward.total} trajectories."
    found.findings.append(Finding(doubt, [*found.estimates], "all"))
    if len(measurement.flow.couplings) and not measurement.trips:
        found.findings.append(Finding("The check for missed modes has not run yet.", points="all"))
    with contextlib.suppress(RunError):  # on a full disk the checkpoint matters more
        _write(run, measurement, found, SO_FAR, ())


def finish(run: Run, measurement: Measurement, analysis: Estimates | None = None) -> None:
    """Without an `analysis`, the first rank alone makes one."""

    def configs() -> Iterator[tuple[Floats, Floats]]:
        try:
            yield from measurement.configs()
        except AbandonedError:
            raise InterruptedRunError(run.signals[0]) from None

    def write() -> None:
        found = analysis or analyse(measurement.engine, measurement.samples)
        _write(run, measurement, found, RESULTS, configs())
        (run.job.folder / SO_FAR).unlink(missing_ok=True)

    run.ranks.on_first(write)
    run.checkpoint.finished, run.checkpoint.measurement = run.checkpoint.measurement, {}
    run.save()
