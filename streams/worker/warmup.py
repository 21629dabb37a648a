"""Compiling a worker's kernels, each by a call that does nothing."""

import functools

import numpy as np

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.vehicle.scratch import scratch
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas.tables import GNSS, VEHICLE_STATUSES
from fleetfuse.streams.kafka.records import Record
from fleetfuse.streams.kafka.runs import Indexer, runs_of
from fleetfuse.streams.store.sink import Sink
from fleetfuse.streams.worker import fast_path
from fleetfuse.streams.worker.directory import Listing
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.merge import Merge
from fleetfuse.streams.worker.positions import POSITION
from fleetfuse.streams.worker.unpacking import FastDecoder


@functools.cache
def compile_worker() -> None:
    Indexer()(b"", 0, False)
    FastDecoder().decode("gnss", b"{}", None, 0)
    merge, listing, sink = Merge(0), Listing(), Sink()
    merge.next_topic()
    entry = VehicleEntry("v", Vehicle(FilterSettings()), 0)
    entry.locate(0)
    listing.add(entry.activity)
    listing.note_moved(entry.activity)
    listing.strangers(*runs_of([Record(0, 0, 0, None, None, [])]))
    listing.count_statuses(np.zeros(len(VEHICLE_STATUSES), np.int64))
    work, directory = fast_path.Buffers(0).work, listing.directory
    fast_path.take_messages(work, merge.cursors, directory, sink.page, scratch())
    positions = np.empty(1, POSITION)
    fast_path.show_settled(directory, positions)
    fast_path.locate_moved(directory, 0, scratch(), positions, np.empty(1, np.int64))
    sink.add(GNSS, "v", np.zeros(1, GNSS.dtype))
    list(sink.files("", 1))
