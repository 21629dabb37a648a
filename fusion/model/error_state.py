"""The error state: each element's place, name, prior and rate of change.

An error is the true value minus the estimate, with three exceptions that keep the linearisation
honest while errors are large:

- Attitude: true = exp(error) · estimate, a small rotation in north, east and down axes.
- Velocity: true = exp(attitude error) · estimate + error. Turning the whole solution about the
  vertical then changes no velocity error, so no constraint can seem to reveal the heading.
- Position: taken at the same GNSS time, not the same IMU stamp. The clock offset then shows only
  when the vehicle accelerates, as it should.
"""

import math
from typing import NamedTuple


class Element(NamedTuple):
    name: str
    sigma: float  # before anything is learned
    walk: float  # growth of the sigma in one second
    limit: float  # the largest believable size


ELEMENTS: list[Element] = []
DEGREE = math.pi / 180


def _add(names: str, sigma: float = 0.0, walk: float = 0.0, limit: float = math.inf) -> int:
    start = len(ELEMENTS)
    ELEMENTS.extend(Element(name, sigma, walk, limit) for name in names.split())
    return start


# Navigation: set by alignment, driven by the IMU's noise.
POSITION = _add("north east down")  # m
VELOCITY = _add("vel_north vel_east vel_down")  # m/s
ATTITUDE = _add("tilt_north tilt_east heading")  # rad
HEADING = ATTITUDE + 2
NAVIGATION_SIZE = len(ELEMENTS)

# The IMU. Biases are in its own axes, scale errors in the vehicle's.
GYRO_BIAS = _add("gyro_bias_x gyro_bias_y gyro_bias_z", 0.5 * DEGREE, 2e-5, 0.5)  # rad/s
ACCEL_BIAS = _add("accel_bias_x accel_bias_y accel_bias_z", 0.25, 5e-4, 4.0)  # m/s²
YAW_GYRO_SCALE = _add("yaw_gyro_scale", 0.01, 1e-5, 0.15)  # the other two see mostly vibration
ACCEL_SCALE = _add("forward_accel_scale right_accel_scale", 0.02, 1e-5, 0.15)
CLOCK_OFFSET = _add("imu_clock_offset", 0.5, 2e-3, 2.5)  # s, IMU stamp minus GNSS stamp
DRIVING_SIZE = len(ELEMENTS)  # only the elements so far make navigation errors grow

# The vehicle, in its forward, right and down axes.
MOUNT_PITCH = _add("mount_pitch", 4 * DEGREE, 1e-4)  # rad
MOUNT_YAW = _add("mount_yaw", 10 * DEGREE, 3e-5)  # rad
IMU_FORWARD = _add("imu_forward", 2.0, 1e-4, 15.0)  # m ahead of the middle of the rear axle
IMU_RIGHT = _add("imu_right", 0.4, 1e-4, 2.0)  # m
IMU_DOWN = _add("imu_down", 0.5, 1e-4, 4.0)  # m below the axis that the body rolls about
ANTENNA = _add("antenna_forward antenna_right antenna_down", 0.4, 1e-4, 20.0)  # lever arm, m
SQUAT = _add("squat", 0.004, 1e-6, 0.03)  # rad of body pitch for each m/s² forward
SLIP = _add("slip", 0.005, 1e-6, 0.04)  # rad of sideslip for each m/s² sideways
PITCH_ARM = _add("pitch_arm", 1.0, 1e-4, 15.0)  # m from the axis that the body pitches about
VEHICLE_END = len(ELEMENTS)

# The other sensors.
FIX_ERROR = _add("fix_error_north fix_error_east fix_error_down")  # m, the slow part
VELOCITY_LAG = _add("gnss_velocity_lag", 0.3, 1e-3, 2.0)  # s behind the receiver's position
SPEED_LAG = _add("speed_lag", 0.4, 1e-3, 2.5)  # s, odometer stamp minus IMU stamp
SPEED_SCALE = _add("speed_scale", 0.03, 3e-5, 0.3)
HEADING_BIAS = _add("heading_bias", 5 * DEGREE, 1e-4)  # rad, of a compass or antenna pair

# The road map.
MAP_SHIFT = _add("map_shift_north map_shift_east", 2.0, 0.0, 50.0)  # m from a road's line to it
LANE = _add("lane", 1.5, 0.0, 50.0)  # m to the right of the road's middle

SIZE = len(ELEMENTS)
NAMES = tuple(element.name for element in ELEMENTS)
