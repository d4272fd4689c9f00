"""Numbers and names as physicists write them."""

from typing import Any

from snfrun.schema.upgrade import without_later_defaults
from snfrun.theories import OBSERVABLES, SYMBOLS, described

POWERS = {1: "", 2: "²", 3: "³", 4: "⁴"}
LABELS = {
    "log_z": "ln Z",
    "delta_log_z": "ln Z/Z₀",
    "log_z_reverse": "ln Z, reverse",
    "delta_log_z_reverse": "ln Z/Z₀, reverse",
    "log_z_second": "ln Z, 2nd flow",
    "delta_log_z_second": "ln Z/Z₀, 2nd flow",
    "log_z_lower": "ln Z, at least",
    "log_z_upper": "ln Z, at most",
    "delta_log_z_lower": "ln Z/Z₀, at least",
    "delta_log_z_upper": "ln Z/Z₀, at most",
    "log_z_bar": "ln Z, BAR",
    "delta_log_z_bar": "ln Z/Z₀, BAR",
    "ess": "ESS",
    "work_mean": "⟨w⟩",
    "work_variance": "Var w",
    **{name: observable.label for name, observable in OBSERVABLES.items() if observable.headline},
    "mh_acceptance": "MH acceptance",
    "mh_tau_int": "MH τ_int",
    **{f"mh_{name}": f"MH {o.label}" for name, o in list(OBSERVABLES.items())[:1]},
}


def free_energy_label(dim: int | None) -> str:
    """af, a²f, a³f or a⁴f. Without one dimension, aᵈf."""
    return f"a{POWERS[dim] if dim else 'ᵈ'}f"


def labels(dim: int | None) -> dict[str, str]:
    """Of the estimates that a summary shows, in its order."""
    f = free_energy_label(dim)
    return {"free_energy": f, "delta_free_energy": f"{f} − {f}₀"} | LABELS


def verdict_word(reliable: bool) -> str:
    return "reliable" if reliable else "UNRELIABLE"


def lattice_name(lattice: dict[str, int]) -> str:
    """16×8, 16³, 8²×4, or 16 (1D)."""
    ns, nt, dim = lattice["ns"], lattice["nt"], lattice["dim"]
    if dim == 1:
        return f"{nt} (1D)"
    return f"{ns}{POWERS[dim]}" if ns == nt and dim > 2 else f"{ns}{POWERS[dim - 1]}×{nt}"


def symbol(coupling: str) -> str:
    return SYMBOLS[coupling][0] if coupling in SYMBOLS else coupling


def describe_theory(config: dict[str, Any]) -> str:
    action = without_later_defaults(config)["action"]
    parts = [lattice_name(config["lattice"]), *([action.pop("name")] if "name" in action else [])]
    symbols = described(config["action"]["name"]).symbols  # a user's options keep their names
    for name, value in action.items():
        shown = symbol(name) if name in symbols else name
        parts.append(f"{shown} = {f'{value:.8g}' if isinstance(value, float) else value}")
    return ", ".join(parts)


def describe_flow(config: dict[str, Any]) -> str:
    coupling = f" ({config['coupling']['name']})" if config["n_ab"] else ""
    update = config["update"]["name"]
    update = f" ({update})" if config["n_sb"] and update != "heatbath" else ""
    moves = config["measure"]["scan_blocks"]
    update += f", {moves} between points" if moves and config["measure"]["relative"] else ""
    return (
        f"n_ab = {config['n_ab']}{coupling}, n_sb = {config['n_sb']}{update}, "
        f"{config['prior']['name']} prior"
    )


def describe_run(config: dict[str, Any]) -> str:
    return f"{describe_theory(config)}, {describe_flow(config)}"
