"""The tables, as packed arrays inside the process and as Arrow outside it."""

import math
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Samples = NDArray[Any]

TIME = pa.timestamp("us", "UTC")
STATUSES = ("gnss_only", "fused", "bridging", "diverged")
VEHICLE_STATUSES = (*STATUSES, "no_fix", "silent")  # in a worker
NAME_BYTES = 8  # of a satellite's name
MOST_SAMPLES = 100_000  # in one message, which bounds the time and memory that it takes
_SATELLITE = re.compile(rf"[!-~]{{1,{NAME_BYTES}}}")


class Column(NamedTuple):
    name: str
    kind: str  # numpy's name for the type
    low: float = -math.inf  # outside these bounds a value is no measurement
    high: float = math.inf
    required: bool = True
    labels: Sequence[str] = ()  # for a column that is a code inside and a word outside
    as_time: str = ""  # its name outside, for one of microseconds that is a time there

    @property
    def arrow(self) -> pa.DataType:
        if self.as_time:
            return TIME
        is_text = self.labels or self.kind.startswith("S")
        return pa.string() if is_text else pa.from_numpy_dtype(np.dtype(self.kind))


@dataclass(frozen=True, eq=False)
class Table:
    """Every table has `vehicle_id` and `time` as well. Inside, a null is NaN."""

    name: str
    columns: tuple[Column, ...]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(
            [("time_us", "i8"), *((column.name, column.kind) for column in self.columns)]
        )

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return self.dtype.names or ()

    @cached_property
    def codes(self) -> str:
        """`struct`'s names for the types of the time and the numbers."""
        return "q" + "".join("f" if column.kind == "f4" else "d" for column in self.numbers)

    @cached_property
    def numbers(self) -> tuple[Column, ...]:
        """In an input table these come first, and are all of one type."""
        return tuple(column for column in self.columns if column.kind.startswith("f"))

    @cached_property
    def schema(self) -> pa.Schema:
        columns = [(column.as_time or column.name, column.arrow) for column in self.columns]
        return pa.schema([("vehicle_id", pa.string()), ("time", TIME), *columns])

    def lacking(self, given: Container[str]) -> list[str]:
        """The columns that must be there as well as those given."""
        excused = () if any(name in given for name in GYRO) else GYRO
        required = (column.name for column in self.columns if column.required)
        return [name for name in required if name not in given and name not in excused]

    def to_arrow(self, vehicle_ids: pa.Array, samples: Samples) -> pa.Table:
        """`vehicle_ids` has one entry for each sample, and may be dictionary-encoded."""
        arrays = [vehicle_ids, pa.array(np.ascontiguousarray(samples["time_us"]), TIME)]
        for column in self.columns:
            values = np.ascontiguousarray(samples[column.name])
            if column.labels:
                arrays.append(pa.array(column.labels).take(values))
            else:
                arrays.append(pa.array(values, from_pandas=not column.required).cast(column.arrow))
        return pa.table(arrays, self.schema.names)

    def of_vehicle(self, vehicle_id: str, samples: Samples) -> pa.Table:
        return self.to_arrow(pa.repeat(vehicle_id, len(samples)), samples)


def satellite_names(names: list[str | None]) -> list[str]:
    """A name that is missing or does not fit becomes empty, which screening drops."""
    return [name if name and _SATELLITE.fullmatch(name) else "" for name in names]


def _each(names: str, kind: str, *bounds: float, required: bool = True) -> tuple[Column, ...]:
    low, high = bounds or (-math.inf, math.inf)
    return tuple(Column(name, kind, low, high, required) for name in names.split())


