"""The samples of a bag's topics: IMUs, fixes and twists, in the units that ROS prescribes."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.logs.readers.spool import Spool

BATCH_ROWS = 20_000  # of each topic, held as Python's numbers
TIME, RECORDED = "time (us)", "recorded (us)"
ABSENT = -1  # the first element of a covariance, where an IMU lacks that sensor
STATUS_FIX = 0  # lower ones are "no fix" and "unknown"
COVARIANCE_UNKNOWN = 0
EAST, NORTH, UP = 0, 4, 8  # the diagonal of a fix's covariance
SIDEWAYS = "sideways"  # only tells a vehicle's twist from one in a map's frame

Values = tuple[float, ...]


def _imu(message: Any) -> Values | str:
    values: list[float] = []
    for vector, covariance in (
        (message.linear_acceleration, message.linear_acceleration_covariance),
        (message.angular_velocity, message.angular_velocity_covariance),
    ):
        values += [math.nan] * 3 if covariance[0] == ABSENT else [vector.x, vector.y, vector.z]
    return tuple(values)


def _fix(message: Any) -> Values | str:
    if message.status.status < STATUS_FIX or math.isnan(message.latitude + message.longitude):
        return "no fix"
    variances = message.position_covariance.tolist()
    is_known = message.position_covariance_type != COVARIANCE_UNKNOWN
    sigmas = (
        math.sqrt(variance) if is_known and 0 < variance < math.inf else math.nan
        for variance in ((variances[EAST] + variances[NORTH]) / 2, variances[UP])
    )
    return message.latitude, message.longitude, message.altitude, *sigmas


def _twist(message: Any) -> Values | str:
    while not hasattr(message, "linear"):
        message = message.twist
    return message.linear.x, message.linear.y


class Kind(NamedTuple):
    read: Callable[[Any], Values | str]  # a message's values, or why it has none
    headers: tuple[str, ...]


ACCEL = tuple(f"accel_{axis} (m/s2)" for axis in "xyz")
GYRO = tuple(f"gyro_{axis} (rad/s)" for axis in "xyz")
FIX = ("lat (deg)", "lon (deg)", "height (m)", "horizontal_sigma (m)", "vertical_sigma (m)")
SPEED = ("wheel_speed (m/s)",)
_TWIST = Kind(_twist, (*SPEED, SIDEWAYS))
KINDS = {
    "sensor_msgs/msg/Imu": Kind(_imu, ACCEL + GYRO),
    "sensor_msgs/msg/NavSatFix": Kind(_fix, FIX),
    "nav_msgs/msg/Odometry": _TWIST,
    "geometry_msgs/msg/Twist": _TWIST,
    "geometry_msgs/msg/TwistStamped": _TWIST,
    "geometry_msgs/msg/TwistWithCovarianceStamped": _TWIST,
}


class Samples:
    """One topic's messages, kept on disk, with what is needed to choose between topics."""

    def __init__(self, name: str, kind: str, spool: Spool) -> None:
        self.name, self.kind, self._spool = name, KINDS[kind], spool
        self._left_out: Counter[str] = Counter()
        self.frame_id = ""
        self.filled: Counter[str] = Counter()  # how many values each column has
        self.energy: dict[str, float] = dict.fromkeys(self.kind.headers, 0.0)  # sums of squares
        self._table, self._count = f"{name} {kind}", 0
        self._pending: list[tuple[float, ...]] = []

    def add(self, message: Any, recorded_ns: int) -> None:
        self._count += 1
        stamp_ns = 0
        if header := getattr(message, "header", None):
            self.frame_id = header.frame_id
            stamp_ns = header.stamp.sec * 10**9 + header.stamp.nanosec
        if isinstance(values := self.kind.read(message), str):
            self._left_out[values] += 1
            return
        times_us = ((time_ns + 500) // 1000 for time_ns in (stamp_ns, recorded_ns))
        self._pending.append((self._count, *times_us, *values))
        if len(self._pending) >= BATCH_ROWS:
            self.flush()

    def flush(self) -> None:
        schema: dict[str, Any] = dict.fromkeys((ROW, TIME, RECORDED), pl.Int64)
        schema |= dict.fromkeys(self.kind.headers, pl.Float64)
        frame = pl.DataFrame(self._pending, schema, orient="row").fill_nan(None)
        for header in self.kind.headers:
            self.filled[header] += frame[header].count()
            self.energy[header] += float((frame[header] ** 2).sum())
        self.filled[TIME] += int((frame[TIME] != 0).sum())
        self._spool.add(self._table, frame)
        self._pending = []

    def frames(self) -> Iterator[pl.DataFrame]:
        """A topic without stamps has the times of recording. A stamp of zero is no stamp."""
        for frame in self._spool.frames(self._table):
            if self.filled[TIME]:
                yield frame.filter(pl.col(TIME) != 0)
            else:
                yield frame.with_columns(frame[RECORDED].alias(TIME))

    def omitted(self) -> Counter[str]:
        """How many messages `frames` lacks, by cause."""
        unstamped = self._count - self._left_out.total() - self.filled[TIME]
        return self._left_out + Counter({"no stamp": unstamped if self.filled[TIME] else 0})
