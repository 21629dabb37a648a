"""One vehicle's filter at three times, and what each message does to them.

    ──────● settled ──────● mark ───────● head ┄┄┄○ live row
          complete        end of a leg  probably complete

The *settled* filter has read only what is complete, so its rows never change. The *head* runs ahead
on what has arrived, and leaves a copy, the *mark*, at the end of a leg. A sample that turns up
behind the head takes it back to the mark, or to the settled filter. If none does, the settled
filter becomes the mark and gives out the head's rows, and no sample is filtered twice.

Head and mark only save work: without them the settled filter reaches the same bits by itself.
"""

from typing import Annotated

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, copy_record, move_down, viewer
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.state import STEP_US, State
from fleetfuse.fusion.ordering.watermarks import (
    NEVER,
    Horizon,
    Stamps,
    awaited_front,
    complete_until,
    last_word,
    observe,
)

REMEMBERED_MESSAGES = 64  # of each sensor by checksum, to tell a resend from late data
UNREAD = 3  # in place of a sensor, for the table that the filter does not read
APPENDED, REPEATED = -1, -2
SPARE = 1.4  # times the memory that a queue needs at the end of a leg
LARGE_QUEUE_BYTES = 2**17
MIXER = 0x2545_F491_4F6C_DD1D  # odd, with its bits well spread

as_words = viewer("i8")


class Fill(Record):
    """How much of a sensor's queue is in use."""

    count: int  # of samples in memory
    words: int  # in a sample, of which the first is its stamp
    newest_us: int
    spilled_us: int  # the first stamp that waits outside memory
    flushed_us: int  # how far the last flush read


class Timeline(Record):
    """What every message touches comes first, and lies together."""

    wait_us: int
    reorder_us: int
    leg_us: int
    due_us: int  # the end of the next leg to settle
    alarm_us: int  # by when the head raised or cleared an alarm that is not yet settled
    has_head: bool
    has_mark: bool
    head_read_us: Annotated[Ints, 3]
    kept_rows: int  # of the head
    kept_from_us: int  # since when it has kept all its rows, and raised or cleared no alarm
    horizon: Horizon
    imu: Fill
    gnss: Fill
    speed: Fill
    messages: Annotated[Ints, UNREAD + 1]
    checksums: Annotated[Ints, UNREAD + 1, REMEMBERED_MESSAGES]
    head: State
    mark: State
    settled: State


@kernel
def read_until(state: State) -> Stamps:
    return state.clock.imu_read_us, state.clock.time_us, state.clock.speed_read_us


@kernel
def note_head(line: Timeline) -> None:
    line.head_read_us[0], line.head_read_us[1], line.head_read_us[2] = read_until(line.head)


@kernel
def checksum_of(words: Ints) -> int:
    total = len(words)
    for word in words:
        total = (total ^ word ^ total >> 32) * MIXER
    return total


@kernel
def is_remembered(line: Timeline, sensor: int, checksum: int) -> bool:
    found = False
    for other in line.checksums[sensor]:
        found |= other == checksum
    return found


@kernel
def remember(line: Timeline, sensor: int, checksum: int) -> None:
    line.checksums[sensor, line.messages[sensor] % REMEMBERED_MESSAGES] = checksum
    line.messages[sensor] += 1


@kernel
def take_back(line: Timeline, sensor: int, stamp_us: int) -> None:
    """Undo whatever ran past a new sample."""
    if not (line.has_head and stamp_us <= line.head_read_us[sensor]):
        return
    if line.has_mark and stamp_us > read_until(line.mark)[sensor]:
        copy_record(line.head, line.mark)
        note_head(line)
        line.kept_from_us = min(line.kept_from_us, line.mark.clock.time_us)
    else:
        line.has_head = line.has_mark = False


