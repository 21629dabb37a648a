"""How far a worker has fetched each of its logs, and how far they go."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.service.clock import BrokerClock
from fleetfuse.streams.worker.merge import Topic
from fleetfuse.streams.worker.worker import Worker

PAUSE_BYTES, RESUME_BYTES = 3 * 2**20, 2**20  # of one topic's partition that wait to be merged
# Most fleets leave most topics empty, and asking for an empty log costs as much as for a busy one.
QUIET_SECONDS = 10.0  # without a message, after which a log is fetched only once its end moves
REFRESH_MS = 1500  # or after this long: only a fetch shows a transaction that is still open


class End(NamedTuple):
    offset: int  # of the last stable message, plus one
    time_ms: int  # nothing earlier can still follow it; zero if that is not known


class Progress:
    """The fetch positions and end offsets of one assignment of partitions."""

    def __init__(
        self,
        consumer: Any,
        worker: Worker,
        clock: BrokerClock,
        positions: Mapping[int, Mapping[str, int]],
    ) -> None:
        self._consumer, self._worker, self._clock = consumer, worker, clock
        topic_of = worker.context.settings.topic
        self._sensors = {topic_of(sensor): sensor for sensor in INPUT_TOPICS}
        self._next = {  # the next offset to fetch
            TopicPartition(topic_of(sensor), number): offset
            for number, offsets in positions.items()
            for sensor, offset in offsets.items()
        }
        for number, offsets in positions.items():
            worker.assigned[number].merge.keep_only(offsets)
        self._ends: dict[TopicPartition, End] = {}
        self._busy_at = self._probed_at = time.monotonic()
        self._heard_at = dict.fromkeys(self._next, self._busy_at)
        self._quiet: set[TopicPartition] = set()
        self._has_new_ends = False
        connection.leave_unfetched(consumer, self._quiet)

    def is_empty(self) -> bool:
        return not self._next

    def idle_seconds(self) -> float:
        """How long there is known to have been nothing to do."""
        return self._probed_at - self._busy_at

    def seek(self) -> None:
        """Fetch again whatever the consumer delivered and `offer` did not get."""
        for topic in self._next.keys() & self._consumer.assignment():
            self._consumer.seek(topic, self._next[topic])

    async def probe(self) -> None:
        """Learn where each log ends: it is how an empty topic is told from a slow one."""
        time_ms, started = int(self._clock.now_ms()), time.monotonic()
        ends = await self._consumer.end_offsets(list(self._next)) if self._next else {}
        owned = self._consumer.assignment()
        self._quiet.clear()
        for topic, end in ends.items():
            is_settled = topic in owned and not self._may_be_in_transaction(topic)
            self._ends[topic] = End(end, time_ms if is_settled else 0)
            if self._next[topic] < end:
                self._busy_at = self._heard_at[topic] = time.monotonic()
            elif is_settled and self._is_quiet(topic):
                self._quiet.add(topic)
        self._probed_at, self._has_new_ends = started, True

    def _is_quiet(self, topic: TopicPartition) -> bool:
        return bool(
            time.monotonic() - self._heard_at[topic] > QUIET_SECONDS
            and time.time() * 1000 - self._consumer.last_poll_timestamp(topic) < REFRESH_MS
            and not len(self._waiting(topic))
        )

    def _waiting(self, topic: TopicPartition) -> Topic:
        return self._worker.assigned[topic.partition].merge.topics[self._sensors[topic.topic]]

    def _may_be_in_transaction(self, topic: TopicPartition) -> bool:
        """An open transaction hides later messages, so the partition's other topics wait."""
        stable = self._consumer.last_stable_offset(topic)
        return stable is None or bool(stable < self._consumer.highwater(topic))

    async def offer(self, fetched: Mapping[TopicPartition, Sequence[Any]]) -> tuple[int, int]:
        """Give the worker what was fetched. Returns the number of those messages, and the lag."""
        count = 0
        for topic, records in fetched.items():
            sensor, stamped = self._sensors[topic.topic], self._clock.stamped(records)
            count += self._worker.offer(topic.partition, sensor, stamped, self._next[topic])
            self._next[topic], self._heard_at[topic] = records[-1].offset + 1, time.monotonic()
        lag = 0
        for owned in self._worker.assigned.values():
            owned.merge.unfetched_ms = 0
        topics = self._ends.keys() - (() if self._has_new_ends else self._quiet)
        self._has_new_ends = False
        for topic in topics:
            owned, sensor = self._worker.assigned[topic.partition], self._sensors[topic.topic]
            end = self._ends[topic]
            if self._next[topic] < end.offset:
                # Aborted messages and a transaction's marker take offsets, and are not delivered.
                self._next[topic] = await self._consumer.position(topic)
            if self._next[topic] >= end.offset:
                owned.merge.complete(sensor, end.time_ms)
            else:
                owned.merge.unfetched_ms = time.time_ns() // 1_000_000
            if not (waiting := len(owned.merge.topics[sensor])):
                owned.partition.skip_to(sensor, self._next[topic])
            lag += max(end.offset - self._next[topic], 0) + waiting
        if lag or fetched:
            self._busy_at = time.monotonic()
        behind = (owned.merge.oldest_ms() for owned in self._worker.assigned.values())
        oldest_ms = min((ms for ms in behind if ms), default=math.inf)
        self._worker.context.metrics.lag.measure(lag, max(time.time() - oldest_ms / 1000, 0.0))
        return count, lag

    def regulate(self) -> None:
        """Back-pressure: what the worker cannot take yet stays in Kafka."""
        if any(len(owned.merge) for owned in self._worker.assigned.values()):
            self._busy_at = time.monotonic()  # however long the turn of work took
        for topic in (self._next.keys() - self._quiet) & self._consumer.assignment():
            if (size := self._waiting(topic).size) > PAUSE_BYTES:
                self._consumer.pause(topic)
            elif size < RESUME_BYTES:
                self._consumer.resume(topic)
