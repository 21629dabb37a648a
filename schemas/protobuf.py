"""The messages of `proto/fleetfuse/v1/telemetry.proto`.

The descriptors are built from the tables, and a test holds them equal to the file. A packed column
is on the wire what `bytes` would be, so it is read as that and never becomes Python numbers.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, unknown_fields
from google.protobuf.message import DecodeError

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.tables import INPUTS, Samples, Table

Field = descriptor_pb2.FieldDescriptorProto
TYPES = {"<i8": Field.TYPE_SFIXED64, "<f4": Field.TYPE_FLOAT, "<f8": Field.TYPE_DOUBLE}
FIRST_FIELD = 2  # the field number of `time_us`; the other columns follow it


def describe(as_bytes: bool = False) -> descriptor_pb2.FileDescriptorProto:
    file = descriptor_pb2.FileDescriptorProto(
        name="fleetfuse/v1/telemetry.proto", package="fleetfuse.v1", syntax="proto3"
    )
    for table in INPUTS.values():
        message = file.message_type.add(name=table.name.capitalize())
        for number, name in enumerate(table.fields, FIRST_FIELD):
            kind = TYPES.get(table.dtype[name].str, Field.TYPE_STRING)
            kind = Field.TYPE_BYTES if as_bytes else kind
            message.field.add(name=name, number=number, type=kind, label=Field.LABEL_REPEATED)
    return file


@functools.cache
def message_class(table: Table, as_bytes: bool = False) -> Any:
    pool = descriptor_pool.DescriptorPool()
    file = pool.AddSerializedFile(describe(as_bytes).SerializeToString())
    return message_factory.GetMessageClass(file.message_types_by_name[table.name.capitalize()])


def encode(table: Table, samples: Samples) -> bytes:
    message = message_class(table, True)()
    message.time_us.append(samples["time_us"].tobytes())
    for column in table.columns:
        values = samples[column.name]
        if column not in table.numbers:
            getattr(message, column.name).extend(values.tolist())
        elif column.required or not np.isnan(values).all():
            getattr(message, column.name).append(values.tobytes())
    encoded: bytes = message.SerializeToString()
    return encoded


def decode(table: Table, value: bytes) -> dict[str, Any]:
    """The columns that are present."""
    try:
        message = message_class(table, True).FromString(value)
        if len(unknown_fields.UnknownFieldSet(message)):  # perhaps numbers that are not packed
            fields = message_class(table).FromString(value).ListFields()
            return {field.name: list(values) for field, values in fields}
        columns: dict[str, Any] = {}
        for field, parts in message.ListFields():
            kind = table.dtype[field.name]
            if kind.kind == "S":
                columns[field.name] = [part.decode() for part in parts]
            else:
                packed = parts[0] if len(parts) == 1 else b"".join(parts)
                columns[field.name] = np.frombuffer(packed, kind)
    except (DecodeError, ValueError) as error:
        name = f"fleetfuse.v1.{table.name.capitalize()}"
        raise Refusal("malformed", f"neither JSON nor a Protobuf {name}: {error}") from None
    return columns


@functools.lru_cache(maxsize=4096)
def _heading(number: int, size: int) -> bytes:
    """A field's tag, and its length as a varint."""
    digits = [size >> shift & 0x7F for shift in range(0, max(size.bit_length(), 1), 7)]
    return bytes([number << 3 | 2, *(digit | 0x80 for digit in digits[:-1]), digits[-1]])


def of_columns(columns: Iterable[bytes]) -> bytes:
    """The message that has these packed columns, in the order of its table's fields."""
    parts: list[bytes] = []
    for number, column in enumerate(columns, FIRST_FIELD):
        parts += _heading(number, len(column)), column
    return b"".join(parts)
