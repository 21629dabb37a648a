"""What the formats of phone apps share: a fix with speed and course, and -1 for unknown."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetfuse.schemas.tables import GNSS, Samples


class Report(NamedTuple):
    """One request of an app."""

    vehicle_id: str  # empty if it names none
    sensors: dict[str, Samples]  # not yet screened
    notes: Sequence[str] = ()  # on what was left out


class PhoneFix(NamedTuple):
    """In SI units and degrees. None is unknown, and so is a negative speed, course or sigma."""

    time_us: int
    lat: float | None
    lon: float | None
    height: float | None = None
    speed: float | None = None
    course: float | None = None
    horizontal_sigma: float | None = None
    vertical_sigma: float | None = None
    speed_sigma: float | None = None


def whole_stamp(time_us: float) -> int:
    """A stamp that does not fit becomes zero, which screening drops."""
    return round(time_us) if abs(time_us) < 2**62 else 0


def _velocity(speed: float | None, course: float | None) -> dict[str, float]:
    if speed is None or not 0 <= speed < math.inf:
        return {}
    course = 0.0 if speed == 0 else course
    if course is None or not 0 <= course < math.inf:
        return {"ground_speed": speed}
    angle = math.radians(course)
    return {"vel_north": speed * math.cos(angle), "vel_east": speed * math.sin(angle)}


def to_samples(fixes: Sequence[PhoneFix]) -> Samples:
    columns = [fix._asdict() | _velocity(fix.speed, fix.course) for fix in fixes]
    return np.array([tuple(map(given.get, GNSS.fields)) for given in columns], GNSS.dtype)
