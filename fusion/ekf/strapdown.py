"""Strapdown mechanisation: each sample is integrated in body axes, each step in local axes."""

from fleetfuse.fusion.ekf.gaps import guess_sample, is_filled
from fleetfuse.fusion.geodesy.earth import earth_rate, move, transport_rate
from fleetfuse.fusion.geodesy.rotations import from_axes, from_rotation_vector
from fleetfuse.fusion.jit.compiler import inlined, kernel
from fleetfuse.fusion.jit.vectors import (
    ZERO,
    Mat,
    Vec,
    block,
    cross,
    dot,
    product,
    set_block,
    times,
    transpose,
)
from fleetfuse.fusion.model.error_state import ACCEL_BIAS, ACCEL_SCALE, GYRO_BIAS, YAW_GYRO_SCALE
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import SLOT
from fleetfuse.fusion.model.state import WINDOW, WINDOW_FORCE, WINDOW_RATE, State, Step

LONGEST_INTERVAL = 0.12  # s; samples further apart than at 10 Hz count as a gap
COAST_AFTER_US = 300_000  # without a sample for this long, the motion is guessed


@kernel
def scaled_mounting(state: State, scale: Vec) -> Mat:
    mounting = state.calibration.mounting
    return Mat(
        mounting.x * (1.0 + scale.x), mounting.y * (1.0 + scale.y), mounting.z * (1.0 + scale.z)
    )


@inlined
def accumulate(
    step: Step, force: Vec, rate: Vec, next_force: Vec, next_rate: Vec, dt: float
) -> None:
    """Add one interval over which force and rate change linearly."""
    angle = (rate + next_rate) * (0.5 * dt)
    gain = (force + next_force) * (0.5 * dt)
    coning = cross(rate, next_rate) * (dt * dt * (1 / 12))
    sculling = (cross(rate, next_force) + cross(force, next_rate)) * (dt * dt * (1 / 12))
    step.force += gain
    step.rate += angle
    gain = gain + cross(angle, gain) * 0.5 + sculling

    turn = step.turn
    square = dot(turn, turn)
    once = cross(turn, gain)
    gain = gain + once * (1.0 - square * (1 / 6)) + cross(turn, once) * (0.5 - square * (1 / 24))
    step.displacement += (step.velocity_gain + gain * 0.5) * dt
    step.velocity_gain += gain

    angle += coning
    once = cross(turn, angle)
    step.turn = turn + angle + once * 0.5 + cross(turn, once) * (1 / 12)  # Bortz's equation
    step.duration += dt


@kernel
def read_stamp(imu: Samples, index: int) -> tuple[Vec, Vec, int]:
    """The mean force and rate of all samples that share one stamp, and the index after them."""
    force, rate, end = ZERO, ZERO, index
    while end < len(imu) and imu[end].time_us == imu[index].time_us:
        sample = imu[end]
        force += Vec(sample.accel_x * 1.0, sample.accel_y * 1.0, sample.accel_z * 1.0)
        rate += Vec(sample.gyro_x * 1.0, sample.gyro_y * 1.0, sample.gyro_z * 1.0)
        end += 1
    if end - index > 1:
        force, rate = force * (1.0 / (end - index)), rate * (1.0 / (end - index))
    return force, rate, end


