"""Decoding and screening the usual message in one compiled pass.

A message is unpacked here if it is well formed, with each column packed and given once, every
sample valid, and each later than the one before. The result is exactly that of `messages.decode`
and `screen`. Any other message is left to those two, which also say what is wrong with it.
"""

import math
from typing import Annotated

from fleetfuse.fusion.jit.compiler import entry_of, kernel
from fleetfuse.fusion.jit.memory import Memory, viewer
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Ints
from fleetfuse.schemas import frames, json, protobuf
from fleetfuse.schemas.messages import unframed
from fleetfuse.schemas.screening import EARLIEST_US
from fleetfuse.schemas.tables import GNSS, GYRO, IMU, Table

MOST_BYTES = 2**18  # of a message that is unpacked here, and the size of its output buffer
MOST_FIELDS = 14  # that have a tag of one byte
FIRST_FIELD = protobuf.FIRST_FIELD
LENGTH_DELIMITED = 2  # Protobuf's wire type
FIRST_GYRO = IMU.fields.index(GYRO[0])  # its three fields are the last

as_stamps, as_floats, as_doubles = viewer("i8"), viewer("f4"), viewer("f8")


class Plan(Record):
    """A table's fields, of which the first is the time, and where a message has each."""

    fields: int
    value_bytes: int
    is_gnss: bool
    is_imu: bool
    low: Annotated[Floats, MOST_FIELDS]
    high: Annotated[Floats, MOST_FIELDS]
    required: Annotated[Ints, MOST_FIELDS]
    scales: Annotated[Floats, MOST_FIELDS]  # the usual ones, in a frame
    starts: Annotated[Ints, MOST_FIELDS]
    sizes: Annotated[Ints, MOST_FIELDS]


@kernel
def find_columns(plan: Plan, value: Memory) -> bool:
    at = 0
    for field in range(plan.fields):
        plan.starts[field] = plan.sizes[field] = 0
    while at < len(value):
        tag, size, shift, more = int(value[at]), 0, 0, True
        field, at = (tag >> 3) - FIRST_FIELD, at + 1
        if tag & 7 != LENGTH_DELIMITED or not 0 <= field < plan.fields or plan.starts[field]:
            return False
        while more and at < len(value) and shift < 21:
            size, more = size | (value[at] & 0x7F) << shift, value[at] > 0x7F
            at, shift = at + 1, shift + 7
        plan.starts[field], plan.sizes[field], at = at, size, at + size
        if more or at > len(value):
            return False
    return True


@kernel
def copy_stamps(stamps: Ints, target: Ints, latest_us: int) -> bool:
    sound, last_us = True, EARLIEST_US - 1
    for index in range(len(stamps)):
        sound &= stamps[index] > last_us
        target[index] = last_us = stamps[index]
    return bool(sound and last_us <= latest_us)


@kernel
def copy_column(plan: Plan, field: int, values: Floats, target: Floats) -> bool:
    """An impossible value becomes NaN, and -0.0 becomes 0.0: a sample's identity is its bits."""
    low, high, sound = plan.low[field], plan.high[field], len(values) == len(target)
    for index in range(len(target)):
        value = values[index] if index < len(values) else math.nan
        sound &= low <= value <= high
        target[index] = value + 0.0 if low <= value <= high else math.nan
    return sound or not plan.required[field]


@kernel
def unpack(plan: Plan, value: Memory, out: Memory, latest_us: int) -> int:
    """Returns the bytes of samples written, or zero if the message is unusual."""
    if plan.fields == 0 or not find_columns(plan, value):
        return 0
    count, width = plan.sizes[0] // 8, plan.value_bytes
    row = 8 + (plan.fields - 1) * width
    if plan.sizes[0] % 8 or count == 0 or count * row > len(out):
        return 0
    target = as_stamps(out, 0, count * row // 8)[:: row // 8]
    sound = copy_stamps(as_stamps(value, plan.starts[0], count), target, latest_us)
    gyro_bytes = plan.sizes[FIRST_GYRO] + plan.sizes[FIRST_GYRO + 1] + plan.sizes[FIRST_GYRO + 2]
    for field in range(1, plan.fields):
        start, given, first = plan.starts[field], plan.sizes[field], 8 // width + field - 1
        sound &= given == 0 or given == count * width
        if width == 4:
            floats = as_floats(out, 0, count * row // 4)[first :: row // 4]
            if plan.is_imu and field >= FIRST_GYRO and gyro_bytes == 0:
                for index in range(count):
                    floats[index] = 0.0
            else:
                sound &= copy_column(plan, field, as_floats(value, start, given // 4), floats)
        else:
            doubles = as_doubles(out, 0, count * row // 8)[first :: row // 8]
            sound &= copy_column(plan, field, as_doubles(value, start, given // 8), doubles)
    for index in range(count if plan.is_gnss else 0):
        lat, lon = as_doubles(out, index * row + 8, 2)
        sound &= lat != 0.0 or lon != 0.0
    return count * row if sound else 0


_unpack = entry_of(unpack)


def fill_plan(plan: Plan, table: Table) -> None:
    """That of a table with a column of text stays without fields, and so unpacks nothing."""
    if table.numbers == table.columns:
        plan.fields, plan.is_gnss, plan.is_imu = len(table.fields), table is GNSS, table is IMU
        plan.value_bytes = table.dtype[1].itemsize
        plan.scales[1 : plan.fields] = frames.SCALES[table.name]
        for field, column in enumerate(table.columns, 1):
            plan.low[field], plan.high[field] = column.low, column.high
            plan.required[field] = column.required


class FastDecoder:
    """Decodes one table's messages, JSON too. It reuses its buffer, so it is not thread-safe."""

    def __init__(self, table: Table) -> None:
        self._table, self._out = table, bytearray(MOST_BYTES)
        self._view = memoryview(self._out)
        self._plan = Plan()
        fill_plan(self._plan, table)

    def decode(self, value: bytes | None, content_type: bytes | None, latest_us: int) -> bytes:
        """The packed samples; empty if the message is unusual."""
        if not (value and len(value) <= MOST_BYTES and self._plan.fields):
            return b""
        form, value = unframed(value, content_type)
        if form == "json":
            value = protobuf.of_columns(json.packed_columns(self._table, value))
        size = _unpack(self._plan, value, self._out, latest_us) if form else 0
        return self._view[:size].tobytes()
