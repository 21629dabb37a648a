"""Harsh braking, acceleration and cornering, from the inertial solution.

Its acceleration is the specific force with bias and gravity removed, so neither a hill nor the way
that the tracker is mounted adds to it. A manoeuvre must outlast a median of half a second, and
change the velocity by more than a pothole, a door or a hand can.
"""

import math

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import viewer
from fleetfuse.fusion.jit.vectors import Floats, Vec, dot, level_norm, transpose
from fleetfuse.fusion.logbook.odometer import spot_of
from fleetfuse.fusion.model.error_state import IMU_FORWARD
from fleetfuse.fusion.model.logbook import (
    ACCELERATION,
    BRAKING,
    CORNERING,
    EVENT,
    KIND_COUNT,
    MEDIAN_STEPS,
    Manoeuvre,
)
from fleetfuse.fusion.model.state import STEP, STEP_US, State, Step
from fleetfuse.fusion.model.tuning import Tuning

ALONG, ACROSS = 0, 1
MEDIAN_DELAY_US = MEDIAN_STEPS // 2 * STEP_US
RELEASE_SHARE = 0.6  # of the threshold, below which a manoeuvre has died down
LEAST_CHANGE = 2.0  # m/s; an arm cannot keep a phone at such a speed inside a cabin
LONGEST_US = 30_000_000  # a longer one is a fault of the IMU
CONFIRM_US = 2_000_000  # after it, in which such a fault or a hand may still come to light
SETTLING_STEPS = 30  # after alignment, before which the tilt leaks gravity

as_events = viewer(EVENT)


@kernel
def is_trustworthy(state: State) -> bool:
    navigation, alarms = state.navigation, state.alarms
    has_fault = alarms.imu_fault.active or alarms.filter_diverged.active
    is_disturbed = state.health.handling.active or state.recovery.inflated_us == state.clock.time_us
    has_settled = navigation.aligned and navigation.steps >= SETTLING_STEPS
    return has_settled and not (has_fault or is_disturbed)


@kernel
def road_acceleration(state: State, step: Step) -> tuple[float, float]:
    """Of the rear axle: along its direction of travel, and the size of that across it.

    Across, the force and the turn rate must both show it. That takes out the swing of an IMU that
    is far ahead of the axle, and holds for a motorcycle that leans.
    """
    navigation = state.navigation
    ahead, turn_rate = transpose(navigation.attitude).x, dot(navigation.attitude.z, step.rate)
    along = dot(ahead, step.acceleration) + turn_rate**2 * state.estimate[IMU_FORWARD]
    speed = dot(ahead, navigation.velocity)
    across = dot(Vec(-ahead.y, ahead.x, 0.0), step.acceleration)
    agrees = across * speed * turn_rate > 0.0
    return math.copysign(1.0, speed) * along, min(abs(across), abs(speed * turn_rate)) * agrees


@kernel
def median(values: Floats) -> float:
    for value in values:
        below = above = 0
        for other in values:
            below, above = below + (other < value), above + (other > value)
        if max(below, above) <= MEDIAN_STEPS // 2:
            return float(value)
    return 0.0


@kernel
def dismiss(manoeuvre: Manoeuvre) -> None:
    manoeuvre.start_us = manoeuvre.over_us = 0
    manoeuvre.peak = manoeuvre.change = 0.0


@kernel
def write_event(step: Step, manoeuvre: Manoeuvre, kind: int) -> None:
    row = as_events(step.entries.events[:], 0, KIND_COUNT)[step.entries.event_count]
    row.time_us, row.kind = manoeuvre.start_us - STEP_US - MEDIAN_DELAY_US, kind
    row.peak, row.speed = manoeuvre.peak, manoeuvre.speed
    row.seconds = (manoeuvre.end_us - manoeuvre.start_us + STEP_US) * 1e-6
    row.lat, row.lon = math.degrees(manoeuvre.place.x), math.degrees(manoeuvre.place.y)
    step.entries.event_count += 1


@kernel
def follow(
    state: State, step: Step, manoeuvre: Manoeuvre, kind: int, size: float, threshold: float
) -> None:
    """One that flares up again before it is confirmed is the same manoeuvre."""
    now_us, navigation = state.clock.time_us, state.navigation
    if size >= threshold:
        if manoeuvre.start_us == 0:
            manoeuvre.start_us, manoeuvre.place = now_us, spot_of(navigation.place)
            since = size * (STEP + MEDIAN_DELAY_US * 1e-6)
            since = since if kind == BRAKING else -since if kind == ACCELERATION else 0.0
            manoeuvre.speed = max(level_norm(navigation.velocity) + since, 0.0)
        manoeuvre.end_us, manoeuvre.over_us, manoeuvre.peak = now_us, 0, max(manoeuvre.peak, size)
    if manoeuvre.over_us == 0 and size >= RELEASE_SHARE * threshold:
        manoeuvre.change += size * STEP
    elif manoeuvre.start_us == 0 or manoeuvre.change < LEAST_CHANGE:
        dismiss(manoeuvre)
    elif manoeuvre.over_us == 0:
        manoeuvre.over_us = now_us
    elif now_us - manoeuvre.over_us >= CONFIRM_US:
        if manoeuvre.end_us - manoeuvre.start_us <= LONGEST_US:
            write_event(step, manoeuvre, kind)
        dismiss(manoeuvre)


@kernel
def watch_manoeuvres(state: State, tuning: Tuning, step: Step) -> None:
    book, along, across = state.logbook, 0.0, 0.0
    slot = state.clock.time_us // STEP_US % MEDIAN_STEPS
    if not is_trustworthy(state):
        dismiss(book.braking)
        dismiss(book.speeding_up)
        dismiss(book.cornering)
    elif step.duration == 0.0:  # an IMU that is slower than the steps
        last = (slot - 1) % MEDIAN_STEPS
        along, across = book.accelerations[ALONG, last], book.accelerations[ACROSS, last]
    elif step.gap_seconds < step.duration:
        along, across = road_acceleration(state, step)
    book.accelerations[ALONG, slot], book.accelerations[ACROSS, slot] = along, across
    is_calm = book.braking.change + book.speeding_up.change + book.cornering.change == 0.0
    gentlest = min(tuning.harsh_braking, tuning.harsh_acceleration, tuning.harsh_cornering)
    if is_calm and max(abs(along), across) < RELEASE_SHARE * gentlest:
        return
    along, across = median(book.accelerations[ALONG]), median(book.accelerations[ACROSS])
    follow(state, step, book.braking, BRAKING, -along, tuning.harsh_braking)
    follow(state, step, book.speeding_up, ACCELERATION, along, tuning.harsh_acceleration)
    follow(state, step, book.cornering, CORNERING, across, tuning.harsh_cornering)
