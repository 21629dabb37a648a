"""When silence ends a trip, also that of a vehicle which has left memory meanwhile."""

from collections.abc import Iterator

from fleetfuse.fusion.logbook.entries import EntryLog
from fleetfuse.fusion.model.sensors import FOREVER
from fleetfuse.fusion.vehicle.saving import load_logbook, save_logbook
from fleetfuse.schemas.envelope import Saved
from fleetfuse.streams.worker.entry import VehicleEntry


def trip_ends_us(entry: VehicleEntry) -> int:
    """On the broker's clock. The time that it had stood when it fell silent counts."""
    vehicle, trip = entry.vehicle, entry.vehicle.logbook.open_trip
    if trip is None or entry.activity.active:
        return FOREVER + 1
    stop_us, stood_us = vehicle.settings.trip_stop_seconds * 1e6, vehicle.written_us - trip.end_us
    return entry.activity.last_message_us + round(stop_us) - stood_us


class OpenTrips:
    """Those of a partition's evicted vehicles, each with the time at which it ends."""

    def __init__(self, saved: Saved) -> None:
        self._held = {name: (us, load_logbook(log)) for name, (us, log) in saved.items()}

    def hold(self, entry: VehicleEntry) -> None:
        if entry.vehicle.logbook.open_trip:
            self._held[entry.vehicle_id] = trip_ends_us(entry), entry.vehicle.logbook

    def give_back(self, entry: VehicleEntry) -> None:
        """A trip that is no longer here was written, or will be by the vehicle's old partition."""
        if not self._held.pop(entry.vehicle_id, None):
            entry.vehicle.logbook.end_open_trip()
            entry.vehicle.logbook.take()

    def take_ended(self, now_us: int) -> Iterator[tuple[str, EntryLog]]:
        for name in [name for name, (ends_us, _) in self._held.items() if ends_us <= now_us]:
            yield name, self._held.pop(name)[1]

    def save(self) -> Saved:
        return {name: (us, save_logbook(log)) for name, (us, log) in self._held.items()}
