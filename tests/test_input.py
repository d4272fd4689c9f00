"""The command line as people type it: the right run, or one line that names the cause."""

import os
import re
import subprocess
import sys

import pytest
import torch
import yaml
from support import EXECUTABLE, ROOT, TINY, slow

import snfrun

REFUSALS = {
    "+action.kapa=0.3": "action.kappa",
    "++action.kapa=0.3": "action.kappa",
    "+nab=6": "n_ab",
    "+coupling.widht=2": "coupling.width",
    "prior.kappa=0.1": "prior=chain",
    "action.lambda=0.1": "action.lam.",
    "flow.n_ab=6": "is n_ab",
    "kappa=0.2": "action.kappa",
    "lambda=0.1": "action.lam.",
    "n_ab = 6": "key=value",
    "~n_ab": "key=value",
    "measure.n_meas=2.5": "whole number",
    "n_ab=true": "not a number",
    "action.kappa=abc": "not a number",
    "measure.scan=maybe": "true or false",
    "action.kappa=0,2": ["decimal point", "-m"],
    "+experiment=phi4_16x9": ["phi4_16x8", "phi4_64x8"],
    "coupling=cnnn": ["cnn", "mlp", "stencil"],
    "update=hmc": ["heatbath", "metropolis"],
    "prior=normal": ["gaussian", "free_field", "chain"],
    "protocol=cubic": ["linear", "learned"],
    "train=slow": ["quick", "paper"],
    "train.gradient=half": ["local", "full"],
    "backend=numba": ["fused", "torch"],
    "device=gpu": ["cpu", "cuda"],
    "lattice.ns=15": ["even", "14 or 16"],
    "lattice.nt=0": "from 2 to 4096",
    "lattice.ns=-4": "from 2 to 4096",
    "n_sb=-1": "from 0 to",
    "train.steps=-1": "from 0 to",
    "action.lam=-0.1": ["lower bound", "from 0 to"],
    "action.kappa=nan": "finite",
    "action.lam=inf": "finite",
    "action.kappa=1e999": "finite",
    "action.lam=0 action.kappa=0.25": "|κ| < 0.25",
    "action.lam=0 action.kappa=-0.3": "|κ| < 0.25",
    "prior=chain prior.kappa=0.3": "|κ| < 0.25",
    "measure.n_meas=3": ["jackknife needs 20", "from 16"],
    "measure.save_configs=1e6": "measure.n_meas",
    "coupling.kernel_size=4": "odd",
    "protocol=table": "protocol.fractions",
    "lattice.ns=1000000000": "4096",
    "measure.n_meas=1e15": "4e+09",
    "lattice.ns=4096 lattice.nt=4096 coupling=mlp": ["GB", "limit"],
    "backend=fused dtype=float64": "float32",
    "backend=fused device=cuda": "CPU",
    "backend=fused compile=true": "torch backend",
    "run=nowhere": "no such file",
    "resume=.": "checkpoint.pt",
    "hydra/launcher=slurm": "-m",
    "-m hydra.run.dir=here": "use hydra.sweep.dir",
    "hydra.sweep.dir=here": "use hydra.run.dir",
    "--shard 1/2": "-m",
    "--config-dir nowhere": "not a folder",
    "--plugin nowhere.py": "nowhere.py",
    "--multirum": "--multirum",
    "--experimental-rerun x.pickle": ".hydra/config.yaml",
    "-sc install=fish": "install=bash",
}


@pytest.mark.parametrize("line", REFUSALS)
def test_refusals(cli, line):
    cli.refused(f"train {line}", saying=REFUSALS[line])


def test_an_unknown_subcommand(cli):
    cli.refused("trian", saying=["train", "measure", "report"])


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_cuda_without_one(cli):
    cli.refused("train device=cuda", saying="0 CUDA devices")


def test_a_count_that_does_not_fit_in_the_jobs_memory(cli):
    env = {"SLURM_MEM_PER_NODE": "4000"}
    cli.refused("train measure.n_meas=1e9", saying=["measure.n_meas", "4.19 GB"], env=env)


@pytest.mark.parametrize("folder", ["file/run", "/proc/snfrun", "x" * 300], ids=range(3))
def test_a_folder_that_cannot_be_written(cli, folder):
    (cli.folder / "file").touch()
    cli.refused(f"train hydra.run.dir={folder}", saying="cannot write")


