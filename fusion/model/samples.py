"""The arrays that go into the filter and come out of it. A missing value is NaN."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[Any]
Sample = Any  # one element of such an array


def _timed(*fields: tuple[str, str]) -> np.dtype[Any]:
    columns = [(name, kind) for names, kind in fields for name in names.split()]
    return np.dtype([("time_us", "i8"), *columns])


IMU = _timed(("accel_x accel_y accel_z gyro_x gyro_y gyro_z", "f4"))
GNSS = _timed(
    ("lat lon height vel_north vel_east vel_down", "f8"),
    ("horizontal_sigma vertical_sigma speed_sigma heading heading_sigma", "f8"),
)
SPEED = _timed(("speed", "f8"))
_RANGE_NUMBERS = "pseudorange range_rate cn0 sat_x sat_y sat_z sat_vx sat_vy sat_vz", "f8"
RANGES = _timed(_RANGE_NUMBERS, ("satellite", "S8"))
KERNEL_RANGES = _timed(_RANGE_NUMBERS, ("system", "u1"), ("number", "S7"))  # the same memory
SOLUTION = _timed(
    ("lat lon height", "f8"),
    ("vel_north vel_east vel_down roll pitch yaw horizontal_sigma vertical_sigma", "f4"),
    ("status", "i4"),
    ("gnss_age", "f4"),
)

SENSORS = {"imu": IMU, "gnss": GNSS, "speed": SPEED}
TIGHT_SENSORS = {"imu": IMU, "ranges": RANGES, "speed": SPEED}


class Status(IntEnum):
    GNSS_ONLY = 0
    FUSED = 1
    BRIDGING = 2
    DIVERGED = 3
