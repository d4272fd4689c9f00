import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
from drawn import assert_presentable, series, title_of
from support import TINY

import snfrun
from snfrun.report import charts, run_figures, seeds
from snfrun.report.charts import CHARTS
from snfrun.report.rows import collect

CHART = {chart.name: chart for chart in CHARTS}


@pytest.fixture(scope="module")
def study(shared_cli):
    common = f"train -m {TINY} measure.n_meas=2000 hydra.sweep.dir=study"
    shared_cli.ok(f"{common} lattice.ns=4,8 n_ab=0,1,2 n_sb=1,2")
    shared_cli.ok(f"{common} coupling=mlp n_ab=1,2 n_sb=1,2")
    shared_cli.ok(f"{common} action.kappa=0.35 n_ab=1,2 n_sb=1,2")
    return shared_cli.folder / "study"


def figures(folder):
    pngs, pdfs = ({path.stem for path in folder.glob(f"*.{kind}")} for kind in ("png", "pdf"))
    assert pngs == pdfs
    return pngs


@pytest.mark.slow
def test_a_sweep_gives_a_table_a_csv_and_every_figure(cli, study):
    printed = cli.ok(f"report {study} --out out --csv all.csv").stdout
    assert max(map(len, printed.splitlines())) <= 100
    parts = (part.splitlines() for part in printed.split("\n\n")[0].split("\n…\n"))
    heading, *lines = map("  ".join, zip(*parts, strict=True))
    assert heading.split()[:6] == ["#", "lattice.ns", "action.kappa", "n_ab", "n_sb", "coupling"]
    assert "lattice.nt" not in heading and "seed" not in heading and len(lines) == 20
    with (cli.folder / "all.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row, line in zip(rows, lines, strict=True):
        results = snfrun.load_results(study / row["folder"])
        assert float(row["free_energy"]) == results.estimates["free_energy"].value
        assert float(row["ess_error"]) == results.estimates["ess"].error
        assert ("UNRELIABLE" in line) == (row["reliable"] == "False") == (not results.reliable)
    assert any("UNRELIABLE" in line for line in lines)
    assert figures(cli.folder / "out") >= {*CHART, "free_energy_by_kappa", "binder_by_kappa"}


def test_the_figures_of_flows_show_the_runs_numbers(study):
    rows = collect([study])
    runs = {
        (s["lattice.ns"], s["action.kappa"], s["n_ab"], s["n_sb"], s.get("coupling", "cnn")): row
        for row in rows
        for s in [row.settings]
    }

    def ess(ns=4, kappa=0.2, n_ab=1, n_sb=1, coupling="cnn"):
        estimate = runs[ns, kappa, n_ab, n_sb, coupling].results.estimates["ess"]
        return estimate.value, estimate.error

    def error(ns, n_sb, factor=1):
        f = runs[ns, 0.2, 1, n_sb, "cnn"].results.estimates["free_energy"]
        return factor * f.error, factor * f.error_of_error

    def ratio(n):
        (top, d_top), (base, d_base) = error(8, n), error(4, n)
        return top / base, top / base * np.hypot(d_top / top, d_base / base)

    expected = {
        "ess_by_n_sb": ("8×4", "n_ab = 1", lambda n: ess(8, n_sb=n)),
        "ess_by_n_ab": ("8×4", "n_sb = 2", lambda n: ess(8, n_ab=n, n_sb=2)),
        "error_by_n_sb": ("8×4", "n_ab = 1", lambda n: error(8, n)),
        "efficiency": ("8×4", "n_ab = 1", lambda n: error(8, n, n**0.5)),
        "ess_by_network": ("4×4", "n_ab = 1, mlp", lambda n: ess(n_sb=n, coupling="mlp")),
        "ess_by_volume": ("n_ab = 1", "8×4", lambda n: ess(8, n_sb=n)),
        "ess_diagonal": ("κ = 0.2", "8×4", lambda n: ess(8, n_ab=n, n_sb=n)),
        "error_by_volume": ("n_ab = 1", "8×4", ratio),
        "ess_by_action": ("n_ab = 1", "κ = 0.35", lambda n: ess(4, 0.35, n_sb=n)),
        "ess_diagonal_by_action": ("4×4", "κ = 0.35", lambda n: ess(4, 0.35, n, n)),
    }
    drawn = dict(charts.figures(rows))
    assert set(drawn) == set(expected) == set(CHART)
    for name, (title, label, numbers) in expected.items():
        assert_presentable(drawn[name])
        shared = title_of(drawn[name])
        (axes,) = (axes for axes in drawn[name].axes if title in shared + axes.get_title())
        np.testing.assert_allclose(series(axes)[label], [(n, *numbers(n)) for n in (1, 2)])
    assert "unreliable" in [text.get_text() for text in drawn["ess_by_action"].legends[0].texts]


def test_the_figures_of_one_run_show_its_numbers(cli):
    options = "lattice.nt=8 n_sb=6 measure.n_meas=2e4 measure.scan=true measure.reverse=true"
    results = cli.results(f"train {TINY} {options}", r"note='$\oops{ costs $5'")
    drawn = dict(run_figures.figures(*collect([results.path])))
    for figure in drawn.values():
        assert_presentable(figure)
        assert r"\$\oops{ costs \$5" in title_of(figure)

    for first, name in enumerate(("correlator", "effective_mass")):
        (found,), stored = series(drawn["correlator"].axes[first]).values(), results.estimates[name]
        shown = np.isfinite(stored.error)
        expected = np.c_[np.arange(first, 5), stored.value, stored.error]
        np.testing.assert_allclose(found[shown], expected[shown])

    scan = results.read("scan")
    for axes, name in zip(
        drawn["scan"].axes, ("log_z", "ess", "phi2", "susceptibility"), strict=True
    ):
        (found,) = series(axes).values()
        np.testing.assert_allclose(
            found, np.c_[scan["kappa"], scan[name]["value"], scan[name]["error"]]
        )
    assert "λ from 0.00366667 to 0.022" in title_of(drawn["scan"])

    for axes, name in zip(
        drawn["training"].axes, ("loss", "loss_variance", "ess", "lr"), strict=True
    ):
        expected = np.c_[np.arange(1, 6), results.read(f"training/{name}")]
        np.testing.assert_allclose(axes.lines[0].get_xydata(), expected)

    (axes,) = drawn["work"].axes
    for stairs, work in zip(
        axes.patches, (results.work, -results.read("reverse_work")), strict=True
    ):
        density, edges, _ = stairs.get_data()
        np.testing.assert_allclose(density * np.diff(edges) * 2e4, np.histogram(work, edges)[0])
    assert axes.lines[-1].get_xdata()[0] == pytest.approx(-np.log(np.exp(-results.work).mean()))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("n_ab=0 prior=chain measure.scan=true", {"work", "scan", "correlator"}),
        ("n_ab=0 prior=free_field action.lam=0 lattice.nt=2", {"work", "correlator"}),
    ],
)
def test_one_run_gives_the_figures_that_its_data_support(cli, options, expected):
    results = cli.results(f"train {TINY} {options}")
    assert "Warning" not in cli.ok(f"report {results.path}").stderr
    assert figures(results.path.parent / "report") == expected


