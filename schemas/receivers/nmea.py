"""NMEA 0183, and u-blox's PUBX: what each kind of sentence says."""

import math
import re
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import msgspec

from fleetfuse.schemas.receivers.gps_time import DAY_US
from fleetfuse.schemas.receivers.output import Row
from fleetfuse.schemas.receivers.reports import (
    DEAD_RECKONED,
    INVALID,
    RADIUS_PER_SIGMA,
    VALID,
    Report,
)

KNOT, KM_PER_HOUR, FOOT = 1852 / 3600, 1 / 3.6, 0.3048  # m/s, m/s and m
STANDING_SPEED = 0.1  # m/s, below which receivers leave the course out
MEASURED_MODES = set("ADPRF")
MODES = {"": VALID, "E": DEAD_RECKONED} | dict.fromkeys(MEASURED_MODES, VALID)
MODES |= dict.fromkeys("NMS", INVALID)  # none, entered by hand, and simulated
# 9 is NovAtel's SBAS. 7 and 8 are entered by hand and simulated.
GGA_QUALITIES: dict[float, str] = dict.fromkeys((1, 2, 3, 4, 5, 9), VALID)
GGA_QUALITIES |= {0: INVALID, 6: DEAD_RECKONED, 7: INVALID, 8: INVALID}
PUBX_STATUSES = dict.fromkeys(("G2", "G3", "D2", "D3", "RK"), VALID)
PUBX_STATUSES |= {"NF": INVALID, "DR": DEAD_RECKONED}
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.(\d*))?)")  # no leap second
_NORTH, _EAST = {"N": 1, "S": -1}, {"E": 1, "W": -1}
_METRES = {"F": FOOT, "f": FOOT}
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_PADDING = [""] * 18  # so that a short sentence reads as one with empty fields
# The sentences of an epoch repeat its time and position. Nobody changes a row that is remembered.
_remembered = lru_cache(64)

Fields = list[str]  # the first is the address


class Sentence(msgspec.Struct):
    address: str  # such as GPGGA
    kind: str  # such as GGA
    fields: Fields
    intact: bool = True  # unless its checksum is wrong


@_remembered
def _number(text: str) -> float:
    try:
        return value if text and math.isfinite(value := float(text)) else math.nan
    except ValueError:
        return math.nan


@_remembered
def _position(north: str, north_side: str, east: str, east_side: str) -> Row:
    try:
        lat, lat_minutes = divmod(float(north), 100)
        lon, lon_minutes = divmod(float(east), 100)
        north_sign, east_sign = _NORTH[north_side], _EAST[east_side]
    except (ValueError, KeyError):
        return {}
    lat, lon = lat + lat_minutes / 60, lon + lon_minutes / 60
    if lat_minutes <= 60 and lon_minutes <= 60 and 0 <= lat <= 90 and 0 <= lon <= 180 and lat + lon:
        return {"lat": lat * north_sign, "lon": lon * east_sign}
    return {}


def _known(**values: float) -> Row:
    if math.isnan(sum(values.values())):
        return {name: value for name, value in values.items() if not math.isnan(value)}
    return values


@_remembered
def _velocity(speed: float, course: str) -> Row:
    if not course and speed < STANDING_SPEED:
        return {"vel_north": 0.0, "vel_east": 0.0}
    angle = math.radians(_number(course))
    if math.isnan(speed + angle):
        return _known(ground_speed=speed)
    return {"vel_north": speed * math.cos(angle), "vel_east": speed * math.sin(angle)}


@_remembered
def _heights(altitude: str, unit: str, separation: str, separation_unit: str, hdop: str) -> Row:
    return _known(
        altitude=_number(altitude) * _METRES.get(unit, 1),
        separation=_number(separation) * _METRES.get(separation_unit, 1),
        hdop=_number(hdop),
    )


def _by_status(status: str, mode: str) -> str:
    if mode == "E" or status == "A":
        return MODES.get(mode, "")
    return INVALID if status == "V" else ""


def _gga(f: Fields) -> tuple[str, Row]:
    quality = GGA_QUALITIES.get(_number(f[6]), "")
    return quality, _position(*f[2:6]) | _heights(*f[9:13], f[8])


def _gns(f: Fields) -> tuple[str, Row]:
    """Its mode has a letter for each constellation."""
    unmeasured = DEAD_RECKONED if "E" in f[6] else INVALID if f[6] else ""
    heights = _heights(f[9], "M", f[10], "M", f[8])
    return VALID if MEASURED_MODES & set(f[6]) else unmeasured, _position(*f[2:6]) | heights


def _rmc(f: Fields) -> tuple[str, Row]:
    return _by_status(f[2], f[12]), _position(*f[3:7]) | _velocity(_number(f[7]) * KNOT, f[8])


def _gll(f: Fields) -> tuple[str, Row]:
    return _by_status(f[6], f[7]), _position(*f[1:5])


