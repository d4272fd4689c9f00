"""One proposal of hybrid Monte Carlo (Duane et al., Phys. Lett. B 195 (1987) 216)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from snfrun.theories.custom.terms import Terms


def each(values: Tensor, field: Tensor) -> Tensor:
    """One value for each field of the batch, in a shape that broadcasts over it."""
    return values.reshape(-1, *[1] * (field.ndim - 1))


def jittered(step: float, uniform: Tensor) -> Tensor:
    """A random step resonates with no mode, and a rare short one frees a field that is stuck."""
    return 1.5 * step * uniform.sqrt()


def leapfrog(
    terms: Terms, action: Sequence[float], field: Tensor, momentum: Tensor, step: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    step = each(step, field)
    for done in range(count):
        gradient = terms.gradient(action, field)
        momentum = torch.addcmul(momentum, step, gradient, value=-1 if done else -0.5)
        field = torch.addcmul(field, step, momentum)
    return field, torch.addcmul(momentum, step, terms.gradient(action, field), value=-0.5)


@torch.no_grad()
def propose(
    terms: Terms, action: Sequence[float], field: Tensor, momentum: Tensor, step: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The new fields, and the chance to accept each. It is 0 where the leapfrog diverged."""

    def hamiltonian(field: Tensor, momentum: Tensor) -> Tensor:
        return terms.energy(action, field) + momentum.double().square().flatten(1).sum(1) / 2

    new, last = leapfrog(terms, action, field, momentum, step, count)
    change = hamiltonian(new, last) - hamiltonian(field, momentum)
    return new, torch.where(change.isfinite(), (-change).exp().clamp(max=1), 0.0)
