"""Arithmetic on rows of a fixed length, written in LLVM as single vector instructions.

LLVM leaves the equivalent loops scalar, because it cannot prove that two fields of one record do
not overlap. Unlike the rest of the filter, `add_scaled` fuses its multiply and add where the CPU
can, and `inner` lets LLVM choose the order of its sum. For one type of CPU, both come out the same
in every compilation.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable


class _Instructions:
    """Each method emits one operation. A row is a pointer to a vector of doubles."""

    def __init__(self, builder: Any, length: int) -> None:
        self._builder, self._length = builder, length
        self.vector = ir.VectorType(ir.DoubleType(), length)
        self._zeros = ir.Constant(self.vector, None)

    def add_scaled(self, target: Any, source: Any, factor: Any) -> None:
        operands = [self._load(source), self._spread(factor), self._load(target)]
        self._store(self._call("fmuladd", self.vector, operands), target)

    def scale(self, target: Any, factor: Any) -> None:
        self._store(self._builder.fmul(self._load(target), self._spread(factor)), target)

    def clear(self, target: Any) -> None:
        self._store(self._zeros, target)

    def inner(self, a: Any, b: Any) -> Any:
        operands = [ir.DoubleType()(0.0), self._builder.fmul(self._load(a), self._load(b))]
        return self._call("vector.reduce.fadd", ir.DoubleType(), operands, fastmath=("reassoc",))

    def combine(self, target: Any, weights: Any, matrix: Any) -> None:
        """Loops over the set bits of a mask of the weights that are not zero."""
        builder, mask = self._builder, ir.IntType(self._length)
        packed_row = ir.ArrayType(ir.DoubleType(), self._length)  # a vector's size is rounded up
        used = builder.fcmp_unordered("!=", self._load(weights), self._zeros)
        left = cgutils.alloca_once_value(builder, builder.bitcast(used, mask))
        total = cgutils.alloca_once_value(builder, self._zeros)
        with cgutils.for_range(builder, builder.ctpop(builder.load(left))):
            bits = builder.load(left)
            index = builder.cttz(bits, cgutils.true_bit)
            builder.store(builder.and_(bits, builder.sub(bits, mask(1))), left)
            numbers = builder.bitcast(weights, ir.DoubleType().as_pointer())
            row = builder.gep(builder.bitcast(matrix, packed_row.as_pointer()), [index])
            weight = builder.load(builder.gep(numbers, [index]))
            self.add_scaled(total, builder.bitcast(row, self.vector.as_pointer()), weight)
        self._store(builder.load(total), target)

    def _load(self, row: Any) -> Any:
        return self._builder.load(row, align=8)

    def _store(self, value: Any, row: Any) -> None:
        self._builder.store(value, row, align=8)

    def _spread(self, value: Any) -> Any:
        first = self._builder.insert_element(self._zeros, value, ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), self._length), None)
        return self._builder.shuffle_vector(first, first, everywhere)

    def _call(self, name: str, result: Any, operands: list[Any], **flags: Any) -> Any:
        kind = ir.FunctionType(result, [operand.type for operand in operands])
        full_name = f"llvm.{name}.v{self._length}f64"
        function = cgutils.get_or_insert_function(self._builder.module, kind, full_name)
        return self._builder.call(function, operands, **flags)


def vectorise(function: Callable[..., Any], length: int) -> None:
    """Make kernels that call `function` get the instructions of the same name instead."""
    result = types.float64 if function.__annotations__["return"] is float else types.none

    @functools.wraps(function)
    def typer(*kinds: Any) -> Any:
        usable = (k == types.float64 or getattr(k, "is_c_contig", False) for k in kinds)
        return result if all(usable) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Instructions(builder, length)

        def operand(kind: Any, value: Any) -> Any:
            if not isinstance(kind, types.Array):
                return value
            data = context.make_array(kind)(context, builder, value).data
            return builder.bitcast(data, emit.vector.as_pointer())

        value = getattr(emit, function.__name__)(*map(operand, signature.args, values))
        return context.get_dummy_value() if value is None else value

    type_callable(function)(lambda _: typer)
    lower_builtin(function, types.VarArg(types.Any))(lower)
