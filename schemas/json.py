"""JSON messages: a table's columns as arrays, or as plain numbers for one sample."""

import codecs
import functools
import json
import math
import struct
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec
import numpy as np

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.tables import Samples, Table

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ENCODER = msgspec.json.Encoder()


@functools.lru_cache(maxsize=1024)  # a fleet's rows share their times
def iso_time(time_us: int) -> str:
    return (EPOCH + timedelta(microseconds=time_us)).isoformat().replace("+00:00", "Z")


@functools.cache
def _shape(table: Table) -> Any:
    fields: list[Any] = [("time_us", int | float | list[int | float | None] | None, None)]
    for column in table.columns:
        kind: Any = float if column in table.numbers else str
        fields.append((column.name, kind | list[kind | None] | None, None))
    return msgspec.json.Decoder(msgspec.defstruct(table.name, fields))


def encode(table: Table, samples: Samples) -> bytes:
    columns = {name: samples[name].tolist() for name in table.fields}
    if "satellite" in columns:
        columns["satellite"] = [name.decode() for name in columns["satellite"]]
    return msgspec.json.encode(columns)


def decode(table: Table, value: bytes) -> dict[str, Any]:
    """The columns that are present."""
    decoder = _shape(table)
    try:
        try:
            message = decoder.decode(value.removeprefix(codecs.BOM_UTF8))
        except msgspec.DecodeError:
            # Many encoders write NaN and Infinity, which JSON lacks. They cost one sample only.
            message = msgspec.convert(json.loads(value), decoder.type)
    except (ValueError, RecursionError, OverflowError, msgspec.ValidationError) as error:
        raise Refusal("malformed", f"not a JSON {table.name} message: {error}"[:300]) from None
    return {
        name: values if isinstance(values, list) else [values]
        for name, values in msgspec.structs.asdict(message).items()
        if values is not None
    }


def _packed(code: str, values: Any) -> bytes:
    if not isinstance(values, list):
        return b"" if values is None else struct.pack(code, values)
    packer = struct.Struct(f"{len(values)}{code}")
    try:
        return packer.pack(*values)
    except struct.error:
        return packer.pack(*[math.nan if value is None else value for value in values])


def packed_columns(table: Table, value: bytes) -> list[bytes]:
    """The memory of each numeric field, or nothing if the message is in any way unusual."""
    try:
        return list(map(_packed, table.codes, msgspec.structs.astuple(_shape(table).decode(value))))
    except (msgspec.DecodeError, struct.error, ValueError, RecursionError, OverflowError):
        return []


@functools.cache
def _record_type(table: Table) -> Any:
    times = [column.as_time for column in table.columns if column.as_time]
    return msgspec.defstruct(table.name, ["vehicle_id", "time", *table.fields, *times], gc=False)


def encode_rows(table: Table, vehicle_ids: Sequence[str], rows: Samples) -> list[bytes]:
    """Rows of an output table as they are published, one JSON object each. NaN becomes null."""
    times = rows["time_us"].tolist()
    singles = [column.name for column in table.columns if column.kind == "f4"]
    rounded = np.array([rows[name] for name in singles], float).round(4).tolist()
    columns: list[Any] = [vehicle_ids, map(iso_time, times), times]
    for column in table.columns:
        values = rounded.pop(0) if column.kind == "f4" else rows[column.name].tolist()
        columns.append(map(column.labels.__getitem__, values) if column.labels else values)
    columns += (map(iso_time, rows[c.name].tolist()) for c in table.columns if c.as_time)
    # JSON escapes every line feed in a text.
    return _ENCODER.encode_lines(list(map(_record_type(table), *columns))).split(b"\n")[:-1]
