"""Curves through the points of scans, what is found on them, and the pressure."""

import csv
import dataclasses
import math

import numpy as np
import pytest
import strips
from drawn import series
from oracle import Theory
from support import analysed, assert_agrees, assert_standard_normal, default_config
from test_scans import HISTOGRAM

import snfrun
from snfrun import Estimate
from snfrun.physics.description import Scale
from snfrun.report import pressure, style
from snfrun.report.curves import curves, spots_of
from snfrun.report.rows import collect
from snfrun.stats.crossing import peak
from snfrun.stats.interpolation import Curve
from snfrun.theories.gauge.scale import SU3
from snfrun.theories.scalar.description import DESCRIPTION

HYBRID = "measure -m n_ab=0 prior=single_site update=hybrid threads=1"


def sheet(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def estimate(line, name):
    return Estimate(float(line[name]), float(line[f"{name}_error"]))


def noisy(rng, x, function, noise, sloped=True):
    def measured(value, error):
        return Estimate(rng.normal(value, error), error)

    slopes = [measured((function(at + 1e-6) - function(at - 1e-6)) / 2e-6, 2 * noise) for at in x]
    return Curve(x, [measured(function(at), noise) for at in x], slopes if sloped else ())


def test_two_values_and_slopes_give_a_cubic():
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 3])
    curve = noisy(np.random.default_rng(0), [0.2, 1.5], cubic, 1e-9)
    assert curve.value(0.7) == pytest.approx(cubic(0.7)) and math.isnan(curve.bend(0.7))
    assert curve.derivative().value(0.7) == pytest.approx(cubic.deriv()(0.7))


@pytest.mark.parametrize("sloped", [True, False])
def test_the_error_of_a_peak_covers_a_coarse_grid(sloped):
    rng, x = np.random.default_rng(0), [-2.0, -1.2, -0.4, 0.4, 1.2, 2.0]
    for top in (-0.3, -0.1, 0.15, 0.35, 0.6):
        found = peak(noisy(rng, x, lambda at, top=top: 1 / np.cosh(at - top), 1e-5, sloped))
        assert found.resolved and abs(found.x.value - top) < 2.5 * found.x.error
        assert found.x.error < (0.1 if sloped else 0.3)
        assert abs(found.y.value - 1) < 2.5 * found.y.error < 0.15
    assert peak(noisy(rng, x, np.cosh, 1e-5, sloped)) is None


def test_a_spike_between_close_points_is_placed_by_them():
    """As at a transition of first order. The slopes also change sign elsewhere, and gently."""
    x, slopes = [0.0, 2.0, 2.3, 2.6, 3.5, 5.0], [0.1, 2.0, 1.0, -2.0, 1e-3, -1e-3]
    y = [Estimate(value, 0.05) for value in (0.1, 0.4, 3.0, 0.6, 0.35, 0.3)]
    y[2] = Estimate(3.0, 0.2, doubt="Not settled.")
    errors = [0.01, 9.0, 9.0, 9.0, 1e-4, 1e-4]
    found = peak(Curve(x, y, [Estimate(*pair) for pair in zip(slopes, errors, strict=True)]))
    assert abs(found.x.value - 2.3) < found.x.error < 0.3 and found.x.doubt
    assert found.y.error < 1


def test_peaks_scatter_as_their_errors_say():
    rng, x = np.random.default_rng(0), [-1.0, 0.0, 1.0]
    found = [peak(noisy(rng, x, lambda at: -((at - 0.3) ** 2), 0.01)) for _ in range(100)]
    assert_standard_normal([(one.x.value - 0.3) / one.x.error for one in found])
    assert_standard_normal([one.y.value / one.y.error for one in found])


