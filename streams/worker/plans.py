"""What the compiled decoders know of a table, and the buffers that they decode into."""

import math
from typing import Annotated

import numpy as np

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import Memory, viewer
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Ints
from fleetfuse.fusion.model.sensors import SENSOR_COUNT
from fleetfuse.schemas import frames
from fleetfuse.schemas.tables import ATTITUDE, GNSS, GYRO, IMU, INPUTS, Table

MOST_BYTES = 2**18  # of a message that compiled code decodes, and the size of each buffer
MOST_FIELDS = 14  # that have a Protobuf tag of one byte
NAME_WORDS = 4
LENGTH_DELIMITED = 2  # Protobuf's wire type
FIRST_GYRO = IMU.fields.index(GYRO[0])  # its three fields are the last

as_stamps, as_floats, as_doubles, as_bytes = map(viewer, ("i8", "f4", "f8", "u1"))


class Plan(Record):
    """A table's fields, of which the first is the time, and where a message has each."""

    fields: int
    value_bytes: int
    is_gnss: bool
    is_imu: bool
    is_attitude: bool
    low: Annotated[Floats, MOST_FIELDS]
    high: Annotated[Floats, MOST_FIELDS]
    required: Annotated[Ints, MOST_FIELDS]
    starts: Annotated[Ints, MOST_FIELDS]
    sizes: Annotated[Ints, MOST_FIELDS]
    scales: Annotated[Floats, MOST_FIELDS]  # the usual ones, in a frame
    name_sizes: Annotated[Ints, MOST_FIELDS]
    names: Annotated[Ints, MOST_FIELDS, NAME_WORDS]  # their bytes


class Unpacked(Record):
    """One message's samples, with a buffer for each sensor."""

    plans: Annotated[Plan, SENSOR_COUNT]
    buffers: Annotated[Ints, SENSOR_COUNT]  # their addresses
    sizes: Annotated[Ints, SENSOR_COUNT]  # the bytes in use
    columns: int  # the address of one more, for JSON's numbers
    # Of each field of a frame's block: its number or where its bytes start, and where they end.
    starts: Annotated[Ints, frames.SCALES_FIELD + 1]
    ends: Annotated[Ints, frames.SCALES_FIELD + 1]


@kernel
def says_something(plan: Plan, samples: Memory, count: int) -> bool:
    """Whether no fix is at 0°, 0°, and every attitude has an angle."""
    sound = True
    for index in range(count if plan.is_gnss or plan.is_attitude else 0):
        a, b, c = as_doubles(samples, 8 * (index * plan.fields + 1), 3)
        has_angle = math.isfinite(a) or math.isfinite(b) or math.isfinite(c)
        sound &= (a != 0.0 or b != 0.0) if plan.is_gnss else has_angle
    return sound


def _fill_plan(plan: Plan, table: Table) -> None:
    """That of a table with a column of text stays without fields, and so decodes nothing."""
    if table.numbers != table.columns:
        return
    plan.fields, plan.is_gnss, plan.is_imu = len(table.fields), table is GNSS, table is IMU
    plan.value_bytes, plan.is_attitude = table.dtype[1].itemsize, table is ATTITUDE
    plan.scales[1 : plan.fields] = frames.SCALES[table.name]
    plan.name_sizes[: plan.fields] = list(map(len, table.fields))
    plan.names.view(f"S{8 * NAME_WORDS}")[: plan.fields, 0] = table.fields
    for field, column in enumerate(table.columns, 1):
        plan.low[field], plan.high[field] = column.low, column.high
        plan.required[field] = column.required


def prepare(out: Unpacked) -> list[memoryview]:
    """Give it plans and buffers. The caller keeps the buffers, of which each sensor's is first."""
    buffers = [np.empty(MOST_BYTES, np.uint8) for _ in range(SENSOR_COUNT + 1)]
    *out.buffers[:], out.columns = (each.ctypes.data for each in buffers)
    for plan, table in zip(out.plans, INPUTS.values(), strict=True):
        _fill_plan(plan, table)
    return [each.data for each in buffers]
