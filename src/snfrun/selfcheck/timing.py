"""How fast a backend runs the default flow."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

from snfrun.backends.program import Batch
from snfrun.compute.build import build_flow
from snfrun.compute.engine import Engine
from snfrun.compute.hook import Hook
from snfrun.schema.settings import Config

REPEATS = 2  # the first also warms up


def _seconds(engine: Engine, function: Callable[[Batch], Any], size: int, total: int) -> float:
    batches = [Batch(0, 0, first, min(size, total - first)) for first in range(0, total, size)]
    best = math.inf
    for _ in range(REPEATS):
        began = time.perf_counter()
        list(engine.map(function, batches, Hook()))
        best = min(best, time.perf_counter() - began)
    return best


def speeds(config: Config) -> tuple[float, float]:
    """Trajectories a second in a measurement, and the seconds of one batch's gradient."""
    with contextlib.closing(Engine(config, build_flow(config))) as engine:
        forward = engine.program(engine.flow.forward_steps())
        size = forward.chunk_size()
        count = 2 * engine.workers * size
        rate = count / _seconds(engine, forward.sample, size, count)
        training = engine.program(engine.flow.training_steps(), config.train.gradient == "local")
        batch = config.train.batch_size
        return rate, _seconds(engine, training.gradient, training.chunk_size(batch), batch)
