"""The memory of a partition's `Directory`, by which the fast path finds its vehicles."""

import secrets
from collections.abc import Collection, Iterator

import numpy as np

from fleetfuse.fusion.jit.compiler import entry_of
from fleetfuse.fusion.jit.memory import address_in
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.streams.kafka.messages import Message
from fleetfuse.streams.kafka.runs import Run
from fleetfuse.streams.worker.activity import (
    Activity,
    Directory,
    count_statuses,
    enter,
    mark_strangers,
    note_moved,
)

LEAST_SLOTS = 64

_note_moved = entry_of(note_moved)


class Listing:
    """It holds addresses, so an activity must be taken out before it is let go of."""

    def __init__(self) -> None:
        self.directory = Directory()
        self.directory.seed = secrets.randbits(63)
        self._slots = self._moved = np.zeros(0, np.int64)
        self._count = 0
        self._fill(self._slots)

    def add(self, activity: Activity) -> None:
        addresses, self._count = np.array([activity.address]), self._count + 1
        if 2 * self._count > len(self._slots):
            self._fill(np.concatenate([self._slots[self._slots != 0], addresses]))
        else:
            enter(self.directory, addresses)

    def remove(self, activities: Collection[Activity]) -> None:
        for activity in activities:
            activity.has_moved = False
        if activities:
            self._fill(np.setdiff1d(self._slots, [0, *(each.address for each in activities)]))

    def _fill(self, addresses: Ints) -> None:
        directory, self._count = self.directory, len(addresses)
        moved = self._moved[: directory.moved_count]
        moved = moved[np.isin(moved, addresses)]
        directory.size = max(LEAST_SLOTS, 2 << len(addresses).bit_length())
        self._slots = np.zeros(directory.size, np.int64)
        self._moved = np.resize(moved, directory.size // 2)
        directory.slots, directory.moved = self._slots.ctypes.data, self._moved.ctypes.data
        directory.moved_count = len(moved)
        enter(directory, addresses)

    def note_moved(self, activity: Activity) -> None:
        if not activity.has_moved:
            _note_moved(self.directory, activity.address)

    def strangers(self, run: Run) -> Iterator[Message]:
        """The messages whose keys are not those of its vehicles."""
        marks = np.empty(len(run), np.uint8)
        mark_strangers(self.directory, address_in(run.index), marks)
        return map(run.message, np.flatnonzero(marks).tolist())

    def count_statuses(self, counts: Ints) -> None:
        """Add to the count of each of `VEHICLE_STATUSES`."""
        count_statuses(self.directory, counts)
