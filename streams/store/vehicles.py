"""What a store knows about one vehicle."""

from fleetfuse.fusion.health.advice import advice_of
from fleetfuse.fusion.model.state import State
from fleetfuse.fusion.vehicle.calibration import learned
from fleetfuse.fusion.vehicle.stored_states import load_states
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.json import iso_time
from fleetfuse.streams.store import eviction, layout
from fleetfuse.streams.store.commit_log import CommitLog
from fleetfuse.streams.store.objects import Store


def _find(store: Store, vehicle_id: str) -> tuple[Saved, int, str]:
    """The saved group of vehicles that has this one, its place in it, and where that was."""
    layout.require_identity(store)
    holder = eviction.lease_holder(store, vehicle_id, eviction.last_lease(store, vehicle_id))
    if holder is not None and (content := CommitLog(store, holder).newest()[1]["content"]):
        for index, entry in enumerate(content[stored_names.VEHICLES][stored_names.ENTRIES]):
            if entry["vehicle_id"] == vehicle_id:
                return content[stored_names.VEHICLES], index, f"partition {holder}"
    if evicted := eviction.read_evicted(store, vehicle_id):
        return evicted, 0, "parked"
    raise InputError(
        f"{store.location} has no vehicle {vehicle_id!r}; a new one appears with its first commit"
    )


def show(store: Store, vehicle_id: str) -> Saved:
    saved, index, where = _find(store, vehicle_id)
    entry, buffers = saved[stored_names.ENTRIES][index], saved[stored_names.VEHICLE_BUFFERS][index]
    states = load_states(saved[stored_names.FILTER_STATES])
    state = State.copy_of(states[index : index + 1])
    request = eviction.reset_requests(store).get(layout.vehicle_key(vehicle_id), "")
    times = {
        "last_heard": entry["heard_us"],
        "last_row": buffers["written_us"],
        "last_fix": state.clock.last_fix_us,
    }
    return {
        "vehicle_id": vehicle_id,
        "where": where,
        "status": entry["status"],
        **{name: iso_time(time_us) if time_us > 0 else None for name, time_us in times.items()},
        "sensors": [
            name for name, sensor in buffers["sensors"].items() if sensor["feed"]["front_us"] > 0
        ],
        "open_alerts": sorted(buffers["alerts"]["open_alerts"]),
        "advice": advice_of(state),
        "reset_pending": request > entry["reset"] or state.calibration.discard,
        **learned(state),
    }


def reset(store: Store, vehicle_id: str) -> None:
    _find(store, vehicle_id)
    eviction.request_reset(store, vehicle_id)
