"""The receiver's clock, its drift, and the bias between constellations.

With plenty of satellites, differences need none of them, and each epoch measures them afresh. With
few, they are carried on: the biases put all constellations on one clock, and the predicted
clock becomes a pseudo-satellite with no line of sight. A lone satellite can then be differenced
against it.

They are kept out of the error state, so that a fleet without ranges does not pay for them.
"""

import math

from fleetfuse.fusion.gnss.single_point import (
    CLOCK,
    LINE_OF_SIGHT,
    RANGE,
    RATE,
    VARIANCE,
    WEIGHT,
    clock_mean,
)
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, set_block
from fleetfuse.fusion.model.state import MOST_SATELLITES, SYSTEMS, ReceiverClock, Step

MILLISECOND = 299_792.458  # m; receivers keep their clock near true time in steps of this
DRIFT_WALK = 0.05  # m/s/√s, of a temperature-compensated crystal
OFFSET_SIGMA, DRIFT_SIGMA = 3.0, 0.1  # m and m/s, as one epoch shows them
BIAS_SIGMA = 1.0  # m
BIAS_EPOCHS = 100.0  # over which a constellation's bias is averaged
SHARED = 0.0  # the label of the one clock


@kernel
def system_of(label: float) -> int:
    """A constellation's index, from the first letter of a satellite's name."""
    return int(label) % SYSTEMS


@kernel
def is_usable(step: Step, kind: int, index: int) -> bool:
    return bool(step.satellite_rows[index, kind + WEIGHT] > 0.0)


@kernel
def measure_clock(clock: ReceiverClock, step: Step, time_us: int) -> None:
    """Estimate the clock and the biases from the residuals of an epoch that gave a full fix."""
    total = count = 0.0
    for index in range(step.satellites):
        system = system_of(step.satellite_rows[index, RANGE + CLOCK])
        if is_usable(step, RANGE, index) and clock.epochs[system] > 0.0:
            weight = (
                step.satellite_rows[index, RANGE + WEIGHT]
                / step.satellite_rows[index, RANGE + VARIANCE]
            )
            total += (step.satellite_rows[index, RANGE] - clock.biases[system]) * weight
            count += weight
    clock.offset = total / count if count > 0.0 else 0.0
    clock.drift, clock.time_us = clock_mean(step, RATE, SHARED)[1], time_us
    seen = 0
    for index in range(step.satellites):
        label = step.satellite_rows[index, RANGE + CLOCK]
        system = system_of(label)
        if is_usable(step, RANGE, index) and not seen >> system & 1:
            seen |= 1 << system
            bias = clock_mean(step, RANGE, label)[1] - clock.offset
            clock.epochs[system] = min(clock.epochs[system] + 1.0, BIAS_EPOCHS)
            clock.biases[system] += (bias - clock.biases[system]) / clock.epochs[system]
    for system in range(SYSTEMS):
        if count == 0.0 and not seen >> system & 1:  # nothing ties it to the new offset
            clock.epochs[system] = 0.0


@kernel
def carry_clock(clock: ReceiverClock, step: Step, time_us: int) -> None:
    """Put all satellites on one clock, and add the predicted clock as a pseudo-satellite."""
    if clock.time_us == 0 or step.satellites == MOST_SATELLITES:
        return
    elapsed, seen = (time_us - clock.time_us) * 1e-6, math.nan
    for index in range(step.satellites):
        row = step.satellite_rows[index]
        system = system_of(row[RANGE + CLOCK])
        if is_usable(step, RANGE, index) and clock.epochs[system] > 0.0:
            row[RANGE] -= clock.biases[system]
            row[RANGE + VARIANCE] += BIAS_SIGMA**2
            row[RANGE + CLOCK], seen = SHARED, row[RANGE]
    row, offset = step.satellite_rows[step.satellites], clock.offset + clock.drift * elapsed
    step.satellites += 1
    set_block(row, LINE_OF_SIGHT, ZERO)
    row[RATE], row[RANGE] = clock.drift, offset
    if math.isfinite(seen - offset):
        row[RANGE] += MILLISECOND * math.floor((seen - offset) / MILLISECOND + 0.5)
    walked = DRIFT_WALK**2 * elapsed
    row[RATE + VARIANCE] = DRIFT_SIGMA**2 + walked
    row[RANGE + VARIANCE] = OFFSET_SIGMA**2 + (DRIFT_SIGMA**2 + walked / 3.0) * elapsed**2
    row[RANGE + WEIGHT] = row[RATE + WEIGHT] = 1.0 if math.isfinite(clock.drift) else 0.0
    row[RANGE + CLOCK] = row[RATE + CLOCK] = SHARED
