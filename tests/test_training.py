"""Training, and measuring with what it gives."""

import re
import sys

import numpy as np
import pytest
import torch
from oracle import PAPER, SMALL, TABLE, Theory
from support import TINY, assert_agrees, checkpoint, slow

import snfrun


@pytest.mark.parametrize(
    "choice", ["train.gradient=local", "train.gradient=full", *slow("coupling=mlp")]
)
def test_training_lowers_the_loss_towards_its_bound(cli, choice):
    results = cli.results(
        f"train {SMALL} n_ab=4 n_sb=4 train.steps=200 measure.n_meas=100 {choice}"
    )
    history, bound = results.read("training"), results.read("log_z0") - TABLE[SMALL].log_z
    assert {name: len(row) for name, row in history.items()} == dict.fromkeys(
        ("loss", "loss_variance", "ess", "lr"), 200
    )
    assert 0 < history["loss"][-50:].mean() - bound < (history["loss"][:3].mean() - bound) / 2


def test_a_flat_loss_cuts_the_learning_rate(cli):
    results = cli.results(
        f"train {TINY} train.steps=60 train.lr=1e-6 train.patience=5 train.factor=0.5"
    )
    assert checkpoint(results.path.parent)["scheduler"]["threshold_mode"] == "abs"
    rates = results.read("training/lr")
    assert rates[0] == 1e-6 and 5e-7 in rates


def test_the_papers_budget(cli):
    for coupling, steps in (("cnn", 10_000), ("mlp", 50_000)):
        shown = cli.ok(f"train train=paper coupling={coupling} --cfg job --resolve").stdout
        for line in (
            f"steps: {steps}",
            "batch_size: 8000",
            "lr: 0.0005",
            "patience: 500",
            "gradient: full",
        ):
            assert f"  {line}\n" in shown


def _terminal():
    sys.stderr.isatty = lambda: True


def test_progress_is_a_bar_on_a_terminal_and_log_lines_elsewhere(cli):
    line, shown = f"train {TINY} train.steps=300", r"loss -?[\d.]+, variance [\d.]+, ESS [\d.]+, lr"
    bar, log = cli.ok(line, prepare=_terminal).stderr, cli.ok(line).stderr
    assert re.search(rf"%\|.*{shown}", bar)
    assert re.search(rf"300/300, {shown}", log) and "%|" not in log


def test_with_nothing_to_train_it_says_so_and_measures(cli):
    outcome = cli.ok(f"train {TINY} n_ab=0")
    assert "Nothing to train" in outcome.stderr and "a²f" in outcome.stdout


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_run_that_diverges_stops_with_advice_and_a_finite_checkpoint(cli, backend):
    line = f"train {TINY} coupling=stencil train.lr=1000 backend={backend} checkpoint_seconds=0"
    status, _, stderr = cli(f"{line} hydra.run.dir=run")
    assert status == 1 and "Lower train.lr" in stderr and "Traceback" not in stderr
    stored = checkpoint(cli.folder / "run")
    moments = stored["optimizer"]["state"][0].values()
    assert all(
        t.isfinite().all() for t in (*stored["couplings"].values(), *moments, stored["history"])
    )
    assert not (cli.folder / "run/results.h5").exists()


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_work_that_is_not_finite_is_never_dropped(cli, backend):
    line = f"train {TINY} coupling=stencil train.lr=1000 train.steps=1 backend={backend}"
    status, stdout, stderr = cli(line)
    assert (status, stdout) == (1, "") and "not finite" in stderr


def test_measure_finds_the_newest_finished_run_of_its_flow(cli):
    for name, change in {"old": "", "new": "seed=1", "other": "action.kappa=0.1"}.items():
        cli.ok(f"train {TINY} {change} hydra.run.dir=outputs/{name}")
    outcome = cli.ok(f"measure {TINY} hydra.run.dir=again")
    assert "outputs/new" in outcome.stderr and "outputs/new" in outcome.stdout
    used, trained = (
        checkpoint(cli.folder / name)["couplings"] for name in ("again", "outputs/new")
    )
    torch.testing.assert_close(used, trained, rtol=0, atol=0)
    cli.refused(f"measure {TINY} n_ab=3", saying=["snfrun train", "n_ab (2 there, 3 here)"])
    scan = cli.ok(f"measure {TINY} measure.scan_kappa=[0.1]")  # its layers lead to the first κ
    assert "outputs/other" in scan.stdout and "other settings" not in scan.stderr


