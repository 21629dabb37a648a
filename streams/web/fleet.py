"""The fleet as the output topics describe it, and who is listening for changes."""

import asyncio
import math
import struct
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import msgspec

from fleetfuse.schemas.tables import STATUSES
from fleetfuse.streams.runtime import logs

TRAIL_POINTS = 300  # kept of each vehicle: about five minutes of live positions
QUEUED_TICKS = 5  # that a client may be behind before it is dropped
MOST_CLIENTS = 100  # event streams at once; each has a queue in memory
_POINT = struct.Struct("<qiiB")  # time, latitude and longitude in 1e-7 degrees, status


class Position(msgspec.Struct):
    vehicle_id: str
    time: str
    time_us: int
    lat: float
    lon: float
    height: float
    vel_north: float
    vel_east: float
    vel_down: float
    roll: float | None
    pitch: float | None
    yaw: float | None
    horizontal_sigma: float
    vertical_sigma: float
    status: str
    gnss_age: float


class Alert(msgspec.Struct):
    vehicle_id: str
    time: str
    alert_id: str
    kind: str
    state: str
    severity: str
    detail: str


@dataclass(slots=True)
class Seen:
    position: Position
    published: float  # Unix seconds
    trail: bytearray = field(default_factory=bytearray)

    def age(self) -> float:
        return round(max(time.time() - self.published, 0.0), 1)

    def brief(self) -> dict[str, Any]:
        """The fields that the page needs to draw the vehicle."""
        p = self.position
        speed, course = (
            math.hypot(p.vel_north, p.vel_east),
            math.degrees(math.atan2(p.vel_east, p.vel_north)),
        )
        heading = p.yaw if p.yaw is not None else course % 360 if speed > 1 else None
        return {
            "vehicle_id": p.vehicle_id,
            "lat": round(p.lat, 7),
            "lon": round(p.lon, 7),
            "heading": heading and round(heading, 1),
            "speed": round(speed, 1),
            "sigma": round(p.horizontal_sigma, 2),
            "status": p.status,
            "age": self.age(),
        }

    def points(self) -> list[tuple[int, float, float, str]]:
        return [
            (us, lat / 1e7, lon / 1e7, STATUSES[s])
            for us, lat, lon, s in _POINT.iter_unpack(self.trail)
        ]


@dataclass(eq=False)
class Client:
    ticks: asyncio.Queue[bytes] = field(default_factory=lambda: asyncio.Queue(QUEUED_TICKS))
    dropped: asyncio.Event = field(default_factory=asyncio.Event)


def _event(name: str, content: Any) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), msgspec.json.encode(content))


class Fleet:
    """Each vehicle's position and open alerts. Used from one event loop only."""

    def __init__(self) -> None:
        self.vehicles: dict[str, Seen] = {}
        self.alerts: dict[tuple[str, str], Alert] = {}  # the open ones, by vehicle and kind
        self.clients: set[Client] = set()
        self.following = True  # false while Kafka does not answer
        self._was_following = True  # at the last tick
        self._moved: set[str] = set()
        self._alerts_changed = False

    def see_position(self, key: bytes | None, value: bytes | None, published: float) -> None:
        if value is None:  # `vehicle forget`
            vehicle_id = (key or b"").decode(errors="replace")
            self.vehicles.pop(vehicle_id, None)
            self.alerts = {k: alert for k, alert in self.alerts.items() if k[0] != vehicle_id}
            self._moved.add(vehicle_id)
            self._alerts_changed = True
            return
        try:
            new = msgspec.json.decode(value, type=Position)
            point = _POINT.pack(
                new.time_us, round(new.lat * 1e7), round(new.lon * 1e7), STATUSES.index(new.status)
            )
        except (ValueError, struct.error, OverflowError, msgspec.DecodeError) as error:
            logs.warning("position_unreadable", detail=str(error))
            return
        seen = self.vehicles.get(new.vehicle_id)
        if seen is None:
            seen = self.vehicles[new.vehicle_id] = Seen(new, published)
        elif new.time_us < seen.position.time_us:  # a worker replaying after a crash
            return
        seen.position, seen.published = new, published
        seen.trail += point
        del seen.trail[: -TRAIL_POINTS * _POINT.size]
        self._moved.add(new.vehicle_id)

    def see_alert(self, value: bytes | None) -> None:
        try:
            alert = msgspec.json.decode(value or b"", type=Alert)
        except (ValueError, msgspec.DecodeError) as error:
            logs.warning("alert_unreadable", detail=str(error))
            return
        key, self._alerts_changed = (alert.vehicle_id, alert.kind), True
        if alert.state == "raised":
            self.alerts[key] = alert
        elif key in self.alerts and self.alerts[key].alert_id == alert.alert_id:
            del self.alerts[key]

    def open_alerts(self) -> list[Alert]:
        """Critical ones first, then the newest."""
        return sorted(
            self.alerts.values(),
            key=lambda a: (a.severity == "critical", a.severity != "info", a.time),
            reverse=True,
        )

    def _positions(self, vehicle_ids: Iterable[str]) -> list[dict[str, Any]]:
        seen = self.vehicles
        return [
            seen[name].brief() if name in seen else {"vehicle_id": name, "gone": True}
            for name in vehicle_ids
        ]

    def _kafka_event(self) -> bytes:
        return _event("kafka", {"following": self.following})

    def connect(self) -> Client:
        self.clients.add(client := Client())
        client.ticks.put_nowait(
            _event("fleet", self._positions(self.vehicles))
            + _event("alerts", self.open_alerts())
            + self._kafka_event()
        )
        return client

    def tick(self) -> None:
        """Tell every client what has changed. One that does not keep up is dropped."""
        if self.clients:
            news = _event("positions", self._positions(self._moved))
            news += _event("alerts", self.open_alerts()) if self._alerts_changed else b""
            news += self._kafka_event() if self.following != self._was_following else b""
            for client in list(self.clients):
                if client.ticks.full():
                    self.drop(client)
                else:
                    client.ticks.put_nowait(news)
        self._moved, self._alerts_changed, self._was_following = set(), False, self.following

    def drop(self, client: Client) -> None:
        self.clients.discard(client)
        client.dropped.set()
