"""Settling a window in compiled code: what `Vehicle.settle` does when nothing is unusual."""

from typing import Annotated

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_array, prefetch
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import FOREVER, NEVER, SENSOR_COUNT, SLOT, Stamps
from fleetfuse.fusion.model.state import clear_news
from fleetfuse.fusion.ordering.running import (
    Parts,
    Run,
    Scratch,
    advance_a_while,
    rows_at,
    timeline_at,
)
from fleetfuse.fusion.ordering.timeline import (
    ROW_WORDS,
    Timeline,
    as_words,
    drop_read,
    settle_rollback_point,
)


class Settling(Record):
    """How far a window has been settled. `Vehicle.go_on_settling` can take it from there.

    Its rows are the first of the scratch rows, and its events are in the workspace.
    """

    complete_us: Annotated[Ints, SENSOR_COUNT]
    rows: int
    oversized: int  # as `drop_read` gives it


@kernel
def begin_settling(settling: Settling, scratch: Scratch, stamps_us: Stamps) -> None:
    for slot in range(SENSOR_COUNT):
        settling.complete_us[slot] = stamps_us[slot]
    settling.rows = settling.oversized = 0
    clear_news(scratch[0].step)


@kernel
def settle_in_memory(parts: Parts, settling: Settling, scratch: Scratch, stamps_us: Stamps) -> bool:
    """Says whether only `give_out` is left to do."""
    line, more = timeline_at(parts.timeline), False
    for slot in range(SENSOR_COUNT):
        if line.fills[slot].spilled_us != FOREVER:
            return False
    run, end_us = Run(parts, FOREVER, *scratch), settle_rollback_point(line, stamps_us)
    if end_us == NEVER:
        prefetch(line.settled)
    else:
        settling.rows = first_above(rows_at(parts.kept, line.kept_rows)["time_us"], end_us - 1)
        copy_array(run.rows, rows_at(parts.kept, settling.rows))
    if end_us <= stamps_us[SLOT.gnss]:
        count, more = advance_a_while(line.settled, run, stamps_us, settling.rows)
        settling.rows += count
    settling.oversized = drop_read(line)
    return not (more or settling.oversized)


@kernel
def give_out(line: Timeline, rows: Samples) -> int:
    """Note these settled rows as written. Gives the index of the first that was not before."""
    first = first_above(rows["time_us"], line.written_us)
    if first < len(rows):
        line.written_us = rows[-1].time_us
        copy_array(line.written_row[:], as_words(rows[-1:], 0, ROW_WORDS))
    return first
