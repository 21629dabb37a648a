"""Covariance propagation: the transition matrix and the process noise of one step."""

import math

from fleetfuse.fusion.ekf import journal, rows
from fleetfuse.fusion.ekf.kalman import decay_covariance
from fleetfuse.fusion.ekf.noise import accel_variance, gyro_variance, warming
from fleetfuse.fusion.geodesy.rotations import from_rotation_vector
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    IDENTITY,
    ZERO,
    Mat,
    Vec,
    add_block,
    cross,
    product,
    times,
    transpose,
)
from fleetfuse.fusion.model.error_state import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    ATTITUDE,
    CLOCK_OFFSET,
    DRIVING_SIZE,
    GYRO_BIAS,
    HEADING,
    NAVIGATION_SIZE,
    POSITION,
    SIZE,
    VELOCITY,
    YAW_GYRO_SCALE,
)
from fleetfuse.fusion.model.state import STEP, State, Step
from fleetfuse.fusion.model.tuning import ENHANCED, Tuning

BIAS_CORRELATION_TIME = 3600.0  # s
USUAL_BIAS_TIME = 300.0  # s over which a bias's usual level is averaged
FADE_EVERY = 10  # steps; slow processes need no more
BIAS_TIME_PER_STEP = 0.01  # s; the average starts short, to drop the first guess of a bias


@kernel
def set_column(step: Step, index: int, position: Vec, velocity: Vec, attitude: Vec) -> None:
    for axis in range(3):
        step.transition[POSITION + axis, index] = position[axis]
        step.transition[VELOCITY + axis, index] = velocity[axis]
        step.transition[ATTITUDE + axis, index] = attitude[axis]


@kernel
def set_rate_column(state: State, step: Step, index: int, rate_error: Vec) -> None:
    """Set the transition's column for an error in the turn rate, given in local axes."""
    dt, navigation = step.duration, state.navigation
    turn = rate_error * dt
    mean_velocity = navigation.velocity - step.acceleration * (0.5 * dt)
    leaked_gravity = cross(Vec(0.0, 0.0, navigation.place.gravity * 0.5 * dt), turn)
    set_column(step, index, ZERO, cross(mean_velocity, turn) + leaked_gravity, turn)


@kernel
def set_force_column(step: Step, index: int, force_error: Vec) -> None:
    gain = force_error * step.duration
    set_column(step, index, gain * (0.5 * step.duration), gain, ZERO)


@kernel
def idealised_force(state: State, tuning: Tuning, step: Step, attitude: Mat) -> Vec:
    """What the enhanced constraints change in the specific force of the error model."""
    gravity = state.navigation.place.gravity
    measured = force = attitude @ step.force
    if tuning.body_velocity == ENHANCED:
        force = attitude @ Vec(step.force.x, 0.0, -gravity)
    if tuning.constant_height == ENHANCED:
        force = Vec(force.x, force.y, -gravity)
    return force - measured


@kernel
def build_transition(state: State, tuning: Tuning, step: Step) -> None:
    """The navigation rows of the transition matrix, less the identity.

    Earth rate is left out: it turns an error by 0.4 % in a minute, far below any MEMS noise.
    """
    dt, navigation = step.duration, state.navigation
    undone = step.turn * -0.5
    if tuning.angular_rate == ENHANCED:
        undone = Vec(-step.turn.x, -step.turn.y, undone.z)
    attitude = product(navigation.attitude, from_rotation_vector(undone))
    vehicle_axes = transpose(attitude)
    sensor_axes = transpose(product(attitude, state.calibration.mounting))
    velocity = navigation.velocity - step.acceleration * (0.5 * dt)
    gravity = Vec(0.0, 0.0, navigation.place.gravity)
    gravity -= idealised_force(state, tuning, step, attitude)
    for axis in range(3):
        direction = IDENTITY[axis] * dt
        leak = cross(gravity, direction)
        set_column(step, VELOCITY + axis, direction, ZERO, ZERO)
        set_column(
            step, ATTITUDE + axis, cross(direction, velocity) + leak * (0.5 * dt), leak, ZERO
        )
        set_rate_column(state, step, GYRO_BIAS + axis, -sensor_axes[axis])
        set_force_column(step, ACCEL_BIAS + axis, -sensor_axes[axis])
    set_rate_column(state, step, YAW_GYRO_SCALE, vehicle_axes.z * step.rate.z)
    for axis in range(2):
        set_force_column(step, ACCEL_SCALE + axis, vehicle_axes[axis] * step.force[axis])
    acceleration = ZERO if state.standstill.still else step.acceleration * dt
    set_column(step, CLOCK_OFFSET, acceleration, ZERO, ZERO)
    if state.standstill.still:
        for index in range(GYRO_BIAS, DRIVING_SIZE):
            step.transition[HEADING, index] = 0.0
    if state.standstill.still and state.imu.undithered:  # the gyro is left out altogether
        for axis in range(3):
            set_column(step, GYRO_BIAS + axis, ZERO, ZERO, ZERO)


