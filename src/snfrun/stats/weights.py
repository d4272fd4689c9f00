"""All arithmetic on the weights e^{−w}, in log space and O(N).

Sums are kept for each jackknife bin, so that memory does not grow with N.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snfrun.base.arrays import Floats


def _leave_out(log_sums: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Jackknife arrays of ln Σ e^{−w} and of weighted means, from their values in each bin."""

    def combine(log_sums: Floats) -> tuple[Floats, Floats, Floats]:
        shift = log_sums.max(0)
        weights = np.exp(log_sums - shift)
        return shift, weights, weights[..., None] * means

    def without_each(terms: Floats) -> Floats:
        total = terms.sum(0, keepdims=True)
        return np.concatenate([total, total - terms])

    shift, weights, weighted = combine(log_sums)
    rest, rest_weighted = without_each(weights), without_each(weighted)
    shifts = np.broadcast_to(shift, rest.shape).copy()
    # Subtracting the heaviest bin could cancel every digit, so the others are summed afresh.
    top, points = log_sums.argmax(0), np.indices(shift.shape)
    others = log_sums.copy()
    others[top, *points] = -np.inf
    shift, weights, weighted = combine(others)
    at = (1 + top, *points)
    shifts[at], rest[at], rest_weighted[at] = shift, weights.sum(0), weighted.sum(0)
    return shifts + np.log(rest), rest_weighted / rest[..., None]


@dataclass
class Tally:
    """Consecutive jackknife bins, from number `first` on. The … is nothing, or a scan's point."""

    first: int
    counts: Floats
    log_sums: Floats  # (bin, …, 2): ln Σ e^{−w} and ln Σ e^{−2w}
    means: Floats  # (bin, …, quantity): Σ O e^{−w} / Σ e^{−w}

    @classmethod
    def empty(cls, bins: int, *shape: int) -> "Tally":
        """`shape` is (…, quantity)."""
        log_sums = np.full((bins, *shape[:-1], 2), -np.inf)
        return cls(0, np.zeros(bins), log_sums, np.zeros((bins, *shape)))

    @classmethod
    def of(
        cls, edges: NDArray[np.int64], work: Floats, values: Floats | None = None, start: int = 0
    ) -> "Tally":
        """Of the trajectories from `start` on: work (…, N) and values (…, quantity, N)."""
        n = work.shape[-1]
        first, last = np.searchsorted(edges, [start, start + n - 1], "right") - 1
        cuts = np.maximum(edges[first : last + 1] - start, 0)
        counts, work = np.diff(cuts, append=n), work[..., None, :]
        least = np.minimum.reduceat(work, cuts, -1)
        weights = np.repeat(least, counts, -1)
        np.exp(np.subtract(weights, work, out=weights), out=weights)
        sums = np.add.reduceat(weights, cuts, -1)
        weighted = weights[..., :0, :] if values is None else values * weights
        means = np.add.reduceat(weighted, cuts, -1) / sums
        squares = np.add.reduceat(np.square(weights, out=weights), cuts, -1)
        log_sums = np.concatenate([np.log(sums) - least, np.log(squares) - 2 * least], -2)
        return cls(int(first), counts, np.moveaxis(log_sums, -1, 0), np.moveaxis(means, -1, 0))

    def add(self, other: "Tally") -> None:
        bins = slice(other.first, other.first + len(other.counts))
        merged = np.logaddexp(self.log_sums[bins], other.log_sums)
        share = np.exp(other.log_sums[..., :1] - merged[..., :1])
        self.means[bins] += share * (other.means - self.means[bins])
        self.log_sums[bins] = merged
        self.counts[bins] += other.counts

    def at(self, point: int) -> "Tally":
        return Tally(self.first, self.counts, self.log_sums[:, point], self.means[:, point])

    def bins(self, start: int, stop: int) -> "Tally":
        part = slice(start, stop)
        return Tally(start, self.counts[part], self.log_sums[part], self.means[part])

    def _log_mean(self, power: int) -> Floats:
        log_sum, _ = _leave_out(self.log_sums[..., power - 1], self.means[..., :0])
        counts = self.counts.sum() - np.concatenate([[0], self.counts])
        return (log_sum.T - np.log(counts)).T

    def log_ratio(self) -> Floats:
        """ln(Z/Z₀) = ln⟨e^{−w}⟩, as a jackknife array."""
        return self._log_mean(1)

    def ess(self) -> Floats:
        """ESS = ⟨e^{−w}⟩² / ⟨e^{−2w}⟩, as a jackknife array."""
        return np.exp(2 * self._log_mean(1) - self._log_mean(2))

    def averages(self) -> Floats:
        """⟨O⟩ = ⟨O e^{−w}⟩ / ⟨e^{−w}⟩, as a jackknife array."""
        return _leave_out(self.log_sums[..., 0], self.means)[1]


class DoubtedWeights(np.ndarray[Any, Any]):
    """Log weights from a flow that is not to be trusted. What is made of them keeps `doubt`."""

    doubt: str | None

    @classmethod
    def of(cls, log_weight: Floats, doubt: str | None) -> Floats:
        if not doubt:
            return log_weight
        marked = log_weight.view(cls)
        marked.doubt = doubt
        return marked

    def __array_finalize__(self, source: Any) -> None:
        self.doubt = getattr(source, "doubt", None)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return array[()] if scalar else super().__array_wrap__(array, context, False)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        found = super().__array_function__(function, types, args, kwargs)
        return self.of(found, self.doubt) if function is np.concatenate else found

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (np.asarray(self), self.doubt)


def effective_sample_size(work: Floats) -> float:
    """ESS of one batch, between 1/N and 1."""
    weights = np.exp(work.min() - work)
    return float(weights.mean() ** 2 / np.square(weights).mean())
