"""Carrying the last solution on by the change of each phase, unless that has slipped.

A slip shows against the other signals and against the inertial prediction, which is what finds it
when satellites are few. A phase is trusted only if a slip of one cycle would have shown.
"""

from fleetfuse.fusion.carrier.differences import difference, leave_out_outliers, misfit_sigma, solve
from fleetfuse.fusion.carrier.estimates import NOTHING, Estimate
from fleetfuse.fusion.carrier.signals import NO_CHANNEL, Epoch
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_record
from fleetfuse.fusion.jit.vectors import Vec, dot
from fleetfuse.fusion.model.antennas import CHANNELS, Carrier

HELD_US = 30_000_000  # without its signal, for which an ambiguity is kept
SLIP_GATE = 3.5  # sigmas
SURE_TO_SHOW = 6.0  # sigmas that a slip of one cycle must make, to pass the gate 99 times in 100
MOST_SLIPPED = 1 / 3  # of the phases; with more, the rest may agree by chance


@kernel
def take_changes(epoch: Epoch, carrier: Carrier) -> int:
    """Make `epoch.changes` the phases whose ambiguities are held, and give their number."""
    copy_record(epoch.changes, epoch.phases)
    count = 0
    for index in range(epoch.changes.count):
        row, channel = epoch.changes.rows[index], epoch.channels[index]
        if channel == NO_CHANNEL or epoch.time_us - carrier.seen_us[channel] > HELD_US:
            row.weight = 0.0
        else:
            row.residual -= carrier.ambiguities[channel]
        count += row.weight > 0.0
    return count


@kernel
def leave_out_unchecked(epoch: Epoch, moved: Estimate) -> bool:
    """Leave out the phase whose slip would show least, if that is too little. Says if it did."""
    weakest, least_shown = -1, SURE_TO_SHOW
    for index in range(epoch.changes.count):
        row = epoch.changes.rows[index]
        if row.weight > 0.0:
            shown = epoch.wavelengths[index] * row.weight * misfit_sigma(row, moved)
            if shown < least_shown:
                weakest, least_shown = index, shown
    if weakest >= 0:
        epoch.changes.rows[weakest].weight = 0.0
    return weakest >= 0


@kernel
def carry(epoch: Epoch, carrier: Carrier, predicted: Estimate) -> tuple[Estimate, int, int]:
    """Where the last solution has moved to, and the numbers of slips and of differences held."""
    most = max(MOST_SLIPPED * take_changes(epoch, carrier), 1.0)
    slipped = leave_out_outliers(predicted, epoch.changes, SLIP_GATE, most)
    moved = solve(predicted, epoch.changes)
    while leave_out_unchecked(epoch, moved):
        moved = solve(predicted, epoch.changes)
    return moved, slipped, difference(epoch.changes)


@kernel
def free_channel(carrier: Carrier) -> int:
    oldest = 0
    for channel in range(CHANNELS):
        oldest = channel if carrier.seen_us[channel] < carrier.seen_us[oldest] else oldest
    return oldest


@kernel
def clock_of(epoch: Epoch, group: int, position: Vec) -> float:
    """What the phases of a group that held have in common, so that ambiguities do not drift."""
    total = weight = 0.0
    for index in range(group, epoch.changes.count):
        row = epoch.changes.rows[index]
        if row.group == group and row.weight > 0.0:
            total += (row.residual + dot(row.sight, position)) * row.weight
            weight += row.weight
    return total / weight if weight > 0.0 else 0.0


@kernel
def hold(epoch: Epoch, carrier: Carrier, position: Vec) -> None:
    """Keep each phase's ambiguity at this solution. `epoch.changes` is as `carry` left it."""
    for is_new in (False, True):  # so that a new signal takes no channel that is in use
        for index in range(epoch.phases.count):
            phase, channel = epoch.phases.rows[index], epoch.channels[index]
            if phase.weight > 0.0 and is_new == (channel == NO_CHANNEL):
                channel = free_channel(carrier) if is_new else channel
                ambiguity = phase.residual + dot(phase.sight, position)
                carrier.ambiguities[channel] = ambiguity - clock_of(epoch, phase.group, position)
                carrier.signals[channel] = epoch.names[index]
                carrier.seen_us[channel] = epoch.time_us


@kernel
def forget(carrier: Carrier) -> None:
    carrier.covariance, carrier.fixed = NOTHING, False
    for channel in range(CHANNELS):
        carrier.signals[channel] = carrier.seen_us[channel] = 0
