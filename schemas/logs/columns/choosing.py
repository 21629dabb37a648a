"""Which of a sheet's columns are read, judged by their headers and their first rows."""

import re
from collections.abc import Mapping

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import cells
from fleetfuse.schemas.logs.sheet.headers import (
    CALENDAR_PARTS,
    ELLIPSOID,
    ROLES,
    SEA_LEVEL,
    Meaning,
)
from fleetfuse.schemas.logs.sheet.units import words_of
from fleetfuse.schemas.tables import GNSS

AXES = {sensor: [f"{sensor}_{axis}" for axis in "xyz"] for sensor in ("accel", "gyro")}
GRAVITY_AXES = [f"gravity_{axis}" for axis in "xyz"]
ECEF, ECEF_VELOCITY = ([f"ecef_{kind}{axis}" for axis in "xyz"] for kind in ("", "v"))
TIME_ROLES = (
    "time",
    "date",
    "week",
    "cycle",
    "seconds_of_week",
    "counter",
    "zone",
    "fraction",
    *CALENDAR_PARTS,
)
# A sheet needs one of these to be of use.
SENSOR_ROLES = {
    *AXES["accel"],
    *AXES["gyro"],
    *GRAVITY_AXES,
    *ECEF,
    "lat",
    "lon",
    "speed",
    "wheel_speed",
}
OF_A_FIX = {column.name for column in GNSS.columns} | {"vel_up", "course", "geoid", "valid"}
OF_A_FIX |= {*ECEF_VELOCITY, "lat_side", "lon_side"}
SIDES = {"lat": ("n", "north", "s", "south"), "lon": ("e", "east", "w", "west")}
INVALID = ["false", "f", "no", "n", "v", "void", "invalid", "bad", "no fix", "nofix", "no_fix"]
_STATES = r"(?i)^(?:[av]|(?:in)?valid|void|ok|no[ _]?fix|[23]d(?: fix)?|fix)$"
ROS_STATUS = "statusstatus"  # of a NavSatFix, where 0 is a fix and -1 is none
MOST_JUDGED = 2_000  # cells of a column, by which it is told what the column holds

Found = Mapping[str, list[Meaning]]


def _sample(first: pl.DataFrame, header: str) -> pl.Series:
    if first[header].dtype.is_nested():
        return pl.Series([], dtype=pl.String)
    filled = first.select(
        pl.col(header).filter(pl.col(header).cast(pl.String) != "").head(MOST_JUDGED)
    )
    return cells.text(filled, header).drop_nulls()


def is_empty(first: pl.DataFrame, header: str) -> bool:
    return _sample(first, header).is_empty()


def _is_flag(meaning: Meaning, first: pl.DataFrame) -> bool:
    """A status may be of anything, and its 0 may well mean that all is in order."""
    sample = _sample(first, meaning.header)
    is_plain = "status" not in meaning.name or meaning.name.endswith(ROS_STATUS)
    return len(sample) > 0 and (is_plain or sample.str.contains(_STATES).all())


def _side(
    role: str, place: Meaning, found: Found, first: pl.DataFrame, free: set[str]
) -> Meaning | None:
    """The column that holds only hemispheres: by its header, or else as the next one."""
    beside = first.columns[first.columns.index(place.header) + 1 :][:1]
    others = [Meaning(header, "", None) for header in beside if header in free]
    for meaning in (*found.get(f"{role}_side", ()), *others):
        sample = _sample(first, meaning.header).str.to_lowercase()
        if len(sample) and sample.is_in(SIDES[role]).all():
            return meaning
    return None


def is_ellipsoidal(meaning: Meaning) -> bool:
    return bool(ELLIPSOID.search(" ".join(words_of(meaning.header))))


def is_sea_level(meaning: Meaning) -> bool:
    return bool(SEA_LEVEL.search(" ".join(words_of(meaning.header))))


def _choice(role: str, meanings: list[Meaning], first: pl.DataFrame) -> Meaning | None:
    if role == "valid":
        return next((meaning for meaning in meanings if _is_flag(meaning, first)), None)
    if len(meanings) > 1:
        meanings = [each for each in meanings if not is_empty(first, each.header)] or meanings
    if role == "height":
        above_ground = re.compile(r"(?i)\bagl\b|above ground")
        meanings = [each for each in meanings if not above_ground.search(each.header)]
        return max(
            meanings, key=lambda each: is_ellipsoidal(each) - is_sea_level(each), default=None
        )
    if role in AXES["accel"]:  # a phone also gives it with gravity removed
        return min(meanings, key=lambda meaning: "user" in meaning.name)
    return meanings[0]


def _unwanted(columns: Mapping[str, Meaning], first: pl.DataFrame, hints: Hints) -> set[str]:
    """The roles that lack what they belong to."""
    roles = set(columns)
    unwanted = (
        set() if hints.counts_allowed else {r for r in roles if r.startswith(("true_", "pose"))}
    )
    if "lat" in roles:
        unwanted |= set(ECEF)
    elif "ecef_x" not in roles:
        unwanted |= OF_A_FIX
    if not roles >= {*GRAVITY_AXES}:
        unwanted |= set(GRAVITY_AXES)
    if "height" not in roles:
        unwanted.add("geoid")
    # A phone's compass says which way the phone points, and not the vehicle.
    names = ("".join(words_of(header)) for header in first.columns)
    if "heading" in roles and any("magneticheading" in name for name in names):
        unwanted |= {"heading", "heading_sigma"} - hints.columns.keys()
    return unwanted


def chosen_columns(
    found: Found, first: pl.DataFrame, free: set[str], hints: Hints, source: str
) -> dict[str, Meaning]:
    """One column for each role but the time and `device`. `free` are the headers with no role."""
    for group in (*AXES.values(), ["lat", "lon"], ECEF):
        if (missing := [role for role in group if role not in found]) and missing != group:
            raise InputError(
                f"{source}: no column is {', '.join(missing)}; "
                f"name it with --column {missing[0]}=HEADER"
            )
    plain = (role for role in ROLES if role in found and not role.endswith("_side"))
    choices = {
        role: found[role][0] if role in hints.columns else _choice(role, found[role], first)
        for role in plain
        if role not in (*TIME_ROLES, "device")
    }
    for role in SIDES.keys() & found.keys():
        choices[f"{role}_side"] = _side(role, choices[role] or found[role][0], found, first, free)
    columns = {role: meaning for role, meaning in choices.items() if meaning}
    unwanted = _unwanted(columns, first, hints)
    return {role: meaning for role, meaning in columns.items() if role not in unwanted}
