"""Straight-line vector code from plain Python, which runs once, while a kernel is compiled.

Its loops and lists leave no trace in the machine code. So one formula serves matrices of any size,
and numba need not infer the types of its hundreds of products, which would take minutes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from snfrun.kernels.jit import kernel
from snfrun.kernels.simd import LANES, Vector
from snfrun.theories.gauge.groups import Group


class Real:
    """A float32 vector. Arithmetic on it emits instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _emit(self, name: str, other: "Real | float") -> "Real":
        value = other.value if isinstance(other, Real) else self.value.type([other] * LANES)
        return Real(
            self.builder, getattr(self.builder, name)(self.value, value, flags=["contract"])
        )

    def __add__(self, other: "Real | float") -> "Real":
        return self._emit("fadd", other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._emit("fsub", other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._emit("fmul", other)

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value))

    def inverse_root(self) -> "Real":
        kind = self.value.type
        name = f"llvm.sqrt.v{LANES}f32"
        sqrt = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), name
        )
        root = self.builder.call(sqrt, [self.value])
        return Real(self.builder, self.builder.fdiv(kind([1.0] * LANES), root))


class Memory:
    """A pointer to float32 vectors."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer = builder, pointer

    def _at(self, index: int) -> Any:
        return self.builder.gep(self.pointer, [ir.IntType(64)(index)])

    def __getitem__(self, index: int) -> Real:
        return Real(self.builder, self.builder.load(self._at(index)))

    def __setitem__(self, index: int, real: Real) -> None:
        self.builder.store(real.value, self._at(index))

    def prefetch(self, count: int) -> None:
        """Ask for so many vectors to be brought into the cache."""
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        for index in range(0, count, max(1, 16 // LANES)):  # a cache line holds 16 numbers
            address = self.builder.bitcast(self._at(index), cgutils.voidptr_t)
            self.builder.call(call, [address, word(0), word(3), word(1)])


def unrolled(formula: Callable[..., Real | None], *fixed: Any) -> Any:
    """`formula(*fixed, ...)` for kernels to call with pointers. Its result is as annotated."""
    returns = formula.__annotations__["return"] is Real

    @intrinsic
    def call(_: Any, *pointers: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.function.attributes.alignstack = 4 * LANES  # or spills straddle cache lines
            memories = [Memory(builder, p) for p in cgutils.unpack_tuple(builder, args[0])]
            result = formula(*fixed, *memories)
            return result.value if result else context.get_dummy_value()

        result = Vector(types.float32) if returns else types.none
        return result(types.StarArgTuple.from_types(pointers)), emit

    return call


def kernel_of(group: Group) -> Callable[[Callable[..., Any]], Any]:
    """`kernel`, with the group in the function's name.

    Machine code is linked by name, so the cached code of two groups must share none.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{group.name}"
        return kernel(function)

    return decorate
