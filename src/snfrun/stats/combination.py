"""The mean of several estimates of one quantity, and whether they agree.

Weights of 1/error² are biased where value and error go together: a run that misses the rare large
values of an observable has a low mean and a small error. So the weights follow the numbers of
samples, which know nothing of the values, and errors count only where they clearly differ.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from snfrun.base.arrays import Floats
from snfrun.stats.jackknife import Estimate, budget_of, doubted, estimate_of, from_budget
from snfrun.stats.propagation import UNKNOWN, Budget, linear, scatter_of_variance

MIN_P_VALUE = 1e-3
SIGMAS = 6  # so far may chance have moved the logarithm of a variance
ROUNDING = 1e-13  # a relative error below this is none


class Combination(NamedTuple):
    mean: Estimate
    chi2: Any  # one for each element
    dof: int

    @property
    def _too_large(self) -> Any:
        return chdtrc(max(self.dof, 1), self.chi2) < MIN_P_VALUE / np.size(self.chi2)

    @property
    def disagrees(self) -> bool:
        return bool(np.any(self._too_large))

    @property
    def disagreement(self) -> str:
        return (
            f"The estimates disagree: χ²/dof = {np.nanmax(self.chi2):.1f}/{self.dof}. Check that "
            "the runs are reliable and of one theory."
        )

    @property
    def judged(self) -> Estimate:
        """The mean, doubted where its parts disagree."""
        if not self.disagrees:
            return self.mean
        return doubted(self.mean, {self.disagreement: self._too_large})


def _counts(budget: Budget) -> tuple[float, float]:
    """Its samples, and its effective samples. If several flows enter, those of the scarcest."""
    flows: dict[str, Floats] = {}
    for source in sorted(budget.sources):
        flows[source.flow] = flows.get(source.flow, 0) + np.array([source.size, source.effective])
    count, effective = np.min(list(flows.values()), 0)
    return count, effective


def _repeats(budgets: Sequence[Budget]) -> list[list[int]]:
    """The places of the estimates that have samples, grouped where they repeat one another.

    Two from the same samples are no repeats: they are such as a mass at two distances.
    """
    uses = Counter(budget.sources for budget in budgets)
    groups: dict[Hashable, list[int]] = {}
    for place, budget in enumerate(budgets):
        if flows := frozenset(source.flow for source in budget.sources):
            alone = UNKNOWN in flows or uses[budget.sources] > 1
            groups.setdefault(place if alone else flows, []).append(place)
    return list(groups.values())


def _scatter(estimate: Estimate) -> Floats:
    """The relative error of its variance: near 1 if a single sample makes most of that."""
    if shifts := list(budget_of(estimate).shifts.values()):
        return scatter_of_variance(np.concatenate(shifts, -1))
    return np.fmin(np.nan_to_num(np.divide(2 * (estimate.error_of_error or 0), estimate.error)), 1)


def _expected_variances(estimates: Sequence[Estimate], own: Floats) -> tuple[Floats, Floats]:
    """For the weights, and for χ²: what the `own` variances would be without their luck.

    Repeats share one variance a sample. Different flows share one an effective sample, as far as
    their own variances allow. An estimate that was typed in keeps its own.
    """
    budgets = [budget_of(estimate) for estimate in estimates]
    if not (groups := _repeats(budgets)):
        return own, own
    sampled = [place for group in groups for place in group]
    slack = np.zeros(own.shape[1:])
    for place in sampled:
        slack = np.maximum(slack, _scatter(estimates[place]))
    slack = np.exp(SIGMAS * slack)

    def towards(common: Floats, variance: Floats) -> Floats:
        """Samples that all agree say nothing of their variance."""
        return np.where(variance == 0, common, np.clip(common, variance / slack, variance * slack))

    sizes = np.ones(own.shape)  # effective samples, at the mean efficiency of the repeats
    for group in groups:
        counts, effective = np.array([_counts(budgets[place]) for place in group]).T
        sizes[group] = (counts * effective.sum() / counts.sum()).reshape(-1, *[1] * slack.ndim)

    def a_sample(places: list[int]) -> Floats:
        return (own[places] * sizes[places] ** 2).sum(0) / sizes[places].sum(0)

    common, expected = a_sample(sampled), own.copy()
    for group in groups:
        expected[group] = towards(common, a_sample(group)) / sizes[group]
    expected[sampled] = np.where(expected[sampled] == 0, own.max(0), expected[sampled])
    return expected, np.maximum(own, towards(expected, own))


def _weights(variances: Floats) -> Floats:
    """Those without a variance, if there are any, share all the weight."""
    weights = np.where(variances == 0, 1.0, variances.min(0) / variances)
    return weights / weights.sum(0)


def weighted_mean(estimates: Sequence[Estimate]) -> Combination:
    if len(estimates) == 1:
        return Combination(estimates[0], 0.0, 0)
    values = np.array([estimate.value for estimate in estimates], float)
    errors = np.array([np.broadcast_to(e.error, values.shape[1:]) for e in estimates], float)
    unit = np.where(errors.max(0) > 0, errors.max(0), 1.0)  # so that no square overflows
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.where(errors <= ROUNDING * np.abs(values), 0.0, errors / unit) ** 2
        for_weights, for_chi2 = _expected_variances(estimates, own)
        mean = linear([budget_of(e) for e in estimates], list(_weights(for_weights)))
        gaps = values - (_weights(for_chi2) * values).sum(0)
        pulls = gaps / np.maximum(unit * np.sqrt(for_chi2), ROUNDING * np.abs(values))
    chi2 = np.square(np.where(gaps == 0, 0.0, pulls)).sum(0)
    return Combination(from_budget(mean), chi2, len(estimates) - 1)


def is_repeat(one: Estimate, other: Estimate) -> bool:
    """Whether both are one measurement, up to rounding."""
    slack = 0.01 * np.asarray(one.error)
    if (np.abs(np.subtract(one.value, other.value)) > slack).any():
        return False
    shared = (budget_of(one).samples & budget_of(other).samples) - {UNKNOWN}
    if not shared:  # then only equal noise shows it: two runs may well both give 0(0)
        noise = one.error if one.jackknife is None else estimate_of(one.jackknife).error
        if not np.any(noise > ROUNDING * np.abs(one.value)):
            return False
        slack = 0.01 * np.asarray(noise)
    if one.jackknife is None or other.jackknife is None:
        return not np.any((one - other).error > slack)
    if one.jackknife.shape != other.jackknife.shape:
        return False
    return not np.any(estimate_of(one.jackknife - other.jackknife).error > slack)
