"""A vehicle whose settled rows pass through the RTS smoother, in windows of fixed memory."""

import dataclasses

import numpy as np

from fleetfuse.fusion.ekf.smoother import Adjoint, smooth
from fleetfuse.fusion.engine.loop import MOST_ROWS_PER_STEP, advance
from fleetfuse.fusion.engine.reading import Queues
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.roads import NO_ROADS
from fleetfuse.fusion.model.samples import SOLUTION, Samples, Status
from fleetfuse.fusion.model.sensors import Stamps
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import JOURNAL_ROWS, STEP_US, State, Step
from fleetfuse.fusion.vehicle.vehicle import Vehicle

WINDOW = 400_000  # rows of journal: 120 MB, or about 25 minutes of driving
CUT_EVERY = 500  # rows between the places at which a window may end
RECENT_FIX_SECONDS = 3.0  # a row with a younger fix counts as hindsight
HINDSIGHT_US = 180_000_000  # of fixes that must follow a row before it is given out


class SmoothedVehicle(Vehicle):
    """For batch use: `add`, `settle_until` and `finish`. Rows come up to a window late."""

    def __init__(self, settings: FilterSettings, roads: Samples = NO_ROADS) -> None:
        self._period_us = settings.output_period_ms * 1000
        if self._period_us % STEP_US == 0:  # smooth every step, and thin out afterwards
            settings = dataclasses.replace(settings, output_period_ms=STEP_US // 1000)
        super().__init__(settings, roads=roads)
        self._journal, self._journalled = np.empty((WINDOW, SIZE)), 0
        self._rows = bytearray()
        self._ends: list[tuple[int, int]] = []  # where `_rows` and `_journal` can be cut

    def finish(self) -> Samples:
        rows = super().finish()
        return np.concatenate([rows, self._unwritten(self._release(len(self._ends) - 1))])

    def _advance(
        self, state: State, step: Step, waiting: Queues, complete_us: Stamps, rows: Samples
    ) -> tuple[bytes, bool]:
        room = self._journal[self._journalled :]
        # A call ends where the count of rows says, so that cuts do not depend on the feeding.
        wanted = CUT_EVERY - len(self._rows) // SOLUTION.itemsize % CUT_EVERY
        count, journalled = advance(
            state,
            self._tuning,
            step,
            waiting,
            complete_us,
            self.roads,
            rows[: wanted + MOST_ROWS_PER_STEP - 1],
            room,
        )
        self._rows += rows[:count].tobytes()
        self._journalled += journalled
        full, end = len(room) - journalled < JOURNAL_ROWS, (len(self._rows), self._journalled)
        if count >= wanted or full:
            self._ends.append(end)
        return self._release(self._last_safe_end()) if full else b"", full or count >= wanted

    def _last_safe_end(self) -> int:
        """The last of `_ends` with enough fixes after it, but at least a third of the way in."""
        rows = np.frombuffer(self._rows, SOLUTION)
        fixed = np.flatnonzero(
            (rows["gnss_age"] < RECENT_FIX_SECONDS) | (rows["status"] == Status.FUSED)
        )
        needed = HINDSIGHT_US // self._tuning.period_us
        safe = fixed[-needed] * SOLUTION.itemsize if len(fixed) > needed else 0
        return max(sum(size <= safe for size, _ in self._ends) - 1, len(self._ends) // 3)

    def _release(self, end: int) -> bytes:
        """Smooth all that is held, and give out the rows up to one of the `_ends`."""
        rows = np.frombuffer(bytearray(self._rows), SOLUTION)
        smooth(Adjoint(), self._journal[: self._journalled], rows)
        whole = end == len(self._ends) - 1
        size, journalled = (len(self._rows), self._journalled) if whole else self._ends[end]
        del self._rows[:size]
        self._journalled -= journalled
        self._journal[: self._journalled] = self._journal[
            journalled : journalled + self._journalled
        ]
        self._ends = [(a - size, b - journalled) for a, b in self._ends[end + 1 :]]
        rows = rows[: size // SOLUTION.itemsize]
        return bytes(rows[rows["time_us"] % self._period_us == 0].tobytes())
