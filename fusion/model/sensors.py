"""The sensors, each declared once. Queues, watermarks and checkpoints follow from this list.

A sample is a record of its stamp and its values, in the order of its table's columns. A missing
value is NaN, but a missing gyro is exactly zero on all three axes.
"""

from collections import namedtuple
from typing import Any, NamedTuple, cast

import numpy as np

from fleetfuse.fusion.model.error_state import CLOCK_OFFSET, SPEED_LAG
from fleetfuse.fusion.model.samples import stamped


class Sensor(NamedTuple):
    name: str  # of its table, its topic and its part of a checkpoint
    dtype: np.dtype[Any]  # a multiple of 8 bytes long
    stamp_errors: tuple[int, ...] = ()  # the error states whose sum is its stamp less GNSS time
    coupling: str | None = None  # the only coupling that reads it, if there is one
    kernel_dtype: np.dtype[Any] | None = None  # the same memory, where kernels see it otherwise
    added: int = 0  # its last fields, all float64, that came after format version 1 was released
    rare: bool = False  # so few vehicles have it that none waits for its first sample


IMU = stamped(("accel_x accel_y accel_z gyro_x gyro_y gyro_z", "f4"))
GNSS = stamped(
    ("lat lon height vel_north vel_east vel_down", "f8"),
    ("horizontal_sigma vertical_sigma speed_sigma heading heading_sigma", "f8"),
    ("ground_speed", "f8"),
)
SPEED = stamped(("speed", "f8"))
_RANGE_NUMBERS = "pseudorange range_rate cn0 sat_x sat_y sat_z sat_vx sat_vy sat_vz", "f8"
RANGES = stamped(_RANGE_NUMBERS, ("satellite", "S8"))
KERNEL_RANGES = stamped(_RANGE_NUMBERS, ("system", "u1"), ("number", "S7"))
_CARRIER_NUMBERS = f"{_RANGE_NUMBERS[0]} phase frequency", "f8"
CARRIER = stamped(_CARRIER_NUMBERS, ("satellite", "S8"))
KERNEL_CARRIER = stamped(_CARRIER_NUMBERS, ("system", "u1"), ("number", "7u1"))
ATTITUDE = stamped(("heading pitch roll heading_sigma pitch_sigma roll_sigma", "f8"))

SENSORS = (
    Sensor("imu", IMU, stamp_errors=(CLOCK_OFFSET,)),
    Sensor("gnss", GNSS, coupling="loose", added=1),
    Sensor("speed", SPEED, stamp_errors=(CLOCK_OFFSET, SPEED_LAG)),
    Sensor("ranges", RANGES, coupling="tight", kernel_dtype=KERNEL_RANGES),
    Sensor("carrier", CARRIER, coupling="carrier", kernel_dtype=KERNEL_CARRIER),
    Sensor("attitude", ATTITUDE, rare=True),
)

SENSOR_COUNT = len(SENSORS)
# A tuple with one value for each sensor, by its name. mypy cannot follow computed fields.
BySensor: Any = cast(Any, namedtuple)("BySensor", [sensor.name for sensor in SENSORS])
# Each sensor's place in arrays and tuples that have one element for each, as in `SLOT.imu`.
SLOT = BySensor(*range(SENSOR_COUNT))
SAMPLE_WORDS = tuple(sensor.dtype.itemsize // 8 for sensor in SENSORS)  # the first is the stamp
ADDED_WORDS = tuple(sensor.added for sensor in SENSORS)
NAN_WORD = int(np.float64(np.nan).view(np.int64))

Stamps = tuple[int, ...]  # one for each sensor
NEVER, FOREVER = -(2**62), 2**62  # stamps before and after all others, that sums do not overflow
ALL_NEVER, ALL_FOREVER = (NEVER,) * SENSOR_COUNT, (FOREVER,) * SENSOR_COUNT
