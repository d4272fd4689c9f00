"""Reports over couplings, sizes and seeds, on result files with known contents."""

import csv
import itertools
import logging

import numpy as np
import pytest
from drawn import assert_presentable, series, title_of
from support import ROOT

import snfrun
from snfrun import Estimate
from snfrun.cli.report import report
from snfrun.report import style
from snfrun.stats.crossing import crossings
from snfrun.stats.interpolation import Curve
from snfrun.stats.jackknife import doubted, error_of_error
from snfrun.storage.writing import write_results
from snfrun.theories.scalar.observables import OBSERVABLES

TEMPLATE = snfrun.load_results(ROOT / "tests/formats/1/finished")
KAPPAS, CRITICAL = (0.25, 0.26, 0.28, 0.29), 0.272
PHYSICS = ["free_energy", *(name for name, o in OBSERVABLES.items() if o.drawn)]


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
        attributes["n_meas"], doubts = settings.pop("taken", 100), settings.pop("doubts", {})
        del attributes["format_version"]
        config = TEMPLATE.config | {"n_ab": 0, "n_sb": 100} | settings
        config["lattice"] = {"ns": size, "nt": size, "dim": dim}
        config["action"] = settings.get("action", {"kappa": kappa, "lam": 0.5})
        config["measure"] = config["measure"] | {"scan": False, "scan_kappa": [*scan] or None}
        names = ["log_z", "ess", "free_energy", *OBSERVABLES]
        estimates = {n: Estimate.of(truth(n, size, kappa) + noise) for n in [*names, *own]}
        estimates |= {name: doubted(estimates[name], {doubts[name]: True}) for name in doubts}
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
            field_name="phi",
            configs=(),
        )
        return estimates

    def report(self, *options):
        self.figures.clear()
        assert report([str(self.folder / "runs"), *options]) == 0
        printed = self.capsys.readouterr().out
        assert max(map(len, printed.splitlines())) <= 100
        return printed

    def csv(self, name):
        with (self.folder / f"runs/report/{name}.csv").open() as file:
            return list(csv.DictReader(file))

    def curves(self, name):
        assert_presentable(self.figures[name])
        (axes,) = (one for one in self.figures[name].axes if "close view" not in one.get_title())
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
    firsts = {size: runs[size][0]["free_energy"] for size in runs}
    errors = [(size**2, f.error, error_of_error(f.jackknife)) for size, f in firsts.items()]
    np.testing.assert_allclose(study.curves("error_by_volume")["κ = 0.25"], errors, rtol=0.03)

    (line,) = study.csv("crossings")
    found = Estimate(float(line["crossing"]), float(line["crossing_error"]))
    cubic = np.polyfit(np.array(KAPPAS) - CRITICAL, np.eye(4), 3)[-1]
    shares = [cubic * [run["binder"].error for run in runs[size]] for size in runs]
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
    assert [p["action.kappa"] for p in study.csv("scans") if p["binder_doubt"]] == ["0.29"] * 2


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
    assert found.resolved and found.x.value == pytest.approx(2**0.5) and found.curvature < 1e-9
    (found,) = crossings(flat, Curve([0, 3], [bent.y[0], bent.y[3]]))
    assert np.isnan(found.curvature) and found.coarser == 1
    noisy = Curve(x, [Estimate(2 + 0.01 * (-1) ** at, 0.01) for at in x])
    assert [found.resolved for found in crossings(flat, noisy)] == [False] * 3
    assert not crossings(flat, Curve([5, 6], flat.y[:2]))


@pytest.mark.parametrize("critical", [0.3417, 0.3435, 0.345, 0.3488])
@pytest.mark.parametrize("noise", [1e-5, 1e-3])
def test_the_error_of_a_crossing_covers_a_coarse_grid(critical, noise):
    def curve(size, x):
        """A step from 0 to 2/3, which bends strongly where the sizes cross."""
        u = (1 + np.tanh(0.9 + 4 * size * (np.array(x) - critical))) / 3
        return Curve(x, [Estimate(value, noise) for value in u])

    coarse = [0.31, 0.32, 0.33, 0.34, 0.35, 0.36]
    fine = sorted([*coarse, 0.337, 0.339, 0.341, 0.343, 0.345])
    (found,) = crossings(curve(12, fine), curve(16, coarse))
    assert abs(found.x.value - critical) < 2 * found.x.error < 0.004
    assert abs(found.y.value - (1 + np.tanh(0.9)) / 3) < 2 * found.y.error
    assert (found.low, found.high, found.coarser) == (0.34, 0.35, 1)


def test_the_coarser_lattice_is_named_and_two_points_are_doubted(study):
    for size, kappas in ((8, KAPPAS), (16, KAPPAS[::3])):
        for kappa in kappas:
            study.add(size, kappa)
    printed = study.report("--y", "binder")
    (line,) = study.csv("crossings")
    assert "0.25 and 0.29 on 16×16" in printed and line["coarser"] == "16×16"
    assert "only two points" in printed and "only two points" in line["crossing_doubt"]


