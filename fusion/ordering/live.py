"""Running a `Timeline`'s speculative state on, and from there to the newest estimate."""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_array, copy_record, prefetch, replaced, words_at
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import ALL_FOREVER, FOREVER, NEVER, SENSOR_COUNT, SLOT, Stamps
from fleetfuse.fusion.model.state import STEP_US, State, has_news
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.ordering.running import (
    Parts,
    Run,
    Scratch,
    advance_a_while,
    rows_at,
    timeline_at,
    tuning_at,
)
from fleetfuse.fusion.ordering.timeline import ROW_WORDS, Timeline, as_words, note_speculative
from fleetfuse.fusion.ordering.watermarks import JUMP_US, final_stamp_us, probably_complete_us

LIVE_REACH_US = 15_000_000  # beyond the wait: the longest span of samples that is speculated on
FIX_OVERDUE_US = 1_500_000  # after the usual interval, a fix is no longer expected
NO_FIX_BEFORE = 0.92  # of the usual interval after the last fix, before which none is expected


@kernel
def advance_live(state: State, run: Run, complete_us: Stamps) -> tuple[int, bool]:
    """As `advance_a_while` from the second row on. The newest so far is kept in the first."""
    count, more = advance_a_while(state, run, complete_us, 1)
    run.rows[0] = run.rows[count]
    return count, more


@kernel
def speculate(line: Timeline, run: Run, complete_us: Stamps) -> None:
    more, kept = True, rows_at(run.parts.kept, run.parts.kept_room)
    while more:
        count, more = advance_live(line.speculative, run, complete_us)
        alarmed = has_news(run.space.step)
        if alarmed and line.alarm_us <= line.settled.clock.time_us:
            line.alarm_us = line.speculative.clock.time_us
        if alarmed or line.kept_rows + count > len(kept):
            line.kept_rows, line.kept_from_us = 0, line.speculative.clock.time_us
        else:
            copy_array(kept[line.kept_rows :], run.rows[1 : 1 + count])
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
    end_us = probably_complete_us(marks, marks.sensors[tuning.fix_slot], now_us, patience_us)
    end_us += int(NO_FIX_BEFORE * 1e6 * interval)
    return replaced(replaced(limits_us, tuning.fix_slot, end_us), SLOT.gnss, end_us)


@kernel
def run_ahead(line: Timeline, run: Run, limits_us: Stamps) -> None:
    """Speculate up to the limits, and leave a rollback point at the first window's end."""
    since_us = max(line.speculative.clock.time_us - 1, line.settled.clock.time_us)
    window_end_us = since_us - since_us % line.window_us + line.window_us
    if not line.has_rollback and window_end_us <= limits_us[SLOT.gnss]:
        speculate(line, run, replaced(limits_us, SLOT.gnss, window_end_us))
        if line.speculative.clock.time_us == window_end_us:
            copy_record(line.rollback, line.speculative)
            line.has_rollback = True
    speculate(line, run, limits_us)


@kernel
def is_held_up(line: Timeline) -> bool:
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
            oldest_us = min(oldest_us, words_at(line.fills[slot].address, 1)[0])
    return end_us - JUMP_US > oldest_us + reach_us


@kernel
def set_live_row(line: Timeline, row: Ints) -> bool:
    """Take this row or, if its time is `NEVER`, a newer settled one. Says whether it changed."""
    changed, is_given = False, row[0] != NEVER
    for index in range(ROW_WORDS if is_given or line.written_row[0] >= line.live_row[0] else 0):
        word = row[index] if is_given else line.written_row[index]
        changed |= line.live_row[index] != word
        line.live_row[index] = word
    return changed


@kernel
def run_live(parts: Parts, scratch: Scratch, now_us: int) -> bool:
    """Bring the live row up to date, and say whether it changed. Not for one that `is_held_up`."""
    line = timeline_at(parts.timeline)
    prefetch(line.speculative)
    run = Run(parts, final_stamp_us(line.watermarks), *scratch)
    run.rows[0].time_us = NEVER
    drop_stale(line, rows_at(parts.kept, parts.kept_room))
    run_ahead(line, run, speculation_limits(line, tuning_at(parts.tuning), now_us))
    copy_record(run.space.tail, line.speculative)
    while advance_live(run.space.tail, run, ALL_FOREVER)[1]:
        pass
    return set_live_row(line, as_words(run.rows, 0, ROW_WORDS))
