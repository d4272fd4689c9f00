"""Reports over couplings, sizes and seeds, on result files with known contents."""

import csv
import itertools
import logging
from types import SimpleNamespace

import numpy as np
import pytest
from drawn import assert_presentable, series, title_of
from support import ROOT

import snfrun
from snfrun import Estimate
from snfrun.cli.report import report
from snfrun.physics.observables import OBSERVABLES
from snfrun.report import style, table
from snfrun.stats.crossing import Curve, crossings
from snfrun.storage.results import write_results

TEMPLATE = snfrun.load_results(ROOT / "tests/formats/1/finished")
KAPPAS, CRITICAL = (0.25, 0.26, 0.28, 0.29), 0.272
PHYSICS = ["free_energy", *(name for name, o in OBSERVABLES.items() if o.against_kappa)]


def truth(name, size, kappa):
    """Straight lines. Those of the Binder cumulant meet at (CRITICAL, 0.6)."""
    return (0.6 if name == "binder" else len(name)) + size * (np.asarray(kappa) - CRITICAL) / 4


class Study:
    """Writes runs, reports on them in this process, and keeps the figures."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.numbers, self.figures = folder, capsys, itertools.count(), {}

    def add(self, size=8, kappa=0.27, *, scan=(), own=(), reliable=True, offset=0, **settings):
        """All estimates of a run, and all points of its scan, have the same noise."""
        number, dim = next(self.numbers), settings.pop("dim", 2)
        rng = np.random.default_rng(settings.pop("samples", number))
        noise = Estimate.from_samples(rng.normal(offset, 0.01, 100)).jackknife
        attributes = TEMPLATE.attributes | {"command": settings.pop("command", "measure")}
        attributes["own_observables"] = ", ".join(own)
        del attributes["format_version"]
        config = TEMPLATE.config | {"n_ab": 0, "n_sb": 100} | settings
        config["lattice"] = {"ns": size, "nt": size, "dim": dim}
        config["action"] = {"kappa": kappa, "lam": 0.5}
        config["measure"] = config["measure"] | {"scan": False, "scan_kappa": [*scan] or None}
        names = ["log_z", "ess", "free_energy", *OBSERVABLES]
        estimates = {n: Estimate.of(truth(n, size, kappa) + noise) for n in [*names, *own]}
        estimates["correlator"] = estimates["effective_mass"] = TEMPLATE.estimates["correlator"]
        content = {"work": rng.normal(size=100), "log_z0": 5.0, "estimates": estimates}
        if scan:
            path = np.array([*scan, kappa])
            content["scan"] = {n: Estimate.of(truth(n, size, path) + noise[:, None]) for n in names}
            content["scan"] |= {"kappa": path, "a": 0 * path, "lam": 0 * path + 0.5}
            content["scan"]["reliable"] = path != scan[0]
        (folder := self.folder / f"runs/{number}").mkdir(parents=True)
        write_results(
            folder,
            config=config,
            attributes=attributes,
            diagnostics=TEMPLATE.diagnostics | {"reliable": reliable},
            history=np.empty((0, 4)),
            content=content,
            configs=(),
        )
        return estimates

    def report(self, *options):
        self.figures.clear()
        assert report([str(self.folder / "runs"), *options]) == 0
        return self.capsys.readouterr().out

    def csv(self, name):
        with (self.folder / f"runs/report/{name}.csv").open() as file:
            return list(csv.DictReader(file))

    def curves(self, name):
        assert_presentable(self.figures[name])
        (axes,) = self.figures[name].axes
        return series(axes)


@pytest.fixture
def study(tmp_path, capsys, monkeypatch):
    study = Study(tmp_path, capsys)
    monkeypatch.setattr(
        style, "save", lambda figure, stem: study.figures.update({stem.name: figure})
    )
    monkeypatch.setattr(logging.getLogger("snfrun"), "propagate", True)
    return study


def numbers(x, estimates, name):
    return [(at, one[name].value, one[name].error) for at, one in zip(x, estimates, strict=True)]


def test_a_sweep_over_kappa_and_size_gives_curves_and_their_crossing(study):
    runs = {size: [study.add(size, kappa) for kappa in KAPPAS] for size in (8, 16)}
    printed = study.report()
    for name in PHYSICS:
        curves = study.curves(f"{name}_by_kappa")
        for size in runs:
            np.testing.assert_allclose(curves[f"{size}×{size}"], numbers(KAPPAS, runs[size], name))
    assert not {"ess_by_n_sb", "efficiency", "ess_diagonal"} & set(study.figures)
    np.testing.assert_allclose(
        study.curves("ess_by_action")["8×8"], numbers(KAPPAS, runs[8], "ess")
    )
    errors = [(size**2, runs[size][0]["free_energy"].error, 0) for size in runs]
    np.testing.assert_allclose(study.curves("error_by_volume")["κ = 0.25"], errors)

    (line,) = study.csv("crossings")
    found = Estimate(float(line["crossing"]), float(line["crossing_error"]))
    shares = [
        share * runs[size][i]["binder"].error for size in runs for i, share in ((1, 0.4), (2, 0.6))
    ]
    assert found.error == pytest.approx(np.linalg.norm(shares) / 2, rel=0.1)
    assert abs(found.value - CRITICAL) < 4 * found.error and f"κ = {found}" in printed
    assert abs(float(line["binder"]) - 0.6) < 4 * float(line["binder_error"]) < 0.01


def test_the_points_of_a_scan_are_drawn_and_stay_correlated(study):
    runs = [study.add(size, KAPPAS[0], scan=KAPPAS[:0:-1])["binder"] for size in (8, 16)]
    study.report("--y", "binder")
    noise = runs[1].value - truth("binder", 16, KAPPAS[0])
    expected = [(kappa, truth("binder", 16, kappa) + noise, runs[1].error) for kappa in KAPPAS]
    np.testing.assert_allclose(study.curves("binder_by_kappa")["16×16"], expected)
    marks = [
        line for line in study.figures["binder_by_kappa"].axes[0].lines if line.get_marker() == "x"
    ]
    assert [list(line.get_xdata()) for line in marks] == [[0.29], [0.29]]
    (line,) = study.csv("crossings")
    assert float(line["crossing_error"]) == pytest.approx(np.hypot(*(u.error for u in runs)) / 2)
    points = [
        (p["action.kappa"], p["binder"], p["binder_error"]) for p in study.csv("scans")[:3:-1]
    ]
    np.testing.assert_allclose(np.array(points, float), expected)


def test_crossings_scatter_as_their_errors_say():
    rng, pulls = np.random.default_rng(0), []
    for _ in range(200):
        curves = [
            Curve(x, [Estimate(rng.normal(truth("binder", size, k), 1e-3), 1e-3) for k in x])
            for size, x in ((8, KAPPAS), (16, (0.24, 0.265, 0.275, 0.3)))
        ]
        (found,) = crossings(*curves)
        pulls.append(
            [(found.x.value - CRITICAL) / found.x.error, (found.y.value - 0.6) / found.y.error]
        )
    assert (abs(np.mean(pulls, 0)) < 4 / 200**0.5).all()
    assert (abs(np.std(pulls, 0) - 1) < 4 / 400**0.5).all()


def test_a_crossing_knows_its_curvature_and_when_it_is_noise():
    x = [0, 1, 2, 3]
    flat, bent = (Curve(x, [Estimate(f(at), 0.01) for at in x]) for f in (lambda _: 2, np.square))
    (found,) = crossings(flat, bent)
    assert found.resolved and found.x.value + found.curvature == pytest.approx(2**0.5, abs=1e-3)
    pair = SimpleNamespace(
        lattices=("a", "b"), fixed=(("action.lam", 1),), along="action.kappa", reliable=True
    )
    for curvature, advised in ((found.curvature, True), (1e-4, False)):
        pair.crossing = found._replace(curvature=curvature)
        assert ("closer points" in table.of_crossings([pair])) == advised
    noisy = Curve(x, [Estimate(2 + 0.01 * (-1) ** at, 0.01) for at in x])
    assert [found.resolved for found in crossings(flat, noisy)] == [False] * 3
    assert not crossings(flat, Curve([5, 6], flat.y[:2]))


def test_seeds_are_combined_and_repeats_counted_once(study, caplog):
    seeds = [study.add(seed=seed, samples=100 + seed, note=f"try {seed}") for seed in range(3)]
    study.add(seed=1, samples=101, note="try 1, again")
    for seed in range(2):
        study.add(kappa=0.28, seed=seed, offset=0.02 * seed)
    printed = study.report("--y", "free_energy")
    assert "1 and 3 have the same samples" in caplog.text
    assert [line["same_samples_as"] for line in study.csv("table")].count("1") == 1

    values, errors = np.array(numbers(range(3), seeds, "free_energy"))[:, 1:].T
    mean, error = np.average(values, weights=errors**-2), (errors**-2).sum() ** -0.5
    chi2 = (((values - mean) / errors) ** 2).sum()
    good, bad = study.csv("combined")
    found = [float(good[f"free_energy{end}"]) for end in ("", "_error", "_chi2")]
    assert found == pytest.approx([mean, error, chi2]) and f"{chi2:.1f}/2" in printed
    assert (good["runs"], good["reliable"], bad["reliable"]) == ("3", "True", "False")
    assert "they disagree" in printed
    (curve,) = study.curves("free_energy_by_kappa").values()
    assert len(curve) == 2 and tuple(curve[0]) == pytest.approx((0.27, mean, error))


def test_a_curve_joins_the_flows_of_one_lattice_and_the_table_stays_narrow(study):
    runs = []
    for n, kappa in enumerate(KAPPAS, 1):
        protocol = {"name": "adaptive", "knots": [n / 7] * 50, "rounds": n}
        chosen = {
            "protocol": protocol,
            "measure": TEMPLATE.config["measure"] | {"thermalisation": n},
        }
        runs.append(study.add(8, kappa, command="solve", n_sb=10 * n, **chosen))
    study.add(8, KAPPAS[0], command="solve", seed=5, n_sb=7, dim=3)
    printed = study.report()
    np.testing.assert_allclose(
        study.curves("binder_by_kappa")["8×8"], numbers(KAPPAS, runs, "binder")
    )
    assert "protocol" not in printed and "thermalisation" not in printed
    assert "+ 40 " in printed and "ess_by_n_sb" not in study.figures


def test_an_unreliable_flow_gives_way_to_a_reliable_one(study):
    runs = [study.add(8, kappa) for kappa in KAPPAS[:2]]
    study.add(8, KAPPAS[0], n_sb=1, reliable=False, offset=1)
    study.report("--y", "binder,ess")
    np.testing.assert_allclose(
        study.curves("binder_by_kappa")[""], numbers(KAPPAS[:2], runs, "binder")
    )
    assert set(study.curves("ess_by_kappa")) == {"n_sb = 1", "n_sb = 100"}


def test_own_observables_and_notes_stay_what_they_are(study):
    own, note = ("_mine", "seed", "phi2_error", "folder"), "=1+1 $x^{ \x1b[2J\nend$"
    runs = [study.add(n_sb=n, seed=n, own=own, note=note) for n in (1, 2)]
    printed = study.report("--x", "n_sb", "--y", "_mine", "--y", "seed")
    assert r"=1+1 $x^{ \x1b[2J\nend$" in printed and "phi2_error" in printed
    for name in own[:2]:
        np.testing.assert_allclose(study.curves(f"{name}_by_n_sb")[""], numbers((1, 2), runs, name))
    assert r"=1+1 \$x^{" in title_of(study.figures["seed_by_n_sb"])
    line = study.csv("table")[0]
    assert (line["note"], line["seed"], line["folder"]) == (f"'{note}", "1", "0")
    columns = [*OBSERVABLES, "_mine", *(f"estimates.{name}" for name in own[1:])]
    for column in columns:
        stored = runs[0][column.removeprefix("estimates.")]
        assert (float(line[column]), float(line[f"{column}_error"])) == (stored.value, stored.error)


def test_text_can_be_on_the_axis(study):
    runs = [study.add(prior={"name": name}) for name in ("free_field", "gaussian")]
    study.report("--x", "prior", "--y", "ess")
    np.testing.assert_allclose(study.curves("ess_by_prior")[""], numbers((0, 1), runs, "ess"))
    ticks = study.figures["ess_by_prior"].axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["free_field", "gaussian"]


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ("--y bindr", "Did you mean binder"),
        ("--y correlator", "scalar estimate"),
        ("--x kappa", "action.kappa"),
        ("--x action.lam", "one value"),
        ("--y once", "fewer than two"),
    ],
)
def test_axes_that_cannot_be_drawn_are_refused(study, options, saying):
    study.add(kappa=0.25, own=["once"]), study.add(kappa=0.26)
    with pytest.raises(snfrun.InputError, match=saying):
        study.report(*options.split())
    assert not (study.folder / "runs/report").exists()
