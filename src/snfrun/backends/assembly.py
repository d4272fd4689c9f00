"""Translating the steps of a flow into instructions for the kernels, one for each step."""

import array
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snfrun.backends.program import sweep_constants
from snfrun.flow.flow import Flow
from snfrun.flow.steps import RANDOM_STEPS, Record, Start, Step, Sweep, Transform, Work
from snfrun.kernels import tile
from snfrun.kernels.simd import Array
from snfrun.kernels.tile import KernelSet


@functools.cache
def operations(kernels: KernelSet) -> dict[str | None, int]:
    return {name: number for number, name in enumerate(kernels.kernels)}


def instruction(operation: int, columns: dict[int, int]) -> list[int]:
    row = [0] * tile.COLUMNS
    row[tile.OP], row[tile.BACK_TO] = operation, -1
    for column, value in columns.items():
        row[column] = value
    return row


class Assembly(NamedTuple):
    code: Array
    constants: Array
    records: int = 0
    draws: int = 0


def assemble(flow: Flow, steps: Sequence[Step], first_draw: int = 0) -> Assembly:
    of_sweeps, numbers = sweep_constants(steps), operations(flow.model.kernels())
    code, constants = array.array("q"), array.array("d")
    draws = records = 0
    for step in steps:
        columns = {tile.CONSTANTS: len(constants), tile.DRAW: first_draw + draws}
        draws += isinstance(step, RANDOM_STEPS)
        if isinstance(step, Work):
            constants.extend(step.action)
        elif isinstance(step, Sweep):
            constants.extend(of_sweeps[id(step)])
            columns[tile.INVERSE] = step.inverse
        elif isinstance(step, Record):
            columns[tile.OPTION] = records * flow.model.record_rows
            records += 1
        elif isinstance(step, Start):
            constants.extend(step.prior.constants())
        elif isinstance(step, Transform):
            part = step.coupling
            constants.extend(getattr(part, "constants", ()))
            columns[tile.WEIGHTS] = flow.offsets[id(next(part.parameters()))]
            columns[tile.PARITY], columns[tile.INVERSE] = part.parity, step.inverse
            columns[tile.OPTION] = getattr(part, "nets", 0)
        code.extend(instruction(numbers[step.kernel], columns))
    return Assembly(np.array(code).reshape(-1, tile.COLUMNS), np.array(constants), records, draws)


def described(kernels: KernelSet, code: Array, field: str) -> Array:
    """One field of the `Kernel` description, for each instruction."""
    return np.array([getattr(kernel, field) for kernel in kernels.kernels.values()])[
        code[:, tile.OP]
    ]


def with_backward(kernels: KernelSet, code: Array, volume: int, local: bool) -> Array:
    """Lay out the tape, and say where to go backward.

    The full gradient has one span of instructions to differentiate. The local one has a span
    between any two sweeps, and they all reuse the same tape.
    """
    code, has_weights = code.copy(), described(kernels, code, "trained")
    cuts = np.isin(described(kernels, code, "cuts"), ("always", "local") if local else "always")
    tape = described(kernels, code, "tape_half_fields") * (volume // 2)
    for span in np.split(np.arange(len(code)), np.flatnonzero(cuts) + 1):
        span = span[~cuts[span]]
        trained = span[has_weights[span]]
        if 0 not in span:  # it is cut off from the input, so only its couplings need a gradient
            span = span[span >= trained[0]] if len(trained) else span[:0]
        if len(span):
            code[span[-1], tile.BACK_TO] = span[0]
            code[span, tile.TAPE] = np.cumsum(tape[span]) - tape[span]
    return code


def tape_length(kernels: KernelSet, code: Array, volume: int) -> int:
    """How many vectors of tape the instructions write to."""
    return int(
        (code[:, tile.TAPE] + described(kernels, code, "tape_half_fields") * (volume // 2)).max()
    )
