"""Runs that repeat one another: with the same samples, or with new ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from snfrun.report.rows import THEORY, Label, Row, Settings, grouped, label_of
from snfrun.schema.settings import SCAN_KEYS
from snfrun.stats.combination import Combination, weighted_mean
from snfrun.stats.jackknife import Estimate, doubted
from snfrun.storage.identity import BESIDE_THE_FLOW, flow_name, shapes_the_flow
from snfrun.storage.results import samples_of

# These belong to a flow and not to the theory, so flows that were trained apart may differ in them.
OF_THE_FLOW = ("ess", "work_mean", "work_variance", "mh_acceptance", "mh_tau_int")


def repeats(rows: Sequence[Row]) -> dict[Row, Row]:
    """Each run whose samples another has too, and the run that is counted in its place."""
    guess = not all("samples" in row.results.attributes for row in rows)

    def samples(row: Row) -> tuple[object, Label]:
        return samples_of(row.results, guess=guess) or row, label_of(row.settings, THEORY)

    def content(row: Row) -> tuple[int, bool, int]:
        return row.results.attributes["n_meas"], row.settings["measure.scan"], len(row.estimates)

    found: dict[Row, Row] = {}
    for group in grouped(rows, samples).values():
        kept = max(group, key=content)
        found |= {row: kept for row in group if row is not kept}
    return found


def without_seed(row: Row) -> Label:
    """What the repeats of one run share. A flow that snfrun chose follows from the seed."""
    if row.solved:
        keys = [*THEORY, *SCAN_KEYS]
        return (*label_of(row.settings, sorted(keys)), ("command", "solve"))
    label = label_of(row.settings, sorted(filter(shapes_the_flow, row.settings)))
    return (*label, ("run", row.adapted_from)) if row.adapted_from else label


@dataclass(frozen=True)
class Seeds:
    """Runs that differ in their samples, and in nothing that moves an estimate."""

    label: Label
    rows: Sequence[Row]

    @cached_property
    def settings(self) -> Settings:
        """Those that they share, and their samples in all."""
        first, *others = (row.settings for row in self.rows)
        shared = [k for k in BESIDE_THE_FLOW if all(one[k] == first[k] for one in others)]
        count = sum(row.settings["measure.n_meas"] for row in self.rows)
        return dict(self.label + label_of(first, shared)) | {"measure.n_meas": count}

    @cached_property
    def combined(self) -> dict[str, Combination]:
        """Each estimate that several of the runs have."""
        found: dict[str, list[Estimate]] = {}
        for row in self.rows:
            for name, estimate in row.estimates.items():
                found.setdefault(name, []).append(estimate)
        return {name: weighted_mean(parts) for name, parts in found.items() if len(parts) > 1}

    @cached_property
    def means(self) -> dict[str, Estimate]:
        """With their doubts. If the free energies disagree, no mean holds."""
        if self.free_energy.disagrees:
            doubt = {self.free_energy.disagreement: True}
            return {name: doubted(found.mean, doubt) for name, found in self.combined.items()}
        return {
            name: c.mean if name in OF_THE_FLOW else c.judged for name, c in self.combined.items()
        }

    @property
    def folders(self) -> str:
        return "; ".join(row.folder for row in self.rows)

    @property
    def reliable(self) -> bool:
        """Leaving out an unreliable seed would bias the rest, so it taints them."""
        return all(row.results.reliable for row in self.rows) and not self.free_energy.disagrees

    @property
    def free_energy(self) -> Combination:
        return self.combined.get("free_energy") or self.combined["delta_free_energy"]


def by_seed(rows: Sequence[Row]) -> list[Seeds]:
    """The groups of several runs. A repeat of a flow that `solve` chose goes with that run."""
    chosen = {flow_name(row.results.config): without_seed(row) for row in rows if row.solved}

    def label(row: Row) -> Label:
        if row.adapted_from:
            return without_seed(row)
        return chosen.get(flow_name(row.results.config)) or without_seed(row)

    return [Seeds(key, group) for key, group in grouped(rows, label).items() if len(group) > 1]
