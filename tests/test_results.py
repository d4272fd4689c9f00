"""Result objects: their doubts, their samples, and what they say when they cannot answer."""

import pickle
import shutil

import h5py
import numpy as np
import pytest
from support import ROOT, assert_agrees

import snfrun
from snfrun.report import binder, run_figures, seeds
from snfrun.report.curves import curves, spots_of
from snfrun.report.rows import collect

SCAN = "measure lattice.size=4 n_ab=0 n_sb=8 measure.n_meas=2000 measure.scan_kappa=[0.15,0.18]"
OBSERVABLES = """
import snfrun
snfrun.register("observable", "rare")(lambda phi: phi.mean((1, 2)) > 0.62)
snfrun.register("observable", "heavy")(lambda phi: (phi.sum((1, 2)) / 8) ** 8)
"""


@pytest.fixture(scope="module")
def scans(shared_cli):
    return [shared_cli.results(f"{SCAN} seed={seed}").path for seed in (1, 2)]


def edited(path, to, diagnostics=(), attributes=(), without=()):
    """A copy, with no stored doubts."""
    to.parent.mkdir(exist_ok=True)
    shutil.copy(path, to)
    with h5py.File(to, "r+") as file:
        file["diagnostics"].attrs.update(diagnostics)
        file.attrs.update(attributes)
        for name in without:
            file.attrs.pop(name, None)
        names = []
        file.visit(names.append)
        for name in names:
            if name.endswith("/doubt"):
                del file[name]
    return to


@pytest.mark.parametrize("version", [1, 2])
def test_the_verdict_of_a_released_file_becomes_its_doubts(version, tmp_path):
    path, copy = ROOT / f"tests/formats/{version}/finished/results.h5", tmp_path / "results.h5"

    def doubts(**verdicts):
        sound = {"reliable": True, "reverse_reliable": True, "bar_reliable": True}
        with h5py.File(edited(path, copy, sound | verdicts), "r+") as file:
            for name in {"log_z_reverse", "log_z_bar"} - {*file["estimates"]}:
                file.copy("estimates/log_z", f"estimates/{name}")
        return {name: e.doubt for name, e in snfrun.load_results(copy).estimates.items() if e.doubt}

    assert not doubts()
    assert list(doubts(reverse_reliable=False)) == ["log_z_reverse"]
    assert list(doubts(bar_reliable=False)) == ["log_z_bar"]
    found = doubts(reliable=False, advice="One.\nTwo.")
    assert found == dict.fromkeys(snfrun.load_results(copy).estimates, "One. Two.")
    for axes in dict(run_figures.figures(*collect([copy])))["correlator"].axes:
        assert any(line.get_marker() == "x" for line in axes.lines)


def test_each_point_of_a_scan_has_its_own_doubt(scans, tmp_path):
    path = edited(scans[0], tmp_path / "results.h5", {"reliable": False, "advice": "Too short."})
    with h5py.File(path, "r+") as file:
        file["scan/reliable"][:] = [False, True, False]
    first, second, last = (e.doubt for e in snfrun.load_results(path).scan["binder"])
    assert "this point" in first and second is None and last == "Too short."


def test_recorded_samples_are_believed_and_those_of_old_files_guessed(scans, tmp_path):
    def copy(name, **options):
        return snfrun.load_results(edited(scans[0], tmp_path / name / "results.h5", **options))

    old, new = copy("old", without=["samples"]), copy("new", attributes={"samples": "a"})
    twin, other = (copy(n, attributes={"samples": s}) for n, s in (("twin", "a"), ("other", "b")))
    phi2 = new.estimates["phi2"]
    assert (phi2 - twin.estimates["phi2"]).error == 0
    assert (phi2 - other.estimates["phi2"]).error == pytest.approx(2**0.5 * phi2.error)
    assert not seeds.repeats(collect([new.path, other.path]))
    assert seeds.repeats(collect([new.path, old.path]))
    with pytest.warns(UserWarning, match="same samples"):
        assert snfrun.combine([phi2, old.estimates["phi2"]]).error == phi2.error


def test_a_replaced_file_is_never_mixed_with_the_old_results(scans, tmp_path):
    path = shutil.copy(scans[0], tmp_path)
    kept = snfrun.load_results(path)
    work, sent = kept.work, pickle.loads(pickle.dumps(kept))
    shutil.copy(scans[1], path)
    for results in (kept, sent):
        for ask in (lambda r: r.work, lambda r: r.scan, lambda r: "scan" in r, str):
            with pytest.raises(snfrun.InputError, match="has been replaced"):
                ask(results)
    shutil.copy(scans[0], path)
    np.testing.assert_array_equal(kept.work, work)


