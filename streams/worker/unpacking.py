"""Decoding and screening the usual message in one compiled pass.

A message is unpacked here if it is well formed, with each column in one piece and given once, every
sample valid, and each later than the one before. The result is exactly that of `messages.decode`
and `screen`. Any other message is left to those two, which also say what is wrong with it.
"""

import math

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, address_in, memory_at
from fleetfuse.fusion.jit.vectors import Floats, Ints
from fleetfuse.fusion.model.sensors import SENSOR_COUNT
from fleetfuse.schemas import json, protobuf
from fleetfuse.schemas.messages import unframed
from fleetfuse.schemas.screening import EARLIEST_US
from fleetfuse.schemas.tables import FRAMES, INPUT_TOPICS, INPUTS
from fleetfuse.streams.kafka.runs import JSON, PROTOBUF
from fleetfuse.streams.worker.json_columns import OPEN, read_columns
from fleetfuse.streams.worker.plans import (
    FIRST_GYRO,
    LENGTH_DELIMITED,
    MOST_BYTES,
    Plan,
    Unpacked,
    as_doubles,
    as_floats,
    as_stamps,
    prepare,
    says_something,
)
from fleetfuse.streams.worker.unframing import unframe

FIRST_FIELD = protobuf.FIRST_FIELD
FRAMES_TOPIC = INPUT_TOPICS.index(FRAMES)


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
def copy_columns(plan: Plan, value: Memory, out: Memory, latest_us: int) -> int:
    """Gives the bytes of samples written, or zero if any is unsound."""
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
    return count * row if sound and says_something(plan, out, count) else 0


@kernel
def unpack(out: Unpacked, topic: int, forms: int, value: Memory, latest_us: int) -> bool:
    """Decode into `out`, or say that it is unusual. `forms` are those that its headers allow."""
    for slot in range(SENSOR_COUNT):
        out.sizes[slot] = 0
    if not 0 < len(value) <= MOST_BYTES:
        return False
    is_json = value[0] == OPEN  # which is no tag of a field in Protobuf
    if not forms & (JSON if is_json else PROTOBUF):
        return False
    if topic == FRAMES_TOPIC:
        return unframe(out, value, latest_us)
    plan, columns = out.plans[topic], memory_at(out.columns, MOST_BYTES) if is_json else value
    if plan.fields and (
        read_columns(plan, value, columns) if is_json else find_columns(plan, value)
    ):
        buffer = memory_at(out.buffers[topic], MOST_BYTES)
        out.sizes[topic] = copy_columns(plan, columns, buffer, latest_us)
    return bool(out.sizes[topic] > 0)


@entry
def unpack_at(
    out: Unpacked, topic: int, forms: int, address: int, size: int, latest_us: int
) -> bool:
    return unpack(out, topic, forms, memory_at(address, size), latest_us)


class FastDecoder:
    """The same for Python. It reuses its buffers, so it is not thread-safe."""

    def __init__(self) -> None:
        self._out = Unpacked()
        self._buffers = prepare(self._out)

    def decode(
        self, topic: str, value: bytes | None, content_type: bytes | None, latest_us: int
    ) -> dict[str, bytes]:
        """Each sensor's packed samples; nothing if the message is unusual."""
        if not (value and len(value) <= MOST_BYTES):
            return {}
        form, body = ("protobuf", value) if topic == FRAMES else unframed(value, content_type)
        if form != "json":
            return self._unpack(topic, PROTOBUF, body, latest_us) if form else {}
        if samples := self._unpack(topic, JSON, body, latest_us):
            return samples
        table = INPUTS[topic]  # it may have keys of its own, for instance
        columns = json.packed_columns(table, body) if table.numbers == table.columns else []
        return self._unpack(topic, PROTOBUF, protobuf.of_columns(columns), latest_us)

    def _unpack(self, topic: str, form: int, value: bytes, latest_us: int) -> dict[str, bytes]:
        number = INPUT_TOPICS.index(topic)
        if not unpack_at(self._out, number, form, address_in(value), len(value), latest_us):
            return {}
        sizes = memoryview(self._out.bytes_of("sizes")).cast("q")
        found = zip(INPUTS, self._buffers, sizes, strict=False)
        return {sensor: buffer[:size].tobytes() for sensor, buffer, size in found if size}
