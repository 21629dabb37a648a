"""The memory that the filter works in, of which each thread has its own."""

import threading

import numpy as np

from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.health.alerts import Event
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import address_of
from fleetfuse.fusion.logbook.entries import Harsh, Trip
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.logbook import EVENT, TRIP
from fleetfuse.fusion.model.roads import NO_ROADS
from fleetfuse.fusion.model.samples import SOLUTION
from fleetfuse.fusion.model.sensors import ALL_NEVER, SENSOR_COUNT
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.ordering.running import Scratch, Workspace

ROWS_PER_CALL = 4096  # of the compiled loop
NO_JOURNAL = np.zeros((0, SIZE))
_NO_QUEUES = (np.zeros(0, np.int64),) * SENSOR_COUNT

News = Event | Trip | Harsh

_own = threading.local()


def scratch() -> Scratch:
    if not hasattr(_own, "scratch"):
        space, rows = Workspace.on_boundary(), np.zeros(ROWS_PER_CALL, SOLUTION)
        # A run over nothing compiles it, and only then has it an address.
        advance(State(), Tuning(), space.step, _NO_QUEUES, ALL_NEVER, NO_ROADS, rows, NO_JOURNAL)
        space.advance = address_of(advance)
        _own.scratch = space, _NO_QUEUES, rows, NO_JOURNAL
    found: Scratch = _own.scratch
    return found


def news_in(step: Step) -> list[News]:
    """Those of the last run."""
    entries, rows = (
        step.entries,
        step.events[: step.event_count].tolist() if step.event_count else [],
    )
    news: list[News] = [
        Event(int(time_us), Cause(int(cause)), bool(raised), *evidence)
        for time_us, cause, raised, *evidence in rows
    ]
    if entries.trip_count:
        news += map(Trip._make, entries.trips.view(TRIP).tolist())
    if entries.event_count:
        news += map(Harsh._make, entries.events.view(EVENT)[: entries.event_count].tolist())
    return news