@pytest.mark.slow
def test_runs_from_another_runs_flow_have_samples_of_their_own(cli):
    sources = [cli.results(f"train {TINY} seed={seed}") for seed in (0, 1)]
    later = [cli.results(f"measure run={source.path} seed=0") for source in sources]
    later.append(cli.results(f"train run={sources[0].path}"))
    correlation = np.corrcoef([results.work for results in (sources[0], *later)]) - np.eye(4)
    assert np.abs(correlation).max() < 4 / 500**0.5


@pytest.fixture(scope="module")
def trained(shared_cli):
    line = f"train {SMALL} n_ab=6 n_sb=6 coupling=stencil train.steps=300 measure.n_meas=100"
    return shared_cli.results(line).path.parent


def test_a_flow_trained_small_measures_large(cli, trained):
    large = SMALL._replace(ns=16)
    results = cli.results(f"measure run={trained} lattice.ns=16 measure.n_meas=5e4")
    untrained = cli.results(f"measure {large} n_ab=0 n_sb=6 measure.n_meas=5e4")
    assert_agrees(results.estimates["log_z"], TABLE[large].log_z, 0.005)
    assert results.estimates["ess"].value > 2 * untrained.estimates["ess"].value


def test_training_can_start_from_another_runs_weights(cli, trained):
    before = snfrun.load_results(trained).read("training/loss")
    after = cli.results(f"train run={trained} train.steps=5 train.lr=1e-5").read("training/loss")
    assert (
        len(after) == 5
        and abs(after.mean() - before[-50:].mean()) < (before[0] - before[-50:].mean()) / 3
    )


@pytest.mark.parametrize(
    "change", ["n_ab=5", "coupling=cnn", "coupling.scale=false", "train.lr=0.1"]
)
def test_an_override_of_the_trained_layers_is_refused(cli, trained, change):
    cli.refused(f"measure run={trained} {change}", saying=[change.split("=")[0], "trained layers"])


def test_an_mlp_is_tied_to_its_lattice(cli):
    folder = cli.results(f"train {TINY} coupling=mlp").path.parent
    cli.refused(f"measure run={folder} lattice.ns=2 lattice.nt=8", saying=["mlp", "lattice.ns"])


@pytest.mark.slow
def test_the_stencil_at_the_papers_size(cli):
    small = cli.results("train +experiment=phi4_16x8 coupling=stencil")
    large = cli.results(f"measure run={small.path} lattice.ns=64")
    for results, ns, least_ess in ((small, 16, 0.89), (large, 64, 0.63)):
        assert results.estimates["ess"].value >= least_ess
        assert_agrees(results.estimates["log_z"], TABLE[PAPER._replace(ns=ns)].log_z, 0.002)


TARGET = f"measure {SMALL} n_ab=0 n_sb=12 measure.n_meas=1000"


def test_a_target_error_is_reached_without_much_waste(cli):
    outcome = cli.ok(f"{TARGET} measure.target_error=1e-4 hydra.run.dir=run")
    results = snfrun.load_results(cli.folder / "run")
    assert "needs" in outcome.stderr and "about" in outcome.stderr
    assert results.diagnostics["target_reached"] and results.estimates["free_energy"].error > 7e-5
    assert_agrees(results.estimates["free_energy"], -TABLE[SMALL].log_z / 16, 1e-4)
    assert len(np.unique(results.work)) > 0.99 * len(results.work)


@pytest.mark.parametrize(
    ("change", "samples", "reason"),
    [
        ("measure.target_error=1e-7 measure.max_n_meas=3000", 3000, "measure.max_n_meas"),
        (f"measure.target_error=0.5 {Theory(16, 4, 0.3, 0.022)}", 1000, "unreliable"),
    ],
)
def test_a_missed_target_is_no_success(cli, change, samples, reason):
    status, stdout, _ = cli(f"{TARGET} {change} hydra.run.dir=run")
    assert status == 3 and "NOT REACHED" in stdout and reason in stdout
    assert len(snfrun.load_results(cli.folder / "run").work) == samples
