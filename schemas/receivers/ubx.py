"""UBX: what each navigation message says, by u-blox's interface descriptions."""

import math
import struct
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

import msgspec

from fleetfuse.schemas.receivers.gps_time import GPS_EPOCH_US, WEEK_US
from fleetfuse.schemas.receivers.output import Row
from fleetfuse.schemas.receivers.reports import RADIUS_PER_SIGMA

# u-blox's fix types, and one of our own for a position that the receiver flags as not to be used.
FLAGGED, NO_FIX, DEAD_RECKONING, FLAT, SPATIAL, COMBINED, TIME_ONLY = range(-1, 6)
MEASURED = (FLAT, SPATIAL, COMBINED)
FIX_OK, INVALID_POSITION = 0b1, 0b1
DATE_AND_TIME_RESOLVED = 0b111  # in PVT and PVAT; without the last bit, seconds may be off
WEEK_AND_TOW_VALID, LEAP_VALID = 0b11, 0b100  # in TIMEGPS and TIMEUTC
SOL_WEEK_AND_TOW_VALID = 0b1100
PVT_FLAGS3_AT, PVT_WITH_FLAGS3_BYTES = 78, 92  # the 84 bytes of u-blox 7 have a reserved word there
# An ECEF accuracy is in three dimensions. A height is about twice as uncertain as each level axis.
LEVEL_SHARE, VERTICAL_SHARE = 1 / math.sqrt(6), 2 / math.sqrt(6)


class Message(msgspec.Struct):
    tow_ms: int  # GPS time of week, which all messages of an epoch share
    values: Row
    utc_us: int | None = None  # if it states UTC, and is sure of it
    gps_us: int | None = None  # if it states the week
    leap_us: int | None = None  # if it states how far GPS time is ahead


@lru_cache(16)
def _whole_second_us(calendar: tuple[int, ...]) -> int | None:
    year, month, day, hour, minute, second = calendar
    try:
        return (
            round(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()) * 10**6
        )
    except ValueError:
        return None


def _utc_us(calendar: tuple[int, ...], nano: int) -> int | None:
    whole_us = _whole_second_us(calendar)
    return None if whole_us is None else whole_us + round(nano / 1e6) * 1000


def _gps_us(week: int, tow_ms: int) -> int:
    return GPS_EPOCH_US + week * WEEK_US + tow_ms * 1000


def _fix_type(kind: int, flags: int) -> Row:
    return {"fix_type": FLAGGED if kind in MEASURED and not flags & FIX_OK else kind}


def _position(lon: float, lat: float, height: float, altitude: float, *accuracy: float) -> Row:
    """From 1e-7 degrees and millimetres."""
    return {
        "lat": lat / 1e7,
        "lon": lon / 1e7,
        "ellipsoid_height": height / 1000,
        "separation": (height - altitude) / 1000,
        "horizontal_sigma": accuracy[0] / RADIUS_PER_SIGMA / 1000,
        "vertical_sigma": accuracy[1] / 1000,
    }


def _velocity(per_metre: int, north: int, east: int, down: int, sigma: int) -> Row:
    return {
        "vel_north": north / per_metre,
        "vel_east": east / per_metre,
        "vel_down": down / per_metre,
        "speed_sigma": sigma / per_metre,
    }


def _ecef_position(x: float, y: float, z: float, accuracy: float) -> Row:
    """From centimetres."""
    level, vertical = accuracy / 100 * LEVEL_SHARE, accuracy / 100 * VERTICAL_SHARE
    sigmas = {"horizontal_sigma": level, "vertical_sigma": vertical}
    return {"x": x / 100, "y": y / 100, "z": z / 100, **sigmas}


def _ecef_velocity(x: int, y: int, z: int, sigma: int) -> Row:
    """From cm/s."""
    return {"vx": x / 100, "vy": y / 100, "vz": z / 100, "speed_sigma": sigma / 100}