@pytest.mark.parametrize("number", ["2e5", "200_000", "200000.0"])
def test_counts_in_any_notation(cli, number):
    path = cli.folder / "conf/experiment/mine.yaml"
    path.parent.mkdir(parents=True)
    path.write_text(f"measure:\n  n_meas: {number}\n")
    for given in (f"measure.n_meas={number}", "+experiment=mine"):
        results = cli.results(f"measure lattice.ns=2 lattice.nt=2 n_ab=0 n_sb=1 {given}")
        assert len(results.work) == results.config["measure"]["n_meas"] == 200_000


def test_an_experiment_with_or_without_the_plus(cli):
    plus, bare = (
        cli.ok(f"train {sign}experiment=phi4_48x8 --cfg job").stdout for sign in ("+", "")
    )
    assert plus == bare and yaml.safe_load(bare)["lattice"]["ns"] == 48


@pytest.mark.parametrize(
    "name", ["n_ab=6,n_sb=6", "~é [1] (2) {3}", *slow("a b", "résumé", "it's ${x} \\")]
)
def test_run_folders_with_awkward_names(cli, name):
    results = cli.results(f"train {TINY}")
    folder = results.path.parent.rename(cli.folder / name)
    assert cli.results("measure", f"run={name}").config["run"] == str(folder)
    cli.ok("train train.steps=6", f"resume=~/{name}/checkpoint.pt", env={"HOME": str(cli.folder)})
    assert len(snfrun.load_results(folder).read("training/loss")) == 6


@pytest.mark.parametrize("line", ["", "--help", "train --help", "measure -h"])
def test_help_is_short_and_shows_examples_and_groups(cli, line):
    shown = cli.ok(line).stdout
    assert len(shown.splitlines()) < 42
    assert "snfrun train +experiment=phi4_16x8" in shown and "cnn, mlp, mobius" in shown


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_the_installed_command_answers_without_heavy_imports(flag):
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(
        [sys.executable, EXECUTABLE, flag], capture_output=True, text=True, env=env
    )
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and done.stdout.startswith("snfrun")
    assert "snfrun.cli.main" in imported and not {"torch", "numpy", "hydra"} & imported


def test_completion_in_bash():
    typed = {
        "snfrun me": "measure",
        "snfrun train action.k": "action.kappa=",
        "snfrun train coupling.wi": "coupling.width=",
        "snfrun train +experiment=phi4_48": "phi4_48x8",
        "snfrun train -m coupling=cnn,ml": "cnn,mlp",
        "snfrun train --mul": "--multirun",
    }
    script = """
        eval "$("$0" train -sc install=bash)"
        for COMP_LINE; do COMP_POINT=${#COMP_LINE}; _snfrun "$0"; echo "${COMPREPLY[@]}"; done
        complete -p snfrun
    """
    shown = subprocess.check_output(["bash", "-c", script, EXECUTABLE, *typed], text=True)
    assert shown.splitlines() == [*typed.values(), "complete -o default -F _snfrun snfrun"]


@pytest.mark.slow
def test_every_advertised_flag_works(cli):
    (cli.folder / "card.yaml").write_text("n_ab: 1")
    uses = {
        "--multirun --run --config-dir . --config-path . --config-name card --cfg job": "n_ab: 1",
        f"-m --shard 0/2 --plugin {ROOT}/tests/plugin.py prior=wide --cfg job": "name: wide",
        "--cfg job --package train --resolve": "steps: 2000",
        "--cfg hydra --resolve": "launcher:",
        "--cfg all": "launcher:",
        "--info": "Defaults Tree",
        "--shell-completion install=bash": "complete",
        "--hydra-help": "slurm",
    }
    for line, expected in uses.items():
        assert expected in cli.ok(f"train {line}").stdout
    advertised = set(re.findall(r"--[a-z-]+", cli.ok("train --hydra-help").stdout))
    assert advertised == set(re.findall(r"--[a-z][a-z-]+", " ".join(uses)))


def test_a_job_that_moves_into_its_folder_shows_the_folders_name(cli):
    _, stdout, stderr = cli.ok(f"measure {TINY} n_ab=0 hydra.job.chdir=true hydra.run.dir=mine")
    assert stdout.split()[-1].endswith("mine") and re.search("Run folder: .*mine", stderr)
