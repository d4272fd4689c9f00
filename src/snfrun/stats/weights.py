"""All arithmetic on the weights e^{−w}, in log space and O(N).

Sums are kept for each jackknife block, so that memory does not grow with N.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snfrun.arrays import Floats


def _leave_out(log_sums: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Jackknife arrays of ln Σ e^{−w} and of weighted means, from their values in each block."""

    def combine(log_sums: Floats, means: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        shift = log_sums.max()
        weights = np.exp(log_sums - shift)
        return shift, weights, weights.sum(), (weights[:, None] * means).sum(0)

    shift, weights, total, weighted = combine(log_sums, means)
    rest = np.concatenate([[total], total - weights])
    rest_weighted = np.concatenate([[weighted], weighted - weights[:, None] * means])
    shifts = np.full(len(rest), shift)
    # Subtracting the heaviest block could cancel every digit, so the others are summed afresh.
    top = int(log_sums.argmax())
    others = combine(np.delete(log_sums, top), np.delete(means, top, 0))
    shifts[1 + top], _, rest[1 + top], rest_weighted[1 + top] = others
    return shifts + np.log(rest), rest_weighted / rest[:, None]


@dataclass
class Tally:
    """Consecutive jackknife blocks, from number `first` on."""

    first: int
    counts: Floats
    log_sums: Floats  # (block, 2): ln Σ e^{−w} and ln Σ e^{−2w}
    means: Floats  # (block, quantity): Σ O e^{−w} / Σ e^{−w}

    @classmethod
    def empty(cls, blocks: int, quantities: int) -> "Tally":
        return cls(
            0, np.zeros(blocks), np.full((blocks, 2), -np.inf), np.zeros((blocks, quantities))
        )

    @classmethod
    def of(
        cls, edges: NDArray[np.int64], work: Floats, values: Floats | None = None, start: int = 0
    ) -> "Tally":
        """Of the trajectories from `start` on; `values` is (quantity, trajectory)."""
        first, last = np.searchsorted(edges, [start, start + len(work) - 1], "right") - 1
        cuts = np.maximum(edges[first : last + 1] - start, 0)
        counts = np.diff(cuts, append=len(work))
        least = np.minimum.reduceat(work, cuts)
        weights = np.repeat(least, counts)
        np.exp(np.subtract(weights, work, out=weights), out=weights)
        sums = np.add.reduceat(weights, cuts)
        weighted = np.empty((0, len(work))) if values is None else values * weights
        squares = np.add.reduceat(np.square(weights, out=weights), cuts)
        log_sums = np.stack([np.log(sums) - least, np.log(squares) - 2 * least], 1)
        return cls(int(first), counts, log_sums, (np.add.reduceat(weighted, cuts, 1) / sums).T)

    def add(self, other: "Tally") -> None:
        blocks = slice(other.first, other.first + len(other.counts))
        merged = np.logaddexp(self.log_sums[blocks], other.log_sums)
        share = np.exp(other.log_sums[:, :1] - merged[:, :1])
        self.means[blocks] += share * (other.means - self.means[blocks])
        self.log_sums[blocks] = merged
        self.counts[blocks] += other.counts

    def _log_mean(self, power: int) -> Floats:
        log_sum, _ = _leave_out(self.log_sums[:, power - 1], self.means[:, :0])
        return log_sum - np.log(self.counts.sum() - np.concatenate([[0], self.counts]))

    def log_ratio(self) -> Floats:
        """ln(Z/Z₀) = ln⟨e^{−w}⟩, as a jackknife array."""
        return self._log_mean(1)

    def ess(self) -> Floats:
        """ESS = ⟨e^{−w}⟩² / ⟨e^{−2w}⟩, as a jackknife array."""
        return np.exp(2 * self._log_mean(1) - self._log_mean(2))

    def averages(self) -> Floats:
        """⟨O⟩ = ⟨O e^{−w}⟩ / ⟨e^{−w}⟩, as a jackknife array."""
        return _leave_out(self.log_sums[:, 0], self.means)[1]


def effective_sample_size(work: Floats) -> float:
    """ESS of one batch, between 1/N and 1."""
    weights = np.exp(work.min() - work)
    return float(weights.mean() ** 2 / np.square(weights).mean())
