"""Released commands keep their numbers, and released runs resume to them."""

import dataclasses

import numpy as np
import pins
import pytest
import torch
from support import ROOT, no_bytecode

import snfrun
from snfrun.schema import settings

PINNED = dict(np.load(pins.PINS))


def assert_pinned(results, name):
    found = pins.numbers(results)
    pinned = {k.partition(":")[2]: v for k, v in PINNED.items() if k.startswith(f"{name}:")}
    assert len(pinned) >= 15
    for key, expected in pinned.items():
        if key.endswith("work"):  # rounding may turn a rare decision of the heatbath
            assert np.isclose(found[key], expected, rtol=0, atol=1e-3).mean() > 0.98, key
        else:
            (value, error), (old_value, old_error) = found[key], expected
            assert not np.any(abs(value - old_value) > 0.1 * old_error + 1e-9), key
            np.testing.assert_allclose(error, old_error, rtol=0.05, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", pins.COMMANDS)
def test_a_released_command_keeps_its_numbers(cli, name):
    assert_pinned(pins.results_of(cli, name), name)


def _add_keys():
    """As a later release would: a field with a default, in each of three sections."""
    for section in (settings.LatticeConfig, settings.TrainConfig, settings.MeasureConfig):
        fields = [("unused", int, dataclasses.field(default=7))]
        grown = dataclasses.make_dataclass("Grown", fields, bases=(section,), frozen=True)
        for name in ("__init__", "__dataclass_fields__"):
            setattr(section, name, getattr(grown, name))


@pytest.mark.parametrize("name", ["in_training", "in_measurement", "reused", "stencil-fused"])
def test_a_new_key_changes_no_number_and_stops_no_resume(cli, name):
    results = pins.results_of(cli, name, prepare=_add_keys)
    assert results.config["train"]["unused"] == results.config["measure"]["unused"] == 7
    assert_pinned(results, name)


def test_the_released_python_names_keep_their_shape():
    kappa, a, lam = action = snfrun.Action.phi4(0.25, 0.5)
    lattice = snfrun.Lattice(6, 4)
    assert (kappa, a, lam, action.normalisable) == (0.25, 0, 0.5, True)
    assert (lattice.ns, lattice.nt, lattice.volume, lattice.sites(1).shape) == (6, 4, 24, (6, 4))
    assert snfrun.Update(lattice, sweeps=2).sweeps == snfrun.Protocol(stages=2).stages
    assert snfrun.Coupling(lattice=lattice, parity=1).active.sum() == 12
    assert snfrun.Prior(lattice=lattice, target=action).thermalisation == 0


def test_a_released_run_of_a_plugin_never_takes_a_built_in_of_that_name(cli):
    """Its update was called hybrid before snfrun had one."""
    content = torch.load(ROOT / "tests/formats/1/in_training/checkpoint.pt")
    content["config"]["update"]["name"] = "hybrid"
    (cli.folder / "run").mkdir()
    torch.save(content, cli.folder / "run/checkpoint.pt")
    plugin = (ROOT / "tests/plugin.py").read_text().replace('"overrelaxed"', '"hybrid"')
    (cli.folder / "mine.py").write_text(plugin)
    for line in ("train resume=run", "measure run=run"):
        cli.refused(line, saying=["update=hybrid", "--plugin"])
    outcome = cli.ok("train resume=run --plugin mine.py", prepare=no_bytecode)
    assert "takes the place" in outcome.stderr and "update=hybrid on torch" in outcome.stdout
