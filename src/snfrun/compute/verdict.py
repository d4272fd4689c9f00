"""The one place that turns the findings of the checks into doubts and a verdict."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.stats.jackknife import Estimate, doubted


class Finding(NamedTuple):
    """A reason not to trust some estimates. One that names none makes the result unreliable."""

    doubt: str
    names: Collection[str] | None = None  # of the estimates that it touches; None for all
    # Of a scan, or a mask of them. The last point is that of the run's own estimates.
    points: Literal["last", "all"] | Floats = "last"
    elements: Any = True  # of an estimate that is an array, as a mask


def everywhere(findings: Iterable[Finding]) -> list[Finding]:
    return [finding._replace(points="all") for finding in findings]


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]
    points: int = 1

    def _mask(self, finding: Finding) -> Floats:
        if isinstance(finding.points, str):
            return np.arange(self.points) >= (0 if finding.points == "all" else self.points - 1)
        return finding.points

    @property
    def reliable(self) -> Floats:
        """At each point."""
        grave = [self._mask(finding) for finding in self.findings if finding.names is None]
        return ~np.any([np.zeros(self.points, bool), *grave], axis=0)

    @property
    def advice(self) -> str:
        """A line for each reason why a point is unreliable."""
        return "\n".join(dict.fromkeys(f.doubt for f in self.findings if f.names is None))

    def on(self, estimates: Mapping[str, Estimate], scan: bool = False) -> dict[str, Estimate]:
        """The estimates with their doubts: those of the last point, or those of a whole scan."""
        judged = {}
        for name, estimate in estimates.items():
            doubts: dict[str, Any] = {}
            for finding in self.findings:
                if finding.names is None or name in finding.names:
                    mask = self._mask(finding)
                    if scan:
                        by_point = mask.reshape(-1, *[1] * (np.ndim(estimate.value) - 1))
                        where = by_point & finding.elements
                    else:
                        where = finding.elements if mask[-1] else False
                    doubts[finding.doubt] = doubts.get(finding.doubt, False) | where
            judged[name] = doubted(estimate, doubts)
        return judged
