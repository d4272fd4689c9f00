"""The binned jackknife, and `Estimate`.

A *jackknife array* has the full-sample value at index 0 of its first axis, and then the value
with each bin left out. Any function of such arrays is again one.
"""

import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, NDArray

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError
from snfrun.stats.formatting import formatted
from snfrun.stats.propagation import SLOPES, UNKNOWN, Binning, Budget, Source, Term, apply, linear

MAX_BINS = 1000  # an error from B bins is itself good to 1/√(2B), here 2.2 %


class _Traced:
    """Slots, so that `vars(estimate)` holds the fields and nothing else."""

    __slots__ = ("_budget", "_doubts", "_origin")


def _operator(function: Any, reflected: bool = False) -> Callable[..., "Estimate"]:
    def method(self: "Estimate", *other: Any) -> "Estimate":
        arguments = (*other, self) if reflected else (self, *other)
        return self.__array_ufunc__(function, "__call__", *arguments)

    return method


@dataclass(frozen=True, repr=False)
class Estimate(_Traced):
    """A value with its standard error: floats, or arrays for a correlator or a scan.

    Arithmetic carries the errors, with their correlation where two estimates come from the same
    samples. So do numpy's elementwise functions, `sum`, `mean` and indexing. `doubt` is None, or
    says why not to trust the estimate. It passes on to whatever is computed from it.

    >>> snfrun.Estimate(80.1046, 0.0012) - snfrun.Estimate(80.1, 0.0005)
    0.0046(13)
    >>> run = snfrun.load_results("outputs/one")
    >>> volume = -run.estimates["log_z"] / run.estimates["free_energy"]
    >>> print(f"{volume.value:.0f}")
    16
    """

    value: Any
    error: Any
    jackknife: Floats | None = field(default=None, repr=False)
    error_of_error: float | None = None
    doubt: str | None = None

    @classmethod
    def of(cls, jackknife: Floats) -> "Estimate":
        """From any function of jackknife arrays. For raw samples, use `from_samples`."""
        jackknife = np.asanyarray(jackknife)
        if _looks_raw(jackknife):
            warnings.warn(
                "Estimate.of takes a jackknife array, and this looks like raw samples: its first "
                "entry is far from the mean of the others. For raw samples use "
                "Estimate.from_samples(samples), or snfrun.reweight(samples, log_weight). If it "
                "is a jackknife array, its bias exceeds what its error can be trusted for.",
                stacklevel=2,
            )
        return cls(jackknife[0], _error(jackknife), jackknife)

    @classmethod
    def from_samples(cls, samples: ArrayLike) -> "Estimate":
        """The mean of independent samples of equal weight, along the first axis.

        >>> snfrun.Estimate.from_samples([1.0, 2.0, 3.0, 4.0])
        2.5(6)
        """
        array = as_samples(samples, "samples")
        jackknife = mean(array, bin_edges(len(array)))
        estimate = cls(jackknife[0], _error(jackknife), jackknife)
        return traced(estimate, Origin(source=unknown_source(len(array), len(array))))

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)
    __neg__, __abs__ = _operator(np.negative), _operator(np.absolute)

    def __pos__(self) -> "Estimate":
        return self

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if function in (np.isfinite, np.isnan, np.isinf) and method == "__call__" and not options:
            return function(self.value)
        if function not in SLOPES or method != "__call__" or options:
            return NotImplemented
        budgets = []
        for argument in arguments:
            if isinstance(argument, Estimate):
                budgets.append(budget_of(argument))
            elif np.asarray(argument).dtype.kind in "biuf":
                budgets.append(Budget(np.asarray(argument, float), {}))
            else:
                return NotImplemented
        return from_budget(apply(function, budgets))

    def __getitem__(self, index: Any) -> "Estimate":
        if np.ndim(self.value) == 0:
            raise TypeError("this Estimate is a single number; use .value and .error.")
        return from_budget(budget_of(self).at(index))

    def __len__(self) -> int:
        if np.ndim(self.value) == 0:
            raise TypeError("this Estimate is a single number, and has no length.")
        return len(self.value)

    def __bool__(self) -> bool:
        return True

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("this Estimate is an array; index it, or use .value.")
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """To numpy it is one object, whatever its length, unless numbers are asked for."""
        if dtype is not None and np.dtype(dtype).kind in "fc":
            return np.array(self.value, dtype)
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def sum(
        self, axis: Any = None, dtype: None = None, out: None = None, keepdims: bool = False
    ) -> "Estimate":
        """Over all elements, or along an axis or several, with their correlation."""
        if dtype is not None or out is not None:
            raise TypeError("the sum or mean of an Estimate takes no dtype and no out.")
        budget, ndim = budget_of(self), np.ndim(self.value)
        axes = range(ndim) if axis is None else normalize_axis_tuple(axis, ndim)
        for one in sorted(axes, reverse=True):
            places = (slice(i, i + 1) if keepdims else i for i in range(budget.value.shape[one]))
            parts = [budget.at((*[slice(None)] * one, place)) for place in places]
            budget = linear(parts, [1.0] * len(parts))
        return from_budget(budget)

    def mean(
        self, axis: Any = None, dtype: None = None, out: None = None, keepdims: bool = False
    ) -> "Estimate":
        """The plain mean of the elements. For that of several runs, see `snfrun.combine`."""
        total = self.sum(axis, dtype, out, keepdims)
        return total * (np.size(total.value) / np.size(self.value))

    def __repr__(self) -> str:
        return formatted(self.value, self.error, "")

    def __format__(self, spec: str) -> str:
        return formatted(self.value, self.error, spec)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_budget": budget_of(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


