"""What a program or a notebook can give to snfrun, and what it is shown."""

import logging
import shutil
import sys
import types

import matplotlib
import numpy as np
import pytest
from support import ROOT

import snfrun
from snfrun import Estimate
from snfrun.api.arguments import parse_words
from snfrun.config.plan import make_request, planning
from snfrun.host.progress import progress
from snfrun.stats.jackknife import doubted
from snfrun.stats.propagation import SLOPES


def configs(*arguments):
    options = parse_words("measure", ["n_ab=0", *arguments])
    with planning(make_request("measure", options)) as planner:
        return [planned.job.config for planned in planner.expand().jobs]


def test_a_dict_gives_what_its_words_give(tmp_path):
    note = "a, 'b' ${c} [1] \\"
    given = {
        "lattice": {"size": np.int64(4)},
        "action.lam": np.float32(0.3),
        "update": {"name": "hybrid"},
        "measure": {"scan_at": np.array([0.1, 0.12]), "target_error": None, "relative": np.True_},
        "measure.scan_over": "kappa",
        "note": note,
        "hydra.run.dir": tmp_path / "a b,${c}",
    }
    words = "lattice.size=4 action.lam=0.3 update=hybrid measure.relative=true"
    words += " measure.scan_over=kappa"
    (config,) = configs(given)
    assert [config] == configs(
        *words.split(), "measure.scan_at=range(0.1,0.13,0.02)", f"note={note}"
    )
    assert config.note == note


def test_a_list_is_swept_over_unless_its_key_takes_one():
    found = configs("-m", {"n_sb": range(4, 6), "measure.scan_at": [0.1, 0.15]})
    assert [(one.n_sb, one.scan.at) for one in found] == [(4, [0.1, 0.15]), (5, [0.1, 0.15])]
    found = configs({"measure.scan_at": [[0.1], [0.1, 0.15]]}, "-m")
    assert [one.scan.at for one in found] == [[0.1], [0.1, 0.15]]
    (one,) = configs("-m", "measure.scan_kappa=range(0.20,0.25,0.02)", "action.kappa=0.26")
    assert one.scan.at == [0.2, 0.22, 0.24]


@pytest.mark.parametrize(
    ("given", "saying"),
    [
        ({"n_sb": [1, 2]}, "-m"),
        ({"n_sb": "1,2"}, "comma"),
        ({"n_sb": 1j}, "cannot be 1j"),
        ({"--plugin": "a.py"}, "flag"),
        ("measure.scan_at=range(0.2,0.1,0.1)", "from 1 to"),
    ],
)
def test_what_cannot_be_meant_is_refused(given, saying):
    with pytest.raises(snfrun.InputError, match=saying):
        configs(given)


@pytest.mark.slow
def test_a_report_from_python_leaves_the_program_as_it_was(tmp_path, capsys):
    shutil.copytree(ROOT / "tests/formats/1/finished", tmp_path / "run")
    before = dict(dict.items(matplotlib.rcParams)), logging.getLogger("fontTools").level
    report = snfrun.run("report", tmp_path / "run", {"out": tmp_path / "a,b"})
    assert before == (dict(dict.items(matplotlib.rcParams)), logging.getLogger("fontTools").level)
    assert set(report.files.values()) == set((tmp_path / "a,b").iterdir())
    assert "verdict" in str(report) and not capsys.readouterr().out
    assert report._repr_html_().count("<img") == len(report.figures) > 1


def test_a_notebook_shows_results_with_their_doubts_as_text():
    results = snfrun.load_results(ROOT / "tests/formats/1/finished")
    results.attributes["own_observables"], results.config["note"] = "<i>", "<script>"
    results.estimates["<i>"] = Estimate(1.0, 0.5, doubt="<b>Odd")
    page = results._repr_html_()
    assert str(results.estimates["free_energy"]) in page and "&lt;b&gt;Odd" in page
    assert "1.0(5) [" in page and "<i>" not in page and "<script>" not in page
    with pytest.raises(KeyError, match="Slopes come with"):
        results.slopes["log_z"]


def test_a_notebook_shows_a_bar(monkeypatch):
    shown, clock = [], iter(range(10**6))

    def display(data, **_):
        shown.append(data["text/plain"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    with progress("measure", 0, 4) as advance:
        advance(2, "")
    assert "2/4" in shown[0] and shown[-1] == ""


def test_sums_and_means_keep_correlations_and_doubts():
    samples = np.random.default_rng(0).normal(size=(50, 1, 1)) + np.arange(6).reshape(2, 3) ** 2
    samples += np.random.default_rng(1).normal(size=samples.shape)
    table = doubted(Estimate.from_samples(samples), {"Odd.": [True, False, False]})
    for found, expected in (
        (table.sum(), samples.sum((1, 2))),
        (np.mean(table, axis=0), samples.mean(1)),
        (np.sum(table, -1, keepdims=True), samples.sum(-1, keepdims=True)),
        (sum(table), samples.sum(1)),
    ):
        expected = Estimate.from_samples(expected)
        np.testing.assert_allclose([found.value, found.error], [expected.value, expected.error])
    assert [one.doubt for one in table.mean(0)] == ["Odd.", None, None]
    assert Estimate(np.ones(2), np.array([0.3, 0.4])).sum().error == pytest.approx(0.5)
    assert len(table) == 2 and float(table[1, 2]) == table.value[1, 2] and Estimate(0.0, 0.0)


def test_numpy_still_takes_an_estimate_for_one_object():
    for one in (Estimate(1.0, 0.3), Estimate(np.ones(3), np.full(3, 0.3))):
        both = np.array([one, 3 * one])
        assert (both.shape, both.dtype) == ((2,), object) and both[0] is one
        np.testing.assert_allclose(np.mean([one, 3 * one]).error, 0.6)
        np.testing.assert_allclose((np.ones(3) * one).error, 0.3)


def test_elementwise_functions_carry_errors():
    for function in SLOPES:
        at = np.array([1.4 if function is np.arccosh else 0.4, 0.7][: function.nin])
        found = function(*(Estimate(x, 1e-6) for x in at))
        moves = [function(*(at + step)) - function(*at) for step in 1e-6 * np.eye(len(at))]
        assert found.error == pytest.approx(np.linalg.norm(moves), rel=1e-4), function
