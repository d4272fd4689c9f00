"""How many operations torch runs in a pass. On a GPU each is a launch, whatever its size."""

from collections.abc import Callable
from typing import Any

import baselines
from common import print_tables, row
from torch.utils._python_dispatch import TorchDispatchMode

from snfrun.backends.eager import TorchProgram
from snfrun.backends.program import Batch
from snfrun.compute.build import build_flow
from snfrun.config.plan import Request, planning

BATCH = 4  # the count does not depend on it


class Counter(TorchDispatchMode):
    """A view only describes a tensor anew, and launches nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.views = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.is_view or func.__name__.startswith("_unsafe_view"):
            self.views += 1
        else:
            self.operations += 1
        return func(*args, **(kwargs or {}))


def count(one_pass: Callable[[], object]) -> Counter:
    counter = Counter()
    with counter:
        one_pass()
    return counter


def of_snfrun(line: str, training: bool) -> Counter:
    with planning(Request("train", line.split())) as planner:
        config = planner.expand().jobs[0].job.config
    flow, batch = build_flow(config), Batch(0, 0, 0, BATCH)
    if training:
        program = TorchProgram(flow, flow.training_steps(), local=config.train.gradient == "local")
        return count(lambda: program.gradient(batch))
    program = TorchProgram(flow, flow.forward_steps())
    return count(lambda: program.sample(batch))


def of_plain_torch(affine: bool, training: bool) -> Counter:
    work = baselines.plain(affine)[1]
    return count(lambda: work(BATCH).mean().backward() if training else work(BATCH))


def operations() -> None:
    """16×8: the torch operations of one pass, without the optimiser. Views are in brackets."""
    row("pass", "`backend=torch`", "plain PyTorch", "ratio", heading=True)
    for title, line, training, plain in (
        ("evolve, 24 blocks", "n_ab=0", False, of_plain_torch(affine=False, training=False)),
        ("sample, 24 blocks", "", False, of_plain_torch(affine=True, training=False)),
        ("train, 24 blocks", "", True, of_plain_torch(affine=True, training=True)),
        (
            "the same, `train.gradient=full`",
            "train.gradient=full",
            True,
            of_plain_torch(True, True),
        ),
        ("`phi4_16x8_fast`", "+experiment=phi4_16x8_fast", False, None),
    ):
        ours = of_snfrun(line, training)
        cells = ["", ""]
        if plain:
            ratio = ours.operations / plain.operations
            cells = [f"{plain.operations} ({plain.views})", f"{ratio:.2f}"]
        row(title, f"{ours.operations} ({ours.views})", *cells)


if __name__ == "__main__":
    print_tables(operations)
