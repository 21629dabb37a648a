"""Vehicles evicted from memory, and the leases that say which partition may load each.

A vehicle's *generation* counts the times that it has been evicted. The first partition to create
the lease of a generation has the vehicle until it evicts it again. So a vehicle whose messages land
on two partitions is never filtered twice, and one that moves partition keeps its calibration.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import DamageError, Saved, unseal
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Store


class Admission(NamedTuple):
    partition: int  # that holds the lease
    generation: int
    evicted: Saved | None


def evicted_name(vehicle_id: str) -> str:
    return f"{layout.vehicle_folder(vehicle_id)}/{stored_names.EVICTED_FILE}"


def lease_name(vehicle_id: str, generation: int) -> str:
    return f"{layout.vehicle_folder(vehicle_id)}/lease-{generation}"


def read_evicted(store: Store, vehicle_id: str) -> Saved | None:
    sealed = store.get(evicted_name(vehicle_id))
    evicted: Saved | None = (
        None if sealed is None else unseal(sealed, store.url(evicted_name(vehicle_id)))
    )
    return evicted


def last_lease(store: Store, vehicle_id: str) -> int:
    names = store.names(layout.vehicle_folder(vehicle_id))
    return max((int(name.rpartition("-")[2]) for name in names if "/lease-" in name), default=0)


def lease_holder(store: Store, vehicle_id: str, generation: int) -> int | None:
    holder = bytes(store.get(lease_name(vehicle_id, generation)) or b"")
    return int(holder) if holder.isdigit() else None


def lease(store: Store, vehicle_id: str, generation: int, partition: int) -> int:
    """Ask for a lease, and give the partition that has it."""
    name = lease_name(vehicle_id, generation)
    while not store.create(name, str(partition).encode(), durable=False):
        if (holder := store.get(name)) is not None:  # else it has just been given up
            # A power cut may have emptied it.
            return int(bytes(holder)) if bytes(holder).isdigit() else partition
    return partition


def admit(
    store: Store, vehicle_id: str, partition: int, on_damage: Callable[[], None]
) -> Admission:
    try:
        evicted = read_evicted(store, vehicle_id)
        generation = evicted[stored_names.NEXT_GENERATION] if evicted else 0
    except DamageError as damage:
        logs.error(
            "parked_state_damaged", vehicle_id=vehicle_id, detail=f"{damage}; starting afresh"
        )
        on_damage()
        evicted, generation = None, last_lease(store, vehicle_id)
    return Admission(lease(store, vehicle_id, generation, partition), generation, evicted)


def request_reset(store: Store, vehicle_id: str) -> None:
    """Whichever worker has the vehicle, now or later, drops its calibration once."""
    store.put(f"{layout.RESETS}/{layout.vehicle_key(vehicle_id)}-{time.time_ns()}", b"")


def reset_requests(store: Store) -> dict[str, str]:
    """The name of one open request for each vehicle key that has any."""
    return {name.rpartition("/")[2].partition("-")[0]: name for name in store.names(layout.RESETS)}
