"""The manual's commands and examples work, and its reference pages are complete."""

import re
import shlex
import subprocess
import sys

import pytest
from oracle import SMALL, TABLE
from support import ROOT, TINY, assert_agrees, no_bytecode, slow

from snfrun import theories
from snfrun.config.groups import GROUPS, built_in_options
from snfrun.config.values import fixed_keys, parameters
from snfrun.schema import registry

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BUDGET = {"train.steps": "2", "train.batch_size": "224", "measure.n_meas": "200"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    """Those that need no cluster."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = (shlex.split(line, comments=True) for line in lines if "launcher" not in line)
    return [line[1:] for line in words if line[:1] in (["snfrun"], ["scripts/run"])]


def save_files(page, folder):
    """A block that starts with a comment naming a file is that file."""
    for block in blocks(page, "(?:python|yaml)"):
        if name := re.match(r"# (\S+\.(?:py|yaml))\n", block):
            (folder / name[1]).parent.mkdir(parents=True, exist_ok=True)
            (folder / name[1]).write_text(block)


def on_a_small_budget(command):
    text = " ".join(command)
    if command[0] not in ("train", "measure") or "resume=" in text or "choice.yaml" in text:
        return command
    small = [
        f"{key}={value}"
        for key, value in BUDGET.items()
        if command[0] == "train" or "n_meas" in key
    ]
    small += ["measure.max_n_meas=200"] * ("target_error" in text)
    small += ["protocol.samples=200"] * ("protocol=learned" in text)
    return [*command, *small]


@pytest.mark.parametrize(
    "page", [PAGES[0], *slow(*filter(commands, PAGES[1:]))], ids=lambda p: p.name
)
def test_the_commands_of_a_page_run_in_order(cli, page):
    save_files(page, cli.folder)
    for command in commands(page):
        status, _, stderr = cli("", *on_a_small_budget(command))
        capped = command[0] != "solve" and "target_error" in " ".join(command)  # at 200 samples
        assert status == (3 if capped else 0), f"{command}: {stderr}"
    for program in blocks(page, "python"):
        if not program.startswith("# "):
            subprocess.run([sys.executable, "-c", program], cwd=cli.folder, check=True)


@pytest.mark.parametrize("backend", ["fused", *slow("torch")])
@pytest.mark.parametrize(
    "choice", ["coupling=linear", "protocol=sine", "prior=wide", "update=overrelaxed"]
)
def test_a_users_own_components_give_the_exact_result(cli, backend, choice):
    save_files(ROOT / "docs/architecture.md", cli.folder)
    plugins = ["--plugin", "mine.py", "--plugin", ROOT / "tests/plugin.py"]
    line = (
        f"train {SMALL} n_ab=2 n_sb=12 train.steps=30 measure.n_meas=3e4 backend={backend} {choice}"
    )
    results = cli.results(line, *plugins)
    assert_agrees(results.estimates["log_z"], TABLE[SMALL].log_z, 0.02)
    cli.refused(f"measure run={results.path}", saying="--plugin")


@pytest.mark.parametrize(
    ("old", "new", "choice", "saying"),
    [
        ("def scale_and_shift", "def scale_shift", "coupling=linear", "scale_and_shift"),
        ("return math.sin", "math.sin", "protocol=sine", "protocol=sine"),
        ("self.log_z0", "self.log_z", "prior=wide", "log_z0"),
        ("math.sqrt(2 * self.action.a)", "1.2", "prior=wide", "do not follow its action"),
    ],
)
def test_a_slip_in_a_users_component_is_refused(cli, old, new, choice, saying):
    save_files(ROOT / "docs/architecture.md", cli.folder)
    text = (cli.folder / "mine.py").read_text() + (ROOT / "tests/plugin.py").read_text()
    (cli.folder / "mine.py").write_text(text.replace(old, new))
    cli.refused(f"train --plugin mine.py {TINY} {choice}", prepare=no_bytecode, saying=saying)


def test_the_configuration_page_lists_every_key_and_option():
    page = (ROOT / "docs/configuration.md").read_text()
    keys = fixed_keys()
    leaves = [
        key for key in keys if key not in GROUPS and not any(k.startswith(f"{key}.") for k in keys)
    ]
    for kind in registry.COMPONENTS:
        leaves += [
            f"{kind}.{key}"
            for theory in theories.ACTIONS
            for part in registry.components(kind, theory).values()
            for key in parameters(part)
        ]
    assert set(re.findall(r"^\| `([\w.]+)` \|", page, re.MULTILINE)) == set(leaves)
    assert not [
        name for group in GROUPS for name in built_in_options(group) if f"`{name}`" not in page
    ]


def test_the_results_page_lists_every_estimate_and_attribute(cli):
    page = (ROOT / "docs/results.md").read_text()
    results = cli.results(f"train {TINY} measure.reverse=true measure.independence_mh=true")
    names = [*results.estimates, *results.attributes, *results.diagnostics, *results.read("/")]
    assert not [
        name for name in names if not re.search(rf"`{name.removeprefix('mh_')}[`/]|`{name}`", page)
    ]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ]


@pytest.mark.slow
@pytest.mark.parametrize("sweep", built_in_options("sweep"))
def test_the_reproduction_script_runs_every_shipped_sweep(cli, sweep):
    assert re.search(
        rf"\b{sweep.removeprefix('paper_')}\b", (ROOT / "scripts/reproduce").read_text()
    )
    cli.ok(
        f"train sweep={sweep} train.steps=1 measure.n_meas=20 --shard 1/99 hydra.sweep.dir=study"
    )
    assert len(list(cli.folder.glob("study/*x8,kappa=*/results.h5"))) == 1
