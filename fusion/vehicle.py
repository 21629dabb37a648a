"""One vehicle: samples in any order go in, and settled and live solutions come out.

The *settled* filter reads only what is complete, so its rows never change. The *live* estimate
comes from a copy that runs ahead on whatever has arrived, and is taken back to the settled filter
when a sample turns up behind it.
"""

import threading
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion.correction import corrected, needs_correction
from fusion.engine import FOREVER, advance
from fusion.errors import SIZE
from fusion.health.alerts import AlertLog, Event
from fusion.health.causes import Cause
from fusion.horizon import Horizon
from fusion.options import FilterSettings
from fusion.queues import NEVER, Fetch, Queue, in_order, is_increasing
from fusion.roads import NO_ROADS
from fusion.samples import GNSS, KERNEL_RANGES, SENSORS, SOLUTION, TIGHT_SENSORS, Samples
from fusion.state import State, Step
from fusion.tuning import tune

SENSOR_INDEX = {name: n for names in (SENSORS, TIGHT_SENSORS) for n, name in enumerate(names)}
CLOCK_REACH_US = 5_000_000  # the most by which a sensor's stamps can differ from GNSS time
LIVE_REACH_US = 15_000_000  # beyond the wait, that the live estimate runs without a lagging sensor
SETTLE_STRIDE_US = 500_000  # less progress than this is not worth a call
REMEMBERED_MESSAGES = 96  # by checksum, so that a resend is not taken for late data
SMALLEST_SPILL_BYTES = 16_384


Arguments = tuple[Samples, Samples, Samples, Samples, Samples, Any]  # as `advance` takes them


class Receipt(NamedTuple):
    """What became of the samples of one message."""

    fresh: Samples  # not seen before, in order
    late: int  # how many of those, from the first, came too late to be used
    overdue: int  # how many are missing from rows already given out, the late ones included


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.step = Step()
        self.rows = np.zeros(4096, SOLUTION)
        self.fix = np.zeros(1, GNSS)


_scratch = _Scratch()
_NO_FIXES, _NO_RANGES = np.zeros(0, GNSS), np.zeros(0, KERNEL_RANGES)
_NO_NOTES = np.zeros((0, SIZE))


def _read_us(state: State) -> tuple[int, int, int]:
    clock = state.clock
    return clock.imu_read_us, clock.time_us, clock.speed_read_us


def _checksum(samples: Samples) -> int:
    return zlib.crc32(samples.tobytes()) << 24 | int(samples["time_us"][0]) & 0xFFFFFF


def no_spills(_: Any) -> bytes:
    raise LookupError("samples were spilled, but the vehicle was given no way to fetch them")


