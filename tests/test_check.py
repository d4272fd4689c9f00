"""`snfrun check`: its exact values are right, and it notices a slip in each kind of component."""

import logging

import oracle
import pytest
import strips
import torch
from support import slow

from snfrun.base.errors import InputError
from snfrun.cli import check as command
from snfrun.flow import steps
from snfrun.schema import registry
from snfrun.selfcheck import cases
from snfrun.theories.scalar import clusters, exact, priors, quartic, updates
from snfrun.theories.scalar.bases import Coupling
from snfrun.theories.scalar.cases import THEORIES


def cases_of(choice):
    return [case for case in cases.all_cases() if command._choice(case) == choice]


@pytest.fixture(scope="module")
def on_torch():
    return command._config(["backend=torch", "device=cpu"])


@pytest.mark.parametrize("theory", THEORIES, ids=str)
def test_the_exact_values_agree_with_the_oracle(theory):
    lattice, kappa, lam, terms = theory
    same = oracle.Theory(lattice.ns, lattice.nt, kappa, lam, lattice.dim)
    if terms:
        expected = tuple(strips.exact(same, **terms)[name] for name in ("log_z", "phi2"))
    elif lam:
        expected = oracle.transfer_matrix(same, *{1: (40, 20), 2: (20, 40), 3: (7, 60)}[same.dim])
    else:
        expected = oracle.free_field(same)
    found = exact.exact_values(lattice.shape, kappa, lam, **terms)
    assert (found["log_z"], found["phi2"]) == pytest.approx(expected, abs=1e-4)


def test_every_built_in_component_is_checked_in_several_dimensions():
    for kind in registry.KINDS:
        for name in registry.built_in(kind):
            own = cases_of(f"{kind}={name}")
            assert len({case.sections["lattice"]["dim"] for case in own}) >= 3


def _no_jacobian(self, phi):
    phi, log_det = self.coupling.reverse(phi) if self.inverse else self.coupling(phi)
    return phi, 0 * log_det


def _eager_heatbath(self, action, constants=updates.Heatbath.constants):
    pull, width, lam, centre = constants(self, action)
    return pull, width, 0.8 * lam, centre


def _weak_bonds(phi, kappa, uniforms, update=clusters.swendsen_wang):
    return update(phi, kappa / 2, uniforms)


def _wide_prior(self, normal, sample=priors.FreeFieldPrior.sample):
    return 1.02 * sample(self, normal)


def _no_slope(y, a, b, bend=quartic._bend):
    return bend(y, a, b)[0], torch.ones_like(y)


SLIPS = {
    "coupling=stencil": (steps.Transform, "__call__", _no_jacobian),
    "coupling=mlp": (Coupling, "reverse", Coupling.forward),
    "coupling=quartic": (quartic, "_bend", _no_slope),
    "update=heatbath": (updates.Heatbath, "constants", _eager_heatbath),
    "update=hybrid": (clusters, "swendsen_wang", _weak_bonds),
    "prior=free_field": (priors.FreeFieldPrior, "sample", _wide_prior),
}
QUICK = ["coupling=stencil", "prior=free_field"]


@pytest.mark.parametrize("choice", [*QUICK, *slow(*sorted(SLIPS.keys() - QUICK))])
def test_a_slip_is_noticed(choice, on_torch, monkeypatch):
    monkeypatch.setattr(*SLIPS[choice])
    own = cases_of(choice)
    faults = (fault for case in own for fault in cases.run_case(on_torch, case).faults)
    assert "off by" in next(faults)


def test_a_mismatch_or_a_crash_is_named_and_sets_the_status(tmp_path, monkeypatch, capsys, caplog):
    caplog.set_level(logging.NOTSET, "snfrun.compute")  # put back afterwards
    few = [cases_of("update=heatbath")[0], cases_of("prior=free_field")[0]]
    monkeypatch.setattr(command, "all_cases", lambda: few)
    monkeypatch.setattr(command, "speeds", lambda config: (1.0, 1.0))
    monkeypatch.chdir(tmp_path)
    assert command.check(["backend=torch", "device=cpu"]) == 0
    assert "All 2 cases agree" in capsys.readouterr().out
    monkeypatch.setattr(*SLIPS["update=heatbath"])
    monkeypatch.setattr(priors.FreeFieldPrior, "sample", lambda self, normal: 1 / 0)
    assert command.check(["backend=torch", "device=cpu"]) == 1
    printed = capsys.readouterr().out
    assert "- update=heatbath on torch, cpu (1D" in printed and "ZeroDivisionError" in printed
    assert printed.count("| FAILED") == 2 and torch.__version__ in printed
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "word", ["n_sb=3", "device=gpu", "device=cuda:99", "device", "seed=1,2", "threads=0", "-m"]
)
def test_bad_input_is_refused_before_anything_is_printed(word, capsys):
    with pytest.raises(InputError):
        command.check([word])
    assert not capsys.readouterr().out


def test_the_shell_completes_the_command_and_its_keys(cli):
    for line, answer in (("snfrun ch", "check"), ("snfrun check dev", "device=")):
        assert cli.ok("-sc query=bash", env={"COMP_LINE": line}).stdout.split() == [answer]
    cli.refused("check n_sb=3", saying="device=")


@pytest.mark.slow
def test_this_machine_passes(cli):
    printed = cli.ok("check device=cpu").stdout
    assert f"All {2 * len(cases.all_cases())} cases agree" in printed
    assert not list(cli.folder.iterdir())
