"""Reading back what a figure shows."""

import re

import numpy as np
from matplotlib.colors import same_color


def title_of(figure):
    return figure.get_suptitle().replace("\n", " ")


def series(axes):
    """Rows of (x, y, error) for each curve, by the legend's entry that has its look."""
    entries = {}
    for legend in axes.figure.legends:
        markers = [line for line in legend.findobj() if getattr(line, "_marker", None)]
        markers = [line for line in markers if line.get_marker() not in ("None", "_", "", None)]
        entries = dict(zip(markers, (text.get_text() for text in legend.texts), strict=False))
    found = {}
    for line, _, (bars,) in axes.containers:
        names = [
            name
            for marker, name in entries.items()
            if same_color(marker.get_color(), line.get_color())
            and (marker.get_marker(), marker.get_fillstyle())
            == (line.get_marker(), line.get_fillstyle())
        ]
        errors = [np.ptp(bar[:, 1]) / 2 if len(bar) else np.nan for bar in bars.get_segments()]
        found[names[0] if names else ""] = np.c_[line.get_xydata(), errors]
    return found


def assert_presentable(figure):
    """It names its theory, has several x values, and nothing is cut off or covered."""
    box = figure.get_tightbbox()
    assert (box.min >= 0).all() and (box.max <= figure.get_size_inches()).all()
    legends = [text.get_text() for legend in figure.legends for text in legend.texts]
    for axes in figure.axes:
        words = " ".join([title_of(figure), axes.get_title(), axes.get_xlabel(), *legends])
        for pattern in (r"\d×\d|\d[³⁴]|1D|N_[st]", r"κ|\\kappa", r"λ|\\lambda"):
            assert re.search(pattern, words), words
        assert axes.dataLim.width > 0
        assert all(axes.viewLim.contains(*corner) for corner in axes.dataLim.get_points())
        assert not any(legend.get_window_extent().overlaps(axes.bbox) for legend in figure.legends)
