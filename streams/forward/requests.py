"""What a message of an output topic becomes, and which positions are sent at all."""

import math
import time
from typing import Any, NamedTuple
from urllib.parse import urlencode

import msgspec

from fleetfuse.schemas.osmand import KNOT

COURSE_SPEED = 0.5  # m/s, below which a velocity's direction is noise


class Request(NamedTuple):
    vehicle_id: str
    query: str = ""
    body: bytes = b""  # JSON


class Row(NamedTuple):
    topic: str  # without the prefix
    vehicle_id: str
    time_us: int
    fields: dict[str, Any]


def read_row(topic: str, value: bytes) -> Row:
    """Raises `ValueError`."""
    try:
        fields = msgspec.json.decode(value, type=dict[str, Any])
        return Row(topic, str(fields["vehicle_id"]), int(fields["time_us"]), fields)
    except (msgspec.DecodeError, KeyError, TypeError) as error:
        raise ValueError(f"not a row of {topic}: {error!r}") from None


def for_webhook(row: Row) -> Request:
    return Request(row.vehicle_id, body=msgspec.json.encode({"topic": row.topic, **row.fields}))


def for_osmand(row: Row) -> Request:
    """Raises `ValueError`."""
    position = row.fields
    try:
        north, east, yaw = position["vel_north"], position["vel_east"], position["yaw"]
        speed, course = math.hypot(north, east), math.degrees(math.atan2(east, north))
        fields = {
            "id": row.vehicle_id,
            "timestamp": row.time_us // 1000,
            "lat": position["lat"],
            "lon": position["lon"],
            "altitude": round(position["height"], 2),
            "speed": round(speed / KNOT, 3),
            "bearing": round(course if speed >= COURSE_SPEED or yaw is None else yaw, 2) % 360,
            "accuracy": position["horizontal_sigma"],
            "status": position["status"],
        }
    except (KeyError, TypeError) as error:
        raise ValueError(f"not a position: {error!r}") from None
    return Request(row.vehicle_id, urlencode(fields))


class Thinning:
    """One position of a vehicle in so many of its seconds, and the last before it falls silent."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._passed_us: dict[str, int] = {}
        self._held: dict[str, tuple[float, Row]] = {}  # with when it came, oldest first

    def passes(self, position: Row) -> bool:
        """A position that is no newer than the last comes from a worker that replays."""
        name = position.vehicle_id
        gap_us = position.time_us - self._passed_us.get(name, -(2**62))
        if gap_us <= 0:
            return False
        self._held.pop(name, None)
        if gap_us < self._seconds * 1e6:
            self._held[name] = time.monotonic(), position
            return False
        self._passed_us[name] = position.time_us
        return True

    def last_ones(self, of_all: bool = False) -> list[Row]:
        """Those that were held back, and that nothing has followed."""
        rows, quiet_since = [], math.inf if of_all else time.monotonic() - self._seconds
        for name, (came_at, position) in self._held.items():
            if came_at > quiet_since:
                break
            self._passed_us[name] = position.time_us
            rows.append(position)
        for position in rows:
            del self._held[position.vehicle_id]
        return rows

    def forget(self, vehicle_id: str) -> None:
        self._held.pop(vehicle_id, None)
        self._passed_us.pop(vehicle_id, None)
