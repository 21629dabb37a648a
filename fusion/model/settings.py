"""What a user may tell the filter about a vehicle. Nothing here is required."""

from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from pathlib import PurePath
from typing import Any, Literal, get_args, get_origin

import numpy as np

from fleetfuse.fusion.model.sensors import SENSORS

Triple = tuple[float, float, float]
Matrix = tuple[float, float, float, float, float, float, float, float, float]  # row by row
Form = Literal["off", "classical", "enhanced", "projection"]
Coupling = Literal["loose", "tight", "carrier"]
Point = Literal["antenna", "imu", "rear_axle"]

_SENSORS_BY_COUPLING = {
    coupling: {s.name: s.dtype for s in SENSORS if s.coupling in (None, coupling)}
    for coupling in get_args(Coupling)
}
POSITION_SENSORS = {sensor.coupling: sensor.name for sensor in SENSORS if sensor.coupling}
_NUMBER = (int, float, np.integer, np.floating)


def _option(default: Any, unit: str, meaning: str, low: float = 0.0, high: float = 1.0) -> Any:
    return field(default=default, metadata={"unit": unit, "meaning": meaning, "span": (low, high)})


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """Settings of one vehicle's filter. `None` means that the filter learns the value."""

    output_period_ms: int = _option(100, "ms", "Time between solution rows", 10, 60_000)
    reference_point: Point = _option("antenna", "", "The point whose position is reported")
    reorder_seconds: float = _option(3.0, "s", "How far out of order samples may arrive", 0, 600)
    wait_seconds: float = _option(10.0, "s", "How long a quiet sensor is waited for", 0.1, 3600)

    silent_seconds: float = _option(
        30.0, "s", "Silence of a moving vehicle that raises an alert", 0.1, 86_400
    )
    accuracy_limit: float = _option(100.0, "m", "Horizontal sigma that raises an alert", 0.01, 1e6)
    trip_stop_seconds: float = _option(300.0, "s", "A stop or silence that ends a trip", 10, 86_400)
    harsh_braking: float = _option(3.5, "m/s²", "Braking that is an event", 1, 100)
    harsh_acceleration: float = _option(3.0, "m/s²", "Speeding up that is an event", 1, 100)
    harsh_cornering: float = _option(4.0, "m/s²", "Sideways acceleration that is an event", 1, 100)

    mounting: Triple | None = _option(
        None, "deg", "Roll, pitch and yaw of the IMU's axes in the vehicle", -360, 360
    )
    imu_position: Triple | None = _option(
        None, "m", "The IMU from the middle of the rear axle: forward, right, down", -15, 15
    )
    lever_arm: Triple | None = _option(
        None, "m", "The antenna from the IMU: forward, right, down", -20, 20
    )
    imu_clock_offset: float | None = _option(
        None, "s", "IMU stamp minus GNSS stamp of the same event", -2.5, 2.5
    )
    gnss_velocity_lag: float | None = _option(
        None, "s", "How far the receiver's velocity trails its position", -0.5, 2
    )
    speed_lag: float | None = _option(
        None, "s", "Wheel-speed stamp minus IMU stamp of the same event", -2.5, 2.5
    )
    speed_scale: float | None = _option(None, "", "Reported over true wheel speed", 0.7, 1.3)
    gyro_scale: float | None = _option(None, "", "Reported over true turn rate", 0.88, 1.15)
    accel_scale: float | None = _option(None, "", "Reported over true acceleration", 0.88, 1.15)
    heading_offset: float | None = _option(
        None, "deg", "Reported heading minus the vehicle's heading", -360, 360
    )
    gyro_noise: float | None = _option(None, "rad/√s", "Angle random walk on the road", 1e-7, 0.1)
    accel_noise: float | None = _option(None, "m/s/√s", "Velocity random walk on the road", 1e-6, 3)
    gnss_sigma: float | None = _option(
        None, "m", "Real horizontal accuracy of the fixes, in place of their claim", 0.001, 1000
    )
    gnss_correlation_seconds: float | None = _option(
        None, "s", "Correlation time of the fixes' errors", 1, 3600
    )

    gyro_bench_noise: float | None = _option(None, "rad/√s", "Angle random walk at rest", 0, 0.1)
    accel_bench_noise: float | None = _option(None, "m/s/√s", "Velocity random walk at rest", 0, 3)
    gyro_bench_walk: float | None = _option(None, "rad/s/√s", "Walk of the bias at rest", 0, 0.01)
    accel_bench_walk: float | None = _option(None, "m/s²/√s", "Walk of the bias at rest", 0, 0.1)
    accel_offset: Triple | None = _option(None, "", "Taken from each reading first", -1e5, 1e5)
    accel_matrix: Matrix | None = _option(None, "", "From that to m/s², row by row", -1e3, 1e3)
    accel_quadratic: Triple | None = _option(None, "s²/m", "Times its square, added last", -1, 1)
    gyro_offset: Triple | None = _option(None, "", "Taken from each reading first", -1e5, 1e5)
    gyro_matrix: Matrix | None = _option(None, "", "From that to rad/s, row by row", -1e3, 1e3)
    gyro_quadratic: Triple | None = _option(None, "s/rad", "Times its square, added last", -1, 1)

    coupling: Coupling = _option("loose", "", "Fuse fixes (loose), ranges (tight) or carrier phase")
    roads: str | None = _option(None, "", "A road map: GeoJSON lines or an .osm.pbf")
    body_velocity: Form = _option("classical", "", "Constraint: no sideslip and no lift")
    constant_height: Form = _option("off", "", "Constraint: the road is level during an outage")
    angular_rate: Form = _option("off", "", "Constraint: the body neither rolls nor pitches")
    last_fix_position: bool = _option(False, "", "Lean on the last position during an outage")
    last_fix_velocity: bool = _option(False, "", "Lean on the last velocity during an outage")
    inertial: bool = _option(True, "", "Run the full inertial solution, not only the planar one")
    standstill: bool = _option(True, "", "Zero-velocity and zero-rate updates at a stop")
    wheel_speed: bool = _option(True, "", "Use wheel speed where there is one")
    gnss_velocity: bool = _option(True, "", "Use the receiver's velocity where there is one")
    gnss_heading: bool = _option(True, "", "Use a compass or several antennas, if there")
    robust: bool = _option(True, "", "Weigh down and reject measurements that disagree")

    @property
    def sensors(self) -> dict[str, Any]:
        """The sensors that the filter uses, and the type of a sample of each."""
        return _SENSORS_BY_COUPLING[self.coupling]

    @property
    def position_sensor(self) -> str:
        return POSITION_SENSORS[self.coupling]

    def __post_init__(self) -> None:
        """Raises `ValueError`. Lists, arrays and numpy's numbers become what the fields say."""
        for option in fields(self):
            if (value := getattr(self, option.name)) is not option.default:
                object.__setattr__(self, option.name, _checked(option, value))


