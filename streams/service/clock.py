"""The broker's time, by which waiting and silence are judged."""

import math
import time
from collections.abc import Sequence
from typing import Any

from fleetfuse.schemas.screening import EARLIEST_US
from fleetfuse.streams.kafka.messages import Message, Restamped
from fleetfuse.streams.kafka.records import LOG_APPEND_TIME
from fleetfuse.streams.runtime import logs


class BrokerClock:
    """A lower bound on the broker's time that does not depend on this machine's wall clock."""

    def __init__(self) -> None:
        self._ahead_ms = -math.inf

    def saw(self, time_ms: float) -> None:
        if time_ms:
            self._ahead_ms = max(self._ahead_ms, time_ms - time.monotonic() * 1000)

    def now_ms(self) -> float:
        """Zero until a message has been seen."""
        return max(time.monotonic() * 1000 + self._ahead_ms, 0.0)

    def stamped(self, records: Sequence[Any]) -> Sequence[Message]:
        """Fetched records, each with a time at which the broker can have received it."""
        if any(record.timestamp_type != LOG_APPEND_TIME for record in records):
            records = self._without_impossible_times(records)
        self.saw(records[-1].timestamp)
        return records

    def _without_impossible_times(self, records: Sequence[Any]) -> list[Message]:
        """Replace impossible stamps, so that one wrong clock makes no other vehicle seem silent."""
        detail = (
            "the topic keeps the producers' time stamps, so their clocks decide what is late; "
            "set message.timestamp.type=LogAppendTime on it"
        )
        logs.warning("create_time_stamps", reason=records[0].topic, detail=detail)
        wall_ms = time.time_ns() // 1_000_000
        last_ms, messages = round(self.now_ms()) or wall_ms, list[Message]()
        for record in records:
            if EARLIEST_US // 1000 <= (record.timestamp or 0) <= wall_ms:
                last_ms = record.timestamp
                messages.append(record)
            else:
                messages.append(Restamped(record, last_ms))
        return messages
