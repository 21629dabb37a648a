"""From a sheet's columns to those of the `gnss` table."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from fleetfuse.schemas.logs.columns.choosing import (
    ECEF,
    ECEF_VELOCITY,
    INVALID,
    ROS_STATUS,
    SIDES,
    is_ellipsoidal,
    is_sea_level,
)
from fleetfuse.schemas.logs.sheet import cells, physics
from fleetfuse.schemas.logs.sheet.headers import Meaning
from fleetfuse.schemas.tables import Samples

MOST_SEPARATION = 120.0  # m; the geoid is within 107 m of the ellipsoid everywhere

Values = dict[str, Samples]


class Datum:
    """Puts heights on the ellipsoid. The first batch decides, so that there is never a step."""

    def __init__(self, columns: Mapping[str, Meaning]) -> None:
        self._stated = False  # to be above sea level
        if (height := columns.get("height")) and not is_ellipsoidal(height):
            self._stated = is_sea_level(height)
            self._stated |= bool(re.search("ele|alt" if "geoid" in columns else "ele", height.name))
        self._last: float | None = None  # the separation
        self.is_sea_level = False  # and stays so

    @property
    def account(self) -> str:
        if not self._stated:
            return "taken as above the ellipsoid"
        return "above sea level" + ("" if self._last is None else ", with the separation added")

    def apply(self, values: Values) -> None:
        if not self._stated or self.is_sea_level:
            return
        given = pl.Series(values.get("geoid", np.zeros(0)), nan_to_null=True)
        known = given.set(given.abs() > MOST_SEPARATION, None).forward_fill()
        if self._last is None and not known.count():
            self.is_sea_level = bool(np.isfinite(values["height"]).any())
            return
        known = known.fill_null(known.drop_nulls()[0] if self._last is None else self._last)
        values["height"], self._last = values["height"] + known.to_numpy(), known[-1]


def flagged_invalid(frame: pl.DataFrame, flag: Meaning) -> pl.Series:
    """In every receiver's types and qualities of fix, 0 means none."""
    flags = frame[flag.header].cast(pl.String).str.strip_chars().str.to_lowercase()
    zeros = () if flag.name.endswith(ROS_STATUS) else ("0", "0.0")
    return flags.is_in([*INVALID, "none", "-1", *zeros]).fill_null(False)


def put_sides(
    values: Values, frame: pl.DataFrame, columns: Mapping[str, Meaning], source: str
) -> None:
    for role, sides in SIDES.items():
        if side := columns.get(f"{role}_side"):
            written = cells.text(frame, side.header).str.to_lowercase()
            if len(odd := (~written.is_in(sides)).arg_true()):
                raise cells.complaint(frame, side.header, odd[0], source, "which is no hemisphere")
            is_negative = written.is_in(sides[2:]).fill_null(False).to_numpy()
            signed = np.where(is_negative, -np.abs(values[role]), values[role])
            values[role] = np.where(written.is_null().to_numpy() & (signed > 0), np.nan, signed)


def derive(values: Values, warn: Callable[[str], None]) -> None:
    """Adds the position and the velocity, from whichever form the sheet has them in."""
    if "ecef_x" in values:
        values["lat"], values["lon"], values["height"] = physics.geodetic(*map(values.pop, ECEF))
    if "lat" not in values:
        if "speed" in values:
            values.setdefault("wheel_speed", values["speed"])
        return
    if all(role in values for role in ECEF_VELOCITY):
        (x, y, z), lat, lon = map(values.pop, ECEF_VELOCITY), values["lat"], values["lon"]
        lat, lon = np.radians(lat), np.radians(lon)
        outward = x * np.cos(lon) + y * np.sin(lon)
        values["vel_north"] = z * np.cos(lat) - outward * np.sin(lat)
        values["vel_east"] = y * np.cos(lon) - x * np.sin(lon)
        values["vel_up"] = z * np.sin(lat) + outward * np.cos(lat)
    if "vel_up" in values:
        values.setdefault("vel_down", -values["vel_up"])
    # Most loggers call the course "heading", and only a real one comes with a sigma.
    if "heading" in values and not ({"heading_sigma", "course"} & values.keys()):
        values["course"] = values.pop("heading")
        warn("a heading with no sigma is taken as the course")
    if "vel_north" not in values and {"speed", "course"} <= values.keys():
        speed, course = values["speed"], values["course"]
        unknown = (speed < 0) | (course == -1)
        speed, course = np.where(unknown, np.nan, speed), np.where(speed == 0, 0, course)
        values["vel_north"] = speed * np.cos(np.radians(course))
        values["vel_east"] = speed * np.sin(np.radians(course))
    if "speed" in values:
        north, east = (values.get(role, np.nan) for role in ("vel_north", "vel_east"))
        is_wanted = np.isnan(north + east) & (values["speed"] >= 0)
        values["ground_speed"] = np.where(is_wanted, values["speed"], np.nan)
