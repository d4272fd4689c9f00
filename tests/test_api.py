"""`snfrun.run` and `snfrun.load_flow`, inside a program that has settings of its own."""

import contextlib
import logging
import os
import shutil
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf.basecontainer import BaseContainer
from support import ROOT, TINY, assert_agrees, assert_same_numbers, steps_done, wait_until

import snfrun
from snfrun.compute.analysis import Analysis
from snfrun.compute.verdict import Finding
from snfrun.runs import attempt
from snfrun.schema import registry

pytestmark = pytest.mark.filterwarnings("ignore:The run in .* is unreliable")
TRAIN = [*TINY.split(), "measure.save_configs=500"]
EVOLVE = ["lattice.size=4", "n_ab=0", "n_sb=8", "measure.n_meas=500"]


@pytest.fixture(autouse=True)
def _own_folder_and_registry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_users", {kind: {} for kind in registry._users})


@pytest.fixture(scope="module")
def trained(shared_cli):
    return shared_cli.results("train", *TRAIN)


def _state():
    loggers = [logging.getLogger(), logging.getLogger("snfrun")]
    return {
        "logging": [(log.level, log.propagate, list(log.handlers)) for log in loggers],
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "process": (os.getcwd(), dict(os.environ)),
        "hydra": (HydraConfig.initialized(), dict(BaseContainer._resolvers)),
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        "random": torch.get_rng_state().tolist(),
    }


@contextlib.contextmanager
def _unusual_torch():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)


def test_a_run_is_the_command_lines_and_leaves_the_caller_as_it_was(trained, caplog, capsys):
    meddling = "hydra.job.chdir=true hydra.verbose=true +hydra.job.env_set.MINE=1"
    plain = snfrun.load_flow(trained.path).sample(40, seed=1)
    with _unusual_torch():
        before = _state()
        results = snfrun.run("train", *TRAIN, *meddling.split(), "hydra/job_logging=default")
        sampled = snfrun.load_flow(results.path).sample(40, seed=1)
        with pytest.raises(snfrun.InputError):
            snfrun.run("train", "lattice.ns=5")
        assert _state() == before
    assert_same_numbers(results, trained)
    np.testing.assert_equal(sampled, plain)
    assert "Run folder" in results.path.with_name("snfrun.log").read_text()
    assert results.path.with_name(".hydra").is_dir()
    assert not caplog.records and capsys.readouterr() == ("", "")


def test_a_caller_who_asks_for_the_log_gets_it_once(caplog):
    with caplog.at_level(logging.INFO):
        snfrun.run("measure", *EVOLVE)
    assert caplog.text.count("Run folder") == 1


