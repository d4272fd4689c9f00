"""Any config either runs or is refused cleanly."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from support import TINY, Shell, slow

import snfrun

PLAUSIBLE = {
    "lattice.ns": (2, 6),
    "lattice.nt": (2, 4),
    "lattice.dim": (1, 3),
    "action.kappa": (0, -0.2, 0.3, 100),
    "action.lam": (0, 1e-30, 0.5, 1000),
    "n_ab": (0, 1, 3),
    "n_sb": (0, 1, 3),
    "prior": ("gaussian", "free_field", "single_site", "chain prior.thermalisation=4"),
    "coupling": ("cnn", "mlp", "stencil", "quartic"),
    "coupling.scale": ("false",),
    "update": ("heatbath", "metropolis", "hybrid update.cluster_every=1"),
    "update.sweeps": (2,),
    "protocol": ("power", "adaptive", "learned protocol.samples=100 protocol.rounds=1"),
    "train.steps": (0, 1),
    "train.batch_size": (2, 17),
    "train.gradient": ("full",),
    "measure.n_meas": (20, 21, 1001),
    "measure.scan": ("true",),
    "measure.scan_kappa": ("[0.1]", "[0.2,-0.1]"),
    "measure.stay": (3,),
    "measure.reverse": ("true",),
    "measure.independence_mh": ("true",),
    "measure.save_configs": (1, 20),
    "backend": ("fused", "torch"),
    "dtype": ("float64",),
    "seed": (2**63 - 1,),
}
ODD = (
    "-1",
    "0",
    "1.5",
    "1e30",
    "nan",
    "null",
    "[]",
    "{a:1}",
    "''",
    "???",
    "${n_ab}",
    "${oops}",
    "é",
    "1,2",
)

plausible = st.fixed_dictionaries(
    {}, optional={k: st.sampled_from(v) for k, v in PLAUSIBLE.items()}
)
keys = st.sampled_from([*PLAUSIBLE, "lattice", "train", "measure", "threads", "device", "run"])
odd = st.dictionaries(
    keys, st.sampled_from(ODD) | st.text("a,=[]'\"\\${}()~ -.", max_size=4), max_size=1
)


def runs_or_is_refused(chosen, strange):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        line = " ".join(f"{key}={value}" for key, value in chosen.items())
        status, _, stderr = Shell(folder)(
            f"train {TINY} measure.thermalisation=4 hydra.run.dir=run {line}",
            *(f"{key}={value}" for key, value in strange.items()),
        )
        assert "Traceback" not in stderr and "Warning" not in stderr, stderr
        if status == 2:
            assert stderr.count("\n") == 1 and not list(folder.iterdir()), stderr
        else:
            assert status == 0, stderr
            assert np.isfinite(snfrun.load_results(folder / "run").estimates["ess"].value)


@pytest.mark.parametrize("examples", [10, *slow(60)])
def test_it_runs_or_is_refused(examples):
    seeded = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    seeded(given(plausible, odd)(runs_or_is_refused))()
