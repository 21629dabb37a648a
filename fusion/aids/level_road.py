"""Roads are nearly level, and a vehicle turns only about its vertical."""

from fleetfuse.fusion.aids.body_velocity import constrain
from fleetfuse.fusion.ekf.kalman import blank_row
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import DOWN, IDENTITY, Floats, cross, level_norm, set_block
from fleetfuse.fusion.model.error_state import ATTITUDE, GYRO_BIAS, POSITION, VELOCITY
from fleetfuse.fusion.model.state import STEP, State, Step
from fleetfuse.fusion.model.tuning import Tuning

GRADE_SIGMA = 0.06  # of roads, hilly ones among them
GRADE_LENGTH = 300.0  # m over which a grade persists
TILT_RATE_SIGMA = 0.03  # rad/s of roll and pitch on ordinary roads
MIN_CLIMB_SPEED = 1.0  # m/s; keeps the climb's variance above zero at rest
MIN_OUTAGE_SPEED = 5.0  # m/s; a vehicle that is slow now may have come far since the fix


@kernel
def local_velocity_jacobian(state: State, step: Step, axis: int) -> Floats:
    row = blank_row(step)
    row[VELOCITY + axis] = 1.0
    set_block(row, ATTITUDE, cross(state.navigation.velocity, IDENTITY[axis]))
    return row


@kernel
def constrain_climb(state: State, tuning: Tuning, step: Step, form: int, dt: float) -> None:
    """Constrain the vertical velocity to zero, once in `dt` seconds.

    The variance is inflated because every step along one grade sees the same error.
    """
    velocity = state.navigation.velocity
    speed = max(level_norm(velocity), MIN_CLIMB_SPEED)
    variance = (GRADE_SIGMA * speed) ** 2 * GRADE_LENGTH / (speed * dt)
    row = local_velocity_jacobian(state, step, DOWN)
    constrain(state, tuning, step, form, state.aids.level_road, -velocity.z, row, variance)


@kernel
def constrain_height(state: State, tuning: Tuning, step: Step, outage: float) -> None:
    """Constrain the height to that of the last fix."""
    form, navigation = tuning.constant_height, state.navigation
    constrain_climb(state, tuning, step, form, STEP)
    distance = max(level_norm(navigation.velocity), MIN_OUTAGE_SPEED) * outage
    variance = (GRADE_SIGMA * distance) ** 2 * outage / STEP
    row = blank_row(step)
    row[POSITION + DOWN] = 1.0
    residual = navigation.place.height - state.last_fix.place.height
    constrain(state, tuning, step, form, state.aids.level_road, residual, row, variance)


@kernel
def rate_jacobian(state: State, step: Step, axis: int) -> Floats:
    row = blank_row(step)
    set_block(row, GYRO_BIAS, -state.calibration.mounting[axis])
    return row


@kernel
def constrain_tilting(state: State, tuning: Tuning, step: Step) -> None:
    """Constrain the roll and pitch rates to zero."""
    for axis in range(2):
        row, status = rate_jacobian(state, step, axis), state.aids.no_tilting
        residual, variance = -step.rate[axis], TILT_RATE_SIGMA**2
        constrain(state, tuning, step, tuning.angular_rate, status, residual, row, variance)
