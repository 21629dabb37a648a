"""Whether the gyro and the speeds agree with the fixes, in unit and in time."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.assembly.parts import Part
from fleetfuse.schemas.logs.columns.reading import AXES
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import physics
from fleetfuse.schemas.logs.sheet.units import DEGREE, INCREMENTS, UNITS
from fleetfuse.schemas.tables import Samples

MOST_ROWS = 1_000_000  # of a part that are looked at
MOST_LAG = 3.5  # s; the filter learns 2, and the comparison is good to 1
MOST_COURSE_MISS = 30.0  # degrees, in the median
FASTEST_TURN = 12.0  # rad/s; two turns a second, which no vehicle and hardly a hand does
GYRO_UNITS, SPEED_UNITS = ("rad/s", "deg/s", "mdeg/s"), ("m/s", "km/h", "knots", "mph", "cm/s")
SPEED_FORMS = {"gnss": (["vel_north", "vel_east"], ["ground_speed"]), "speed": (["speed"],)}
SPEEDS = ["speed", "vel_north", "vel_east", "vel_down", "ground_speed"]


def _matrix(part: Part, names: Sequence[str], vehicle_id: str | None) -> Samples:
    """Seconds, and then the columns, in order of time."""
    rows = part.scan()
    if not set(names) <= set(rows.collect_schema()):
        return np.zeros((0, len(names) + 1))
    if vehicle_id and part.ids:
        rows = rows.filter(vehicle_id=vehicle_id)
    frame = rows.head(MOST_ROWS).select(pl.col("time_us") / 1e6, *names).collect()
    matrix: Samples = frame.to_numpy().astype(float)
    no_fix = ~matrix[:, 1:].any(axis=1) & ("lat" in names)
    matrix = matrix[np.isfinite(matrix).all(axis=1) & ~no_fix]
    return matrix.take(np.unique(matrix[:, 0], return_index=True)[1], axis=0)


def _speeds(part: Part, names: Sequence[str], vehicle_id: str | None) -> Samples:
    """Seconds, and the length of the vector in these columns."""
    matrix = _matrix(part, names, vehicle_id)
    return np.column_stack([matrix[:, 0], np.linalg.norm(matrix[:, 1:], axis=1)])


def check(parts: Sequence[Part], hints: Hints, warn: Warn) -> None:
    """Corrects a unit that nothing states, and refuses one that is stated and wrong."""
    first = {part.kind: part for part in reversed(parts)}
    with_gyro = [name for part in parts for name in part.gyro_ids if name]
    vehicle_id = min(with_gyro or set().union(*(part.ids for part in parts)), default=None)
    fixes = np.zeros((0, 3))
    if "gnss" in first:
        fixes = _matrix(first["gnss"], ["lat", "lon"], vehicle_id)
    if "gyro" in first:
        gyro, accel = (_matrix(first[kind], AXES[kind], vehicle_id) for kind in ("gyro", "accel"))
        turning = None
        if len(accel):
            turning = physics.turning(fixes, gyro[:, 0], accel[:, 1:], gyro[:, 1:])
        if "gyro" not in hints.units and len(gyro):
            gyros = [part for part in parts if part.kind == "gyro"]
            _check_gyro(gyros, turning, gyro[:, 1:], warn)
        if len(fixes) and len(gyro):
            _check_clocks(parts, turning, hints, warn)
    elif "accel" in first and len(fixes):
        _check_clocks(parts, None, hints, warn)
    for kind, forms in SPEED_FORMS.items():
        if kind in first and first[kind].unit and "speed" not in hints.units:
            found = [_speeds(first[kind], names, vehicle_id) for names in forms]
            both = np.concatenate(found)
            times, speeds = both[both[:, 0].argsort(kind="stable")].T
            if len(speeds):
                ratio = physics.speed_ratio(fixes, times, speeds)
                own = [part for part in parts if part.kind == kind]
                is_ground_speed = kind == "gnss" and not found[0][:, 1].any()
                _check_speed(own, ratio, warn, is_ground_speed)
    if "gnss" in first and first["gnss"].unit:
        velocities = _matrix(first["gnss"], SPEED_FORMS["gnss"][0], vehicle_id)
        if (miss := physics.course_miss(fixes, velocities)) > MOST_COURSE_MISS:
            warn(
                f"{first['gnss'].source}: the course is {miss:.0f}° from that of the positions; "
                "if it is in radians, give --unit angle=rad, or else --drop its column"
            )


def _correct(parts: Sequence[Part], quantity: str, unit: str, why: str, warn: Warn) -> None:
    part = parts[0]
    if not part.assumed:
        raise InputError(
            f"{part.source}: {why}, so it is not in {part.unit}; give --unit {quantity}=UNIT"
        )
    names = AXES["gyro"] if quantity == "gyro" else SPEEDS
    for each in parts:
        if each.assumed:
            each.factors |= dict.fromkeys(names, UNITS[quantity][unit])
    warn(f"{part.source}: {why}, so it is taken as {unit}")


def _check_gyro(
    parts: Sequence[Part], turning: physics.Turning | None, rates: Samples, warn: Warn
) -> None:
    part, fastest = parts[0], np.quantile(np.abs(rates), 0.99)
    if turning:
        why = f"the gyro turns {turning.ratio:.3g} times as much as the course"
        unit = physics.nearest_unit("gyro", GYRO_UNITS, turning.ratio)
        if unit is None and part.assumed:
            increments = " or ".join(INCREMENTS["gyro"])
            raise InputError(
                f"{part.source}: {why}; give --unit gyro=UNIT ({increments} for increments)"
            )
        if unit != "rad/s":
            _correct(parts, "gyro", unit or "", why, warn)
    elif part.assumed and FASTEST_TURN < fastest < FASTEST_TURN / DEGREE:
        _correct(parts, "gyro", "deg/s", f"the gyro reaches {fastest:.3g}", warn)
    elif part.assumed:
        warn(
            f"{part.source}: the gyro has no unit and no turns show it, so it is taken as "
            f"{part.unit}; or give --unit gyro=UNIT"
        )


def _check_speed(
    parts: Sequence[Part], ratio: float | None, warn: Warn, is_ground_speed: bool
) -> None:
    part = parts[0]
    if ratio is None:
        if part.assumed:
            warn(f"{part.source}: the speed has no unit and is taken as m/s; or give --unit")
    elif not 0.75 < ratio < 1.3:
        why = f"the speed is {ratio:.3g} times that of the positions"
        unit = physics.nearest_unit("speed", SPEED_UNITS, ratio)
        if is_ground_speed and not (unit and part.assumed):  # the fixes are of use without it
            for each in parts:
                each.factors |= {"ground_speed": np.nan}
            warn(f"{part.source}: {why}, so it is left out; or give --unit speed=UNIT")
        elif unit:
            _correct(parts, "speed", unit, why, warn)
        else:
            warn(f"{part.source}: {why}; check its unit")


def _check_clocks(
    parts: Sequence[Part], turning: physics.Turning | None, hints: Hints, warn: Warn
) -> None:
    imu, gnss = (
        (min(p.first_us + p.shift_us for p in own), max(p.last_us + p.shift_us for p in own))
        for own in ([part for part in parts if part.kind == kind] for kind in ("accel", "gnss"))
    )
    apart = imu[0] > gnss[1] or gnss[0] > imu[1]
    lag = turning.lag if turning else (imu[0] - gnss[0]) / 1e6 * apart
    if abs(lag) > MOST_LAG and (turning or apart):
        cause = physics.offset_cause(lag)
        exact = round(lag / 900) * 900 if "zone" in cause else np.sign(lag) * 18 if cause else lag
        warn(
            f"the IMU's stamps are {abs(lag):.0f} s {'ahead of' if lag > 0 else 'behind'} those of "
            f"the fixes{cause}; convert with --imu-shift {hints.imu_shift - exact:.0f}"
        )