@pytest.mark.parametrize(
    ("part", "name", "saying"),
    [
        ("estimates", "bindr", "Did you mean binder"),
        ("estimates", "mine", "registered in the process that runs the job.*joblib.*had finished"),
        ("estimates", "log_z_bar", "measure.reverse=true"),
        ("scan", "mine", "scan of .* has no 'mine'.*registered"),
    ],
)
def test_a_missing_name_is_explained(scans, part, name, saying):
    found = pickle.loads(pickle.dumps(getattr(snfrun.load_results(scans[0]), part)))
    assert name not in found and found.get(name) is None
    with pytest.raises(KeyError, match=saying):
        found[name]


def test_repeats_are_pooled_also_after_arithmetic_and_along_a_scan(scans):
    runs = [snfrun.load_results(path) for path in scans]
    for of in (lambda r: r.estimates["phi4"] / r.estimates["phi2"], lambda r: r.scan["binder"]):
        mean = (of(runs[0]) + of(runs[1])) / 2
        found = snfrun.combine(map(of, runs))
        np.testing.assert_allclose([found.value, found.error], [mean.value, mean.error])
    (points,) = curves(spots_of(collect(scans)), "action.kappa", "binder").values()
    np.testing.assert_allclose([point.y.value for point in points], mean.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_rare_and_heavy_observables_over_twelve_seeds(cli):
    """Σφ/8 is normal, with the variance 1/2(1 − 4κ) = 2.5."""
    (cli.folder / "mine.py").write_text(OBSERVABLES)
    free = "lattice.size=8 action.lam=0 prior=free_field n_ab=0 n_sb=0 measure.n_meas=1000"
    cli.ok(f"measure -m --plugin mine.py {free} seed=range(12) hydra.sweep.dir=runs")
    runs = snfrun.load_runs(cli.folder / "runs")
    (group,) = seeds.by_seed(collect([cli.folder / "runs"]))
    for name, exact in (("rare", 0.000854), ("heavy", 105 * 2.5**4)):
        parts = [run.estimates[name] for run in runs]
        for mean in (snfrun.combine(parts), group.means[name]):
            assert mean.value == pytest.approx(np.mean([part.value for part in parts]))
            assert_agrees(mean, exact, exact / 2)
        assert not group.combined[name].disagrees


@pytest.mark.slow
def test_the_slope_in_kappa_from_moved_weights(cli):
    """Against its definition: ∂⟨O⟩/∂κ is the covariance of O with 2 Σ φ_x φ_{x+μ}."""
    line = "measure lattice.size=8 prior=free_field n_ab=0 n_sb=20 measure.n_meas=20000"
    saved = cli.results(f"{line} measure.save_configs=20000").read("configs")
    phi, log_weight = saved["phi"].astype(float), saved["log_weight"]
    phi2 = (phi**2).mean((1, 2))
    hop = 2 * sum((phi * np.roll(phi, 1, axis)).sum((1, 2)) for axis in (1, 2))
    both, o, t = (snfrun.reweight(values, log_weight) for values in (phi2 * hop, phi2, hop))
    slope, expected = (snfrun.reweight(phi2, log_weight + 1e-4 * hop) - o) / 1e-4, both - o * t
    assert (slope.value, slope.error) == pytest.approx((expected.value, expected.error), rel=0.02)
    assert slope.error < 0.05


@pytest.mark.slow
def test_a_binder_crossing_from_unlike_grids(cli):
    """Against the crossing from close points on both lattices, 0.3417(4)."""
    line = "measure action.lam=0.5 action.kappa=0.36 prior=single_site update=hybrid n_ab=0"
    line += " n_sb=1500 measure.scan_blocks=250 measure.stay=1500 measure.n_meas=512"
    for size, more in ((12, "0.337,0.339,0.34,0.341,0.343,0.345"), (16, "0.34")):
        cli.results(f"{line} lattice.size={size} measure.scan_kappa=[0.31,0.32,0.33,{more},0.35]")
    (pair,) = binder.pairs_of(spots_of(collect([cli.folder])))
    found = pair.crossing.x
    assert abs(found.value - 0.3417) < 3 * np.hypot(found.error, 0.0004) < 0.006
    assert pair.coarser == "16×16"
