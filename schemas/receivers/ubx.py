"""UBX: fixes from NAV-PVT, and the IMU and speed from ESF-RAW and ESF-MEAS."""

import math
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

NAV_PVT, ESF_MEAS, ESF_RAW, RXM_RAWX = b"\x01\x07", b"\x10\x02", b"\x10\x03", b"\x02\x15"
_PVT = struct.Struct("<4xH5BB4xiBB2xiii4xIIiii8xI")
DATE_AND_TIME_VALID, FIX_OK = 0b11, 0b1
FLAT, SPATIAL, WITH_DEAD_RECKONING = 2, 3, 4  # fix types; 1 is dead reckoning alone
RAW_TICK_MS = 10 / 256  # one step of ESF-RAW's time tag
ACCEL_STEP, GYRO_STEP = 2**-10, math.radians(2**-12)  # m/s² and rad/s for one count
# Wheel ticks are left out: the stream does not say how long one is.
CHANNELS = {
    16: ("accel_x", ACCEL_STEP),
    17: ("accel_y", ACCEL_STEP),
    18: ("accel_z", ACCEL_STEP),
    14: ("gyro_x", GYRO_STEP),
    13: ("gyro_y", GYRO_STEP),
    5: ("gyro_z", GYRO_STEP),
    11: ("speed", 1e-3),
}


class Reading(NamedTuple):
    tag_ms: float  # on the receiver's own clock
    column: str
    value: float


def solution(payload: bytes) -> tuple[int, dict[str, float] | None] | None:
    """The time, if the receiver knows it, and the fix, if it has one."""
    if len(payload) < _PVT.size:
        return None
    year, month, day, hour, minute, second, valid, nano, kind, flags, *rest = _PVT.unpack_from(
        payload
    )
    lon, lat, height, horizontal, vertical, north, east, down, speed_sigma = rest
    try:
        whole = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    if valid & DATE_AND_TIME_VALID != DATE_AND_TIME_VALID:
        return None
    time_us = round(whole.timestamp()) * 10**6 + round(nano / 1e6) * 1000
    if not (flags & FIX_OK and kind in (FLAT, SPATIAL, WITH_DEAD_RECKONING)):
        return time_us, None
    millimetres = {"vel_north": north, "vel_east": east, "speed_sigma": speed_sigma}
    millimetres["horizontal_sigma"] = horizontal / math.sqrt(2)  # it is given as a radius
    if kind != FLAT:
        millimetres |= {"height": height, "vel_down": down, "vertical_sigma": vertical}
    metres = {name: value / 1000 for name, value in millimetres.items()}
    return time_us, {"lat": lat / 1e7, "lon": lon / 1e7, **metres}


def _reading(tag_ms: float, word: int) -> Iterator[Reading]:
    if channel := CHANNELS.get(word >> 24):
        signed = ((word & 0xFFFFFF) ^ 0x800000) - 0x800000
        yield Reading(tag_ms, channel[0], signed * channel[1])


def readings(kind: bytes, payload: bytes) -> Iterator[Reading]:
    words = struct.unpack_from(f"<{len(payload) // 4}I", payload)
    if kind == ESF_MEAS and len(words) > 2:
        has_calibrated_tag = words[1] >> 3 & 1
        for word in words[2 : len(words) - has_calibrated_tag]:
            yield from _reading(words[0], word & 0x3FFFFFFF)
    elif kind == ESF_RAW and len(words) % 2:
        # The first word is documented as reserved. Receivers put the tag of the frame in it.
        for word, tick in zip(words[1::2], words[2::2], strict=True):
            yield from _reading(words[0] - (words[-1] - tick) % 2**24 * RAW_TICK_MS, word)
