"""A vehicle in a worker's memory, with what the worker knows of it beside its filter."""

from dataclasses import dataclass

from fleetfuse.fusion.model.sensors import NEVER
from fleetfuse.fusion.ordering.queues import Fetch
from fleetfuse.fusion.vehicle.saving import (
    load_vehicles,
    loaded_fields,
    save_vehicles,
    stored_fields,
)
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.receivers.stored import load_receiver
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.streams.local.roads import new_vehicle
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.positions import summary

PUBLISH_EVERY_US = 800_000  # of a vehicle's own time; under a second, to allow for jitter
IMU_LAG_US = 1_500_000  # an IMU further behind the fixes does not delay a position
FIX_BURST_US = 5_000_000  # this much of new fixes corrects a position, so it is republished


@dataclass(slots=True)
class VehicleEntry:
    vehicle_id: str
    vehicle: Vehicle
    generation: int
    last_message_us: int = NEVER
    checkpoints: int = 0  # that have held it since it was admitted
    reset: str = ""  # the name of the last reset request that was carried out
    snapshot_us: int = NEVER  # of the last state put in the history
    published_us: int = NEVER  # the newest stamp when its position was last published
    published_imu_us: int = NEVER  # the newest IMU stamp at that time
    published_fix_us: int = NEVER  # the newest fix's stamp at that time
    active: bool = False  # from a message until the vehicle is flushed for silence
    room: int = 0  # at least this many more samples may wait
    status: str = "no_fix"
    speed: float = 0.0  # m/s, of the last published position
    sigma: float = 0.0  # m
    receiver: Receiver | None = None  # of a vehicle that sends NMEA or UBX

    def position_is_due(self) -> bool:
        vehicle = self.vehicle
        newest_us, imu_us = vehicle.watermarks.newest_us, vehicle.imu_watermark.newest_us
        imu_is_new = imu_us - self.published_imu_us >= PUBLISH_EVERY_US
        fix_is_new = newest_us - self.published_us >= PUBLISH_EVERY_US
        imu_lags = newest_us - imu_us > IMU_LAG_US
        if imu_is_new or (fix_is_new and imu_lags) or self.status == "no_fix":
            return True
        fixes_caught_up = vehicle.fix_watermark.newest_us - self.published_fix_us >= FIX_BURST_US
        return fixes_caught_up or vehicle.lookahead is not None

    def locate(self, now_us: int) -> bytes:
        """The live row to publish, if there is any that was not published before."""
        vehicle = self.vehicle
        published, row = vehicle.live_row, vehicle.live(now_us)
        self.published_us = vehicle.watermarks.newest_us
        self.published_imu_us = vehicle.imu_watermark.newest_us
        self.published_fix_us = vehicle.fix_watermark.newest_us
        self.status, self.speed, self.sigma = summary(row) if row else ("no_fix", self.speed, 0.0)
        return b"" if row == published else row


def save_entries(entries: list[VehicleEntry]) -> Saved:
    fields = [stored_fields(entry, stored_names.ENTRY) for entry in entries]
    return {stored_names.ENTRIES: fields, **save_vehicles([entry.vehicle for entry in entries])}


def load_entries(saved: Saved, context: Context, fetch: Fetch) -> list[VehicleEntry]:
    entries = []
    for stored in saved[stored_names.ENTRIES]:
        vehicle = new_vehicle(context.settings.filter_for(stored["vehicle_id"]), fetch)
        entry = VehicleEntry(vehicle=vehicle, **loaded_fields(stored, stored_names.ENTRY))
        entry.receiver = load_receiver(stored["receiver"]) if entry.receiver else None
        entries.append(entry)
    load_vehicles(saved, [entry.vehicle for entry in entries])
    return entries
