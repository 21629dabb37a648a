"""Sending a fleet's messages in real time, cheaply enough to share a core with the broker.

It writes Kafka's Produce requests itself. A producer would choose what goes into a batch, and
would cost more than the broker does when each message is one.
"""

import itertools
import socket
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from aiokafka.errors import for_code
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from benchmarks.load import TICKS, TOPICS, Fleet
from fleetfuse.schemas.messages import CONTENT_TYPES
from fleetfuse.streams.runtime.settings import Settings

PRODUCE, VERSION, ALL_REPLICAS, TIMEOUT_MS, NULL = 0, 3, -1, 30_000, -1
MOST_BATCH_BYTES = 2**20
OUTCOME = struct.Struct(">ihqq")  # of a batch: partition, error, first offset and time of append

Place = tuple[str, int]  # a topic and a partition


def _request(batches: dict[Place, bytes]) -> bytes:
    """A request may hold one batch for each partition."""
    topics = defaultdict(list)
    for (topic, partition), batch in batches.items():
        topics[topic.encode()].append(struct.pack(">ii", partition, len(batch)) + batch)
    header = struct.pack(">hhih", PRODUCE, VERSION, 0, NULL)  # the client has no name
    parts = [header, struct.pack(">hhii", NULL, ALL_REPLICAS, TIMEOUT_MS, len(topics))]
    for name, each in topics.items():
        parts += [struct.pack(f">h{len(name)}si", len(name), name, len(each)), *each]
    return b"".join([struct.pack(">i", sum(map(len, parts))), *parts])


def _appends(answers: BinaryIO) -> Iterator[tuple[Place, int]]:
    """When the broker appended each batch of the next request, in ms. Raises if it did not."""
    answer = answers.read(*struct.unpack(">i", answers.read(4)))
    (topics,), at = struct.unpack_from(">4xi", answer), 8
    for _ in range(topics):
        (size,) = struct.unpack_from(">h", answer, at)
        name, count = struct.unpack_from(f">{size}si", answer, at + 2)
        start = at + 2 + size + 4
        at = start + count * OUTCOME.size
        for partition, error, _, appended_ms in OUTCOME.iter_unpack(answer[start:at]):
            if error:
                raise for_code(error)(f"{name.decode()}, partition {partition}")
            yield (name.decode(), partition), appended_ms


class Sender:
    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        self.fleet, self.began = fleet, time.time()
        self.sent = 0  # messages, which are the fleet's first
        self.appended_ms = np.zeros(len(fleet.messages), np.int64)
        self.stop = threading.Event()
        self._address = settings.bootstrap_servers
        self._topics = [settings.topic(name) for name in TOPICS]
        self._headers = [("content-type", CONTENT_TYPES[fleet.load.encoding])]

    def run(self) -> None:
        """Returns when all is sent, or once `stop` is set."""
        host, _, port = self._address.rpartition(":")
        ticks = self.fleet.messages["tick"]
        ends = np.searchsorted(ticks, np.arange(ticks[-1] + 1), "right").tolist()
        with socket.create_connection((host, int(port))) as link, link.makefile("rb") as answers:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for tick, end in enumerate(ends):
                if self.stop.wait(self.began + tick / TICKS - time.time()):
                    return
                for request in self._requests(self.sent, end):
                    link.sendall(_request({p: self._batch(each) for p, each in request.items()}))
                    for place, appended_ms in _appends(answers):
                        for number, _, _ in request[place]:
                            self.appended_ms[number] = appended_ms
                self.sent = end

    def _requests(self, start: int, end: int) -> Iterator[dict[Place, list[tuple[int, int, int]]]]:
        """For each of a request's batches, its messages' numbers, vehicles and values."""
        places = defaultdict(list)
        for number, message in enumerate(self.fleet.messages[start:end].tolist(), start):
            _, topic, partition, vehicle, value, _ = message
            places[self._topics[topic], partition].append((number, vehicle, value))
        if self.fleet.load.own_batches:
            for turn in itertools.zip_longest(*places.values()):
                yield {place: [one] for place, one in zip(places, turn, strict=True) if one}
        elif places:
            yield places

    def _batch(self, messages: list[tuple[int, int, int]]) -> bytes:
        builder = DefaultRecordBatchBuilder(2, 0, 0, NULL, NULL, NULL, MOST_BATCH_BYTES)
        keys, values, now_ms = self.fleet.keys, self.fleet.values, int(time.time() * 1000)
        for offset, (_, vehicle, value) in enumerate(messages):
            if not builder.append(offset, now_ms, keys[vehicle], values[value], self._headers):
                raise OverflowError("a tick does not fit in one batch")
        return builder.build()

    def lateness(self, start: int, end: int) -> float:
        """The longest that one of these messages was appended after it was due, in seconds."""
        due = self.began + self.fleet.messages["tick"][start:end] / TICKS
        return float((self.appended_ms[start:end] / 1000 - due).max())

    def lag(self, handled: int) -> float:
        """How far behind the broker a reader is that has handled this many messages, in seconds."""
        return time.time() - self.appended_ms[handled] / 1000 if handled < self.sent else 0.0