def _dated(tow_ms: int, values: Row, calendar: tuple[int, ...], valid: int, nano: int) -> Message:
    is_sure = valid & DATE_AND_TIME_RESOLVED == DATE_AND_TIME_RESOLVED
    return Message(tow_ms, values, _utc_us(calendar, nano) if is_sure else None)


Fields = tuple[int, ...]


def _solution(kind: int, flags: int, f: Fields) -> Row:
    """PVT and PVAT have the same position and velocity, after different headers."""
    values = _position(*f[11:17])
    values |= _velocity(1000, *f[17:21])
    values |= _fix_type(kind, flags)
    return values


def _nav_pvt(f: Fields, payload: bytes) -> Message:
    valid, nano, kind, flags = f[7:11]
    if len(payload) >= PVT_WITH_FLAGS3_BYTES and payload[PVT_FLAGS3_AT] & INVALID_POSITION:
        flags &= ~FIX_OK
    return _dated(f[0], _solution(kind, flags, f), f[1:7], valid, nano)


def _nav_pvat(f: Fields, _: bytes) -> Message:
    nano, kind, flags = f[8:11]
    return _dated(f[0], _solution(kind, flags, f), f[2:8], f[1], nano)


def _hnr_pvt(f: Fields, _: bytes) -> Message:
    valid, nano, kind, flags = f[7:11]
    speed, course, horizontal, vertical, speed_sigma = f[15:]
    values = _fix_type(kind, flags) | _position(*f[11:15], horizontal, vertical)
    values["vel_north"] = speed / 1000 * math.cos(math.radians(course / 1e5))
    values["vel_east"] = speed / 1000 * math.sin(math.radians(course / 1e5))
    return _dated(f[0], values | {"speed_sigma": speed_sigma / 1000}, f[1:7], valid, nano)


def _nav_sol(f: Fields, _: bytes) -> Message:
    tow_ms, week, kind, flags = f[:4]
    values = _fix_type(kind, flags) | _ecef_position(*f[4:8]) | _ecef_velocity(*f[8:])
    has_week = flags & SOL_WEEK_AND_TOW_VALID == SOL_WEEK_AND_TOW_VALID
    return Message(tow_ms, values, gps_us=_gps_us(week, tow_ms) if has_week else None)


def _nav_posllh(f: Fields, _: bytes) -> Message:
    return Message(f[0], _position(*f[1:]))


def _nav_hpposllh(f: Fields, _: bytes) -> Message:
    flags, tow_ms, lon, lat, height, altitude = f[:6]
    fine_lon, fine_lat, fine_height, fine_altitude = f[6:10]
    angles = lon + fine_lon / 100, lat + fine_lat / 100
    heights = height + fine_height / 10, altitude + fine_altitude / 10
    values = _position(*angles, *heights, f[10] / 10, f[11] / 10)
    return Message(tow_ms, {"fix_type": FLAGGED} if flags & INVALID_POSITION else values)


def _nav_posecef(f: Fields, _: bytes) -> Message:
    return Message(f[0], _ecef_position(*f[1:]))


def _nav_hpposecef(f: Fields, _: bytes) -> Message:
    x, y, z = (coarse + fine / 100 for coarse, fine in zip(f[1:4], f[4:7], strict=True))
    values = _ecef_position(x, y, z, f[8] / 100)
    return Message(f[0], {"fix_type": FLAGGED} if f[7] & INVALID_POSITION else values)


def _nav_velned(f: Fields, _: bytes) -> Message:
    return Message(f[0], _velocity(100, *f[1:]))


def _nav_velecef(f: Fields, _: bytes) -> Message:
    return Message(f[0], _ecef_velocity(*f[1:]))


def _nav_status(f: Fields, _: bytes) -> Message:
    return Message(f[0], _fix_type(*f[1:]))


def _nav_timegps(f: Fields, _: bytes) -> Message:
    tow_ms, week, leap, valid = f
    if valid & WEEK_AND_TOW_VALID != WEEK_AND_TOW_VALID:
        return Message(tow_ms, {})
    leap_us = leap * 10**6 if valid & LEAP_VALID else None
    return Message(tow_ms, {}, gps_us=_gps_us(week, tow_ms), leap_us=leap_us)


