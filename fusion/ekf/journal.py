"""A record of what the filter did to its covariance, for the smoother to read backwards.

An entry is some rows as wide as the error state, and then a *label*: a row that says what they are.
"""

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.state import JOURNAL_ROWS, OUTPUT_JOURNAL_ROWS, Step

BREAK, TRANSITION, UPDATE, FADE, INERTIAL_ROW, GNSS_ONLY_ROW = range(6)
LONGEST_ENTRY = 12  # rows
# Columns of a label: the entry's kind, and the two numbers given to `note`.
KIND, FIRST, SECOND = range(3)
# Further columns of an INERTIAL_ROW's label, and the rows of P·hᵀ that come before it.
POSITION_VARIANCE, LASTING_VARIANCE, MOUNTING, GYRO_BIAS_ESTIMATE = 3, 6, 9, 18
POSITION_GAINS, VELOCITY_GAINS, ATTITUDE_GAINS = 0, 3, 6
# Further columns of a GNSS_ONLY_ROW's label.
HORIZONTAL_COVARIANCE, VERTICAL_COVARIANCE, SLOW_VARIANCE, RAW_RATE = 3, 6, 9, 12
PLANAR = 15  # one if the planar filter gave the row, and else zero


@kernel
def note_row(step: Step, values: Floats) -> None:
    rows.clear(step.journal[step.journal_count])
    rows.add_scaled(step.journal[step.journal_count], values, 1.0)
    step.journal_count += 1


@kernel
def note(step: Step, kind: int, first: float, second: float) -> Floats:
    """Close an entry, and give its label, in which the columns after `SECOND` are free."""
    label: Floats = step.journal[step.journal_count]
    label[KIND], label[FIRST], label[SECOND] = kind, first, second
    step.journal_count += 1
    return label


@kernel
def has_room(step: Step) -> bool:
    """Is a journal kept? One that is full restarts with a break, which smoothing stops at."""
    if step.journalling and step.journal_count > JOURNAL_ROWS - OUTPUT_JOURNAL_ROWS - LONGEST_ENTRY:
        step.journal_count = 0
        note(step, BREAK, 0.0, 0.0)
    return step.journalling
