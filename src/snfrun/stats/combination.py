"""The weighted mean of several estimates of one quantity, and whether they agree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from snfrun.stats.jackknife import Estimate, budget_of, from_budget
from snfrun.stats.propagation import UNKNOWN, Budget, apply

MIN_P_VALUE = 1e-3


class Combination(NamedTuple):
    mean: Estimate
    chi2: Any  # one for each element
    dof: int

    @property
    def disagrees(self) -> bool:
        p_values = chdtrc(max(self.dof, 1), self.chi2)
        return bool(np.any(p_values < MIN_P_VALUE / np.size(self.chi2)))


def weighted_mean(estimates: Sequence[Estimate]) -> Combination:
    """The weights are 1/error². Estimates without an error, if there are any, share them all."""
    if len(estimates) == 1:
        return Combination(estimates[0], 0.0, 0)
    values = np.array([estimate.value for estimate in estimates], float)
    errors = np.array([np.broadcast_to(e.error, values.shape[1:]) for e in estimates], float)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.where(errors == 0, 1.0, (errors.min(0) / errors) ** 2)
        weights /= weights.sum(0)
        shares = [
            apply(np.multiply, [budget_of(estimate), Budget(np.asarray(weight), {})])
            for estimate, weight in zip(estimates, weights, strict=True)
        ]
        while len(shares) > 1:  # in pairs, so that the time is not quadratic
            pairs = [apply(np.add, shares[i : i + 2]) for i in range(0, len(shares) - 1, 2)]
            shares = pairs + shares[2 * len(pairs) :]
        mean = from_budget(shares[0])
        pulls = (values - mean.value) / np.maximum(errors, 1e-13 * np.abs(values))
    pulls = np.where(values == mean.value, 0.0, pulls)
    return Combination(mean, np.square(pulls).sum(0), len(estimates) - 1)


def is_repeat(one: Estimate, other: Estimate) -> bool:
    """Whether both are one measurement, up to rounding."""
    mine, theirs = budget_of(one).samples, budget_of(other).samples
    if mine.isdisjoint(theirs) and UNKNOWN not in mine | theirs:
        return False
    slack = 0.01 * np.asarray(one.error)
    if np.any(np.abs(np.subtract(one.value, other.value)) > slack):
        return False
    if one.jackknife is None or other.jackknife is None:
        return not np.any((one - other).error > slack)
    if one.jackknife.shape != other.jackknife.shape:
        return False
    return not np.any(Estimate.of(one.jackknife - other.jackknife).error > slack)
