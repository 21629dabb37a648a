"""Building what one commit writes: a partition's checkpoint, and the files that go with it."""

from collections.abc import Iterator
from dataclasses import dataclass

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Draft, Saved, seal
from fleetfuse.streams.store import eviction, history, layout
from fleetfuse.streams.store.commit_log import draft_of
from fleetfuse.streams.store.objects import Content
from fleetfuse.streams.worker.entry import VehicleEntry, save_entries
from fleetfuse.streams.worker.partition import Partition
from fleetfuse.streams.worker.spills import Spills


@dataclass
class PartitionSnapshot:
    """A partition at one moment. Another thread commits it while the partition carries on."""

    content: Draft  # of the checkpoint
    offsets: Saved
    files: Iterator[tuple[str, Content]]  # encoded as they are asked for
    delete: list[str]
    size: int  # bytes of output that stay in memory until the commit ends


def take_snapshot(partition: Partition, sequence: int, buckets: int) -> PartitionSnapshot:
    """Evict the idle vehicles, spill waiting samples, and take over the uncommitted output."""
    name, spills = layout.commit_name(partition.number, sequence), partition.spills
    evicted = partition.vehicles.evict_idle(partition.now_us)
    sink, past_states, delete = partition.output.take_uncommitted()
    partition.changed = False

    evicted_files = list(map(_evicted_file, evicted))
    delete += [eviction.lease_name(e.vehicle_id, e.generation - 1) for e in evicted if e.generation]

    entries = list(partition.vehicles.entries.values())
    spills.begin(name)
    delete += _spill_waiting_samples(entries, spills, sequence)
    spilled = spills.file()

    content = {
        stored_names.OFFSETS: partition.offsets,
        stored_names.BROKER_TIME_US: partition.now_us,
        stored_names.VEHICLES: save_entries(entries),
        stored_names.SPILLS: spills.last_needed,
        stored_names.OPEN_TRIPS: partition.vehicles.open_trips.save(),
        **partition.outbox.save(),
    }

    def files() -> Iterator[tuple[str, Content]]:
        yield from sink.files(name, buckets)
        yield from history.files(past_states, name, buckets)
        yield from spilled + evicted_files

    size = sink.size + sum(len(data) for _, data in spilled)
    return PartitionSnapshot(draft_of(content), dict(partition.offsets), files(), delete, size)


def release_snapshot(partition: Partition) -> None:
    """After the commit: drop from memory the spilled samples and evicted vehicles it wrote."""
    partition.spills.written()
    partition.vehicles.evictions_committed()


def _evicted_file(entry: VehicleEntry) -> tuple[str, bytearray]:
    """The file holds the vehicle's spilled samples too, since any partition may load it."""
    entry.vehicle.unspill()
    content = {**save_entries([entry]), stored_names.NEXT_GENERATION: entry.generation + 1}
    return eviction.evicted_name(entry.vehicle_id), seal(content)


def _spill_waiting_samples(entries: list[VehicleEntry], spills: Spills, sequence: int) -> list[str]:
    """Returns the names of earlier spill files that no retained checkpoint needs."""
    for entry in entries:
        entry.vehicle.spill(spills.keep)
    queues = (queue for entry in entries for queue in entry.vehicle.queues)
    return spills.unneeded((spill for queue in queues for spill in queue.spills), sequence)
