"""The vehicles of one partition: admitting them, noticing silence, and evicting them."""

import heapq
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from fleetfuse.fusion.model.sensors import NEVER
from fleetfuse.fusion.ordering.queues import Fetch
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.streams.local.roads import new_vehicle
from fleetfuse.streams.store import eviction
from fleetfuse.streams.store.commit_log import RETAINED
from fleetfuse.streams.worker.activity import SILENT
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.directory import Listing
from fleetfuse.streams.worker.entry import VehicleEntry, load_entries
from fleetfuse.streams.worker.open_trips import OpenTrips

MOVING_SPEED = 2.0  # m/s; a vehicle that falls silent faster than this alerts before eviction
RECHECK_US = 30_000_000  # before asking again for a vehicle that another partition has
SOON_US = 1_000_000  # within which the vehicles that may fall silent are looked at together
LOOKUPS_AT_ONCE = 16  # threads, which mostly wait for the store


class VehicleTable:
    def __init__(self, context: Context, partition: int, fetch: Fetch, checkpoint: Saved) -> None:
        saved = checkpoint.get(stored_names.VEHICLES)
        self.entries: dict[str, VehicleEntry] = {}
        self.listing = Listing()
        # Two small parts of the entries, so that no pass each second has to go through them all.
        self.silent: dict[str, VehicleEntry] = {}
        self.alerting: dict[str, VehicleEntry] = {}
        self._context, self._partition, self._fetch = context, partition, fetch
        # The vehicles not yet flushed, as a heap by the earliest time each can fall silent.
        self._active: list[tuple[int, str]] = []
        self.earliest_silence_us = NEVER  # none falls silent before this
        self._evicting: dict[str, VehicleEntry] = {}  # evicted by the commit under way
        self._admissions: dict[str, eviction.Admission] = {}
        self.open_trips = OpenTrips(checkpoint.get(stored_names.OPEN_TRIPS, {}))
        self._elsewhere: dict[str, tuple[int, int]] = {}  # the holder, and when to ask again
        for entry in load_entries(saved, context, fetch) if saved else []:
            if entry.status != "silent":
                self.note_message(entry, entry.activity.last_message_us)
            self._add(entry)

    def _add(self, entry: VehicleEntry) -> None:
        self.entries[entry.vehicle_id] = entry
        self.listing.add(entry.activity)
        self.refresh(entry)

    def refresh(self, entry: VehicleEntry) -> None:
        """After any change to a vehicle that the fast path did not make."""
        entry.refresh()
        activity = entry.activity
        for part, belongs in (
            (self.silent, activity.status == SILENT),
            (self.alerting, activity.has_alerts),
        ):
            if belongs:
                part[entry.vehicle_id] = entry
            elif part:
                part.pop(entry.vehicle_id, None)

    def look_up(self, vehicle_ids: Iterable[str]) -> None:
        """Ask the store about several new vehicles at once, because each answer takes a while."""
        known = (self.entries, self._evicting, self._admissions, self._elsewhere)
        new = [name for name in vehicle_ids if not any(name in names for names in known)]
        new = new[: max(self._context.room() - len(self._admissions), 0)]
        if len(new) > 1:
            with ThreadPoolExecutor(LOOKUPS_AT_ONCE) as pool:
                self._admissions |= zip(new, pool.map(self._ask, new), strict=True)

    def _ask(self, vehicle_id: str) -> eviction.Admission:
        context = self._context
        return eviction.admit(
            context.store, vehicle_id, self._partition, context.metrics.damaged.inc
        )

    def admit(self, vehicle_id: str, now_us: int) -> VehicleEntry | int:
        """Load or create a vehicle. If another partition has its lease, return that number."""
        holder, recheck_us = self._elsewhere.get(vehicle_id, (0, NEVER))
        if now_us < recheck_us:
            return holder
        self._elsewhere.pop(vehicle_id, None)
        if entry := self._evicting.pop(vehicle_id, None):
            generation = entry.generation + 1
            holder = eviction.lease(self._context.store, vehicle_id, generation, self._partition)
        else:
            admission = self._admissions.pop(vehicle_id, None)
            holder, generation, evicted = admission or self._ask(vehicle_id)
            if evicted:
                entry = load_entries(evicted, self._context, self._fetch)[0]
        if holder != self._partition:
            self._elsewhere[vehicle_id] = holder, now_us + RECHECK_US
            return holder
        if entry:
            self.open_trips.give_back(entry)
        else:
            settings = self._context.settings.filter_for(vehicle_id)
            entry = VehicleEntry(vehicle_id, new_vehicle(settings, self._fetch), generation)
        entry.generation, entry.checkpoints = generation, 0
        self._add(entry)
        return entry

    def note_message(self, entry: VehicleEntry, now_us: int) -> None:
        entry.activity.last_message_us = now_us
        if not entry.activity.active:
            entry.activity.active, until_us = True, now_us + entry.vehicle.wait_us
            heapq.heappush(self._active, (until_us, entry.vehicle_id))
            self.earliest_silence_us = min(self.earliest_silence_us, until_us)

    def next_silent(self, now_us: int) -> VehicleEntry | None:
        """A vehicle that has been silent for its whole wait. Each is returned once."""
        while self._active and self._active[0][0] <= now_us + SOON_US:
            noted_us, entry = self._active[0][0], self.entries[self._active[0][1]]
            if (until_us := entry.activity.last_message_us + entry.vehicle.wait_us) <= now_us:
                heapq.heappop(self._active)
                entry.activity.active = False
                return entry
            if until_us == noted_us:
                break
            heapq.heapreplace(self._active, (until_us, entry.vehicle_id))
        self.earliest_silence_us = self._active[0][0] if self._active else -NEVER
        return None

    def idle(self, now_us: int) -> Iterator[VehicleEntry]:
        since_us = now_us - self._context.settings.idle_seconds * 1e6
        return (
            e
            for e in self.silent.values()
            if e.activity.last_message_us <= since_us and e.activity.speed <= MOVING_SPEED
        )

    def evict_idle(self, now_us: int) -> list[VehicleEntry]:
        """Take out the idle vehicles, for the commit that is being prepared.

        A vehicle is evicted only once every retained checkpoint has it. Recovery from an older
        checkpoint then never meets an evicted state that is newer.
        """
        evicted = [entry for entry in self.idle(now_us) if entry.checkpoints >= RETAINED]
        self._evicting = {entry.vehicle_id: self.entries.pop(entry.vehicle_id) for entry in evicted}
        self.listing.remove([entry.activity for entry in evicted])
        for entry in evicted:
            self.open_trips.hold(entry)
            del self.silent[entry.vehicle_id]
            self.alerting.pop(entry.vehicle_id, None)
        self._elsewhere = {
            name: lease for name, lease in self._elsewhere.items() if lease[1] > now_us
        }
        self._admissions.clear()
        for entry in self.entries.values():
            entry.checkpoints += 1
        return evicted

    def evictions_committed(self) -> None:
        self._evicting = {}
