"""Erasing one vehicle from Kafka, as far as Kafka allows."""

from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.runtime.settings import Settings


async def forget(settings: Settings, vehicle_id: str) -> dict[str, str]:
    """Withdraws the vehicle's position. Gives, for each other topic, how long it keeps messages."""
    partitions = await topics.check(settings)
    async with connection.producer(settings) as producer:
        for number in range(partitions["positions"]):  # all, in case their number has grown
            await producer.send_and_wait(
                settings.topic("positions"), None, vehicle_id.encode(), number
            )
    kept = {settings.topic(name): "an unknown time" for name in partitions if name != "positions"}
    async with connection.admin(settings) as admin:
        retentions = await topics.config_values(admin, kept, "retention.ms")
    for topic, retention_ms in retentions.items():
        days = int(retention_ms) / 86_400_000
        kept[topic] = "ever" if days < 0 else f"{days:.3g} days"
    return kept
