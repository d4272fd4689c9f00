"""`coupling=mobius`: overrelaxation sweeps that carry the links along as β changes.

A stage's layers share its Δβ, and each has the strength ρ = c(β) Δβ/layers of `sweeps.mobius`.
c is a first guess times the exponential of a cubic in β/(β + β₀), whose four coefficients are
the only weights.

To first order a layer's work is proportional to ρ, so it is its own derivative by ln ρ. That is the
gradient on both backends. It is taken at the β that the layer has reached, and none passes through
the links. For a slow protocol it has the fluctuations of the full gradient and half its mean, and
so the same zero.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snfrun.base.arrays import Floats
from snfrun.flow.layers import Layers
from snfrun.flow.model import Model
from snfrun.flow.steps import Step, Transform, Work
from snfrun.theories.gauge import sums, sweeps
from snfrun.theories.gauge.components import DIMENSIONS, Action
from snfrun.theories.gauge.groups import LARGEST_EXPONENT, WEIGHTS, Group

RESOLVED = 0.1  # a fit leaves alone what changes c on its path by less than this share
# In four dimensions the best c rises with the specific heat, where strong coupling crosses over to
# weak. These factors, by β, are from regressing the action on the layers' work on 6⁴ and 8⁴.
CROSSOVER = {
    "su2": {1.6: 1.0, 2.1: 1.65, 2.3: 1.7, 2.4: 1.4, 2.5: 1.19, 2.6: 1.11, 3.0: 1.0},
    "su3": {4.0: 1.0, 5.0: 1.7, 5.3: 2.3, 5.55: 3.3, 5.7: 2.7, 5.8: 1.75, 6.0: 1.2, 6.4: 1.0},
}


class Strength(nn.Module):
    """The function c(β)."""

    hidden_fields = 1

    def __init__(self, group: Group, dim: int) -> None:
        super().__init__()
        self.group, self.weights = group, nn.Parameter(torch.zeros(WEIGHTS))
        # At β = 0 the Jacobian cancels the work exactly. SU(3) has each row in two subgroups.
        self.at_zero = 1 / (8 * group.n * group.sphere * group.free_rows)
        # At a large β the links are free fields, whose work varies least at this c β.
        self.free = 1 / (4 * (2 * dim + 1) * min(group.n, 2))
        # β₀, at which c starts to fall. The bracket is from fits in two to four dimensions.
        self.bend = (0.6 * dim - 0.1) * self.free / self.at_zero
        self.factors = CROSSOVER[group.name] if dim == 4 and group.n > 1 else {0.0: 1.0}

    def guess(self, beta: float) -> float:
        factor = float(np.interp(beta, list(self.factors), list(self.factors.values())))
        return factor / math.hypot(1 / self.at_zero, max(beta - self.bend, 0) / self.free)

    def basis(self, beta: float) -> list[float]:
        """Bernstein's polynomials, which add up to 1."""
        x, degree = beta / (beta + self.bend), WEIGHTS - 1
        return [math.comb(degree, j) * x**j * (1 - x) ** (degree - j) for j in range(WEIGHTS)]


class _Layer(NamedTuple):
    """One sweep. In place of ln|det J| it gives all of −w: S[before] − S[after] + ln|det J|."""

    strength: Strength
    constants: tuple[float, ...]  # the stage's β, the guess for ρ, the layer's own β, the basis
    parity: int = 0
    hidden_fields: int = 1

    def parameters(self) -> Iterator[nn.Parameter]:
        return self.strength.parameters()

    def __call__(self, field: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
        (beta, guess, own_beta, *basis), group = self.constants, self.strength.group
        exponent = self.strength.weights @ self.strength.weights.new_tensor(basis)
        rho = guess * exponent.detach().clamp(max=LARGEST_EXPONENT).exp()
        after, work = sweeps.mobius(group, field, beta, rho, inverse)
        if exponent.requires_grad:
            rise = sums.action(group, after) - sums.action(group, field)
            work = work + (exponent - exponent.detach()) * (work + (own_beta - beta) * rise)
        return after, -work

    def reverse(self, field: Tensor) -> tuple[Tensor, Tensor]:
        return self(field, inverse=True)


class Mobius(Layers):
    """An affine block is one sweep. Between the points of a scan, blocks come at the same rate."""

    lattice_dims, size_independent, follow_scans = DIMENSIONS, True, True

    def __init__(self, group: Group, dim: int, blocks: int) -> None:
        super().__init__([Strength(group, dim)], "mobius")
        self.blocks = blocks

    def steps(
        self, model: Model, stage: int, stages: int, before: Action, after: Action
    ) -> list[Step]:
        return self.between_points(model, Action(after.beta - before.beta), after, stage, stages)

    def between_points(
        self, model: Model, change: Action, after: Action, stage: int, stages: int
    ) -> list[Step]:
        first, last = (math.ceil(i * self.blocks / stages) for i in (stage, stage + 1))
        strength, count, steps = self[0], last - first, list[Step]([Work(model, change)])
        assert isinstance(strength, Strength)
        for to_come in reversed(range(count)):
            beta = after.beta - change.beta * (to_come + 0.5) / count
            guess = strength.guess(beta) * change.beta / count
            layer = _Layer(strength, (after.beta, guess, beta, *strength.basis(beta)))
            steps.append(Transform(layer, self.fused_kernel))
        return steps

    def fit_basis(self, steps: Sequence[Step]) -> Floats:
        """A short stretch of β fixes the size of c alone, and a long one its shape too."""
        basis = [step.coupling.constants[3:] for step in steps if isinstance(step, Transform)]
        _, sizes, directions = np.linalg.svd(basis, full_matrices=False)
        resolved = directions[sizes > RESOLVED * sizes[0]].T
        return resolved if resolved.shape[1] > 1 else np.ones((WEIGHTS, 1))
