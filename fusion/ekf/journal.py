"""A record of what the filter did to its covariance, for the smoother to read backwards.

An entry is some rows as wide as the error state, and then a row that says what they are.
"""

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.state import JOURNAL_ROWS, OUTPUT_JOURNAL_ROWS, Step

BREAK, TRANSITION, UPDATE, FADE, INERTIAL_ROW, GNSS_ONLY_ROW = range(6)
LONGEST_ENTRY = 12  # rows


@kernel
def note_row(step: Step, values: Floats) -> None:
    rows.clear(step.journal[step.journal_count])
    rows.add_scaled(step.journal[step.journal_count], values, 1.0)
    step.journal_count += 1


@kernel
def note(step: Step, kind: int, first: float, second: float) -> Floats:
    """Close an entry, and give its last row, in which the columns from 3 on are free."""
    label: Floats = step.journal[step.journal_count]
    label[0], label[1], label[2] = kind, first, second
    step.journal_count += 1
    return label


@kernel
def has_room(step: Step) -> bool:
    """For a measurement's entry. A step with hundreds of them is not smoothed across."""
    if step.journalling and step.journal_count > JOURNAL_ROWS - OUTPUT_JOURNAL_ROWS - LONGEST_ENTRY:
        step.journal_count = 0
        note(step, BREAK, 0.0, 0.0)
    return step.journalling
