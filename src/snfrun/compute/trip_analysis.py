"""From round trips to their estimates, and the checks that stand in for those of the weights."""

from dataclasses import replace

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.compute import checks
from snfrun.compute.columns import plain
from snfrun.compute.engine import Engine
from snfrun.compute.estimates import Estimates
from snfrun.compute.samples import Samples
from snfrun.compute.verdict import Finding, everywhere
from snfrun.physics.observables import own_columns, own_shapes
from snfrun.schema.settings import WINDOWS
from snfrun.stats import round_trip, stays
from snfrun.stats.jackknife import Estimate, estimate_of
from snfrun.stats.pareto import pareto_k
from snfrun.stats.weights import Tally

SLOW_MODES = 1.0  # how far a few modes that are out of equilibrium may move ln Z
BEYOND_THE_TRIPS = 3.0  # times the spread of their work
PHASES_APART = 6.0  # σ, from few chains and of skewed averages

OTHER_PHASE = (
    "Markov chains that start in another phase end elsewhere than the trajectories, so these may "
    "turn in a metastable phase. Raise measure.stay, or take a smaller lattice."
)
NOT_SETTLED = (
    "The trajectories differ much more from one another than they change during a stay, or they "
    "still drift, so they may not be in equilibrium. Raise measure.stay."
)
WAYS_DIFFER = (
    "At some points of the scan the way there and the way back disagree, as they do across a "
    "transition that is passed too quickly. Raise measure.stay and measure.scan_blocks."
)
WORKS_DIFFER = (
    "The gap between the two bounds does not fit the spread of the work, so a mode is frozen or "
    "the way is too quick. Raise measure.stay, and n_sb or measure.scan_blocks."
)


