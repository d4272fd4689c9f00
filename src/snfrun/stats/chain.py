"""Independence Metropolis–Hastings with whole trajectories as proposals."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from snfrun.base.arrays import Floats
from snfrun.stats import jackknife

WINDOW_IN_TAU = 10
BIN_IN_TAU = 100  # a bin of L steps underestimates the variance by about τ/L
MIN_BINS = 20


def independence_chain(work: Floats, rng: np.random.Generator) -> NDArray[np.int64]:
    """The trajectory held at each step. Number i is accepted with min(1, e^{w_held − w_i}).

    The chain starts from a trajectory drawn by weight, so it needs no burn-in.
    """
    held = int(np.argmax(rng.gumbel(size=len(work)) - work))
    held_work, states = work[held], np.empty(len(work), np.int64)
    thresholds = work - rng.exponential(size=len(work))
    for i, (threshold, proposed) in enumerate(zip(thresholds.data, work.data, strict=True)):
        if threshold <= held_work:
            held, held_work = i, proposed
        states[i] = held
    return states


def autocorrelation_terms(series: Floats) -> Floats:
    """(step, 2) terms whose ratio of means is τ_int = ½ + Σ_{t ≤ W} ρ(t), with Sokal's window."""
    n, deviation = len(series), series - series.mean()
    if np.ptp(series) == 0:  # the chain never moved
        return np.tile([n / 2, 1.0], (n, 1))
    size = fft.next_fast_len(2 * n, real=True)
    gamma = fft.irfft(np.abs(fft.rfft(deviation, size)) ** 2, size)[: n // 2]
    tau = np.cumsum(gamma / gamma[0]) - 0.5
    wide_enough = np.flatnonzero(np.arange(len(tau)) >= WINDOW_IN_TAU * tau)
    window = wide_enough[0] if len(wide_enough) else tau.argmax()
    running = np.cumsum(deviation)
    following = running[np.minimum(np.arange(n) + window, n - 1)] - running
    return np.stack([deviation * (deviation / 2 + following), deviation**2], 1)


def analyse(
    work: Floats, values: Floats, rng: np.random.Generator, judged: int
) -> tuple[Floats, ...]:
    """Jackknife arrays of the acceptance rate, the largest τ_int and the means of `values`.

    `values` is (quantity, trajectory), and τ_int is taken over the first `judged` of them.
    Bins are long enough to hold the autocorrelation.
    """
    states, n = independence_chain(work, rng), len(work)
    terms = max(
        (autocorrelation_terms(series[states]) for series in values[:judged]),
        key=lambda terms: terms[:, 0].sum() / terms[:, 1].sum(),
    )
    tau = max(0.5, terms[:, 0].sum() / terms[:, 1].sum())
    bins = int(np.clip(n / (BIN_IN_TAU * tau), MIN_BINS, jackknife.MAX_BINS))
    edges = jackknife.bin_edges(n, bins)
    covariance, variance = jackknife.mean(terms, edges).T
    acceptance = jackknife.mean((states == np.arange(n)).astype(float), edges)
    return acceptance, covariance / variance, jackknife.mean(values.T[states], edges)
