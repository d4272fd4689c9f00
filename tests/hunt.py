"""Random flows of every kind on small theories with an exact answer, to try the verdict on."""

from typing import NamedTuple

import numpy as np
import strips
from oracle import Theory
from support import analysed, default_config

from snfrun.base.errors import RunError

THEORIES = [
    Theory(2, 2, 0.0, 0.5, 1),
    Theory(2, 4, 0.3, 0.1, 1),
    Theory(2, 8, 0.9, 1.0, 1),
    Theory(2, 16, 0.35, 0.3, 1),
    Theory(2, 16, -0.6, 3.0, 1),
    Theory(2, 2, 0.1, 0.022),
    Theory(2, 2, 0.45, 0.3),
    Theory(2, 4, 0.7, 1.0),
    Theory(2, 4, 0.2, 0.5),
    Theory(2, 8, 0.3, 0.05),
    Theory(2, 8, -0.36, 1.0),
    Theory(2, 16, 0.15, 0.1),
]


class Catch(NamedTuple):
    config: dict
    reliable: bool
    effective: float  # samples
    ess: float
    pulls: dict  # the largest of each estimate that is not doubted
    doubted: list


def _choices(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    found = {
        "prior": {"name": pick("gaussian", "free_field", "single_site")},
        "update": {"name": pick("heatbath", "metropolis", "hybrid")},
        "protocol": {"name": pick("linear", "power", "adaptive")},
        "n_ab": pick(0, 0, 1, 4, 12),
        "n_sb": pick(0, 0, 2, 12, 60, 300),
        "seed": int(rng.integers(2**31)),
    }
    layer = pick("stencil", "quartic", "quartic", "cnn")
    train = {"steps": pick(0, 60, 300), "batch_size": 64, "lr": pick(0.003, 0.02)}
    if layer != "cnn" and rng.random() < 0.5:
        train = {"method": "fit", "steps": pick(3, 12), "batch_size": 256}
    if found["n_ab"]:
        found["n_sb"] = min(found["n_sb"], 12)
    measure = {"n_meas": pick(500, 2000, 2000, 10_000), "stay": pick(0, 0, 8)}
    return found | {"coupling": {"name": layer}, "train": train, "measure": measure}


def catch(number):
    rng, theory = np.random.default_rng([20, number]), THEORIES[number % len(THEORIES)]
    choices = _choices(rng)
    if theory.dim == 1 and choices["coupling"]["name"] == "cnn":  # it has no kernel there
        choices["coupling"] = {"name": "stencil"}
    try:
        analysis = analysed(default_config(theory, **choices))
    except RunError as error:
        if "diverged" not in str(error):
            raise
        return Catch(choices, False, 0.0, 0.0, {}, [])
    estimates, pulls = analysis.content["estimates"], {}
    for name, exact in strips.exact(theory).items():
        if name in estimates and not estimates[name].doubt:
            found = estimates[name]
            pulls[name] = np.max(np.nan_to_num(abs(found.value - exact) / (found.error + 1e-11)))
    doubted = [name for name, estimate in estimates.items() if estimate.doubt]
    diagnostics = analysis.diagnostics
    ess = estimates["ess"].value
    return Catch(choices, diagnostics["reliable"], diagnostics["n_eff"], ess, pulls, doubted)