def estimate_of(jackknife: Floats) -> Estimate:
    """As `Estimate.of`, for an array that is known to be a jackknife array."""
    return Estimate(jackknife[0], _error(jackknife), jackknife)


def floor_of(name: str, log_z_floor: float, volume: int) -> float:
    """The least error that the estimate of this name can have."""
    floors = dict.fromkeys(("log_z", "log_z_reverse", "log_z_bar", "log_z_second"), log_z_floor)
    return (floors | {"free_energy": log_z_floor / volume}).get(name.removeprefix("delta_"), 0.0)


class Origin(NamedTuple):
    """What is known of the samples behind an estimate."""

    samples: str = UNKNOWN
    count_of_samples: int = 0  # 0 if its bins may not follow the trajectories of a run
    floor: float = 0.0  # the least error that it can have
    source: Source | None = None


def unknown_source(size: int, effective: float) -> Source:
    return Source(uuid.uuid4().hex, UNKNOWN, size, effective)


def traced(estimate: Estimate, origin: Origin) -> Estimate:
    """Tell a new estimate where it comes from."""
    object.__setattr__(estimate, "_origin", origin)
    return estimate


def _in_words(doubts: Mapping[str, Floats]) -> str | None:
    return " ".join(doubt for doubt, where in doubts.items() if np.any(where)) or None


def doubted(estimate: Estimate, doubts: Mapping[str, Any]) -> Estimate:
    """A copy with these doubts added. Each says which elements it touches."""
    touched = dict(doubts_of(estimate))
    for doubt, where in doubts.items():
        touched[doubt] = np.asarray(where, bool) | touched.get(doubt, False)
    copy = replace(estimate, doubt=_in_words(touched))
    object.__setattr__(copy, "_doubts", touched)
    if hasattr(estimate, "_budget"):
        object.__setattr__(copy, "_budget", replace(estimate._budget, doubts=touched))
    return traced(copy, getattr(estimate, "_origin", Origin()))


def doubts_of(estimate: Estimate) -> dict[str, Floats]:
    if hasattr(estimate, "_budget"):
        return estimate._budget.doubts
    return getattr(estimate, "_doubts", {estimate.doubt: np.True_} if estimate.doubt else {})


def is_doubted(estimate: Estimate) -> NDArray[np.bool_]:
    """For each element."""
    found = np.zeros(np.shape(estimate.value), bool)
    for where in doubts_of(estimate).values():
        found |= where
    return found


def budget_of(estimate: Estimate) -> Budget:
    if not hasattr(estimate, "_budget"):
        object.__setattr__(estimate, "_budget", _first_budget(estimate))
    return estimate._budget  # type: ignore[attr-defined]


