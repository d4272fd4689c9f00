"""The Python interface on real runs, and the examples in its docstrings."""

import copy
import doctest
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import snfrun
from snfrun.schema import registry

RUN = "measure lattice.ns=4 lattice.nt=4 n_ab=0 n_sb=8 measure.n_meas=4000"


@pytest.fixture(scope="module")
def outputs(shared_cli):
    """The runs that the examples may read."""
    extras = "measure.scan=true measure.save_configs=4000 measure.independence_mh=true"
    printed = shared_cli.ok(f"{RUN} seed=1 {extras} hydra.run.dir=outputs/one").stdout
    (shared_cli.folder / "printed.txt").write_text(printed)
    shared_cli.ok(f"{RUN} -m seed=1,2,3 hydra.sweep.dir=outputs/seeds")
    return shared_cli.folder / "outputs"


@pytest.mark.parametrize("name", snfrun.__all__)
def test_the_examples_of_a_public_name_run(name, outputs, tmp_path, monkeypatch):
    shutil.copytree(outputs, tmp_path / "outputs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_users", copy.deepcopy(registry._users))  # examples add to it
    names = {"snfrun": snfrun, "np": np, "__name__": "example"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(getattr(snfrun, name), name, globs=names):
        runner.run(test)
    assert name in dir(snfrun) and runner.failures == 0
    assert runner.tries > 0


def test_results_print_as_the_run_did(outputs, monkeypatch):
    monkeypatch.chdir(outputs.parent)
    assert f"{snfrun.load_results('outputs/one')}\n" == (outputs.parent / "printed.txt").read_text()


def test_the_same_samples_are_known_wherever_they_turn_up(outputs):
    one, (same, other, _) = (
        snfrun.load_results(outputs / "one"),
        snfrun.load_runs(outputs / "seeds"),
    )
    log_z, saved = one.estimates["log_z"], one.read("configs")
    for twin in (
        snfrun.load_results(outputs / "one").estimates["log_z"],
        same.estimates["log_z"],
        one.scan["log_z"][-1],
        snfrun.Estimate.of(one.read("scan/log_z/jackknife")[:, -1]),
    ):
        assert (log_z - twin).error < 0.01 * log_z.error
        with pytest.warns(UserWarning, match="same samples"):
            assert snfrun.combine([log_z, twin]).error == log_z.error
    apart = other.estimates["log_z"]
    assert (log_z - apart).error == pytest.approx(np.hypot(log_z.error, apart.error))
    phi2, chain = one.estimates["phi2"], one.estimates["mh_phi2"]
    mine = snfrun.reweight((saved["phi"] ** 2).mean((1, 2)), saved["log_weight"])
    assert mine.value == pytest.approx(phi2.value) and (mine - phi2).error < 1e-3 * phi2.error
    assert len(chain.jackknife) < len(phi2.jackknife)
    assert (chain - phi2).error < 0.8 * np.hypot(chain.error, phi2.error)


def test_exact_flows_with_other_seeds_are_independent(cli):
    cli.ok(f"{RUN} -m n_sb=0 prior=free_field action.lam=0 seed=1,2 hydra.sweep.dir=exact")
    a, b = (run.estimates["phi2"] for run in snfrun.load_runs(cli.folder / "exact"))
    assert (a - b).error == pytest.approx(np.hypot(a.error, b.error))


def test_averaging_stops_at_the_stored_floor(outputs, tmp_path):
    shutil.copytree(outputs / "seeds", tmp_path / "seeds")
    floor = 0.9 * min(run.estimates["log_z"].error for run in snfrun.load_runs(tmp_path))
    for path in tmp_path.rglob("results.h5"):
        with h5py.File(path, "r+") as file:
            file["diagnostics"].attrs["log_z_floor"] = floor
    runs = snfrun.load_runs(tmp_path)
    for name, least in (("log_z", floor), ("free_energy", floor / 16)):
        estimates = [run.estimates[name] for run in runs]
        assert snfrun.combine(estimates).error == pytest.approx(least)
        assert (sum(estimates) / 3).error == pytest.approx(least)
        assert (estimates[0] + 1).error == pytest.approx(estimates[0].error)


def test_load_runs_skips_what_is_not_finished(outputs, tmp_path):
    with pytest.raises(snfrun.InputError, match="no finished run"):
        snfrun.load_runs(tmp_path)
    shutil.copytree(outputs / "seeds", tmp_path / "seeds")
    min(tmp_path.rglob("results.h5")).unlink()
    with pytest.warns(UserWarning, match="unfinished"):
        assert [run.config["seed"] for run in snfrun.load_runs(tmp_path)] == [2, 3]


def test_it_needs_no_torch(outputs):
    program = (
        "import sys; sys.modules['torch'] = None; import snfrun\n"
        "runs = snfrun.load_runs('seeds'); print(runs[0])\n"
        "print(snfrun.combine(run.estimates['ess'] for run in runs))\n"
        "print(snfrun.reweight(runs[0].work, -runs[0].work))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=outputs, check=True)
