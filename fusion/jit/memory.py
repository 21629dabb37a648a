"""Operations on raw memory that kernels need and numba lacks. Nothing here allocates.

Compiled code that serves many vehicles reaches their memory by its address. Whoever notes an
address keeps the memory alive, and notes it again after resizing it.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from fleetfuse.fusion.jit.records import CACHE_LINE, Record

PAGE = 4096  # bytes
_BYTES_HEADER = bytes.__basicsize__ - 1  # CPython keeps a bytes object's content after this much

Memory = bytes | bytearray | NDArray[np.uint8]
Values = TypeVar("Values", bound=tuple[Any, ...])
Kind = TypeVar("Kind", bound=Record)


def _array_of(dtype: Any) -> Any:
    return types.Array(numba.from_dtype(np.dtype(dtype)), 1, "C")


def _view(context: Any, builder: Any, dtype: Any, data: Any, count: Any) -> Any:
    view = context.make_array(_array_of(dtype))(context, builder)
    data, size = builder.bitcast(data, view.data.type), count.type(np.dtype(dtype).itemsize)
    populate_array(view, data, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return view._getvalue()


def viewer(dtype: Any) -> Any:
    """A function `(memory, start, count)` that gives that many elements from that byte on.

    It gives fewer if the memory ends before them.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory, start, count = values
        source = context.make_array(signature.args[0])(context, builder, memory)
        size = builder.mul(source.nitems, count.type(signature.args[0].dtype.bitwidth // 8))
        room = builder.sdiv(builder.sub(size, start), count.type(np.dtype(dtype).itemsize))
        count = builder.select(builder.icmp_signed("<", room, count), room, count)
        data = builder.gep(builder.bitcast(source.data, cgutils.voidptr_t), [start])
        return _view(context, builder, dtype, data, count)

    def view(_: Any, memory: Any, start: Any, count: Any) -> Any:
        return _array_of(dtype)(memory, types.int64, types.int64), generate

    return intrinsic(view)


def address_in(memory: bytes | bytearray) -> int:
    """Of its first byte. This is for Python."""
    if isinstance(memory, bytes):
        return id(memory) + _BYTES_HEADER
    return ctypes.addressof(ctypes.c_char.from_buffer(memory)) if len(memory) else 0


def bytes_at(address: int, size: int) -> bytes:
    """A copy. This is for Python."""
    return ctypes.string_at(address, size)


def array_at(dtype: Any) -> Any:
    """A function `(address, count)` that gives that many elements."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.inttoptr(values[0], cgutils.voidptr_t)
        return _view(context, builder, dtype, data, values[1])

    def view(_: Any, address: Any, count: Any) -> Any:
        return _array_of(dtype)(types.int64, types.int64), generate

    return intrinsic(view)


def record_at(kind: type[Kind]) -> Callable[[int], Kind]:
    """A function that gives the record at an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    def view(_: Any, address: Any) -> Any:
        return kind._numba_type_(types.int64), generate

    function: Callable[[int], Kind] = intrinsic(view)
    return function


def on_stack(kind: type[Kind]) -> Callable[[], Kind]:
    """A function that gives a record of zeros, which lasts until its caller returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = kind.layout.itemsize
        words = cgutils.alloca_once(builder, ir.ArrayType(cgutils.intp_t, size // 8))
        cgutils.memset(builder, words, cgutils.intp_t(size), 0)
        return builder.bitcast(words, context.get_value_type(signature.return_type))

    function: Callable[[], Kind] = intrinsic(lambda _: (kind._numba_type_(), generate))
    return function


def slicer(named: type, dtypes: Sequence[Any]) -> Any:
    """A function `(arrays, starts, ends)` of three tuples, that gives a named tuple of views.

    The nth view has the nth dtype, and its start and end count elements of that. They are trusted.
    """
    result = types.BaseTuple.from_types([_array_of(dtype) for dtype in dtypes], named)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        views, parts = [], (cgutils.unpack_tuple(builder, value) for value in values)
        for dtype, array, start, end in zip(dtypes, *parts, strict=True):
            source = context.make_array(signature.args[0].dtype)(context, builder, array)
            offset = builder.mul(start, start.type(np.dtype(dtype).itemsize))
            data = builder.gep(builder.bitcast(source.data, cgutils.voidptr_t), [offset])
            views.append(_view(context, builder, dtype, data, builder.sub(end, start)))
        return context.make_tuple(builder, result, views)

    def cut(_: Any, arrays: Any, starts: Any, ends: Any) -> Any:
        return result(arrays, starts, ends), generate

    return intrinsic(cut)


def _replaced(_: Any, values: Any, index: Any, value: Any) -> Any:
    """A tuple with one element replaced. Kernels have no other way to build one in a loop."""
    kind = types.unliteral(values)
    kind = types.UniTuple(types.unliteral(kind[0]), len(kind))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, at, new = arguments
        old = enumerate(cgutils.unpack_tuple(builder, whole))
        parts = [builder.select(builder.icmp_signed("==", at, at.type(n)), new, x) for n, x in old]
        return context.make_tuple(builder, kind, parts)

    return kind(kind, types.int64, kind.dtype), generate


def _copy_record(_: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.raw_memcpy(builder, *values, cgutils.intp_t(target.size), 1)
        return context.get_dummy_value()

    return (types.none(target, source), generate) if target == source else None


def _copy_array(_: Any, target: Any, source: Any) -> Any:
    """Copy as much of a contiguous array as fits into the start of another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to = context.make_array(target)(context, builder, values[0])
        given = context.make_array(source)(context, builder, values[1])
        fits = builder.icmp_signed("<", given.nitems, to.nitems)
        count = builder.select(fits, given.nitems, to.nitems)
        cgutils.raw_memcpy(builder, to.data, given.data, count, to.itemsize)
        return context.get_dummy_value()

    is_usable = target.dtype == source.dtype and target.is_c_contig and source.is_c_contig
    return (types.none(target, source), generate) if is_usable else None


def _move_down(_: Any, array: Any, start: Any) -> Any:
    """Move the elements from `start` on to the front of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        source, count = builder.gep(whole.data, [values[1]]), builder.sub(whole.nitems, values[1])
        cgutils.raw_memmove(builder, whole.data, source, count, whole.itemsize)
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


def _prefetch(_: Any, record: Any) -> Any:
    """Ask for all of a record at once. In a large fleet none of it is still in the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start = builder.bitcast(values[0], cgutils.voidptr_t)
        # Across the pages first, so that their addresses are translated side by side.
        for offset in sorted(range(0, record.size, CACHE_LINE), key=lambda at: at % PAGE):
            line = builder.gep(start, [cgutils.intp_t(offset)])
            builder.call(prefetch, [line, *map(cgutils.int32_t, (0, 2, 1))])  # read, L2, data
        return context.get_dummy_value()

    return types.none(record), generate


def _call_entry(_: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled function that gives two integers, by the address of a `compiler.entry`.

    Called by name, it would be compiled once more into each of its callers.
    """
    result = types.UniTuple(types.int64, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, arguments.types
        pointer = convention.get_function_type(result, kinds).as_pointer()
        function, operands = builder.inttoptr(values[0], pointer), values[1]
        operands = cgutils.unpack_tuple(builder, operands)
        return convention.call_function(builder, function, result, kinds, operands)[1]

    return result(types.int64, arguments), generate


replaced: Callable[[Values, int, Any], Values] = intrinsic(_replaced)
copy_record: Any = intrinsic(_copy_record)
copy_array: Any = intrinsic(_copy_array)
move_down: Any = intrinsic(_move_down)
prefetch: Any = intrinsic(_prefetch)
call_entry: Any = intrinsic(_call_entry)
memory_at, words_at = array_at("u1"), array_at("i8")
