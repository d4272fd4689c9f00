"""Imports run one way, as docs/architecture.md says, and the public surface is what it was."""

import ast

import yaml
from support import ROOT

import snfrun
from snfrun import registry
from snfrun.config.values import parameters

MAY_IMPORT = {
    "api": {"backends", "cli", "compute", "config", "flow", "host", "runs", "stats", "storage"},
    "cli": {"config", "host", "runs", "report", "selfcheck", "storage"},
    "config": {"runs", "solver", "storage", "vetting"},
    "runs": {"backends", "compute", "flow", "host", "physics", "solver", "storage", "vetting"},
    "selfcheck": {"backends", "compute", "config", "flow", "host", "physics"},
    "solver": {"backends", "compute", "flow", "host", "stats"},
    "vetting": {"backends", "compute", "flow", "host", "physics"},
    "compute": {"backends", "flow", "host", "physics", "stats"},
    "host": set(),
    "report": {"physics", "stats", "storage"},
    "backends": {"flow", "kernels", "physics"},
    "flow": {"physics"},
    "physics": set(),
    "storage": {"stats"},
    "kernels": set(),
    "stats": set(),
}
LIBRARIES = {
    "hydra": {"cli", "config"},
    "omegaconf": {"cli", "config"},
    "h5py": {"storage"},
    "numba": {"kernels"},
    "matplotlib": {"report"},
}


def test_imports_follow_the_layers():
    for path in (ROOT / "src/snfrun").glob("*/*.py"):
        package = path.parent.name
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, second, *_ = f"{getattr(node, 'module', node.names[0].name)}.".split(".")
                assert package in LIBRARIES.get(top, {package}), f"{path} imports {top}"
                if top == "snfrun" and second in MAY_IMPORT:
                    assert second in MAY_IMPORT[package] | {package}, f"{path} imports {second}"


def test_every_public_name_is_there_and_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in snfrun.__all__:
        assert getattr(snfrun, name).__name__ == name and f"snfrun.{name}" in manual


def test_a_components_yaml_file_shows_the_defaults_of_its_class():
    for kind in registry.KINDS:
        for name, component in registry.components(kind).items():
            shown = yaml.safe_load((ROOT / f"conf/{kind}/{name}.yaml").read_text())
            defaults = {key: default for key, (_, default) in parameters(component).items()}
            assert shown == {"name": name} | defaults | (
                {"fractions": []} if name == "table" else {}
            )
