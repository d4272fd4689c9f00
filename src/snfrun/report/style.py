"""The look that all figures share."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette for colour-blind readers, less its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP<>h*p"
POINTS: dict[str, Any] = {"markersize": 4.5, "capsize": 2, "linewidth": 1, "elinewidth": 0.8}


def panels(count: int) -> tuple[Figure, list[Any]]:
    """A grid with room at its right for the legend, which so covers no data."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure((3.7 * columns + 1.6, 2.9 * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for one in axes:
        one.grid(alpha=0.25, linewidth=0.5)
    return figure, axes


def as_text(text: object) -> str:
    """Between two dollar signs matplotlib would see a formula."""
    return str(text).replace("$", r"\$")


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    figure.legend(
        handles.values(), handles.keys(), loc="outside right center", frameon=False, fontsize=9
    )


def save(figure: Figure, stem: Path) -> None:
    figure.savefig(f"{stem}.png", dpi=150)
    figure.set_layout_engine("none")  # the layout is the slow part, and it is done
    figure.savefig(f"{stem}.pdf")
