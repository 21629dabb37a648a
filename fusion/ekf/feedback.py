"""Closing the loop: the estimated errors are moved into the estimate."""

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.kinematics import time_of, travel
from fleetfuse.fusion.geodesy.earth import move
from fleetfuse.fusion.geodesy.rotations import from_axes, from_rotation_vector
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec, block, clip, product, transpose
from fleetfuse.fusion.model.error_state import (
    ATTITUDE,
    CLOCK_OFFSET,
    MOUNT_PITCH,
    MOUNT_YAW,
    NAVIGATION_SIZE,
    POSITION,
    SIZE,
    VELOCITY,
)
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning


@kernel
def remount(state: State, turn: Vec) -> None:
    """Turn the vehicle's axes about the sensor, which itself stays as it is."""
    navigation, rotation = state.navigation, from_rotation_vector(turn)
    mounting = product(rotation, state.calibration.mounting)
    state.calibration.mounting = from_axes(mounting.x, mounting.z)
    navigation.attitude = product(navigation.attitude, transpose(rotation))
    navigation.rate = rotation @ navigation.rate


@kernel
def feed_back(state: State, tuning: Tuning, step: Step) -> None:
    navigation, error, estimate = state.navigation, step.error, state.estimate
    lead, offset = time_of(state, state.clock.time_us), estimate[CLOCK_OFFSET]
    for i in range(NAVIGATION_SIZE, SIZE):
        estimate[i] = clip(estimate[i] + error[i], -tuning.limit[i], tuning.limit[i])
    estimate[MOUNT_PITCH] = estimate[MOUNT_YAW] = 0.0
    remount(state, Vec(0.0, error[MOUNT_PITCH], error[MOUNT_YAW]))

    rotation = from_rotation_vector(block(error, ATTITUDE))
    navigation.attitude = product(rotation, navigation.attitude)
    navigation.velocity = rotation @ navigation.velocity + block(error, VELOCITY)
    retimed = travel(state, lead + estimate[CLOCK_OFFSET] - offset) - travel(state, lead)
    move(navigation.place, block(error, POSITION) - retimed)
    rows.clear(error)
