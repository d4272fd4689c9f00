"""Numbers from before a change to a user's code are never mixed in, or passed off as new."""

import signal
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from support import ROOT, assert_same_numbers, checkpoint

import snfrun
from snfrun.config import plugins
from snfrun.host.signals import InterruptedRunError
from snfrun.runs.run import Run
from snfrun.schema import registry
from snfrun.schema.settings import Config
from snfrun.vetting import fingerprints

pytestmark = pytest.mark.filterwarnings("ignore:The run in .* (is unreliable|has estimates)")
PLUGIN = (
    (ROOT / "tests/plugin.py").read_text()
    + """
@snfrun.register("coupling", "near")
class Near(snfrun.Coupling):
    def __init__(self, lattice, parity):
        super().__init__(lattice, parity)
        self.p = torch.nn.Parameter(torch.zeros(2))

    def scale_and_shift(self, frozen):
        return self.p[0].expand_as(frozen), self.p[1] * frozen.roll(1, 1)

@snfrun.register("protocol", "bent")
class Bent(snfrun.Protocol):
    def fraction(self, stage):
        return (stage / self.stages) ** 0.9

snfrun.register("observable", "power")(lambda phi: (phi**2).mean((1, 2)))
snfrun.register("observable", "ordered")(lambda phi: phi.mean((1, 2)) > 0.62)
"""
)
ADDED = 'snfrun.register("observable", "later")(lambda phi: phi[:, 0, 0])'
EDITS = {
    "observable 'power'": ("(phi**2)", "(phi**4)"),
    "observable 'ordered'": ("0.62", "0.65"),
    "prior 'wide'": ("return normal", "return -normal"),
    "coupling 'near'": ("roll(1, 1)", "roll(1, 2)"),
    "update 'overrelaxed'": ("0.3", "0.31"),
    "protocol 'bent'": ("** 0.9", "** 0.91"),
}
MINE = ["--plugin", "mine.py"]
FLOW = ["lattice.size=4", "prior=wide", "coupling=near", "update=overrelaxed", "protocol=bent"]
TRAIN = ["train", *FLOW, "n_ab=1", "n_sb=3", "train.steps=2", "train.batch_size=32", *MINE]
TRAIN += ["measure.n_meas=5000", "backend=torch", "threads=1"]


def write(old="", new=""):
    assert old in PLUGIN
    Path("mine.py").write_text(PLUGIN.replace(old, new) if old else PLUGIN + new)


@pytest.fixture(autouse=True)
def _own_folder_and_registry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_users", {kind: {} for kind in registry._users})
    write()


def stop(*words, when=lambda saved: "forward" in saved.measurement):
    def stopping(run, tick=Run.tick):
        run.update_saved()
        if when(run.saved):
            run.signals.append(signal.SIGTERM)
        tick(run)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedRunError):
        patch.setattr(Run, "tick", stopping)
        snfrun.run(*words, "hydra.run.dir=run")


def resume(*more):
    return snfrun.run("train", "resume=run", *MINE, *more)


def test_a_change_of_behaviour_is_refused_by_name_and_nothing_is_lost():
    stop(*TRAIN)
    before = Path("run/checkpoint.pt").read_bytes()
    for name, edit in EDITS.items():
        write(*edit)
        way_out = "train a new flow" if "coupling" in name else "measure run=run"
        with pytest.raises(snfrun.InputError, match=f"^the {name} changed .*Undo.*{way_out}"):
            resume()
    assert Path("run/checkpoint.pt").read_bytes() == before


def test_a_comment_or_another_rounding_is_no_change():
    expected = snfrun.run(*TRAIN)
    stop(*TRAIN)
    write("(phi**2).mean((1, 2)))", "(phi * phi / 3).mean((1, 2)) * 3)  # the same")
    assert resume().estimates["power"].value == pytest.approx(expected.estimates["power"].value)
    assert (snfrun.load_results("run").work == expected.work).all()


def test_float32_stays_well_within_the_tolerance(monkeypatch):
    """It differs from float64 about as it does from float32 on another CPU."""
    stop(*TRAIN)
    stored = checkpoint(Path("run"))
    config = replace(Config.of(stored["config"]), dtype="float64")
    monkeypatch.setattr(fingerprints, "TOLERANCE", fingerprints.TOLERANCE / 10)
    assert len(stored["fingerprints"]) == len(EDITS) and all(stored["fingerprints"].values())
    assert not fingerprints.changed(stored["fingerprints"], config, stored["fingerprints"])