@entry
def take_in(line: Timeline, sensor: int, message: Memory, queue: Memory, arrival_us: int) -> int:
    """Note a message whose samples are in order, and append them if that is all there is to do.

    Otherwise give the number that are late, and leave the rest to the caller and `note_inserted`.
    """
    fill, words = (line.imu, line.gnss, line.speed)[sensor], as_words(message, 0, len(message))
    stamps, checksum, late = words[:: fill.words], checksum_of(words), 0
    observe(line.horizon, sensor, stamps, arrival_us, line.wait_us)
    read_us = read_until(line.settled)[sensor]
    while late < len(stamps) and stamps[late] <= read_us:
        late += 1
    if (late or stamps[-1] >= fill.spilled_us) and is_remembered(line, sensor, checksum):
        return REPEATED
    remember(line, sensor, checksum)
    room = as_words(queue, 8 * fill.words * fill.count, len(words))
    if late or stamps[0] <= max(fill.newest_us, fill.flushed_us) or len(room) < len(words):
        return late
    for index in range(len(words)):
        room[index] = words[index]
    fill.count, fill.newest_us = fill.count + len(stamps), stamps[-1]
    take_back(line, sensor, stamps[0])
    return APPENDED


@entry
def note_inserted(line: Timeline, sensor: int, first_us: int) -> None:
    take_back(line, sensor, first_us)


@entry
def is_new(line: Timeline, message: Memory) -> bool:
    """Of a message that the filter does not read: False if it came shortly before."""
    checksum = checksum_of(as_words(message, 0, len(message)))
    if is_remembered(line, UNREAD, checksum):
        return False
    remember(line, UNREAD, checksum)
    return True


@kernel
def complete_after(line: Timeline, awaited_us: int) -> Stamps:
    horizon, reorder_us, wait_us = line.horizon, line.reorder_us, line.wait_us
    return (
        complete_until(horizon.imu, awaited_us, reorder_us, wait_us),
        complete_until(horizon.gnss, awaited_us, reorder_us, wait_us),
        complete_until(horizon.speed, awaited_us, reorder_us, wait_us),
    )


@entry
def completed_leg(line: Timeline, now_us: int) -> Stamps:
    """How far to settle, if another leg is complete; else `NEVER` for each sensor."""
    awaited_us = awaited_front(line.horizon, now_us, line.wait_us)
    imu_us, end_us, speed_us = complete_after(line, awaited_us)
    imu_read_us, time_us, speed_read_us = read_until(line.settled)
    end_us = min(end_us, imu_us - (imu_read_us - time_us), speed_us - (speed_read_us - time_us))
    if time_us < line.alarm_us <= end_us:  # an alert does not wait for the leg to end
        line.alarm_us = NEVER
        return imu_us, end_us, speed_us
    if end_us < line.due_us:
        return NEVER, NEVER, NEVER
    end_us -= end_us % line.leg_us
    line.due_us = end_us + line.leg_us
    return imu_us, end_us, speed_us


@entry
def without_waiting(line: Timeline) -> tuple[Stamps, int]:
    """How far each sensor is complete if none is waited for, and the last stamp that counts."""
    return complete_after(line, line.horizon.lead_us), last_word(line.horizon)


@entry
def adopt_mark(line: Timeline, complete_us: Stamps) -> int:
    """Make the mark the settled filter, if it may be, and give the time at which its rows end."""
    imu_us, time_us, speed_us = read_until(line.mark)
    complete = imu_us <= complete_us[0] and time_us <= complete_us[1] and speed_us <= complete_us[2]
    if not (
        line.has_mark and complete and line.kept_from_us <= line.settled.clock.time_us < time_us
    ):
        return NEVER
    copy_record(line.settled, line.mark)
    line.has_mark = False
    return time_us + STEP_US


@entry
def drop_read(line: Timeline, queues: tuple[Memory, Memory, Memory, Memory]) -> int:
    """Remove the samples that the settled filter has read.

    Gives a bit for each queue that has far more memory than it needs, as after a backlog.
    """
    oversized = 0
    for sensor, fill in enumerate((line.imu, line.gnss, line.speed)):
        words = as_words(queues[sensor], 0, fill.count * fill.words)
        start, read_us = 0, read_until(line.settled)[sensor]
        while start < len(words) and words[start] <= read_us:
            start += fill.words
        if start:
            move_down(words, start)
            fill.count -= start // fill.words
            size = len(queues[sensor])
            oversized |= (size > SPARE * 8 * len(words) or size > LARGE_QUEUE_BYTES) << sensor
    return oversized
