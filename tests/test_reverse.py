"""Reverse trajectories, Crooks' theorem and the Bennett estimate."""

import numpy as np
import pytest
from oracle import SMALL, TABLE, Theory
from support import SIGMAS, assert_agrees

from snfrun.words.summary import summary

REVERSE = "measure.reverse=true measure.thermalisation=60"
HYBRID = "update=hybrid update.heatbath_every=3 update.cluster_every=2"


@pytest.mark.parametrize(
    "flow",
    [
        "n_ab=0 n_sb=2",
        "n_ab=3 n_sb=2",
        pytest.param("n_ab=3 n_sb=2 backend=torch measure.n_meas=1e5", marks=pytest.mark.slow),
        "n_ab=2 n_sb=3 coupling=stencil update=metropolis",
        f"n_ab=0 n_sb=5 {HYBRID}",
        f"n_ab=0 n_sb=5 {HYBRID} action.kappa=-0.2",
        "n_ab=1 n_sb=3 update=hybrid update.cluster_every=1 lattice.ns=2 lattice.nt=2",
    ],
)
def test_crooks_relation(cli, flow):
    """ln[P_forward(w) / P_reverse(−w)] = w + ln(Z/Z₀)."""
    results = cli.results(f"train {SMALL} {REVERSE} train.steps=30 {flow}")
    exact = TABLE[Theory(2, 2, 0.2, 0.022) if "ns=2" in flow else SMALL].log_z  # even in κ
    forward, reverse = results.work, -results.read("reverse_work")
    edges = np.linspace(np.quantile(forward, 0.01), np.quantile(reverse, 0.99), 60)
    there, back = (np.histogram(work, edges)[0] for work in (forward, reverse))
    x, y, sigma = (edges[1:] + edges[:-1]) / 2, np.log(there / back), np.sqrt(1 / there + 1 / back)
    (slope, offset), covariance = np.polyfit(x, y, 1, w=1 / sigma, cov="unscaled")
    errors = np.sqrt(np.diag(covariance))
    assert abs(slope - 1) < SIGMAS * errors[0] < 0.05
    assert abs(offset - exact + results.read("log_z0")) < SIGMAS * errors[1]
    assert np.sum(((y - slope * x - offset) / sigma) ** 2) < 57 + SIGMAS * (2 * 57) ** 0.5

    found = results.estimates
    for name in ("log_z_reverse", "log_z_bar"):
        assert_agrees(found[name], exact, 0.01)
    assert found["log_z_bar"].error < min(found["log_z"].error, found["log_z_reverse"].error)


def test_disagreement_makes_a_result_unreliable(cli):
    line = f"measure {Theory(16, 4, 0.24, 0.022)} n_ab=0 n_sb=48 measure.n_meas=1e5"
    results = cli.results(f"{line} measure.reverse=true measure.thermalisation=2")
    assert not results.reliable and "Forward and reverse disagree" in results.diagnostics["advice"]


def test_heavy_reverse_weights_are_marked_and_leave_bar_right(cli):
    """From a prior far wider than the target, the reverse weights have no variance."""
    theory = Theory(2, 2, 0.3, 1.145)
    results = cli.results(f"measure {theory} n_ab=0 n_sb=0 prior.sigma=1.5 measure.reverse=true")
    assert not results.diagnostics["reverse_reliable"]
    assert "use BAR" in " ".join(summary(results).split())
    assert_agrees(results.estimates["log_z_bar"], TABLE[theory].log_z, 0.01)


def test_a_start_out_of_equilibrium_is_noticed(cli):
    line = f"measure {SMALL} n_ab=0 measure.n_meas=2e4 measure.reverse=true"
    short = cli.results(f"{line} measure.thermalisation=2")
    assert not short.reliable and "measure.thermalisation" in short.diagnostics["advice"]
    assert cli.results(line).reliable


def test_without_overlap_bar_is_not_advised(cli):
    line = f"measure {Theory(16, 4, 0.32, 0.022)} n_ab=0 n_sb=2 measure.n_meas=2000 {REVERSE}"
    stdout = cli.ok(f"{line} hydra.run.dir=run").stdout
    assert not cli.load("run").diagnostics["bar_reliable"]
    assert "use BAR" not in stdout and "hardly overlap" in stdout
