"""Erasing one vehicle from Kafka, as far as Kafka allows."""

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streams.kafka import connection, topics
from streams.settings import Settings


async def forget(settings: Settings, vehicle_id: str) -> dict[str, str]:
    """Withdraws the vehicle's position. Gives, for each other topic, how long it keeps messages."""
    partitions = await topics.check(settings)
    async with connection.producer(settings) as producer:
        for number in range(partitions["positions"]):  # all, in case their number has grown
            await producer.send_and_wait(
                settings.topic("positions"), None, vehicle_id.encode(), number
            )
    kept = {settings.topic(name): "an unknown time" for name in partitions if name != "positions"}
    resources = [
        ConfigResource(ConfigResourceType.TOPIC, topic, {"retention.ms": None}) for topic in kept
    ]
    async with connection.admin(settings) as admin:
        for response in await admin.describe_configs(resources):
            for *_, topic, entries in response.resources:
                for retention_ms in (int(entry[1]) for entry in entries):
                    kept[topic] = (
                        "ever" if retention_ms < 0 else f"{retention_ms / 86_400_000:.3g} days"
                    )
    return kept
