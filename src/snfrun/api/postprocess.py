"""The Python interface to finished runs and samples. Nothing here imports torch."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snfrun.base.errors import InputError
from snfrun.compute import checks
from snfrun.stats.combination import is_repeat, weighted_mean
from snfrun.stats.jackknife import (
    Estimate,
    Origin,
    as_samples,
    bin_edges,
    doubted,
    doubts_of,
    estimate_of,
    traced,
    unknown_source,
)
from snfrun.stats.propagation import HEAD
from snfrun.stats.weights import Tally, effective_sample_size
from snfrun.storage.results import Results, read_all


def load_runs(path: str | os.PathLike[str], *more: str | os.PathLike[str]) -> list[Results]:
    """Every finished run at or below the folders, in the order of their paths.

    An unfinished or damaged run is skipped with a warning.

    >>> runs = snfrun.load_runs("outputs/seeds")
    >>> [run.config["seed"] for run in runs]
    [1, 2, 3]
    """
    paths = [Path(given).expanduser() for given in (path, *more)]
    return read_all(paths, lambda text: warnings.warn(text, stacklevel=4), brief=False)


def combine(estimates: Iterable[Estimate]) -> Estimate:
    """The mean of estimates of one quantity from several runs.

    Repeats of one flow are weighted by their numbers of samples. Others are too, by their
    effective numbers, unless their errors clearly differ; then by about 1/error². The mean keeps
    the doubts of its parts. If their χ² shows that they disagree, it warns and has that doubt
    too. An estimate that repeats another, from the same samples, is counted once, with a warning.

    >>> snfrun.combine([snfrun.Estimate(1.0, 0.3), snfrun.Estimate(1.5, 0.4)])
    1.18(24)
    >>> runs = snfrun.load_runs("outputs/seeds")
    >>> f = snfrun.combine([run.estimates["free_energy"] for run in runs])
    """
    given = list(estimates) if isinstance(estimates, Iterable) else []
    if not given or not all(isinstance(estimate, Estimate) for estimate in given):
        raise InputError(
            "combine takes a list of one Estimate or more, such as "
            '[run.estimates["free_energy"] for run in runs].'
        )
    if len(shapes := {np.shape(estimate.value) for estimate in given}) > 1:
        raise InputError(f"combine takes estimates of one shape, and these have {sorted(shapes)}.")
    kept: dict[int, Estimate] = {}
    for number, estimate in enumerate(given):
        first = next((i for i, other in kept.items() if is_repeat(other, estimate)), None)
        if first is None:
            kept[number] = estimate
        else:
            kept[first] = doubted(kept[first], doubts_of(estimate))
            warnings.warn(
                f"The estimates at {first} and {number} come from the same samples, and are "
                "counted once. For new samples, measure with another seed.",
                stacklevel=2,
            )
    found = weighted_mean(list(kept.values()))
    if found.disagrees:
        warnings.warn(found.disagreement, stacklevel=2)
    return found.judged


def reweight(values: ArrayLike, log_weight: ArrayLike) -> Estimate:
    """The average at the target, Σ O e^{log_weight} / Σ e^{log_weight}, of an observable O.

    `values` has the shape (N, …) and `log_weight` the shape (N,). If the error cannot be trusted,
    or the weights come from a doubted flow, it warns and sets the estimate's `doubt`.

    >>> fields, log_weight = snfrun.load_flow("outputs/one").sample(4000, seed=1)
    >>> square = snfrun.reweight((fields**2).mean((1, 2)), log_weight)
    >>> print(f"{square.value:.1f}")
    0.6
    """
    array, work = as_samples(values, "values"), -as_samples(log_weight, "log_weight")
    if work.shape != array.shape[:1]:
        raise InputError(
            f"values has the shape {array.shape}, so log_weight must have the shape "
            f"({len(array)},), one number a sample; it has {work.shape}."
        )
    if not np.isfinite(work.min()):
        raise InputError("log_weight holds NaN or +inf, or no weight above zero.")
    work = np.where(np.isinf(work), work.min() + 1e4, work)  # a weight of zero
    tally = Tally.of(bin_edges(len(work)), work, array.reshape(len(work), -1).T)
    averages = tally.averages().reshape(-1, *array.shape[1:])
    doubts: dict[str, Any] = {}
    if of_the_flow := getattr(log_weight, "doubt", None):
        doubts[of_the_flow] = True
    if len(work) < HEAD:
        doubts[f"{len(work)} samples are too few to trust the error."] = True
    else:
        doubts |= {finding.doubt: True for finding in checks.of_weights(work, tally)[1]}
    if not doubts:
        doubts = checks.of_own_tail([averages], len(work), tally.log_ratio())
    estimate = doubted(estimate_of(averages), doubts)
    if estimate.doubt:
        warnings.warn(f"The estimate is unreliable. {estimate.doubt}", stacklevel=2)
    source = unknown_source(len(work), len(work) * effective_sample_size(work))
    return traced(estimate, Origin(count_of_samples=len(work), source=source))
