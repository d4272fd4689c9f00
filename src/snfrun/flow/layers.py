"""The coupling layers of a flow, and the steps that they add to a stage."""

import math
from collections.abc import Iterable, Sequence

from torch import nn

from snfrun.base.arrays import Floats
from snfrun.flow.model import Model
from snfrun.flow.steps import Step, Transform, Work
from snfrun.physics import terms
from snfrun.physics.terms import Coefficients


class Layers(nn.ModuleList):
    """Two layers, even and odd, for each affine block."""

    follow_scans = False  # whether they also act between the points of a scan

    def __init__(self, layers: Iterable[nn.Module] = (), kernel: str | None = None) -> None:
        super().__init__(layers)
        self.fused_kernel = kernel

    def steps(
        self, model: Model, stage: int, stages: int, before: Coefficients, after: Coefficients
    ) -> list[Step]:
        """All of a stage but its stochastic block. Stages are counted from 0."""
        blocks = len(self) // 2
        first, last = (2 * math.ceil(i * blocks / stages) for i in (stage, stage + 1))
        if first == last:
            return [Work(model, terms.plus(after, before, -1))]
        layers = (Transform(self[i], self.fused_kernel) for i in range(first, last))
        return [Work(model, terms.times(before, -1)), *layers, Work(model, after)]

    def between_points(
        self, model: Model, change: Coefficients, after: Coefficients, stage: int, stages: int
    ) -> list[Step]:
        """The same, for a stage on the way from one point of a scan to the next. `stages` is still
        the protocol's number."""
        return [Work(model, change)]

    def fit_basis(self, steps: Sequence[Step]) -> Floats | None:
        """(weight, parameter) for a fit of these steps, or None to interpolate between blocks."""
        return None
