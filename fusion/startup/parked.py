"""A start at rest, which antennas allow before the mounting's yaw is known."""

import math

from fleetfuse.fusion.ekf.strapdown import window_mean
from fleetfuse.fusion.geodesy.rotations import from_axes
from fleetfuse.fusion.gnss.antennas import attitude_at, measured_attitude
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import IDENTITY, level_norm, product, transpose, unit
from fleetfuse.fusion.model.state import WINDOW_FORCE, State

LEAVING_SPEED = 0.3  # m/s, up to which the mounting's yaw does not matter
UNMOVED_SPEED = 1.0  # m/s, that GNSS noise can give a standing vehicle


@kernel
def is_parked_with_antennas(state: State) -> bool:
    is_still = state.planar.still and level_norm(state.gnss_only.velocity) < LEAVING_SPEED
    return is_still and math.isfinite(attitude_at(state.antennas, state.clock.time_us).z)


@kernel
def level_mounting(state: State) -> None:
    """A mounting for as long as the vehicle stands: gravity gives all of it but the yaw."""
    down = -unit(window_mean(state, WINDOW_FORCE))
    any_side = IDENTITY.x if abs(down.x) < abs(down.y) else IDENTITY.y
    to_vehicle = transpose(measured_attitude(state.antennas, state.clock.time_us, 0.0))
    state.calibration.mounting = product(to_vehicle, from_axes(any_side, down))


@kernel
def has_left(state: State) -> bool:
    """Does a vehicle move whose solution is on `level_mounting`? Alignment must find the yaw."""
    if state.calibration.mounted or not state.navigation.aligned:
        return False
    by_imu, by_fixes = state.navigation.velocity, state.gnss_only.velocity
    return level_norm(by_imu) > LEAVING_SPEED or level_norm(by_fixes) > UNMOVED_SPEED