class Vehicle:
    def __init__(self, settings: FilterSettings, fetch: Fetch = no_spills) -> None:
        self.settings = settings
        self.state = State()
        clock = self.state.clock
        clock.time_us = clock.imu_read_us = clock.speed_read_us = NEVER // 4
        self.queues = [Queue(dtype) for dtype in settings.sensors.values()]
        self.roads = NO_ROADS  # for the owner to set, from the file that the settings name
        self.horizon = Horizon()
        self.alerts = AlertLog()
        self.written_us = NEVER  # the last row given out
        self.flushed_us = [NEVER] * len(SENSORS)  # how far the last flush read each sensor
        self.checksums: deque[int] = deque(maxlen=REMEMBERED_MESSAGES)
        self._tuning = tune(settings)
        self._corrects = needs_correction(settings)
        self.wait_us = round(settings.wait_seconds * 1e6)
        self._fetch = fetch
        self._settled_us = NEVER
        self._head: State | None = None
        self._live = b""

    def add(self, sensor: str, samples: Samples, arrival_us: int = 0) -> Receipt:
        """Take in one message, of one of `settings.sensors`."""
        if len(samples) == 0:
            return Receipt(samples, 0, 0)
        if not is_increasing(samples):
            samples = in_order(samples)[0]
        index, stamps = SENSOR_INDEX[sensor], samples["time_us"]
        self.horizon.observe(index, stamps, arrival_us, self.wait_us)
        first_us, read_us = int(stamps[0]), _read_us(self.state)[index]
        checksum = _checksum(samples)
        queue = self.queues[index]
        if (first_us <= read_us or queue.spills) and checksum in self.checksums:
            return Receipt(samples[:0], 0, 0)
        self.checksums.append(checksum)

        late = int(stamps.searchsorted(read_us, "right")) if first_us <= read_us else 0
        fresh = queue.insert(samples[late:]) if late < len(samples) else samples[:0]
        if self._head and len(fresh) and fresh["time_us"][0] <= _read_us(self._head)[index]:
            self._head = None
        if late:
            fresh = np.concatenate([samples[:late], fresh])
        overdue = late
        if first_us <= self.flushed_us[index]:
            overdue = max(late, int(fresh["time_us"].searchsorted(self.flushed_us[index], "right")))
        return Receipt(fresh, late, overdue)

    def is_new(self, samples: Samples) -> bool:
        """Of a message that the filter does not read: False if it came shortly before."""
        if new := (checksum := _checksum(samples)) not in self.checksums:
            self.checksums.append(checksum)
        return new

    def settle(self, now_us: int = 0) -> Samples:
        """The rows that no permitted latecomer can change, and that were not given out before."""
        awaited_us = self.horizon.awaited_us(now_us, self.wait_us)
        if awaited_us - self._settled_us < SETTLE_STRIDE_US:
            return _scratch.rows[:0]
        self._settled_us = awaited_us
        return self.settle_until(self.horizon.complete_us(awaited_us, self.settings))

    def settle_until(self, complete_us: Sequence[int]) -> Samples:
        """Settle on the caller's word that each sensor is complete up to this stamp."""
        return self._unwritten(self._run_through_spills(self.state, complete_us, FOREVER))

    def finish(self) -> Samples:
        """Settle everything, for a caller who knows that nothing more will come."""
        return self.settle_until([FOREVER] * len(SENSORS))

    def stop_waiting(self) -> Samples:
        """Settle without the sensors that lag."""
        return self.settle_until(self.horizon.complete_us(self.horizon.lead_us, self.settings))

    def flush(self) -> Samples:
        """All remaining rows, as if nothing more will come.

        The last seconds are computed on a copy. So if more does come, the filter goes on exactly
        as if there had been no flush, and only those rows can differ.
        """
        settled = self.stop_waiting()
        copy = self.state.copy()
        end_us = self.horizon.end_us()
        rest = self._unwritten(self._run_through_spills(copy, [FOREVER] * len(SENSORS), end_us))
        self.flushed_us = list(_read_us(copy))
        return np.concatenate([settled, rest]) if len(settled) else rest

    def live(self, now_us: int = 0) -> Samples:
        """The newest estimate from all that has arrived: one row, or none before the first fix."""
        horizon, head = self.horizon, self._head
        if head is None or head.clock.time_us < self.state.clock.time_us:
            head = self._head = self.state.copy()
        end_us, fronts = horizon.end_us(), horizon.fronts_us(now_us, self.wait_us)
        rows = self._run(head, fronts, end_us, [])
        # A vehicle's first stamps have no witness yet. They may not settle rows, but they can show.
        front_us = end_us if horizon.lead_us == NEVER else min(*fronts, end_us)
        reach_us = front_us + self.wait_us + LIVE_REACH_US
        rows = self._run(head.copy(), [reach_us] * len(SENSORS), end_us, []) or rows
        self._live = rows[-SOLUTION.itemsize :] or self._live
        return np.frombuffer(self._live, SOLUTION)

    def forget_calibration(self) -> None:
        """From the next step on, treat the sensor as new."""
        self.state.calibration.discard = True
        self._head = None

    def waiting_samples(self) -> int:
        return sum(map(len, self.queues))

    def waiting_bytes(self) -> int:
        return sum(len(queue.buffer) for queue in self.queues)

    def spill(self, keep: Callable[[bytes], Any]) -> None:
        """Move out of memory the samples that will not be needed soon."""
        for queue in self.queues:
            if queue.buffer:
                soon_us = int(queue.view()["time_us"][0]) + self.wait_us + LIVE_REACH_US
                queue.spill_after(soon_us, SMALLEST_SPILL_BYTES, keep)

    def unspill(self) -> None:
        for queue in self.queues:
            while queue.spills:
                queue.unspill(self._fetch)

    def _run(
        self, state: State, complete_us: Sequence[int], end_us: int, events: list[Event]
    ) -> bytes:
        """Advance a filter over the samples in memory that are stamped up to `end_us`."""
        imu, gnss, speed = (queue.until(end_us) for queue in self.queues)
        ranges = _NO_RANGES
        if self.settings.coupling == "tight":
            gnss, ranges = _NO_FIXES, gnss.view(KERNEL_RANGES)
        if self._corrects:
            imu = corrected(imu, self.settings)
        complete: Any = tuple(
            min(us, queue.spills[0].first_us - 1) if queue.spills else us
            for us, queue in zip(complete_us, self.queues, strict=True)
        )
        arguments = imu, gnss, ranges, _scratch.fix, speed, complete
        step, parts, more = _scratch.step, [], True
        while more:
            packed, more = self._advance(state, step, arguments, _scratch.rows)
            parts.append(packed)
            if step.event_count:
                more = True
                for time_us, cause, raised, *evidence in step.events[: step.event_count].tolist():
                    events.append(Event(int(time_us), Cause(int(cause)), bool(raised), *evidence))
        return b"".join(parts)

    def _advance(
        self, state: State, step: Step, samples: Arguments, rows: Samples
    ) -> tuple[bytes, bool]:
        """One call of the kernel: its rows, and whether it stopped for want of room."""
        count, _ = advance(state, self._tuning, step, *samples, self.roads, rows, _NO_NOTES)
        return rows[:count].tobytes(), count > len(rows) // 2

    def _run_through_spills(self, state: State, complete_us: Sequence[int], end_us: int) -> bytes:
        """Fetch spilled samples one lot at a time, as the filter gets to them."""
        parts = []
        events: list[Event] = []
        while True:
            parts.append(self._run(state, complete_us, end_us, events))
            due: list[Queue] = []
            for queue, read_us, us in zip(
                self.queues, _read_us(self.state), complete_us, strict=True
            ):
                queue.drop_until(read_us)
                if queue.spills and queue.spills[0].first_us <= min(
                    us, end_us, min(complete_us) + CLOCK_REACH_US
                ):
                    due.append(queue)
            if not due:
                self.alerts.note_run(events, state)
                return b"".join(parts)
            min(due, key=lambda queue: queue.spills[0].first_us).unspill(self._fetch)

    def _unwritten(self, packed: bytes) -> Samples:
        rows = np.frombuffer(packed, SOLUTION)
        if len(rows):
            stamps = rows["time_us"]
            if stamps[0] <= self.written_us:
                rows = rows[stamps.searchsorted(self.written_us, "right") :]
            self.written_us = max(self.written_us, int(stamps[-1]))
        return rows
