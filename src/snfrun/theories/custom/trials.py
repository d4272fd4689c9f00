"""Refusing an action that is no sound function of one field, or has no partition function."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.theories.custom.leapfrog import each
from snfrun.theories.custom.pilots import fitted_width, normal_fields
from snfrun.theories.custom.terms import Terms

RADII = np.geomspace(0.1, 1e7, 49)  # in fitted widths
FAR, LEAST_RISE = 1e3, 7.0  # so far out, the weight must have fallen by e⁷, which is about FAR
IN_REACH, BARRIER = 5.0, 10.0  # in widths of the prior; and of the action
NUMBERS_AT_ONCE, DESCENT_STEPS, MOST_AXES = 2**20, 60, 4
ABYSS = -1e30  # no sound action gets so low
UNBOUNDED = (
    "has no partition function: it falls without bound at large fields. Add a term that rises "
    "faster, such as a higher even power."
)


class Trial:
    """Of the action at one point, in float64."""

    def __init__(self, terms: Terms, point: int) -> None:
        self.terms, self.point, self.random = terms, point, np.random.RandomState(2)
        first, here, last = (terms.actions[n].options for n in (0, point, -1))
        scanned = [f"{key}={here[key]}" for key in here if not first[key] == here[key] == last[key]]
        self.label = " at ".join([terms.label, *scanned])
        if terms.components_at(point) != terms.components:
            raise InputError(
                f"{self.label} has another number of components than at the scan's first point. "
                "A scan keeps its field: sweep over that option instead, with -m."
            )
        self.width = fitted_width(terms, point)
        self.fields = self.width * normal_fields(terms, self.random, 5)

    @torch.no_grad()
    def _action(self, fields: Tensor) -> Tensor:
        return self.terms.at(self.point, fields.clone())

    def check_values(self) -> None:
        fields = torch.cat([self.fields, 2 * self.fields[:2]])
        values = self._action(fields)
        if (values < ABYSS).any():
            raise InputError(f"{self.label} {UNBOUNDED}")
        if not values.isfinite().all():
            raise InputError(
                f"{self.label} is not finite on Gaussian fields of width {2 * self.width:g}. It "
                "must be finite for all real values of the field: write a bounded variable as "
                "tanh(φ), with its Jacobian."
            )
        if values.dtype != torch.float64:
            raise InputError(
                f"{self.label} returns {values.dtype} for float64 fields, and ln Z needs all the "
                "digits of its sum. Leave out .float(), and make new tensors with phi.new_zeros."
            )

        def differ(others: Tensor) -> bool:
            return not torch.allclose(others, values, 1e-9, 1e-9 * float(values.abs().median()))

        with torch.no_grad():
            anew = Terms(self.terms.lattice, self.terms.actions).at(self.point, fields.clone())
        if differ(anew) or differ(self._action(fields)):
            raise InputError(
                f"{self.label} gives other values each time. Draw any random numbers in "
                "__init__, from a generator of your own with a fixed seed."
            )
        if differ(torch.cat([self._action(part) for part in fields.split([1, 1, 2, 3])])):
            raise InputError(
                f"{self.label} mixes the fields of a batch: the action of one depends on the "
                "others. Axis 0 counts the fields, so roll, sum and average over the other axes."
            )

    def check_gradient(self) -> None:
        """A wrong force would leave the result exact, but the fields would hardly move."""
        leaf = self.fields.clone().requires_grad_()
        values, gradient = self.terms.at(self.point, leaf), None
        if values.requires_grad:
            (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        remedy = "Use torch's operations on the field, without numpy, .detach() or .float()."
        if gradient is None:
            raise InputError(f"{self.label} has no gradient, which update=hmc needs. {remedy}")
        if not gradient.isfinite().all():
            raise InputError(
                f"{self.label} has a gradient that is not finite. Both branches of a torch.where "
                "must be finite for every field."
            )
        size = 1e-5 * self.width
        shift = size * normal_fields(self.terms, self.random, len(leaf))
        change = (self._action(self.fields + shift) - self._action(self.fields - shift)) / 2
        error = (change - (gradient * shift).flatten(1).sum(1)).abs()
        allowed = 1e-3 * size * gradient.flatten(1).norm(dim=1) + 1e-14 * values.abs()
        if (error > allowed).sum() > len(leaf) / 2:
            raise InputError(f"{self.label} has a gradient that does not fit its values. {remedy}")

    def _patterns(self) -> Iterator[Floats]:
        """Over the sites: uniform or alternating along each axis, long waves, and one site."""
        shape = self.terms.lattice.shape
        coordinates = np.indices(shape, sparse=True)
        for alternates in itertools.product((0, 1), repeat=len(shape)):
            yield np.power(-1.0, sum(a * x for a, x in zip(alternates, coordinates, strict=True)))
        for x, extent in zip(coordinates, shape, strict=True):
            yield np.broadcast_to(np.cos(2 * np.pi * x / extent), shape)
        yield np.where(sum(coordinates) == 0, 1.0, 0.0)

    def _descended(self, start: Floats) -> Floats:
        """The direction in which the action is lowest far away, as found from this one."""

        def height(flat: Floats) -> tuple[float, Floats]:
            leaf = torch.tensor(flat, requires_grad=True)
            field = FAR * self.width * leaf / leaf.square().mean().sqrt()
            value = self.terms.at(self.point, field.view(1, *self.terms.shape))[0] - origin
            value = (value / self.terms.size).asinh()
            slope = torch.autograd.grad(value, leaf)[0]
            if not (value.isfinite() and slope.isfinite().all()):
                return 1e3, np.zeros_like(flat)  # above the asinh of any float
            return value.item(), slope.numpy()

        origin = self._action(self.fields).mean()
        options = {"maxfun": DESCENT_STEPS, "gtol": 0}
        found = minimize(height, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
        return found / np.sqrt(np.mean(found**2))

    def _directions(self) -> Iterator[Floats]:
        count = self.terms.components
        axes = [*np.eye(count)[:MOST_AXES], *([np.ones(count)] if count > 1 else [])]
        for pattern in self._patterns():
            yield from (np.multiply.outer(pattern, axis) for axis in axes)
        rough = self.random.standard_normal((*self.terms.lattice.shape, count))
        smooth = self.random.standard_normal(count) + 0.01 * rough
        yield from (rough, *map(self._descended, (rough, smooth, -smooth)))

    def _rises(self, start: Tensor, directions: list[Floats]) -> Floats:
        """(ray, radius): how far the action is above that of `start`, on straight lines from it."""
        radii = torch.from_numpy(self.width * RADII).split(-(-NUMBERS_AT_ONCE // self.terms.size))
        rays = [
            torch.cat([self._action(start + sign * each(some, start) * ray) for some in radii])
            for ray in (torch.tensor(d).reshape(start.shape) for d in directions)
            for sign in (1, -1)
        ]
        return (torch.stack(rays) - self._action(start)).numpy()

    def check_large_fields(self, sigma: float) -> None:
        """No trajectory would ever show that its well is not the whole of the theory."""
        directions = list(self._directions())
        centre, thermal = (self._rises(size * self.fields[:1], directions) for size in (1e-9, 1))
        rises = np.concatenate([centre, thermal])
        for radius in range(1, len(RADII)):  # ∞ − ∞ hides where a ray was heading
            rises[:, radius] = np.where(np.isnan(rises[:, radius]), *rises.T[[radius - 1, radius]])
        lowest = np.nanmin(rises[:, RADII >= 0.99 * FAR], initial=np.inf)
        if lowest < -FAR * (self.terms.size + self._action(self.fields).abs().max()):
            raise InputError(f"{self.label} {UNBOUNDED}")
        if lowest < LEAST_RISE:
            raise InputError(
                f"{self.label} has no partition function: it has a flat direction, in which it "
                "does not rise at large fields. Give a massless field a mass. An angle cannot "
                "be written as a real field."
            )
        near = self.width * RADII <= IN_REACH * sigma
        behind = np.fmax.accumulate(centre, axis=1) > BARRIER
        deeper = ~near & behind & (centre < np.nanmin(centre[:, near], initial=0) - 1)
        if deeper.any():
            radius = self.width * RADII[np.where(deeper, centre, 0).min(0).argmin()]
            raise InputError(
                f"{self.label} has a deeper well near |φ| = {radius:.2g}, behind a barrier that "
                f"no trajectory from prior.sigma={sigma:g} would cross. Widen the prior, or "
                "shift the field so that this well lies at 0."
            )


def check(terms: Terms, sigma: float) -> None:
    """`sigma` is the prior's width."""
    for point in range(len(terms.actions)):
        trial = Trial(terms, point)
        trial.check_values()
        trial.check_gradient()
        trial.check_large_fields(sigma)