def test_the_scale_of_su3_agrees_with_another_fit():
    """That of Francis et al. (arXiv:1503.05652), with the coefficients of arXiv:1709.07612."""
    b0, b1 = 11 / (4 * np.pi) ** 2, 102 / (4 * np.pi) ** 4
    for beta in (SU3.critical[4], *np.linspace(SU3.low, SU3.high, 8)):
        two_loops = beta / (12 * b0) + b1 / (2 * b0**2) * np.log(6 * b0 / beta)
        factor = (beta**2 - 8.9664 * beta + 19.21) / (beta**2 - 5.25217 * beta + 0.606828)
        assert SU3.log_spacing(beta) == pytest.approx(-two_loops * factor, abs=0.025)


def free_pressure(kappa, ns=6, nt=2):
    def log_z(nt):
        waves = np.add.outer(*(np.cos(2 * np.pi * np.arange(n) / n) for n in (ns, nt)))
        return -np.log(1 - 2 * kappa * waves).mean() / 2

    return nt**2 * (log_z(nt) - log_z(ns))


@pytest.fixture(scope="module")
def free(shared_cli):
    """A hot and a cold lattice of the free field."""
    (shared_cli.folder / "mine.py").write_text(HISTOGRAM)
    line = "measure -m n_ab=0 n_sb=30 action.lam=0 action.kappa=0.2 lattice.ns=6 threads=1"
    line += " measure.n_meas=4000 measure.scan_at=range(0.1,0.19,0.05) --plugin mine.py"
    shared_cli.ok(f"{line} lattice.nt=2,6 hydra.sweep.dir=absolute")
    shared_cli.ok(f"{line} lattice.nt=2 measure.relative=true hydra.sweep.dir=relative")
    shared_cli.ok(
        f"{line} lattice.nt=2 measure.relative=true measure.scan_at=[0.15] hydra.sweep.dir=later"
    )
    return shared_cli.folder


@pytest.mark.slow
def test_the_pressure_of_the_free_field_with_a_mock_scale(free, monkeypatch):
    scale = Scale(
        coupling="kappa",
        low=0.12,
        high=0.3,
        log_spacing=lambda k: -5 * k,
        critical={2: 0.15},
        credit="Mock",
    )
    described = dataclasses.replace(DESCRIPTION, scales={("phi4", 2): scale})
    monkeypatch.setattr(pressure, "description_of", lambda _: described)
    monkeypatch.setattr(style, "save", lambda *_: None)
    report = snfrun.run("report", free / "absolute")
    assert "taken as 0 at the first point, κ = 0.1." in report.text and "Mock" in report.text
    lines = sheet(report.files["pressure.csv"])
    assert [line["action.kappa"] for line in lines] == ["0.1", "0.15", "0.2"]
    assert (lines[0]["pressure"], lines[0]["t_over_tc"], lines[0]["trace_anomaly"]) == (
        "0.0",
        "",
        "",
    )
    for kappa, line in zip((0.15, 0.2), lines[1:], strict=True):
        slope = (free_pressure(kappa + 1e-5) - free_pressure(kappa - 1e-5)) / 2e-5
        assert_agrees(estimate(line, "pressure"), free_pressure(kappa) - free_pressure(0.1), 0.004)
        assert_agrees(estimate(line, "absolute_pressure"), free_pressure(kappa), 0.004)
        assert_agrees(estimate(line, "slope"), slope, 0.15)
        assert_agrees(estimate(line, "trace_anomaly"), slope / 5, 0.03)
        assert float(line["t_over_tc"]) == pytest.approx(np.exp(5 * (kappa - 0.15)))
    assert len(report.figures["pressure"].axes) == 3

    (hot,) = (
        run for run in snfrun.load_runs(free / "absolute") if run.config["lattice"]["nt"] == 2
    )
    scans = [line for line in sheet(report.files["scans.csv"]) if line["lattice.nt"] == "2"]
    assert [float(line["phi2_slope"]) for line in scans] == list(hot.slopes["phi2"].value)
    entries = [line for line in sheet(report.files["arrays.csv"]) if line["lattice.nt"] == "2"]
    assert [float(line["value"]) for line in entries] == list(hot.scan["sizes"].value.flat)
    assert sum(bool(line["doubt"]) for line in entries) >= 3 and "sizes" not in scans[0]
    drawn = series(report.figures["array_sizes"].axes[0])["row 0"]
    np.testing.assert_allclose(drawn[:, 1], hot.scan["sizes"].value[0, 0])


