"""The way of the usual message, from a fetch's bytes to settled rows, with no Python in between.

`take_messages` stops before anything unusual, of which it has then changed nothing: a new vehicle,
NMEA, a sample out of order, a full page. `GeneralPath` handles that one. The rows, counters and
refusals are the same whichever of the two takes a message.
"""

from typing import Annotated

import numpy as np

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import copy_array, memory_at, words_at
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.samples import SOLUTION, Sample, Samples
from fleetfuse.fusion.model.sensors import NEVER, SAMPLE_WORDS, SENSOR_COUNT, SLOT
from fleetfuse.fusion.ordering.live import is_held_up, run_live, set_live_row
from fleetfuse.fusion.ordering.running import Scratch, timeline_at
from fleetfuse.fusion.ordering.settling import Settling, begin_settling, give_out, settle_in_memory
from fleetfuse.fusion.ordering.timeline import ROW_WORDS, completed_window, is_routine, take_in
from fleetfuse.schemas.tables import SOLUTIONS
from fleetfuse.streams.store.history import EVERY_US
from fleetfuse.streams.store.pages import Page, append, has_room
from fleetfuse.streams.store.sink import TABLES
from fleetfuse.streams.worker.activity import (
    Activity,
    Directory,
    activity_at,
    find,
    note_located,
    note_moved,
    position_is_due,
    summarise,
)
from fleetfuse.streams.worker.merge import NO_TOPIC, Cursors, head, next_topic
from fleetfuse.streams.worker.plans import Unpacked, as_bytes, prepare
from fleetfuse.streams.worker.positions import POSITION
from fleetfuse.streams.worker.unpacking import unpack

SOLUTIONS_TABLE = TABLES.index(SOLUTIONS)
ROW_BYTES = SOLUTION.itemsize
NO_ROW = np.full(ROW_WORDS, NEVER)
NOBODY = -1  # in place of an owner


class Pass(Record):
    """What the kernels here work with, beside a partition. One serves a whole worker."""

    now_us: int  # the broker's time
    ahead_us: int  # that a stamp may be of that
    silence_us: int  # when the next vehicle may fall silent
    samples: Annotated[Ints, SENSOR_COUNT]  # tallies, for the caller to take
    solutions: int
    settling: Settling
    unpacked: Unpacked


class Buffers:
    """A `Pass`, and the rest of the memory that the kernels here work in."""

    def __init__(self, ahead_us: int) -> None:
        self.work = Pass()
        self.work.ahead_us, self._memory = ahead_us, prepare(self.work.unpacked)
        self.positions, self.left = np.empty(0, POSITION), np.empty(0, np.int64)
        self.packed_positions = memoryview(b"")

    def make_room(self, vehicles: int) -> None:
        """For what `locate_moved` and `show_settled` give."""
        if vehicles > len(self.left):
            self.positions, self.left = (
                np.empty(2 * vehicles, POSITION),
                np.empty(2 * vehicles, np.int64),
            )
            self.packed_positions = self.positions.view(np.uint8).data


@kernel
def decode(work: Pass, topic: int, message: Sample, now_us: int) -> bool:
    value = memory_at(message.value, max(message.value_size, 0))
    return unpack(work.unpacked, topic, message.forms, value, now_us + work.ahead_us)