def type_of(option: Field[Any]) -> Any:
    """A setting's type where it is not None."""
    return get_args(option.type)[0] if option.default is None else option.type


def _checked(option: Field[Any], value: Any) -> Any:
    kind = type_of(option)
    if get_origin(kind) is tuple:
        return _numbers(option, value, len(get_args(kind)))
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if kind is bool:
        if not (isinstance(value, int) and value in (0, 1)):
            raise ValueError(f"{option.name} is {value!r}; give True or False")
        return bool(value)
    if kind is str:
        if not isinstance(value, str | PurePath):
            raise ValueError(f"{option.name} is {value!r}; give the path of a file")
        return str(value)
    if get_origin(kind) is Literal:
        if not (isinstance(value, str) and value in get_args(kind)):
            raise ValueError(f"{option.name} is {value!r}; choose from {', '.join(get_args(kind))}")
        return value
    _check_span(option, value, [value])
    if kind is int and value != int(value):
        raise ValueError(f"{option.name} is {value!r}; give a whole number")
    return int(value) if kind is int else float(value)


def _numbers(option: Field[Any], value: Any, count: int) -> tuple[float, ...]:
    """A matrix may also come as its three rows."""
    try:
        numbers = np.asarray(value, object)
    except ValueError:  # arrays of different shapes
        numbers = np.empty(0)
    if numbers.size != count or numbers.shape not in ((count,), (3, 3)):
        raise ValueError(f"{option.name} is {value!r}; give {count} numbers")
    _check_span(option, value, numbers.flat)
    return tuple(map(float, numbers.flat))


def _check_span(option: Field[Any], value: Any, numbers: Iterable[Any]) -> None:
    low, high = option.metadata["span"]
    if any(
        isinstance(n, bool) or not (isinstance(n, _NUMBER) and low <= n <= high) for n in numbers
    ):
        span = f"{low:g} to {high:g} {option.metadata['unit']}".strip()
        raise ValueError(f"{option.name} is {value!r}; give a value from {span}")
