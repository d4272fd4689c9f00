"""Where the error of an estimate comes from, kept through arithmetic.

For each set of samples, a `Budget` holds how the value moves when one jackknife bin is left out.
Shifts from one set are added bin by bin, which carries their correlation, and different sets add
in quadrature. An error without bins (one that was typed in, or a rounding floor) moves linearly.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from snfrun.base.arrays import Floats

UNKNOWN = ""  # the name of samples that could be any
HEAD = 20  # no run has fewer trajectories
MIN_COMMON_BINS = 15

# The derivatives of each function by each of its arguments.
SLOPES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda x, y: 1.0, lambda x, y: 1.0),
    np.subtract: (lambda x, y: 1.0, lambda x, y: -1.0),
    np.multiply: (lambda x, y: y, lambda x, y: x),
    np.divide: (lambda x, y: 1 / y, lambda x, y: -x / y**2),
    np.power: (lambda x, y: y * x ** (y - 1), lambda x, y: x**y * np.log(x)),
    np.negative: (lambda x: -1.0,),
    np.absolute: (lambda x: np.copysign(1.0, x),),
    np.sqrt: (lambda x: 0.5 / np.sqrt(x),),
    np.exp: (np.exp,),
    np.log: (lambda x: 1 / x,),
    np.positive: (lambda x: 1.0,),
    np.fabs: (lambda x: np.copysign(1.0, x),),
    np.square: (lambda x: 2 * x,),
    np.cbrt: (lambda x: 1 / (3 * np.cbrt(x) ** 2),),
    np.reciprocal: (lambda x: -1 / x**2,),
    np.exp2: (lambda x: np.log(2) * np.exp2(x),),
    np.expm1: (np.exp,),
    np.log2: (lambda x: 1 / (np.log(2) * x),),
    np.log10: (lambda x: 1 / (np.log(10) * x),),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: 1 / np.cos(x) ** 2,),
    np.arcsin: (lambda x: 1 / np.sqrt(1 - x**2),),
    np.arccos: (lambda x: -1 / np.sqrt(1 - x**2),),
    np.arctan: (lambda x: 1 / (1 + x**2),),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: 1 - np.tanh(x) ** 2,),
    np.arcsinh: (lambda x: 1 / np.sqrt(x**2 + 1),),
    np.arccosh: (lambda x: 1 / np.sqrt(x**2 - 1),),
    np.arctanh: (lambda x: 1 / (1 - x**2),),
    np.arctan2: (lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)),
    np.hypot: (lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    np.logaddexp: (
        lambda x, y: np.exp(x - np.logaddexp(x, y)),
        lambda x, y: np.exp(y - np.logaddexp(x, y)),
    ),
}


def name_of_samples(series: Floats) -> str:
    """For a file that does not name its samples: the order of the first few numbers, which
    rounding leaves as it is."""
    head = series[:HEAD]
    if len(set(head.tolist())) < 0.75 * HEAD:
        return UNKNOWN
    return bytes(np.argsort(head, kind="stable").tolist()).hex()


class Binning(NamedTuple):
    samples: str
    count_of_samples: int
    bins: int


class Source(NamedTuple):
    """A set of samples, as a mean of several estimates weighs it."""

    samples: str
    flow: str  # equal for one quantity from the repeats of one flow
    size: int
    effective: float  # size × ESS


class Term(NamedTuple):
    """An error without bins. Terms of one `samples` cancel where their `origin` is equal."""

    samples: str
    is_floor: bool  # a least error, and not one that adds to that of the bins
    origin: Floats
    shift: Floats


@dataclass(frozen=True)
class Budget:
    value: Floats
    shifts: dict[Binning, Floats]  # (…, bin): the value with a bin left out, less the value
    terms: tuple[Term, ...] = ()
    doubts: dict[str, Floats] = field(default_factory=dict)  # for each, the elements it touches
    sources: frozenset[Source] = frozenset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"doubts": {}} | state)  # an earlier release pickled none

    @property
    def samples(self) -> set[str]:
        return {binning.samples for binning in self.shifts} | {t.samples for t in self.terms}

    def jackknife(self) -> Floats | None:
        """The jackknife array, if one holds the whole statistical error."""
        groups = list(self._by_samples().values())
        if len(groups) != 1 or len(groups[0]) != 1 or not all(t.is_floor for t in self.terms):
            return None
        (shift,) = groups[0].values()
        return np.concatenate([self.value[None], self.value + np.moveaxis(shift, -1, 0)])

    def _by_samples(self) -> dict[str, dict[Binning, Floats]]:
        """Unknown samples are paired with all others: trajectory by trajectory if their number
        is known, or else with all that have as many bins. That is right whether or not they are
        the same: independent bins only add a little noise to the error."""
        unknown = [binning for binning in self.shifts if binning.samples == UNKNOWN]
        by_bins = {binning.bins for binning in unknown if not binning.count_of_samples}
        by_trajectory = any(binning.count_of_samples for binning in unknown)
        groups: dict[str, dict[Binning, Floats]] = {}
        for binning, shift in self.shifts.items():
            if binning.bins in by_bins:
                binning = Binning(f"any {binning.bins}", 0, binning.bins)
            elif by_trajectory:
                binning = binning._replace(samples=UNKNOWN)
            group = groups.setdefault(binning.samples, {})
            group[binning] = group.get(binning, 0) + shift
        return groups

    def error(self) -> Floats:
        variances = {name: _variance(group) for name, group in self._by_samples().items()}
        floors = [term for term in self.terms if term.is_floor]
        total = np.zeros(self.value.shape) + _square(t for t in self.terms if not t.is_floor)
        for name in dict.fromkeys([*variances, *(term.samples for term in floors)]):
            least = _square(term for term in floors if term.samples == name)
            total = total + np.maximum(variances.get(name, 0.0), least)
        # Runs may all round the same way, so averaging them does not lower their floor.
        return np.maximum(np.sqrt(total), np.abs(sum(term.shift for term in floors)))

    def at(self, index: Any) -> "Budget":
        places = np.arange(self.value.size).reshape(self.value.shape)[index]

        def pick(array: Floats) -> Floats:
            return np.asarray(np.broadcast_to(array, self.value.shape).reshape(-1)[places])

        shifts = {key: shift.reshape(-1, key.bins)[places] for key, shift in self.shifts.items()}
        terms = (t._replace(origin=pick(t.origin), shift=pick(t.shift)) for t in self.terms)
        doubts = {doubt: pick(where) for doubt, where in self.doubts.items()}
        return Budget(pick(self.value), shifts, tuple(terms), doubts, self.sources)


def _variance(group: dict[Binning, Floats]) -> Floats:
    """Of one set of samples. Bins of several widths are first gathered into the widest."""
    alone = {key: (key.bins - 1) * shift.var(-1) for key, shift in group.items()}
    if len(group) == 1:
        return np.asarray(sum(alone.values()))
    width = max(key.count_of_samples / key.bins for key in group)
    counts = {key.count_of_samples for key in group}
    # So small a share is as good as independent.
    few = {k: shift for k, shift in group.items() if k.count_of_samples < MIN_COMMON_BINS * width}
    if len(few) == len(group):
        return np.asarray(sum(alone.values()))
    if few:
        return _variance(few) + _variance({k: shift for k, shift in group.items() if k not in few})
    gathered, cells = 0.0, np.arange(int(max(counts) / width) + 1)
    for key, shift in group.items():
        cell = (np.arange(key.bins) + 0.5) * key.count_of_samples / key.bins // width
        scale = (key.bins - 1) / key.bins * np.sqrt((cell[-1] + 1) / cell[-1])
        part = scale * (shift - shift.mean(-1, keepdims=True)) @ (cell[:, None] == cells)
        if len(counts) > 1:  # the wide bins give the correlation, and its own bins the variance
            coarse = np.square(part).sum(-1)
            part = part * np.sqrt(alone[key] / np.where(coarse > 0, coarse, 1))[..., None]
        gathered = gathered + part
    return np.square(gathered).sum(-1)


def scatter_of_variance(shifts: Floats) -> Floats:
    """The relative error of the variance that the bins along the last axis give, from 0 to 1."""
    with np.errstate(all="ignore"):
        squares = np.square(shifts - shifts.mean(-1, keepdims=True))
        shares = squares / squares.sum(-1, keepdims=True)
        return np.sqrt(np.fmax(np.square(shares).sum(-1) - 1 / shifts.shape[-1], 0))


def _square(terms: Iterable[Term]) -> Floats:
    groups: dict[str, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.samples, []).append(term)
    products = (
        np.where(a is b or a.origin == b.origin, a.shift * b.shift, 0.0)
        for group in groups.values()
        for a in group
        for b in group
    )
    return np.maximum(sum(products), 0.0)


def apply(function: Any, arguments: Sequence[Budget]) -> Budget:
    """The budget of one of the functions in `SLOPES`."""
    values = [argument.value for argument in arguments]
    value = np.asarray(function(*values))
    shifts = {}
    for key in dict.fromkeys(key for argument in arguments for key in argument.shifts):
        moved = (a.value[..., None] + a.shifts.get(key, 0.0) for a in arguments)
        shifts[key] = function(*moved) - value[..., None]
    terms: dict[Any, Term] = {}
    for argument, slope in zip(arguments, SLOPES[function], strict=True):
        for term in argument.terms:
            same = (term.samples, term.is_floor, term.origin.shape, term.origin.tobytes())
            before = terms[same].shift if same in terms else 0.0
            terms[same] = term._replace(shift=before + slope(*values) * term.shift)
    doubts: dict[str, Floats] = {}
    for argument in arguments:
        for doubt, where in argument.doubts.items():
            doubts[doubt] = doubts.get(doubt, False) | where
    sources = frozenset().union(*(argument.sources for argument in arguments))
    return Budget(value, shifts, tuple(terms.values()), doubts, sources)


def linear(budgets: Sequence[Budget], factors: Sequence[Any]) -> Budget:
    """The budget of Σ factor × value, for values of one shape."""
    shifts: dict[Binning, Floats] = {}
    terms: list[Term] = []
    doubts: dict[str, Floats] = {}
    for budget, factor in zip(budgets, map(np.asarray, factors), strict=True):
        for key, shift in budget.shifts.items():
            shifts[key] = shifts.get(key, 0.0) + factor[..., None] * shift
        terms += (term._replace(shift=factor * term.shift) for term in budget.terms)
        for doubt, where in budget.doubts.items():
            doubts[doubt] = doubts.get(doubt, False) | where
    value = sum(factor * budget.value for budget, factor in zip(budgets, factors, strict=True))
    sources = frozenset().union(*(budget.sources for budget in budgets))
    return Budget(np.asarray(value), shifts, tuple(terms), doubts, sources)
