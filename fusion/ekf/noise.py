"""Noise levels, learned from the IMU's vibration and from innovations."""

import math

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Mat, Vec, block, clip, dot, norm, times, transpose
from fleetfuse.fusion.model.error_state import ATTITUDE, GYRO_BIAS, VELOCITY
from fleetfuse.fusion.model.state import AidStatus, Corrections, State, Step
from fleetfuse.fusion.model.tuning import Tuning

LEARNING_RATE = 0.02  # for each independent innovation
LARGEST_NIS = 9.0  # an outlier must not teach the filter to expect outliers
LEAST_FACTOR, MOST_FACTOR = -3.0, 5.0  # logarithms of what learning may do to a variance
WINDOW_STEPS = 80  # long enough for a tilt to show in the velocity
BIAS_WINDOWS = 3  # a bias takes longer
FIRST_SHARE, LAST_SHARE = 10.0, 2.0  # of the learning rate, for a window: quick, then steady

ONES = Vec(1.0, 1.0, 1.0)
ACCEL_ALIASING = 0.1  # the share of vibration that sampling turns into drift
TURNING_NOISE = 1e-3  # √s; cross-coupling and non-linearity grow with the turn rate
# How much a vehicle's motion can change while its IMU is silent.
GAP_TILT_NOISE = 0.012  # rad/√s
GAP_TURN_NOISE = 0.06  # rad/√s, at low speed
GAP_SWERVE_NOISE = 0.5  # m/s/√s sideways, which limits that at speed
GAP_VELOCITY_NOISE = 0.4  # m/s/√s
SHARE_DECAY = 0.1  # for each window, so that the first share has halved after ten
ACCEL_SHARE = 0.5  # of the gyro's learning rate; tilt errors also show in the velocity


@kernel
def learn(factor: float, nis: float, share: float) -> float:
    """Adapt the logarithm of a variance, so that the NIS tends to one."""
    excess = min(nis, LARGEST_NIS) - 1.0
    return clip(factor + LEARNING_RATE * share * excess, LEAST_FACTOR, MOST_FACTOR)


@kernel
def learn_scatter(factor: float, status: AidStatus, padding: float, share: float) -> float:
    """Adapt a measurement's noise from its NIS, without the `padding` that inflation added."""
    return learn(factor, status.innovation**2 / (status.variance - padding), share)


@kernel
def exponential(v: Vec) -> Vec:
    return Vec(math.exp(v.x), math.exp(v.y), math.exp(v.z))


@kernel
def gyro_variance(state: State, tuning: Tuning, step: Step) -> Vec:
    """What the gyro's noise adds to the attitude over this step, about each vehicle axis."""
    model = tuning.model
    if tuning.gyro_noise > 0.0:
        variance = ONES * float(tuning.gyro_noise**2 * step.duration)
    else:
        density = model.gyro_floor**2 + TURNING_NOISE**2 * dot(step.rate, step.rate)
        aliased = max(model.gyro_aliasing**2, state.imu.aliasing.share)
        variance = ONES * (density * step.duration) + step.rate_jitter * aliased
        variance = times(variance, exponential(state.noise.gyro))
    if state.standstill.still:
        variance = Vec(variance.x, variance.y, 0.0)
    if step.gap_seconds > 0.0:
        turn = min(GAP_TURN_NOISE, GAP_SWERVE_NOISE / max(norm(state.navigation.velocity), 1.0))
        variance += Vec(GAP_TILT_NOISE**2, GAP_TILT_NOISE**2, turn**2) * step.gap_seconds
    return variance


@kernel
def accel_variance(state: State, tuning: Tuning, step: Step) -> Vec:
    model = tuning.model
    if tuning.accel_noise > 0.0:
        variance = ONES * float(tuning.accel_noise**2 * step.duration)
    else:
        density = Vec(model.accel_floor**2, model.accel_floor**2, model.vertical_accel_floor**2)
        aliased = max(ACCEL_ALIASING**2, state.imu.aliasing.share)
        variance = density * step.duration + step.force_jitter * aliased
        variance = times(variance, exponential(state.noise.accel))
    return variance + ONES * (GAP_VELOCITY_NOISE**2 * step.gap_seconds)