@kernel
def transform_covariance(state: State, step: Step) -> None:
    """P ← Φ P Φᵀ, where only the navigation rows of Φ differ from the identity."""
    covariance, transition, growth = state.covariance, step.transition, step.growth
    for i in range(NAVIGATION_SIZE):
        rows.combine(growth[i], transition[i], covariance)
    for i in range(NAVIGATION_SIZE):
        for j in range(i + 1):
            both = growth[i, j] + growth[j, i] + rows.driving_inner(growth[i], transition[j])
            step.corner[i, j] = step.corner[j, i] = covariance[i, j] + both
    for i in range(NAVIGATION_SIZE):
        rows.add_scaled(covariance[i], growth[i], 1.0)
        for j in range(NAVIGATION_SIZE):
            covariance[i, j] = step.corner[i, j]
    for j in range(NAVIGATION_SIZE, SIZE):
        for i in range(NAVIGATION_SIZE):
            covariance[j, i] = covariance[i, j]


@kernel
def add_outer(state: State, first: int, second: int, a: Vec, b: Vec, variance: float) -> None:
    """Add noise that enters one block of errors along `a` and another along `b`."""
    for i in range(3):
        for j in range(3):
            term = a[i] * b[j] * variance
            state.covariance[first + i, second + j] += term
            if first != second:
                state.covariance[second + j, first + i] += term


@kernel
def add_turn_noise(state: State, axis: Vec, variance: float) -> None:
    """Add attitude noise about a local axis, in a way that leaves the true velocity alone."""
    swing = cross(state.navigation.velocity, axis)
    add_outer(state, ATTITUDE, ATTITUDE, axis, axis, variance)
    add_outer(state, VELOCITY, ATTITUDE, swing, axis, variance)
    add_outer(state, VELOCITY, VELOCITY, swing, swing, variance)


@kernel
def local_covariance(attitude: Mat, variances: Vec) -> Mat:
    """Of independent noise on each of the vehicle's axes."""
    x, y, z = attitude
    return Mat(
        attitude @ times(x, variances),
        attitude @ times(y, variances),
        attitude @ times(z, variances),
    )


@kernel
def add_symmetric(state: State, start: int, noise: Mat) -> None:
    """Add to a block on the diagonal. One triangle is used, so that P stays exactly symmetric."""
    add_block(state.covariance[start], start, noise.x)
    add_block(state.covariance[start + 1], start, Vec(noise.x.y, noise.y.y, noise.y.z))
    add_block(state.covariance[start + 2], start, Vec(noise.x.z, noise.y.z, noise.z.z))


@kernel
def add_imu_noise(state: State, tuning: Tuning, step: Step) -> None:
    """As `add_turn_noise` about each of the vehicle's axes, and the accelerometer's along each."""
    attitude, covariance = state.navigation.attitude, state.covariance
    turn = local_covariance(attitude, gyro_variance(state, tuning, step))
    push = local_covariance(attitude, accel_variance(state, tuning, step))
    velocity = state.navigation.velocity
    both = Mat(cross(velocity, turn.x), cross(velocity, turn.y), cross(velocity, turn.z))
    across = transpose(both)
    swing = Mat(cross(velocity, across.x), cross(velocity, across.y), cross(velocity, across.z))
    add_symmetric(state, ATTITUDE, turn)
    add_symmetric(state, VELOCITY, Mat(swing.x + push.x, swing.y + push.y, swing.z + push.z))
    for axis in range(3):
        add_block(covariance[ATTITUDE + axis], VELOCITY, both[axis])
        add_block(covariance[VELOCITY + axis], ATTITUDE, across[axis])


@kernel
def drift_calibration(state: State, tuning: Tuning, step: Step, dt: float) -> None:
    """Biases are Gauss-Markov about their usual level; the rest of the calibration walks."""
    usual = state.calibration.usual_bias
    for i in range(6):
        excess = state.estimate[GYRO_BIAS + i] - usual[i]
        averaged = min(USUAL_BIAS_TIME, state.navigation.steps * BIAS_TIME_PER_STEP + dt)
        usual[i] += excess * dt / averaged
        state.estimate[GYRO_BIAS + i] -= excess * dt / BIAS_CORRELATION_TIME
        decay_covariance(state, step, GYRO_BIAS + i, 1.0 - dt / BIAS_CORRELATION_TIME, 0.0)
    for axis in range(3):
        variance = tuning.walk[GYRO_BIAS] ** 2 * math.exp(state.noise.gyro_drift[axis]) * dt
        direction = state.calibration.mounting[axis]
        add_outer(state, GYRO_BIAS, GYRO_BIAS, direction, direction, variance)
    for i in range(ACCEL_BIAS, ACCEL_BIAS + 3):
        state.covariance[i, i] += tuning.walk[i] ** 2 * warming(state) * dt
    for i in range(ACCEL_BIAS + 3, SIZE):
        state.covariance[i, i] += tuning.walk[i] ** 2 * dt
    slip = tuning.walk[CLOCK_OFFSET] ** 2 * dt
    velocity = state.navigation.velocity
    add_outer(state, POSITION, POSITION, velocity, velocity, slip)
    for axis in range(3):
        state.covariance[POSITION + axis, CLOCK_OFFSET] += velocity[axis] * slip
        state.covariance[CLOCK_OFFSET, POSITION + axis] += velocity[axis] * slip


@kernel
def propagate(state: State, tuning: Tuning, step: Step) -> None:
    build_transition(state, tuning, step)
    transform_covariance(state, step)
    if journal.has_room(step):
        for i in range(NAVIGATION_SIZE):
            journal.note_row(step, step.transition[i])
        journal.note(step, journal.TRANSITION, 0.0, 0.0)
    add_imu_noise(state, tuning, step)
    if state.navigation.steps % FADE_EVERY == 0:
        drift_calibration(state, tuning, step, FADE_EVERY * STEP)
