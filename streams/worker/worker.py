"""A worker's partitions: scheduling their work and commits, and back-pressure."""

import functools
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from fleetfuse.fusion.ordering.timeline import LARGE_QUEUE_BYTES
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import Refusal
from fleetfuse.streams.kafka.messages import Message
from fleetfuse.streams.kafka.runs import runs_of
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store import eviction, layout
from fleetfuse.streams.store.commit_log import CommitLog, FencedError
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.worker import gauges
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.decoding import vehicle_id_in
from fleetfuse.streams.worker.merge import Merge
from fleetfuse.streams.worker.partition import Partition
from fleetfuse.streams.worker.snapshot import PartitionSnapshot, release_snapshot, take_snapshot

Approve = Callable[[int, Saved | None, bool], None]

# A topic may trail the others by this share of `wait_seconds` before the merge waits for it. The
# share is small, so that the merge's own disorder makes no sample late.
SLACK_SHARE, MOST_SLACK_MS = 0.25, 2000
MOST_OUTBOX_BYTES = 16 * 2**20  # a partition pauses at this, since each checkpoint holds its outbox
EARLY_COMMIT = 0.6  # of the buffer; the rest is room to work in while that commit runs
MOST_BACKLOG_SHARE = 0.1  # of a partition's output, that may stay in memory when that is staged
HOUSEKEEPING_SECONDS = 1.0  # between passes over all vehicles, for resets, silence and gauges
COMMITS_AT_ONCE, CLAIMS_AT_ONCE = 2, 4  # threads; each holds a checkpoint in memory
COMMIT_NICENESS = 5  # a third of the others' share of the CPU
END_OF_TIME_US = 1 << 62


@dataclass
class OwnedPartition:
    """A partition that this worker owns, with its fetched messages and its commit log."""

    partition: Partition
    merge: Merge
    commit_log: CommitLog
    commit: Future[None] | None = None  # under way, or the early staging for one
    has_staged: bool = False  # early, since its last snapshot
    commit_bytes: int = 0
    committed: Saved = field(default_factory=dict)  # the offsets of the last commit
    snapshot_at: float = field(default_factory=time.monotonic)
    changed_at: float = math.inf  # when the oldest work that is in no snapshot was done
    commit_changed_at: float = math.inf
    new_keys: dict[bytes | None, Message] = field(default_factory=dict)  # looked up together on S3


def _output_bytes(owned: OwnedPartition) -> int:
    return owned.partition.output.sink.size


def _may_stage(owned: OwnedPartition) -> bool:
    """Once for each commit, and not if gateways send backlogs: only a checkpoint spills those."""
    waiting = (entry.vehicle.waiting_bytes() for entry in owned.partition.vehicles.entries.values())
    backlogs = (size for size in waiting if size > LARGE_QUEUE_BYTES)
    return not owned.has_staged and sum(backlogs) < _output_bytes(owned) * MOST_BACKLOG_SHARE


