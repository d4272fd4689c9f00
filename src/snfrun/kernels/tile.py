"""What a kernel is given, and how it is described."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from snfrun.kernels.simd import Array, Field

# An instruction is a row of integers. Its columns:
OP = 0  # the kernel's number
CONSTANTS = 1  # where its numbers start in `Tile.constants`
WEIGHTS = 2  # a coupling layer: where its weights start in `Tile.weights`
PARITY = 3  # a coupling layer: that of the sites which it moves
OPTION = 4  # a coupling layer: its `nets`; a record: its first row
INVERSE = 5
DRAW = 6  # the number of its draw of random numbers
TAPE = 7  # where it may write what its backward pass needs, in vectors
BACK_TO = 8  # once it has run, go backward down to this instruction; −1 for no backward pass
COLUMNS = 9


class Tile(NamedTuple):
    """LANES trajectories side by side, and all that they share."""

    field: Field
    work: Field  # one vector, in float64
    spare: Field  # for noise, or for any use within one instruction
    grad: Field  # backward: the gradient with respect to the field
    grad_work: Field  # backward: one vector, the gradient with respect to w
    grad_weights: Field  # backward: a float64 vector to add to, for each weight
    records: Field  # in float64, with `record_stride` vectors from one row to the next
    record_stride: int
    volume: int
    shape: Array
    sites: Array  # `sites.neighbour_table`
    squares: Array  # `sites.square_table`
    constants: Array
    exact_constants: Array  # the same, in float64
    weights: Array
    key: tuple[int, int]
    step: int
    first: int  # the number of the first trajectory


class Kernel(NamedTuple):
    """Both passes take (tile, instruction, tape).

    `forward` changes the field in place and adds to the work. `backward` restores the field from
    the tape, takes `grad` back through the step and adds to `grad_weights`.
    """

    forward: Any
    backward: Any  # None if the step adds nothing to a gradient
    tape_half_fields: int = 0
    cuts: Literal["always", "local", "never"] = "never"  # which gradients stop at this step
    trained: bool = False
    reads_squares: bool = False


@dataclass(frozen=True, eq=False)
class KernelSet:
    """The kernels of one theory, which are compiled together."""

    name: str
    kernels: dict[str, Kernel]
    spare: Callable[[int], int]  # the vectors of `Tile.spare`, from the volume
    folder: Path  # of the source that the machine code depends on, besides this package's
