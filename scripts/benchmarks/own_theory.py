"""A user's theory: the manual's example, and φ⁴ against the built-in one."""

import re
import sys
import time

from common import ROOT, marked, print_tables, row, run, seconds, shown

import snfrun
from snfrun.words.notation import describe_flow

sys.path.append(str(ROOT / "tests"))
from own_theories import Quartic

PAGE = (ROOT / "docs/own-theory.md").read_text()
exec(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0], {"__name__": __name__})
snfrun.register("action", "quartic")(Quartic)


def example() -> None:
    """`solve` for sine-Gordon at g = 0.7, to Δ ln Z = 0.01, with the trial and all pilots."""
    row("lattice", "flow", "ln Z", "seconds", "CPU seconds", heading=True)
    for size in (8, 16):
        began, used = time.monotonic(), time.process_time()
        results = run(f"solve action=sine_gordon action.g=0.7 lattice.size={size}")
        times = f"{time.monotonic() - began:.0f}", f"{time.process_time() - used:.0f}"
        log_z = shown(results.estimates["log_z"]) + marked(results)
        row(f"{size}×{size}", describe_flow(results.config), log_z, *times)


def phi4() -> None:
    """`solve` on 8×8 at λ = 0.5. The cost is error² × time, against the built-in theory's."""
    row("κ", "built-in ln Z", "user's ln Z", "cost", heading=True)
    for kappa in (0.2, 0.3):
        pair = [
            run(f"solve lattice.size=8 {action}={kappa} action.lam=0.5")
            for action in ("action.kappa", "action=quartic action.hopping")
        ]
        built_in, users = (r.estimates["log_z"].error ** 2 * seconds(r) for r in pair)
        cells = (shown(r.estimates["log_z"]) + marked(r) for r in pair)
        row(kappa, *cells, f"{users / built_in:.0f}×")


if __name__ == "__main__":
    print_tables(example, phi4)
