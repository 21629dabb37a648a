"""One vehicle: samples in any order go in, and settled and live solutions come out.

What nearly every message needs is compiled, in `timeline` and `live`. This class owns the memory,
and does the rest: samples out of order, backlogs that wait outside memory, alerts, and flushes.
"""

import math
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.health.alerts import AlertLog, Event
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.roads import NO_ROADS
from fleetfuse.fusion.model.samples import (
    GNSS,
    KERNEL_RANGES,
    SENSORS,
    SOLUTION,
    TIGHT_SENSORS,
    Samples,
)
from fleetfuse.fusion.model.search import FOREVER
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import tune
from fleetfuse.fusion.ordering import timeline
from fleetfuse.fusion.ordering.live import LIVE_REACH_US, Workspace, is_held_up, run_live
from fleetfuse.fusion.ordering.lookahead import UNSPILLED_US, LookAhead, read_us
from fleetfuse.fusion.ordering.queues import (
    SMALLEST_SPILL_BYTES,
    Fetch,
    Queue,
    in_order,
    is_increasing,
    stamps_of,
)
from fleetfuse.fusion.ordering.watermarks import JUMP_US, NEVER, Stamps
from fleetfuse.fusion.vehicle.correction import corrected, needs_correction

SENSOR_INDEX = {name: n for names in (SENSORS, TIGHT_SENSORS) for n, name in enumerate(names)}
CLOCK_REACH_US = 5_000_000  # the most by which a sensor's stamps can differ from GNSS time
MOST_KEPT_ROWS = 1000  # of the head

Waiting = tuple[Samples, Samples, Samples, Samples, Samples]  # as `advance` takes them


class Receipt(NamedTuple):
    """What became of the samples of one message."""

    fresh: bytes  # not seen before, in order
    late: int  # how many of those, from the first, came too late to be used
    overdue: int  # how many are missing from rows already given out, the late ones included


_NO_FIXES, _NO_RANGES = np.zeros(0, GNSS), np.zeros(0, KERNEL_RANGES)
_NO_ROWS, _NO_NOTES = np.zeros(0, SOLUTION), np.zeros((0, SIZE))


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.space, self.fix, self.rows = (
            Workspace.on_boundary(),
            np.zeros(1, GNSS),
            np.zeros(4096, SOLUTION),
        )
        self.for_live = self.space, self.fix, self.rows, _NO_NOTES
        self.first_row = self.rows[:1].view(np.uint8).data


_scratch = _Scratch()


def _time_of(row: bytes) -> int:
    return stamps_of(row, SOLUTION)[0] if row else NEVER


def no_spills(_: Any) -> bytes:
    raise LookupError("samples were spilled, but the vehicle was given no way to fetch them")


