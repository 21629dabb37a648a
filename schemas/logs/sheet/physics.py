"""Checking a log's units and clocks against what is physically possible."""

from typing import NamedTuple

import numpy as np

from fleetfuse.schemas.logs.sheet.units import GRAVITY, UNITS
from fleetfuse.schemas.tables import Samples

EARTH_RADIUS = 6_371_000.0  # m, the mean
SLOWEST = 3.0  # m/s at which the fixes show a course
LEAST_TURN = 1.0  # rad, in all, for the course to say anything about the gyro
WINDOW = 4  # s over which turns and distances are compared
FEWEST_COMPARED = 5  # speeds or courses, for a verdict
STEADY_SHARE = 0.3  # of the speed, by which it may differ at the two ends of a chord
LONGEST_CHORD = 150.0  # s
GROSS_RATIO = 1.7  # of two speeds, that no bends explain; knots are 1.94 times m/s
LONGEST_SECONDS = 4 * 3600  # of a log that are looked at


class Turning(NamedTuple):
    ratio: float  # of the gyro's turns to those of the course
    lag: float  # s by which the IMU's stamps are ahead


def accel_units(accel: Samples, step: float) -> list[str]:
    """The units in which these readings are mostly gravity. None fits if it has been removed."""
    size = float(np.median(np.linalg.norm(accel, axis=1)))
    # Gravity keeps its direction from one sample to the next ten. Shaking and noise do not.
    runs = accel[: len(accel) // 10 * 10].reshape(-1, 10, 3) if len(accel) >= 10 else accel[None]
    low, high = np.quantile(np.linalg.norm(runs.mean(axis=1), axis=1), [0.25, 0.75])
    if low < 0.6 * max(size, high):
        return []
    factors = {unit: UNITS["accel"][unit] for unit in ("m/s2", "g", "mg", "ft/s2")}
    factors |= {"m/s": 1 / step} if step > 0 else {}
    return [unit for unit, factor in factors.items() if 0.75 < size * factor / GRAVITY < 1.3]


def _each_second(times: Samples, values: Samples) -> tuple[Samples, Samples]:
    """The values resampled to one a second, with NaN in gaps."""
    grid = np.arange(np.ceil(times[0]), min(times[-1], times[0] + LONGEST_SECONDS))
    after = np.searchsorted(times, grid).clip(1, len(times) - 1)
    sampled = np.interp(grid, times, values)
    return grid, np.where(times[after] - times[after - 1] < 5, sampled, np.nan)


def _places(lat: Samples, lon: Samples) -> Samples:
    """In metres, as north + i·east."""
    east = np.unwrap(np.radians(lon)) * np.cos(np.radians(lat[0]))
    places: Samples = EARTH_RADIUS * (np.radians(lat) + 1j * east)
    return places


def _motion(times: Samples, lat: Samples, lon: Samples) -> tuple[Samples, Samples]:
    """The velocity at each second, as north + i·east."""
    grid, place = _each_second(times, _places(lat, lon))
    return grid[1:-1], (place[2:] - place[:-2]) / 2


def speed_ratio(fixes: Samples, times: Samples, speeds: Samples) -> float | None:
    """Reported speed over that of the positions. `fixes` has seconds, latitude and longitude."""
    if len(fixes) < 5 or len(times) < 5:
        return None
    grid, velocity = _motion(*fixes.T)
    ratios = np.abs(np.interp(grid, times, speeds, np.nan, np.nan)) / (np.abs(velocity) + 1e-9)
    ratios = ratios[(np.abs(velocity) > SLOWEST) & np.isfinite(ratios)]
    if len(ratios) >= FEWEST_COMPARED:
        return float(np.median(ratios))
    return _rough_speed_ratio(fixes, times, speeds)


def _rough_speed_ratio(fixes: Samples, times: Samples, speeds: Samples) -> float | None:
    """Between rare fixes the road bends and the speed changes, so only a gross miss shows."""
    seconds, chords = np.diff(fixes[:, 0]), np.abs(np.diff(_places(*fixes.T[1:])))
    ends = np.abs(np.interp(fixes[:, 0], times, speeds, np.nan, np.nan))
    means = (ends[1:] + ends[:-1]) / 2
    is_steady = (np.abs(np.diff(ends)) < STEADY_SHARE * means) & (seconds < LONGEST_CHORD)
    is_steady &= chords > SLOWEST * np.maximum(seconds, 5)
    if is_steady.sum() < FEWEST_COMPARED:
        return None
    ratio = float(np.quantile((means * seconds)[is_steady] / chords[is_steady], 1 / 3))
    return ratio if abs(np.log(ratio)) > np.log(GROSS_RATIO) else None


def course_miss(fixes: Samples, velocities: Samples) -> float:
    """The usual angle in degrees between the positions' motion and (seconds, north, east)."""
    if len(fixes) < 5 or len(velocities) < 5:
        return 0.0
    grid, motion = _motion(*fixes.T)
    stated = np.interp(grid, velocities[:, 0], velocities[:, 1] + 1j * velocities[:, 2], 0, 0)
    misses = np.angle(stated * motion.conj(), deg=True)[(np.abs(motion) > SLOWEST) & (stated != 0)]
    return float(np.median(np.abs(misses))) if len(misses) >= FEWEST_COMPARED else 0.0


def turning(fixes: Samples, times: Samples, accel: Samples, gyro: Samples) -> Turning | None:
    """The gyro's turns about the vertical against the course's, at whatever lag fits best."""
    if len(fixes) < 10 or len(times) < 10:
        return None
    fix_grid, velocity = _motion(*fixes.T)
    down = -accel.mean(axis=0)
    rate = gyro @ (down / (np.linalg.norm(down) + 1e-12))
    imu_grid, angle = _each_second(times, np.cumsum(rate * np.diff(times, prepend=times[0])))
    if min(len(fix_grid), len(imu_grid)) < 3 * WINDOW:
        return None
    before, after = velocity[:-WINDOW], velocity[WINDOW:]
    moving = (np.abs(before) > SLOWEST) & (np.abs(after) > SLOWEST)
    seen = np.where(moving, np.angle(after * before.conj()), 0.0)
    felt = angle[WINDOW:] - angle[:-WINDOW]
    if np.abs(seen).sum() < LEAST_TURN * WINDOW or np.isnan(felt).all():
        return None
    felt = np.nan_to_num(felt - np.nanmedian(felt))
    both = np.correlate(felt, seen, "full")
    felt_power = np.correlate(felt**2, moving.astype(float), "full")
    fit = np.abs(both) / np.sqrt(felt_power * (seen @ seen) + 1e-30)
    if fit[best := int(fit.argmax())] < 0.8:
        return None
    lag = imu_grid[0] - fix_grid[0] + best - (len(seen) - 1)
    return Turning(float(felt_power[best] / abs(both[best])), float(lag))


def nearest_unit(quantity: str, choices: tuple[str, ...], ratio: float) -> str | None:
    """The unit whose readings, taken as SI, would be too large by this ratio."""
    errors = {unit: abs(np.log(max(ratio, 1e-9) * UNITS[quantity][unit])) for unit in choices}
    best = min(errors, key=lambda unit: errors[unit])
    return best if errors[best] < (0.4 if quantity == "gyro" else 0.1) else None


def offset_cause(lag: float) -> str:
    if abs(abs(lag) - 18) <= 2:
        return ", so one is in GPS time and the other in UTC"
    if abs(lag) > 900 and abs((lag + 450) % 900 - 450) <= 20:
        return f", so one is in a time zone {abs(round(lag / 900) / 4):g} h from the other's"
    return ""


def geodetic(x: Samples, y: Samples, z: Samples) -> tuple[Samples, Samples, Samples]:
    """Latitude and longitude in degrees, and height, from ECEF, by Bowring's formula."""
    major, squared = 6_378_137.0, 6.694_379_990_14e-3
    minor, radius = major * np.sqrt(1 - squared), np.hypot(x, y)
    reduced = np.arctan2(z * major, radius * minor)
    lat = np.arctan2(
        z + squared / (1 - squared) * minor * np.sin(reduced) ** 3,
        radius - squared * major * np.cos(reduced) ** 3,
    )
    height = (
        radius * np.cos(lat) + z * np.sin(lat) - major * np.sqrt(1 - squared * np.sin(lat) ** 2)
    )
    lat = np.where(height > -1e5, lat, np.nan)  # a receiver without a fix writes zeros
    return np.degrees(lat), np.degrees(np.arctan2(y, x)), height
