"""Runs that repeat one another: with the same samples, or with another seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from snfrun.report.rows import THEORY, Label, Row, Settings, grouped, label_of, shapes_the_run
from snfrun.stats.combination import Combination, weighted_mean
from snfrun.storage.results import samples_of


def repeats(rows: Sequence[Row]) -> dict[Row, Row]:
    """Each run whose samples another has too, and the run that is counted in its place."""

    def samples(row: Row) -> tuple[object, Label]:
        return samples_of(row.results) or row, label_of(row.settings, THEORY)

    def content(row: Row) -> tuple[int, bool, int]:
        return row.results.attributes["n_meas"], row.settings["measure.scan"], len(row.estimates)

    found: dict[Row, Row] = {}
    for group in grouped(rows, samples).values():
        kept = max(group, key=content)
        found |= {row: kept for row in group if row is not kept}
    return found


def without_seed(row: Row) -> Label:
    """What the seeds of one run share. A flow that snfrun chose follows from the seed."""
    if row.solved:
        asked = (*THEORY, "measure.scan_kappa", "measure.target_error")
        keys = [key for key in row.settings if key in asked]
        return (*label_of(row.settings, sorted(keys)), ("command", "solve"))
    return label_of(row.settings, sorted(filter(shapes_the_run, row.settings)))


@dataclass(frozen=True)
class Seeds:
    """Runs that differ in nothing else."""

    rows: Sequence[Row]

    @cached_property
    def settings(self) -> Settings:
        return dict(without_seed(self.rows[0]))

    @cached_property
    def combined(self) -> dict[str, Combination]:
        names = (n for n in self.rows[0].estimates if all(n in row.estimates for row in self.rows))
        return {name: weighted_mean([row.estimates[name] for row in self.rows]) for name in names}

    @property
    def reliable(self) -> bool:
        """Leaving out an unreliable seed would bias the rest, so it taints them."""
        return all(row.results.reliable for row in self.rows) and not self.free_energy.disagrees

    @property
    def free_energy(self) -> Combination:
        return self.combined.get("free_energy") or self.combined["delta_free_energy"]


def by_seed(rows: Sequence[Row]) -> list[Seeds]:
    """The groups of several runs."""
    return [Seeds(group) for group in grouped(rows, without_seed).values() if len(group) > 1]