def _nav_timeutc(f: Fields, _: bytes) -> Message:
    """Until it knows the leap seconds it may be some seconds off, but it still gives the week."""
    tow_ms, valid, utc_us = f[0], f[8], _utc_us(f[2:8], f[1])
    if utc_us is None or valid & WEEK_AND_TOW_VALID != WEEK_AND_TOW_VALID:
        return Message(tow_ms, {})
    if valid & LEAP_VALID:
        return Message(tow_ms, {}, utc_us)
    week = round((utc_us - _gps_us(0, tow_ms)) / WEEK_US)
    return Message(tow_ms, {}, gps_us=_gps_us(week, tow_ms))


class Form(NamedTuple):
    name: str
    layout: struct.Struct  # of the fields that are read
    read: Callable[[Fields, bytes], Message]


def _form(name: str, layout: str, read: Callable[[Fields, bytes], Message]) -> Form:
    return Form(name, struct.Struct("<" + layout), read)


# Where two messages of an epoch give the same value, that of the earlier line is taken.
FORMS = {
    b"\x01\x07": _form("NAV-PVT", "I H5B B 4x i BB 2x 4i II 3i 8x I", _nav_pvt),
    b"\x01\x17": _form("NAV-PVAT", "I x B H5B 7x i BB 2x 4i II 3i 4x I", _nav_pvat),
    b"\x01\x14": _form("NAV-HPPOSLLH", "3x B I 4i 4b II", _nav_hpposllh),
    b"\x01\x13": _form("NAV-HPPOSECEF", "4x I 3i 3b B I", _nav_hpposecef),
    b"\x01\x03": _form("NAV-STATUS", "I BB", _nav_status),
    b"\x01\x02": _form("NAV-POSLLH", "I 4i II", _nav_posllh),
    b"\x01\x12": _form("NAV-VELNED", "I 3i 12x I", _nav_velned),
    b"\x01\x06": _form("NAV-SOL", "I 4x h BB 3i I 3i I", _nav_sol),
    b"\x01\x01": _form("NAV-POSECEF", "I 3i I", _nav_posecef),
    b"\x01\x11": _form("NAV-VELECEF", "I 3i I", _nav_velecef),
    b"\x28\x00": _form("HNR-PVT", "I H5B B i BB 2x 4i i 4x i 4x III", _hnr_pvt),
    b"\x01\x21": _form("NAV-TIMEUTC", "I 4x i H5B B", _nav_timeutc),
    b"\x01\x20": _form("NAV-TIMEGPS", "I 4x h b B", _nav_timegps),
}
WHOLE_SOLUTIONS = ("NAV-PVT", "NAV-PVAT")  # beside which the other messages say nothing new
HIGH_RATE, RANGES = "HNR-PVT", "RXM-RAWX"
TOW_AT = {"NAV-HPPOSLLH": 4, "NAV-HPPOSECEF": 4}  # the others start with their time of week
_OTHER_NAMES = {
    b"\x01\x04": "NAV-DOP",
    b"\x01\x05": "NAV-ATT",
    b"\x01\x22": "NAV-CLOCK",
    b"\x01\x30": "NAV-SVINFO",
    b"\x01\x35": "NAV-SAT",
    b"\x01\x3c": "NAV-RELPOSNED",
    b"\x01\x43": "NAV-SIG",
    b"\x01\x61": "NAV-EOE",
    b"\x02\x13": "RXM-SFRBX",
    b"\x02\x15": RANGES,
    b"\x10\x10": "ESF-STATUS",
    b"\x10\x14": "ESF-ALG",
    b"\x10\x15": "ESF-INS",
    b"\x28\x01": "HNR-ATT",
    b"\x28\x02": "HNR-INS",
}


def name_of_unused(kind: bytes) -> str:
    return _OTHER_NAMES.get(kind) or f"UBX-{kind.hex('-').upper()}"
