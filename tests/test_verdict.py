"""Wrong numbers that look sound, and sound ones that must not be doubted."""

import pickle

import hunt
import numpy as np
import pytest
import strips
from oracle import Theory, two_by_two
from support import analysed, assert_agrees, default_config
from test_fit import ONE_SIDED, ORDERED

import snfrun
from snfrun.compute.verdict import Finding, Verdict

FREE = "measure lattice.size=8 action.lam=0 prior=free_field n_ab=0 n_sb=0"
WILD = """
import numpy as np, snfrun
snfrun.register("observable", "wild")(lambda phi: np.exp(0.5 * phi.sum((1, 2))))
snfrun.register("observable", "tame")(lambda phi: np.exp(0.05 * phi.sum((1, 2))))
snfrun.register("observable", "never")(lambda phi: phi.mean((1, 2)) > 2)
"""
FIT = {"method": "fit", "steps": 20, "batch_size": 512}
QUARTIC = {"prior": {"name": "free_field"}, "coupling": {"name": "quartic"}, "train": FIT}


def test_chains_that_run_away_make_a_doubt_and_lose_no_result():
    flow = {"n_ab": 1, "n_sb": 2, "coupling": {"name": "stencil"}, "train": {"steps": 0}}
    measure = {"n_meas": 100, "thermalisation": 400}
    found = analysed(default_config(Theory(4, 4, 0.3, 1e-35, 3), measure=measure, **flow))
    assert not found.diagnostics["reliable"] and found.diagnostics["missed_share"] > 0.5


def test_the_strip_oracle_against_a_plain_sum():
    found = strips.exact(Theory(2, 2, 0.7, 1.0))
    for name, expected in two_by_two(0.7, 1.0).items():
        assert found.get(name, expected) == pytest.approx(expected, abs=1e-5), name
    assert strips.exact(Theory(2, 4, 0.7, 1.0))["log_z"] == pytest.approx(25.078406, abs=1e-6)


def test_a_finding_touches_what_it_names_and_nothing_else():
    findings = [Finding("A.", ["x"]), Finding("B.", points=np.array([True, False, False]))]
    verdict, three = Verdict(findings, 3), snfrun.Estimate(np.ones(3), np.ones(3))
    assert verdict.reliable.tolist() == [False, True, True] and verdict.advice == "B."
    final = verdict.on({"x": snfrun.Estimate(1, 1), "y": snfrun.Estimate(1, 1)})
    assert (final["x"].doubt, final["y"].doubt) == ("A.", None)
    scan = verdict.on({"x": three, "y": three}, scan=True)
    assert [scan["x"][i].doubt for i in range(3)] == ["B.", None, "A."]
    assert [scan["y"][i].doubt for i in range(3)] == ["B.", None, None]


def test_a_mode_that_adam_dropped_is_found(cli):
    line = f"train {Theory(2, 4, 0.7, 1)} coupling=stencil n_ab=12 n_sb=0 measure.n_meas=10000"
    results = cli.results(line)
    assert 25.078406 - results.estimates["log_z"].value > 10 * results.estimates["log_z"].error
    assert not results.reliable and "does not reach" in results.estimates["binder"].doubt


def test_an_observable_with_a_heavy_tail_is_doubted_alone(cli):
    (cli.folder / "mine.py").write_text(WILD)
    stdout = cli.ok(f"{FREE} measure.n_meas=2e4 --plugin mine.py hydra.run.dir=run").stdout
    results = cli.load("run")
    doubts = {name: e.doubt for name, e in results.estimates.items() if e.doubt}
    assert results.reliable and doubts.keys() == {"wild", "never"}
    assert "A few samples" in doubts["wild"] and "same value" in doubts["never"]
    assert_agrees(results.estimates["tame"], np.exp(0.05**2 * 160 / 2), 0.01)
    assert stdout.count("(doubted)") == 2 and "wild: A few samples" in stdout


def test_reweight_judges_the_tail_of_its_values():
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    with pytest.warns(UserWarning, match="A few samples"):
        found = snfrun.reweight(np.exp(x * [0.5, 6]), np.zeros(len(x)))
    assert found[0].doubt is None and found[1].doubt


