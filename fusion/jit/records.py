"""Flat blocks of memory with named, typed fields, shared by Python and the kernels.

A subclass of `Record` lists its fields as annotations: `float`, `int`, `bool`, `Vec`, `Mat`,
another record, `Annotated[Floats, *shape]`, the same of `Ints`, or `Annotated[a record, count]`.
Kernels get it by reference.
"""

import ctypes
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

import numpy as np
from numba import types
from numba.extending import models, register_model, typeof_impl
from numpy.typing import NDArray

from fleetfuse.fusion.jit.vectors import Floats, Ints, Mat, Vec

CACHE_LINE = 64  # bytes; a row of the covariance that straddles lines is slower

_VEC = types.NamedUniTuple(types.float64, 3, Vec)
_LEAVES = {
    float: (np.dtype("f8"), types.float64),
    int: (np.dtype("i8"), types.int64),
    bool: (np.dtype("?"), types.boolean),
    Vec: (np.dtype(("f8", 3)), _VEC),
    Mat: (np.dtype(("f8", (3, 3))), types.NamedUniTuple(_VEC, 3, Mat)),
}


class _RecordType(types.Record):  # type: ignore[misc]
    """numba's record, but with fields of types that numpy has no name for."""

    def __init__(self, name: str, fields: list[tuple[str, Any]], layout: np.dtype[Any]) -> None:
        self._layout = layout
        super().__init__(fields, layout.itemsize, aligned=True)
        self.name = name

    def __repr__(self) -> str:
        """numba's spells out every field, which took much of the time of compiling."""
        return str(self.name)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._layout

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()


register_model(_RecordType)(models.RecordModel)


def _describe(annotation: Any) -> tuple[np.dtype[Any], Any]:
    """A field's type for numpy and for numba."""
    if get_origin(annotation) is Annotated:
        element, shape = get_args(annotation)[0], get_args(annotation)[1:]
        dtype, compiled = _describe({Ints: int, Floats: float}.get(element, element))
        return np.dtype((dtype, shape)), types.NestedArray(compiled, shape)
    if issubclass(annotation, Record):
        return annotation.layout, annotation._numba_type_
    return _LEAVES[annotation]


def _accessor(name: str, annotation: Any) -> property:
    """Python's view of a field; kernels read the memory itself."""

    def get(record: "Record") -> Any:
        value = record.as_array()[name][0]
        if annotation is Vec:
            return Vec(*value.tolist())
        if annotation is Mat:
            return Mat(*(Vec(*row) for row in value.tolist()))
        return value

    def put(record: "Record", value: Any) -> None:
        record.as_array()[name][0] = value

    return property(get, put)


def _alignment(annotation: Any) -> int:
    return int(getattr(annotation, "ALIGNMENT", 1 if annotation is bool else 8))


def _laid_out(fields: dict[str, Any], alignment: int) -> Any:
    formats, offsets, end = [_describe(annotation)[0] for annotation in fields.values()], [], 0
    for annotation, kind in zip(fields.values(), formats, strict=True):
        offsets.append(end + -end % _alignment(annotation))
        end = offsets[-1] + kind.itemsize
    size = end + -end % alignment
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


_Structure: Any = ctypes.Structure


class _Layout(type(_Structure)):  # type: ignore[misc]
    def __init__(self, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        if bases == (ctypes.Structure,):
            return
        fields = dict(self.__annotations__) | dict(self.MORE_FIELDS)
        described = {field: _describe(annotation) for field, annotation in fields.items()}
        self.ALIGNMENT: int = max([self.ALIGNMENT, *map(_alignment, fields.values())])
        layout = _laid_out(fields, self.ALIGNMENT)
        scalars = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
        members: list[tuple[str, Any]] = []
        end = 0
        for field, annotation in fields.items():
            members.append((f"_before_{field}", ctypes.c_char * (layout.fields[field][1] - end)))
            if annotation in scalars or isinstance(annotation, _Layout):
                members.append((field, scalars.get(annotation, annotation)))
            elif get_origin(annotation) is Annotated and isinstance(annotation.__origin__, _Layout):
                members.append((field, annotation.__origin__ * annotation.__metadata__[0]))
            else:
                members.append((f"_{field}", ctypes.c_char * layout[field].itemsize))
                setattr(self, field, _accessor(field, annotation))
            end = layout.fields[field][1] + layout[field].itemsize
        members.append(("_after", ctypes.c_char * (layout.itemsize - end)))
        self._fields_ = members
        self.layout = layout
        offsets: Any = layout.fields
        compiled = [
            (f, {"type": kind[1], "offset": offsets[f][1]}) for f, kind in described.items()
        ]
        self._numba_type_ = _RecordType(f"{self.__module__}.{name}", compiled, layout)


class Record(_Structure, metaclass=_Layout):  # type: ignore[misc]
    """Starts as all zeros."""

    ALIGNMENT = 8  # bytes; it holds inside another record, and for one from `on_boundary`
    MORE_FIELDS: ClassVar[tuple[tuple[str, Any], ...]] = ()  # names and types, where computed
    layout: ClassVar[np.dtype[Any]]
    _numba_type_: ClassVar[Any]

    @property
    def data(self) -> Self:
        """Where numba looks for a record's memory."""
        return self

    def as_array(self) -> NDArray[Any]:
        """The same memory, as a structured array of one element."""
        memory: Any = self
        return np.frombuffer(memory, self.layout)

    @property
    def address(self) -> int:
        """For `memory.record_at`."""
        return ctypes.addressof(self)

    def bytes_of(self, field: str) -> bytes:
        """The memory of an array. This is far quicker than a view of it."""
        member = getattr(type(self), f"_{field}")
        return ctypes.string_at(ctypes.addressof(self) + member.offset, member.size)

    @classmethod
    def on_boundary(cls) -> Self:
        memory = bytearray(ctypes.sizeof(cls) + cls.ALIGNMENT)
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        record: Self = cls.from_buffer(memory, -address % cls.ALIGNMENT)
        return record

    def copy(self) -> Self:
        return self.copy_of(self)

    @classmethod
    def copy_of(cls, memory: Any) -> Self:
        copy: Self = cls.from_buffer_copy(memory)
        return copy


typeof_impl.register(Record)(lambda record, _: record._numba_type_)


def leaves(records: NDArray[Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """The dotted name and a view of every field of a structured array, however deeply nested."""
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from leaves(records[name], f"{prefix}{name}.")
        else:
            yield prefix + name, records[name]
