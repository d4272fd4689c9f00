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
from snfrun.stats.combination import weighted_mean
from snfrun.stats.weights import Tally

pytestmark = pytest.mark.filterwarnings("error")


def as_of_a_run(estimate, name, n):
    """A run names its samples, so that those of two runs are known to be independent."""
    return jackknife.traced(estimate, jackknife.Origin(name, n))


def experiment(seed, n=2000):
    """⟨x⟩ = 2.3 and ⟨x²⟩ = 6.29, from normal samples that are shifted by their weights."""
    x = np.random.default_rng(seed).normal(2, 1, n)
    return [as_of_a_run(reweight(values, 0.3 * x), f"run {seed}", n) for values in (x, x**2)]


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
    vector = as_of_a_run(vector, "another run", 1000)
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


@pytest.mark.parametrize("n", [2000, 300])
def test_pairing_independent_samples_keeps_their_error(n):
    rng = np.random.default_rng(n)
    a, b = (reweight(x, 0.3 * x) for x in (rng.normal(size=20_000), rng.normal(size=n)))
    assert (a - b).error == pytest.approx(np.hypot(a.error, b.error), rel=4 / 1000**0.5 / 2)


def test_the_same_fields_stay_correlated_whatever_their_weights():
    """With the weights e^{hx} on normal samples, ⟨x⟩ = h, and its slope is their variance."""
    x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    flat = 1e-6 * noise  # so that the step changes the order of the weights
    here, moved = reweight(x, flat), reweight(x, flat + 1e-4 * x)
    slope = (moved - here) / 1e-4
    assert slope.error == pytest.approx((2 / 20_000) ** 0.5, rel=0.1)
    assert abs(slope.value - 1) < 4 * slope.error
    assert combine([here, moved]).error == pytest.approx(here.error, rel=1e-3)


def test_an_error_above_the_jackknifes_is_a_floor():
    a, b = (dataclasses.replace(experiment(seed)[0], error=0.5) for seed in (1, 2))
    assert (2 * a + 1).error == pytest.approx(1.0)
    assert (a - b).error == pytest.approx(0.5 * 2**0.5)
    assert ((a - b) + b).error == pytest.approx(0.5)
    assert ((a + b) / 2).error == pytest.approx(0.5) == combine([a, b]).error


def test_the_dataclass_is_as_it_was():
    estimate = Estimate(80.10462, 0.00123, None, 0.1)
    assert str(estimate) == repr(estimate) == f"{estimate}" == "80.1046(12)"
    fields = ["value", "error", "jackknife", "error_of_error", "doubt"]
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
    assert (found.value, found.error) == (combine([a, b]).value, combine([a, b]).error)
    with pytest.warns(UserWarning, match="χ²/dof = 50.0/1"):
        combine([Estimate(0, 0.1), Estimate(1, 0.1)])
    assert combine([Estimate(1.0, 0.0), Estimate(1.1, 0.1)]) == Estimate(1.0, 0.0)


@pytest.mark.parametrize("mean_of", [Estimate.from_samples, lambda x: reweight(x, 0 * x)])
@pytest.mark.parametrize("observable", [lambda x: x > 3.14, lambda x: x**8], ids=["rare", "heavy"])
def test_repeats_are_pooled_where_value_and_error_go_together(mean_of, observable):
    rng = np.random.default_rng(0)
    for _ in range(10):
        parts = [1.0 * observable(rng.normal(size=n)) for n in [1000] * 10 + [500, 2000]]
        with warnings.catch_warnings(action="ignore"):  # a part alone has too few large values
            means = [mean_of(part) for part in parts]
        pooled, found = Estimate.from_samples(np.concatenate(parts)), combine(means)
        assert abs(found.value - pooled.value) < 0.25 * pooled.error
        assert "disagree" not in str(found.doubt)
        assert found.error == pytest.approx(pooled.error, rel=0.2)


