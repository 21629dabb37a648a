"""A vehicle in a worker's memory, with what the worker knows of it beside its filter."""

from fleetfuse.fusion.jit.compiler import entry_of
from fleetfuse.fusion.jit.memory import address_in
from fleetfuse.fusion.model.sensors import NEVER
from fleetfuse.fusion.ordering.queues import Fetch
from fleetfuse.fusion.vehicle.saving import (
    load_vehicles,
    save_vehicles,
    set_fields,
    stored_fields,
)
from fleetfuse.fusion.vehicle.vehicle import SLOTS, Vehicle
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.receivers.stored import load_receiver
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.tables import VEHICLE_STATUSES
from fleetfuse.streams.local.roads import new_vehicle
from fleetfuse.streams.worker.activity import Activity, note_located
from fleetfuse.streams.worker.context import Context

_note_located = entry_of(note_located)


class VehicleEntry:
    __slots__ = (
        *("_key", "activity", "checkpoints", "generation"),
        *("receiver", "reset", "vehicle", "vehicle_id"),
    )

    def __init__(self, vehicle_id: str, vehicle: Vehicle, generation: int) -> None:
        self.vehicle_id, self.vehicle, self.generation = vehicle_id, vehicle, generation
        self.checkpoints = 0  # that have held it since it was admitted
        self.reset = ""  # the name of the last reset request that was carried out
        self.receiver: Receiver | None = None  # of a vehicle that sends NMEA or UBX
        self.activity = activity = Activity()
        self._key = vehicle_id.encode()
        activity.key, activity.key_size = address_in(self._key), len(self._key)
        activity.parts, activity.fix_slot = vehicle.parts, SLOTS[vehicle.settings.position_sensor]
        activity.last_message_us = activity.snapshot_us = activity.published_us = NEVER
        activity.published_imu_us = activity.published_fix_us = NEVER
        self.status = "no_fix"

    @property
    def status(self) -> str:
        return VEHICLE_STATUSES[self.activity.status]

    @status.setter
    def status(self, status: str) -> None:
        self.activity.status = VEHICLE_STATUSES.index(status)

    def refresh(self) -> None:
        """Tell the fast path what it may do, after the general one has changed the vehicle."""
        activity, vehicle, alerts = self.activity, self.vehicle, self.vehicle.alerts
        activity.has_alerts, activity.has_lookahead = bool(alerts.open), bool(vehicle.lookahead)
        has_news = alerts.unread or "vehicle_silent" in alerts.open
        activity.takes_messages = activity.active and not (vehicle.lookahead or has_news)
        activity.runs_filter = not (vehicle.lookahead or vehicle.corrects)

    def locate(self, now_us: int) -> bytes:
        """The live row to publish, if there is any that was not published before."""
        published, row = self.vehicle.live_row, self.vehicle.live(now_us)
        _note_located(self.activity)
        return b"" if row == published else row


def save_entries(entries: list[VehicleEntry]) -> Saved:
    fields = [
        stored_fields(entry, stored_names.ENTRY)
        | stored_fields(entry.activity, stored_names.ACTIVITY)
        for entry in entries
    ]
    return {stored_names.ENTRIES: fields, **save_vehicles([entry.vehicle for entry in entries])}


def load_entries(saved: Saved, context: Context, fetch: Fetch) -> list[VehicleEntry]:
    entries = []
    for stored in saved[stored_names.ENTRIES]:
        vehicle = new_vehicle(context.settings.filter_for(stored["vehicle_id"]), fetch)
        entry = VehicleEntry(stored["vehicle_id"], vehicle, stored["generation"])
        set_fields(entry, stored, stored_names.ENTRY)
        set_fields(entry.activity, stored, stored_names.ACTIVITY)
        entry.receiver = load_receiver(stored["receiver"]) if entry.receiver else None
        entries.append(entry)
    load_vehicles(saved, [entry.vehicle for entry in entries])
    return entries
