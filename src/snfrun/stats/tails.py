"""Whether an error is itself known, from the shifts that single jackknife bins cause.

A sample that has missed a rare, large value has both too small a mean and too small an error.
"""

import numpy as np

from snfrun.base.arrays import Floats

TAIL_BINS = 20


def _shifts(jackknife: Floats) -> Floats:
    return jackknife[1:] - np.median(jackknife[1:], axis=0)


def carriers(jackknife: Floats) -> Floats:
    """How many bins in effect make the error: (Σ|d|)²/Σd² of their shifts d.

    That is 0.64 of them for normal shifts, and the number of hits for a rare event.
    """
    shifts = np.abs(_shifts(jackknife))
    with np.errstate(invalid="ignore"):
        scaled = shifts / np.maximum(shifts.max(0), 1e-300)
        return scaled.sum(0) ** 2 / np.maximum(np.square(scaled).sum(0), 1)


def correlation(one: Floats, other: Floats) -> Floats:
    """Of two jackknife arrays whose shapes broadcast."""
    a, b = (array[1:] - array[1:].mean(0) for array in (one, other))
    return (a * b).sum(0) / np.maximum(np.sqrt((a * a).sum(0) * (b * b).sum(0)), 1e-300)


def largest_shift(jackknife: Floats) -> Floats:
    """The largest shift that a sample of this size should hold, whether this one does or not.

    It continues each of the two tails as a power law, with Hill's estimate of the exponent.
    """
    shifts, count = np.sort(_shifts(jackknife), axis=0), min(TAIL_BINS, len(jackknife) // 5)
    if count < TAIL_BINS // 2:  # too few to show a tail
        return np.abs(shifts).max(0)
    least = 1e-3 * np.abs(shifts).mean(0) + 1e-300
    found = []
    for tail in (-shifts[: count + 1], shifts[::-1][: count + 1]):
        logs = np.log(np.maximum(tail, least))
        found.append(logs[-1] + np.log(count) * (logs[:-1] - logs[-1]).mean(0))
    return np.where(least > 1e-200, np.exp(np.maximum(*found)), 0.0)
