"""Numbers, tables and paths as text."""

import math
from collections.abc import Sequence
from pathlib import Path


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


def shown(path: Path) -> str:
    """A path as short as the working directory allows."""
    return str(path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path)
