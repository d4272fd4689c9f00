"""Numbers and names as physicists write them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from snfrun.physics.observables import OBSERVABLES

LABELS = {
    "free_energy": "a²f",
    "delta_free_energy": "a²f − a²f₀",
    "log_z": "ln Z",
    "delta_log_z": "ln Z/Z₀",
    "log_z_reverse": "ln Z, reverse",
    "delta_log_z_reverse": "ln Z/Z₀, reverse",
    "log_z_second": "ln Z, 2nd flow",
    "log_z_bar": "ln Z, BAR",
    "delta_log_z_bar": "ln Z/Z₀, BAR",
    "ess": "ESS",
    "work_mean": "⟨w⟩",
    "work_variance": "Var w",
    **{name: observable.label for name, observable in OBSERVABLES.items() if observable.headline},
    "mh_acceptance": "MH acceptance",
    "mh_tau_int": "MH τ_int",
    "mh_phi2": "MH ⟨φ²⟩",
}


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """A table in plain text."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def with_error(value: float, error: float) -> str:
    """-0.625817(6). An error that starts with a 1 or a 2 keeps two digits."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g}"
    if error <= 1e-13 * max(1, abs(value)):
        return f"{value:.12g}(0)"
    mantissa, exponent = f"{error:.1e}".split("e")
    decimals = -int(exponent) + (float(mantissa) < 2.95)
    if decimals <= 0:
        return f"{value:.0f}({error:.0f})"
    digits = f"{error:.{decimals}f}" if error >= 1 else f"{error * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({digits})"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 72 * 3600 else f"{seconds / 86400:,.0f} days"


def verdict_word(reliable: bool) -> str:
    return "reliable" if reliable else "UNRELIABLE"


def lattice_name(lattice: dict[str, int]) -> str:
    """16×8, 16³, 8²×4, or 16 (1D)."""
    ns, nt, dim = lattice["ns"], lattice["nt"], lattice["dim"]
    powers = {1: "", 2: "²", 3: "³", 4: "⁴"}
    if dim == 1:
        return f"{nt} (1D)"
    return f"{ns}{powers[dim]}" if ns == nt and dim > 2 else f"{ns}{powers[dim - 1]}×{nt}"


def describe_theory(config: dict[str, Any]) -> str:
    action = config["action"]
    return f"{lattice_name(config['lattice'])}, κ = {action['kappa']:.8g}, λ = {action['lam']:.8g}"


def describe_flow(config: dict[str, Any]) -> str:
    coupling = f" ({config['coupling']['name']})" if config["n_ab"] else ""
    update = config["update"]["name"]
    update = f" ({update})" if config["n_sb"] and update != "heatbath" else ""
    return (
        f"n_ab = {config['n_ab']}{coupling}, n_sb = {config['n_sb']}{update}, "
        f"{config['prior']['name']} prior"
    )


def describe_run(config: dict[str, Any]) -> str:
    return f"{describe_theory(config)}, {describe_flow(config)}"


def shown(path: Path) -> str:
    """A path as short as the working directory allows."""
    return str(path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path)
