"""Arithmetic on estimates, against closed forms and the scatter of repeated experiments."""

import copy
import dataclasses
import pickle
import warnings

import numpy as np
import pytest

import snfrun
from snfrun import Estimate, combine, reweight
from snfrun.stats import jackknife
from snfrun.stats.weights import Tally

pytestmark = pytest.mark.filterwarnings("error")


def experiment(seed, n=2000):
    """⟨x⟩ = 2.3 and ⟨x²⟩ = 6.29, from normal samples that are shifted by their weights."""
    x = np.random.default_rng(seed).normal(2, 1, n)
    return reweight(x, 0.3 * x), reweight(x**2, 0.3 * x)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: y - x**2,
        lambda x, y: -x / y + 3 * x,
        lambda x, y: (1 - x) * (2 / y) + 2**x - y**x,
        lambda x, y: np.log(abs(-x)) + np.sqrt(y) * np.exp(np.float64(0.5) * x),
    ],
)
def test_formulas(formula):
    (x, y), (_, other) = experiment(1), experiment(2, 300)
    expected, found = Estimate.of(formula(x.jackknife, y.jackknife)), formula(x, y)
    assert (found.value, found.error) == pytest.approx((expected.value, expected.error), rel=1e-9)
    np.testing.assert_allclose(found.jackknife, expected.jackknife, rtol=1e-12)

    by_x = (formula(x.value + 1e-7, other.value) - formula(x.value, other.value)) / 1e-7
    by_y = (formula(x.value, other.value + 1e-7) - formula(x.value, other.value)) / 1e-7
    independent = np.hypot(by_x * x.error, by_y * other.error)
    assert formula(x, other).error == pytest.approx(independent, rel=0.01)
    assert formula(x, other).jackknife is None
    typed = formula(Estimate(x.value, x.error), Estimate(other.value, other.error))
    assert typed.error == pytest.approx(independent, rel=1e-5)


@pytest.mark.parametrize("n", [2000, 300])
def test_chains_remember_where_each_part_came_from(n):
    (a1, a2), (b, _), typed = experiment(1), experiment(2, n), Estimate(3.0, 0.5)
    assert (a1 - b).error == pytest.approx(np.hypot(a1.error, b.error))
    assert ((a1 - b) + b).error == pytest.approx(a1.error)
    assert (a1 * typed / typed).error == pytest.approx(a1.error)
    assert (a1 - b + a2).error == pytest.approx(np.hypot((a1 + a2).error, b.error))
    assert (a1 + a2).error > 1.1 * np.hypot(a1.error, a2.error)
    for twin in (pickle.loads(pickle.dumps(a1 - b + typed)), copy.deepcopy(a1 - b + typed)):
        assert (twin + b - typed).error == pytest.approx(a1.error)


def test_arrays_broadcast_and_index():
    x = np.random.default_rng(0).normal(2, 1, (1000, 3)).cumsum(1)
    vector, (scalar, _) = reweight(x, 0.1 * x[:, 0]), experiment(1)
    expected = Estimate.of(vector.jackknife / vector.jackknife[:, :1])
    np.testing.assert_allclose((vector / vector[0]).error, expected.error, atol=1e-12)
    np.testing.assert_allclose((vector - scalar).error, np.hypot(vector.error, scalar.error))
    np.testing.assert_allclose((np.arange(3) * scalar).error, np.arange(3) * scalar.error)
    typed = Estimate(np.ones(2), np.array([0.3, 0.4]))
    np.testing.assert_allclose((typed - typed[0]).error, [0, 0.5])
    assert str(typed) == "[1.0(3), 1.0(4)]"
    with pytest.raises(TypeError):
        scalar + "1"


def test_an_estimate_made_from_a_jackknife_array_keeps_its_correlation():
    x, _ = experiment(1)
    assert (Estimate.of(3 * x.jackknife) - x).error == pytest.approx(2 * x.error)


def test_a_part_of_the_samples_is_correlated_with_the_whole():
    x = np.random.default_rng(0).normal(size=40_000)
    whole, half = reweight(x, 1e-3 * x), reweight(x[:20_000], 1e-3 * x[:20_000])
    assert (whole - half).error == pytest.approx(40_000**-0.5, rel=0.08)  # independent: √3 more
    few = reweight(x[:200], 1e-3 * x[:200])
    assert (whole - few).error == pytest.approx(few.error, rel=0.01)


