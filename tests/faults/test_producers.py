"""Producers that do what Kafka allows and fleetfuse's own gateways never do."""

import asyncio
import json
import subprocess

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from fleetfuse.streams.kafka import connection
from tests.harness.cluster import Cluster, tool, wait_until
from tests.harness.fleets import drives, gateway_messages
from tests.harness.stores import assert_store_is_exact, read


@pytest.fixture
def cluster(broker, tmp_path):
    with Cluster(broker, tmp_path, partitions=1) as own:
        yield own


def fix(second):
    return json.dumps({"time_us": (1_700_000_000 + second) * 10**6, "lat": 48, "lon": 11}).encode()


def test_a_header_name_that_is_not_utf_8_harms_neither_worker_nor_map(cluster):
    def kcat(topic, value, *more):
        command = [tool("kcat"), "-P", "-b", cluster.settings.bootstrap_servers, "-k", "a"]
        command += ["-t", cluster.settings.topic(topic), "-H", b"ger\xe4t=1", *more]
        subprocess.run(command, input=value, check=True, timeout=60)

    kcat("positions", b"junk")
    kcat("gnss", fix(0) + b"\n" + fix(1))
    kcat("gnss", fix(2) + b" " * 1000, "-z", "zstd", "-H", "content-type=application/json")
    kcat("gnss", b"junk")
    page = cluster.start_map()
    cluster.drain()

    assert read(cluster.store, "raw/gnss").height == 3
    assert [record.value for record in cluster.consume("rejected")] == [b"junk"]
    wait_until(lambda: page.events("position_unreadable") and page.is_following(), "the map")
    page.stop()


def in_transactions(cluster, script):
    async def run():
        name = cluster.settings.group_id
        async with connection.producer(cluster.settings, transactional_id=name) as producer:

            async def send(sensor, key, value):
                await producer.send_and_wait(cluster.settings.topic(sensor), value, key)

            await script(producer, send)

    asyncio.run(run())


def test_aborted_transactions_are_not_stored_and_their_offsets_are_neither_lag_nor_loss(cluster):
    async def script(producer, send):
        for second, commit in enumerate((False, True, False, True, False)):
            await producer.begin_transaction()
            await send("gnss", b"a" if commit else b"aborted", fix(second))
            await (producer.commit_transaction() if commit else producer.abort_transaction())

    in_transactions(cluster, script)
    cluster.start("--until-idle", 1).finish(seconds=60)

    assert read(cluster.store, "raw/gnss")["vehicle_id"].to_list() == ["a", "a"]
    topic, group = TopicPartition(cluster.settings.topic("gnss"), 0), cluster.settings.group_id
    told = cluster.administer(lambda admin: admin.list_consumer_group_offsets(group))
    assert told[topic].offset == 10

    cluster.administer(lambda admin: admin.delete_records({topic: RecordsToDelete(9)}))
    assert not cluster.drain().events("messages_lost")


def test_an_open_transaction_does_not_make_the_messages_behind_it_late(cluster):
    fleet = drives(2, 20)
    worker = cluster.start(wait_seconds=1)
    worker.wait_for("partitions")

    async def script(producer, send):
        await producer.begin_transaction()
        await send("gnss", b"aborted", fix(0))
        await asyncio.sleep(1)
        await asyncio.to_thread(cluster.send, fleet)
        await asyncio.sleep(2.5)
        await producer.abort_transaction()

    in_transactions(cluster, script)
    worker.wait_for("messages_total", len(gateway_messages(fleet)))
    worker.wait_for("vehicles", 2, status="silent")

    assert not worker.stop().events("samples_late")
    assert_store_is_exact(cluster.store, fleet)
