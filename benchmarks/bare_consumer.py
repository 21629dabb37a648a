"""aiokafka with its defaults, which fetches a backlog and does nothing with it."""

import asyncio
import sys
import time

from aiokafka import AIOKafkaConsumer


async def fetch(address: str, group: str, messages: int, topics: list[str]) -> float:
    """CPU-seconds for each message, from the end of the first fetch."""
    options = {"bootstrap_servers": address, "group_id": group, "auto_offset_reset": "earliest"}
    async with AIOKafkaConsumer(*topics, **options) as consumer:

        async def count_next() -> int:
            return sum(map(len, (await consumer.getmany(timeout_ms=1000)).values()))

        while not (first := await count_next()):
            pass
        if first > messages / 2:
            raise SystemExit("the backlog is too short: one fetch held most of it")
        began, fetched = time.process_time(), first
        while fetched < messages:
            fetched += await count_next()
        return (time.process_time() - began) / (fetched - first)


if __name__ == "__main__":
    address, group, messages, *topics = sys.argv[1:]
    print(asyncio.run(fetch(address, group, int(messages), topics)))
