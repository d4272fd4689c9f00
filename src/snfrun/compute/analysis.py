"""From the samples of a measurement to the content of its result file."""

from dataclasses import replace
from typing import Any

import numpy as np

from snfrun.arrays import Floats
from snfrun.compute import coverage, verdict
from snfrun.compute.engine import Engine
from snfrun.compute.rounding import log_z_floor
from snfrun.compute.sampling import Samples
from snfrun.physics import observables
from snfrun.physics.action import Action
from snfrun.stats import bennett, chain, jackknife
from snfrun.stats.jackknife import Estimate
from snfrun.stats.weights import Tally


def _coefficients(actions: list[Action]) -> dict[str, Floats]:
    return dict(zip(Action._fields, np.array(actions, float).T, strict=True))


class Analysis:
    """`content` nests as the file does. A prior of unknown Z₀ gives `delta_` names."""

    def __init__(self, engine: Engine, samples: dict[str, Samples]) -> None:
        flow = engine.flow
        self.streams, self.flow, self.forward = engine.streams, flow, samples["forward"]
        self.prefix = "delta_" if flow.prior.log_z0 is None else ""
        self.log_z0 = flow.prior.log_z0 or 0.0
        self.work, settings = self.forward.kept["work"], engine.config.measure

        self.jackknives = self._final()
        self.content: dict[str, Any] = {"work": self.work, "log_z0": flow.prior.log_z0}
        actions = flow.actions()
        self.content["protocol"] = _coefficients(actions)
        self.diagnostics: dict[str, Any]
        self.diagnostics, self.doubts = verdict.of_weights(self.work, self.forward.tallies["final"])
        self.floor = log_z_floor(engine, self.forward.tallies["final"], self.forward.columns)
        self.diagnostics["log_z_floor"] = self.floor
        self.early_doubts: list[str] = []  # about the path up to the first point
        if flow.prior.thermalisation:
            self.early_doubts = self._drift("prior_drift", self.forward, "prior.thermalisation")
        if "check" in samples:
            self._add_check(samples["check"])
        if settings.scan:
            self.content["scan"] = self._scan(actions[1:])
        if settings.reverse:
            self._add_reverse(samples["reverse"])
        if settings.independence_mh:
            self._add_chain()
        if settings.scan_kappa:
            self.content["scan"] = self._scan(flow.points) | self._scan_verdicts()

        estimates = self._estimates(self.jackknives)
        name = f"{self.prefix}free_energy"
        spread = jackknife.error_of_error(self.jackknives[name])
        estimates[name] = replace(estimates[name], error_of_error=spread)
        self.content["estimates"] = estimates
        self.diagnostics |= {"reliable": not self.doubts, "advice": "\n".join(self.doubts)}
        if settings.target_error:
            reached = not self.doubts and estimates[name].error <= settings.target_error
            self.diagnostics["target_reached"] = reached

    @property
    def reliable_throughout(self) -> bool:
        """At every κ of a scan too."""
        scan = self.content.get("scan", {})
        return bool(self.diagnostics["reliable"] and np.all(scan.get("reliable", True)))

    def doubt(self, where: Floats, advice: str) -> None:
        """Mark the values of κ for which `where` holds. The last is that of the estimates."""
        if "reliable" in self.content.get("scan", {}):
            self.content["scan"]["reliable"] &= ~where
        self.diagnostics["advice"] = "\n".join([*self.doubts, advice])
        if where[-1]:
            self.diagnostics["reliable"] = False
            if "target_reached" in self.diagnostics:
                self.diagnostics["target_reached"] = False

    def _estimates(self, jackknives: dict[str, Floats]) -> dict[str, Estimate]:
        """No error of ln Z or a²f is below the floor."""
        estimates = {name: Estimate.of(array) for name, array in jackknives.items()}
        for name, estimate in estimates.items():
            if floor := jackknife.floor_of(name, self.floor, self.flow.lattice.volume):
                estimates[name] = replace(estimate, error=np.maximum(estimate.error, floor))
        return estimates

    def _at_stage(self, tally: Tally) -> dict[str, Floats]:
        log_z, columns = self.log_z0 + tally.log_ratio(), self.forward.columns
        means = tally.averages()[..., : len(columns)]
        return {
            f"{self.prefix}log_z": log_z,
            f"{self.prefix}free_energy": -log_z / self.flow.lattice.volume,
            "ess": tally.ess(),
            **observables.scalars(means, columns, self.flow.lattice),
        }

    def _final(self) -> dict[str, Floats]:
        tally, edges, centre = self.forward.tallies["final"], self.forward.edges, self.work.mean()
        deviation = self.work - centre
        mean = jackknife.mean(deviation, edges)
        square = jackknife.mean(np.square(deviation, out=deviation), edges)
        correlator = tally.averages()[:, len(self.forward.columns) :]
        return self._at_stage(tally) | {
            "work_mean": centre + mean,
            "work_variance": (square - mean**2) * len(self.work) / (len(self.work) - 1),
            "correlator": correlator,
            "effective_mass": observables.effective_mass(correlator),
        }

    def _scan(self, actions: list[Action]) -> dict[str, Any]:
        jackknives = self._at_stage(self.forward.tallies["scan"])
        return _coefficients(actions) | self._estimates(jackknives)

    def _scan_verdicts(self) -> dict[str, Floats]:
        """Each point has weights of its own. A doubt about their start holds for them all."""
        tally, sound = self.forward.tallies["scan"], not self.early_doubts
        works = enumerate(self.forward.kept["scan_work"])
        verdicts = [verdict.of_weights(work, tally.at(point)) for point, work in works]
        reliable = [sound and not doubts for _, doubts in verdicts[:-1]] + [not self.doubts]
        found = {name: np.array([v[name] for v, _ in verdicts]) for name in ("pareto_k", "n_eff")}
        return found | {"reliable": np.array(reliable)}

    def _drift(self, name: str, samples: Samples, key: str) -> list[str]:
        sigmas, doubts = verdict.of_thermalisation(samples.tallies["drift"], key)
        self.diagnostics[f"{name}_sigmas"] = sigmas
        self.doubts += doubts
        return doubts

    def _add_check(self, check: Samples) -> None:
        missed, error = coverage.missed_share(self.forward, check, self.floor)
        self.diagnostics |= {"missed_share": missed, "check_samples": check.total}
        doubts = verdict.of_coverage(missed, error)
        self.doubts += doubts
        self.early_doubts += doubts + self._drift("check_drift", check, "measure.thermalisation")

    def _add_reverse(self, reverse: Samples) -> None:
        work, name = reverse.kept["work"], f"{self.prefix}log_z"
        tally = Tally.of(reverse.edges, work)
        found = {
            f"{name}_reverse": self.log_z0 - tally.log_ratio(),
            f"{name}_bar": self.log_z0 + bennett.log_ratio(self.work, work, reverse.edges),
        }
        self.content["reverse_work"] = work
        self.jackknives |= found
        # Heavy reverse weights spoil that one estimate, and its error then hides a disagreement.
        evidence, heavy = verdict.of_weights(work, tally)
        forward, others = self._estimates({name: self.jackknives[name]}), self._estimates(found)
        sigmas, doubts = max(verdict.of_agreement(forward[name], e) for e in others.values())
        self.diagnostics |= {"reverse_pareto_k": evidence["pareto_k"], "reverse_sigmas": sigmas}
        self.diagnostics["reverse_reliable"] = not heavy
        self.doubts += doubts
        drifts = self._drift("reverse_drift", reverse, "measure.thermalisation")
        overlap = bennett.overlap(self.work, found[f"{name}_bar"][0] - self.log_z0)
        apart = verdict.of_overlap(overlap)
        self.diagnostics |= {"overlap": overlap, "bar_reliable": not (drifts or apart)}
        self.doubts += apart

    def _add_chain(self) -> None:
        rng = np.random.default_rng(self.streams.key("independence_mh"))
        primaries = self.forward.kept["primaries"]
        acceptance, tau, means = chain.analyse(self.work, primaries, rng, observables.JUDGED)
        found = {"acceptance": acceptance, "tau_int": tau}
        found |= observables.scalars(means, self.forward.columns, self.flow.lattice)
        self.jackknives |= {f"mh_{name}": array for name, array in found.items()}
        self.doubts += verdict.of_chain(tau[0], len(self.work))
