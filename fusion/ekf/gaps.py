"""Gaps in the IMU: finding those that a logger has filled, and guessing the motion in them.

Vibration is most of any one sample, so neither the last sample nor a line between two says how the
vehicle moved. What lasts is the turn rate and the forward force.
"""

from fleetfuse.fusion.geodesy.rotations import from_rotation_vector
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, block, dot, product, transpose
from fleetfuse.fusion.model.error_state import ACCEL_BIAS, GYRO_BIAS
from fleetfuse.fusion.model.state import STEP, WINDOW, WINDOW_FORCE, WINDOW_RATE, Imu, State

MEAN_STEPS = 4  # on each side of a gap, that give the motion there
GAP_FADE = 0.97  # for each step; a manoeuvre lasts a few seconds
STRAIGHT_SHARE = 0.02  # of the usual distance from a line, within which a sample lies on it
MOST_ROUNDING = 0.005  # m/s², by which a logger's decimals may move a sample off its line
LEAST_ROUGHNESS = 0.01  # m/s²; an IMU that is smoother than this is parked, or no real one
ROUGHNESS_SHARE = 0.05  # of each sample


@kernel
def is_filled(imu: Imu, force: Vec, stamp_us: int) -> bool:
    """Does this sample lie on the sloping line through the last two? No real one does."""
    change, dt = force - imu.line_force, max(stamp_us - imu.line_us, 1)
    off = change - imu.line_slope * (dt * 1.0)
    imu.line_force, imu.line_slope, imu.line_us = force, change * (1.0 / dt), stamp_us
    distance = max(abs(off.x), abs(off.y), abs(off.z))
    is_straight = distance < min(STRAIGHT_SHARE * imu.roughness, MOST_ROUNDING)
    if is_straight and imu.roughness > LEAST_ROUGHNESS and dot(change, change) > distance**2:
        return True
    limited = min(distance, 2.0 * imu.roughness + LEAST_ROUGHNESS)  # one jolt is no roughness
    imu.roughness += (limited - imu.roughness) * ROUGHNESS_SHARE
    return False


@kernel
def recent_manoeuvre(state: State) -> Vec:
    """The forward acceleration, zero, and the turn rate, as means of the last few steps."""
    imu, navigation, mounting = state.imu, state.navigation, state.calibration.mounting
    force, rate, count = ZERO, ZERO, min(imu.steps, MEAN_STEPS)
    if count == 0:
        return ZERO
    for back in range(1, count + 1):
        force += block(imu.window[(imu.steps - back) % WINDOW], WINDOW_FORCE) * (1.0 / count)
        rate += block(imu.window[(imu.steps - back) % WINDOW], WINDOW_RATE) * (1.0 / count)
    forward = dot(mounting.x, force - block(state.estimate, ACCEL_BIAS))
    turn = dot(mounting.z, rate - block(state.estimate, GYRO_BIAS))
    return Vec(forward + navigation.attitude.z.x * navigation.place.gravity, 0.0, turn)


@kernel
def guess_sample(state: State, dt: float) -> tuple[Vec, Vec]:
    """Stand in for the IMU: the last manoeuvre, fading to straight and steady motion."""
    navigation, gap = state.navigation, state.imu.gap
    if state.imu.steps > 0:
        gap.before = gap.manoeuvre = recent_manoeuvre(state)
        gap.guessed, gap.seconds, gap.start_us = ZERO, 0.0, state.clock.time_us
    gap.manoeuvre = gap.manoeuvre * GAP_FADE
    gap.guessed += gap.manoeuvre * dt
    gap.seconds += dt
    forward, _, turn = gap.manoeuvre
    speed = dot(transpose(navigation.attitude).x, navigation.velocity)
    force = Vec(forward, speed * turn, 0.0) - navigation.attitude.z * navigation.place.gravity
    to_sensor = transpose(state.calibration.mounting)
    return (
        to_sensor @ force + block(state.estimate, ACCEL_BIAS),
        state.calibration.mounting.z * turn + block(state.estimate, GYRO_BIAS),
    )


@kernel
def close_gap(state: State) -> None:
    """Once the motion after a gap is known, put a line between the two in place of the guess."""
    navigation, gap = state.navigation, state.imu.gap
    if gap.seconds == 0.0 or state.imu.steps < MEAN_STEPS:
        return
    missed = (gap.before + recent_manoeuvre(state)) * (0.5 * gap.seconds) - gap.guessed
    is_recent = (state.clock.time_us - gap.start_us) * 1e-6 < gap.seconds + WINDOW * STEP
    gap.seconds = 0.0
    if is_recent and state.aids.north.accepted_us < gap.start_us:  # else a fix has corrected it
        rotation = from_rotation_vector(Vec(0.0, 0.0, missed.z))
        navigation.attitude = product(rotation, navigation.attitude)
        navigation.velocity = rotation @ navigation.velocity
        if state.aids.wheel.accepted_us < gap.start_us:
            navigation.velocity += transpose(navigation.attitude).x * missed.x
