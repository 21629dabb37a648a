"""What a partition has made since its last commit: rows, alerts, trips and past states."""

import numpy as np

from fleetfuse.fusion.logbook.entries import EntryLog
from fleetfuse.fusion.vehicle.saving import influences
from fleetfuse.schemas import alerts
from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import (
    EVENT_KINDS,
    EVENTS,
    INPUTS,
    LATE_SPANS,
    SOLUTIONS,
    TRIPS,
    Samples,
)
from fleetfuse.streams.local.roads import lack_of_roads
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import history
from fleetfuse.streams.store.sink import Sink
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.decoding import count_in
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.outbox import Outbox, OutboxMessage
from fleetfuse.streams.worker.vehicle_table import VehicleTable


class Output:
    def __init__(self, context: Context, vehicles: VehicleTable, outbox: Outbox) -> None:
        self.outbox, self._vehicles = outbox, vehicles
        self._metrics, self._tallies = context.metrics, context.metrics.tallies
        self.sink = self._new_sink()
        self.delete: list[str] = []  # names in the store
        self._past_states: list[history.Snapshot] = []

    def _new_sink(self) -> Sink:
        for owner, entry in enumerate(self._vehicles.entries.values()):
            entry.activity.owner = owner
        return Sink(list(self._vehicles.entries))

    def entry_of(self, owner: int) -> VehicleEntry:
        return self._vehicles.entries[self.sink.vehicle_ids[owner]]

    def archive(self, vehicle_id: str, sensor: str, packed: bytes) -> None:
        self.sink.add_packed(INPUTS[sensor], vehicle_id, packed)
        self._tallies[self._metrics.samples[sensor]] += count_in(sensor, packed)

    def mark_for_backfill(self, vehicle_id: str, stamps: Samples) -> None:
        span = stamps[0], stamps[-1]
        self.sink.add(LATE_SPANS, vehicle_id, np.array([span], LATE_SPANS.dtype))

    def write(self, entry: VehicleEntry, rows: Samples) -> None:
        if entry.vehicle.alerts.unread:
            self._write_alerts(entry)
        if entry.vehicle.logbook.trips or entry.vehicle.logbook.events:
            self.write_logbook(entry.vehicle_id, entry.vehicle.logbook)
        self._vehicles.refresh(entry)
        if len(rows) == 0:
            return
        self.sink.add(SOLUTIONS, entry.vehicle_id, rows)
        self._tallies[self._metrics.solutions] += len(rows)
        vehicle = entry.vehicle
        time_us = vehicle.state.clock.time_us
        if (
            time_us > 0
            and time_us // history.EVERY_US != entry.activity.snapshot_us // history.EVERY_US
        ):
            state, absorbed = bytes(vehicle.state), influences(vehicle.settings)
            self._past_states.append(history.Snapshot(entry.vehicle_id, time_us, state, absorbed))
            entry.activity.snapshot_us = time_us
            if lack := lack_of_roads(vehicle, rows):
                logs.warning("off_the_map", vehicle_id=entry.vehicle_id, detail=lack)

    def _write_alerts(self, entry: VehicleEntry) -> None:
        for alert in entry.vehicle.alerts.take():
            row = alerts.alert_row(entry.vehicle_id, *alert)
            self.sink.alerts.append(row)
            self.outbox.post(
                OutboxMessage("alerts", row.vehicle_id.encode(), alerts.to_json(row), ())
            )
            if row.state == "raised":
                self._metrics.alerts.labels(row.kind).inc()

    def write_logbook(self, vehicle_id: str, log: EntryLog) -> None:
        trips, events, splits_us = log.take()
        for table, entries in (TRIPS, trips), (EVENTS, events):
            self.sink.add(table, vehicle_id, rows := np.array(entries, table.dtype))
            for value in encode_rows(table, [vehicle_id] * len(rows), rows):
                self.outbox.post(OutboxMessage(table.name, vehicle_id.encode(), value, ()))
        self._metrics.trips.inc(len(trips))
        for event in events:
            self._metrics.events.labels(EVENT_KINDS[event.kind]).inc()
        for time_us in splits_us:  # so that a backfill joins the two parts
            self.mark_for_backfill(vehicle_id, np.array([time_us]))

    def take_rows(self) -> Sink:
        sink, self.sink = self.sink, self._new_sink()
        return sink

    def take_uncommitted(self) -> tuple[Sink, list[history.Snapshot], list[str]]:
        """Hand over the rows, past states and names to delete that gathered since the last call."""
        uncommitted = self.take_rows(), self._past_states, self.delete
        self._past_states, self.delete = [], []
        return uncommitted
