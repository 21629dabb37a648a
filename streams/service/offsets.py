"""Where to resume each topic, given a checkpoint and what Kafka still holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition

from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.kafka import batches, connection
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.worker.context import Context


@dataclass(frozen=True)
class Log:
    """What Kafka holds of one topic's partition."""

    start: int
    is_another: bool  # recreated or truncated, so the checkpoint's offset does not apply


def _last_read(saved: Saved) -> int:
    """The offset of the last message. Transactions may have taken others after it."""
    return int(saved.get("last", saved["next"] - 1))


async def _still_holds(settings: Settings, topic: TopicPartition, saved: Saved) -> bool:
    """Fetches the last message that was read, to see whether it is the same one."""
    last = _last_read(saved)
    async with connection.connected(settings, AIOKafkaConsumer, auto_offset_reset="none") as reader:
        reader.assign([topic])
        reader.seek(topic, last)
        if saved["next"] > (await reader.end_offsets([topic]))[topic]:
            return False
        while await reader.position(topic) <= last:
            for record in (await reader.getmany(timeout_ms=100, max_records=1)).get(topic, ()):
                return bool((record.offset, record.timestamp) == (last, saved["appended_ms"]))
    return False


async def inspect(
    consumer: Any, context: Context, number: int, names: Sequence[str], offsets: Saved
) -> dict[str, Log]:
    topics = {sensor: TopicPartition(context.settings.topic(sensor), number) for sensor in names}
    offsets = {sensor: saved for sensor, saved in offsets.items() if sensor in names}
    starts = await consumer.beginning_offsets(list(topics.values()))
    ends = await consumer.end_offsets(list(topics.values()))
    times = {topics[sensor]: max(saved["appended_ms"] or 0, 0) for sensor, saved in offsets.items()}
    found = await consumer.offsets_for_times(times) if times else {}

    async def is_another(topic: TopicPartition, saved: Saved) -> bool:
        if _last_read(saved) < starts[topic]:  # retention has left nothing to compare
            return False
        # A message's time usually leads back to it, but not where stamps are out of order.
        then = found.get(topic)
        if then and then.timestamp == saved["appended_ms"] and saved["next"] <= ends[topic]:
            return False
        with batches.limited():  # as objects, and not as a run
            return not await _still_holds(context.settings, topic, saved)

    return {
        sensor: Log(starts[topic], sensor in offsets and await is_another(topic, offsets[sensor]))
        for sensor, topic in topics.items()
    }


def resume_at(
    context: Context, number: int, offsets: Saved, found: dict[str, Log], stepped_back: bool
) -> dict[str, int]:
    settings, positions = context.settings, {}
    for sensor, log in found.items():
        following = offsets.get(sensor, {}).get("next", 0)
        where = f"partition {number} of {settings.topic(sensor)}"
        if log.is_another and not settings.accept_recreated_topics:
            raise FleetfuseError(
                f"{where} is not the one that {settings.store} was read from: the topic was "
                "recreated or cut short, or this is another cluster. To read it from its start and "
                "keep the vehicles' states, run once with --set accept_recreated_topics=true"
            )
        if stepped_back and following < log.start:
            raise FleetfuseError(
                f"the newest checkpoint of {where} is damaged, and Kafka no longer has the "
                "messages since the one before; restore it from a backup, or start a new store"
            )
        if log.is_another:
            logs.warning("topic_recreated", topic=settings.topic(sensor), partition=number)
        elif sensor in offsets and following < log.start:
            count = log.start - following
            detail = f"retention deleted offsets {following} to {log.start - 1} of {where} unread"
            logs.error("messages_lost", count=count, detail=detail)
            context.metrics.lost[sensor].inc(count)
        positions[sensor] = log.start if log.is_another else max(following, log.start)
    return positions
