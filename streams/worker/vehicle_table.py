"""The vehicles of one partition: taking them up, noticing silence, and parking them."""

import heapq
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fleetfuse.fusion.model.sensors import NEVER
from fleetfuse.fusion.ordering.queues import Fetch
from fleetfuse.streams.local.roads import new_vehicle
from fleetfuse.streams.store import eviction
from fleetfuse.streams.store.commit_log import RETAINED
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.entry import Resident, load_residents

Plain = dict[str, Any]

MOVING_SPEED = 2.0  # m/s; a vehicle that falls silent faster than this stays until it has alerted
RECHECK_US = 30_000_000  # before asking again for a vehicle that another partition has
LOOKUPS_AT_ONCE = 16


class Roster:
    def __init__(self, context: Context, partition: int, fetch: Fetch, saved: Plain | None) -> None:
        self.residents: dict[str, Resident] = {}
        self._context, self._partition, self._fetch = context, partition, fetch
        # Those not yet flushed, as a heap by when each falls silent at the earliest.
        self._speaking: list[tuple[int, str]] = []
        self.speaking_until_us = NEVER  # none falls silent before this
        self._leaving: dict[str, Resident] = {}  # parked by the commit under way
        self._admissions: dict[str, eviction.Admission] = {}
        self._elsewhere: dict[str, tuple[int, int]] = {}  # the holder, and when to ask again
        for resident in load_residents(saved, context, fetch) if saved else []:
            self.residents[resident.vehicle_id] = resident
            if resident.status != "silent":
                self.hear(resident, resident.heard_us)

    def look_up(self, vehicle_ids: Iterable[str]) -> None:
        """Ask the store about several new vehicles at once, because each answer takes a while."""
        known = (self.residents, self._leaving, self._admissions, self._elsewhere)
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

    def take_up(self, vehicle_id: str, now_us: int) -> Resident | int:
        """The vehicle, or the number of the other partition that has it."""
        holder, recheck_us = self._elsewhere.get(vehicle_id, (0, NEVER))
        if now_us < recheck_us:
            return holder
        self._elsewhere.pop(vehicle_id, None)
        if resident := self._leaving.pop(vehicle_id, None):
            generation = resident.generation + 1
            holder = eviction.lease(self._context.store, vehicle_id, generation, self._partition)
        else:
            admission = self._admissions.pop(vehicle_id, None)
            holder, generation, parked = admission or self._ask(vehicle_id)
            if parked:
                resident = load_residents(parked, self._context, self._fetch)[0]
        if holder != self._partition:
            self._elsewhere[vehicle_id] = holder, now_us + RECHECK_US
            return holder
        if resident is None:
            settings = self._context.settings.filter_for(vehicle_id)
            resident = Resident(vehicle_id, new_vehicle(settings, self._fetch), generation)
        resident.generation, resident.checkpoints = generation, 0
        self.residents[vehicle_id] = resident
        return resident

    def hear(self, resident: Resident, now_us: int) -> None:
        resident.heard_us = now_us
        if not resident.speaking:
            resident.speaking, until_us = True, now_us + resident.vehicle.wait_us
            heapq.heappush(self._speaking, (until_us, resident.vehicle_id))
            self.speaking_until_us = min(self.speaking_until_us, until_us)

    def next_silent(self, now_us: int) -> Resident | None:
        """A vehicle whose wait has run out. Each is given once."""
        while self._speaking and self._speaking[0][0] <= now_us:
            resident = self.residents[self._speaking[0][1]]
            if (until_us := resident.heard_us + resident.vehicle.wait_us) <= now_us:
                heapq.heappop(self._speaking)
                resident.speaking = False
                return resident
            heapq.heapreplace(self._speaking, (until_us, resident.vehicle_id))
        self.speaking_until_us = self._speaking[0][0] if self._speaking else -NEVER
        return None

    def idle(self, now_us: int) -> Iterator[Resident]:
        since_us = now_us - self._context.settings.idle_seconds * 1e6
        return (
            r
            for r in self.residents.values()
            if r.status == "silent" and r.heard_us <= since_us and r.speed <= MOVING_SPEED
        )

    def park(self, now_us: int) -> list[Resident]:
        """Take out the idle vehicles, for the commit that is being prepared.

        A vehicle stays until every retained checkpoint has it. Stepping back to one of those then
        never meets a parked state that is newer.
        """
        leaving = [resident for resident in self.idle(now_us) if resident.checkpoints >= RETAINED]
        self._leaving = {
            resident.vehicle_id: self.residents.pop(resident.vehicle_id) for resident in leaving
        }
        self._elsewhere = {
            name: entry for name, entry in self._elsewhere.items() if entry[1] > now_us
        }
        self._admissions.clear()
        for resident in self.residents.values():
            resident.checkpoints += 1
        return leaving

    def parked(self) -> None:
        self._leaving = {}