def _first_budget(estimate: Estimate) -> Budget:
    samples, count, floor, source = getattr(estimate, "_origin", Origin())
    value, error = np.asarray(estimate.value, float), np.asarray(estimate.error, float)
    least, shifts, terms = np.minimum(floor, error), {}, []
    if estimate.jackknife is None:
        places = np.arange(value.size, dtype=float).reshape(value.shape)
        spread = np.sqrt(error**2 - least**2) if floor else error
        terms.append(Term(uuid.uuid4().hex, False, places, spread))
    else:
        array = np.asarray(estimate.jackknife, float)
        shift = np.moveaxis(array[1:] - array[0], 0, -1)
        shifts[Binning(samples, count, len(array) - 1)] = shift
        source = source or unknown_source(len(array) - 1, len(array) - 1)
        least = np.where(error > _error(array) * (1 + 1e-6), error, least)
    if np.any(least > 0):
        name = samples or (f"any {len(array) - 1}" if shifts else uuid.uuid4().hex)
        terms.append(Term(name, True, value, least))
    sources = frozenset([source] if source else [])
    return Budget(value, shifts, tuple(terms), doubts_of(estimate), sources)


def from_budget(budget: Budget) -> Estimate:
    doubt = _in_words(budget.doubts)
    estimate = Estimate(budget.value[()], budget.error()[()], budget.jackknife(), doubt=doubt)
    object.__setattr__(estimate, "_budget", budget)
    return estimate


def as_samples(samples: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(samples)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) < 2:
        raise InputError(f"{name} must be an array of real numbers, with two samples or more.")
    return array.astype(float, copy=False)


def _error(jackknife: Floats) -> Floats:
    left_out = jackknife[1:] - jackknife[0]
    return np.sqrt((len(left_out) - 1) * left_out.var(0))


def _looks_raw(array: Floats) -> bool:
    """The jackknife's bias is mostly far below its error, and near it if a bin or two dominate.
    Among n raw samples it comes out at about √n errors."""
    columns = np.asarray(array, float).reshape(len(array), -1)
    columns = columns[:, np.isfinite(columns).all(0)]
    columns = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.maximum(1, np.abs(columns[0]))]
    if not columns.size:
        return False
    shifts = columns[1:] - columns[0]
    squares = np.square(shifts)
    bias = np.abs(shifts.sum(0)) / np.sqrt(squares.sum(0))
    dominated = squares.max(0) > squares.sum(0) / 10
    longer_than_ours = len(shifts) > MAX_BINS
    limit = np.where(longer_than_ours & ~dominated, 0.2, 1.5)
    low, middle, high = np.quantile(shifts, (0.25, 0.5, 0.75), axis=0)
    one_of_them = np.abs(middle) <= 20 * (high - low)  # as a first raw sample would be
    return bool(np.median(np.where(one_of_them, bias / limit, 0)) > 1)


def bin_edges(n: int, bins: int = MAX_BINS) -> NDArray[np.int64]:
    bins = min(bins, n)
    return np.arange(bins + 1, dtype=np.int64) * n // bins


def mean(samples: Floats, edges: NDArray[np.int64]) -> Floats:
    """The jackknife array of the mean over the first axis."""
    sums = np.add.reduceat(samples, edges[:-1])
    sizes = np.diff(edges).reshape(-1, *[1] * (samples.ndim - 1))
    total, n = sums.sum(0, keepdims=True), len(samples)
    return np.concatenate([total / n, (total - sums) / (n - sizes)])


def mean_and_variance(samples: Floats, edges: NDArray[np.int64]) -> tuple[Floats, Floats]:
    centre = samples.mean()
    deviation = samples - centre
    shift = mean(deviation, edges)
    square = mean(np.square(deviation, out=deviation), edges)
    return centre + shift, (square - shift**2) * len(samples) / (len(samples) - 1)


def error_of_error(jackknife: Floats) -> float:
    """The jackknife error of the jackknife error."""
    deviation, n = jackknife[1:] - jackknife[1:].mean(), len(jackknife) - 1
    variances = np.maximum((deviation**2).sum() - deviation**2 * n / (n - 1), 0) / (n - 2)
    return float(np.sqrt((n - 1) * ((n - 1) * np.sqrt(variances / n)).var()))
