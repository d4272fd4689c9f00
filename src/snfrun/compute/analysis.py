"""From the samples of a measurement to the content of its result file."""

from dataclasses import replace

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.compute import checks, coverage
from snfrun.compute.engine import Engine
from snfrun.compute.estimates import Estimates
from snfrun.compute.samples import Samples
from snfrun.compute.trip_analysis import TripAnalysis
from snfrun.compute.verdict import Finding, everywhere
from snfrun.physics import terms
from snfrun.stats import bennett, chain
from snfrun.stats.jackknife import Estimate, estimate_of
from snfrun.stats.weights import Tally


def analyse(engine: Engine, samples: dict[str, Samples]) -> Estimates:
    if engine.config.measure.round_trip:
        return TripAnalysis(engine, samples)
    return Analysis(engine, samples)


class Analysis(Estimates):
    """Of trajectories with weights."""

    def __init__(self, engine: Engine, samples: dict[str, Samples]) -> None:
        super().__init__(engine, samples["forward"])
        self.streams, self.spread = engine.streams, coverage.spread(samples)
        final = self.forward.tallies["final"]
        evidence, self.findings = checks.of_weights(self.work, final)
        self.evidence |= evidence
        self.estimates = self._at_stage(final) | self._of_the_last_point(final.log_ratio())
        if self.flow.starts_from_chain:
            self._add_start()
        if "check" in samples:
            self._add_check(samples)
        if "reverse" in samples:
            self._add_reverse(samples["reverse"])
        if self.settings.independence_mh:
            self._add_chain()
        if self.settings.scan or self.has_points:
            self._add_scan()

    def _log_z(self, log_ratio: Floats) -> Estimate:
        """No error is below what rounding, or an unseen tail, may hide."""
        estimate = estimate_of(self.log_z0 + log_ratio)
        hidden = checks.least_log_z_error(log_ratio, len(self.work), self.spread)
        return replace(estimate, error=np.maximum(estimate.error, np.maximum(hidden, self.floor)))

    def _at_stage(self, tally: Tally) -> dict[str, Estimate]:
        log_ratio = tally.log_ratio()
        return {
            **self._with_free_energy(self._log_z(log_ratio)),
            "ess": estimate_of(tally.ess()),
            **self._observables(tally.averages()[..., : len(self.forward.columns)], log_ratio),
        }

    def _add_scan(self) -> None:
        """A stage of the protocol has only its bins, so it shares the last one's verdict."""
        tally = self.forward.tallies["scan"]
        if self.has_points:
            self._add_points()
            works = enumerate(self.forward.kept["scan_work"])
            judged = [checks.of_weights(work, tally.at(point)) for point, work in works]
            self.datasets["scan"] |= {n: np.array([e[n] for e, _ in judged]) for n in judged[0][0]}
            poor = np.array([bool(findings) for _, findings in judged])
        else:
            self.datasets["scan"] = terms.by_name(self.flow.actions()[1:])
            self.findings = [f if f.names else f._replace(points="all") for f in self.findings]
            too_few = tally.ess()[0] * len(self.work) < checks.MIN_EFFECTIVE_SAMPLES
            poor = too_few | checks.are_uneven(tally)
        self.scan, poor[-1] = self._at_stage(tally), False
        if poor.any():
            names = None if self.has_points else list(self.scan)
            self.findings.append(Finding(checks.UNEVEN_AT_A_POINT, names, poor))

    def _add_check(self, samples: dict[str, Samples]) -> None:
        least = self.estimates[f"{self.prefix}log_z"].error
        missed, error = coverage.missed_share(
            self.flow, samples, self.floor if self.has_points else least
        )
        self.evidence |= {"missed_share": missed, "check_samples": samples["check"].total}
        drifts = self._drift("check", samples["check"], "measure.thermalisation")
        self.findings += everywhere(checks.of_coverage(missed, error) + drifts)

    def _add_reverse(self, reverse: Samples) -> None:
        work, name = reverse.kept["work"], f"{self.prefix}log_z"
        tally = Tally.of(reverse.edges, work)
        both_ways = bennett.log_ratio(self.work, work, reverse.edges)
        found = {
            f"{name}_reverse": self._log_z(-tally.log_ratio()),
            f"{name}_bar": self._log_z(both_ways),
        }
        self.datasets["reverse_work"] = work
        self.estimates |= found
        # Heavy reverse weights spoil that one estimate, and its error then hides a disagreement.
        evidence, heavy = checks.of_weights(work, tally)
        sigmas = max(checks.sigmas_apart(self.estimates[name], other) for other in found.values())
        overlap = bennett.overlap(self.work, both_ways[0])
        spoiling = self._drift("reverse", reverse, "measure.thermalisation")
        spoiling += checks.of_overlap(overlap)
        self.findings += checks.of_agreement(sigmas) + spoiling
        if heavy and not spoiling:
            doubt = "The reverse weights are too uneven, so use BAR."
            self.findings.append(Finding(doubt, [f"{name}_reverse"]))
        self.evidence |= {
            "reverse_pareto_k": evidence["pareto_k"],
            "reverse_sigmas": sigmas,
            "reverse_reliable": not heavy,
            "overlap": overlap,
            "bar_reliable": not spoiling,
        }

    def _add_chain(self) -> None:
        rng = np.random.default_rng(self.streams.key("independence_mh"))
        primaries = self.forward.kept["primaries"]
        acceptance, tau, means = chain.analyse(self.work, primaries, rng, self.flow.model.judged)
        self.estimates |= {"mh_acceptance": estimate_of(acceptance), "mh_tau_int": estimate_of(tau)}
        self.estimates |= self._observables(means, None, "mh_")
        self.findings += checks.of_chain(tau[0], len(self.work))
