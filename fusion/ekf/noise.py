"""Noise levels, learned from the IMU's vibration and from innovations."""

import math

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Mat, Vec, block, clip, dot, times, transpose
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
GAP_ATTITUDE_NOISE = Vec(0.03**2, 0.03**2, 0.12**2)  # rad²/s
GAP_VELOCITY_NOISE = Vec(1.0, 1.0, 0.1)  # m²/s³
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
        variance = ONES * (density * step.duration) + step.rate_jitter * model.gyro_aliasing**2
        variance = times(variance, exponential(state.noise.gyro))
    if state.standstill.still:
        variance = Vec(variance.x, variance.y, 0.0)
    return variance + GAP_ATTITUDE_NOISE * step.gap_seconds


@kernel
def accel_variance(state: State, tuning: Tuning, step: Step) -> Vec:
    model = tuning.model
    if tuning.accel_noise > 0.0:
        variance = ONES * float(tuning.accel_noise**2 * step.duration)
    else:
        density = Vec(model.accel_floor**2, model.accel_floor**2, model.vertical_accel_floor**2)
        variance = density * step.duration + step.force_jitter * ACCEL_ALIASING**2
        variance = times(variance, exponential(state.noise.accel))
    return variance + GAP_VELOCITY_NOISE * step.gap_seconds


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
    allows.
    """
    noise, to_vehicle = state.noise, transpose(state.navigation.attitude)
    tally(state, step, noise.attitude, ATTITUDE, to_vehicle, step.attitude_variance)
    tally(state, step, noise.velocity, VELOCITY, to_vehicle, step.velocity_variance)
    tally(state, step, noise.gyro_bias, GYRO_BIAS, state.calibration.mounting, step.bias_variance)
    noise.window_steps += 1
    if noise.window_steps < WINDOW_STEPS:
        return
    noise.window_steps, noise.windows = 0, noise.windows + 1
    share = max(FIRST_SHARE / (1.0 + SHARE_DECAY * noise.windows), LAST_SHARE)
    noise.gyro = learn_axes(noise.gyro, noise.attitude, share)
    noise.accel = learn_axes(noise.accel, noise.velocity, ACCEL_SHARE * share)
    if noise.windows % BIAS_WINDOWS == 0:
        noise.gyro_drift = learn_axes(noise.gyro_drift, noise.gyro_bias, share)


@kernel
def restart_window(state: State) -> None:
    noise = state.noise
    noise.attitude.total = noise.attitude.variance = ZERO
    noise.velocity.total = noise.velocity.variance = ZERO
    noise.window_steps = 0