# The IMU's bounds let counts and wrong units through, for a calibration or an alert.
# An IMU with no gyro may leave out all of `GYRO`. Screening then makes it zero.
GYRO = ("gyro_x", "gyro_y", "gyro_z")
IMU = Table(
    "imu",
    _each("accel_x accel_y accel_z", "f4", -1e5, 1e5) + _each(" ".join(GYRO), "f4", -1e5, 1e5),
)
GNSS = Table(
    "gnss",
    _each("lat", "f8", -90, 90)
    + _each("lon", "f8", -180, 360)
    + _each("height", "f8", -1000, 10_000, required=False)
    + _each("vel_north vel_east vel_down", "f8", -200, 200, required=False)
    + _each("horizontal_sigma vertical_sigma speed_sigma", "f8", 1e-9, 1e7, required=False)
    + _each("heading", "f8", -360, 360, required=False)
    + _each("heading_sigma", "f8", 1e-9, 360, required=False)
    + _each("ground_speed", "f8", 0, 200, required=False),
)
SPEED = Table("speed", _each("speed", "f8", -400, 400))
RANGES = Table(
    "ranges",
    _each("pseudorange", "f8", 1e6, 1e9)
    + _each("range_rate", "f8", -1e5, 1e5, required=False)
    + _each("cn0", "f8", 0, 100, required=False)
    + _each("sat_x sat_y sat_z", "f8", -1e8, 1e8)
    + _each("sat_vx sat_vy sat_vz", "f8", -1e4, 1e4)
    + _each("satellite", f"S{NAME_BYTES}"),
)
# One row for each satellite and frequency: a range and its phase, less the base station's errors.
CARRIER = Table(
    "carrier",
    RANGES.numbers
    + _each("phase", "f8", -1e10, 1e10, required=False)
    + _each("frequency", "f8", 1e9, 3e9)
    + RANGES.columns[-1:],
)
ATTITUDE = Table(
    "attitude",
    _each("heading", "f8", -360, 360, required=False)
    + _each("pitch", "f8", -90, 90, required=False)
    + _each("roll", "f8", -180, 180, required=False)
    + _each("heading_sigma pitch_sigma roll_sigma", "f8", 1e-9, 360, required=False),
)
INPUTS = {table.name: table for table in (IMU, GNSS, SPEED, RANGES, CARRIER, ATTITUDE)}
FRAMES = "frames"  # the messages that hold several sensors
INPUT_TOPICS = (*INPUTS, FRAMES)

# A stored table never gains a column. So `raw/gnss` has every fix without its ground speed, and
# the fixes that have one are also in a table of their own. They are whole there, because two
# fixes may share a stamp.
PLAIN_GNSS = Table("gnss", GNSS.columns[:-1])
GROUND_SPEED = Table("ground_speed", GNSS.columns)
RAW = INPUTS | {table.name: table for table in (PLAIN_GNSS, GROUND_SPEED)}

SOLUTIONS = Table(
    "solutions",
    (
        *_each("lat lon height", "f8"),
        *_each("vel_north vel_east vel_down", "f4"),
        *_each("roll pitch yaw", "f4", required=False),
        *_each("horizontal_sigma vertical_sigma", "f4"),
        Column("status", "i4", labels=STATUSES),
        Column("gnss_age", "f4"),
    ),
)
TRIPS = Table(
    "trips",
    (
        Column("end_time_us", "i8", as_time="end_time"),
        *_each("start_lat start_lon end_lat end_lon distance bridged_distance", "f8"),
        *_each("moving_seconds stopped_seconds max_speed", "f8"),
    ),
)
EVENT_KINDS = ("harsh_braking", "harsh_acceleration", "harsh_cornering")
EVENTS = Table(
    "events", (Column("kind", "i8", labels=EVENT_KINDS), *_each("peak seconds speed lat lon", "f8"))
)
LOGBOOK = {table.name: table for table in (TRIPS, EVENTS)}
RESULTS = (SOLUTIONS.name, "alerts", *LOGBOOK)  # the tables that a filter gives
# Stretches whose solutions lack samples that `raw/` has: from `time` until `until_us`.
LATE_SPANS = Table("late", (Column("until_us", "i8"),))
