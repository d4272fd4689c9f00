"""What is kept of the trajectories of one stream, in a form that a checkpoint can hold."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from snfrun.base.arrays import Floats
from snfrun.stats.jackknife import MAX_BINS, bin_edges
from snfrun.stats.weights import Tally

LEAST_BINS = 16


def _grown_edges(counts: list[int], bins: int) -> NDArray[np.int64]:
    """For a run that grew through these counts. No edge cuts through a bin that it had."""
    edges = bin_edges(counts[0], bins)
    for count in counts[1:]:
        ideal = bin_edges(count, bins)
        nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, ideal)]
        edges = np.unique(np.where(ideal < edges[-1], nearest, ideal))
    return edges


@dataclass
class Samples:
    total: int
    bins: int = MAX_BINS
    columns: list[str] = field(default_factory=list)  # the names of what the tallies average
    scan_bins: int = MAX_BINS  # of the tallies whose names start with "scan"
    earlier: list[int] = field(default_factory=list)  # its totals before it was given more
    done: int = 0
    kept: dict[str, Floats] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)
    # How far the chunks in flight have come, by their first trajectory.
    under_way: dict[int, dict[str, Floats]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ends = [*sorted({n for n in self.earlier if 0 < n < self.total}), self.total]
        self.edges, self._scan_edges = (
            _grown_edges(self.ends, n) for n in (self.bins, self.scan_bins)
        )

    def edges_of(self, tally: str) -> NDArray[np.int64]:
        return self._scan_edges if tally.startswith("scan") else self.edges

    def add(self, size: int, kept: dict[str, Floats], tallies: dict[str, Tally]) -> None:
        for name, values in kept.items():
            if name not in self.kept:
                self.kept[name] = np.empty((*values.shape[:-1], self.total))
            self.kept[name][..., self.done : self.done + size] = values
        for name, tally in tallies.items():
            if name not in self.tallies:
                bins = len(self.edges_of(name)) - 1
                self.tallies[name] = Tally.empty(bins, *tally.means.shape[1:])
            self.tallies[name].add(tally)
        self.under_way.pop(self.done, None)
        self.done += size

    def _kept_so_far(self) -> dict[str, Floats]:
        return {name: values[..., : self.done] for name, values in self.kept.items()}

    def grown(self, total: int) -> "Samples":
        """With room for more trajectories, in wider bins."""
        grown = replace(self, total=total, earlier=self.ends, done=0, kept={}, tallies={})
        grown.add(self.done, self._kept_so_far(), {})
        for name, tally in self.tallies.items():
            into = np.searchsorted(grown.edges_of(name), self.edges_of(name), "right") - 1
            for old in np.flatnonzero(tally.counts).tolist():
                grown.add(0, {}, {name: replace(tally.bins(old, old + 1), first=into[old])})
        return grown

    def so_far(self) -> "Samples | None":
        """As if it had been this long, once it has enough bins for an error."""
        filled = {name: int(np.count_nonzero(tally.counts)) for name, tally in self.tallies.items()}
        if min(filled.values(), default=0) < LEAST_BINS:
            return None
        tallies = {name: self.tallies[name].bins(0, count) for name, count in filled.items()}
        part = replace(self, total=self.done, kept=self._kept_so_far(), tallies=tallies)
        part.edges = np.append(self.edges[self.edges < self.done], self.done)
        return part

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in _PLAIN} | {"done": self.done}
        return plain | {
            "kept": _tensors(self._kept_so_far()),
            "tallies": {
                name: [torch.tensor(array) for array in (tally.counts, tally.log_sums, tally.means)]
                for name, tally in self.tallies.items()
            },
            "under_way": {
                first: _tensors(chunk, torch.from_numpy)
                for first, chunk in list(self.under_way.items())
                if first >= self.done
            },
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Samples":
        samples = cls(**{name: state[name] for name in _PLAIN if name in state})
        samples.add(state["done"], _arrays(state["kept"]), {})
        for name, arrays in state["tallies"].items():
            samples.tallies[name] = Tally(0, *(tensor.numpy().copy() for tensor in arrays))
        samples.under_way = {n: _arrays(chunk) for n, chunk in state.get("under_way", {}).items()}
        return samples


_PLAIN = "total", "bins", "columns", "scan_bins", "earlier"


def _tensors(arrays: dict[str, Floats], convert: Any = torch.tensor) -> dict[str, torch.Tensor]:
    return {name: convert(array) for name, array in arrays.items()}


def _arrays(tensors: dict[str, torch.Tensor]) -> dict[str, Floats]:
    return {name: tensor.numpy() for name, tensor in tensors.items()}
