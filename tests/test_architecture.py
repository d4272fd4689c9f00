"""Imports run one way, as docs/architecture.md says, and the public surface is what it was."""

import ast
import re

import yaml
from support import ROOT

import snfrun
from snfrun.config.values import parameters
from snfrun.schema import registry

# A package may import those in the rows below its own.
LAYERS = [
    {"cli", "api"},
    {"selfcheck", "report"},
    {"config"},
    {"runs"},
    {"solver", "vetting", "storage"},
    {"compute"},
    {"words", "host", "backends"},
    {"schema"},
    {"theories"},
    {"flow", "stats"},
    {"physics", "kernels"},
    {"base"},
]
LIBRARIES = {
    "hydra": {"cli", "config"},
    "omegaconf": {"cli", "config"},
    "h5py": {"storage"},
    "numba": {"kernels", "theories"},
    "matplotlib": {"report"},
}
SOURCE = ROOT / "src/snfrun"
# These keep released names, upgrade old files, or list the theories.
MAY_NAME_A_THEORY = {"__init__.py", "schema/released.py", "storage/migrations.py"}


def test_imports_run_one_way():
    assert {path.name for path in SOURCE.glob("*.py")} == {"__init__.py", "__main__.py"}
    for path in SOURCE.glob("*/**/*.py"):
        package = path.relative_to(SOURCE).parts[0]
        row = next(number for number, layer in enumerate(LAYERS) if package in layer)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, second, *_ = f"{getattr(node, 'module', node.names[0].name)}.".split(".")
                second = second or (node.names[0].name if isinstance(node, ast.ImportFrom) else "")
                assert package in LIBRARIES.get(top, {package}), f"{path} imports {top}"
                if top == "snfrun" and second:
                    assert second in {package}.union(*LAYERS[row + 1 :]), f"{path} imports {second}"


def test_only_a_theorys_folder_names_it():
    pattern = r"[κλβφ]|kappa|(?<![a-z])(lam|beta|phi)(?![a-z])|snfrun\.theories\."
    for path in SOURCE.rglob("*.py"):
        name = path.relative_to(SOURCE).as_posix()
        if not name.startswith("theories/") and name not in MAY_NAME_A_THEORY:
            assert not re.findall(pattern, path.read_text(), re.IGNORECASE), name


def test_every_public_name_is_there_and_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in snfrun.__all__:
        assert getattr(snfrun, name).__name__ == name and f"snfrun.{name}" in manual


def test_a_components_yaml_file_shows_the_defaults_of_its_class():
    for kind in registry.COMPONENTS:
        for name, component in registry.components(kind).items():
            shown = yaml.safe_load((ROOT / f"conf/{kind}/{name}.yaml").read_text())
            defaults = {key: default for key, (_, default) in parameters(component).items()}
            assert shown == {"name": name} | defaults | (
                {"fractions": []} if name == "table" else {}
            )
