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
from fleetfuse.fusion.model.sensors import ALL_FOREVER, ALL_NEVER, FOREVER, Stamps
from fleetfuse.fusion.model.state import State

MARGIN_US = 3_000_000  # short of a sensor's newest stamp, for messages that overtake each other
LAGGING_US = 5_000_000  # behind the newest stamp, beyond which a sensor is left behind
FREE_REPLAY_US = 10_000_000  # of samples, which cost less to replay than to account for
REPLAY_PER_PROGRESS = 2  # over 1, so that a sensor that has caught up has always paid for a replay
UNSPILLED_US = 15_000_000  # of the newest samples, which a free replay then finds in memory


class Branch(Protocol):
    """A copy of a filter, with the samples that it has yet to read."""

    state: State

    def run(self, complete_us: Sequence[int], end_us: int) -> Samples: ...


class Point(NamedTuple):
    """A state that has missed no sample."""

    time_us: int  # from which a replay has work to do; in a gap, later than the state's own
    state: State


class LookAhead:
    __slots__ = ("_missed", "_newest_us", "_points", "_state", "_waiting")

    def __init__(self, settled: State) -> None:
        self._state = settled.copy()
        self._points: dict[int, Point] = {}  # by the sensor that was left behind there
        self._missed = False  # whether a sample has turned up behind the state
        self._newest_us: Stamps = ALL_NEVER  # at the last replay
        self._waiting = 0  # samples, at the last replay

    def note(self, slot: int, first_us: int) -> None:
        """New samples have come, from this stamp on."""
        self._missed |= first_us <= self._state.clock.read_us[slot]
        points = self._points.items()
        self._points = {
            n: point for n, point in points if first_us > point.state.clock.read_us[slot]
        }

    def start(self, settled: State, newest_us: Stamps, waiting: int) -> State:
        """The state to go on from: the last one, unless a replay is both needed and paid for."""
        settled_us, time_us = settled.clock.time_us, self._state.clock.time_us
        points = [each for each in self._points.values() if each.state.clock.time_us >= settled_us]
        point = max([Point(settled_us, settled), *points], key=lambda each: each.time_us)
        progress_us = max(now - then for now, then in zip(newest_us, self._newest_us, strict=True))
        paid_us = max(FREE_REPLAY_US, REPLAY_PER_PROGRESS * progress_us)
        is_paid = time_us - point.time_us <= paid_us or waiting > 2 * self._waiting
        if time_us < settled_us or (self._missed and is_paid):
            self._missed, self._newest_us, self._waiting = False, newest_us, waiting
            return point.state
        return self._state

    def advance(self, branch: Branch, newest_us: Stamps, used: Sequence[int]) -> bytes:
        """Run a branch from `start` to just before the newest sample, and give its last row.

        `newest_us` is each sensor's newest stamp, and `used` the slots of those that count.
        """
        row, complete_us = b"", list(ALL_FOREVER)
        for slot in used:
            complete_us[slot] = newest_us[slot] - MARGIN_US
        for slot in sorted(used, key=newest_us.__getitem__):
            if branch.state.clock.read_us[slot] <= newest_us[slot]:
                row = branch.run(complete_us, FOREVER)[-1:].tobytes() or row
                if newest_us[slot] >= max(newest_us) - LAGGING_US:
                    break
                if not self._missed:
                    self._points[slot] = Point(complete_us[slot], branch.state.copy())
            complete_us[slot] = FOREVER
        self._state = branch.state.copy()
        return row
