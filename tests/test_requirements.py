"""The ranges of pyproject.toml hold."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
RANGES = {each.name: each.specifier for each in map(Requirement, DECLARED)}
TESTED = dict(re.findall(r"(\S+)==(\S+)", (ROOT / "scripts/constraints.txt").read_text().lower()))


def test_they_hold_the_tested_versions_and_no_submitit_that_fails_to_import():
    assert all(TESTED[name] in versions for name, versions in RANGES.items())
    assert "1.5.3" not in RANGES["submitit"]


@pytest.mark.parametrize(
    "name", ["hydra-core", "hydra-submitit-launcher", "llvmlite", "numba", "omegaconf"]
)
def test_a_library_whose_private_parts_are_used_ends_at_the_tested_minor_version(name):
    major, minor, *_ = TESTED[name].split(".")
    assert f"{major}.{int(minor) + 1}" not in RANGES[name]
