"""The Bennett acceptance ratio, from equally many forward and reverse trajectories."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from snfrun.base.arrays import Floats
from snfrun.stats.weights import Tally


def log_ratio(forward: Floats, reverse: Floats, edges: NDArray[np.int64]) -> Floats:
    """The r = ln(Z/Z₀) at which ⟨f(w + r)⟩ = ⟨f(w_reverse − r)⟩, with f(x) = 1/(1 + eˣ).

    Returns a jackknife array. Leaving a bin out moves the root by one Newton step.
    """

    def imbalance(r: float) -> float:
        return float(logsumexp(log_expit(-forward - r)) - logsumexp(log_expit(r - reverse)))

    low, high = min(-forward.max(), reverse.min()), max(-forward.min(), reverse.max())
    root = brentq(imbalance, low - 1, high + 1)
    there, back = (
        Tally.of(edges, -log_expit(-x), expit(x)[None]) for x in (forward + root, reverse - root)
    )
    slope = (there.averages() + back.averages())[:, 0]
    return root + (there.log_ratio() - back.log_ratio()) / np.maximum(slope, 1e-12)


def overlap(forward: Floats, root: float) -> float:
    """Σ f(w + r): how many trajectories lie where the two distributions meet, at most N/2."""
    return float(expit(-forward - root).sum())
