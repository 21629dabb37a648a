"""The live estimate of a vehicle whose settled filter is held up, as during a backlog.

    ──● settled ────────● rollback point ────────● look-ahead ┄┄┄○ live row
      waits for all     a lagging sensor's last  just before the newest sample

The look-ahead filter waits for no sensor. Where it leaves one behind, it keeps a rollback point.
If that sensor's samples come after all, it runs again from there, but only as often as the sensors'
progress pays for, so that the work stays linear in the backlog. In between it goes on without them.

No settled row depends on any of this, and none of it is saved.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.search import FOREVER
from fleetfuse.fusion.model.state import State
from fleetfuse.fusion.ordering.watermarks import NEVER, Stamps

MARGIN_US = 3_000_000  # short of a sensor's newest stamp, for messages that overtake each other
LAGGING_US = 5_000_000  # behind the newest stamp, beyond which a sensor is left behind
FREE_REPLAY_US = 10_000_000
REPLAY_PER_PROGRESS = 2  # over 1, so that a sensor that has caught up has always paid for a replay
UNSPILLED_US = 15_000_000  # of the newest samples, which a free replay then finds in memory


class Branch(Protocol):
    """A copy of a filter, with the samples that it has yet to read."""

    state: State

    def run(self, complete_us: Sequence[int], end_us: int) -> Samples: ...


def read_us(state: State) -> Stamps:
    clock = state.clock
    return clock.imu_read_us, clock.time_us, clock.speed_read_us


class Point(NamedTuple):
    """A state that has missed no sample."""

    time_us: int  # from which a replay has work to do; in a gap, later than the state's own
    state: State


class LookAhead:
    __slots__ = ("_fronts_us", "_missed", "_points", "_state", "_waiting")

    def __init__(self, settled: State) -> None:
        self._state = settled.copy()
        self._points: dict[int, Point] = {}  # by the sensor that was left behind there
        self._missed = False  # whether a sample has turned up behind the state
        self._fronts_us: Stamps = NEVER, NEVER, NEVER  # at the last replay
        self._waiting = 0  # samples, at the last replay

    def note(self, sensor: int, first_us: int) -> None:
        """New samples have come, from this stamp on."""
        self._missed |= first_us <= read_us(self._state)[sensor]
        points = self._points.items()
        self._points = {n: point for n, point in points if first_us > read_us(point.state)[sensor]}

    def start(self, settled: State, fronts_us: Stamps, waiting: int) -> State:
        """The state to go on from: the last one, unless a replay is both needed and paid for."""
        settled_us, time_us = settled.clock.time_us, self._state.clock.time_us
        points = [each for each in self._points.values() if each.state.clock.time_us >= settled_us]
        point = max([Point(settled_us, settled), *points], key=lambda each: each.time_us)
        progress_us = max(now - then for now, then in zip(fronts_us, self._fronts_us, strict=True))
        paid_us = max(FREE_REPLAY_US, REPLAY_PER_PROGRESS * progress_us)
        is_paid = time_us - point.time_us <= paid_us or waiting > 2 * self._waiting
        if time_us < settled_us or (self._missed and is_paid):
            self._missed, self._fronts_us, self._waiting = False, fronts_us, waiting
            return point.state
        return self._state

    def advance(self, branch: Branch, fronts_us: Stamps) -> bytes:
        """Run a branch from `start` to just before the newest sample, and give its last row."""
        row, complete_us = b"", [front_us - MARGIN_US for front_us in fronts_us]
        for sensor in sorted(range(len(fronts_us)), key=fronts_us.__getitem__):
            if read_us(branch.state)[sensor] <= fronts_us[sensor]:
                row = branch.run(complete_us, FOREVER)[-1:].tobytes() or row
                if fronts_us[sensor] >= max(fronts_us) - LAGGING_US:
                    break
                if not self._missed:
                    self._points[sensor] = Point(complete_us[sensor], branch.state.copy())
            complete_us[sensor] = FOREVER
        self._state = branch.state.copy()
        return row
