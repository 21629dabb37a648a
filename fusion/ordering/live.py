"""Running a `Timeline`'s speculative state on, and from there to the newest estimate."""

from typing import NamedTuple

from fleetfuse.fusion.engine.loop import MOST_ROWS_PER_STEP
from fleetfuse.fusion.engine.reading import Queues
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, call_entry, copy_record, prefetch, replaced, viewer
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import (
    ALL_FOREVER,
    FOREVER,
    NEVER,
    SAMPLE_WORDS,
    SENSOR_COUNT,
    SLOT,
    Stamps,
)
from fleetfuse.fusion.model.state import STEP_US, State, Step
from fleetfuse.fusion.model.tuning import TIGHT, Tuning
from fleetfuse.fusion.ordering.timeline import Timeline, as_words, note_speculative
from fleetfuse.fusion.ordering.watermarks import JUMP_US, final_stamp_us, probably_complete_us

LIVE_REACH_US = 15_000_000  # beyond the wait: the longest span of samples that is speculated on
FIX_OVERDUE_US = 1_500_000  # after the usual interval, a fix is no longer expected
NO_FIX_BEFORE = 0.85  # of the usual interval after the last fix, before which none is expected

as_rows = viewer(SOLUTION)


class Workspace(Record):
    """One for each thread."""

    step: Step
    tail: State  # from the speculative state to the live row
    advance: int  # the address of `engine.loop.advance`


class Run(NamedTuple):
    """The arguments of `engine.loop.advance`, but for the state and how far it may go."""

    tuning: Tuning
    space: Workspace
    queues: Queues
    roads: Samples
    rows: Samples  # the newest so far is kept in the first
    no_journal: Floats


@kernel
def advance_a_while(state: State, run: Run, complete_us: Stamps) -> tuple[int, bool]:
    """Gives the number of rows, from `run.rows[1]` on, and whether there may be more to do."""
    step, rows = run.space.step, run.rows[1:]
    arguments = (state, run.tuning, step, run.queues, complete_us, run.roads, rows, run.no_journal)
    count = call_entry(run.space.advance, arguments)[0]
    if count:
        run.rows[0] = rows[count - 1]
    return count, step.event_count > 0 or count + MOST_ROWS_PER_STEP > len(rows)


@kernel
def speculate(line: Timeline, run: Run, kept: Samples, complete_us: Stamps) -> None:
    more = True
    while more:
        count, more = advance_a_while(line.speculative, run, complete_us)
        alarmed = run.space.step.event_count > 0
        if alarmed and line.alarm_us <= line.settled.clock.time_us:
            line.alarm_us = line.speculative.clock.time_us
        if alarmed or line.kept_rows + count > len(kept):
            line.kept_rows, line.kept_from_us = 0, line.speculative.clock.time_us
        else:
            for index in range(count):
                kept[line.kept_rows + index] = run.rows[1 + index]
            line.kept_rows += count
    note_speculative(line)


@kernel
def drop_stale(line: Timeline, kept: Samples) -> None:
    """Forget what the settled state has passed, and the rows of steps that were rolled back."""
    settled_us = line.settled.clock.time_us
    if not line.has_speculative or line.speculative_read_us[SLOT.gnss] < settled_us:
        copy_record(line.speculative, line.settled)
        line.has_speculative, line.has_rollback = True, False
        line.kept_rows, line.kept_from_us = 0, settled_us
    line.has_rollback = line.has_rollback and line.rollback.clock.time_us > settled_us
    rows = kept[: line.kept_rows]
    start = first_above(rows["time_us"], settled_us + STEP_US - 1)
    end = first_above(rows["time_us"], line.speculative.clock.time_us + STEP_US - 1)
    line.kept_rows = end - start
    for index in range(line.kept_rows if start else 0):
        rows[index] = rows[start + index]


@kernel
def speculation_limits(line: Timeline, tuning: Tuning, now_us: int) -> Stamps:
    """As far as each sensor has come, and on to just before the next fix is due."""
    marks, limits_us = line.watermarks, ALL_FOREVER
    for slot in range(SENSOR_COUNT):
        own_us = probably_complete_us(marks, marks.sensors[slot], now_us, line.wait_us)
        limits_us = replaced(limits_us, slot, own_us)
    # In a tunnel, waiting for the next fix would mean a longer run to the live row each second.
    interval = line.speculative.clock.fix_interval
    patience_us = min(line.wait_us, FIX_OVERDUE_US + int(1e6 * interval))
    fixes = marks.sensors[SLOT.ranges if tuning.coupling == TIGHT else SLOT.gnss]
    end_us = probably_complete_us(marks, fixes, now_us, patience_us)
    end_us += int(NO_FIX_BEFORE * 1e6 * interval)
    return replaced(replaced(limits_us, SLOT.ranges, end_us), SLOT.gnss, end_us)


@kernel
def run_ahead(line: Timeline, run: Run, kept: Samples, limits_us: Stamps) -> None:
    """Speculate up to the limits, and leave a rollback point at the first window's end."""
    since_us = max(line.speculative.clock.time_us - 1, line.settled.clock.time_us)
    window_end_us = since_us - since_us % line.window_us + line.window_us
    if not line.has_rollback and window_end_us <= limits_us[SLOT.gnss]:
        speculate(line, run, kept, replaced(limits_us, SLOT.gnss, window_end_us))
        if line.speculative.clock.time_us == window_end_us:
            copy_record(line.rollback, line.speculative)
            line.has_rollback = True
    speculate(line, run, kept, limits_us)


@entry
def is_held_up(line: Timeline, memory: tuple[Memory, ...]) -> bool:
    """Whether the waiting samples are more than `run_live` can take, or not all in memory."""
    end_us, oldest_us = final_stamp_us(line.watermarks), FOREVER
    for slot in range(SENSOR_COUNT):
        if line.fills[slot].spilled_us <= end_us:
            return True
    reach_us = line.wait_us + LIVE_REACH_US
    if end_us - JUMP_US <= line.settled.clock.time_us + reach_us:  # usual, and touches no queue
        return False
    for slot in range(SENSOR_COUNT):
        if line.fills[slot].count:
            oldest_us = min(oldest_us, as_words(memory[slot], 0, 1)[0])
    return end_us - JUMP_US > oldest_us + reach_us


@entry
def run_live(
    line: Timeline,
    tuning: Tuning,
    memory: tuple[Memory, ...],
    kept_memory: Memory,
    roads: Samples,
    scratch: tuple[Workspace, Queues, Samples, Floats],
    now_us: int,
) -> bool:
    """Leave the newest row first in the scratch rows, and say whether there was any.

    `memory` is that of each sensor's queue, and `kept_memory` that of the speculative rows. It is
    not for a vehicle that `is_held_up`.
    """
    prefetch(line.speculative)
    space, queues, rows, no_journal = scratch
    end_us, kept = final_stamp_us(line.watermarks), as_rows(kept_memory, 0, len(kept_memory))
    for slot in range(SENSOR_COUNT):
        width = SAMPLE_WORDS[slot]
        words = as_words(memory[slot], 0, line.fills[slot].count * width)
        queues = replaced(queues, slot, words[: first_above(words[::width], end_us) * width])
    run = Run(tuning, space, queues, roads, rows, no_journal)
    rows[0].time_us = NEVER
    drop_stale(line, kept)
    run_ahead(line, run, kept, speculation_limits(line, tuning, now_us))
    copy_record(space.tail, line.speculative)
    while advance_a_while(space.tail, run, ALL_FOREVER)[1]:
        pass
    return bool(rows[0].time_us != NEVER)