class Vehicle:
    def __init__(self, settings: FilterSettings, fetch: Fetch = no_spills) -> None:
        self.settings = settings
        self.timeline = line = timeline.Timeline.on_boundary()
        self.wait_us = line.wait_us = round(settings.wait_seconds * 1e6)
        line.reorder_us = round(settings.reorder_seconds * 1e6)
        line.due_us = line.alarm_us = NEVER
        # A leg longer than the allowance is settled before the next ends, so one mark will do.
        line.leg_us = (math.ceil(settings.reorder_seconds) + 1) * 1_000_000
        self.state, self.horizon = line.settled, line.horizon
        self.horizon.as_array().view(np.int64)[:] = NEVER
        clock = self.state.clock
        clock.time_us = clock.imu_read_us = clock.speed_read_us = NEVER // 4
        fills = line.imu, line.gnss, line.speed
        self.queues = list(map(Queue, settings.sensors.values(), fills))
        rows = min(
            (2 * line.leg_us + 10**6) // (settings.output_period_ms * 1000) + 1, MOST_KEPT_ROWS
        )
        self._memory: Any = (
            *(queue.memory for queue in self.queues),
            bytearray(rows * SOLUTION.itemsize),
        )
        self.roads = NO_ROADS  # for the owner to set, from the file that the settings name
        self.alerts = AlertLog()
        self.written_us = NEVER  # the last row given out
        self._tuning = tune(settings)
        self._corrects = needs_correction(settings)
        self._fetch = fetch
        self.live_row = b""  # what `live` gave last
        self.lookahead: LookAhead | None = None  # while the settled filter is held up
        self._written_row = b""

    def add(self, sensor: str, samples: Samples, arrival_us: int = 0) -> Receipt:
        """Take in one message, of one of `settings.sensors`."""
        if len(samples) == 0:
            return Receipt(b"", 0, 0)
        packed = (samples if is_increasing(samples) else in_order(samples)[0]).tobytes()
        return self.add_packed(sensor, packed, arrival_us) or Receipt(packed, 0, 0)

    def add_packed(self, sensor: str, packed: bytes, arrival_us: int) -> Receipt | None:
        """The same for the memory of samples in order. None if all were fresh and in time."""
        index, line = SENSOR_INDEX[sensor], self.timeline
        late = timeline.take_in(line, index, packed, self._memory[index], arrival_us)
        if late == timeline.APPENDED and self.lookahead:
            self.lookahead.note(index, stamps_of(packed, self.queues[index].dtype)[0])
        if late < 0:
            return None if late == timeline.APPENDED else Receipt(b"", 0, 0)
        queue = self.queues[index]
        late_bytes = late * queue.dtype.itemsize
        if fresh := packed[late_bytes:] and queue.insert(packed[late_bytes:]):
            timeline.note_inserted(line, index, first_us := stamps_of(fresh, queue.dtype)[0])
            if self.lookahead:
                self.lookahead.note(index, first_us)
        fresh = packed[:late_bytes] + fresh
        flushed = bisect_right(stamps_of(fresh, queue.dtype), queue.fill.flushed_us)
        return Receipt(fresh, late, max(late, flushed))

    def is_new(self, packed: bytes) -> bool:
        return timeline.is_new(self.timeline, packed)

    def settle(self, now_us: int = 0) -> Samples:
        """The rows that no permitted latecomer can change, and that were not given out before."""
        complete_us = timeline.completed_leg(self.timeline, now_us)
        return _NO_ROWS if complete_us[1] == NEVER else self.settle_until(complete_us)

    def settle_until(self, complete_us: Sequence[int]) -> Samples:
        """Settle on the caller's word that each sensor is complete up to this stamp."""
        stamps: Any = tuple(complete_us)
        packed, rows_end_us = b"", timeline.adopt_mark(self.timeline, stamps)
        if rows_end_us != NEVER:
            kept = memoryview(self._memory[3])[: self.timeline.kept_rows * SOLUTION.itemsize]
            count = bisect_left(stamps_of(kept, SOLUTION), rows_end_us)
            packed = kept[: count * SOLUTION.itemsize].tobytes()
        if rows_end_us > stamps[1]:
            self._tidy(self.state, [])
        else:
            packed += self._run_through_spills(self.state, stamps, FOREVER)
        return self._unwritten(packed)

    def finish(self) -> Samples:
        """Settle everything, for a caller who knows that nothing more will come."""
        return self.settle_until([FOREVER] * len(SENSORS))

    def stop_waiting(self) -> Samples:
        """Settle without the sensors that lag."""
        return self.settle_until(timeline.without_waiting(self.timeline)[0])

    def flush(self) -> Samples:
        """All remaining rows, as if nothing more will come.

        The last seconds are computed on a copy. So if more does come, the filter goes on exactly
        as if there had been no flush, and only those rows can differ.
        """
        settled = self.stop_waiting()
        copy, end_us = self.state.copy(), timeline.without_waiting(self.timeline)[1]
        rest = self._unwritten(self._run_through_spills(copy, (FOREVER, FOREVER, FOREVER), end_us))
        for queue, until_us in zip(self.queues, read_us(copy), strict=True):
            queue.fill.flushed_us = until_us
        self.lookahead = None
        return np.concatenate([settled, rest]) if len(settled) else rest

    def live(self, now_us: int = 0) -> bytes:
        """The newest estimate from all that has arrived: one row, or none before the first fix."""
        if is_held_up(self.timeline, self._memory):
            row = self._live_by_lookahead()
        else:
            row, self.lookahead = self._live_by_head(now_us), None
        self.live_row = row or max(self._written_row, self.live_row, key=_time_of)
        return self.live_row

    def run(self, complete_us: Sequence[int], end_us: int) -> Samples:
        """Advance the settled filter, over the samples that are stamped up to `end_us`."""
        stamps: Any = tuple(complete_us)
        return np.frombuffer(self._run_through_spills(self.state, stamps, end_us), SOLUTION)

    def restore(self, states: Samples) -> None:
        """Put a new vehicle's filter in the state that is the only element of `states`."""
        self.state.as_array().view(np.uint8)[:] = states.view(np.uint8)

    def forget_calibration(self) -> None:
        """From the next step on, treat the sensor as new."""
        self.state.calibration.discard = True
        self.timeline.has_head = self.timeline.has_mark = False
        self.lookahead = None

    def waiting_samples(self) -> int:
        return sum(map(len, self.queues))

    def waiting_bytes(self) -> int:
        return sum(len(queue.memory) for queue in self.queues)

    def spill(self, keep: Callable[[bytes], Any]) -> None:
        """Move out of memory the samples that neither the settled nor the live row needs soon."""
        for queue in self.queues:
            if queue.fill.count * queue.dtype.itemsize < SMALLEST_SPILL_BYTES:
                continue
            soon_us = stamps_of(queue.packed(), queue.dtype)[0] + self.wait_us + LIVE_REACH_US
            lead_us = self.horizon.lead_us
            queue.spill(max(soon_us, lead_us + JUMP_US), FOREVER, keep)
            queue.spill(soon_us, lead_us - UNSPILLED_US, keep)

    def unspill(self) -> None:
        for queue in self.queues:
            while queue.spills:
                queue.unspill(self._fetch)

    def _live_by_head(self, now_us: int) -> bytes:
        memory = self._memory
        if self._corrects:
            memory = bytearray(self._waiting(FOREVER)[0].tobytes()), *memory[1:]
        scratch = _scratch.for_live
        if not scratch[0].engine:
            self._run(self.state.copy(), (NEVER, NEVER, NEVER), NEVER, [])  # which compiles it
            scratch[0].engine = advance.address()  # type: ignore[attr-defined]
        found = run_live(self.timeline, self._tuning, memory, self.roads, scratch, now_us)
        return _scratch.first_row.tobytes() if found else b""

    def _live_by_lookahead(self) -> bytes:
        horizon, end_us = self.horizon, timeline.without_waiting(self.timeline)[1]
        fronts_us = horizon.imu.front_us, horizon.gnss.front_us, horizon.speed.front_us
        self.lookahead = self.lookahead or LookAhead(self.state)
        branch = self._branch(self.lookahead.start(self.state, fronts_us, self.waiting_samples()))
        row = self.lookahead.advance(branch, fronts_us)
        # A wild stamp must not send the position into the future, but rare fixes all look wild.
        if horizon.lead_us != NEVER and branch.state.clock.fix_interval * 1e6 < JUMP_US:
            reach_us = horizon.lead_us + self.wait_us + LIVE_REACH_US
            end_us = min(end_us, max(reach_us, self.written_us + CLOCK_REACH_US))
        return branch.run([FOREVER] * len(SENSORS), end_us)[-1:].tobytes() or row

    def _branch(self, state: State) -> "Vehicle":
        """A vehicle to throw away, in this state and with the samples that it has not read."""
        branch = Vehicle(self.settings, self._fetch)
        branch.restore(state.as_array())
        branch.roads = self.roads
        for copy, queue, after_us in zip(branch.queues, self.queues, read_us(state), strict=True):
            copy.copy_from(queue, after_us)
        return branch

    def _waiting(self, end_us: int) -> Waiting:
        """The samples in memory that are stamped up to then."""
        imu, gnss, speed = (queue.until(end_us) for queue in self.queues)
        ranges = _NO_RANGES
        if self._tuning.tight:
            gnss, ranges = _NO_FIXES, gnss.view(KERNEL_RANGES)
        if self._corrects:
            imu = corrected(imu, self.settings)
        return imu, gnss, ranges, _scratch.fix, speed

    def _run(self, state: State, complete_us: Stamps, end_us: int, events: list[Event]) -> bytes:
        """Advance a filter over the samples in memory that are stamped up to `end_us`."""
        spilled_us = (queue.fill.spilled_us - 1 for queue in self.queues)
        complete: Any = tuple(map(min, complete_us, spilled_us))
        waiting, step, parts, more = self._waiting(end_us), _scratch.space.step, [], True
        while more:
            packed, more = self._advance(state, step, waiting, complete, _scratch.rows)
            parts.append(packed)
            if step.event_count:
                more = True
                for time_us, cause, raised, *evidence in step.events[: step.event_count].tolist():
                    events.append(Event(int(time_us), Cause(int(cause)), bool(raised), *evidence))
        return b"".join(parts)

    def _advance(
        self, state: State, step: Step, waiting: Waiting, complete_us: Stamps, rows: Samples
    ) -> tuple[bytes, bool]:
        """One call of the kernel: its rows, and whether it stopped for want of room."""
        count, _ = advance(
            state, self._tuning, step, *waiting, complete_us, self.roads, rows, _NO_NOTES
        )
        return rows[:count].tobytes(), count > len(rows) // 2

    def _run_through_spills(self, state: State, complete_us: Stamps, end_us: int) -> bytes:
        """Fetch spilled samples one lot at a time, as the filter gets to them."""
        parts = []
        while True:
            events: list[Event] = []
            parts.append(self._run(state, complete_us, end_us, events))
            self._tidy(state, events)
            reach_us = min(end_us, min(complete_us) + CLOCK_REACH_US)
            due = [
                queue
                for queue, us in zip(self.queues, complete_us, strict=True)
                if queue.spills and queue.fill.spilled_us <= min(us, reach_us)
            ]
            if not due:
                return b"".join(parts)
            min(due, key=lambda queue: queue.fill.spilled_us).unspill(self._fetch)

    def _tidy(self, state: State, events: list[Event]) -> None:
        """After a run that brought a filter to this state."""
        if oversized := timeline.drop_read(self.timeline, self._memory):
            for index, queue in enumerate(self.queues):
                if oversized >> index & 1:
                    queue.trim()
        self.alerts.note_run(events, state)

    def _unwritten(self, packed: bytes) -> Samples:
        stamps = stamps_of(packed, SOLUTION)
        start = bisect_right(stamps, self.written_us)
        if start < len(stamps):
            self.written_us, self._written_row = stamps[-1], packed[-SOLUTION.itemsize :]
        return np.frombuffer(packed, SOLUTION, offset=start * SOLUTION.itemsize)
