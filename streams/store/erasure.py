"""Erasing one vehicle from everything in a store."""

from collections.abc import Iterator
from contextlib import suppress

import pyarrow.compute as pc

from fleetfuse.fusion.vehicle.stored_states import load_states, save_states
from fleetfuse.schemas import parquet, stored_names
from fleetfuse.schemas.envelope import DamageError, Saved, seal, unseal
from fleetfuse.schemas.tables import RESULTS
from fleetfuse.streams.store import files, history, layout, manifests
from fleetfuse.streams.store.commit_log import RETAINED, CommitLog, FencedError
from fleetfuse.streams.store.compaction import ROOTS, maintenance, read_all
from fleetfuse.streams.store.objects import Content, Store


def _mentions(content: Saved | None, vehicle_id: str) -> bool:
    if not content:
        return False
    entries = content[stored_names.VEHICLES][stored_names.ENTRIES]
    messages = (each for key in stored_names.OUTBOXES for each in content.get(key, ()))
    return (
        any(entry["vehicle_id"] == vehicle_id for entry in entries)
        or any(message["key"] == vehicle_id.encode() for message in messages)
        or vehicle_id in content.get(stored_names.OPEN_TRIPS, ())
    )


def _without(content: Saved, vehicle_id: str) -> Saved:
    saved = content[stored_names.VEHICLES]
    kept = [
        index
        for index, entry in enumerate(saved[stored_names.ENTRIES])
        if entry["vehicle_id"] != vehicle_id
    ]
    vehicles = {
        name: [saved[name][index] for index in kept]
        for name in (stored_names.ENTRIES, stored_names.VEHICLE_BUFFERS)
    }
    states = load_states(saved[stored_names.FILTER_STATES])
    outboxes = {
        key: [message for message in content.get(key, ()) if message["key"] != vehicle_id.encode()]
        for key in stored_names.OUTBOXES
    }
    trips = content.get(stored_names.OPEN_TRIPS, {}).items()
    memory = [states[index : index + 1].tobytes() for index in kept]
    return {
        **content,
        stored_names.VEHICLES: {**vehicles, stored_names.FILTER_STATES: save_states(memory)},
        stored_names.OPEN_TRIPS: {name: each for name, each in trips if name != vehicle_id},
        **outboxes,
    }


def _blanked_spills(store: Store, content: Saved) -> Iterator[tuple[str, Content]]:
    """Each file of waiting samples with zeros in place of those that no vehicle refers to."""
    sensors = (
        s
        for buffers in content[stored_names.VEHICLES][stored_names.VEHICLE_BUFFERS]
        for s in buffers["sensors"].values()
    )
    addresses = [spill["address"] for sensor in sensors for spill in sensor["spills"]]
    for name in content[stored_names.SPILLS]:
        if old := store.get(name):
            new = bytearray(len(old))
            for start, size in ((a["start"], a["size"]) for a in addresses if a["name"] == name):
                new[start : start + size] = old[start : start + size]
            yield name, new


def _erase_from_checkpoints(store: Store, partition: int, vehicle_id: str) -> bool:
    """Returns whether any held the vehicle. Its worker is fenced, and rejoins without it."""
    held = False
    for name in store.names(f"{layout.partition_folder(partition)}/checkpoints"):
        try:
            held |= _mentions(
                unseal(store.get(name) or seal({"content": None}), name)["content"], vehicle_id
            )
        except DamageError:
            held = True
    while held:
        with suppress(FencedError):
            commit_log = CommitLog(store, partition)
            content = _without(commit_log.claim(_refuse_to_step_back) or {}, vehicle_id)
            for number in range(RETAINED):
                commit_log.commit(
                    content, _blanked_spills(store, content) if number == 0 else (), []
                )
            break
    return held


def _refuse_to_step_back(_: Saved | None, stepped_back: bool) -> None:
    if stepped_back:
        raise DamageError(
            "a partition's newest checkpoint is damaged; let a worker recover it first"
        )


def keeps_old_versions(store: Store) -> bool:
    """After `forget`: whether S3 may still hold what that replaced and deleted.

    The oldest object tells of versioning that has been suspended, and the newest of any since.
    """
    newest = store.names(f"{layout.partition_folder(layout.MAINTENANCE)}/checkpoints")[-1:]
    return any(map(store.is_versioned, (layout.IDENTITY, *newest)))


def forget(store: Store, vehicle_id: str) -> tuple[int, bool]:
    """Gives the number of rows erased, and whether there was any state."""
    identity, rows, had_state = layout.require_identity(store), 0, False
    bucket = layout.bucket_for(vehicle_id, identity.buckets)
    with maintenance(store) as commit_log:
        for folder in store.folders(layout.PARTITIONS):
            if (number := folder.rpartition("/")[2]).isdigit():
                had_state |= _erase_from_checkpoints(store, int(number), vehicle_id)

        backfills = (
            f"{folder}/{table}" for folder in store.folders("backfills") for table in RESULTS
        )
        for root in (*ROOTS, layout.LATE, *backfills):
            names = [
                n
                for n in files.data_files(store, root)
                if layout.bucket_of(n) in (bucket, None) or n.startswith("backfills/")
            ]
            for name in sorted(
                {g.name for g in files.row_groups(store, names) if g.may_hold([vehicle_id])}
            ):
                table = read_all(store, [name])
                kept = table.filter(pc.field("vehicle_id") != vehicle_id)
                rows += table.num_rows - kept.num_rows
                if kept.num_rows < table.num_rows:
                    commit_log.commit(
                        {},
                        [(name, parquet.to_bytes(kept))] if kept.num_rows else [],
                        [] if kept.num_rows else [name],
                    )
        for name in (
            name for name in store.names(layout.HISTORY) if layout.bucket_of(name) == bucket
        ):
            if snapshots := history.read(store, name, [vehicle_id]):
                others = [snapshot for snapshot in snapshots if snapshot.vehicle_id != vehicle_id]
                commit_log.commit({}, [(name, seal(history.pack(others)))], [])

        for manifest in manifests.every(store):
            request = manifest["request"]
            request["vehicles"] = [
                "(erased)" if n == vehicle_id else n for n in request["vehicles"]
            ]
            manifest["settings"]["vehicles"].pop(vehicle_id, None)
            if manifest["finished"]:
                manifest["covered"] = [
                    span for span in manifest["covered"] if span[0] != vehicle_id
                ]
                manifest["failures"].pop(vehicle_id, None)
            manifests.write(store, manifest)
        # An unfinished backfill has copies of raw samples; it starts over when it is run again.
        leftovers = store.names(layout.vehicle_folder(vehicle_id))
        resets = [
            name for name in store.names(layout.RESETS) if layout.vehicle_key(vehicle_id) in name
        ]
        for name in (*leftovers, *resets, *store.names("_state/backfills")):
            store.delete(name)
    return rows, had_state or bool(leftovers)