def test_a_doubt_in_a_reliable_run_shows_everywhere(study):
    for size, kappa in itertools.product((8, 16), KAPPAS):
        study.add(size, kappa)
    study.add(16, 0.28, seed=5, doubts={"binder": "=Heavy tail. Take more."}, own=["binder_doubt"])
    study.add(8, 0.25, seed=5, doubts={"phi2": "Odd. Take more."})
    printed = study.report("--y", "binder,phi4")
    assert printed.endswith("[1] Odd. Take more.\n[2] =Heavy tail. See [1].\n")
    runs, combined, crossing, _ = printed.split("\n\n")
    assert [part.count("[2]") for part in (runs, combined, crossing)] == [1, 1, 3]
    assert "UNRELIABLE" not in runs + combined and "UNRELIABLE" in crossing
    columns = {"table": "report.binder_doubt", "combined": "binder_doubt"}
    for sheet, column in (columns | {"crossings": "crossing_doubt"}).items():
        doubts = [line[column] for line in study.csv(sheet) if line[column]]
        assert doubts == ["'=Heavy tail. Take more."]
    titles = list(study.csv("table")[0])
    assert all(title.endswith("_doubt") for title in titles[titles.index("folder") + 1 :])
    for name, crossed_out in (("binder", [0.28]), ("phi4", [])):
        lines = study.figures[f"{name}_by_kappa"].axes[0].lines
        assert [
            x for one in lines if one.get_marker() == "x" for x in one.get_xdata()
        ] == crossed_out


def test_runs_of_any_length_are_pooled_by_their_samples(study):
    asked = [{"n_meas": 50}, {"target_error": 1e-3}, {"reverse": True}]
    runs = [
        study.add(seed=i, taken=100 * i, measure=TEMPLATE.config["measure"] | one, run=f"at/{i}")
        for i, one in enumerate(asked, 1)
    ]
    printed = study.report("--x", "seed", "--y", "ess")
    (line,) = study.csv("combined")
    mean = np.average([run["phi2"].value for run in runs], weights=[1, 2, 3])
    assert float(line["phi2"]) == pytest.approx(mean, rel=1e-12)
    assert (line["measure.n_meas"], line["folders"]) == ("600", "0; 1; 2") and "0; 1; 2" in printed
    assert [line["measure.n_meas"] for line in study.csv("table")] == ["100", "200", "300"]


def test_seeds_are_combined_and_repeats_counted_once(study, caplog):
    seeds = [study.add(seed=seed, samples=100 + seed, note=f"try {seed}") for seed in range(3)]
    study.add(seed=1, samples=101, note="try 1, again")
    for seed in range(2):
        study.add(kappa=0.28, seed=seed, offset=0.02 * seed)
    printed = study.report("--y", "free_energy")
    assert "1 and 3 have the same samples" in caplog.text
    assert [line["same_samples_as"] for line in study.csv("table")].count("1") == 1

    values, errors = np.array(numbers(range(3), seeds, "free_energy"))[:, 1:].T
    mean, error = values.mean(), np.linalg.norm(errors) / 3
    weights = 1 / np.maximum(errors**2, np.mean(errors**2))
    chi2 = (weights * (values - np.average(values, weights=weights)) ** 2).sum()
    good, bad = study.csv("combined")
    found = [float(good[f"free_energy{end}"]) for end in ("", "_error", "_chi2")]
    assert found == pytest.approx([mean, error, chi2]) and f"{chi2:.1f}/2" in printed
    assert (good["runs"], good["reliable"], bad["reliable"]) == ("3", "True", "False")
    assert "they disagree" in printed and "disagree" in bad["phi2_doubt"] and not good["phi2_doubt"]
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


@pytest.mark.slow
def test_theories_and_dimensions_stay_apart_in_a_narrow_table(study):
    for size, g in itertools.product((8, 16), KAPPAS):
        study.add(size, g, dim=3)
        mine = {"name": "=mine", "g": g, "shape": "x" * 200, "count": 3}
        study.add(size, g, action=mine, dim=3, note="n" * 300)
    printed = study.report("--y", "free_energy,binder")
    assert "a³f" in printed and "a²f" not in printed
    lines = study.csv("crossings")
    assert {(line["action"], line["along"]) for line in lines} == {
        ("phi4", "action.kappa"),
        ("'=mine", "action.g"),
    }
    for line in lines:  # the slopes are as the sizes
        assert abs(float(line["inverse_nu"]) - 1) < 4 * float(line["inverse_nu_error"]) < 0.5
    (axes,) = study.figures["free_energy_by_g"].axes
    assert axes.get_ylabel() == "$a^3f$" and set(series(axes)) == {"8³", "16³"}
    wide, close = study.figures["binder_by_g"].axes
    (star,) = (line for line in close.lines if line.get_marker() == "*")
    assert star.get_xdata()[0] in [float(line["crossing"]) for line in lines]
    assert close.viewLim.width < wide.viewLim.width / 2
    study.add(8, dim=2)
    assert "aᵈf" in study.report("--y", "ess")