@kernel
def integrate(state: State, step: Step, imu: Samples) -> None:
    """Sum the step's samples into its increments of angle, velocity and position."""
    clock, estimate, last = state.clock, state.estimate, state.imu
    accel_bias, gyro_bias = block(estimate, ACCEL_BIAS), block(estimate, GYRO_BIAS)
    accel = scaled_mounting(state, Vec(estimate[ACCEL_SCALE], estimate[ACCEL_SCALE + 1], 0.0))
    gyro = scaled_mounting(state, Vec(0.0, 0.0, estimate[YAW_GYRO_SCALE]))
    step.turn = step.velocity_gain = step.displacement = step.force = step.rate = ZERO
    step.raw_force = step.raw_rate = step.force_jitter = step.rate_jitter = ZERO
    step.duration = step.gap_seconds = 0.0
    step.samples = step.changed_samples = step.repeated_rates = 0

    force, rate = accel @ (last.force - accel_bias), gyro @ (last.rate - gyro_bias)
    index, end_us = 0, int(clock.read_us[SLOT.imu])
    while True:
        if index < len(imu):
            stamp_us = imu[index].time_us
            raw_force, raw_rate, index = read_stamp(imu, index)
            if is_filled(last, raw_force, stamp_us):
                continue
            if raw_force != last.force:
                step.changed_samples += 1
                for axis in range(3):
                    step.repeated_rates += raw_rate[axis] == last.rate[axis]
            dt = max(stamp_us - clock.imu_us, 0) * 1e-6
            if last.steps == 0 and step.samples == 0 and not state.navigation.aligned:
                dt = 0.0
            step.samples += 1
            step.gap_seconds += max(dt - LONGEST_INTERVAL, 0.0)
        elif state.navigation.aligned and clock.time_us - clock.last_imu_us > COAST_AFTER_US:
            if step.samples > 0 or clock.imu_us >= end_us:
                break
            stamp_us = end_us
            dt = (stamp_us - clock.imu_us) * 1e-6
            last.force, last.rate = raw_force, raw_rate = guess_sample(state, dt)
            force, rate = accel @ (raw_force - accel_bias), gyro @ (raw_rate - gyro_bias)
            step.gap_seconds += dt
            last.steps = 0
        else:
            break
        next_force, next_rate = accel @ (raw_force - accel_bias), gyro @ (raw_rate - gyro_bias)
        accumulate(step, force, rate, next_force, next_rate, dt)
        step.raw_force += (last.force + raw_force) * (0.5 * dt)
        step.raw_rate += (last.rate + raw_rate) * (0.5 * dt)
        shake, wobble = (next_force - force) * dt, (next_rate - rate) * dt
        step.force_jitter += times(shake, shake) * 0.5
        step.rate_jitter += times(wobble, wobble) * 0.5
        force, rate = next_force, next_rate
        last.force, last.rate, clock.imu_us = raw_force, raw_rate, max(stamp_us, clock.imu_us)
    finish(state, step)


@kernel
def finish(state: State, step: Step) -> None:
    """Turn the step's sums into means, and remember them."""
    imu = state.imu
    if step.duration > 0.0:
        mean = 1.0 / step.duration
        step.force, step.rate = step.force * mean, step.rate * mean
        step.raw_force, step.raw_rate = step.raw_force * mean, step.raw_rate * mean
    elif step.samples == 0 and imu.steps > 0:
        last = imu.window[(imu.steps - 1) % WINDOW]
        step.raw_force, step.raw_rate = block(last, WINDOW_FORCE), block(last, WINDOW_RATE)
    else:
        step.raw_force, step.raw_rate = imu.force, imu.rate
    if step.samples > 0:
        state.clock.last_imu_us = state.clock.time_us
        set_block(imu.window[imu.steps % WINDOW], WINDOW_FORCE, step.raw_force)
        set_block(imu.window[imu.steps % WINDOW], WINDOW_RATE, step.raw_rate)
        imu.steps += 1


@kernel
def mechanise(state: State, step: Step) -> None:
    """Move the navigation state through the step's increments."""
    navigation, place, dt = state.navigation, state.navigation.place, step.duration
    attitude, velocity = navigation.attitude, navigation.velocity
    gravity = Vec(0.0, 0.0, place.gravity)
    gain = attitude @ step.velocity_gain
    inertial_shift = attitude @ step.displacement
    mean_velocity = velocity + inertial_shift * (1.0 / dt) + gravity * (0.5 * dt)

    spin = earth_rate(place)
    frame_rate = spin + transport_rate(place, mean_velocity)
    coriolis = cross(frame_rate + spin, mean_velocity)
    frame_turning = cross(frame_rate, gain * dt - inertial_shift)
    change = gain - frame_turning + (gravity - coriolis) * dt
    navigation.velocity = velocity + change
    step.acceleration = change * (1.0 / dt)

    turn = step.turn
    if state.standstill.still and state.imu.undithered:
        turn = transpose(attitude) @ frame_rate * dt
    elif state.standstill.still:
        # A parked vehicle keeps its heading, whatever noise the gyro adds up.
        turn -= attitude.z * (dot(attitude.z, turn) - frame_rate.z * dt)
    attitude = product(attitude, from_rotation_vector(turn))
    attitude = product(from_rotation_vector(frame_rate * -dt), attitude)
    navigation.attitude = from_axes(attitude.x, attitude.z)
    move(place, (mean_velocity - coriolis * (0.5 * dt) - frame_turning * (1 / 3)) * dt)


@kernel
def window_mean(state: State, column: int) -> Vec:
    total = ZERO
    for i in range(WINDOW):
        total += block(state.imu.window[i], column)
    return total * (1.0 / WINDOW)


@kernel
def window_variance(state: State, column: int) -> float:
    mean, total = window_mean(state, column), 0.0
    for i in range(WINDOW):
        deviation = block(state.imu.window[i], column) - mean
        total += dot(deviation, deviation)
    return total / (WINDOW - 1)