def test_an_error_above_the_jackknifes_is_a_floor():
    a, b = (dataclasses.replace(experiment(seed)[0], error=0.5) for seed in (1, 2))
    assert (2 * a + 1).error == pytest.approx(1.0)
    assert (a - b).error == pytest.approx(0.5 * 2**0.5)
    assert ((a - b) + b).error == pytest.approx(0.5)
    assert ((a + b) / 2).error == pytest.approx(0.5) == combine([a, b]).error


def test_the_dataclass_is_as_it_was():
    estimate = Estimate(80.10462, 0.00123, None, 0.1)
    assert str(estimate) == repr(estimate) == f"{estimate}" == "80.1046(12)"
    fields = ["value", "error", "jackknife", "error_of_error"]
    assert list(vars(-estimate)) == list(vars(estimate)) == list(dataclasses.asdict(estimate))
    assert list(vars(estimate)) == fields and Estimate(**vars(estimate)) == estimate


@pytest.mark.parametrize(("n", "least"), [(100, 0.8), (1000, 0.93), (5000, 0.98)])
def test_raw_samples_are_not_taken_in_silence(n, least):
    rng = np.random.default_rng(n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(200):
            Estimate.of(rng.normal(-60, 0.5, n))
    assert len(caught) >= least * 200 and "from_samples" in str(caught[0].message)
    samples = rng.normal(size=n)
    found = Estimate.from_samples(samples)
    assert found.value == pytest.approx(samples.mean())
    assert found.error == pytest.approx(samples.std(ddof=1) / n**0.5, rel=0.08)


@pytest.mark.parametrize("bins", [2, 5, 20, 1000, 4000])
@pytest.mark.parametrize("spread", [0, 1, 30])
def test_true_jackknife_arrays_pass_without_a_warning(bins, spread):
    rng = np.random.default_rng(bins)
    x = rng.normal(2, 1, (2, 4000))
    tally = Tally.of(jackknife.bin_edges(4000, bins), spread * rng.normal(size=4000), x)
    means = tally.averages()
    for array in (tally.log_ratio(), tally.ess(), np.exp(means), means[:, 0] / means[:, 1] ** 2):
        assert np.array_equal(Estimate.of(array).value, array[0])
    assert np.isnan(Estimate.of(means * [1, np.nan]).error[1])


def test_reweighted_and_combined_errors_match_the_scatter():
    pulls = []
    for seed in range(0, 400, 2):
        (x1, y1), (x2, y2) = experiment(seed, 600), experiment(seed + 1, 1500)
        with warnings.catch_warnings(action="ignore"):  # one χ² in a thousand is flagged
            variance = combine([y1, y2]) - combine([x1, x2]) ** 2
        pulls.append((variance.value - 1) / variance.error)
    assert abs(np.mean(pulls)) < 4 / 200**0.5 and abs(np.std(pulls) - 1) < 4 / 400**0.5


def test_combine_warns_of_repeats_and_of_disagreement():
    (a, _), (again, _), (b, _) = experiment(1), experiment(1), experiment(2, 300)
    with pytest.warns(UserWarning, match="0 and 2 come from the same samples"):
        found = combine([a, b, again])
    assert found.error == pytest.approx((a.error**-2 + b.error**-2) ** -0.5)
    assert found.value == pytest.approx(np.average([a.value, b.value], 0, [b.error**2, a.error**2]))
    with pytest.warns(UserWarning, match="χ²/dof = 50.0/1"):
        combine([Estimate(0, 0.1), Estimate(1, 0.1)])
    assert combine([Estimate(1.0, 0.0), Estimate(1.1, 0.1)]) == Estimate(1.0, 0.0)


def test_reweight_takes_any_weights_and_doubts_heavy_ones():
    x = np.random.default_rng(0).normal(size=3000)
    cut = reweight(x, np.where(x > 0, 5000.0, -np.inf))
    assert cut.value == pytest.approx(x[x > 0].mean())
    with pytest.warns(UserWarning, match="unreliable"):
        reweight(x, 5 * x)


@pytest.mark.parametrize(
    "call",
    [
        lambda: combine([]),
        lambda: combine([1.0, 2.0]),
        lambda: combine(Estimate(1, 1)),
        lambda: combine([Estimate(1, 1), Estimate(np.ones(2), np.ones(2))]),
        lambda: reweight(np.ones(30), np.ones(31)),
        lambda: reweight(np.ones(30), np.full(30, np.nan)),
        lambda: reweight(np.ones(30, complex), np.ones(30)),
        lambda: Estimate.from_samples([1.0]),
    ],
)
def test_refusals(call):
    with pytest.raises(snfrun.InputError):
        call()
