"""JSON messages: a table's columns as arrays, or as plain numbers for one sample."""

import codecs
import functools
import json
import math
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from schemas.errors import Refusal
from schemas.tables import Samples, Table

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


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
    columns = {name: samples[name].tolist() for name in table.dtype.names or ()}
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


def as_record(table: Table, vehicle_id: str, sample: Any) -> dict[str, Any]:
    """One row of an output table, as it is published."""
    time_us, *values = sample.item()
    record = {"vehicle_id": vehicle_id, "time": iso_time(time_us), "time_us": time_us}
    for column, value in zip(table.columns, values, strict=True):
        if column.labels:
            record[column.name] = column.labels[value]
        elif math.isnan(value):
            record[column.name] = None
        else:
            record[column.name] = round(value, 4) if column.kind == "f4" else value
    return record