def test_bad_runs_are_named_and_skipped_and_names_stay_text(cli, study):
    source = next(study.glob("*/results.h5")).parent
    for name in ("=1+1", "good", "damaged", "unfinished"):
        shutil.copytree(source, cli.folder / "runs" / name)
    (cli.folder / "runs/damaged/results.h5").write_text("oops")
    (cli.folder / "runs/unfinished/results.h5").unlink()
    _, stdout, stderr = cli.ok("report runs runs/good --out out")
    assert "damaged/results.h5" in stderr and "unfinished/results.h5" in stderr
    lines = stdout.split("\n\n")[0].split("\n…\n")[-1].splitlines()
    assert [line.split()[-1] for line in lines] == ["folder", "=1+1", "good"]
    assert "=1+1 and good have the same samples" in stderr
    assert ",'=1+1," in (cli.folder / "out/table.csv").read_text()


def test_a_run_is_combined_with_its_repeat_but_not_with_a_transfer(cli):
    cli.ok(f"train {TINY} hydra.run.dir=runs/first")
    cli.ok("measure run=runs/first seed=1 measure.n_meas=1500 hydra.run.dir=runs/again")
    cli.ok(f"train {TINY} lattice.ns=6 hydra.run.dir=wider")
    cli.ok("measure run=wider lattice.ns=4 hydra.run.dir=runs/moved")
    cli.ok("measure run=runs/moved seed=1 hydra.run.dir=runs/moved_again")
    groups = seeds.by_seed(collect([cli.folder / "runs"]))
    found = {frozenset(group.folders.split("; ")): group for group in groups}
    assert set(found) == {frozenset({"first", "again"}), frozenset({"moved", "moved_again"})}
    first, again = (cli.load(f"runs/{name}").estimates["phi2"] for name in ("first", "again"))
    for mean in (
        found[frozenset({"first", "again"})].means["phi2"],
        snfrun.combine([first, again]),
    ):
        assert mean.value == pytest.approx((first.value + 3 * again.value) / 4, rel=1e-12)


def test_refusals(cli, study):
    cli.refused("report", saying="PATH")
    cli.refused("report nowhere", saying="no such file")
    cli.refused("report .", saying="no finished run")
    cli.refused(f"report {study} --out /proc/out", saying="--out")
    (cli.folder / "mine.py").touch()
    cli.refused(f"report {study} --csv mine.py", saying="--csv")


def test_it_needs_no_torch(cli, study):
    program = "import sys; sys.modules['torch'] = None; import snfrun.__main__"
    run = next(study.glob("*/results.h5"))
    subprocess.run([sys.executable, "-c", program, "report", run, "--out", cli.folder], check=True)
    assert figures(cli.folder) >= {"work", "correlator"}
    fonts = (cli.folder / "work.pdf").read_bytes()
    assert b"/FontFile2" in fonts and b"/Type3" not in fonts
