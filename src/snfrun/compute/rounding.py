"""The least error that float32 allows for ln Z.

Most rounding errors differ from one trajectory to the next, and the jackknife sees them. A rounded
constant is the same in all of them, so its effect does not fall with their number.
"""

from collections.abc import Sequence

from snfrun.compute.engine import Engine
from snfrun.stats.weights import Tally

ROUNDING = 2.0**-24  # the largest relative error of a float32


def below_the_floor(target: float, floor: float) -> str:
    return (
        f"measure.target_error={target:g} is below {floor:.2g}, the least error that rounding "
        "allows here, and more samples cannot help. Use dtype=float64."
    )


def log_z_floor(engine: Engine, final: Tally, columns: Sequence[str]) -> float:
    """`final` holds the averages of `columns` at the end of the path."""
    if engine.config.dtype == "float64":
        return 0.0
    means = dict(zip(columns, final.averages()[0], strict=False))
    in_kernels = engine.backend == "fused" and not engine.on_torch
    return ROUNDING * engine.flow.model.rounding(engine.flow, means, in_kernels)
