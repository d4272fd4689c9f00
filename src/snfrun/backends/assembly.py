"""Translating the steps of a flow into instructions for the kernels."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snfrun.flow.couplings import CnnCoupling, StencilCoupling
from snfrun.flow.flow import Flow
from snfrun.flow.priors import ChainPrior, FreeFieldPrior, GaussianPrior
from snfrun.flow.steps import Record, Start, Step, Sweep, Transform, Work
from snfrun.flow.updates import Heatbath, Metropolis
from snfrun.kernels import interpreter
from snfrun.kernels.simd import Array
from snfrun.physics.observables import RECORD_HEAD

# By exact type: a subclass may have changed the formula.
_OPS: dict[type, int] = {
    GaussianPrior: interpreter.GAUSSIAN,
    ChainPrior: interpreter.GAUSSIAN,
    FreeFieldPrior: interpreter.FREE_FIELD,
    Heatbath: interpreter.HEATBATH,
    Metropolis: interpreter.METROPOLIS,
    CnnCoupling: interpreter.CNN,
    StencilCoupling: interpreter.STENCIL,
    Work: interpreter.WORK,
    Record: interpreter.RECORD,
}


def component(step: Step) -> Any:
    match step:
        case Start(part) | Transform(part) | Sweep(part):
            return part
    return step


def has_kernel(part: Any) -> bool:
    return type(part) in _OPS and (type(part) is not CnnCoupling or part.shape == (1, 1, 3))


def instruction(
    op: int, parity: int = 0, offset: int = 0, count: int = 0, inverse: int = 0
) -> list[int]:
    return [op, parity, offset, count, inverse, 0, -1]


class Assembly(NamedTuple):
    code: Array
    constants: Array
    records: int = 0
    draws: int = 0


def assemble(flow: Flow, steps: Sequence[Step], first_draw: int = 0) -> Assembly:
    ends = itertools.accumulate(p.numel() for p in flow.trainable)
    weight_offsets = {id(p): end - p.numel() for p, end in zip(flow.trainable, ends, strict=True)}
    code: list[list[int]] = []
    constants: list[float] = []
    draws = records = 0
    for step in steps:
        part, at = component(step), len(constants)
        op = _OPS[type(part)]
        if isinstance(step, Start | Sweep):
            code.append(instruction(interpreter.DRAW, count=first_draw + draws))
            draws += 1
        match step:
            case Start() if op == interpreter.FREE_FIELD:
                code.append(instruction(op, offset=at))
                for array in (part.widths, part.space, part.time):
                    constants += array.flatten().tolist()
            case Start():
                code.append(instruction(op, offset=at))
                constants.append(part.sigma)
            case Sweep(_, action, inverse):
                code += [instruction(op, parity, at) for parity in ((1, 0) if inverse else (0, 1))]
                constants += part.constants(action)
            case Transform(_, inverse):
                at = weight_offsets[id(next(part.parameters()))]
                code.append(instruction(op, part.parity, at, part.nets, inverse))
            case Work(action):
                code.append(instruction(op, offset=at))
                constants += action
            case Record():
                code.append(instruction(op, count=records * (RECORD_HEAD + flow.lattice.nt)))
                records += 1
    return Assembly(np.array(code, np.int64), np.array(constants, np.float64), records, draws)


def with_backward(code: Array, volume: int, local: bool) -> Array:
    """Lay out the tape, and say where to go backward.

    The full gradient has one span of instructions to differentiate. The local one has a span
    between any two sweeps, and they all reuse the same tape.
    """
    code = code.copy()
    ops = code[:, interpreter.OP]
    cuts = np.isin(ops, (interpreter.GAUSSIAN, interpreter.UNIFORM, interpreter.FREE_FIELD))
    if local:
        cuts |= np.isin(ops, (interpreter.DRAW, interpreter.HEATBATH, interpreter.METROPOLIS))
    tape = np.array([interpreter.TAPE_HALF_FIELDS.get(op, 0) * volume // 2 for op in ops])
    for span in np.split(np.arange(len(code)), np.flatnonzero(cuts) + 1):
        span = span[~cuts[span]]
        trained = span[np.isin(ops[span], interpreter.COUPLINGS)]
        if 0 not in span:  # it is cut off from the input, so only its couplings need a gradient
            span = span[span >= trained[0]] if len(trained) else span[:0]
        if len(span):
            code[span[-1], interpreter.BACK_TO] = span[0]
            code[span, interpreter.TAPE] = np.cumsum(tape[span]) - tape[span]
    return code


def tape_length(code: Array, volume: int) -> int:
    """In vectors."""
    return (
        int(code[:, interpreter.TAPE].max())
        + max(interpreter.TAPE_HALF_FIELDS.values()) * volume // 2
    )
