"""One vehicle: samples in any order go in, and settled and live solutions come out.

What nearly every message needs is compiled, in `ordering`. This class owns the memory,
and does the rest: samples out of order, backlogs that wait outside memory, alerts, and flushes.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.engine.reading import Queues
from fleetfuse.fusion.health.alerts import AlertLog, Event
from fleetfuse.fusion.jit.compiler import entry_of, in_python
from fleetfuse.fusion.jit.memory import address_in
from fleetfuse.fusion.logbook.entries import EntryLog, Trip
from fleetfuse.fusion.logbook.trips import end_open_trip
from fleetfuse.fusion.model.roads import NO_ROADS
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.sensors import (
    ALL_FOREVER,
    FOREVER,
    NEVER,
    SENSORS,
    SLOT,
    Stamps,
)
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.ordering import timeline
from fleetfuse.fusion.ordering.eras import redated
from fleetfuse.fusion.ordering.live import LIVE_REACH_US, is_held_up, run_live, set_live_row
from fleetfuse.fusion.ordering.lookahead import UNSPILLED_US, LookAhead
from fleetfuse.fusion.ordering.queues import (
    SMALLEST_SPILL_BYTES,
    Fetch,
    Queue,
    in_order,
    is_increasing,
    stamps_of,
)
from fleetfuse.fusion.ordering.running import Parts
from fleetfuse.fusion.ordering.settling import Settling, give_out
from fleetfuse.fusion.ordering.watermarks import JUMP_US, Watermark, is_expected
from fleetfuse.fusion.vehicle.correction import corrected, needs_correction
from fleetfuse.fusion.vehicle.linking import linked_tuning
from fleetfuse.fusion.vehicle.scratch import NO_JOURNAL, News, news_in, scratch

SLOTS = SLOT._asdict()
CLOCK_REACH_US = 5_000_000  # between a sensor's stamps and GNSS time, unless a clock has stepped
MOST_KEPT_ROWS = 1000  # of the speculative state; beyond them, samples are filtered again
BEFORE_THE_START_US = NEVER // 4  # a new filter's time, from which differences do not overflow


class Receipt(NamedTuple):
    """What became of the samples of one message."""

    fresh: bytes  # not seen before, in order
    late: int  # how many of those, from the first, came too late to be used
    overdue: int  # how many are missing from rows already given out, the late ones included


_NO_ROWS = np.zeros(0, SOLUTION)
_NO_ROW = np.full(timeline.ROW_WORDS, NEVER).tobytes()

_completed_window, _drop_read = entry_of(timeline.completed_window), entry_of(timeline.drop_read)
_settle_rollback_point = entry_of(timeline.settle_rollback_point)
_is_held_up, _run_live = entry_of(is_held_up), entry_of(run_live)
_is_expected = in_python(is_expected)
_set_live_row, _give_out = entry_of(set_live_row), entry_of(give_out)


def no_spills(_: Any) -> bytes:
    raise LookupError("samples were spilled, but the vehicle was given no way to fetch them")


def _new_timeline(settings: FilterSettings) -> timeline.Timeline:
    line = timeline.Timeline.on_boundary()
    line.wait_us = round(settings.wait_seconds * 1e6)
    line.reorder_us = round(settings.reorder_seconds * 1e6)
    line.window_end_us = line.alarm_us = line.written_us = NEVER
    line.written_row = line.live_row = np.frombuffer(_NO_ROW, np.int64)
    # A window longer than the allowance is settled before the next ends: one rollback point does.
    line.window_us = (math.ceil(settings.reorder_seconds) + 1) * 1_000_000
    line.watermarks.as_array().view(np.int64)[:] = NEVER
    for sensor, watermark in zip(SENSORS, line.watermarks.sensors, strict=True):
        watermark.is_used, watermark.is_rare = sensor.name in settings.sensors, sensor.rare
    line.settled.clock.time_us = line.settled.clock.read_us[:] = BEFORE_THE_START_US
    return line


class Vehicle:
    def __init__(
        self, settings: FilterSettings, fetch: Fetch = no_spills, roads: Samples = NO_ROADS
    ) -> None:
        """`fetch` reads back what `spill` has handed out, and `roads` is an indexed map."""
        self.settings, self._roads = settings, roads
        self.timeline = line = _new_timeline(settings)
        self.wait_us, self.state, self.watermarks = line.wait_us, line.settled, line.watermarks
        self.queues = [Queue(s, fill) for s, fill in zip(SENSORS, line.fills, strict=True)]
        rows = (2 * line.window_us + 1_000_000) // (settings.output_period_ms * 1000) + 1
        self._kept_rows = bytearray(min(rows, MOST_KEPT_ROWS) * SOLUTION.itemsize)
        self.alerts, self.logbook = AlertLog(), EntryLog()
        self._tuning = linked_tuning(settings)
        self.corrects = needs_correction(settings)
        self._fetch = fetch
        self.lookahead: LookAhead | None = None  # while the settled filter is held up
        self.parts = Parts()
        self.parts.timeline, self.parts.tuning = line.address, self._tuning.address
        self.parts.roads, self.parts.road_count = roads.ctypes.data, len(roads)
        self.parts.kept = address_in(self._kept_rows)
        self.parts.kept_room = len(self._kept_rows) // SOLUTION.itemsize

    @property
    def roads(self) -> Samples:
        return self._roads

    @property
    def fix_watermark(self) -> Watermark:
        watermark: Watermark = self.watermarks.sensors[SLOTS[self.settings.position_sensor]]
        return watermark

    @property
    def written_us(self) -> int:
        """The time of the last row given out."""
        return self.timeline.written_us

    @property
    def live_row(self) -> bytes:
        """What `live` gave last."""
        row = self.timeline.bytes_of("live_row")
        return b"" if row == _NO_ROW else row

    def add(self, sensor: str, samples: Samples, arrival_us: int = 0) -> Receipt:
        """Take in one message, of one of `settings.sensors`."""
        if len(samples) == 0:
            return Receipt(b"", 0, 0)
        packed = (samples if is_increasing(samples) else in_order(samples)[0]).tobytes()
        return self.add_packed(sensor, packed, arrival_us) or Receipt(packed, 0, 0)

    def add_packed(self, sensor: str, packed: bytes, arrival_us: int) -> Receipt | None:
        """The same for the memory of samples in order. None if all were fresh and in time."""
        slot, line = SLOTS[sensor], self.timeline
        late = timeline.take_packed(line, slot, packed, arrival_us)
        if late == timeline.APPENDED and self.lookahead:
            self.lookahead.note(slot, stamps_of(packed, self.queues[slot].dtype)[0])
        if late == timeline.MISDATED:
            return self._add_misdated(sensor, packed, arrival_us)
        if late < 0:
            return None if late == timeline.APPENDED else Receipt(b"", 0, 0)
        queue = self.queues[slot]
        late_bytes = late * queue.dtype.itemsize
        if fresh := packed[late_bytes:] and queue.insert(packed[late_bytes:]):
            timeline.note_inserted(line, slot, first_us := stamps_of(fresh, queue.dtype)[0])
            if self.lookahead:
                self.lookahead.note(slot, first_us)
        fresh = packed[:late_bytes] + fresh
        flushed = bisect_right(stamps_of(fresh, queue.dtype), queue.fill.flushed_us)
        return Receipt(fresh, late, max(late, flushed))

    def is_new(self, sensor: str, packed: bytes) -> bool:
        """Instead of `add`, for a sensor that the filter does not use: False for a resend."""
        return timeline.is_new(self.timeline, SLOTS[sensor], packed)

    def settle(self, now_us: int = 0) -> Samples:
        """The rows that no permitted latecomer can change, and that were not given out before."""
        complete_us = _completed_window(self.timeline, now_us)
        return _NO_ROWS if complete_us[SLOT.gnss] == NEVER else self.settle_until(complete_us)

    def settle_until(self, complete_us: Sequence[int]) -> Samples:
        """Settle up to these watermarks, one for each sensor, which the caller vouches for."""
        return self._settle(tuple(complete_us), b"", [])

    def go_on_settling(self, begun: Settling) -> Samples:
        """Finish a window that the kernels of `settling` have just left, in this thread."""
        self._trim(begun.oversized)
        stamps, (space, _, rows, _) = tuple(begun.complete_us.tolist()), scratch()
        return self._settle(stamps, rows[: begun.rows].tobytes(), news_in(space.step))

    def _settle(self, stamps: Stamps, packed: bytes, news: list[News]) -> Samples:
        """Go on from these rows and news."""
        rows_end_us = NEVER if packed else _settle_rollback_point(self.timeline, stamps)
        if rows_end_us != NEVER:
            kept = memoryview(self._kept_rows)[: self.timeline.kept_rows * SOLUTION.itemsize]
            count = bisect_left(stamps_of(kept, SOLUTION), rows_end_us)
            packed = kept[: count * SOLUTION.itemsize].tobytes()
        if rows_end_us > stamps[SLOT.gnss]:
            self._tidy(self.state, news)
        else:
            packed += self._run_through_spills(self.state, stamps, FOREVER, news)
        return self._unwritten(packed)

    def finish(self) -> Samples:
        """Settle everything, for a caller who knows that nothing more will come."""
        rows = self.settle_until(ALL_FOREVER)
        self._note_open_trip(self.state.copy())
        self.logbook.end_open_trip()
        return rows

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
        rest = self._unwritten(self._run_through_spills(copy, ALL_FOREVER, end_us))
        for queue, until_us in zip(self.queues, copy.clock.read_us.tolist(), strict=True):
            queue.fill.flushed_us = until_us
        self.lookahead = None
        self._note_open_trip(copy)
        return np.concatenate([settled, rest]) if len(settled) else rest

    def _note_open_trip(self, copy: State) -> None:
        end_open_trip(copy, step := scratch()[0].step)
        self.logbook.open_trip = next((n for n in news_in(step) if isinstance(n, Trip)), None)

    def live(self, now_us: int = 0) -> bytes:
        """The newest estimate from all that has arrived: one row, or none before the first fix."""
        if _is_held_up(self.timeline):
            _set_live_row(
                self.timeline, np.frombuffer(self._live_by_lookahead() or _NO_ROW, np.int64)
            )
        else:
            self.lookahead = None
            imu = self._waiting(FOREVER)[SLOT.imu] if self.corrects else None
            self.parts.corrected_imu = 0 if imu is None else imu.ctypes.data
            _run_live(self.parts, scratch(), now_us)
        return self.live_row

    def run(self, complete_us: Sequence[int], end_us: int) -> Samples:
        """Advance the settled filter, over the samples that are stamped up to `end_us`."""
        stamps = tuple(complete_us)
        return np.frombuffer(self._run_through_spills(self.state, stamps, end_us), SOLUTION)

    def restore(self, states: Samples) -> None:
        """Put a new vehicle's filter in the state that is the only element of `states`."""
        self.state.as_array().view(np.uint8)[:] = states.view(np.uint8)

    def forget_calibration(self) -> None:
        """From the next step on, treat the sensor as new."""
        self.state.calibration.discard = True
        self.timeline.has_speculative = self.timeline.has_rollback = False
        self.lookahead = None

    def expected_slots(self) -> list[int]:
        """Of the sensors that the filter uses, but for a rare one that this vehicle lacks."""
        return [slot for slot, own in enumerate(self.watermarks.sensors) if _is_expected(own)]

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
            if queue.fill.newest_us <= soon_us:
                continue
            newest_us = self.watermarks.newest_us
            queue.spill(max(soon_us, newest_us + JUMP_US), FOREVER, keep)
            queue.spill(soon_us, newest_us - UNSPILLED_US, keep)

    def unspill(self) -> None:
        for queue in self.queues:
            while queue.spills:
                queue.unspill(self._fetch)

    def _add_misdated(self, sensor: str, packed: bytes, arrival_us: int) -> Receipt:
        """Take in a message from another GPS era. The receipt has its stamps as they were sent."""
        line, sent = self.timeline, np.frombuffer(packed, self.queues[SLOTS[sensor]].dtype)
        first_us = int(sent["time_us"][0])
        fixes = self.fix_watermark
        has_era = (
            max(fixes.newest_us, fixes.unconfirmed_us) != NEVER or self.state.clock.last_fix_us
        )
        if sensor == self.settings.position_sensor and not has_era:
            self._move_to_era(first_us, arrival_us)
        moved = redated(sent, in_python(timeline.era_reference_us)(line, first_us))
        fresh, late, overdue = self.add(sensor, moved, arrival_us)
        for state in (line.settled, line.rollback, line.speculative):  # it changes no row
            state.clock.misdated_us = max(state.clock.misdated_us, int(moved["time_us"].max()))
        is_fresh = np.isin(moved["time_us"], stamps_of(fresh, sent.dtype))
        return Receipt(sent[is_fresh].tobytes(), late, overdue)

    def _move_to_era(self, reference_us: int, arrival_us: int) -> None:
        """Start again with the waiting samples redated. Before a fix, there is no row to lose."""
        self.unspill()
        waiting = [redated(queue.until(FOREVER), reference_us) for queue in self.queues]
        fresh = _new_timeline(self.settings)
        self.timeline.as_array().view(np.uint8)[:] = fresh.as_array().view(np.uint8)
        self.alerts.seen_us, self.lookahead = 0, None
        for queue in self.queues:
            queue.clear()
        for sensor, samples in zip(SENSORS, waiting, strict=True):
            self.add(sensor.name, samples, arrival_us)

    def _live_by_lookahead(self) -> bytes:
        marks, end_us = self.watermarks, timeline.without_waiting(self.timeline)[1]
        newest_us = tuple(watermark.newest_us for watermark in marks.sensors)
        self.lookahead = self.lookahead or LookAhead(self.state)
        branch = self._branch(self.lookahead.start(self.state, newest_us, self.waiting_samples()))
        row = self.lookahead.advance(branch, newest_us, self.expected_slots())
        # A wild stamp must not send the position into the future, but rare fixes all look wild.
        if marks.newest_us != NEVER and branch.state.clock.fix_interval * 1e6 < JUMP_US:
            reach_us = marks.newest_us + self.wait_us + LIVE_REACH_US
            end_us = min(end_us, max(reach_us, self.written_us + CLOCK_REACH_US))
        return branch.run(ALL_FOREVER, end_us)[-1:].tobytes() or row

    def _branch(self, state: State) -> "Vehicle":
        """A vehicle to throw away, in this state and with the samples that it has not read."""
        branch, read_us = Vehicle(self.settings, self._fetch, self.roads), state.clock.read_us
        branch.restore(state.as_array())
        for copy, queue, after_us in zip(branch.queues, self.queues, read_us.tolist(), strict=True):
            copy.copy_from(queue, after_us)
        return branch

    def _waiting(self, end_us: int) -> Queues:
        """The samples in memory that are stamped up to then."""
        waiting = [queue.until(end_us) for queue in self.queues]
        if self.corrects:
            waiting[SLOT.imu] = corrected(waiting[SLOT.imu], self.settings)
        return tuple(samples.view(np.int64) for samples in waiting)

    def _run(self, state: State, complete_us: Stamps, end_us: int, news: list[News]) -> bytes:
        """Advance a filter over the samples in memory that are stamped up to `end_us`."""
        spilled_us = (queue.fill.spilled_us - 1 for queue in self.queues)
        complete = tuple(map(min, complete_us, spilled_us))
        space, _, rows, _ = scratch()
        waiting, step, parts, more = self._waiting(end_us), space.step, [], True
        while more:
            packed, more = self._advance(state, step, waiting, complete, rows)
            parts.append(packed)
            if latest := news_in(step):
                news += latest
                more = True
        return b"".join(parts)

    def _advance(
        self, state: State, step: Step, waiting: Queues, complete_us: Stamps, rows: Samples
    ) -> tuple[bytes, bool]:
        """One call of the kernel: its rows, and whether it stopped for want of room."""
        count, _ = advance(
            state, self._tuning, step, waiting, complete_us, self.roads, rows, NO_JOURNAL
        )
        return rows[:count].tobytes(), count > len(rows) // 2

    def _run_through_spills(
        self, state: State, complete_us: Stamps, end_us: int, earlier: Sequence[News] = ()
    ) -> bytes:
        """Fetch spilled samples one lot at a time, as the filter gets to them."""
        parts, news = [], list(earlier)
        while True:
            parts.append(self._run(state, complete_us, end_us, news))
            self._tidy(state, news)
            news = []
            reach_us = min(end_us, min(complete_us) + CLOCK_REACH_US + abs(state.clock.step_us))
            due = [
                queue
                for queue, us in zip(self.queues, complete_us, strict=True)
                if queue.spills and queue.fill.spilled_us <= min(us, reach_us)
            ]
            if not due:
                return b"".join(parts)
            min(due, key=lambda queue: queue.fill.spilled_us).unspill(self._fetch)

    def _tidy(self, state: State, news: list[News]) -> None:
        """Drop the samples that are settled, and note the news of a run that reached `state`."""
        self._trim(_drop_read(self.timeline))
        self.alerts.note_run((each for each in news if isinstance(each, Event)), state)
        self.logbook.note(news)

    def _trim(self, oversized: int) -> None:
        for index, queue in enumerate(self.queues if oversized else ()):
            if oversized >> index & 1:
                queue.trim()

    def _unwritten(self, packed: bytes) -> Samples:
        rows = np.frombuffer(packed, SOLUTION)
        return rows[_give_out(self.timeline, rows) :]