@kernel
def can_accept(out: Unpacked, activity: Activity, page: Page) -> bool:
    line, size, count = timeline_at(activity.parts.timeline), 0, 0
    for slot in range(SENSOR_COUNT):
        words = words_at(out.buffers[slot], out.sizes[slot] // 8)
        if len(words) and not is_routine(line, slot, words):
            return False
        size, count = size + out.sizes[slot], count + len(words) // SAMPLE_WORDS[slot]
    return count <= activity.room and has_room(page, size, SENSOR_COUNT)


@kernel
def accept(work: Pass, activity: Activity, page: Page) -> None:
    """Give the decoded samples to their vehicle, and to the archive."""
    line, out = timeline_at(activity.parts.timeline), work.unpacked
    activity.last_message_us = work.now_us
    for slot in range(SENSOR_COUNT):
        words = words_at(out.buffers[slot], out.sizes[slot] // 8)
        if len(words):
            take_in(line, slot, words, work.now_us)
            append(page, slot, activity.owner, memory_at(out.buffers[slot], out.sizes[slot]))
            activity.room -= len(words) // SAMPLE_WORDS[slot]
            work.samples[slot] += len(words) // SAMPLE_WORDS[slot]


@kernel
def settle(work: Pass, activity: Activity, page: Page, scratch: Scratch) -> bool:
    """Write the rows of a window that is complete. False if `work.settling` is left unfinished."""
    line, settling = timeline_at(activity.parts.timeline), work.settling
    stamps_us = completed_window(line, work.now_us)
    if stamps_us[SLOT.gnss] == NEVER:
        return True
    begin_settling(settling, scratch, stamps_us)
    if not (
        activity.runs_filter and settle_in_memory(activity.parts, settling, scratch, stamps_us)
    ):
        return False
    rows = scratch[2][: settling.rows]
    is_new_hour = line.settled.clock.time_us // EVERY_US != activity.snapshot_us // EVERY_US
    if (
        activity.has_alerts
        or (is_new_hour and len(rows))
        or not has_room(page, len(rows) * ROW_BYTES, 1)
    ):
        return False
    rows = rows[give_out(line, rows) :]
    if len(rows):
        append(
            page,
            SOLUTIONS_TABLE,
            activity.owner,
            as_bytes(rows, 0, len(rows) * ROW_BYTES),
        )
        work.solutions += len(rows)
    return True


@entry
def take_messages(
    work: Pass, cursors: Cursors, directory: Directory, page: Page, scratch: Scratch
) -> int:
    """Gives the owner whose settling it left unfinished, or `NOBODY`."""
    while True:
        topic, time_ms = next_topic(cursors)
        if topic == NO_TOPIC or time_ms * 1000 >= work.silence_us:
            return NOBODY
        message, now_us = head(cursors.topics[topic]), max(work.now_us, time_ms * 1000)
        address = find(directory, message)
        activity = activity_at(address)
        if not (
            address
            and activity.takes_messages
            and decode(work, topic, message, now_us)
            and can_accept(work.unpacked, activity, page)
        ):
            return NOBODY
        cursors.topics[topic].taken += 1
        work.now_us = now_us
        accept(work, activity, page)
        note_moved(directory, address)
        if not settle(work, activity, page, scratch):
            return activity.owner


@kernel
def note_position(activity: Activity, position: Sample, cause_us: int) -> None:
    position.owner, position.cause_us = activity.owner, cause_us
    copy_array(position.row[:], timeline_at(activity.parts.timeline).live_row[:])


@entry
def locate_moved(
    directory: Directory, now_us: int, scratch: Scratch, positions: Samples, left: Ints
) -> tuple[int, int]:
    """Empty the list of the moved. Gives the number of new positions, and of the owners `left`.

    Those are due a position that takes `Vehicle.live`.
    """
    found = unusual = 0
    for address in words_at(directory.moved, directory.moved_count):
        activity = activity_at(address)
        activity.has_moved = False
        if not (activity.active and position_is_due(activity)):
            continue
        if not activity.runs_filter or is_held_up(timeline_at(activity.parts.timeline)):
            left[unusual], unusual = activity.owner, unusual + 1
            continue
        if run_live(activity.parts, scratch, now_us):
            note_position(activity, positions[found], activity.last_message_us)
            found += 1
        note_located(activity)
    directory.moved_count = 0
    return found, unusual


@entry
def show_settled(directory: Directory, positions: Samples) -> int:
    """While catching up: the moved vehicles' last settled rows, which take no work to find."""
    found = 0
    for address in words_at(directory.moved, directory.moved_count):
        activity = activity_at(address)
        if activity.active and set_live_row(timeline_at(activity.parts.timeline), NO_ROW):
            note_position(activity, positions[found], activity.last_message_us)
            summarise(activity)
            found += 1
    return found
