import csv
import shutil
import subprocess
import sys

import pytest
from support import TINY

import snfrun
from snfrun.report import sweep_figures
from snfrun.report.charts import CHARTS, arrange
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
    heading, *lines = cli.ok(f"report {study} --out out --csv all.csv").stdout.splitlines()
    assert heading.split()[:5] == ["lattice.ns", "action.kappa", "n_ab", "n_sb", "coupling"]
    assert "lattice.nt" not in heading and "seed" not in heading and len(lines) == 20
    with (cli.folder / "all.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row, line in zip(rows, lines, strict=True):
        results = snfrun.load_results(study / row["folder"])
        assert float(row["free_energy"]) == results.estimates["free_energy"].value
        assert float(row["ess_error"]) == results.estimates["ess"].error
        assert ("UNRELIABLE" in line) == (row["reliable"] == "False") == (not results.reliable)
    assert any("UNRELIABLE" in line for line in lines)
    assert figures(cli.folder / "out") == set(CHART)


def test_a_line_joins_only_runs_that_differ_in_nothing_else(study):
    rows = collect([study])
    for chart in CHARTS:
        for panel in arrange(chart, rows).values():
            assert all(
                len({point.x for point in points}) == len(points) for points in panel.values()
            )


def test_the_plotted_numbers(study):
    rows = [row for row in collect([study]) if row.settings["n_ab"] == 0]
    error = {(r.settings["lattice.ns"], r.settings["n_sb"]): r.free_energy.error for r in rows}
    (panel,) = arrange(CHART["error_by_volume"], rows).values()
    ratios = {point.x: point.y for point in panel[("lattice.ns", 8), ("lattice.nt", 4)]}
    assert ratios == {n: error[8, n] / error[4, n] for n in (1, 2)}
    (points,) = next(iter(arrange(CHART["efficiency"], rows).values())).values()
    assert {p.x: p.y for p in points} == pytest.approx({n: error[4, n] * n**0.5 for n in (1, 2)})


def test_unreliable_runs_are_marked_and_the_legend_covers_nothing(study):
    figure = dict(sweep_figures.figures(collect([study])))["ess_by_action"]
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert "unreliable" in [text.get_text() for text in legend.get_texts()]
    assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("measure.scan=true measure.reverse=true", {"training", "work", "scan", "correlator"}),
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
    assert [line.split()[-1] for line in stdout.splitlines()] == ["folder", "=1+1", "good"]
    assert ",'=1+1\n" in (cli.folder / "out/table.csv").read_text()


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
    assert "work" in figures(cli.folder)
