"""`snfrun export`: a run's saved fields, as files for other programs."""

import logging
from collections.abc import Sequence
from pathlib import Path

from snfrun import theories
from snfrun.base.errors import InputError
from snfrun.base.text import shown
from snfrun.config.parser import Parser
from snfrun.storage.files import RESULTS, check_writable, replacing
from snfrun.storage.results import read_results

log = logging.getLogger(__name__)

WEIGHTS = "weights.csv"


def export(arguments: Sequence[str]) -> int:
    parser = Parser(
        prog="snfrun export",
        description="Write the saved SU(3) links of a run as NERSC files, with their weights.",
    )
    parser.add_argument("run", metavar="RUN", type=Path, help="a run with measure.save_configs")
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: RUN/export")
    options = parser.parse_args(arguments)
    run = options.run.expanduser()
    path = run if run.is_file() else run / RESULTS
    if not path.is_file():
        raise InputError(f"{shown(run)} is no finished run: it has no {RESULTS}.")
    results = read_results(path, only=())
    theory, out = results.config["action"]["name"], options.out or path.parent / "export"
    file_of = theory in theories.ACTIONS and theories.described(theory).export
    if not file_of:
        raise InputError(
            f"action={theory} has no format to export. Its saved fields are in the group configs/ "
            "of the result file."
        )
    if not results.config["measure"]["save_configs"]:
        raise InputError(
            f"{shown(run)} saved no fields. Measure again, with run= and measure.save_configs=N."
        )
    check_writable(out := out.expanduser(), "--out")
    if (out / WEIGHTS).exists():
        raise InputError(f"{shown(out)} already holds an export. Choose another with --out.")
    saved = results.read("configs")
    log_weights, rows = saved.pop("log_weight"), ["file,log_weight"]
    for number, field in enumerate(*saved.values()):
        name, content = file_of(field, number)
        out.mkdir(parents=True, exist_ok=True)
        with replacing(out / name) as file:
            file.write(content)
        rows.append(f"{name},{float(log_weights[number])!r}")
    with replacing(out / WEIGHTS) as file:
        file.write("".join(f"{row}\n" for row in rows).encode())
    print(f"Wrote {len(log_weights)} fields to {shown(out)}.")
    print(f"They follow the target only with their weights, exp(log_weight) in {WEIGHTS}.")
    if not results.reliable:
        log.warning("The run is unreliable. %s", results.diagnostics["advice"])
    return 0
