"""From the kernels' entries to trips and events that are each written once."""

from collections.abc import Iterable
from typing import NamedTuple

from fleetfuse.fusion.logbook.trips import SHORTEST_TRIP


class Trip(NamedTuple):
    """The fields of `TRIP`."""

    time_us: int
    end_us: int
    start_lat: float
    start_lon: float
    end_lat: float
    end_lon: float
    distance: float
    bridged_distance: float
    moving_seconds: float
    stopped_seconds: float
    max_speed: float


class Harsh(NamedTuple):
    """The fields of `EVENT`."""

    time_us: int
    kind: int
    peak: float
    seconds: float
    speed: float
    lat: float
    lon: float


def _rest_of(trip: Trip, written: Trip) -> Trip:
    distance, seconds = trip.distance - written.distance, (trip.end_us - written.end_us) / 1e6
    moving_seconds = min(max(trip.moving_seconds - written.moving_seconds, 0.0), seconds)
    return trip._replace(
        time_us=written.end_us,
        start_lat=written.end_lat,
        start_lon=written.end_lon,
        distance=distance,
        bridged_distance=min(max(trip.bridged_distance - written.bridged_distance, 0.0), distance),
        moving_seconds=moving_seconds,
        stopped_seconds=seconds - moving_seconds,
    )


class EntryLog:
    """The unread trips and events of one vehicle.

    A flush runs ahead on a copy of the filter, and a silence ends a trip that the filter still has
    open. So the filter may report either again. A repeat is dropped. If a vehicle was not asleep
    after all, but out of reach, the rest of its trip becomes a second one: no metre counts twice.
    """

    __slots__ = ("events", "events_until_us", "last_trip", "open_trip", "splits_us", "trips")

    def __init__(self) -> None:
        self.trips: list[Trip] = []
        self.events: list[Harsh] = []
        self.splits_us: list[int] = []  # when an unread trip goes on from one that was written
        self.last_trip: Trip | None = None  # that was written, whole
        self.open_trip: Trip | None = None  # as of the last flush
        self.events_until_us: dict[int, int] = {}  # the end of the last one of each kind

    def note(self, entries: Iterable[object]) -> None:
        for entry in entries:
            if isinstance(entry, Trip):
                self._note_trip(entry)
            elif isinstance(entry, Harsh) and entry.time_us > self.events_until_us.get(
                entry.kind, 0
            ):
                self.events_until_us[entry.kind] = entry.time_us + round(entry.seconds * 1e6)
                self.events.append(entry)

    def _note_trip(self, trip: Trip) -> None:
        written = self.last_trip
        if written is None or trip.time_us >= written.end_us:
            self.trips.append(trip)
        elif trip.end_us > written.end_us and trip.distance - written.distance >= SHORTEST_TRIP:
            self.trips.append(_rest_of(trip, written))
            self.splits_us.append(written.end_us)
        else:
            return
        self.last_trip = trip

    def end_open_trip(self) -> None:
        if self.open_trip:
            self._note_trip(self.open_trip)
        self.open_trip = None

    def take(self) -> tuple[list[Trip], list[Harsh], list[int]]:
        unread = self.trips, self.events, self.splits_us
        self.trips, self.events, self.splits_us = [], [], []
        return unread