def test_threads_may_call_at_once_and_a_sweep_gives_a_list():
    before = _state()
    with ThreadPoolExecutor(2) as pool:
        alone = pool.submit(snfrun.run, "measure", *EVOLVE, "seed=1")
        sweep = pool.submit(snfrun.run, "measure", "-m", *EVOLVE, "seed=2,1")
    assert [results.config["seed"] for results in sweep.result()] == [2, 1]
    assert_same_numbers(sweep.result()[1], alone.result())
    assert _state() == before


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        (["trian"], "Did you mean train"),
        (["train", "lattice.ns=5"], "must be even"),
        (["train", "--nonsense"], "--nonsense"),
        (["train", ["n_ab=0"]], "string of its own"),
        (["train", "--plugin", "missing.py"], "cannot load the plugin"),
        (["train", "-m", "hydra/launcher=submitit_local"], "from the command line"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(words, saying, tmp_path):
    with pytest.raises(snfrun.InputError, match=saying):
        snfrun.run(*words)
    assert not list(tmp_path.iterdir())


def test_a_refusal_has_a_short_traceback(trained):
    for call, first in ((snfrun.run, "train"), (snfrun.load_flow, trained.path)):
        with pytest.raises(snfrun.InputError, match="nearest real key") as refusal:
            call(first, "action.kapa=0.2")
        shown = "".join(traceback.format_exception(refusal.value))
        assert shown.count("Traceback") == 1 and shown.count('  File "') <= 3


def test_a_name_that_is_taken_is_refused():
    snfrun.register("observable", "mine")(np.sum)
    with pytest.raises(snfrun.InputError, match="another observable is already named 'mine'"):
        snfrun.register("observable", "mine")(np.mean)


def test_an_estimate_in_doubt_comes_with_a_warning_though_the_run_is_reliable(monkeypatch):
    def write(*arguments, content, original=attempt.write_results, **options):
        for group, name in (("estimates", "phi4"), ("scan", "binder")):
            old = content[group][name]
            content[group][name] = snfrun.Estimate(old.value, old.error, doubt="It is odd.")
        original(*arguments, content=content, **options)

    monkeypatch.setattr(attempt, "write_results", write)
    scan = "action.kappa=0.1", "measure.scan_kappa=[0.05]", "measure.n_meas=5000"
    with pytest.warns(UserWarning, match=r"in doubt: .*phi4.*scan/binder.*It is odd\."):
        assert snfrun.run("measure", *EVOLVE, *scan).reliable


def test_a_doubtful_result_comes_with_a_warning():
    with pytest.warns(UserWarning, match="is unreliable"):
        snfrun.run("measure", "n_ab=0", "n_sb=0", "measure.n_meas=100")


def test_so_does_one_whose_scan_is_doubtful_at_an_earlier_kappa(monkeypatch):
    def doubtful_first(analysis, original=Analysis._add_scan):
        original(analysis)
        analysis.findings.append(Finding("Poor.", points=np.array([True, False])))

    monkeypatch.setattr(Analysis, "_add_scan", doubtful_first)
    with pytest.warns(UserWarning, match="at some points"):
        snfrun.run("measure", *EVOLVE, "action.kappa=0.1", "measure.scan_kappa=[0.05]")


def test_ctrl_c_checkpoints_and_then_reaches_the_caller(tmp_path, caplog):
    def interrupt():
        wait_until((tmp_path / "long/checkpoint.pt").exists)
        os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            snfrun.run("train", *TRAIN, "train.steps=1000000", "hydra.run.dir=long")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert steps_done(tmp_path / "long") > 0 and f"resume={tmp_path / 'long'}" in caplog.text
    assert snfrun.load_flow("long").sample(2)[0].shape == (2, 4, 4)
    assert "unfinished" in caplog.text


def test_an_exception_from_the_callers_own_handler_is_not_called_sigint(tmp_path):
    def give_up(*_):
        raise TimeoutError

    def ring():
        wait_until((tmp_path / "long/checkpoint.pt").exists)
        os.kill(os.getpid(), signal.SIGALRM)

    previous = signal.signal(signal.SIGALRM, give_up)
    try:
        threading.Thread(target=ring).start()
        with pytest.raises(TimeoutError):
            snfrun.run("train", *TRAIN, "train.steps=1000000", "hydra.run.dir=long")
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert "stopped by an exception in the calling" in (tmp_path / "long/snfrun.log").read_text()


def test_an_action_takes_the_numpy_fields_of_a_flow(trained):
    phi = snfrun.load_flow(trained.path).sample(5, seed=1)[0][::-1]
    found, x = snfrun.Action(0.2, 0.7, 0.3)(phi), phi.astype(float)
    density = -0.4 * x * (np.roll(x, 1, 1) + np.roll(x, 1, 2)) + 0.7 * x**2 + 0.3 * x**4
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, density.sum((1, 2)), rtol=1e-12)