def test_errors_that_clearly_differ_count():
    rng = np.random.default_rng(0)
    good, poor = (Estimate.from_samples(rng.normal(0, width, 1000)) for width in (1, 30))
    assert combine([good, poor]).error == pytest.approx(good.error, rel=0.005)
    never = Estimate.from_samples(np.zeros(1000))
    assert combine([never, Estimate(0.002, 0.001)]).value == pytest.approx(0.001)


def test_chi2_follows_its_distribution_and_sees_past_a_noisy_run():
    rng = np.random.default_rng(0)
    sets = ([Estimate.from_samples(rng.normal(size=500)) for _ in range(6)] for _ in range(100))
    assert abs(np.mean([weighted_mean(one).chi2 for one in sets]) - 5) < 4 * (10 / 100) ** 0.5
    shapes = ((0, 1), (0.5, 1), (0, 100))
    assert weighted_mean([Estimate.from_samples(rng.normal(*s, 1000)) for s in shapes]).disagrees
    assert weighted_mean([Estimate.from_samples(rng.random(1000) < p) for p in (0, 0.1)]).disagrees


def test_doubts_survive():
    x, y = experiment(1)
    vector = jackknife.doubted(x * np.ones(3), {"Odd.": [False, True, False]})
    for found in (vector, np.exp(-vector) / y, pickle.loads(pickle.dumps(vector))):
        assert [found[i].doubt for i in range(3)] == [None, "Odd.", None]
        assert (found.doubt, found[::2].doubt) == ("Odd.", None)
    assert (vector[1] - x).error < 1e-12
    typed = Estimate(2.3, 0.1, doubt="Typed.")
    assert combine([vector[1], typed]).doubt == (vector[1] + typed).doubt == "Odd. Typed."
    with pytest.warns(UserWarning, match="same samples"):
        assert combine([x, vector[1]]).doubt == "Odd."
    with pytest.warns(UserWarning, match="disagree"):
        mean = combine([Estimate(np.zeros(2), 0.1), Estimate(np.array([0.0, 1.0]), 0.1)])
    assert mean[0].doubt is None and "disagree" in mean[1].doubt


def test_reweight_keeps_the_doubt_of_the_flow():
    class Weights(np.ndarray):
        doubt = "The flow misses a mode."

    x = np.random.default_rng(0).normal(size=3000)
    assert reweight(x, 0.1 * x).doubt is None
    with pytest.warns(UserWarning, match="misses a mode"):
        assert reweight(x, (0.1 * x).view(Weights)).doubt == Weights.doubt
    with pytest.warns(UserWarning, match="too few"):
        assert "too few" in reweight(x[:5], x[:5]).doubt


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (".3f", "182.016(2)"),
        (".5f", "182.01570(210)"),
        (".5e", "1.82016(2)e+02"),
        (".7", "182.0157(21)"),
        (".2", "1.8e+02 ± 0.0021"),
        (".0f", "182 ± 0.0021"),
        (".2%", "18201.57(21)%"),
        ("*>+12.3f", "*+182.016(2)"),
        ("14", "182.0157(21)  "),
        ("^14s", " 182.0157(21) "),
    ],
)
def test_a_precision_applies_to_the_numbers(spec, expected):
    assert format(Estimate(182.0157, 0.0021), spec) == expected


def test_formats_of_arrays_and_of_odd_numbers():
    estimate = Estimate(np.array([-1.5, 20, np.nan, 3]), np.array([0.25, 1.5, 1, 0]))
    assert f"{estimate:>40.2f}" == "[-1.50(25), 20.00(1.50), nan, 3.00(0)]".rjust(40)
    with pytest.raises(ValueError, match="no format 'd'"):
        format(estimate, "d")


def test_reweight_takes_any_weights_and_doubts_heavy_ones():
    x = np.random.default_rng(0).normal(size=3000)
    cut = reweight(x, np.where(x > 0, 5000.0, -np.inf))
    assert cut.value == pytest.approx(x[x > 0].mean())
    with pytest.warns(UserWarning, match="unreliable"):
        assert reweight(x, 5 * x).doubt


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
