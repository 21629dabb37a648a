"""One vehicle's filter at three times, and what each message does to them.

    ──────● settled ──────● rollback point ──────● speculative ┄┄┄○ live row
          complete        end of a window        probably complete

The *settled* state has read only what is below the watermarks, so its rows never change. The
*speculative* state runs ahead on what has arrived, and leaves a copy, the *rollback point*, at the
end of a window. A sample that turns up behind the speculative state takes it back to the rollback
point, or to the settled state. If none does, the rollback point becomes the settled state, the
speculative rows up to it are given out, and no sample is filtered twice.

Speculation only saves work: without it the settled state reaches the same bits by itself.
"""

from typing import Annotated

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import (
    Memory,
    copy_array,
    copy_record,
    move_down,
    replaced,
    viewer,
    words_at,
)
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.samples import SOLUTION
from fleetfuse.fusion.model.sensors import (
    ADDED_WORDS,
    ALL_NEVER,
    NAN_WORD,
    NEVER,
    SAMPLE_WORDS,
    SENSOR_COUNT,
    SLOT,
    Stamps,
)
from fleetfuse.fusion.model.state import STEP_US, State
from fleetfuse.fusion.ordering.eras import is_misdated
from fleetfuse.fusion.ordering.watermarks import (
    Watermarks,
    complete_us,
    final_stamp_us,
    observe,
    slowest_awaited_us,
)

REMEMBERED_MESSAGES = 64  # of each sensor by checksum, to tell a resend from late data
APPENDED, REPEATED, MISDATED = -1, -2, -3  # answers of `take_in`
SPARE = 1.3  # times the memory that a queue needed at the end of a window, beyond which it is cut
KEPT_NEED = 0.94  # from one window to the next; frames and windows are seldom in step
LEAST_SPARE_BYTES = 2560  # that are worth giving back
LARGE_QUEUE_BYTES = 2**17  # 40 s of an IMU at 100 Hz, which only a backlog leaves waiting
MIXER = 0x2545_F491_4F6C_DD1D  # for checksums: odd, with its bits well spread
ROW_WORDS = SOLUTION.itemsize // 8  # the first is the time

as_words = viewer("i8")


class Fill(Record):
    """Where a sensor's queue is, and how much of it is in use."""

    address: int
    size: int  # bytes
    needed: int  # of those, at the end of the last few windows
    count: int  # of samples in memory
    newest_us: int
    spilled_us: int  # the first stamp that waits outside memory
    flushed_us: int  # how far the last flush read


class Timeline(Record):
    """The fields that every message touches come first, so that they share cache lines."""

    wait_us: int
    reorder_us: int
    window_us: int
    window_end_us: int  # of the next window to settle
    alarm_us: int  # by when the speculative state had an alarm event that is not yet settled
    has_speculative: bool
    has_rollback: bool
    speculative_read_us: Annotated[Ints, SENSOR_COUNT]  # a copy from its clock
    kept_rows: int  # of the speculative state
    kept_from_us: int  # since when it has kept all its rows, and had no alarm event
    written_us: int  # the last row given out
    watermarks: Watermarks
    fills: Annotated[Fill, SENSOR_COUNT]
    messages: Annotated[Ints, SENSOR_COUNT]  # how many have come
    written_row: Annotated[Ints, ROW_WORDS]  # each with the time `NEVER` until there is one
    live_row: Annotated[Ints, ROW_WORDS]
    checksums: Annotated[Ints, SENSOR_COUNT, REMEMBERED_MESSAGES]
    speculative: State
    rollback: State
    settled: State


@kernel
def note_speculative(line: Timeline) -> None:
    for slot in range(SENSOR_COUNT):
        line.speculative_read_us[slot] = line.speculative.clock.read_us[slot]


