"""The statistics, on samples whose answers are known."""

import itertools

import numpy as np
import pytest
from scipy import signal, stats
from scipy.special import logsumexp
from support import assert_agrees

from snfrun import Estimate
from snfrun.base.text import with_error
from snfrun.compute import checks
from snfrun.stats import bennett, chain, jackknife
from snfrun.stats.pareto import pareto_k
from snfrun.stats.weights import Tally


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("offset", "width"), [(0, 1), (-1e5, 1), (1e5, 300)])
def test_chunked_tallies_against_leaving_blocks_out_by_hand(rng, offset, width):
    n, edges = 103, jackknife.bin_edges(103, 10)
    work, values, tally = rng.normal(offset, width, n), rng.normal(size=(1, n)), Tally.empty(10, 1)
    for start in range(0, n, 17):
        tally.add(Tally.of(edges, work[start : start + 17], values[:, start : start + 17], start))
    for i, block in enumerate([slice(0), *map(slice, edges, edges[1:])]):
        w, o = np.delete(work, block), np.delete(values[0], block)
        ess = np.exp(2 * logsumexp(-w) - logsumexp(-2 * w)) / len(w)
        assert tally.log_ratio()[i] == pytest.approx(logsumexp(-w) - np.log(len(w)), abs=1e-8)
        assert tally.ess()[i] == pytest.approx(ess)
        assert tally.averages()[i, 0] == pytest.approx(o @ np.exp(-w - logsumexp(-w)))


def test_gaussian_work_has_known_estimates_and_errors(rng):
    n, variance = 400_000, 0.25
    tally = Tally.of(jackknife.bin_edges(n), rng.normal(3, variance**0.5, n))
    log_ratio = Estimate.of(tally.log_ratio())
    assert_agrees(log_ratio, variance / 2 - 3, 1e-3)
    assert_agrees(Estimate.of(tally.ess()), np.exp(-variance), 1e-3)
    assert log_ratio.error == pytest.approx((np.expm1(variance) / n) ** 0.5, rel=0.09)
    relative = jackknife.error_of_error(log_ratio.jackknife) / log_ratio.error
    assert relative == pytest.approx((2 * jackknife.MAX_BINS) ** -0.5, rel=0.2)


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_pareto_k_finds_the_shape(rng, k):
    found = [pareto_k(-np.log(stats.genpareto(k).rvs(10**5, rng))) for _ in range(20)]
    assert np.mean(found) == pytest.approx(k, abs=0.05)


@pytest.mark.parametrize(("share", "doubted"), [(0.01, False), (0.3, False), (0.7, True)])
def test_one_weight_that_makes_most_of_the_variance_is_doubted(rng, share, doubted):
    work = rng.normal(0, 1, 200_000)
    work[0] = -0.5 * (logsumexp(-2 * work[1:]) + np.log(share / (1 - share)))
    evidence, doubts = checks.of_weights(work, Tally.of(jackknife.bin_edges(len(work)), work))
    assert evidence["pareto_k"] < 0.5 and evidence["n_eff"] > 1000  # these two see nothing
    assert ["One trajectory" in f.doubt for f in doubts] == [True] * doubted


def test_bennett_is_unbiased_and_knows_its_error(rng):
    """Gaussian work obeys Crooks' relation if its mean is ΔF + σ²/2 in each direction."""
    n, edges, pulls = 2000, jackknife.bin_edges(2000), []
    for _ in range(200):
        found = Estimate.of(bennett.log_ratio(rng.normal(7, 2, n), rng.normal(-3, 2, n), edges))
        pulls.append((found.value + 5) / found.error)
    assert abs(np.mean(pulls)) < 4 / 200**0.5 and abs(np.std(pulls) - 1) < 4 / 400**0.5


def test_the_autocorrelation_time_of_an_autoregressive_series(rng):
    series = signal.lfilter([1], [1, -0.8], rng.normal(size=10**6))
    covariance, variance = chain.autocorrelation_terms(series).mean(0)
    assert covariance / variance == pytest.approx(0.5 * 1.8 / 0.2, rel=0.05)


def test_the_independence_chain_has_honest_errors(rng):
    """Proposals N(0, 1) with w = −x target N(1, 1), and 2Φ(−1/√2) of them are accepted."""
    pulls, rates = [], []
    for _ in range(100):
        x = rng.normal(size=20_000)
        acceptance, tau, means = chain.analyse(-x, x[None], rng, 1)
        assert tau[0] > 1
        pulls.append((means[0, 0] - 1) / Estimate.of(means).error[0])
        rates.append(acceptance[0])
    assert abs(np.mean(pulls)) < 0.4 and abs(np.std(pulls) - 1) < 4 / 200**0.5
    assert abs(np.mean(rates) - 2 * stats.norm.cdf(-(0.5**0.5))) < 4 * stats.sem(rates)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.62581732, 6.1e-6, "-0.625817(6)"),
        (80.10462, 0.00123, "80.1046(12)"),
        (0.5, 0.0996, "0.50(10)"),
        (55.34, 1.52, "55.3(1.5)"),
        (1234.5, 56, "1234(56)"),
        (2.5, 0, "2.5(0)"),
    ],
)
def test_notation(value, error, text):
    assert with_error(value, error) == text


def _doubts(work):
    findings = checks.of_weights(work, Tally.of(jackknife.bin_edges(len(work)), work))[1]
    return [finding.doubt for finding in findings]


@pytest.mark.parametrize(("k", "doubted"), [(0.5, False), (0.7, True)])
def test_a_heavy_tail_is_doubted(k, doubted):
    """The weights are the quantiles of a Pareto distribution, so k̂ does not scatter."""
    weights = stats.genpareto(k).ppf((np.arange(10**5) + 0.5) / 10**5)
    assert any("Pareto k" in doubt for doubt in _doubts(-np.log(weights))) == doubted


@pytest.mark.parametrize(("n", "doubted"), [(90, True), (110, False)])
def test_too_few_effective_samples_are_doubted(n, doubted):
    work = np.linspace(0, 0.1, n)
    assert ["samples count" in doubt for doubt in _doubts(work)] == [True] * doubted


@pytest.mark.parametrize(("past", "doubted"), [(0.9, False), (1.1, True)])
def test_each_other_check_turns_at_its_documented_limit(rng, past, doubted):
    one, noise = Estimate(0.0, 0.6), rng.normal(size=10_000)
    change = (noise - noise.mean()) / noise.std() + past * 4 / 100
    drift = Tally.of(jackknife.bin_edges(10_000), 0 * noise, change[None])
    assert bool(checks.of_thermalisation(drift, "key")[1]) == doubted
    assert bool(checks.of_agreement(checks.sigmas_apart(one, Estimate(past * 4, 0.8)))) == doubted
    assert bool(checks.of_chain(past * 10, 4000)) == doubted
    assert bool(checks.of_overlap(10 / past)) == doubted


def test_the_points_of_a_scan_are_tallied_as_if_one_by_one(rng):
    edges = jackknife.bin_edges(103, 10)
    work, values = rng.normal(0, [[1], [300]], (2, 103)), rng.normal(size=(2, 3, 103))
    together = Tally.empty(10, 2, 3)
    for at in range(0, 103, 17):
        together.add(Tally.of(edges, work[:, at : at + 17], values[..., at : at + 17], at))
    for point, method in itertools.product(range(2), (Tally.log_ratio, Tally.ess, Tally.averages)):
        alone = Tally.of(edges, work[point], values[point])
        np.testing.assert_allclose(method(together)[:, point], method(alone), atol=1e-9)