@pytest.mark.slow
def test_differences_from_other_first_points_stay_apart(free):
    cold = [
        run.path for run in snfrun.load_runs(free / "absolute") if run.config["lattice"]["nt"] == 6
    ]
    spots = spots_of(collect([free / "relative", free / "later", *cold]))
    lines = curves(spots, "action.kappa", "delta_log_z").values()
    assert [[point.x for point in line] for line in lines] == [[0.1, 0.15, 0.2], [0.15, 0.2]]
    found = pressure.pressures_of(spots)
    assert [one.zero_at for one in found] == [0.1, 0.15]
    for one in found:
        assert_agrees(one.points[-1].y, free_pressure(0.2) - free_pressure(one.zero_at), 0.004)


@pytest.mark.slow
def test_bands_cover_the_exact_curves_of_a_strip():
    strip, at, pulls = Theory(2, 4, 0.55, 0.5), [0.1, 0.25, 0.4], []
    bare = []  # without the error of interpolating
    measure = {"scan_at": at, "n_meas": 4000, "stay": 16}
    flow = {"n_ab": 0, "n_sb": 100, "prior": {"name": "single_site"}, "update": {"name": "hybrid"}}
    for seed in range(8):
        content = analysed(default_config(strip, measure=measure, seed=seed, **flow)).content
        for name in ("log_z", "phi2", "binder", "abs_susceptibility", "specific_heat"):
            curve = Curve(
                [*at, strip.kappa], list(content["scan"][name]), list(content["slopes"][name])
            )
            for kappa in (0.16, 0.29, 0.35, 0.48):
                found = curve.within(kappa)
                exact = strips.exact(strip._replace(kappa=kappa))[name]
                pulls.append((found.value - exact) / found.error)
                bare.append((found.value - exact) / curve.at(kappa).error)
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.3 and np.abs(pulls).max() < 4
    assert np.abs(bare).max() > 4


def crossing(cli, name, *words):
    cli.ok(f"{HYBRID} measure.relative=true {' '.join(words)} hydra.sweep.dir={name}")
    cli.ok(f"report {name} --y binder")
    (line,) = sheet(cli.folder / name / "report/crossings.csv")
    assert line["reliable"] == line["resolved"] == "True"
    return line


@pytest.mark.slow
def test_six_points_locate_the_crossing(cli):
    common = "action.lam=0.5 lattice.size=12,16 measure.thermalisation=250"
    scans = {
        "coarse": "measure.scan_at=range(0.31,0.355,0.01) action.kappa=0.36 n_sb=500",
        "fine": "measure.scan_at=range(0.334,0.349,0.002) action.kappa=0.35 n_sb=160 seed=1",
    }
    lengths = "measure.stay=100 measure.n_meas=4000", "measure.stay=60 measure.n_meas=1500"
    coarse, fine = (
        estimate(crossing(cli, name, common, scans[name], length), "crossing")
        for name, length in zip(scans, lengths, strict=True)
    )
    assert coarse.error <= 0.001
    for other, sigmas in ((Estimate(0.3417, 0.0004), 3), (fine, 2)):
        assert abs((coarse - other).value) < sigmas * (coarse - other).error


@pytest.mark.slow
def test_the_slopes_at_the_critical_point_give_nu(cli):
    line = crossing(
        cli,
        "nu",
        "action.lam=1 lattice.size=16,32 measure.scan_at=[0.335301,0.340301] action.kappa=0.345301",
        "n_sb=200 measure.thermalisation=600 measure.stay=150 measure.n_meas=2500",
    )
    assert_agrees(estimate(line, "inverse_nu"), 1, 0.08)
    assert_agrees(estimate(line, "crossing"), 0.340301, 0.001)