class TripAnalysis(Estimates):
    def __init__(self, engine: Engine, samples: dict[str, Samples]) -> None:
        super().__init__(engine, forward := samples["forward"])
        self.columns, count = plain(forward.columns), len(self.work)
        there, back = forward.kept["there"], forward.kept["back"]
        found = [
            round_trip.stretch(*works, forward.edges) for works in zip(there, back, strict=True)
        ]
        self.way = round_trip.Stretch._make(
            np.cumsum(part, 0).T for part in zip(*found, strict=True)
        )
        self.stays = stays.judge(forward.tallies["scan stays"].averages(), count, WINDOWS)
        self.slow = self._of_the_theory(self.stays.slow)

        floors = np.maximum(self.way.bias, self.floor)  # `floor` is that of rounding alone
        self.errors = np.maximum(estimate_of(self.way.log_ratio).error, floors)
        self.floors = np.where(self.slow, np.maximum(floors, SLOW_MODES), floors)
        self.floors[0] *= not self.flow.settling  # the first point is 0 by definition
        totals = Tally.of(forward.edges, there.cumsum(0))
        means = forward.tallies["final"].averages()[:, : len(forward.columns)]
        self.estimates = self._at(-1, totals) | self._observables(means, None)
        self.estimates |= self._of_the_last_point(None)
        if self.has_points:
            self._add_points()
            self.scan = self._at(slice(None), totals)
            self.scan |= self._observables(forward.tallies["scan"].averages(), None)
            self.datasets["scan"]["pareto_k"] = np.array([*map(pareto_k, there.cumsum(0))])
            self.datasets["scan"]["n_eff"] = np.full(len(there), float(count))
        if "drift" in forward.tallies:
            self._add_start()
        self._check_stays()
        self._check_ways()
        if chains := samples.get("check ways"):
            self._check_reach(chains.kept["work"], back[0])
        if phases := samples.get("check phases"):
            theirs, ours = phases.tallies["final"].averages(), means[:, : self.flow.model.judged]
            if checks.sigmas_apart(estimate_of(theirs), estimate_of(ours)).max() > PHASES_APART:
                self.findings.append(Finding(OTHER_PHASE, points="all"))

        window = self.config.stay // (WINDOWS + 1)
        self.datasets["reverse_work"] = back.sum(0)
        self.evidence |= {
            "pareto_k": pareto_k(self.work),
            "n_eff": float(count),
            "log_z_floor": float(self.floors[-1]),
            "gap": float((self.way.upper - self.way.lower)[0, -1]),
            "settled": not self.stays.slow[-1].any(),
            "r_hat": float(self.stays.r_hat[-1, : self.flow.model.judged].max()),
            "tau_int": float(window * self.stays.tau[:, : self.flow.model.judged].max()),
        }

    def _at(self, points: int | slice, totals: Tally) -> dict[str, Estimate]:
        lower, upper, log_z = (estimate_of(self.log_z0 + a[:, points]) for a in self.way[:3])
        log_z = replace(log_z, error=np.maximum(log_z.error, self.floors[points]))
        return self._with_free_energy(log_z) | {
            f"{self.prefix}log_z_lower": lower,
            f"{self.prefix}log_z_upper": upper,
            "ess": estimate_of(totals.ess()[:, points]),
        }

    def _of_the_theory(self, failed: Floats) -> Floats:
        """From (point, column): the points at which one of the judged primaries failed."""
        return np.asarray(failed[:, : self.flow.model.judged].any(1))

    def _made_of(self) -> dict[str, list[str]]:
        """The columns of each observable."""
        table, own = self.flow.model.description.observables, own_shapes(self.columns)
        found = {n: o.averages(self.flow.lattice) for n, o in table.items() if n in self.estimates}
        return found | {name: own_columns(name, shape) for name, shape in own.items()}

    def _doubt_observables(self, doubt: str, failed: Floats) -> None:
        """`failed` is (point, column). A slow mode of the theory may bias every observable."""
        made_of, of_all = self._made_of(), self._of_the_theory(failed)
        profiles = [name for name, e in self.estimates.items() if np.ndim(e.value)]
        for name in dict.fromkeys([*made_of, *profiles]):
            own = [self.columns.index(column) for column in made_of.get(name, [])]
            if (points := of_all | failed[:, own].any(1)).any():
                self.findings.append(Finding(doubt, [name], points))

    def _check_stays(self) -> None:
        """ln Z rests on equilibrium where a trajectory turns, or starts to count its work.

        A few frozen modes, such as a topological charge, move it by `SLOW_MODES` at most. If a
        local average is slow or anything still drifts, the modes are not few.
        """
        self._doubt_observables(NOT_SETTLED, self.stays.slow)
        self.unsettled |= bool(self.slow.any())
        local = [self.columns.index(name) for name in self.flow.model.local]
        many = self.stays.slow[:, local].any(1) | self._of_the_theory(self.stays.drifts)
        if self.slow[-1] and (many[-1] or self.errors[-1] < SLOW_MODES):
            self.findings.append(Finding(NOT_SETTLED))
        if self.flow.settling and self.slow[0]:
            self.findings.append(Finding(NOT_SETTLED, points=(self.errors < SLOW_MODES) | many[0]))

    def _check_reach(self, from_chains: Floats, back: Floats) -> None:
        """A way back that costs far more than any trip's starts where no trip goes."""
        missed = float(np.mean(from_chains > back.max() + BEYOND_THE_TRIPS * back.std()))
        self.evidence |= {"missed_share": missed, "check_samples": len(from_chains)}
        self.findings += everywhere(checks.of_coverage(missed, self.errors[0]))

    def _check_ways(self) -> None:
        count = len(self.work)
        differs = stays.differs_from_zero(self.forward.tallies["scan ways"].averages(), count)
        self._doubt_observables(WAYS_DIFFER, differs)
        if (points := self._of_the_theory(differs)).any():
            self.findings.append(Finding(WAYS_DIFFER, points=points))
            self.unsettled = True
        gap, mismatch = (self.way.upper - self.way.lower)[0], estimate_of(self.way.mismatch)
        excess = np.abs(mismatch.value) - checks.MAX_SIGMAS * mismatch.error
        points = excess > np.maximum(np.abs(gap) / 2, self.errors)
        if points.any():
            self.findings.append(Finding(WORKS_DIFFER, points=points))
