"""Arithmetic on rows of a fixed length, written in LLVM as vector instructions.

LLVM leaves the equivalent loops scalar, because it cannot prove that two fields of one record do
not overlap. Unlike numba's own arithmetic, these operations fuse a multiply and an add where the
CPU can, and `inner` lets LLVM choose the order of its last sum. For one type of CPU, both come out
the same in every compilation.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

# Of a piece of a row. LLVM takes a vector whose length is no power of two apart in every loop.
WIDTHS = (8, 4, 2, 1)
DOUBLE = ir.DoubleType()

Pieces = list[Any]  # a row in registers


def _cut(length: int) -> list[tuple[int, Any]]:
    """Where each piece of a row starts, and its type."""
    pieces, start = [], 0
    for width in WIDTHS:
        while start + width <= length:
            pieces.append((start, ir.VectorType(DOUBLE, width)))
            start += width
    return pieces


class _Instructions:
    """Each method emits one operation. A row is a pointer to its first double."""

    def __init__(self, builder: Any, length: int) -> None:
        self._builder, self._length, self._pieces = builder, length, _cut(length)
        self._zeros = [ir.Constant(kind, None) for _, kind in self._pieces]

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call("fmuladd", a.type, [a, b, c])

    def add_scaled(self, target: Any, source: Any, factor: Any) -> None:
        self._store(self._scaled_sum(self._load(target), source, factor), target)

    def scale(self, target: Any, factor: Any) -> None:
        self._store(list(map(self._builder.fmul, self._load(target), self._spread(factor))), target)

    def clear(self, target: Any) -> None:
        self._store(self._zeros, target)

    def inner(self, a: Any, b: Any) -> Any:
        sums: dict[Any, Any] = {}  # for each width
        for x, y in zip(self._load(a), self._load(b), strict=True):
            so_far = sums.get(x.type)
            sums[x.type] = self.multiply_add(x, y, so_far) if so_far else self._builder.fmul(x, y)
        total = DOUBLE(-0.0)
        for each in sums.values():
            total = self._call("vector.reduce.fadd", DOUBLE, [total, each], fastmath=("reassoc",))
        return total

    def combine(self, target: Any, weights: Any, matrix: Any) -> None:
        """Loops over the set bits of a mask of the weights that are not zero."""
        builder, mask = self._builder, ir.IntType(max(self._length, 64))
        used = mask(0)
        for (start, kind), piece in zip(self._pieces, self._load(weights), strict=True):
            bits = builder.fcmp_unordered("!=", piece, ir.Constant(kind, None))
            bits = builder.zext(builder.bitcast(bits, ir.IntType(kind.count)), mask)
            used = builder.or_(used, builder.shl(bits, mask(start)))
        left = cgutils.alloca_once_value(builder, used)
        totals = [cgutils.alloca_once_value(builder, zeros) for zeros in self._zeros]
        with cgutils.for_range(builder, builder.ctpop(used)):
            bits = builder.load(left)
            index = builder.cttz(bits, cgutils.true_bit)
            builder.store(builder.and_(bits, builder.sub(bits, mask(1))), left)
            row = builder.gep(matrix, [builder.mul(index, mask(self._length))])
            weight = builder.load(builder.gep(weights, [index]))
            sums = self._scaled_sum(list(map(builder.load, totals)), row, weight)
            for piece, total in zip(sums, totals, strict=True):
                builder.store(piece, total)
        self._store(list(map(builder.load, totals)), target)

    def _scaled_sum(self, total: Pieces, row: Any, factor: Any) -> Pieces:
        return list(map(self.multiply_add, self._load(row), self._spread(factor), total))

    def _places(self, row: Any) -> list[Any]:
        return [
            self._builder.bitcast(self._builder.gep(row, [cgutils.intp_t(at)]), kind.as_pointer())
            for at, kind in self._pieces
        ]

    def _load(self, row: Any) -> Pieces:
        return [self._builder.load(place, align=8) for place in self._places(row)]

    def _store(self, pieces: Pieces, row: Any) -> None:
        for piece, place in zip(pieces, self._places(row), strict=True):
            self._builder.store(piece, place, align=8)

    def _spread(self, value: Any) -> Pieces:
        builder, index = self._builder, ir.IntType(32)
        first = builder.insert_element(self._zeros[0], value, index(0))
        everywhere = (ir.Constant(ir.VectorType(index, k.count), None) for _, k in self._pieces)
        return [builder.shuffle_vector(first, first, mask) for mask in everywhere]

    def _call(self, name: str, result: Any, operands: list[Any], **flags: Any) -> Any:
        last = operands[-1].type
        full_name = f"llvm.{name}.{'' if last == DOUBLE else f'v{last.count}'}f64"
        kind = ir.FunctionType(result, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(self._builder.module, kind, full_name)
        return self._builder.call(function, operands, **flags)


def vectorise(function: Callable[..., Any], length: int = 1, operation: str = "") -> None:
    """Make kernels that call `function` get an operation instead: by default, that of its name."""
    result = types.float64 if function.__annotations__["return"] in (float, "float") else types.none

    @functools.wraps(function)
    def typer(*kinds: Any) -> Any:
        usable = (isinstance(k, types.Number) or getattr(k, "is_c_contig", False) for k in kinds)
        return result if all(usable) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def operand(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            return context.cast(builder, value, kind, types.float64)

        emit = getattr(_Instructions(builder, length), operation or function.__name__)
        value = emit(*map(operand, signature.args, values))
        return context.get_dummy_value() if value is None else value

    type_callable(function)(lambda _: typer)
    lower_builtin(function, types.VarArg(types.Any))(lower)
