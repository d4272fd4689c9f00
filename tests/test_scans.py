"""Scans along any coupling, differences from their first point, slopes, and arrays."""

import numpy as np
import pytest
import strips
from oracle import Theory
from support import analysed, assert_agrees, assert_same_numbers, default_config

STRIP = Theory(2, 4, 0.3, 0.5)
HYBRID = {"n_ab": 0, "n_sb": 40, "prior": {"name": "single_site"}, "update": {"name": "hybrid"}}
LINE = f"measure {STRIP} n_ab=0 n_sb=20 measure.n_meas=2000"
NAMES = ("phi2", "binder", "abs_susceptibility", "action_density", "specific_heat")
HISTOGRAM = """
import numpy as np, snfrun
edges = np.array([0, 0.5, 1, 50, 60])
@snfrun.register("observable", "sizes")
def sizes(phi):
    size = abs(phi).reshape(len(phi), -1, 1)
    shares = ((edges[:-1] <= size) & (size < edges[1:])).mean(1)
    return np.stack([shares, shares * 0 + (phi**2).mean((1, 2))[:, None]], 1)
"""


def exact(over, value, name):
    return strips.exact(STRIP._replace(**{over: value}))[name]


@pytest.mark.parametrize(("over", "at"), [("kappa", [0.2, 0.25]), ("lam", [0.9, 0.7])])
@pytest.mark.parametrize("relative", [False, True])
def test_values_and_slopes_along_a_coupling(over, at, relative):
    measure = {"scan_over": over, "scan_at": at, "relative": relative, "thermalisation": 40}
    found = analysed(
        default_config(STRIP, measure=measure | {"n_meas": 8000, "stay": 16}, **HYBRID)
    )
    scan, slopes, values = (
        found.content["scan"],
        found.content["slopes"],
        [*at, getattr(STRIP, over)],
    )
    assert scan[over].tolist() == values and scan["reliable"].all()
    log_z = np.array([exact(over, value, "log_z") for value in values])
    own = "delta_log_z" if relative else "log_z"
    assert_agrees(scan[own], log_z - relative * log_z[0], 0.01)
    assert (scan[own].error[0] < 1e-5) == relative
    for name in NAMES:
        assert_agrees(scan[name], np.array([exact(over, v, name) for v in values]), 0.02)
    for name in (own, *NAMES):
        above, below = (exact(over, at[1] + d, name.removeprefix("delta_")) for d in (1e-3, -1e-3))
        assert_agrees(slopes[name][1], (above - below) / 2e-3, 0.2)


def test_the_short_form_is_the_same_run(cli):
    short, long = (cli.results(f"{LINE} measure.{key}=[0.2]") for key in ("scan_kappa", "scan_at"))
    assert_same_numbers(long, short)


def test_a_frozen_start_is_noticed():
    """The heatbath accepts next to nothing here, so nothing drifts."""
    measure = {"scan_at": [1.2], "relative": True, "n_meas": 500}
    found = analysed(default_config(Theory(2, 4, 1.2001, 0.3), n_ab=0, n_sb=40, measure=measure))
    assert "end much as they were half-way" in found.diagnostics["advice"]


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("measure.scan_over=beta measure.scan_at=[1]", "has kappa, lam"),
        ("measure.scan_over=lam", "needs the values"),
        ("measure.scan_over=lam measure.scan_at=[2000]", "measure.scan_at=2000"),
        ("measure.scan_over=lam measure.scan_at=[0]", "measure.scan_at=0 has no partition"),
        ("measure.scan_kappa=[0.1] measure.scan_at=[0.2]", "Give one"),
        ("measure.relative=true", "first point of a scan"),
    ],
)
def test_a_scan_that_makes_no_sense_is_refused(cli, words, saying):
    cli.refused(f"{LINE} {words}", saying=saying)


def test_an_observable_may_be_an_array(cli):
    (cli.folder / "mine.py").write_text(HISTOGRAM)
    results = cli.results(f"{LINE} measure.scan_at=[0.25] --plugin mine.py")
    sizes, along = results.estimates["sizes"], results.scan["sizes"]
    assert along.value.shape == (2, 2, 4) and "shape (2, 4)" in str(results)
    assert sizes.value[0].sum() == pytest.approx(1)
    np.testing.assert_allclose(along.value[:, 1, 2], results.scan["phi2"].value, rtol=1e-6)
    slopes = results.read("slopes")
    np.testing.assert_allclose(slopes["sizes"]["value"][:, 1, 0], slopes["phi2"]["value"], 1e-4)
    for estimate in (sizes, along[0], along[1]):
        assert [bool(estimate[0, i].doubt) for i in range(4)] == [False, False, False, True]
