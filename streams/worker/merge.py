"""One partition's topics as a single stream, in the order in which the broker received them."""

from collections import deque
from collections.abc import Container, Sequence
from typing import Annotated

from fleetfuse.fusion.jit.compiler import entry_of, kernel
from fleetfuse.fusion.jit.memory import address_in, array_at
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.kafka.messages import Message
from fleetfuse.streams.kafka.runs import INDEX, ROW, Run, row_of

TOPIC_COUNT = len(INPUT_TOPICS)
NO_TOPIC = -1
END_OF_TIME_MS = 1 << 62
BEHIND_MS = 2000  # of the broker's time, beyond which the worker is catching up

index_at = array_at(INDEX)


class Cursor(Record):
    """A topic's index of the messages that were offered, and how many of them have been taken."""

    address: int
    count: int
    taken: int
    complete_ms: int  # everything appended before this has been offered


class Cursors(Record):
    recent_ms: int  # a topic that is complete up to here is not waited for
    topics: Annotated[Cursor, TOPIC_COUNT]


@kernel
def head(cursor: Cursor) -> Sample:
    return index_at(cursor.address, cursor.count)[cursor.taken]


@kernel
def next_topic(cursors: Cursors) -> tuple[int, int]:
    """The topic with the oldest message and its time, unless an older one may be on its way.

    Then `NO_TOPIC`, and the time up to which every message has been taken.
    """
    first, first_ms, complete_ms = NO_TOPIC, END_OF_TIME_MS, END_OF_TIME_MS
    for topic in range(TOPIC_COUNT):
        cursor = cursors.topics[topic]
        if cursor.taken == cursor.count:
            complete_ms = min(complete_ms, cursor.complete_ms)
        elif head(cursor).time_ms < first_ms:
            first, first_ms = topic, head(cursor).time_ms
    if first != NO_TOPIC and (first_ms <= complete_ms or complete_ms >= cursors.recent_ms):
        return first, first_ms
    return NO_TOPIC, complete_ms


_next_topic = entry_of(next_topic)


class Topic:
    """The messages of one topic that wait."""

    def __init__(self, sensor: str, cursor: Cursor) -> None:
        self.sensor, self.cursor = sensor, cursor
        self._index = b""
        self._runs: deque[Run] = deque()
        self._first = 0  # the place in the index at which the first run starts
        self._size = 0  # of the runs
        self._counted = 0  # of the messages taken, by `newly_taken`

    def __len__(self) -> int:
        return self.cursor.count - self.cursor.taken

    @property
    def size(self) -> int:
        """In bytes, about."""
        done = self._release()
        return self._size - (self._runs[0].size * done // len(self._runs[0]) if done else 0)

    def offer(self, runs: Sequence[Run]) -> None:
        cursor, parts = self.cursor, [run.index for run in runs]
        self._release()
        if len(self):
            parts.insert(0, self._index[cursor.taken * ROW.size :])
        self._index = b"".join(parts)
        self._first, self._counted = self._first - cursor.taken, self._counted - cursor.taken
        cursor.address, cursor.taken = address_in(self._index), 0
        cursor.count = len(self._index) // ROW.size
        self._runs += runs
        self._size += sum(run.size for run in runs)

    def message(self) -> Message:
        """The oldest."""
        done = self._release()
        return self._runs[0].message(done)

    def oldest_ms(self) -> int:
        return row_of(self._index, self.cursor.taken)[1]

    def drop(self) -> None:
        self.cursor.taken += 1

    def newly_taken(self) -> tuple[int, int, int] | None:
        """How many were taken since the last call, and the offset and logged time of the last."""
        taken = self.cursor.taken
        if taken == self._counted:
            return None
        count, self._counted = taken - self._counted, taken
        offset, _, logged_ms = row_of(self._index, taken - 1)[:3]
        return count, offset, logged_ms

    def _release(self) -> int:
        """Let go of the runs that are done. Gives how much of the next has been taken."""
        while self._runs and self._first + len(self._runs[0]) <= self.cursor.taken:
            run = self._runs.popleft()
            self._first, self._size = self._first + len(run), self._size - run.size
        return self.cursor.taken - self._first


class Merge:
    def __init__(self, slack_ms: int) -> None:
        """A topic that is complete to within `slack_ms` of the broker's time is not waited for."""
        self.cursors, self._slack_ms = Cursors(), slack_ms
        self.unfetched_ms = 0  # up to when Kafka may have messages that were not offered yet
        self._all = list(map(Topic, INPUT_TOPICS, self.cursors.topics))
        self.topics = {topic.sensor: topic for topic in self._all}

    def keep_only(self, names: Container[str]) -> None:
        """Wait for no topic that is not being fetched."""
        for name in [name for name in self.topics if name not in names]:
            self.topics.pop(name).cursor.complete_ms = END_OF_TIME_MS

    def __len__(self) -> int:
        return sum(map(len, self._all))

    def offer(self, sensor: str, runs: Sequence[Run]) -> None:
        self.topics[sensor].offer(runs)
        self.complete(sensor, row_of(runs[-1].index, -1)[1])

    def complete(self, sensor: str, time_ms: int) -> None:
        cursor = self.topics[sensor].cursor
        if time_ms > cursor.complete_ms:
            cursor.complete_ms = time_ms
            self.cursors.recent_ms = max(self.cursors.recent_ms, time_ms - self._slack_ms)

    def oldest_ms(self) -> int | None:
        return min((topic.oldest_ms() for topic in self._all if len(topic)), default=None)

    def next_topic(self) -> tuple[Topic | None, int]:
        """As the kernel of this name."""
        number, time_ms = _next_topic(self.cursors)
        return None if number == NO_TOPIC else self._all[number], time_ms

    def is_behind(self) -> bool:
        """Whether the logs go on much further than the last message that was taken."""
        newest_ms = max(self.cursors.recent_ms + self._slack_ms, self.unfetched_ms)
        return newest_ms - _next_topic(self.cursors)[1] > BEHIND_MS
