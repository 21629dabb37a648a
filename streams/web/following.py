"""Reading the output topics into the map's fleet."""

import asyncio
from collections.abc import Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.kafka import batches, connection
from fleetfuse.streams.kafka.errors import UnreachableError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.web.fleet import Fleet

RECORDS_AT_ONCE = 5000  # between which the event loop serves the browsers
PROBE_SECONDS = 1.0  # between checks that Kafka still answers
PROBE_TIMEOUT_SECONDS = 5.0  # without an answer, after which the map says that it is cut off
RECONNECT_SECONDS = 1.0  # between attempts, so that a lasting fault is no busy loop

Offsets = Mapping[tuple[str, int], int]  # by topic and partition


async def _read(fleet: Fleet, consumer: Any, positions: str, starts: Offsets) -> None:
    """Read positions and alerts into the fleet for about `PROBE_SECONDS`."""
    until = asyncio.get_running_loop().time() + PROBE_SECONDS
    while asyncio.get_running_loop().time() < until:
        fetched = await consumer.getmany(timeout_ms=500, max_records=RECORDS_AT_ONCE)
        records = [record for batch in fetched.values() for record in batch]
        for record in records:
            if record.offset < starts.get((record.topic, record.partition), 0):
                continue
            if record.topic == positions:
                fleet.see_position(record.key, record.value, (record.timestamp or 0) / 1000)
            else:
                fleet.see_alert(record.value)
        await asyncio.sleep(0 if len(records) == RECORDS_AT_ONCE else 0.1)


async def _answers(consumer: Any) -> bool:
    """Whether Kafka answers. A consumer that is cut off looks like one on quiet topics."""
    if not (assigned := list(consumer.assignment())):
        return False
    try:
        await asyncio.wait_for(consumer.end_offsets(assigned), PROBE_TIMEOUT_SECONDS)
    except TimeoutError:
        return False
    return True


async def _follow_while_connected(fleet: Fleet, settings: Settings, starts: Offsets) -> None:
    positions = settings.topic("positions")
    async with connection.connected(
        settings, AIOKafkaConsumer, auto_offset_reset="earliest"
    ) as consumer:
        consumer.subscribe([positions, settings.topic("alerts")])
        fleet.following = True
        while fleet.following or await connection.any_broker_answers(
            consumer, PROBE_TIMEOUT_SECONDS
        ):
            await _read(fleet, consumer, positions, starts)
            fleet.following = await _answers(consumer)
    raise UnreachableError("no broker answers")


async def follow(fleet: Fleet, settings: Settings, starts: Offsets | None = None) -> None:
    """Read both topics in no group, for ever: from their start, or from these offsets."""
    while True:
        try:
            with batches.limited():
                await _follow_while_connected(fleet, settings, starts or {})
        except FleetfuseError as error:
            fleet.following = False
            logs.warning("kafka_unreachable", detail=str(error))
            await asyncio.sleep(RECONNECT_SECONDS)