@kernel
def checksum_of(words: Ints, slot: int) -> int:
    """An added field counts only if it has a value, so checksums from before it still match."""
    width, original = SAMPLE_WORDS[slot], SAMPLE_WORDS[slot] - ADDED_WORDS[slot]
    count = len(words) // width
    total = count * original
    for sample in range(count):
        for field in range(width):
            word = words[sample * width + field]
            if field < original or word != NAN_WORD:
                total = (total ^ word ^ total >> 32) * MIXER
    return total


@kernel
def is_remembered(line: Timeline, slot: int, checksum: int) -> bool:
    found = False
    for other in line.checksums[slot]:
        found |= other == checksum
    return found


@kernel
def remember(line: Timeline, slot: int, checksum: int) -> None:
    line.checksums[slot, line.messages[slot] % REMEMBERED_MESSAGES] = checksum
    line.messages[slot] += 1


@kernel
def roll_back(line: Timeline, slot: int, stamp_us: int) -> None:
    """Undo whatever speculation ran past a new sample."""
    if not (line.has_speculative and stamp_us <= line.speculative_read_us[slot]):
        return
    if line.has_rollback and stamp_us > line.rollback.clock.read_us[slot]:
        copy_record(line.speculative, line.rollback)
        note_speculative(line)
        line.kept_from_us = min(line.kept_from_us, line.rollback.clock.time_us)
    else:
        line.has_speculative = line.has_rollback = False


@kernel
def era_reference_us(line: Timeline, first_us: int) -> int:
    """A stamp in the vehicle's era. `first_us` is that of a message, which may be the first."""
    if line.watermarks.newest_us != NEVER:
        return line.watermarks.newest_us
    if line.settled.clock.last_fix_us != 0:
        return line.settled.clock.last_fix_us
    for slot in range(SENSOR_COUNT):
        if line.watermarks.sensors[slot].unconfirmed_us != NEVER:
            return int(line.watermarks.sensors[slot].unconfirmed_us)
    return first_us


@kernel
def is_of_another_era(line: Timeline, stamps: Ints) -> bool:
    reference_us = era_reference_us(line, stamps[0])
    return is_misdated(stamps[0], reference_us) or is_misdated(stamps[-1], reference_us)


@kernel
def fits_at_end(line: Timeline, slot: int, words: Ints) -> bool:
    """Whether these samples are in time, follow all that wait, and have room behind them."""
    fill, after_us = line.fills[slot], line.settled.clock.read_us[slot]
    has_room = 8 * (SAMPLE_WORDS[slot] * fill.count + len(words)) <= fill.size
    return bool(has_room and words[0] > max(after_us, fill.newest_us, fill.flushed_us))


@kernel
def is_routine(line: Timeline, slot: int, words: Ints) -> bool:
    """Whether `take_in` would only append these samples. Nothing is noted."""
    stamps = words[:: SAMPLE_WORDS[slot]]
    is_in_memory = (
        line.watermarks.sensors[slot].is_used and stamps[-1] < line.fills[slot].spilled_us
    )
    return is_in_memory and fits_at_end(line, slot, words) and not is_of_another_era(line, stamps)


@kernel
def take_in(line: Timeline, slot: int, words: Ints, arrival_us: int) -> int:
    """Note a message whose samples are in order, and append them if that is all there is to do.

    Otherwise give the number that are late, and leave the rest to the caller and `note_inserted`.
    A `MISDATED` message is not noted at all.
    """
    fill, width = line.fills[slot], SAMPLE_WORDS[slot]
    stamps, checksum, late = words[::width], checksum_of(words, slot), 0
    if is_of_another_era(line, stamps):
        return MISDATED
    observe(line.watermarks, slot, stamps, arrival_us, line.wait_us)
    while late < len(stamps) and stamps[late] <= line.settled.clock.read_us[slot]:
        late += 1
    if (late or stamps[-1] >= fill.spilled_us) and is_remembered(line, slot, checksum):
        return REPEATED
    remember(line, slot, checksum)
    if not fits_at_end(line, slot, words):
        return late
    copy_array(words_at(fill.address + 8 * width * fill.count, len(words)), words)
    fill.count, fill.newest_us = fill.count + len(stamps), stamps[-1]
    roll_back(line, slot, stamps[0])
    return APPENDED


