"""Which of each sensor's waiting samples belong to a step.

The queues come as arrays of 64-bit words, so that one loop serves all sensors. A cursor is the
index of a sensor's first unread sample.
"""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import replaced, slicer
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import (
    ALL_NEVER,
    FOREVER,
    SAMPLE_WORDS,
    SENSOR_COUNT,
    SENSORS,
    BySensor,
    Stamps,
)
from fleetfuse.fusion.model.state import State

Queues = tuple[Ints, ...]
Cursors = tuple[int, ...]

# Padded with -1 to one length, which a kernel needs to index them.
_MOST_ERRORS = max(len(sensor.stamp_errors) for sensor in SENSORS)
STAMP_ERRORS = tuple((*s.stamp_errors, *[-1] * _MOST_ERRORS)[:_MOST_ERRORS] for s in SENSORS)

# From queues and two cursors for each to the typed samples between them, as in `due.imu`.
samples_between = slicer(BySensor, [s.kernel_dtype or s.dtype for s in SENSORS])


@kernel
def stamp_offset_us(state: State, slot: int) -> int:
    """A sensor's stamp less the GNSS time of the same event."""
    offset = 0.0
    for element in STAMP_ERRORS[slot]:
        if element >= 0:
            offset += state.estimate[element]
    return round(offset * 1e6) + (state.clock.step_us if STAMP_ERRORS[slot][0] >= 0 else 0)


@kernel
def stamp_at(queues: Queues, slot: int, cursor: int) -> int:
    words, at = queues[slot], cursor * SAMPLE_WORDS[slot]
    return int(words[at]) if at < len(words) else FOREVER


@kernel
def find_cursors(state: State, queues: Queues) -> Cursors:
    cursors = ALL_NEVER
    for slot in range(SENSOR_COUNT):
        stamps = queues[slot][:: SAMPLE_WORDS[slot]]
        cursors = replaced(cursors, slot, first_above(stamps, state.clock.read_us[slot]))
    return cursors


@kernel
def next_sample_us(state: State, queues: Queues, cursors: Cursors) -> int:
    """When the earliest unread sample was true, on the GNSS clock."""
    earliest_us = FOREVER
    for slot in range(SENSOR_COUNT):
        true_us = stamp_at(queues, slot, cursors[slot]) - stamp_offset_us(state, slot)
        earliest_us = min(earliest_us, true_us)
    return earliest_us


@kernel
def stamps_at(state: State, time_us: int) -> Stamps:
    """What each sensor's clock shows at a GNSS time."""
    stamps_us = ALL_NEVER
    for slot in range(SENSOR_COUNT):
        stamps_us = replaced(stamps_us, slot, time_us + stamp_offset_us(state, slot))
    return stamps_us


@kernel
def is_within(stamps_us: Stamps, limits_us: Stamps) -> bool:
    within = True
    for slot in range(SENSOR_COUNT):
        within &= stamps_us[slot] <= limits_us[slot]
    return within


@kernel
def read_up_to(state: State, queues: Queues, cursors: Cursors, stamps_us: Stamps) -> Cursors:
    """Count everything up to these stamps as read, and give the cursors after it."""
    read_us = state.clock.read_us
    for slot in range(SENSOR_COUNT):
        read_us[slot], cursor = max(read_us[slot], stamps_us[slot]), cursors[slot]
        while stamp_at(queues, slot, cursor) <= read_us[slot]:
            cursor += 1
        cursors = replaced(cursors, slot, cursor)
    return cursors
