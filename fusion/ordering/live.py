"""Running a `Timeline`'s head on, and from there to the newest estimate."""

from typing import NamedTuple

from fleetfuse.fusion.engine.loop import MOST_ROWS_PER_STEP
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, call_entry, copy_record, prefetch, viewer
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import GNSS, IMU, KERNEL_RANGES, SOLUTION, SPEED, Samples
from fleetfuse.fusion.model.search import FOREVER, first_after
from fleetfuse.fusion.model.state import STEP_US, State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.ordering.timeline import Timeline, as_words, note_head
from fleetfuse.fusion.ordering.watermarks import JUMP_US, NEVER, Stamps, last_word, likely_front

LIVE_REACH_US = 15_000_000  # beyond the wait: the longest span of samples that the head takes on
FIX_OVERDUE_US = 1_500_000  # after the usual interval
NO_FIX_BEFORE = 0.85  # of the usual interval after the last

as_imu, as_fixes, as_speeds = viewer(IMU), viewer(GNSS), viewer(SPEED)
as_ranges, as_rows = viewer(KERNEL_RANGES), viewer(SOLUTION)


class Workspace(Record):
    """One for each thread."""

    step: Step
    tail: State
    engine: int  # the address of `engine.advance`


class Run(NamedTuple):
    """What `engine.advance` takes, but for the filter and how far it may go."""

    tuning: Tuning
    space: Workspace
    imu: Samples
    fixes: Samples
    ranges: Samples
    speeds: Samples
    roads: Samples
    spare_fix: Samples
    rows: Samples  # the newest so far is kept in the first
    no_notes: Floats


@kernel
def advance_a_while(state: State, run: Run, complete_us: Stamps) -> tuple[int, bool]:
    """Gives the number of rows, from `run.rows[1]` on, and whether there may be more to do."""
    step, rows = run.space.step, run.rows[1:]
    samples = run.imu, run.fixes, run.ranges, run.spare_fix, run.speeds
    arguments = (state, run.tuning, step, *samples, complete_us, run.roads, rows, run.no_notes)
    count = call_entry(run.space.engine, arguments)[0]
    if count:
        run.rows[0] = rows[count - 1]
    return count, step.event_count > 0 or count + MOST_ROWS_PER_STEP > len(rows)


@kernel
def advance_head(line: Timeline, run: Run, kept: Samples, complete_us: Stamps) -> None:
    more = True
    while more:
        count, more = advance_a_while(line.head, run, complete_us)
        alarmed = run.space.step.event_count > 0
        if alarmed and line.alarm_us <= line.settled.clock.time_us:
            line.alarm_us = line.head.clock.time_us
        if alarmed or line.kept_rows + count > len(kept):
            line.kept_rows, line.kept_from_us = 0, line.head.clock.time_us
        else:
            for index in range(count):
                kept[line.kept_rows + index] = run.rows[1 + index]
            line.kept_rows += count
    note_head(line)


@kernel
def catch_up(line: Timeline, kept: Samples) -> None:
    """Forget what the settled filter has passed, and the rows of steps that were taken back."""
    settled_us = line.settled.clock.time_us
    if not line.has_head or line.head_read_us[1] < settled_us:
        copy_record(line.head, line.settled)
        line.has_head, line.has_mark, line.kept_rows, line.kept_from_us = True, False, 0, settled_us
    line.has_mark = line.has_mark and line.mark.clock.time_us > settled_us
    rows = kept[: line.kept_rows]
    start = first_after(rows, settled_us + STEP_US - 1)
    line.kept_rows = first_after(rows, line.head.clock.time_us + STEP_US - 1) - start
    for index in range(line.kept_rows if start else 0):
        rows[index] = rows[start + index]


@kernel
def run_ahead(line: Timeline, run: Run, kept: Samples, fronts_us: Stamps) -> None:
    """As far as the fronts, and on to just before the next fix is due."""
    imu_us, gnss_us, speed_us = fronts_us
    gnss_us += int(NO_FIX_BEFORE * 1e6 * line.head.clock.fix_interval)
    since_us = max(line.head.clock.time_us - 1, line.settled.clock.time_us)
    leg_end_us = since_us - since_us % line.leg_us + line.leg_us
    if not line.has_mark and leg_end_us <= gnss_us:
        advance_head(line, run, kept, (imu_us, leg_end_us, speed_us))
        if line.head.clock.time_us == leg_end_us:
            copy_record(line.mark, line.head)
            line.has_mark = True
    advance_head(line, run, kept, (imu_us, gnss_us, speed_us))


@entry
def is_held_up(line: Timeline, queues: tuple[Memory, Memory, Memory, Memory]) -> bool:
    """Whether the waiting samples are more than `run_live` can take, or not all in memory."""
    end_us, oldest_us = last_word(line.horizon), FOREVER
    if min(line.imu.spilled_us, line.gnss.spilled_us, line.speed.spilled_us) <= end_us:
        return True
    reach_us = line.wait_us + LIVE_REACH_US
    if end_us - JUMP_US <= line.settled.clock.time_us + reach_us:  # usual, and touches no queue
        return False
    for sensor, fill in enumerate((line.imu, line.gnss, line.speed)):
        if fill.count:
            oldest_us = min(oldest_us, as_words(queues[sensor], 0, 1)[0])
    return end_us - JUMP_US > oldest_us + reach_us


@entry
def run_live(
    line: Timeline,
    tuning: Tuning,
    queues: tuple[Memory, Memory, Memory, Memory],
    roads: Samples,
    scratch: tuple[Workspace, Samples, Samples, Floats],
    now_us: int,
) -> bool:
    """Leave the newest row first in the scratch rows, and say whether there was any.

    `queues` has the three sensors' waiting samples, and then the head's rows. It is not for a
    vehicle that `is_held_up`.
    """
    prefetch(line.head)
    horizon, wait_us, (space, spare_fix, rows, no_notes) = line.horizon, line.wait_us, scratch
    end_us, kept = last_word(horizon), as_rows(queues[3], 0, len(queues[3]))
    imu, speeds = as_imu(queues[0], 0, line.imu.count), as_speeds(queues[2], 0, line.speed.count)
    fixes = as_fixes(queues[1], 0, 0 if tuning.tight else line.gnss.count)
    ranges = as_ranges(queues[1], 0, line.gnss.count if tuning.tight else 0)
    imu, speeds = imu[: first_after(imu, end_us)], speeds[: first_after(speeds, end_us)]
    fixes, ranges = fixes[: first_after(fixes, end_us)], ranges[: first_after(ranges, end_us)]
    run = Run(tuning, space, imu, fixes, ranges, speeds, roads, spare_fix, rows, no_notes)
    imu_us = likely_front(horizon, horizon.imu, now_us, wait_us)
    speed_us = likely_front(horizon, horizon.speed, now_us, wait_us)
    rows[0].time_us = NEVER
    catch_up(line, kept)
    # In a tunnel, waiting for the next fix would mean a longer run to the live row each second.
    patience_us = min(wait_us, FIX_OVERDUE_US + int(1e6 * line.head.clock.fix_interval))
    gnss_us = likely_front(horizon, horizon.gnss, now_us, patience_us)
    run_ahead(line, run, kept, (imu_us, gnss_us, speed_us))
    copy_record(space.tail, line.head)
    while advance_a_while(space.tail, run, (FOREVER, FOREVER, FOREVER))[1]:
        pass
    return bool(rows[0].time_us != NEVER)
