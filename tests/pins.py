"""Released commands, whose numbers formats/pins.npz holds as release 00fe03b gave them.

They guard compatibility only, and are never made again from later code.
"""

import shutil

import numpy as np
from support import ROOT

import snfrun

PINS = ROOT / "tests/formats/pins.npz"
COUNT = 200
_SMALL = "lattice.ns=6 lattice.nt=4 train.steps=4 train.batch_size=48 measure.n_meas=3000 seed=5"
_FLOWS = {
    "paper": "train +experiment=phi4_16x8 train.steps=2 train.batch_size=32 measure.n_meas=600",
    "fast": "measure +experiment=phi4_16x8_fast n_sb=10 measure.n_meas=1200",
    "stencil": f"train {_SMALL} n_ab=2 n_sb=3 coupling=stencil update=metropolis "
    "train.gradient=full protocol=power",
    "mlp": f"train {_SMALL} n_ab=1 n_sb=2 coupling=mlp prior=chain prior.thermalisation=6",
    "learned": f"measure {_SMALL} n_ab=0 n_sb=20 protocol=learned protocol.samples=500 "
    "protocol.rounds=2 measure.target_error=4e-4",
    "extras": f"measure {_SMALL} n_ab=0 n_sb=8 update.sweeps=2 measure.scan=true "
    "measure.reverse=true measure.thermalisation=8 measure.independence_mh=true",
}
COMMANDS = {
    f"{name}-{backend}": f"{line} backend={backend}"
    for name, line in _FLOWS.items()
    for backend in ("fused", "torch")
}
# These run beside a copy of formats/1.
COMMANDS |= {
    "in_training": "train resume=in_training",
    "in_measurement": "train resume=in_measurement",
    "in_scan": "train resume=in_scan",
    "further": "train resume=finished train.steps=60",
    "reused": "measure run=finished measure.n_meas=1000",
}


def results_of(cli, name, **options):
    line = COMMANDS[name]
    shutil.copytree(ROOT / "tests/formats/1", cli.folder, dirs_exist_ok=True)
    if "resume=" not in line:
        return cli.results(line, **options)
    cli.ok(line, **options)
    return snfrun.load_results(cli.folder / line.split()[1].removeprefix("resume="))


def numbers(results):
    """The last trajectories come after every chunk boundary, and after a resume."""
    found = {"work": results.work[-COUNT:]}
    if "reverse_work" in results:
        found["reverse_work"] = results.read("reverse_work")[-COUNT:]
    groups = {"estimates": results.read("estimates")}
    if "scan" in results:
        groups["scan"] = {k: v for k, v in results.read("scan").items() if isinstance(v, dict)}
    for group, estimates in groups.items():
        for name, estimate in estimates.items():
            found[f"{group}/{name}"] = np.array([estimate["value"], estimate["error"]])
    return found