def _give_way() -> None:
    """On a shared core, positions come before commits. Only Linux has priorities for threads."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(COMMIT_NICENESS)


class Worker:
    """Not thread-safe: one caller at a time. Commits run in the background."""

    def __init__(self, settings: Settings, store: Store, metrics: Metrics, partitions: int) -> None:
        wanted = layout.Identity(settings.group_id, settings.topic_prefix, partitions)
        buckets = layout.enter(store, wanted).buckets
        store.patience, store.on_error = math.inf, metrics.store_errors.inc
        self.assigned: dict[int, OwnedPartition] = {}
        self._released: dict[int, OwnedPartition] = {}  # kept in case they are given back
        self.context = Context(settings, store, metrics, buckets, self._room)
        self._budget = settings.buffer_megabytes * 2**20
        self._committer = ThreadPoolExecutor(COMMITS_AT_ONCE, "commit", _give_way)
        self._resets: Future[dict[str, str]] | None = None
        self._housekeeping_at = 0.0

    def take(self, numbers: Iterable[int], approve: Approve = lambda *_: None) -> None:
        """Claim partitions and restore their vehicles. `approve` may refuse a checkpoint."""
        context = self.context
        kept = {number: self._released.pop(number, None) for number in numbers}
        self._released.clear()
        wait_ms = context.settings.filter_for("").wait_seconds * 1000
        slack_ms = round(min(MOST_SLACK_MS, wait_ms * SLACK_SHARE))

        def take(number: int) -> OwnedPartition:
            owned = kept.pop(number)
            if owned and owned.commit_log.is_current():
                approve(number, {stored_names.OFFSETS: owned.partition.offsets}, False)
                logs.info("partition_kept", partition=number)
                owned.merge = Merge(slack_ms)  # its unhandled messages are fetched again
                return owned
            del owned  # before its vehicles are loaded a second time
            commit_log = CommitLog(context.store, number, context.metrics.damaged.inc)
            partition = Partition(
                context, number, commit_log.claim(functools.partial(approve, number))
            )
            logs.info("partition_taken", partition=number, vehicles=len(partition.vehicles.entries))
            return OwnedPartition(
                partition, Merge(slack_ms), commit_log, committed=dict(partition.offsets)
            )

        with ThreadPoolExecutor(CLAIMS_AT_ONCE) as pool:
            self.assigned |= {owned.partition.number: owned for owned in pool.map(take, list(kept))}
        context.resets = eviction.reset_requests(context.store)
        self._report()

    def held(self) -> list[int]:
        """The partitions whose vehicles are in memory."""
        return [*self.assigned, *self._released]

    def offer(self, number: int, sensor: str, messages: Sequence[Message], since: int = 0) -> int:
        """Queue what a fetch gave, from an offset on. Returns the number of messages."""
        owned, runs = self.assigned[number], [run.since(since) for run in runs_of(messages)]
        owned.merge.offer(sensor, runs)
        for run in runs if self.context.store.folder is None else ():
            strangers = owned.partition.vehicles.listing.strangers(run)
            owned.new_keys.update((message.key, message) for message in strangers)
        return sum(map(len, runs))

    def work(self, seconds: float) -> bool:
        """Do what can be done in about this long, and say whether more is waiting.

        Raises `FencedError` once another worker has one of the partitions.
        """
        more = False
        for number in list(self.assigned):
            self._collect(self.assigned[number])
            more |= self._process(self.assigned[number], seconds / len(self.assigned))
        self._add_tallies()
        self._start_commits()
        if time.monotonic() - self._housekeeping_at > HOUSEKEEPING_SECONDS:
            self._do_housekeeping()
        return more

    def flush(self) -> None:
        """Write every vehicle's last rows and its open trip, without waiting for silence."""
        for owned in list(self.assigned.values()):
            while owned.partition.flush_next_silent(END_OF_TIME_US):
                if self._buffered() > self._budget * EARLY_COMMIT and not self.wait_for_commits():
                    self._start_commit(max(self.assigned.values(), key=_output_bytes))
            owned.partition.end_trips(END_OF_TIME_US)

    def wait_for_commits(self) -> bool:
        """Wait for the running commits, and return whether there were any."""
        committing = [owned for owned in self.assigned.values() if owned.commit]
        for owned in committing:
            self._collect(owned, wait=True)
        return bool(committing)

    def release(self) -> Mapping[int, OwnedPartition]:
        """Commit every partition that is still ours, and stop working on all."""
        for owned in list(self.assigned.values()):
            with suppress(FencedError):
                self._collect(owned, wait=True)
                if owned.partition.changed:
                    self._start_commit(owned)
        for owned in list(self.assigned.values()):
            with suppress(FencedError):
                self._collect(owned, wait=True)
        released, self.assigned = self.assigned, {}
        self._released |= released
        self._add_tallies()
        self._report()
        return released

    def _add_tallies(self) -> None:
        metrics, work = self.context.metrics, self.context.buffers.work
        counts = np.frombuffer(work.bytes_of("samples"), np.int64).tolist()
        for counter, count in zip(
            [*metrics.samples.values(), metrics.solutions], [*counts, work.solutions], strict=True
        ):
            metrics.tallies[counter] += count
        work.samples, work.solutions = 0, 0  # type: ignore[assignment]
        metrics.add_tallies()

    def _room(self) -> int:
        present = sum(len(owned.partition.vehicles.entries) for owned in self.assigned.values())
        return self.context.settings.max_vehicles - present

    def _buffered(self) -> int:
        return sum(_output_bytes(owned) + owned.commit_bytes for owned in self.assigned.values())

    def _process(self, owned: OwnedPartition, seconds: float) -> bool:
        partition, merge, deadline = owned.partition, owned.merge, time.monotonic() + seconds
        if owned.new_keys:
            self._look_up(owned)
        most_bytes = partition.output.sink.size + self._budget - self._buffered()
        more, is_open = False, True
        while (
            is_open
            and not more
            and partition.output.sink.size < most_bytes
            and partition.outbox.size < MOST_OUTBOX_BYTES
        ):
            is_open = not partition.take_usual(merge) or partition.take_next(merge)
            more = is_open and time.monotonic() > deadline
        partition.note_taken(merge)
        partition.publish_positions(merge.is_behind())
        if partition.changed:
            owned.changed_at = min(owned.changed_at, time.monotonic())
        return more

    def _look_up(self, owned: OwnedPartition) -> None:
        vehicle_ids = []
        for message in owned.new_keys.values():
            with suppress(Refusal):
                vehicle_ids.append(vehicle_id_in(message))
        owned.new_keys.clear()
        owned.partition.vehicles.look_up(vehicle_ids)

    def _start_commits(self) -> None:
        """Start the due commits, only as many as can run: each holds a copy of its states."""
        free = [owned for owned in self.assigned.values() if owned.commit is None]
        slots = COMMITS_AT_ONCE - (len(self.assigned) - len(free))
        due_at = time.monotonic() - self.context.settings.checkpoint_seconds
        due = [owned for owned in free if owned.snapshot_at <= due_at and owned.partition.changed]
        due.sort(key=lambda owned: owned.snapshot_at)
        if slots > 0 and sum(map(_output_bytes, free)) > self._budget * EARLY_COMMIT:
            fullest = max(free, key=_output_bytes)
            can_wait = fullest.snapshot_at > due_at and _may_stage(fullest)
            (self._start_staging if can_wait else self._start_commit)(fullest)
            return
        for owned in due[: max(slots, 0)]:
            self._start_commit(owned)

    def _start_staging(self, owned: OwnedPartition) -> None:
        """Make room without a checkpoint, which in a large fleet costs as much as the rows."""
        log, sink = owned.commit_log, owned.partition.output.take_rows()
        name = layout.commit_name(log.partition, log.sequence + 1, early=True)
        owned.has_staged, owned.commit_bytes = True, sink.size
        owned.commit = self._committer.submit(log.stage, sink.files(name, self.context.buckets))

    def _start_commit(self, owned: OwnedPartition) -> None:
        snapshot = take_snapshot(
            owned.partition, owned.commit_log.sequence + 1, self.context.buckets
        )
        owned.snapshot_at, owned.commit_bytes = time.monotonic(), snapshot.size
        owned.has_staged = False
        owned.commit_changed_at, owned.changed_at = owned.changed_at, math.inf
        owned.commit = self._committer.submit(self._commit, owned, snapshot)

    def _commit(self, owned: OwnedPartition, snapshot: PartitionSnapshot) -> None:
        metrics = self.context.metrics
        with metrics.commit_seconds.time():
            owned.commit_log.commit(snapshot.content, snapshot.files, snapshot.delete)
        owned.committed = snapshot.offsets
        metrics.commits.inc()

    def _collect(self, owned: OwnedPartition, wait: bool = False) -> None:
        if owned.commit is None or not (wait or owned.commit.done()):
            return
        try:
            owned.commit.result()
        except FencedError:
            logs.warning("partition_lost", partition=owned.partition.number)
            self.context.metrics.fenced.inc()
            del self.assigned[owned.partition.number]
            raise
        owned.commit, owned.commit_bytes, owned.commit_changed_at = None, 0, math.inf
        release_snapshot(owned.partition)

    def _do_housekeeping(self) -> None:
        self._housekeeping_at, context = time.monotonic(), self.context
        if self._resets is None or self._resets.done():
            context.resets = self._resets.result() if self._resets else context.resets
            self._resets = self._committer.submit(eviction.reset_requests, context.store)
        for owned in self.assigned.values():
            partition = owned.partition
            if (
                next(partition.vehicles.idle(partition.now_us), None)
                or partition.spills.last_needed
            ):
                partition.changed = True
            partition.carry_out_resets()
            for entry in list(partition.vehicles.silent.values()):
                partition.alert_on_silence(entry)
            partition.end_trips(partition.now_us)
        self._report()

    def _report(self) -> None:
        metrics, assigned = self.context.metrics, self.assigned.values()
        tables = [owned.partition.vehicles for owned in assigned]
        gauges.report(tables, metrics, self.context.settings.max_alert_series)
        metrics.partitions.set(len(assigned))
        metrics.buffered.set(self._buffered())
        oldest = min(
            (min(owned.changed_at, owned.commit_changed_at) for owned in assigned), default=math.inf
        )
        metrics.uncommitted.set_function(lambda: max(time.monotonic() - oldest, 0.0))
