"""Where to resume each topic, given a checkpoint and what Kafka still holds."""

from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition

from schemas.errors import FleetfuseError
from schemas.tables import INPUTS
from streams import logs
from streams.worker.context import Context

Plain = dict[str, Any]


@dataclass(frozen=True)
class Log:
    """What Kafka holds of one topic's partition."""

    start: int
    end: int
    is_another: bool  # not the log that the checkpoint's offset counts in


async def inspect(consumer: Any, context: Context, number: int, offsets: Plain) -> dict[str, Log]:
    topics = {sensor: TopicPartition(context.settings.topic(sensor), number) for sensor in INPUTS}
    starts = await consumer.beginning_offsets(list(topics.values()))
    ends = await consumer.end_offsets(list(topics.values()))
    times = {topics[sensor]: saved["appended_ms"] for sensor, saved in offsets.items()}
    found = await consumer.offsets_for_times(times) if times else {}
    logs_found = {}
    for sensor, topic in topics.items():
        following, then = offsets.get(sensor, {}).get("next", 0), found.get(topic)
        # If the last message that was read is still there, its time leads back to it.
        moved = starts[topic] < following and (then is None or then.timestamp != times[topic])
        logs_found[sensor] = Log(starts[topic], ends[topic], following > ends[topic] or moved)
    return logs_found


def resume_at(
    context: Context, number: int, offsets: Plain, found: dict[str, Log], stepped_back: bool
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
