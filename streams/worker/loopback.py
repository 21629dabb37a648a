"""A worker fed in process, with no broker: for the demo without Java, and for tests."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store.layout import bucket_for
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.worker.outbox import TOPICS, OutboxMessage
from fleetfuse.streams.worker.worker import Worker


@dataclass
class Record:
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


class Loopback:
    """Stands in for the broker: it gives input its offsets and stamps, and collects output."""

    def __init__(
        self, settings: Settings, partitions: int = 1, metrics: Metrics | None = None
    ) -> None:
        self.metrics = metrics or Metrics()
        self.worker = Worker(settings, Store(settings.store, create=True), self.metrics, partitions)
        self.worker.take(range(partitions))
        self.positions: dict[str, bytes] = {}  # the newest of each vehicle
        self.published: list[OutboxMessage] = []
        self._appended: dict[tuple[int, str], list[Record]] = defaultdict(list)
        self._offsets = Counter(
            {
                (number, sensor): saved["next"]
                for number, owned in self.worker.assigned.items()
                for sensor, saved in owned.partition.offsets.items()
            }
        )

    def append(
        self,
        sensor: str,
        key: bytes | None,
        value: bytes | None,
        time_ms: int,
        partition: int | None = None,
    ) -> None:
        if partition is None:
            partition = bucket_for((key or b"").decode(errors="replace"), len(self.worker.assigned))
        record = Record(self._offsets[partition, sensor], time_ms, key, value)
        self._appended[partition, sensor].append(record)
        self._offsets[partition, sensor] += 1

    def offer(self) -> None:
        """Give the worker what has been appended, as a fetch would."""
        while self._appended:
            where, records = self._appended.popitem()
            self.worker.offer(*where, records)

    def run_until(self, time_ms: int) -> None:
        """Let the broker's clock reach this time, and do all that is then due."""
        self.offer()
        assigned = self.worker.assigned.values()
        for owned in assigned:
            for sensor in INPUT_TOPICS:
                owned.merge.complete(sensor, time_ms)
        while True:
            more = self.worker.work(1.0)
            self._deliver()
            if (
                not more
                and not self.worker.wait_for_commits()
                and not any(len(owned.merge) for owned in assigned)
            ):
                return

    def close(self, flush: bool = True) -> None:
        if flush:
            self.worker.flush()
        self._deliver()
        self.worker.release()

    def _deliver(self) -> None:
        if taken := self.worker.context.positions.take():
            self.positions.update(zip(taken.vehicle_ids, taken.values, strict=True))
        for owned in self.worker.assigned.values():
            for topic in TOPICS:
                for number, message in owned.partition.outbox.pending(topic).items():
                    self.published.append(message)
                    owned.partition.outbox.remove(topic, number)
