"""From the samples of a measurement to the content of its result file."""

from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.compute import checks, coverage
from snfrun.compute.columns import SLOPE, plain, slopes_of
from snfrun.compute.engine import Engine
from snfrun.compute.rounding import log_z_floor
from snfrun.compute.sampling import Samples
from snfrun.compute.verdict import Finding, Verdict, everywhere
from snfrun.physics import terms
from snfrun.physics.observables import scalars
from snfrun.physics.terms import Coefficients
from snfrun.stats import bennett, chain, jackknife
from snfrun.stats.jackknife import Estimate, estimate_of
from snfrun.stats.weights import Tally


def _near_zero(root: Estimate) -> Estimate:
    """A square root falls ever faster towards 0. Near there, let four errors reach as far down
    as four errors of its square do."""
    value, error = root.value, root.error
    with np.errstate(invalid="ignore"):
        wide = (value - np.sqrt(np.maximum(value * (value - 8 * error), 0))) / 4
        return replace(root, error=np.where(value < 10 * error, np.maximum(error, wide), error)[()])


class Analysis:
    """It gathers estimates, evidence and findings. `content` and `diagnostics` judge them.

    A prior of unknown Z₀ gives `delta_` names.
    """

    def __init__(self, engine: Engine, samples: dict[str, Samples]) -> None:
        self.streams, self.flow, self.forward = engine.streams, engine.flow, samples["forward"]
        self.settings, self.work = engine.config.measure, self.forward.kept["work"]
        self.config, self.slopes = engine.config, dict[str, Estimate]()
        self.has_points = bool(engine.config.scan.at)  # each with a verdict of its own
        self.prefix = "delta_" if self.flow.log_z0 is None else ""
        self.log_z0 = self.flow.log_z0 or 0.0
        self.floor = log_z_floor(engine, self.forward.tallies["final"], self.forward.columns)
        self.spread = coverage.spread(samples)

        actions = self.flow.actions()
        self.datasets: dict[str, Any] = {"work": self.work, "log_z0": self.flow.log_z0}
        self.datasets["protocol"] = terms.by_name(actions)
        self.evidence: dict[str, Any] = {"log_z_floor": self.floor}
        self.findings: list[Finding] = []
        self.estimates: dict[str, Estimate] = {}
        self.scan: dict[str, Estimate] = {}

        self._add_final()
        if self.flow.starts_from_chain:
            self._add_start()
        if "check" in samples:
            self._add_check(samples)
        if self.settings.reverse:
            self._add_reverse(samples["reverse"])
        if self.settings.independence_mh:
            self._add_chain()
        if self.settings.scan or self.has_points:
            self._add_scan(self.flow.points if self.has_points else actions[1:])

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.findings, len(self.scan["ess"].value) if self.scan else 1)

    @property
    def reliable_throughout(self) -> bool:
        """At every point of a scan too."""
        reliable = self.verdict.reliable
        return bool(reliable.all() if self.has_points else reliable[-1])

    @property
    def content(self) -> dict[str, Any]:
        """It nests as the file does."""
        verdict = self.verdict
        content: dict[str, Any] = self.datasets | {"estimates": verdict.on(self.estimates)}
        if self.scan:
            content["scan"] = content["scan"] | verdict.on(self.scan, scan=True)
        if self.has_points:
            content["scan"]["reliable"] = verdict.reliable
        if self.slopes:
            content["slopes"] = verdict.on(self.slopes, scan=True)
        return content

    @property
    def diagnostics(self) -> dict[str, Any]:
        verdict, target = self.verdict, self.settings.target_error
        found = {"reliable": bool(verdict.reliable[-1]), "advice": verdict.advice}
        if target:
            error = self.estimates[f"{self.prefix}free_energy"].error
            found["target_reached"] = found["reliable"] and error <= target
        return self.evidence | found

    def _log_z(self, log_ratio: Floats) -> Estimate:
        """No error is below what rounding, or an unseen tail, may hide."""
        estimate = estimate_of(self.log_z0 + log_ratio)
        hidden = checks.least_log_z_error(log_ratio, len(self.work), self.spread)
        return replace(estimate, error=np.maximum(estimate.error, np.maximum(hidden, self.floor)))

    def _judge_tail(self, name: str, arrays: list[Floats], log_ratio: Floats | None) -> None:
        """A scan's arrays are those with an axis of points. Its last point is judged apart."""
        for doubt, where in checks.of_own_tail(arrays, len(self.work), log_ratio).items():
            if log_ratio is None or log_ratio.ndim == 1:
                finding = Finding(doubt, [name], elements=where)
            else:
                where[-1] = False
                finding = Finding(doubt, [name], np.array([*map(np.any, where)]), where)
            self.findings += [finding] if where.any() else []

    def _observables(
        self, means: Floats, log_ratio: Floats | None, prefix: str = ""
    ) -> dict[str, Estimate]:
        """From the jackknife arrays of the columns' means and, if they have any, of the weights."""
        columns, lattice, found = self.forward.columns, self.flow.lattice, {}
        table = self.flow.model.description.observables
        for name, (observable, array) in scalars(table, means, columns, lattice).items():
            made_of = observable.averages(lattice) if observable else []
            parts = [means[..., columns.index(average)] for average in made_of]
            self._judge_tail(prefix + name, [array, *parts], log_ratio)
            estimate = estimate_of(array)
            found[prefix + name] = (
                _near_zero(estimate) if observable and observable.is_root else estimate
            )
        return found

    def _at_stage(self, tally: Tally) -> dict[str, Estimate]:
        log_ratio, volume = tally.log_ratio(), self.flow.lattice.volume
        log_z = self._log_z(log_ratio)
        assert log_z.jackknife is not None
        f = Estimate(-log_z.value / volume, log_z.error / volume, -log_z.jackknife / volume)
        return {
            f"{self.prefix}log_z": log_z,
            f"{self.prefix}free_energy": f,
            "ess": estimate_of(tally.ess()),
            **self._observables(tally.averages()[..., : len(self.forward.columns)], log_ratio),
        }

    def _add_final(self) -> None:
        tally, edges, centre = self.forward.tallies["final"], self.forward.edges, self.work.mean()
        evidence, self.findings = checks.of_weights(self.work, tally)
        self.evidence |= evidence
        deviation = self.work - centre
        mean = jackknife.mean(deviation, edges)
        square = jackknife.mean(np.square(deviation, out=deviation), edges)
        profiles = self.flow.model.profiles(tally.averages()[:, len(self.forward.columns) :])
        others = {
            "work_mean": centre + mean,
            "work_variance": (square - mean**2) * len(self.work) / (len(self.work) - 1),
            **profiles,
        }
        self.estimates = self._at_stage(tally) | {n: estimate_of(a) for n, a in others.items()}
        for averaged in list(profiles)[:1]:  # the others follow from it, and share its doubts
            self._judge_tail(averaged, [profiles[averaged]], tally.log_ratio())
            doubts = [f.doubt for f in self.findings if f.names == [averaged]]
            self.findings += [Finding(doubt, list(profiles)[1:]) for doubt in doubts]
        f = self.estimates[name := f"{self.prefix}free_energy"]
        assert f.jackknife is not None
        self.estimates[name] = replace(f, error_of_error=jackknife.error_of_error(f.jackknife))

    def _add_scan(self, actions: list[Coefficients]) -> None:
        """Where only the bins of a point's weights are known, it shares the last one's verdict."""
        tally, works = self.forward.tallies["scan"], self.forward.kept.get("scan_work")
        self.datasets["scan"] = terms.by_name(actions)
        if works is None:
            self.findings = [f if f.names else f._replace(points="all") for f in self.findings]
        self.scan = self._at_stage(tally)
        too_few = self.scan["ess"].value * len(self.work) < checks.MIN_EFFECTIVE_SAMPLES
        poor, names = too_few | checks.are_uneven(tally), list(self.scan) if works is None else None
        if works is not None:
            over = self.config.scan.over
            self.datasets["scan"][over] = np.array([point[over] for point in self.config.points])
            self._add_slopes(tally.averages())
            judged = [checks.of_weights(work, tally.at(point)) for point, work in enumerate(works)]
            self.datasets["scan"] |= {n: np.array([e[n] for e, _ in judged]) for n in judged[0][0]}
            poor = np.array([bool(findings) for _, findings in judged])
        if poor[:-1].any():
            self.findings.append(
                Finding(checks.UNEVEN_AT_A_POINT, names, np.append(poor[:-1], False))
            )

    def _add_slopes(self, means: Floats) -> None:
        columns, model = self.forward.columns, self.flow.model
        if SLOPE not in columns:
            return
        term, slopes = slopes_of(means[..., : len(columns)], columns)
        means = means[..., : slopes.shape[-1]]
        step = 1e-4 / np.sqrt(model.lattice.volume) / np.maximum(np.abs(term[0]) ** 0.5, 1)
        above, below = (
            scalars(model.description.observables, means + shift, plain(columns), model.lattice)
            for shift in (step[:, None] * slopes, -step[:, None] * slopes)
        )
        found = {
            f"{self.prefix}log_z": -term,
            f"{self.prefix}free_energy": term / model.lattice.volume,
        }
        for name, (_, values) in above.items():
            found[name] = (values - below[name][1]) / (
                2 * step.reshape(-1, *[1] * (values.ndim - 2))
            )
        self.slopes = {name: estimate_of(array) for name, array in found.items()}

    def _drift(self, name: str, samples: Samples, key: str) -> list[Finding]:
        sigmas, findings = checks.of_thermalisation(samples.tallies["drift"], key)
        self.evidence[f"{name}_drift_sigmas"] = sigmas
        return findings

    def _add_start(self) -> None:
        key = "measure.thermalisation" if self.flow.settling else "prior.thermalisation"
        findings, memory = (
            self._drift("prior", self.forward, key),
            self.forward.tallies.get("memory"),
        )
        if memory and memory.counts.all():  # an earlier release did not tally it
            findings += checks.of_memory(memory, key)
        self.findings += everywhere(findings)

    def _add_check(self, samples: dict[str, Samples]) -> None:
        least = self.estimates[f"{self.prefix}log_z"].error
        missed, error = coverage.missed_share(samples, self.floor if self.has_points else least)
        self.evidence |= {"missed_share": missed, "check_samples": samples["check"].total}
        drifts = self._drift("check", samples["check"], "measure.thermalisation")
        self.findings += everywhere(checks.of_coverage(missed, error) + drifts)

    def _add_reverse(self, reverse: Samples) -> None:
        work, name = reverse.kept["work"], f"{self.prefix}log_z"
        tally, both_ways = (
            Tally.of(reverse.edges, work),
            bennett.log_ratio(self.work, work, reverse.edges),
        )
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
