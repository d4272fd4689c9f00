"""A SIMD vector type for numba: one value for each of the LANES trajectories of a tile.

Arithmetic on it is emitted as LLVM vector instructions, so a kernel is vectorised by
construction, on any CPU. Scalars take the vector's type, so a literal never widens float32.
The only fast-math licence is to fuse a multiply with an add: NaN and infinity propagate.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

MAX_LANES = 16
LANES = MAX_LANES if "+avx512f" in get_host_cpu_features() else 8
ALIGNMENT = 8 * MAX_LANES

# Names for annotations. These values exist only inside compiled code.
Vec: TypeAlias = Any  # LANES numbers
Field: TypeAlias = Any  # a pointer to vectors, one per site
Array: TypeAlias = np.ndarray[Any, Any]

_CONTRACT = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """An array that `vectors` may point into."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _common(*kinds: Any) -> Vector | None:
    found = {kind for kind in kinds if isinstance(kind, Vector)}
    return found.pop() if len(found) == 1 else None


def _binary(op: Callable[..., Any], real: str | None, integer: str | None) -> None:
    comparison = real in ("<", "<=", ">", "!=", "==")

    @type_callable(op)
    def _type(context: Any) -> Any:
        return lambda a, b: (
            (vector := _common(a, b)) and (Vector(types.boolean) if comparison else vector)
        )

    @lower_builtin(op, Vector, Vector)
    @lower_builtin(op, Vector, types.Number)
    @lower_builtin(op, types.Number, Vector)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector: Any = _common(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        a, b = (_broadcast(context, builder, value, kind, vector) for value, kind in pairs)
        if comparison:
            floats = isinstance(vector.dtype, types.Float)
            return (builder.fcmp_ordered if floats else builder.icmp_signed)(real, a, b)
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, str(real))(a, b, flags=_CONTRACT)
        return getattr(builder, str(integer))(a, b)


for _definition in (
    (operator.add, "fadd", "add"),
    (operator.iadd, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", None),
    (operator.and_, None, "and_"),
    (operator.xor, None, "xor"),
    (operator.lshift, None, "shl"),
    (operator.rshift, None, "lshr"),
    (operator.lt, "<", None),
    (operator.le, "<=", None),
    (operator.gt, ">", None),
    (operator.eq, "==", None),
    (operator.ne, "!=", None),
):
    _binary(*_definition)


def _llvm_call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, [value])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), lambda context, builder, signature, args: _llvm_call(builder, "sqrt", args[0])


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return x(x), lambda context, builder, signature, args: _llvm_call(builder, "fabs", args[0])


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    vector: Any = _common(a, b)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        yes = _broadcast(context, builder, args[1], a, vector)
        return builder.select(args[0], yes, _broadcast(context, builder, args[2], b, vector))

    return vector(condition, a, b), emit


@intrinsic
def lane_bits(_: Any, condition: Any) -> Any:
    """An integer with a bit for each lane in which the condition holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(condition), emit


@intrinsic
def full(_: Any, value: Any, dtype: Any) -> Any:
    """The same scalar in every lane."""
    vector = Vector(dtype.instance_type)
    return vector(value, dtype), lambda context, builder, signature, args: _broadcast(
        context, builder, args[0], value, vector
    )


@intrinsic
def lane_index(_: Any) -> Any:
    kind = ir.VectorType(ir.IntType(64), LANES)
    return Vector(types.uint64)(), lambda *_: kind(list(range(LANES)))


@intrinsic
def convert(_: Any, x: Any, dtype: Any) -> Any:
    """Each lane's value in another type: uint64 → int32 → float32 → float64."""
    vector = Vector(dtype.instance_type)
    method = {types.int32: "trunc", types.float32: "sitofp", types.float64: "fpext"}[vector.dtype]
    return vector(x, dtype), lambda context, builder, signature, args: getattr(builder, method)(
        args[0], context.get_value_type(vector)
    )


@intrinsic
def reinterpret(_: Any, x: Any, dtype: Any) -> Any:
    """Each lane's bits, read as another type of the same size."""
    vector = Vector(dtype.instance_type)
    return vector(x, dtype), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(vector)
    )


@intrinsic
def dot(_: Any, scalars: Any, values: Any) -> Any:
    """Σ scalars[i] · values[i], for a tuple of scalars and one of vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for a, b in zip(*(cgutils.unpack_tuple(builder, arg) for arg in args), strict=True):
            a = _broadcast(context, builder, a, scalars.dtype, values.dtype)
            term = builder.fmul(a, b, flags=_CONTRACT)
            total = term if total is None else builder.fadd(total, term, flags=_CONTRACT)
        return total

    return values.dtype(scalars, values), emit


@intrinsic
def add_scaled(_: Any, totals: Any, factor: Any, values: Any) -> Any:
    """The tuple of totals[i] + factor · values[i]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = (cgutils.unpack_tuple(builder, args[i]) for i in (0, 2))
        terms = [builder.fmul(args[1], value, flags=_CONTRACT) for value in new]
        sums = [builder.fadd(a, b, flags=_CONTRACT) for a, b in zip(old, terms, strict=True)]
        return context.make_tuple(builder, totals, sums)

    return totals(totals, factor, values), emit


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """A pointer to an aligned array's data, as vectors. Indexing it is unchecked."""
    pointer = types.CPointer(Vector(array.dtype))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, context.get_value_type(pointer))

    return pointer(array), emit


@intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer, `count` vectors further on."""
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(
        args[0], [args[1]]
    )


@intrinsic
def vectors_of(_: Any, pointer: Any, dtype: Any) -> Any:
    """The same memory, as vectors of another type."""
    kind = types.CPointer(Vector(dtype.instance_type))
    return kind(pointer, dtype), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def scalars(_: Any, pointer: Any) -> Any:
    """The same memory, number by number: lane l of vector x is at x · LANES + l."""
    kind = types.CPointer(pointer.dtype.dtype)
    return kind(pointer), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(kind)
    )