def test_large_values_that_go_with_large_weights_are_doubted():
    """Without the check, one in ten of these Binder cumulants is off by over 4.5σ."""
    theory = Theory(2, 4, 0.3, 0.1, 1)
    for seed in range(20):
        flow = {"prior": {"name": "single_site"}, "n_ab": 0, "n_sb": 0, "seed": seed}
        analysis = analysed(default_config(theory, measure={"n_meas": 10_000}, **flow))
        assert analysis.content["estimates"]["binder"].doubt


def test_each_stage_of_a_scan_is_judged(cli):
    (cli.folder / "mine.py").write_text(WILD)
    results = cli.results(f"{FREE} n_sb=12 measure.scan=true measure.n_meas=2000 --plugin mine.py")
    assert results.reliable and not results.scan["phi2"].doubt
    assert all(results.scan["wild"][stage].doubt for stage in range(12))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theory", "n_ab"),
    [(Theory(2, 2, 0, 0.5, 1), 4), (Theory(2, 2, 0, 0.1, 1), 2), (Theory(2, 8, 0, 1.0, 1), 4)],
    ids=str,
)
def test_a_nearly_perfect_flow_is_reliable_and_knows_its_error(theory, n_ab):
    settings = QUARTIC | {"n_ab": n_ab, "n_sb": 0, "measure": {"n_meas": 2000}}
    found = [analysed(default_config(theory, seed=seed, **settings)) for seed in range(30)]
    reliable = [a.estimates["log_z"] for a in found if a.diagnostics["reliable"]]
    assert len(reliable) >= 24
    assert np.median([a.estimates["work_variance"].value for a in found]) < 1e-4
    for log_z in reliable:
        assert_agrees(log_z, strips.exact(theory)["log_z"], 0.01)


@pytest.mark.parametrize(
    ("number", "name"), [(953, "binder"), (3332, "specific_heat"), (3498, "specific_heat")]
)
def test_a_high_moment_of_a_sample_that_lacks_the_tail(number, name):
    """In these flows of a longer hunt, it is 4.8 to 6.8σ off, and has many carriers."""
    catch = hunt.catch(number)
    assert catch.reliable and name in catch.doubted


def test_the_doubt_of_a_flow_comes_along(cli):
    (cli.folder / "mine.py").write_text(ONE_SIDED)
    line = f"train {ORDERED} coupling=one_sided train=fit n_ab=1 n_sb=0 measure.n_meas=2000"
    run = cli.results(f"{line} measure.save_configs=500 --plugin mine.py")
    saved = run.read("configs")
    with pytest.warns(UserWarning, match="does not reach"):
        assert snfrun.reweight(saved["phi"].mean((1, 2)), saved["log_weight"]).doubt
    program = f"""
import warnings, numpy as np, snfrun
warnings.simplefilter("ignore")
for more in [], ["action.kappa=1.01"]:  # the run itself did not check the second
    flow = snfrun.load_flow({str(run.path)!r}, "--plugin", "mine.py", *more)
    phi, log_weight = map(np.concatenate, zip(flow.sample(150, 1), flow.sample(150, 2)))
    assert "does not reach" in flow.doubt
    assert "does not reach" in snfrun.reweight(phi[:200, 0, 0], log_weight[:200] + 1).doubt
"""
    cli.python(program)
    assert pickle.loads(pickle.dumps(saved["log_weight"])).doubt
    assert type(saved["log_weight"].max()) is np.float64


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_the_hunt_finds_no_wrong_number_and_few_false_alarms(part):
    """Sound are the runs with 1000 effective samples, an ESS above ½ and some sweeps."""
    catches = [hunt.catch(number) for number in range(part, 400, 2)]
    for catch in catches:
        assert max(catch.pulls.values(), default=0) < 4.5, catch
    assert 80 < sum(catch.reliable for catch in catches) < 180
    sound = [c for c in catches if c.effective > 1000 and c.ess > 0.5 and c.config["n_sb"] > 2]
    assert len(sound) > 20 and sum(bool(c.doubted) for c in sound) <= 1
