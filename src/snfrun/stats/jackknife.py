"""The blocked jackknife.

A *jackknife array* has the full-sample value at index 0 of its first axis, and then the value
with each block left out. Any function of such arrays is again one.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snfrun.arrays import Floats

MAX_BLOCKS = 1000  # an error from B blocks is itself good to 1/√(2B), here 2.2 %


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error: floats, or arrays for a correlator or a scan."""

    value: Any
    error: Any
    jackknife: Floats | None = field(default=None, repr=False)
    error_of_error: float | None = None

    @classmethod
    def of(cls, jackknife: Floats) -> "Estimate":
        left_out = jackknife[1:] - jackknife[0]
        return cls(jackknife[0], np.sqrt((len(left_out) - 1) * left_out.var(0)), jackknife)


def block_edges(n: int, blocks: int = MAX_BLOCKS) -> NDArray[np.int64]:
    blocks = min(blocks, n)
    return np.arange(blocks + 1, dtype=np.int64) * n // blocks


def mean(samples: Floats, edges: NDArray[np.int64]) -> Floats:
    """The jackknife array of the mean over the first axis."""
    sums = np.add.reduceat(samples, edges[:-1])
    sizes = np.diff(edges).reshape(-1, *[1] * (samples.ndim - 1))
    total, n = sums.sum(0, keepdims=True), len(samples)
    return np.concatenate([total / n, (total - sums) / (n - sizes)])


def error_of_error(jackknife: Floats) -> float:
    """The jackknife error of the jackknife error."""
    deviation, n = jackknife[1:] - jackknife[1:].mean(), len(jackknife) - 1
    variances = np.maximum((deviation**2).sum() - deviation**2 * n / (n - 1), 0) / (n - 2)
    return float(np.sqrt((n - 1) * ((n - 1) * np.sqrt(variances / n)).var()))
