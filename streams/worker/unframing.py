"""Decoding and screening the usual frame in one compiled pass.

As with `unpacking`, the result is exactly that of `frames.decode` and `screen`, and any frame with
something to drop, sort or refuse is left to those two.
"""

import math

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import Memory, memory_at
from fleetfuse.fusion.jit.vectors import Floats, Ints
from fleetfuse.fusion.model.sensors import SAMPLE_WORDS, SENSOR_COUNT
from fleetfuse.schemas.frames import (
    INTERVALS_FIELD,
    SCALES_FIELD,
    START_FIELD,
    TICK_FIELD,
    VERSION,
    VERSION_FIELD,
)
from fleetfuse.schemas.screening import EARLIEST_US
from fleetfuse.streams.worker.plans import (
    FIRST_GYRO,
    LENGTH_DELIMITED,
    MOST_BYTES,
    Plan,
    Unpacked,
    as_doubles,
    as_floats,
    as_stamps,
    says_something,
)

VARINT = 0  # Protobuf's wire type
BAD = -1  # in place of a position
MOST_VARINT_BYTES = 9  # which cannot overflow
MOST_BLOCKS = 100  # in a frame that is decoded here
LONGEST = 2**31  # tick or interval, so that their product cannot overflow
SCALES = 1e-6, 1e12  # the range in which no value underflows or overflows a float


@kernel
def varint(value: Memory, at: int) -> tuple[int, int]:
    """An unsigned number, and the position after it."""
    number = 0
    for count in range(0 if at == BAD else min(MOST_VARINT_BYTES, len(value) - at)):
        number |= (value[at + count] & 0x7F) << 7 * count
        if value[at + count] < 0x80:
            return number, at + count + 1
    return 0, BAD


@kernel
def read_field(value: Memory, at: int) -> tuple[int, int, int]:
    """A field's tag, its number or where its bytes start, and the position after it."""
    tag, after_tag = varint(value, at)
    number, start = varint(value, after_tag)
    if start == BAD or after_tag > at + 2 or (tag & 7 != VARINT and start > after_tag + 4):
        return 0, 0, BAD
    if tag & 7 == VARINT:
        return tag, number, start
    is_sound = tag & 7 == LENGTH_DELIMITED and number <= len(value) - start
    return tag, start, start + number if is_sound else BAD


@kernel
def find_fields(out: Unpacked, plan: Plan, block: Memory) -> bool:
    """Each must be one of this sensor's, and be given once."""
    for field in range(SCALES_FIELD + 1):
        out.starts[field] = out.ends[field] = 0
    at = 0
    while at < len(block):
        tag, start, at = read_field(block, at)
        field = tag >> 3
        is_number = field in (START_FIELD, TICK_FIELD)
        is_packed = field == SCALES_FIELD or 0 <= field - INTERVALS_FIELD < plan.fields
        is_known = is_number if tag & 7 == VARINT else is_packed
        if at == BAD or not is_known or out.ends[field]:
            return False
        out.starts[field], out.ends[field] = start, at
    return True


@kernel
def read_stamps(out: Unpacked, block: Memory, stamps: Ints, after_us: int, latest_us: int) -> bool:
    intervals = block[out.starts[INTERVALS_FIELD] : out.ends[INTERVALS_FIELD]]
    time_us, tick_us, at, interval = out.starts[START_FIELD], max(out.starts[TICK_FIELD], 1), 0, 1
    if not (after_us < time_us <= latest_us and tick_us < LONGEST):
        return False
    stamps[0], sound = time_us, True
    for index in range(1, len(stamps)):
        if len(intervals):
            interval, at = varint(intervals, at)
        stamps[index] = time_us = time_us + interval * tick_us
        sound &= (interval > 0) & (interval < LONGEST) & (time_us <= latest_us)
    return sound and at == len(intervals)


@kernel
def read_column(plan: Plan, field: int, changes: Memory, scale: float, target: Floats) -> bool:
    """An impossible value of an optional column becomes NaN."""
    low, high, total, at, read = plan.low[field], plan.high[field], 0, 0, 0
    value, sound = math.nan, SCALES[0] <= scale <= SCALES[1]
    for index in range(len(target)):
        if 0 <= at < len(changes):
            zigzag, at = varint(changes, at)
            total, read = total + ((zigzag >> 1) ^ -(zigzag & 1)), read + 1
            value = total / scale if low <= total / scale <= high else math.nan
        sound &= not (plan.required[field] and math.isnan(value))
        target[index] = value
    return sound and at == len(changes) and (read <= 1 or read == len(target))


@kernel
def read_block(out: Unpacked, slot: int, block: Memory, latest_us: int) -> bool:
    """Append a block's samples to its sensor's buffer."""
    plan, used, words = out.plans[slot], out.sizes[slot], SAMPLE_WORDS[slot]
    if plan.fields == 0 or (plan.is_imu and used) or not find_fields(out, plan, block):
        return False
    count, buffer = 0, memory_at(out.buffers[slot], MOST_BYTES)
    for byte in block[out.starts[INTERVALS_FIELD + 1] : out.ends[INTERVALS_FIELD + 1]]:
        count += byte < 0x80
    size, scale_bytes = 8 * words * count, out.ends[SCALES_FIELD] - out.starts[SCALES_FIELD]
    if not 0 < size <= MOST_BYTES - used or scale_bytes not in (0, 8 * (plan.fields - 1)):
        return False
    after_us = as_stamps(buffer, used - 8 * words, 1)[0] if used else EARLIEST_US - 1
    stamps = as_stamps(buffer, used, words * count)[::words]
    sound, gyro_bytes = read_stamps(out, block, stamps, after_us, latest_us), 0
    for field in range(INTERVALS_FIELD + FIRST_GYRO, INTERVALS_FIELD + plan.fields):
        gyro_bytes += out.ends[field] - out.starts[field]
    scales = as_doubles(block, out.starts[SCALES_FIELD], scale_bytes // 8)
    for field in range(1, plan.fields):
        changes = block[out.starts[INTERVALS_FIELD + field] : out.ends[INTERVALS_FIELD + field]]
        scale = scales[field - 1] if scale_bytes else plan.scales[field]
        if not plan.is_imu:
            doubles = as_doubles(buffer, used, words * count)[field::words]
            sound &= read_column(plan, field, changes, scale, doubles)
            continue
        floats = as_floats(buffer, 0, 2 * words * count)[1 + field :: 2 * words]
        if field >= FIRST_GYRO and gyro_bytes == 0:
            sound &= scale > 0.0 and math.isfinite(scale)
            for index in range(count):
                floats[index] = 0.0
        else:
            sound &= read_column(plan, field, changes, scale, floats)
    out.sizes[slot] += size
    return sound and says_something(plan, buffer[used:], count)


@kernel
def unframe(out: Unpacked, value: Memory, latest_us: int) -> bool:
    """Add a frame's samples to `out`, or say that it is unusual."""
    tag, version, at = read_field(value, 0)
    blocks = 0
    if at == BAD or tag != VERSION_FIELD << 3 | VARINT or version != VERSION:
        return False
    while at < len(value) and blocks < MOST_BLOCKS:
        tag, start, at = read_field(value, at)
        slot, blocks = (tag >> 3) - VERSION_FIELD - 1, blocks + 1
        if at == BAD or tag & 7 != LENGTH_DELIMITED or not 0 <= slot < SENSOR_COUNT:
            return False
        if not read_block(out, slot, value[start:at], latest_us):
            return False
    return blocks > 0 and at == len(value)
