"""The entry point: run a list of instructions on a batch, one tile at a time."""

import functools
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from snfrun.kernels.jit import entry_point, kernel
from snfrun.kernels.simd import LANES, Array, Field, advance, full, scalars, vectors
from snfrun.kernels.tile import BACK_TO, OP, TAPE, KernelSet, Tile

STOP, PROGRESS = 0, 1  # the cells of `watch`


def _switch(functions: Sequence[Any]) -> Any:
    """call(op, tile, row, tape) runs functions[op], unless that is None. False for any other op."""

    @intrinsic
    def call(typing: Any, op: Any, tile: Any, row: Any, tape: Any) -> Any:
        kinds = {n: typing.resolve_value_type(f) for n, f in enumerate(functions) if f is not None}
        calls = {n: kind.get_call_type(typing, (tile, row, tape), {}) for n, kind in kinds.items()}

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            done = builder.append_basic_block()
            cases = builder.switch(args[0], done)
            for number, kind in kinds.items():
                cases.add_case(number, block := builder.append_basic_block())
                builder.position_at_end(block)
                context.get_function(kind, calls[number])(builder, args[1:])
                builder.branch(done)
            builder.position_at_end(done)
            return builder.icmp_unsigned("<", args[0], args[0].type(len(functions)))

        return types.boolean(op, tile, row, tape), emit

    return call


_forward: Any = None  # `compiled` gives `_run` those of one set of kernels
_backward: Any = None


@kernel
def _load(field: Field, source: Array, volume: int) -> None:
    """Transpose up to LANES rows of `source` into a tile's field."""
    for x in range(volume):
        field[x] = full(0, np.float32)
    for lane in range(min(LANES, len(source))):
        for x in range(volume):
            scalars(field)[x * LANES + lane] = source[lane, x]


@kernel
def _store(field: Field, target: Array) -> None:
    for lane in range(min(LANES, len(target))):
        for x in range(target.shape[1]):
            target[lane, x] = scalars(field)[x * LANES + lane]


def _run(
    code: Array,
    constants: Array,
    exact_constants: Array,
    weights: Array,
    shape: Array,
    sites: Array,
    squares: Array,
    key: tuple[int, int],
    step: int,
    first: int,
    fields_in: Array,
    fields_out: Array,
    work: Array,
    records: Array,
    grad_work: Array,
    grad_out: Array,
    grad_in: Array,
    grad_weights: Array,
    scratch: Array,
    layout: tuple[int, int, int, int],
    watch: Array,
) -> None:
    """Trajectories `first`, `first` + 1, … of the stream (`key`, `step`).

    `work` (in and out), `grad_work` and the rows of `records` are aligned and padded to whole
    tiles. `fields_in`, `fields_out` and their gradients are (batch, site), or empty if unwanted.
    `grad_weights` is (tile, weight, lane), or has one entry for all tiles to add to. Another
    thread may read the progress from `watch`, and set its STOP cell to end the call early.
    `scratch` holds the field and the spare vectors. `layout` has the size of the field, and where
    its gradient, its copy and the tape start there.
    """
    volume, tiles, size = 2 * sites.shape[1], len(work) // LANES, layout[0]
    field = vectors(scratch)
    spare, grad = advance(field, size), advance(field, layout[1])
    saved, tape = advance(field, layout[2]), advance(field, layout[3])
    for number in range(tiles):
        at = number * LANES
        tile = Tile(
            field,
            advance(vectors(work), number),
            spare,
            grad,
            advance(vectors(grad_work), number),
            vectors(grad_weights[number % len(grad_weights)]),
            advance(vectors(records), number),
            tiles,
            volume,
            shape,
            sites,
            squares,
            constants,
            exact_constants,
            weights,
            key,
            step,
            first + at,
        )
        if len(fields_in):
            _load(field, fields_in[at:], size)
        for i in range(len(code)):
            if watch[STOP]:
                return
            if not _forward(code[i, OP], tile, code[i], advance(tape, code[i, TAPE])):
                raise ValueError("an instruction names no kernel")
            watch[PROGRESS] += LANES
            back_to = code[i, BACK_TO]
            if back_to >= 0:
                _load(grad, grad_out[at:] if i == len(code) - 1 else grad_out[:0], size)
                for x in range(size):
                    saved[x] = field[x]
                for j in range(i, back_to - 1, -1):
                    if watch[STOP]:
                        return
                    _backward(code[j, OP], tile, code[j], advance(tape, code[j, TAPE]))
                for x in range(size):
                    field[x] = saved[x]
                if back_to == 0:
                    _store(grad, grad_in[at:])
        _store(field, fields_out[at:])


def for_kernels(kernels: KernelSet) -> Any:
    """A copy of `_run` that calls these. numba could not cache a closure over them."""
    described = kernels.kernels.values()
    calls = {
        f"_{way}": _switch([getattr(k, way) for k in described]) for way in ("forward", "backward")
    }
    run = FunctionType(_run.__code__, globals() | calls, f"_run_{kernels.name}")
    run.__qualname__ = run.__name__
    return run


@functools.cache
def compiled(kernels: KernelSet) -> Any:
    """`_run` as machine code."""
    return entry_point(
        for_kernels(kernels),
        "void(i8[:,::1], f4[::1], f8[::1], f4[::1], i8[::1], u4[:,:,::1], u4[:,:,::1],"
        " UniTuple(i8, 2), i8, i8, f4[:,::1], f4[:,::1], f8[::1], f8[:,::1], f4[::1], f4[:,::1],"
        " f4[:,::1], f8[:,:,::1], f4[::1], UniTuple(i8, 4), i8[::1])",
        kernels.folder,
    )