@kernel
def vehicle_variances(state: State, start: int, to_vehicle: Mat) -> Vec:
    covariance = state.covariance
    part = Mat(
        block(covariance[start], start),
        block(covariance[start + 1], start),
        block(covariance[start + 2], start),
    )
    x, y, z = to_vehicle
    return Vec(dot(x, part @ x), dot(y, part @ y), dot(z, part @ z))


@kernel
def expect_corrections(state: State, step: Step) -> None:
    """Note the variances before the step's updates, for `learn_from_corrections`."""
    to_vehicle = transpose(state.navigation.attitude)
    step.attitude_variance = vehicle_variances(state, ATTITUDE, to_vehicle)
    step.velocity_variance = vehicle_variances(state, VELOCITY, to_vehicle)
    step.bias_variance = vehicle_variances(state, GYRO_BIAS, state.calibration.mounting)


@kernel
def tally(
    state: State, step: Step, sums: Corrections, start: int, to_vehicle: Mat, before: Vec
) -> None:
    sums.total += to_vehicle @ block(step.error, start)
    sums.variance += before - vehicle_variances(state, start, to_vehicle)


@kernel
def learn_axes(factors: Vec, sums: Corrections, share: float) -> Vec:
    squares, variance = times(sums.total, sums.total), sums.variance
    sums.total = sums.variance = ZERO
    if not min(variance.x, variance.y, variance.z) > 0.0:
        return factors
    return Vec(
        learn(factors.x, squares.x / variance.x, share),
        learn(factors.y, squares.y / variance.y, share),
        learn(factors.z, squares.z / variance.z, share),
    )


@kernel
def learn_from_corrections(state: State, step: Step) -> None:
    """Adapt the process noise from the corrections that the updates make.

    With the right noise, corrections are white, so the square of their sum over some seconds equals
    the variance that they removed. A larger sum means that the sensor wanders more than the filter
    allows. The same holds for the constraints' innovations, which a swaying IMU makes last.
    """
    noise, to_vehicle = state.noise, transpose(state.navigation.attitude)
    tally(state, step, noise.attitude, ATTITUDE, to_vehicle, step.attitude_variance)
    tally(state, step, noise.velocity, VELOCITY, to_vehicle, step.velocity_variance)
    tally(state, step, noise.gyro_bias, GYRO_BIAS, state.calibration.mounting, step.bias_variance)
    sideslip, lift = state.aids.sideslip, state.aids.lift
    if sideslip.tried_us == state.clock.time_us and min(sideslip.weight, lift.weight) > 0.0:
        noise.constraints.total += Vec(0.0, sideslip.innovation, lift.innovation)
        noise.constraints.variance += Vec(1.0, sideslip.variance, lift.variance)
    noise.window_steps += 1
    if noise.window_steps < WINDOW_STEPS:
        return
    noise.window_steps, noise.windows = 0, noise.windows + 1
    share = max(FIRST_SHARE / (1.0 + SHARE_DECAY * noise.windows), LAST_SHARE)
    noise.gyro = learn_axes(noise.gyro, noise.attitude, share)
    noise.accel = learn_axes(noise.accel, noise.velocity, ACCEL_SHARE * share)
    factors = learn_axes(noise.constraint, noise.constraints, share)
    noise.constraint = Vec(0.0, max(factors.y, 0.0), max(factors.z, 0.0))
    if noise.windows % BIAS_WINDOWS == 0:
        noise.gyro_drift = learn_axes(noise.gyro_drift, noise.gyro_bias, BIAS_WINDOWS * LAST_SHARE)


@kernel
def warming(state: State) -> float:
    """The factor on the variance of the accelerometer's drift, which is hard to observe.

    Heat moves every bias of the chip at once, so a gyro that drifts on all its axes shows it.
    """
    x, y, z = state.noise.gyro_drift
    return math.exp(max((x + y + z) / 3.0, 0.0))


@kernel
def restart_window(state: State) -> None:
    noise = state.noise
    noise.attitude.total = noise.attitude.variance = ZERO
    noise.velocity.total = noise.velocity.variance = ZERO
    noise.constraints.total = noise.constraints.variance = ZERO
    noise.window_steps = 0


@kernel
def raise_noise(state: State, change: float) -> None:
    """Take the IMU to be noisier, by this logarithm: a filter in trouble cannot learn it."""
    noise = state.noise
    if max(noise.gyro.x, noise.gyro.y, noise.accel.x, noise.accel.y) + change < MOST_FACTOR:
        noise.gyro += ONES * change
        noise.accel += ONES * change
