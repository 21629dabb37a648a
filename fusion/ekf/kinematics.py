"""Where points of the vehicle are and how they move, with the Jacobians of both.

A time here is in seconds after the navigation state's own, on the IMU's clock.
"""

from fleetfuse.fusion.ekf.kalman import blank_row
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    IDENTITY,
    Floats,
    Vec,
    add_block,
    blend,
    block,
    cross,
    dot,
    set_block,
    transpose,
)
from fleetfuse.fusion.model.error_state import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    ANTENNA,
    ATTITUDE,
    CLOCK_OFFSET,
    GYRO_BIAS,
    IMU_FORWARD,
    MOUNT_PITCH,
    MOUNT_YAW,
    POSITION,
    VELOCITY,
)
from fleetfuse.fusion.model.state import HISTORY, HISTORY_STAMP, HISTORY_VELOCITY, State, Step

SMOOTHING_TIME = 0.15  # s; takes vibration out of acceleration and turn rate


@kernel
def remember_motion(state: State, step: Step) -> None:
    navigation = state.navigation
    share = step.duration / (step.duration + SMOOTHING_TIME)
    navigation.acceleration = blend(navigation.acceleration, step.acceleration, share)
    navigation.rate = blend(navigation.rate, step.rate, share)
    navigation.delta_velocity += step.acceleration * step.duration
    navigation.steps += 1
    entry = navigation.history[navigation.steps % HISTORY]
    entry[HISTORY_STAMP] = state.clock.imu_us
    set_block(entry, HISTORY_VELOCITY, navigation.delta_velocity)


@kernel
def time_of(state: State, gnss_time_us: int) -> float:
    """The time of a GNSS stamp, in seconds after the navigation state's."""
    stamp_us = gnss_time_us + state.clock.step_us
    return (stamp_us - state.clock.imu_us) * 1e-6 + float(state.estimate[CLOCK_OFFSET])


@kernel
def velocity_change(state: State, time: float) -> Vec:
    """The velocity at a time, less the velocity now: recalled if past, extrapolated if not."""
    navigation = state.navigation
    if time >= 0.0 or navigation.steps < 2:
        return navigation.acceleration * time
    stamp = state.clock.imu_us + time * 1e6
    later = navigation.history[navigation.steps % HISTORY]
    earlier = later
    for back in range(1, min(navigation.steps, HISTORY)):
        later, earlier = earlier, navigation.history[(navigation.steps - back) % HISTORY]
        if earlier[HISTORY_STAMP] <= stamp:
            break
    span = later[HISTORY_STAMP] - earlier[HISTORY_STAMP]
    share = max((stamp - earlier[HISTORY_STAMP]) / span, 0.0)
    then = blend(block(earlier, HISTORY_VELOCITY), block(later, HISTORY_VELOCITY), share)
    return then - navigation.delta_velocity


@kernel
def travel(state: State, time: float) -> Vec:
    """The IMU's position at a nearby time, less its position now."""
    navigation = state.navigation
    return (navigation.velocity + navigation.acceleration * (0.5 * time)) * time


@kernel
def point_offset(state: State, arm: Vec, time: float) -> Vec:
    """Where a point of the vehicle is at a nearby time, from the IMU's present position."""
    navigation = state.navigation
    return travel(state, time) + navigation.attitude @ (arm + cross(navigation.rate, arm) * time)


@kernel
def point_offset_jacobian(state: State, step: Step, arm: Vec, time: float, axis: int) -> Floats:
    """The Jacobian for a known lever arm. The caller adds the columns of an estimated one."""
    navigation, direction = state.navigation, IDENTITY[axis]
    row = blank_row(step)
    row[POSITION + axis] = 1.0
    row[VELOCITY + axis] = time
    set_block(row, ATTITUDE, cross(point_offset(state, arm, time), direction))
    turned = cross(navigation.attitude @ arm, direction)
    in_vehicle = transpose(navigation.attitude) @ turned
    row[MOUNT_PITCH], row[MOUNT_YAW] = -in_vehicle.y, -in_vehicle.z
    row[CLOCK_OFFSET] = dot(navigation.attitude[axis], cross(navigation.rate, arm))
    return row


@kernel
def antenna_jacobian(state: State, step: Step, time: float, axis: int) -> Floats:
    row = point_offset_jacobian(state, step, block(state.estimate, ANTENNA), time, axis)
    add_block(row, ANTENNA, state.navigation.attitude[axis])
    return row


@kernel
def point_velocity(state: State, arm: Vec, time: float) -> Vec:
    navigation = state.navigation
    swing = navigation.attitude @ cross(navigation.rate, arm)
    return navigation.velocity + velocity_change(state, time) + swing


@kernel
def antenna_velocity_jacobian(state: State, step: Step, time: float, axis: int) -> Floats:
    navigation, direction = state.navigation, IDENTITY[axis]
    arm = block(state.estimate, ANTENNA)
    to_sensor, in_vehicle = transpose(state.calibration.mounting), navigation.attitude[axis]
    carried = point_velocity(state, arm, time) - Vec(0.0, 0.0, navigation.place.gravity * time)
    row = blank_row(step)
    row[VELOCITY + axis] = 1.0
    set_block(row, ATTITUDE, cross(carried, direction))
    set_block(row, ACCEL_BIAS, to_sensor @ in_vehicle * -time)
    row[ACCEL_SCALE] = in_vehicle.x * step.force.x * time
    row[ACCEL_SCALE + 1] = in_vehicle.y * step.force.y * time
    set_block(row, ANTENNA, cross(in_vehicle, navigation.rate))
    return row


@kernel
def pivot_velocity(state: State, step: Step, arm: Vec) -> Vec:
    """The velocity, in vehicle axes, of the point from which the IMU is at the lever `arm`."""
    navigation = state.navigation
    return transpose(navigation.attitude) @ navigation.velocity - cross(step.rate, arm)


@kernel
def pivot_velocity_jacobian(state: State, step: Step, arm: Vec, axis: int) -> Floats:
    navigation, direction = state.navigation, IDENTITY[axis]
    to_vehicle = transpose(navigation.attitude)
    tipped = cross(to_vehicle @ navigation.velocity, direction)
    tipped -= cross(step.rate, cross(arm, direction))
    row = blank_row(step)
    set_block(row, VELOCITY, to_vehicle[axis])
    set_block(row, GYRO_BIAS, transpose(state.calibration.mounting) @ cross(arm, direction))
    set_block(row, IMU_FORWARD, cross(step.rate, direction))
    row[MOUNT_PITCH], row[MOUNT_YAW] = tipped.y, tipped.z
    return row


@kernel
def axle_velocity(state: State, step: Step) -> Vec:
    """The velocity of the middle of the rear axle, in vehicle axes."""
    return pivot_velocity(state, step, block(state.estimate, IMU_FORWARD))


@kernel
def axle_velocity_jacobian(state: State, step: Step, axis: int) -> Floats:
    return pivot_velocity_jacobian(state, step, block(state.estimate, IMU_FORWARD), axis)


@kernel
def vehicle_acceleration(state: State) -> Vec:
    return transpose(state.navigation.attitude) @ state.navigation.acceleration