def _pubx_position(f: Fields) -> tuple[str, Row]:
    values = _position(*f[3:7]) | _velocity(_number(f[11]) * KM_PER_HOUR, f[12])
    values |= _known(horizontal_accuracy=_number(f[9]) / RADIUS_PER_SIGMA, hdop=_number(f[15]))
    if f[8] not in ("G2", "D2"):
        height, accuracy, down = _number(f[7]), _number(f[10]), _number(f[13])
        values |= _known(ellipsoid_height=height, vertical_accuracy=accuracy, vel_down=down)
    return PUBX_STATUSES.get(f[8], ""), values


def _vtg(f: Fields) -> tuple[str, Row]:
    if f[2] != "T" and f[6] != "N":  # before NMEA 2.0 the four numbers have no units
        is_bare = f[3] and not any(f[5:9])
        return "", _velocity(_number(f[3]) * KNOT, f[1]) if is_bare else {}
    speed = _number(f[5]) * KNOT if f[5] else _number(f[7]) / 3.6
    return "", _velocity(speed, f[1]) if MODES.get(f[9]) == VALID else {}


def _gst(f: Fields) -> tuple[str, Row]:
    horizontal = math.hypot(_number(f[6]), _number(f[7])) / RADIUS_PER_SIGMA
    return "", _known(horizontal_sigma=horizontal, vertical_sigma=_number(f[8]))


@_remembered
def _dilutions(dimensions: str, hdop: str, vdop: str) -> Row:
    if dimensions not in ("2", "3"):
        return {}
    return _known(flat=float(dimensions == "2"), hdop=_number(hdop), vdop=_number(vdop))


def _gsa(f: Fields) -> tuple[str, Row]:
    return "", _dilutions(f[2], f[16], f[17])


def _heading(f: Fields) -> tuple[str, Row]:
    """HDT has a T where THS has its mode."""
    is_measured = f[0].endswith("HDT") or f[2] == "A"
    return "", _known(heading=_number(f[1])) if is_measured else {}


def _only_a_date(_: Fields) -> tuple[str, Row]:
    return "", {}


class Form(NamedTuple):
    read: Callable[[Fields], tuple[str, Row]]  # gives a verdict and values
    fields: int  # that a whole sentence has at least, with its address
    time_at: int = 0  # the field with the time, if it has one
    date_at: slice | None = None
    rank: int = 0  # of its position, if it has one


FORMS = {
    "GGA": Form(_gga, 13, time_at=1, rank=4),
    "GNS": Form(_gns, 12, time_at=1, rank=3),
    "RMC": Form(_rmc, 11, time_at=1, date_at=slice(9, 10), rank=2),
    "PUBX,00": Form(_pubx_position, 19, time_at=2, rank=2),
    "GLL": Form(_gll, 7, time_at=5, rank=1),
    "GST": Form(_gst, 9, time_at=1),
    "ZDA": Form(_only_a_date, 6, time_at=1, date_at=slice(2, 5)),
    "PUBX,04": Form(_only_a_date, 5, time_at=2, date_at=slice(3, 4)),
    "VTG": Form(_vtg, 9),
    "GSA": Form(_gsa, 18),
    "HDT": Form(_heading, 3),
    "THS": Form(_heading, 3),
}


@_remembered
def _time(text: str) -> tuple[int | None, int]:
    """The time of day, and the worth of its last digit, in microseconds."""
    if not (time := _TIME.fullmatch(text)):
        return None, 0
    hours, minutes, seconds, decimals = time.groups("")
    whole_minutes = int(hours) * 60 + int(minutes)
    return whole_minutes * 60 * 10**6 + round(float(seconds) * 1e6), 10 ** max(0, 6 - len(decimals))


@_remembered
def _day(*parts: str) -> int | None:
    """Days since 1970, from a day, month and year, or from ddmmyy."""
    if len(parts) == 1 and len(text := parts[0]) == 6 and text.isdecimal():
        parts = text[:2], text[2:4], text[4:]
    try:
        day, month, year = map(int, parts)
        year = 1980 + (year - 80) % 100 if year < 100 else year
        return date(year, month, day).toordinal() - _EPOCH_DAY
    except (ValueError, OverflowError):
        return None


def stated_us(sentence: Sentence) -> int | None:
    """The Unix time, if the sentence has a date and a time."""
    form, f = FORMS[sentence.kind], sentence.fields + _PADDING
    if form.date_at and (day := _day(*f[form.date_at])) is not None:
        time_of_day_us = _time(f[form.time_at])[0]
        return None if time_of_day_us is None else day * DAY_US + time_of_day_us
    return None


def report_of(sentence: Sentence) -> Report:
    kind, f = sentence.kind, sentence.fields + _PADDING
    read, _, time_at, date_at, rank = FORMS[kind]
    verdict, values = read(f)
    if not time_at:
        return Report(kind, sentence.address, values)
    if rank and verdict != VALID:
        values = {}
    time_of_day_us, resolution_us = _time(f[time_at])
    day = _day(*f[date_at]) if date_at else None
    return Report(kind, sentence.address, values, time_of_day_us, resolution_us, day, verdict, rank)
