"""One partition's topics as a single stream, in the order in which the broker received them."""

from collections import deque
from collections.abc import Container, Sequence

from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.kafka.messages import Message, size_in_memory


class Topic:
    __slots__ = ("complete_ms", "messages", "sensor", "size", "sizes")

    def __init__(self, sensor: str) -> None:
        self.sensor = sensor
        self.messages: deque[Message] = deque()
        self.sizes: deque[int] = deque()
        self.size = 0  # bytes
        self.complete_ms = 0  # everything appended before this has been offered

    def drop(self) -> None:
        self.messages.popleft()
        self.size -= self.sizes.popleft()


class Merge:
    def __init__(self, slack_ms: int) -> None:
        """A topic that is complete to within `slack_ms` of the broker's time is not waited for."""
        self.topics = {sensor: Topic(sensor) for sensor in INPUT_TOPICS}
        self._slack_ms, self._recent_ms = slack_ms, 0

    def keep_only(self, names: Container[str]) -> None:
        """Wait for no topic that is not being fetched."""
        self.topics = {name: topic for name, topic in self.topics.items() if name in names}

    def __len__(self) -> int:
        return sum(len(topic.messages) for topic in self.topics.values())

    def offer(self, sensor: str, messages: Sequence[Message]) -> None:
        topic, sizes = self.topics[sensor], list(map(size_in_memory, messages))
        topic.messages.extend(messages)
        topic.sizes.extend(sizes)
        topic.size += sum(sizes)
        self.complete(sensor, messages[-1].timestamp)

    def complete(self, sensor: str, time_ms: int) -> None:
        topic = self.topics[sensor]
        topic.complete_ms = max(topic.complete_ms, time_ms)
        self._recent_ms = max(self._recent_ms, time_ms - self._slack_ms)

    def now_ms(self) -> int:
        """The time up to which every message has been taken."""
        return min(
            t.messages[0].timestamp if t.messages else t.complete_ms for t in self.topics.values()
        )

    def oldest_ms(self) -> int | None:
        return min(
            (t.messages[0].timestamp for t in self.topics.values() if t.messages), default=None
        )

    def next_topic(self) -> Topic | None:
        """The topic with the oldest message, or None if an older one may still be on its way."""
        first, first_ms, complete_ms = None, 1 << 62, 1 << 62
        for topic in self.topics.values():
            if not topic.messages:
                complete_ms = topic.complete_ms if topic.complete_ms < complete_ms else complete_ms
            elif topic.messages[0].timestamp < first_ms:
                first, first_ms = topic, topic.messages[0].timestamp
        return first if first_ms <= complete_ms or complete_ms >= self._recent_ms else None