def test_an_observable_may_change_until_it_is_measured():
    stop(*TRAIN, when=lambda saved: len(saved.history))
    write(*EDITS["observable 'power'"])
    estimates = resume().estimates
    assert estimates["power"].value == pytest.approx(estimates["phi4"].value, rel=1e-5)


def test_one_that_is_added_meanwhile_is_left_out_with_a_warning():
    stop(*TRAIN)
    write(new=ADDED)
    with pytest.warns(UserWarning, match="began without the observable 'later'.*measure run=run"):
        assert "later" not in resume().estimates
    assert "later" in snfrun.run("measure", "run=run", *MINE).estimates


def test_code_that_is_random_or_refuses_the_probe_still_resumes():
    write(
        new="import numpy as np\n"
        "snfrun.register('observable', 'noisy')(lambda phi: np.random.rand(len(phi)))\n"
        "@snfrun.register('observable', 'wary')\n"
        "def wary(phi):\n    assert abs(phi).max() < 6\n    return phi[:, 0, 0]"
    )
    stop(*TRAIN)
    assert {"noisy", "wary"} <= resume().estimates.keys()


def test_a_checkpoint_of_format_2_resumes_unchecked():
    expected = snfrun.run(*TRAIN)
    stop(*TRAIN)
    content = checkpoint(Path("run")) | {"format_version": 2}
    del content["fingerprints"]
    torch.save(content, "run/checkpoint.pt")
    assert_same_numbers(resume(), expected)


def test_trained_weights_are_refused_to_another_layer_and_to_that_alone():
    snfrun.run(*TRAIN, "hydra.run.dir=run")
    write(*EDITS["update 'overrelaxed'"])
    assert len(snfrun.load_flow("run", *MINE, "action.kappa=0.1").sample(2)[0]) == 2
    with pytest.raises(snfrun.InputError, match="update 'overrelaxed' changed"):
        resume("train.steps=3")
    write(*EDITS["coupling 'near'"])
    with pytest.raises(snfrun.InputError, match="coupling 'near' changed"):
        snfrun.load_flow("run", *MINE)
    with pytest.raises(snfrun.InputError, match="coupling 'near' changed"):
        snfrun.run("measure", "run=run", *MINE)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["pilots", "measurement"])
def test_solve_keeps_no_pilot_of_other_code(stage):
    reached = {
        "pilots": lambda saved: saved.solving["pilots"],
        "measurement": lambda saved: "forward" in saved.measurement,
    }
    line = "solve", "lattice.size=4", "prior=wide", "measure.n_meas=20000", *MINE
    stop(*line, when=reached[stage])
    write(*EDITS["prior 'wide'"])
    with pytest.raises(snfrun.InputError, match="prior 'wide' changed"):
        snfrun.run("solve", "resume=run", *MINE)
    write()
    stop(*line, when=reached[stage])  # and so it is not refused


def test_a_finished_folder_says_what_in_it_is_stale(cli):
    again = [*TRAIN, "hydra.run.dir=run"]
    snfrun.run(*again)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*stale")
        snfrun.run(*again)
    write(*EDITS["protocol 'bent'"])
    with pytest.warns(UserWarning, match="stale.* before the protocol 'bent' changed"):
        snfrun.run(*again)
    Path("mine.py").write_text(PLUGIN.replace(*EDITS["observable 'power'"]) + ADDED)
    saying = "before the observable 'power' changed, and lack the observable 'later'"
    with pytest.warns(UserWarning, match=f"{saying}.*measure run=run"):
        snfrun.run(*again)
    assert saying in cli.ok("", *again).stderr


def test_a_plugin_file_is_read_again_only_once_it_is_edited():
    files = [str(Path("mine.py").resolve())]

    def registered():
        plugins.forget_edited(files)
        plugins.load(files)
        return dict(registry.users("observable"))

    assert registered() == registered()
    write('"power"', '"renamed"')
    assert registered().keys() == {"renamed", "ordered"}
