"""Filter states of the past, from which a backfill can start."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from fleetfuse.fusion.vehicle.stored_states import load_states, save_states
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import seal, unseal
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Store

EVERY_US = 3_600_000_000  # of a vehicle's own time, a worker keeps a snapshot
MARGIN_US = 100_000  # a snapshot must be this much older than the first row that is wanted


class Snapshot(NamedTuple):
    vehicle_id: str
    time_us: int
    state: bytes  # the memory of this release's `State`
    settings: dict[str, Any]  # as `fleetfuse.fusion.vehicle.saving.influences` gives them


def pack(snapshots: Sequence[Snapshot]) -> dict[str, Any]:
    ids, times, states, settings = zip(*snapshots, strict=True) if snapshots else [()] * 4
    return {
        stored_names.HISTORY_IDS: ids,
        stored_names.HISTORY_TIMES_US: times,
        stored_names.HISTORY_SETTINGS: settings,
        stored_names.FILTER_STATES: save_states(states),
    }


def unpack(content: dict[str, Any]) -> list[Snapshot]:
    states = load_states(content[stored_names.FILTER_STATES])
    memory = (states[index : index + 1].tobytes() for index in range(len(states)))
    ids, times = content[stored_names.HISTORY_IDS], content[stored_names.HISTORY_TIMES_US]
    return list(map(Snapshot, ids, times, memory, content[stored_names.HISTORY_SETTINGS]))


def files(
    snapshots: Sequence[Snapshot], name: str, buckets: int
) -> Iterator[tuple[str, bytearray]]:
    groups = defaultdict(list)
    for snapshot in snapshots:
        day, bucket = (
            snapshot.time_us // layout.DAY_US,
            layout.bucket_for(snapshot.vehicle_id, buckets),
        )
        groups[layout.data_folder(layout.HISTORY, day, bucket)].append(snapshot)
    for folder, group in groups.items():
        yield f"{folder}/{name}.states", seal(pack(group))


def read(store: Store, name: str, vehicle_ids: Collection[str]) -> list[Snapshot]:
    """All the snapshots in a file, or none if it has none of these vehicles."""
    sealed = store.get(name)
    content = None if sealed is None else unseal(sealed, store.url(name))
    return (
        unpack(content)
        if content and any(each in vehicle_ids for each in content[stored_names.HISTORY_IDS])
        else []
    )


def last_before(
    store: Store, wanted: Sequence[tuple[str, int]], buckets: int
) -> dict[tuple[str, int], Snapshot]:
    """For each vehicle and time, the latest snapshot before it, where there is one."""
    found: dict[tuple[str, int], Snapshot] = {}
    for folder in reversed(store.folders(layout.HISTORY)):
        start_us, times = (layout.day_of(folder) or 0) * layout.DAY_US, defaultdict(list)
        for vehicle_id, time_us in wanted:
            if time_us > start_us and (vehicle_id, time_us) not in found:
                times[vehicle_id].append(time_us)
        for bucket in {layout.bucket_for(vehicle_id, buckets) for vehicle_id in times}:
            for name in store.names(
                layout.data_folder(layout.HISTORY, start_us // layout.DAY_US, bucket)
            ):
                for snapshot in read(store, name, times):
                    for key in (
                        (snapshot.vehicle_id, us) for us in times.get(snapshot.vehicle_id, ())
                    ):
                        if (
                            (found[key].time_us if key in found else 0)
                            < snapshot.time_us
                            < key[1] - MARGIN_US
                        ):
                            found[key] = snapshot
    return found
