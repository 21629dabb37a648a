"""Arithmetic on whole rows of the covariance, as single vector instructions.

LLVM leaves the equivalent loops scalar, because it cannot prove that two fields of one record do
not overlap. They are most of the filter's cost.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.error_state import SIZE

_ROW = ir.VectorType(ir.DoubleType(), SIZE)
_PACKED_ROW = ir.ArrayType(ir.DoubleType(), SIZE)  # a vector's size is rounded up; this is not


def add_scaled(target: Floats, source: Floats, factor: float) -> None:
    target += source * factor


def scale(target: Floats, factor: float) -> None:
    target *= factor


def clear(target: Floats) -> None:
    target[:] = 0.0


def inner(a: Floats, b: Floats) -> float:
    return float(a @ b)


def combine(target: Floats, weights: Floats, matrix: Floats) -> None:
    """The weighted sum of a matrix's rows. Rows with no weight cost nothing."""
    target[:] = weights @ matrix


def _address(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return builder.bitcast(
        context.make_array(kind)(context, builder, array).data, _ROW.as_pointer()
    )


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_ROW, None), value, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), SIZE), None)
    return builder.shuffle_vector(first, first, everywhere)


def _call(builder: Any, name: str, result: Any, operands: list[Any], **flags: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{SIZE}f64")
    return builder.call(function, operands, **flags)


def _generate_add_scaled(builder: Any, target: Any, source: Any, factor: Any) -> None:
    operands = [
        builder.load(source, align=8),
        _spread(builder, factor),
        builder.load(target, align=8),
    ]
    builder.store(_call(builder, "fmuladd", _ROW, operands), target, align=8)


def _generate_scale(builder: Any, target: Any, factor: Any) -> None:
    scaled = builder.fmul(builder.load(target, align=8), _spread(builder, factor))
    builder.store(scaled, target, align=8)


def _generate_clear(builder: Any, target: Any) -> None:
    builder.store(ir.Constant(_ROW, None), target, align=8)


def _generate_inner(builder: Any, a: Any, b: Any) -> Any:
    operands = [
        ir.DoubleType()(0.0),
        builder.fmul(builder.load(a, align=8), builder.load(b, align=8)),
    ]
    return _call(builder, "vector.reduce.fadd", ir.DoubleType(), operands, fastmath=("reassoc",))


def _generate_combine(builder: Any, target: Any, weights: Any, matrix: Any) -> None:
    mask = ir.IntType(SIZE)
    used = builder.fcmp_unordered("!=", builder.load(weights, align=8), ir.Constant(_ROW, None))
    left = cgutils.alloca_once_value(builder, builder.bitcast(used, mask))
    total = cgutils.alloca_once_value(builder, ir.Constant(_ROW, None))
    with cgutils.for_range(builder, builder.ctpop(builder.load(left))):
        bits = builder.load(left)
        index = builder.cttz(bits, cgutils.true_bit)
        builder.store(builder.and_(bits, builder.sub(bits, mask(1))), left)
        numbers = builder.bitcast(weights, ir.DoubleType().as_pointer())
        row = builder.gep(builder.bitcast(matrix, _PACKED_ROW.as_pointer()), [index])
        weight = builder.load(builder.gep(numbers, [index]))
        _generate_add_scaled(builder, total, builder.bitcast(row, _ROW.as_pointer()), weight)
    builder.store(builder.load(total), target, align=8)


def _compile_as(function: Callable[..., Any], generate: Callable[..., Any], result: Any) -> None:
    """Make kernels that call `function` get the instructions of `generate` instead."""
    type_callable(function)(lambda _: _typer(function, result))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            _address(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        value = generate(builder, *operands)
        return context.get_dummy_value() if value is None else value

    lower_builtin(function, types.VarArg(types.Any))(lower)


def _typer(function: Callable[..., Any], result: Any) -> Callable[..., Any]:
    @functools.wraps(function)
    def typer(*kinds: Any) -> Any:
        usable = (k == types.float64 or getattr(k, "is_c_contig", False) for k in kinds)
        return result if all(usable) else None

    return typer


_compile_as(add_scaled, _generate_add_scaled, types.none)
_compile_as(scale, _generate_scale, types.none)
_compile_as(clear, _generate_clear, types.none)
_compile_as(inner, _generate_inner, types.float64)
_compile_as(combine, _generate_combine, types.none)
