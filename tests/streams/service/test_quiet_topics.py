"""Topics with no messages are left out of most fetches."""

import asyncio
import sys
import time

from aiokafka import AIOKafkaConsumer, TopicPartition

from fleetfuse.streams.kafka import connection
from tests.harness.cluster import COMMAND
from tests.harness.fleets import PATIENT, drives, gateway_messages
from tests.harness.loopback import split_at
from tests.harness.stores import assert_store_is_exact

SOON_QUIET = "import fleetfuse.streams.service.progress as p; p.QUIET_SECONDS = 0.2; "


async def test_a_topic_that_is_left_unfetched_gives_its_messages_once_it_is_wanted(cluster):
    await asyncio.to_thread(cluster.produce, [(name, b"v", b"x", 0) for name in ("imu", "speed")])
    busy, left = (TopicPartition(cluster.settings.topic(name), 0) for name in ("imu", "speed"))
    async with connection.connected(cluster.settings, AIOKafkaConsumer) as consumer:
        connection.leave_unfetched(consumer, quiet := {left})
        consumer.assign([busy, left])
        consumer.seek(busy, 0)
        consumer.seek(left, 0)
        assert list(await consumer.getmany(timeout_ms=30_000)) == [busy]
        assert not await consumer.getmany(timeout_ms=700)
        quiet.clear()
        assert list(await consumer.getmany(timeout_ms=30_000)) == [left]


def test_topics_that_fall_quiet_between_messages_lose_none(cluster):
    fleet = drives(3, 40)
    worker = cluster.start(command=[sys.executable, "-c", SOON_QUIET + COMMAND[-1]], **PATIENT)
    worker.wait_for("partitions", 8)
    left, sent = gateway_messages(fleet), 0
    for seconds in (10, 25, 50):
        time.sleep(1)
        part, left = split_at(left, seconds)
        cluster.send_messages(part)
        worker.wait_for("messages_total", sent := sent + len(part))
    worker.stop()
    cluster.drain(**PATIENT)
    assert_store_is_exact(cluster.store, fleet)
