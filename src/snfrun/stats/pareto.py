"""The Pareto shape k̂ of the largest weights, as in Pareto smoothed importance sampling
(Vehtari et al.). Weights with shape k have finite moments only below the order 1/k."""

import math

import numpy as np
from scipy.special import softmax

from snfrun.base.arrays import Floats

FLAT = 1e-5  # largest weights that differ by less than this differ by rounding alone


def pareto_k(work: Floats) -> float:
    """Zhang and Stephens' estimate from the largest min(N/5, 3√N) weights."""
    n = int(min(len(work) / 5, 3 * math.sqrt(len(work))))
    least = np.sort(np.partition(work, n)[: n + 1])
    if least[-1] - least[0] < FLAT:
        return 0.0
    weights = np.exp(least[0] - least[::-1])
    excess = weights[1:] - weights[0]
    excess = excess[excess > 0]  # ties with the threshold, or underflow
    n = len(excess)
    if n < 4 or (quartile := excess[int(n / 4 + 0.5) - 1]) < 1e-200:
        return math.inf
    points = 30 + int(math.sqrt(n))
    theta = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    posterior = softmax(n * (np.log(-theta / shapes) - shapes - 1))
    k = np.log1p(-(posterior * theta).sum() * excess).mean()
    return float((n * k + 10 * 0.5) / (n + 10))  # a weak prior at ½
