"""A user's own config files, as people save them."""

import codecs

import pytest
import yaml
from support import TINY

HEADER = "# @package _global_\n"
BODY = """\
defaults:
  - override /coupling: stencil
lattice:
  ns: 10  # première série
  nt: 4
action:
  kappa: 0.15
n_ab: 1
n_sb: 2
train:
  steps: 3
measure:
  n_meas: 100
"""
CLEAN = HEADER + BODY
SAVED = {
    "clean": CLEAN.encode(),
    "UTF-8 BOM": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 BE without BOM": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "no package line": BODY.encode(),
    "package line below a comment": f"# mine\n\n{CLEAN}".encode(),
    "leading zero": CLEAN.replace("ns: 10", "ns: 010").encode(),
    "quoted number": CLEAN.replace("0.15", "'0.15'").encode(),
    "section with a name": ("coupling: {name: stencil}\n" + BODY.split("\n", 2)[2]).encode(),
    "group by name": ("coupling: stencil\n" + BODY.split("\n", 2)[2]).encode(),
}


def save(cli, content, name="conf/experiment/mine.yaml"):
    path = cli.folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


@pytest.fixture(scope="module")
def expected(shared_cli):
    return shared_cli.results(
        "train coupling=stencil lattice.ns=10 lattice.nt=4 action.kappa=0.15 n_ab=1 n_sb=2 "
        "train.steps=3 measure.n_meas=100"
    )


@pytest.mark.parametrize("form", SAVED)
def test_any_way_of_saving_gives_the_same_run(cli, expected, form):
    save(cli, SAVED[form])
    results = cli.results("train +experiment=mine")
    assert results.config == expected.config and (results.work == expected.work).all()


@pytest.mark.parametrize("given", ["mine", "mine.yml"])
def test_a_yml_file_in_a_config_dir(cli, expected, given):
    save(cli, SAVED["clean"], "my configs/experiment/mine.yml")
    assert (
        cli.results(f"train --config-dir 'my configs' +experiment={given}").config
        == expected.config
    )


def test_a_group_on_the_command_line_beats_the_experiment(cli):
    save(cli, b"coupling: {name: cnn, scale: false}\ntrain: {steps: 3}\n")
    line = "train +experiment=mine coupling=stencil train=paper --cfg job --resolve"
    shown = yaml.safe_load(cli.ok(line).stdout)
    assert shown["coupling"] == {"name": "stencil", "scale": False}
    assert shown["train"]["steps"] == 10_000


def test_a_primary_config_of_ones_own_is_not_passed_over(cli):
    save(cli, b"n_ab: 1\n", "mine/config.yaml")
    cli.refused("train --config-path mine", saying="experiment/NAME.yaml")


def test_a_file_can_build_on_a_shipped_experiment(cli):
    save(cli, b"defaults:\n  - phi4_64x8\nn_sb: 7\n")
    shown = yaml.safe_load(cli.ok("train +experiment=mine --cfg job").stdout)
    assert (shown["lattice"]["ns"], shown["n_sb"]) == (64, 7)


@pytest.mark.parametrize(
    ("old", "new", "saying"),
    [
        ("kappa", "kapa", "action.kappa"),
        ("n_ab", "nab", "is n_ab"),
        ("action:\n  kappa", "action.kappa", "nested keys"),
        ("0.15", "0,15", ["decimal point", "-m"]),
        ("n_meas: 100", "n_meas: 2.5", "whole number"),
        ("n_meas: 100", "n_meas: 1:40", "not a number"),
        ("0.15", ".nan", "finite"),
        ("0.15", "", "action.kappa"),
        ("  nt", "\tnt", ["mine.yaml, line 6", "tab"]),
        ("n_sb", "n_ab", ["mine.yaml, line 10", "duplicate key 'n_ab'"]),
        ("n_ab: 1", "n_ab: [1", ["mine.yaml, line 10", "line 9"]),
        ("n_ab: 1", "n_ab: !!python/object/apply:os.getpid []", "mine.yaml, line 9"),
    ],
)
def test_a_faulty_file_is_refused(cli, old, new, saying):
    save(cli, CLEAN.replace(old, new).encode())
    cli.refused("train +experiment=mine", saying=saying)


def test_a_runs_own_config_repeats_it(cli):
    note = 'it\'s ${x}, "κ" \\'
    first = cli.results(f"train {TINY} lattice.size=6 update=metropolis", f"note={note}")
    again = cli.results("train", first.path.with_name(".hydra") / "config.yaml")
    assert again.config == first.config and first.config["note"] == note
    assert (again.work == first.work).all()


def test_a_note_in_a_guessed_code_page_is_pointed_out(cli):
    save(cli, "note: café".encode("cp1252"))
    _, stdout, stderr = cli.ok("train +experiment=mine --cfg job")
    assert "note: café" in stdout and stderr.count("Windows-1252: 'café'") == 1
