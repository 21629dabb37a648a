"""Running the filter on a `Timeline`'s waiting samples, from compiled code."""

from typing import NamedTuple

from fleetfuse.fusion.engine.loop import MOST_ROWS_PER_STEP
from fleetfuse.fusion.engine.reading import Queues
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import array_at, call_entry, record_at, replaced, words_at
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.roads import SEGMENT
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import SAMPLE_WORDS, SENSOR_COUNT, SLOT, Stamps
from fleetfuse.fusion.model.state import State, Step, has_news
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.ordering.timeline import Timeline

timeline_at, tuning_at = record_at(Timeline), record_at(Tuning)
rows_at, roads_at = array_at(SOLUTION), array_at(SEGMENT)


class Parts(Record):
    """The addresses of what a `Vehicle` owns."""

    timeline: int
    tuning: int
    roads: int
    road_count: int
    kept: int  # the speculative state's rows
    kept_room: int
    corrected_imu: int  # while the filter is to read these samples for the queue's; else zero


class Workspace(Record):
    """One for each thread."""

    step: Step
    tail: State  # from the speculative state to the live row
    advance: int  # the address of `engine.loop.advance`


Scratch = tuple[Workspace, Queues, Samples, Floats]  # with empty queues, rows, and no journal


class Run(NamedTuple):
    """A vehicle, the last stamp of its samples that counts, and then a `Scratch`."""

    parts: Parts
    end_us: int
    space: Workspace
    no_queues: Queues
    rows: Samples
    no_journal: Floats


@kernel
def advance_a_while(state: State, run: Run, complete_us: Stamps, first: int) -> tuple[int, bool]:
    """Gives the number of rows, from `run.rows[first]` on, and whether there may be more to do."""
    parts, queues, step, rows = run.parts, run.no_queues, run.space.step, run.rows[first:]
    for slot in range(SENSOR_COUNT):
        fill, width = timeline_at(parts.timeline).fills[slot], SAMPLE_WORDS[slot]
        address = parts.corrected_imu if slot == SLOT.imu and parts.corrected_imu else fill.address
        words = words_at(address, fill.count * width)
        if fill.newest_us > run.end_us:
            words = words[: first_above(words[::width], run.end_us) * width]
        queues = replaced(queues, slot, words)
    tuning, roads = tuning_at(parts.tuning), roads_at(parts.roads, parts.road_count)
    arguments = (state, tuning, step, queues, complete_us, roads, rows, run.no_journal)
    count = call_entry(run.space.advance, arguments)[0]
    return count, has_news(step) or count + MOST_ROWS_PER_STEP > len(rows)
