"""Frames: some seconds of all of a vehicle's sensors, as scaled and differenced integers.

`proto/fleetfuse/v1/frame.proto` defines them. The descriptors here are built from the tables, and a
test holds the two equal. Each value is rounded by itself, so a sample has the same bits whichever
frame it comes in.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.protobuf import FIRST_FIELD, Field
from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import INPUTS, MOST_SAMPLES, Samples, Table, satellite_names

VERSION = 1
MOST_BLOCKS = 5000  # in a frame; each takes about as long to read as a hundred samples
# The whole numbers in one unit of each numeric column. A finer step would measure only noise.
SCALES = {
    "imu": (100.0,) * 3 + (10_000.0,) * 3,
    "gnss": (1e7,) * 2 + (100.0,) * 10,
    "speed": (100.0,),
    "ranges": (1000.0,) * 2 + (10.0,) + (1000.0,) * 6,
    "carrier": (1000.0,) * 2 + (10.0,) + (1000.0,) * 6 + (10_000.0, 0.001),
    "attitude": (100.0,) * 6,
}
AVERAGED = ("imu", "speed")  # the sensors that a frame carries as means
MEAN_STAMP_US = 1000  # to which a mean's stamp is rounded, so that an interval fits one byte

# Field numbers: of a frame, whose sensors follow its version; and of a block, around its columns.
VERSION_FIELD = 2
START_FIELD, INTERVALS_FIELD, TICK_FIELD, SCALES_FIELD = 1, FIRST_FIELD, 15, 16
_REQUIRED = {
    table: {"start_us", *(c.name for c in table.columns if c.required)} for table in INPUTS.values()
}


def describe() -> descriptor_pb2.FileDescriptorProto:
    file = descriptor_pb2.FileDescriptorProto(
        name="fleetfuse/v1/frame.proto", package="fleetfuse.v1", syntax="proto3"
    )
    one, many = {"label": Field.LABEL_OPTIONAL}, {"label": Field.LABEL_REPEATED}
    frame = file.message_type.add(name="Frame")
    frame.field.add(name="version", number=VERSION_FIELD, type=Field.TYPE_UINT32, **one)
    for place, table in enumerate(INPUTS.values(), VERSION_FIELD + 1):
        block = file.message_type.add(name=f"{table.name.capitalize()}Block")
        kind = {"type": Field.TYPE_MESSAGE, "type_name": f".{file.package}.{block.name}"}
        frame.field.add(name=table.name, number=place, **kind, **many)
        block.field.add(name="start_us", number=START_FIELD, type=Field.TYPE_INT64, **one)
        block.field.add(name="intervals", number=INTERVALS_FIELD, type=Field.TYPE_UINT64, **many)
        for number, column in enumerate(table.columns, INTERVALS_FIELD + 1):
            if column in table.numbers:
                block.field.add(name=column.name, number=number, type=Field.TYPE_SINT64, **many)
            else:
                block.field.add(name=column.name, number=number, type=Field.TYPE_STRING, **one)
        block.field.add(name="tick_us", number=TICK_FIELD, type=Field.TYPE_UINT64, **one)
        block.field.add(name="scales", number=SCALES_FIELD, type=Field.TYPE_DOUBLE, **many)
    return file


@functools.cache
def frame_class() -> Any:
    file = descriptor_pool.DescriptorPool().AddSerializedFile(describe().SerializeToString())
    return message_factory.GetMessageClass(file.message_types_by_name["Frame"])


def averaged(table: Table, samples: Samples, period_us: int) -> Samples:
    """The mean of each period, stamped at the mean of its stamps. The samples are in time order."""
    if len(samples) == 0:
        return samples
    periods, offsets_us = np.divmod(samples["time_us"], period_us)
    firsts = np.flatnonzero(np.diff(periods, prepend=periods[0] - 1))
    counts = np.diff(firsts, append=len(samples))
    means, unit_us = np.empty(len(firsts), table.dtype), math.gcd(period_us, MEAN_STAMP_US)
    units = np.rint(np.add.reduceat(offsets_us, firsts) / counts / unit_us).astype(np.int64)
    # A mean stays inside its period, and so inside its frame.
    means["time_us"] = periods[firsts] * period_us + np.minimum(
        units * unit_us, period_us - unit_us
    )
    sums = np.add.reduceat(numbers_of(table, np.ascontiguousarray(samples)), firsts, dtype=float)
    numbers_of(table, means)[:] = sums / counts[:, None]
    return means


def _runs(table: Table, samples: Samples) -> Iterator[Samples]:
    """Cut samples into those of one block: in time order, of one signal, with the same nulls."""
    keys = [name for name in ("frequency", "satellite") if name in table.fields]
    samples = samples[np.lexsort([samples[name] for name in ("time_us", *keys)])]
    nulls = np.isnan(numbers_of(table, samples))
    changes = (nulls[1:] != nulls[:-1]).any(axis=1)
    for key in keys:
        changes |= samples[key][1:] != samples[key][:-1]
    return iter(np.split(samples, np.flatnonzero(changes) + 1))


def _fill(block: Any, table: Table, samples: Samples) -> None:
    block.start_us = int(samples["time_us"][0])
    if intervals := np.diff(samples["time_us"]).tolist():
        block.tick_us = tick_us = math.gcd(*intervals) or 1
        if set(intervals) != {tick_us}:
            block.intervals.extend(interval // tick_us for interval in intervals)
    scaled = np.rint(numbers_of(table, samples) * np.array(SCALES[table.name]))
    first = table.numbers[np.isnan(scaled[0]).argmin()]
    for column, values in zip(table.numbers, scaled.T, strict=True):
        if not math.isnan(values[0]):
            whole = (np.maximum(values, 1) if column.low > 0 else values).astype(np.int64)
            changes = (whole[1:] - whole[:-1]).tolist()
            is_held = column is not first and not any(changes)
            getattr(block, column.name).extend([int(whole[0]), *(() if is_held else changes)])
    if table.columns != table.numbers:
        block.satellite = samples["satellite"][0].decode()


def encode(sensors: Mapping[str, Samples]) -> bytes:
    """One frame of screened samples, as they are: `averaged` makes the means."""
    frame = frame_class()(version=VERSION)
    for sensor, samples in sensors.items():
        for run in _runs(INPUTS[sensor], samples) if len(samples) else ():
            _fill(getattr(frame, sensor).add(), INPUTS[sensor], run)
    encoded: bytes = frame.SerializeToString()
    return encoded


class Block(NamedTuple):
    """A block whose columns fit together."""

    table: Table
    samples: int
    fields: dict[str, Any]  # those that are present


def _checked(table: Table, message: Any) -> Block:
    fields = {field.name: value for field, value in message.ListFields()}
    if not fields.keys() >= _REQUIRED[table] and (
        missing := ["start_us"] * ("start_us" not in fields) + table.lacking(fields)
    ):
        raise Refusal("missing_column", f"a block of {table.name} has no {', '.join(missing)}")
    if not (first := next((c.name for c in table.numbers if c.name in fields), None)):
        raise Refusal("missing_column", f"a block of {table.name} has no values")
    count = len(fields[first])
    for column in table.numbers:
        if (given := len(fields.get(column.name, ()))) not in (0, 1, count):
            raise Refusal("ragged", f"{column.name} has {given} values, but {first} has {count}")
    if (given := len(fields.get("intervals", ()))) not in (0, count - 1):
        raise Refusal("ragged", f"{count} samples of {table.name} have {given} intervals")
    if (scales := fields.get("scales")) and not (
        len(scales) == len(table.numbers) and all(0 < scale < math.inf for scale in scales)
    ):
        wanted = f"{len(table.numbers)} scales above zero, or none"
        raise Refusal("malformed", f"a block of {table.name} takes {wanted}")
    return Block(table, count, fields)


def blocks(value: bytes) -> list[Block]:
    """Check a frame without working out its samples. Raises `Refusal`."""
    try:
        frame = frame_class().FromString(value)
    except DecodeError as error:
        raise Refusal("malformed", f"not a Protobuf fleetfuse.v1.Frame: {error}") from None
    if frame.version != VERSION:
        cure = "upgrade fleetfuse" if frame.version else "is it a fleetfuse.v1.Frame?"
        detail = f"the frame has version {frame.version}, and this release reads {VERSION}; {cure}"
        raise Refusal("malformed", detail)
    sensors = [(table, getattr(frame, name)) for name, table in INPUTS.items()]
    if (count := sum(len(messages) for _, messages in sensors)) > MOST_BLOCKS:
        raise Refusal("too_large", f"the frame has {count} blocks; the limit is {MOST_BLOCKS}")
    if count == 0:
        raise Refusal("missing_column", "the frame has no samples")
    found = [_checked(table, message) for table, messages in sensors for message in messages]
    if (count := sum(block.samples for block in found)) > MOST_SAMPLES:
        raise Refusal("too_large", f"the frame has {count} samples; the limit is {MOST_SAMPLES}")
    return found


def _samples(block: Block) -> Samples:
    """Sums that overflow wrap around, and screening then drops what is impossible."""
    table, fields = block.table, block.fields
    samples, ticks = np.empty(block.samples, table.dtype), np.ones(block.samples, np.uint64)
    ticks[0], ticks[1:] = 0, np.array(fields.get("intervals", [1]), np.uint64)
    since_us = (ticks.cumsum() * np.uint64(fields.get("tick_us", 1))).view(np.int64)
    samples["time_us"] = since_us + fields["start_us"]
    for column, scale in zip(table.numbers, fields.get("scales", SCALES[table.name]), strict=True):
        changes = fields.get(column.name)
        with np.errstate(over="ignore"):
            samples[column.name] = (
                np.cumsum(changes[:], dtype=np.int64) / scale if changes else np.nan
            )
    if table.columns != table.numbers:
        samples["satellite"] = satellite_names([fields["satellite"]])[0]
    return samples


def decode(value: bytes) -> dict[str, Samples]:
    """Each sensor's samples as sent, not yet screened. Raises `Refusal`."""
    parts: dict[str, list[Samples]] = {}
    for block in blocks(value):
        parts.setdefault(block.table.name, []).append(_samples(block))
    return {sensor: np.concatenate(each) for sensor, each in parts.items()}
