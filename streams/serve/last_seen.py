"""Filling the map from the store, so that it has the fleet before any vehicle sends again."""

from collections.abc import Iterator

import numpy as np

from fleetfuse.schemas import alerts, stored_names
from fleetfuse.schemas.envelope import DamageError, Saved, unseal
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import SOLUTIONS
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.serve.checkpoints import newest_contents
from fleetfuse.streams.store import tracks
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web.fleet import Fleet


def _saved_groups(store: Store) -> Iterator[Saved]:
    """The evicted vehicles first, since a checkpoint that has one of them too is newer."""
    for name in store.names("_state/vehicles"):
        if name.endswith(f"/{stored_names.EVICTED_FILE}") and (sealed := store.get(name)):
            try:
                yield unseal(sealed, store.url(name))
            except DamageError as damage:
                logs.warning("parked_state_damaged", detail=str(damage))
    for content in newest_contents(store).values():
        yield content[stored_names.VEHICLES]


def _raised_alerts(store: Store, vehicle_id: str, raised_us: dict[str, int]) -> Iterator[bytes]:
    """The rows of a vehicle's open alerts, as they were published."""
    for kind, time_us in raised_us.items():
        try:
            with tracks.reading():
                rows = tracks.scan(store, "alerts", "", [vehicle_id], (time_us, time_us + 1))
                raised = (
                    rows.filter(kind=kind, state="raised").with_columns(tracks.TIME_US).collect()
                )
        except FleetfuseError as error:  # no reason to keep the vehicles out
            logs.warning("store_unreadable", detail=str(error))
            continue
        for row in raised.select(alerts.SCHEMA.names).iter_rows():
            yield alerts.to_json(alerts.AlertRow(*row))


def restore(fleet: Fleet, store: Store) -> None:
    """Make the fleet what the last commit knew: each vehicle's position and open alerts."""
    known = {
        entry["vehicle_id"]: (entry, buffers)
        for group in _saved_groups(store)
        for entry, buffers in zip(
            group[stored_names.ENTRIES], group[stored_names.VEHICLE_BUFFERS], strict=True
        )
    }
    for vehicle_id in fleet.vehicles.keys() - known.keys():
        fleet.see_position(vehicle_id.encode(), None, 0.0)
    for vehicle_id, (entry, buffers) in known.items():
        if len(row := buffers.get("live_row", b"")) == SOLUTIONS.dtype.itemsize:
            (position,) = encode_rows(SOLUTIONS, [vehicle_id], np.frombuffer(row, SOLUTIONS.dtype))
            fleet.see_position(None, position, entry["heard_us"] / 1e6)
        for alert in _raised_alerts(store, vehicle_id, buffers["alerts"]["open_alerts"]):
            fleet.see_alert(alert)
