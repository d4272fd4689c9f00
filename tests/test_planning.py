"""From a command line and YAML files to jobs, in this process."""

import os
import random
import sys
from pathlib import Path

import hydra
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from support import ROOT, slow

from snfrun import InputError
from snfrun.config import options
from snfrun.config.plan import Request, make_request, plan, planning
from snfrun.schema import registry
from snfrun.schema.settings import differences, flatten

FINISHED = ROOT / "tests/formats/1/finished"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, text):
    path = Path(name if name.endswith(".yaml") else f"conf/experiment/{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def jobs(line, *more):
    request = make_request("train", options.parse("train", [*line.split(), *more]))
    with planning(request) as planner:
        return [entry.job for entry in planner.expand().jobs]


def values(line, *keys):
    configs = [flatten(job.config.as_dict()) for job in jobs(line)]
    return [tuple(map(config.get, keys)) if keys[1:] else config[keys[0]] for config in configs]


def extents(line):
    return values(line, "lattice.ns", "lattice.nt")


def refused(line, *saying):
    with pytest.raises(InputError) as caught:
        jobs(line)
    assert "\n" not in str(caught.value)
    for words in saying:
        assert words in str(caught.value)
    return str(caught.value)


def grid(text):
    return f"hydra: {{sweeper: {{params: {{{text}}}}}}}\n"


def test_lattice_size_sets_both_extents_unless_one_is_given_there_or_later():
    save("big", "defaults: [phi4_16x8]\nlattice: {size: 64}")
    save("flat", "lattice: {nt: 4, size: 64}")
    save("sizes", grid("lattice.size: [4, 6]"))
    save("widths", grid("lattice.ns: [4, 6]"))
    assert extents("lattice.nt=4 lattice.size=32") == [(32, 4)]
    assert extents("+experiment=big lattice.nt=8") == [(64, 8)]
    assert extents("-m +experiment=flat,big") == [(64, 4), (64, 64)]
    assert extents("-m +experiment=flat lattice.size=16,32") == [(16, 16), (32, 32)]
    assert extents("-m +experiment=sizes lattice.nt=2") == [(4, 2), (6, 2)]
    assert extents("-m +experiment=widths lattice.size=10") == [(10, 10)]
    (job,) = jobs(f"run={FINISHED} lattice.size=12")
    assert (job.config.lattice.ns, job.config.lattice.nt) == (12, 12)
    assert "size" not in job.config.as_dict()["lattice"]


def test_a_bad_lattice_size_is_named():
    save("odd", "lattice: {size: 7}")
    refused("+experiment=odd", "lattice.size=7 must be even")
    refused("lattice.size=1e9", "lattice.size=", "4096")
    refused("lattice.size=8 lattice.nt=7", "lattice.nt=7")


@pytest.mark.slow
def test_every_files_grid_runs():
    save("g1", grid("n_ab: '1,2'"))
    save("g2", grid("n_sb: '3,4'"))
    save("conf/sweep/both.yaml", grid("experiment: 'g1,g2'"))
    for line in ("-m +experiment=g1,g2", "-m sweep=both"):
        assert values(line, "n_ab", "n_sb") == [(1, 24), (2, 24), (24, 3), (24, 4)]
    refused("+experiment=g1", "n_ab", "add -m")
    assert values("+experiment=g1 n_ab=5", "n_ab") == [5]


@pytest.mark.slow
def test_a_run_that_two_shipped_sweeps_need_is_made_once():
    line = "-m sweep=paper_blocks,paper_networks n_ab=6 n_sb=0"
    found = values(line, "lattice.ns", "coupling.name")
    assert found == [(16, "cnn"), (16, "mlp"), (64, "cnn"), (64, "mlp")]


@pytest.mark.slow
def test_jobs_are_numbered_as_hydra_numbers_them():
    line = "-m seed=1,2 experiment=phi4_16x8,phi4_32x8"
    assert values(line, "seed", "lattice.ns") == [(1, 16), (1, 32), (2, 16), (2, 32)]


def test_a_value_left_open_must_be_given():
    save("open", "action:\n  kappa: ???\n")
    refused("+experiment=open", "action.kappa", "needs a value")
    assert values("-m +experiment=open action.kappa=0.1,0.3", "action.kappa") == [0.1, 0.3]
    save("size", "lattice:\n  size: ???\n")
    refused("+experiment=size", "lattice.size", "needs a value")
    assert extents("+experiment=size lattice.ns=2 lattice.nt=4") == [(2, 4)]
    save("group", "coupling: ???\n")
    refused("+experiment=group", "coupling")
    assert values("+experiment=group coupling=mlp", "coupling.name") == ["mlp"]


@pytest.mark.parametrize(
    ("sweep", "expected"),
    [
        ("range(0.20,0.28,0.02)", [0.2, 0.22, 0.24, 0.26]),
        ("range(0.3,-0.1,-0.1)", [0.3, 0.2, 0.1, 0.0]),
        ("sort(range(0.20,0.25,0.02),reverse=true)", [0.24, 0.22, 0.2]),
    ],
)
def test_a_range_is_decimal_and_leaves_out_its_end(sweep, expected):
    assert values(f"-m action.kappa={sweep}", "action.kappa") == expected


@pytest.mark.slow
def test_every_shard_sees_a_shuffled_sweep_in_the_same_order():
    first, second = (values("-m seed=shuffle(range(5))", "seed") for _ in range(2))
    assert first == second != sorted(first)


def test_only_rounding_counts_as_no_difference():
    assert not differences({"a": 0.24000000000000002, "b": 2.8e-17}, {"a": 0.24, "b": 0.0})
    old, new = {"a": 0.24, "b": 1e-15, "c": 2**62}, {"a": 0.24 + 1e-12, "b": 2e-15, "c": 2**62 + 1}
    assert differences(old, new).keys() == old.keys()


@pytest.mark.parametrize(
    "params",
    ["action.kappa: [0.1, 0.3]", "+action.kappa: '0.1,0.3'", "action: {kappa: [0.1, 0.3]}"],
)
def test_a_grid_in_any_notation(params):
    save("mine", grid(params))
    assert values("-m +experiment=mine", "action.kappa") == [0.1, 0.3]


@pytest.mark.slow
def test_a_grid_adds_nothing_to_hydras_folder_names():
    save("mine", grid("prior.sigma: 0.5"))
    (job,) = jobs("-m +experiment=mine note=a/b hydra.sweep.subdir=${hydra.job.override_dirname}")
    assert job.folder.name == "experiment=mine,prior.sigma=0.5"


def test_a_typo_in_a_grid():
    save("mine", grid("action.kapa: [0.1, 0.3]"))
    refused("-m +experiment=mine", "hydra.sweeper.params", "is action.kappa")


@pytest.mark.slow
def test_a_list_is_the_value_of_a_key_that_takes_one():
    key, line = "protocol.fractions", "-m protocol=table"
    save("one", grid(f"{key}: [0.5, 1]"))
    save("two", grid(f"{key}: [[0.5, 1], [0.7, 1]]"))
    assert values(f"{line} {key}=[0.5,1]", key) == [[0.5, 1]]
    assert values(f"{line} +experiment=one,two", key) == [[0.5, 1], [0.5, 1], [0.7, 1]]
    refused(f"protocol=table {key}=0.5,1", "brackets")
    save("scan", grid("measure.scan_kappa: [0.1, 0.15]"))
    assert values("-m +experiment=scan", "measure.scan_kappa") == [[0.1, 0.15]]


@pytest.mark.parametrize(
    ("given", "saying"),
    [
        ("action.beta=0.5", "κ = β/2"),
        ("action.m_sq=-4", "(2d + m²)κ = 1 − 2λ"),
        ("action.M2=-4", "λ = κ²g"),
        ("L=8", "lattice.size"),
        ("lattice.shape=[8,8]", "lattice.ns and lattice.nt"),
        ("lattice=[8,8]", "lattice.ns and lattice.nt"),
        ("action.h=0.1", "action.field"),
        ("tags=a", "note="),
        ("train.beta=0.9", "steps, batch_size, lr"),
        ("wandb=1", "lattice, action, n_ab"),
    ],
)
def test_no_far_fetched_suggestion(given, saying):
    key, _, value = given.partition("=")
    tree = yaml.safe_load(value)
    for name in reversed(key.split(".")):
        tree = {name: tree}
    save("mine", yaml.safe_dump(tree))
    for line in (given, "+experiment=mine"):
        assert "nearest" not in refused(line, saying)


@pytest.mark.parametrize(
    "line",
    [
        "card.yaml",
        "--config-name card",
        *slow("-cp cards -cn card.yaml", "-cp cards -cn config"),
        "+experiment=./card.yaml",
        *slow("a=1,b/card.yaml"),
    ],
)
def test_a_file_named_by_its_path_runs_as_an_experiment(line):
    name = {"-cp cards -cn config": "cards/config.yaml"}.get(line, "card.yaml")
    name = {"-cp cards -cn card.yaml": "cards/card.yaml", "a=1,b/card.yaml": line}.get(line, name)
    save(name, "defaults: [phi4_32x8, base, coupling: mlp]\nn_ab: 3\nn_sb: 4\n")
    save(str(Path(name).with_name("base.yaml")), "seed: 7\n")
    keys = ("lattice.ns", "seed", "coupling.name", "n_ab", "n_sb")
    assert values(f"{line} n_sb=5", *keys) == [(32, 7, "mlp", 3, 5)]


@pytest.mark.slow
def test_several_files_and_missing_ones():
    save("a/card.yaml", "n_ab: 1")
    save("b/card.yaml", "n_ab: 2")
    assert values("-m a/card.yaml b/card.yaml", "n_ab") == [1, 2]
    refused("a/card.yaml b/card.yaml", "add -m")
    refused("a/card.yaml +experiment=phi4_16x8", "defaults: [NAME]")
    for line in ("card.yaml", "+experiment=./card.yaml", "--config-name card"):
        refused(line, "no such", "card")


@pytest.mark.slow
def test_a_primary_config_of_ones_own():
    save("conf/whole.yaml", "defaults: [config, _self_]\nlattice: {size: 6}")
    assert extents("--config-name whole") == [(6, 6)]


@pytest.mark.slow
def test_a_note_is_any_text():
    rng, letters = random.Random(0), [*"\\'\"${},= é\n", "${", "${x}", "\\${"]
    noise = ["".join(rng.choices(letters, k=12)) for _ in range(2)]
    for text in ["", "1.10", "a, b 'c' ${x} κ \\", *noise]:
        Path("card.yaml").write_text(yaml.safe_dump({"note": text}))
        (swept,), (saved,) = jobs("-m seed=1", f"note={text}"), jobs("card.yaml")
        assert (swept.config.note, saved.config.note, swept.folder.name) == (text, text, "seed=1")
    save("card.yaml", "note: 1.10")
    assert values("card.yaml", "note") == ["1.10"]


def test_a_plugin_hides_the_file_of_the_built_in_component_too(monkeypatch, caplog):
    monkeypatch.setitem(registry._users, "update", {})
    monkeypatch.setattr(registry.log, "handlers", [caplog.handler])
    monkeypatch.setattr(registry.log, "propagate", False)
    Path("mine.py").write_text(
        "import snfrun\n@snfrun.register('update', 'metropolis')\nclass Mine(snfrun.Update):\n"
        "    def __init__(self, lattice, *, hits=3): super().__init__(lattice)\n"
    )
    line = "--plugin mine.py update=metropolis"
    assert jobs(line)[0].config.update == {"name": "metropolis", "hits": 3}
    save("conf/update/metropolis.yaml", "hits: 5")
    assert jobs(line)[0].config.update == {"name": "metropolis", "hits": 5}
    assert caplog.text.count("takes the place") == 1


def test_planning_leaves_a_callers_own_hydra_alone():
    def state():
        resolvers = [OmegaConf.has_resolver(name) for name in ("now", "hydra")]
        hydras = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
        return list(sys.argv), dict(os.environ), hydras, resolvers, ConfigStore.instance().list("")

    import torch._dynamo  # noqa: F401  (importing it sets a variable of torch's own)

    with hydra.initialize(version_base="1.3"):
        before = state()
        first, second = (plan(Request("measure", [f"run={FINISHED}"])) for _ in range(2))
        with pytest.raises(InputError):
            plan(Request("train", ["coupling=none"]))
        assert state() == before and not OmegaConf.has_resolver("unique")
        assert hydra.compose(overrides=["+a=1"]) == {"a": 1}
    assert first.jobs[0].job.folder != second.jobs[0].job.folder and not os.listdir()
