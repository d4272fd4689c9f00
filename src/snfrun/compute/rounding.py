"""The least error that float32 allows for ln Z.

Most rounding errors differ from one trajectory to the next, and the jackknife sees them. A rounded
constant is the same in all of them, so its effect does not fall with their number. The factors
below bound the differences between float32 and float64 on the same random numbers.
"""

import math
from collections.abc import Sequence

import numpy as np

from snfrun.compute.engine import Engine
from snfrun.flow.quartic import QuarticCoupling
from snfrun.physics.action import Action
from snfrun.stats.weights import Tally

ROUNDING = 2.0**-24  # the largest relative error of a float32


def below_the_floor(target: float, floor: float) -> str:
    return (
        f"measure.target_error={target:g} is below {floor:.2g}, the least error that rounding "
        "allows here, and more samples cannot help. Use dtype=float64."
    )


def log_z_floor(engine: Engine, final: Tally, columns: Sequence[str]) -> float:
    """`final` holds the averages of `columns` at the end of the path."""
    flow = engine.flow
    if engine.config.dtype == "float64":
        return 0.0
    means = dict(zip(columns, final.averages()[0], strict=False))

    def size(action: Action) -> float:
        """At most the sum of the absolute terms of an action, for one site."""
        quadratic = 2 * flow.lattice.dim * abs(action.kappa) + abs(action.a)
        return quadratic * means["phi2"] + abs(action.lam) * means["phi4"]

    # The prior and the updates sample a slightly different action from the one in the work.
    changes = np.abs(np.diff([flow.prior.action, *flow.points], axis=0)).sum(0)
    a_site = 2 * size(Action(*changes))
    if layers := len(flow.couplings):
        # Every layer rounds the field. The kernels sum an action with float64 coefficients.
        of_action = 0.05 if engine.backend == "fused" and not engine.on_torch else 1.0
        a_site += (of_action + 0.05 * math.sqrt(layers)) * size(flow.target)
        if isinstance(flow.couplings[0], QuarticCoupling):  # its errors are alike in every layer
            a_site += 0.06 * layers
    return float(ROUNDING * a_site * flow.lattice.volume)
