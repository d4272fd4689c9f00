"""The layout of a run folder, files of released formats, and damaged files."""

import pathlib
import shutil

import h5py
import numpy as np
import pytest
import torch
import yaml
from oracle import SMALL, TABLE
from support import ROOT, TINY, assert_agrees, checkpoint, slow

import snfrun

FORMATS = sorted((ROOT / "tests/formats").glob("*/"))


@pytest.fixture(scope="module")
def finished(shared_cli):
    return shared_cli.results(f"train {TINY} seed=4").path.parent


@pytest.fixture
def folder(cli, finished):
    return shutil.copytree(finished, cli.folder / "run")


def test_the_layout_as_plain_h5py_sees_it(finished):
    assert {".hydra", "checkpoint.pt", "results.h5", "snfrun.log"} <= {
        p.name for p in finished.iterdir()
    }
    with h5py.File(finished / "results.h5") as file:
        assert [file.attrs[n] for n in ("format_version", "backend", "device", "seed")] == [
            3,
            "fused",
            "cpu",
            4,
        ]
        assert yaml.safe_load(file.attrs["config"])["lattice"].items() >= {"ns": 4, "nt": 4}.items()
        assert {"pareto_k", "reliable"} <= set(file["diagnostics"].attrs)
        work, log_z = file["work"][()], file["estimates/log_z"]
        assert (work.dtype, work.shape) == (np.float64, (500,))
        assert log_z["value"][()] == pytest.approx(
            file["log_z0"][()] + np.log(np.exp(-work).mean())
        )
        assert log_z["jackknife"][0] == log_z["value"][()]
        assert 0 < file["estimates/free_energy/error_of_error"][()] < log_z["error"][()] / 16


@pytest.mark.parametrize(
    "stored", [*slow(*FORMATS[:-2]), *FORMATS[-2:]], ids=lambda path: path.name
)
def test_files_of_a_released_format_still_open_and_resume(cli, stored):
    shutil.copytree(stored, cli.folder, dirs_exist_ok=True)
    old = snfrun.load_results(cli.folder / "finished")
    assert {"scan", "configs", "reverse_work", "training", "protocol"} <= old.read("/").keys()
    assert_agrees(old.estimates["log_z_bar"], TABLE[SMALL].log_z, 0.2)
    again = cli.results("measure run=finished measure.n_meas=1e5")
    assert_agrees(again.estimates["log_z"], TABLE[SMALL].log_z, 0.01)
    cli.ok("train resume=finished train.steps=60")
    assert len(snfrun.load_results(cli.folder / "finished").read("training/loss")) == 60
    # in_scan has no absolute ln Z, and is resumed against its pinned numbers instead.
    for unfinished in sorted({path.name for path in stored.glob("in_*")} - {"in_scan"}):
        cli.ok(f"{checkpoint(stored / unfinished)['command']} resume={unfinished}")
        assert_agrees(
            snfrun.load_results(cli.folder / unfinished).estimates["log_z"], TABLE[SMALL].log_z, 0.2
        )


@pytest.mark.slow
def test_stopped_runs_of_format_3_with_a_plugin_or_links_resume(cli):
    """The plugin's stored fingerprints must still be those that the probes give."""
    shutil.copytree(ROOT / "tests/formats/3", cli.folder, dirs_exist_ok=True)
    cli.ok("measure resume=plugin --plugin", ROOT / "tests/plugin.py")
    assert_agrees(cli.load("plugin").estimates["log_z"], TABLE[SMALL].log_z, 0.05)
    cli.ok("measure resume=gauge")
    assert_agrees(cli.load("gauge").estimates["log_z"], -32.494230, 0.2)


class Trap:
    def __reduce__(self):
        return pathlib.Path.touch, (pathlib.Path("sprung"),)


def _truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def _flip_a_weight(path):
    weights = next(iter(checkpoint(path.parent)["couplings"].values())).numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, weights[::-1]))


def _newer_results(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


COMMON = {
    "missing": pathlib.Path.unlink,
    "truncated": _truncate,
    "text": lambda path: path.write_text("ln Z = 80"),
}
CHECKPOINTS = COMMON | {
    "flipped": _flip_a_weight,
    "foreign": lambda path: torch.save({"weight": torch.ones(3)}, path),
    "code": lambda path: torch.save(Trap(), path),
    "newer": lambda path: torch.save(checkpoint(path.parent) | {"format_version": 99}, path),
}
RESULTS = COMMON | {"foreign": lambda path: h5py.File(path, "w").close(), "newer": _newer_results}
CAUSES = {"missing": "(not exist|No such file)", "newer": "version 99"}
CAUSES |= {"foreign": "not written by snfrun", "code": "Nothing in it was run"}


@pytest.mark.parametrize("damage", CHECKPOINTS)
def test_a_bad_checkpoint_is_named_and_runs_no_code(cli, folder, damage):
    CHECKPOINTS[damage](folder / "checkpoint.pt")
    cause = "not exist" if damage == "missing" else CAUSES.get(damage, "damaged")
    for line in ("measure run=run", "train resume=run"):
        cli.refused(line, saying=["run/checkpoint.pt", cause])


@pytest.mark.parametrize("damage", RESULTS)
def test_a_bad_result_file_is_named(folder, damage):
    RESULTS[damage](folder / "results.h5")
    with pytest.raises(snfrun.InputError, match=f"run/results.h5.*{CAUSES.get(damage, 'damaged')}"):
        snfrun.load_results(folder)


def test_a_repeat_of_the_same_samples_is_pointed_out(cli, folder):
    first, again, other = (cli.ok(f"measure run=run seed={seed}").stderr for seed in (1, 1, 2))
    assert ["same samples" in stderr for stderr in (first, again, other)] == [False, True, False]