@entry
def take_packed(line: Timeline, slot: int, message: Memory, arrival_us: int) -> int:
    return take_in(line, slot, as_words(message, 0, len(message)), arrival_us)


@entry
def note_inserted(line: Timeline, slot: int, first_us: int) -> None:
    roll_back(line, slot, first_us)


@entry
def is_new(line: Timeline, slot: int, message: Memory) -> bool:
    """For a sensor that the filter does not use: False if the same message came shortly before."""
    checksum = checksum_of(as_words(message, 0, len(message)), slot)
    if is_remembered(line, slot, checksum):
        return False
    remember(line, slot, checksum)
    return True


@kernel
def all_complete_us(line: Timeline, slowest_us: int) -> Stamps:
    stamps_us = ALL_NEVER
    for slot in range(SENSOR_COUNT):
        own_us = complete_us(
            line.watermarks.sensors[slot], slowest_us, line.reorder_us, line.wait_us
        )
        stamps_us = replaced(stamps_us, slot, own_us)
    return stamps_us


@kernel
def completed_window(line: Timeline, now_us: int) -> Stamps:
    """How far to settle, if another window is complete; else `NEVER` for each sensor.

    The filter steps on the GNSS clock, so the stamp in that slot is where the window ends.
    """
    stamps_us = all_complete_us(line, slowest_awaited_us(line.watermarks, now_us, line.wait_us))
    clock, end_us = line.settled.clock, stamps_us[SLOT.gnss]
    for slot in range(SENSOR_COUNT):
        end_us = min(end_us, stamps_us[slot] - (clock.read_us[slot] - clock.time_us))
    if clock.time_us < line.alarm_us <= end_us:  # an alert does not wait for the window to end
        line.alarm_us = NEVER
    elif end_us < line.window_end_us:
        return ALL_NEVER
    else:
        end_us -= end_us % line.window_us
        line.window_end_us = end_us + line.window_us
    return replaced(stamps_us, SLOT.gnss, end_us)


@entry
def without_waiting(line: Timeline) -> tuple[Stamps, int]:
    """How far each sensor is complete if none is waited for, and the last stamp that counts."""
    return all_complete_us(line, line.watermarks.newest_us), final_stamp_us(line.watermarks)


@kernel
def settle_rollback_point(line: Timeline, stamps_us: Stamps) -> int:
    """Make it the settled state if it read nothing past these stamps, and give its rows' end."""
    clock, is_complete = line.rollback.clock, line.has_rollback
    for slot in range(SENSOR_COUNT):
        is_complete &= clock.read_us[slot] <= stamps_us[slot]
    if not (is_complete and line.kept_from_us <= line.settled.clock.time_us < clock.time_us):
        return NEVER
    copy_record(line.settled, line.rollback)
    line.has_rollback = False
    return clock.time_us + STEP_US


@kernel
def drop_read(line: Timeline) -> int:
    """Remove the samples that the settled state has read.

    Gives a bit for each queue that has far more memory than it needs, as after a backlog.
    """
    oversized = 0
    for slot in range(SENSOR_COUNT):
        fill, width, start = line.fills[slot], SAMPLE_WORDS[slot], 0
        words = words_at(fill.address, fill.count * width)
        while start < len(words) and words[start] <= line.settled.clock.read_us[slot]:
            start += width
        if start:
            move_down(words, start)
            lately = int(fill.needed * KEPT_NEED) if fill.needed < LARGE_QUEUE_BYTES else 0
            fill.count, fill.needed = fill.count - start // width, max(8 * len(words), lately)
            oversized |= (
                fill.size > min(SPARE * fill.needed + LEAST_SPARE_BYTES, LARGE_QUEUE_BYTES)
            ) << slot
    return oversized