def test_what_the_program_or_a_plugin_registers_is_used(tmp_path):
    @snfrun.register("protocol", "root")
    class Root(snfrun.Protocol):
        def fraction(self, stage):
            return (stage / self.stages) ** 0.5

    plugin = tmp_path / "mine.py"
    plugin.write_text(
        "import snfrun\nsnfrun.register('observable', 'square')(lambda x: (x * x).mean((1, 2)))"
    )
    mine = snfrun.run("measure", *EVOLVE, "protocol=root", "--plugin", plugin).estimates
    assert mine["square"].value == pytest.approx(mine["phi2"].value, rel=1e-5)
    plugin.with_name("unguarded.py").write_text("import snfrun\nsnfrun.run('train')")
    with pytest.raises(snfrun.InputError, match="__main__"):
        snfrun.run("train", "--plugin", "unguarded.py")


def test_samples_repeat_with_their_seed_and_never_the_measurement(trained, tmp_path):
    flow = snfrun.load_flow(trained.path.parent)
    np.testing.assert_equal(flow.sample(500, seed=0), flow.sample(5e2, seed=np.int64(0)))
    drawn = [flow.sample(500, seed)[1] for seed in (0, 1, None, None)]
    correlations = np.corrcoef([*drawn, trained.work])[np.triu_indices(5, 1)]
    assert abs(correlations).max() < 6 / 500**0.5
    assert not list(tmp_path.iterdir())


def test_a_format_1_run_gives_samples_like_its_own(tmp_path):
    shutil.copytree(ROOT / "tests/formats/1/finished", tmp_path / "a,b")
    stored, work = snfrun.load_results("a,b").work, -snfrun.load_flow("a,b").sample(20_000, 1)[1]
    assert abs(work.mean() - stored.mean()) < 4 * stored.std() / len(stored) ** 0.5


def test_samples_have_the_weights_that_were_trained():
    run = snfrun.run("train", *TINY.split(), "coupling=stencil", "train.steps=60", "n_sb=0")
    variance = snfrun.load_flow(run.path, "n_sb=0").sample(4000, seed=1)[1].var()
    assert variance == pytest.approx(run.work.var(), rel=0.4)
    assert variance < 0.6 * run.read("training/loss_variance")[:3].mean()


@pytest.mark.parametrize(("dim", "more"), [(1, "backend=torch"), (3, "measure.scan_kappa=[0.05]")])
def test_weighted_samples_give_the_exact_free_field(dim, more):
    theory = f"lattice.dim={dim}", "action.kappa=0.1", "action.lam=0"
    flow = snfrun.load_flow(snfrun.run("measure", *EVOLVE, *theory, more).path)
    phi, log_weight = flow.sample(20_000, seed=1)
    assert phi.shape == (20_000, *[4] * dim)
    kinetic = 1 - 0.2 * sum(np.meshgrid(*[np.cos(np.pi * np.arange(4) / 2)] * dim))
    phi2 = snfrun.reweight((phi**2).reshape(len(phi), -1).mean(1), log_weight)
    assert_agrees(phi2, np.mean(0.5 / kinetic), 0.004)
    z = snfrun.reweight(np.exp(log_weight), np.zeros(len(phi)))
    assert_agrees(z, np.exp(0.5 * np.log(np.pi / kinetic).sum() - flow.log_z0), 0.01 * z.value)


def test_load_flow_refuses_bad_input(trained):
    for words, saying in [
        (["nowhere"], "no such file"),
        ([trained], "results.path"),
        ([trained.path, "n_ab=3"], "would change the trained layers"),
        ([trained.path, "-m", "n_sb=1,2"], "no sweep"),
        ([trained.path, f"resume={trained.path}"], "first argument"),
    ]:
        with pytest.raises(snfrun.InputError, match=saying):
            snfrun.load_flow(*words)
    flow = snfrun.load_flow(trained.path)
    for n, seed in [(0, 1), (2.5, 1), ("3", 1), (float("inf"), 1), (10**15, 1), (3, -1), (3, "x")]:
        with pytest.raises(snfrun.InputError):
            flow.sample(n, seed)
