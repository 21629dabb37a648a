"""A worker's partitions: whose turn it is, when to commit, and when to hold back."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fleetfuse.schemas.errors import Refusal
from fleetfuse.streams.kafka.messages import Message
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store import eviction, layout
from fleetfuse.streams.store.commit_log import FencedError, Ledger
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.worker import gauges
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.decoding import vehicle_id_in
from fleetfuse.streams.worker.merge import Merge
from fleetfuse.streams.worker.partition import Cut, Partition

Plain = dict[str, Any]
Approve = Callable[[int, Plain | None, bool], None]

MOST_SLACK_MS = 2000
MOST_OUTBOX_BYTES = 16 * 2**20
EARLY_COMMIT = 0.6  # of the buffer; the rest is room to work in while that commit runs
CHORES_SECONDS = 1.0
COMMITS_AT_ONCE, CLAIMS_AT_ONCE = 2, 4


@dataclass
class Lane:
    """One partition with its way in and its way out."""

    partition: Partition
    merge: Merge
    ledger: Ledger
    commit: Future[None] | None = None  # under way
    commit_bytes: int = 0
    committed: Plain = field(default_factory=dict)  # the offsets of the last commit
    cut_at: float = field(default_factory=time.monotonic)
    changed_at: float = math.inf  # when the oldest work that is not in a cut was done
    commit_changed_at: float = math.inf
    new_keys: dict[bytes | None, Message] = field(default_factory=dict)  # looked up together on S3


def _output_bytes(lane: Lane) -> int:
    return lane.partition.sink.size


class Worker:
    """Not thread-safe: one caller at a time. Commits run in the background."""

    def __init__(self, settings: Settings, store: Store, metrics: Metrics, partitions: int) -> None:
        wanted = layout.Identity(settings.group_id, settings.topic_prefix, partitions)
        buckets = layout.enter(store, wanted).buckets
        store.patience, store.on_error = math.inf, metrics.store_errors.inc
        self.lanes: dict[int, Lane] = {}
        self._released: dict[int, Lane] = {}  # committed, and kept in case they are given back
        self.context = Context(settings, store, metrics, buckets, self._room)
        self._budget = settings.buffer_megabytes * 2**20
        self._committer = ThreadPoolExecutor(COMMITS_AT_ONCE, "commit")
        self._resets: Future[dict[str, str]] | None = None
        self._chores_at = 0.0

    def take(self, numbers: Iterable[int], approve: Approve = lambda *_: None) -> None:
        """Claim partitions and restore their vehicles. `approve` may refuse a checkpoint."""
        context = self.context
        kept = {number: self._released.pop(number, None) for number in numbers}
        self._released.clear()
        slack_ms = round(min(MOST_SLACK_MS, context.settings.filter_for("").wait_seconds * 250))

        def take(number: int) -> Lane:
            lane = kept.pop(number)
            if lane and lane.ledger.sequences()[-1:] == [lane.ledger.sequence]:  # nobody had it
                approve(number, {"offsets": lane.partition.offsets}, False)
                logs.info("partition_kept", partition=number)
                lane.merge = Merge(slack_ms)  # what it held is fetched again
                return lane
            del lane  # before its vehicles are loaded a second time
            ledger = Ledger(context.store, number, context.metrics.damaged.inc)
            partition = Partition(context, number, ledger.claim(functools.partial(approve, number)))
            logs.info("partition_taken", partition=number, vehicles=len(partition.roster.residents))
            return Lane(partition, Merge(slack_ms), ledger, committed=dict(partition.offsets))

        with ThreadPoolExecutor(CLAIMS_AT_ONCE) as pool:
            self.lanes |= {lane.partition.number: lane for lane in pool.map(take, list(kept))}
        context.resets = eviction.reset_requests(context.store)
        self._report()

    def held(self) -> list[int]:
        """The partitions whose vehicles are in memory."""
        return [*self.lanes, *self._released]

    def offer(self, number: int, sensor: str, messages: Sequence[Message]) -> None:
        lane = self.lanes[number]
        lane.merge.offer(sensor, messages)
        if self.context.store.folder is None:
            lane.new_keys.update((message.key, message) for message in messages)

    def work(self, seconds: float) -> bool:
        """Do what can be done in about this long, and say whether more is waiting.

        Raises `FencedError` once another worker has one of the partitions.
        """
        more = False
        for number in list(self.lanes):
            self._collect(self.lanes[number])
            more |= self._process(self.lanes[number], seconds / len(self.lanes))
        self.context.metrics.add_tallies()
        self._start_commits()
        if time.monotonic() - self._chores_at > CHORES_SECONDS:
            self._do_chores()
        return more

    def flush(self) -> None:
        """Write every vehicle's last rows without waiting for it to fall silent."""
        for lane in list(self.lanes.values()):
            while lane.partition.flush_next_silent(1 << 62):
                if self._buffered() > self._budget * EARLY_COMMIT and not self.wait_for_commits():
                    self._start_commit(max(self.lanes.values(), key=_output_bytes))

    def wait_for_commits(self) -> bool:
        """Says whether any was under way."""
        lanes = [lane for lane in self.lanes.values() if lane.commit]
        for lane in lanes:
            self._collect(lane, wait=True)
        return bool(lanes)

    def release(self) -> Mapping[int, Lane]:
        """Commit every partition that is still ours, and stop working on all."""
        for lane in list(self.lanes.values()):
            with suppress(FencedError):
                self._collect(lane, wait=True)
                if lane.partition.changed:
                    self._start_commit(lane)
        for lane in list(self.lanes.values()):
            with suppress(FencedError):
                self._collect(lane, wait=True)
        released, self.lanes = self.lanes, {}
        self._released |= released
        self.context.metrics.add_tallies()
        self._report()
        return released

    def _room(self) -> int:
        present = sum(len(lane.partition.roster.residents) for lane in self.lanes.values())
        return self.context.settings.max_vehicles - present

    def _buffered(self) -> int:
        return sum(_output_bytes(lane) + lane.commit_bytes for lane in self.lanes.values())

    def _process(self, lane: Lane, seconds: float) -> bool:
        partition, merge, deadline = lane.partition, lane.merge, time.monotonic() + seconds
        self._look_up(lane)
        most_bytes = partition.sink.size + self._budget - self._buffered()
        more = False
        while partition.sink.size < most_bytes and partition.outbox.size < MOST_OUTBOX_BYTES:
            topic = merge.next_topic()
            now_us = (topic.messages[0].timestamp if topic else merge.now_ms()) * 1000
            if now_us < partition.roster.speaking_until_us or not partition.flush_next_silent(
                now_us
            ):
                if topic is None:
                    partition.now_us = max(partition.now_us, now_us)
                    break
                partition.handle(topic.sensor, topic.messages[0])
                topic.drop()
            if more := time.monotonic() > deadline:
                break
        partition.publish_positions()
        if partition.changed:
            lane.changed_at = min(lane.changed_at, time.monotonic())
        return more

    def _look_up(self, lane: Lane) -> None:
        vehicle_ids = []
        for message in lane.new_keys.values():
            with suppress(Refusal):
                vehicle_ids.append(vehicle_id_in(message))
        lane.new_keys.clear()
        lane.partition.roster.look_up(vehicle_ids)

    def _start_commits(self) -> None:
        """No more at once than can run, because each holds a copy of its partition's states."""
        free = [lane for lane in self.lanes.values() if lane.commit is None]
        slots = COMMITS_AT_ONCE - (len(self.lanes) - len(free))
        due_at = time.monotonic() - self.context.settings.checkpoint_seconds
        due = [lane for lane in free if lane.cut_at <= due_at and lane.partition.changed]
        due.sort(key=lambda lane: lane.cut_at)
        if sum(map(_output_bytes, free)) > self._budget * EARLY_COMMIT:
            due = [max(free, key=_output_bytes)]
        for lane in due[: max(slots, 0)]:
            self._start_commit(lane)

    def _start_commit(self, lane: Lane) -> None:
        cut = lane.partition.cut(lane.ledger.sequence + 1)
        lane.cut_at, lane.commit_bytes = time.monotonic(), cut.size
        lane.commit_changed_at, lane.changed_at = lane.changed_at, math.inf
        lane.commit = self._committer.submit(self._commit, lane, cut)

    def _commit(self, lane: Lane, cut: Cut) -> None:
        metrics = self.context.metrics
        with metrics.commit_seconds.time():
            lane.ledger.commit(cut.content, cut.files, cut.delete)
        lane.committed = cut.offsets
        metrics.commits.inc()

    def _collect(self, lane: Lane, wait: bool = False) -> None:
        if lane.commit is None or not (wait or lane.commit.done()):
            return
        try:
            lane.commit.result()
        except FencedError:
            logs.warning("partition_lost", partition=lane.partition.number)
            self.context.metrics.fenced.inc()
            del self.lanes[lane.partition.number]
            raise
        lane.commit, lane.commit_bytes, lane.commit_changed_at = None, 0, math.inf
        lane.partition.committed()

    def _do_chores(self) -> None:
        self._chores_at, context = time.monotonic(), self.context
        if self._resets is None or self._resets.done():
            context.resets = self._resets.result() if self._resets else context.resets
            self._resets = self._committer.submit(eviction.reset_requests, context.store)
        for lane in self.lanes.values():
            partition = lane.partition
            if next(partition.roster.idle(partition.now_us), None) or partition.spills.last_needed:
                partition.changed = True
            for resident in partition.roster.residents.values():
                if context.resets:
                    partition.reset_if_asked(resident)
                if resident.status == "silent":
                    partition.alert_on_silence(resident)
        self._report()

    def _report(self) -> None:
        metrics, lanes = self.context.metrics, self.lanes.values()
        residents = [r for lane in lanes for r in lane.partition.roster.residents.values()]
        gauges.report(residents, metrics, self.context.settings.max_alert_series)
        metrics.partitions.set(len(lanes))
        metrics.buffered.set(self._buffered())
        oldest = min(
            (min(lane.changed_at, lane.commit_changed_at) for lane in lanes), default=math.inf
        )
        metrics.uncommitted.set_function(lambda: max(time.monotonic() - oldest, 0.0))
