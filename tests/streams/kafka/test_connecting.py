"""Brokers that hang, or that cannot be reached where they say they are."""

import asyncio
import gc
import socket
import struct
from contextlib import asynccontextmanager

import pytest
from aiokafka import AIOKafkaConsumer

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.kafka.broker import free_port
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.web.fleet import Fleet
from fleetfuse.streams.web.server import follow
from tests.harness.cluster import wait_until


@pytest.fixture
def hanging():
    """A server that takes connections and says nothing."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def address_of(server):
    return f"127.0.0.1:{server.getsockname()[1]}"


async def test_a_bootstrap_server_that_hangs_is_passed_over(broker, hanging):
    servers = f"{address_of(hanging)},{broker.address},127.0.0.1:{free_port()}"
    settings = load_settings(bootstrap_servers=servers, connect_seconds=0)

    for _ in range(10):
        async with connection.admin(settings) as admin:
            assert (await admin.describe_cluster())["brokers"]


@asynccontextmanager
async def misadvertised(broker, dead_port):
    """A way to the broker on which it says that it is at a port where nothing listens."""

    async def relay(reader, writer):
        own, wrong = (b"127.0.0.1" + struct.pack(">i", port) for port in (broker.port, dead_port))
        answers, requests = await asyncio.open_connection("127.0.0.1", broker.port)
        while request := await reader.read(2**16):
            requests.write(request)
            size = await answers.readexactly(4)
            writer.write(
                size + (await answers.readexactly(int.from_bytes(size))).replace(own, wrong)
            )
        requests.close()

    async with await asyncio.start_server(relay, "127.0.0.1") as server:
        yield address_of(server.sockets[0])


async def test_an_advertised_address_that_cannot_be_reached_is_named(broker):
    async with misadvertised(broker, port := free_port()) as address:
        with pytest.raises(FleetfuseError, match=rf"127.0.0.1:{port}.* advertised.listeners"):
            await topics.check(load_settings(bootstrap_servers=address, connect_seconds=0))


def test_a_map_that_is_stopped_at_any_moment_of_its_start_closes_its_consumer(cluster, monkeypatch):
    made, build = [], AIOKafkaConsumer.__init__

    def note(consumer, **options):
        build(consumer, **options)
        made.append(consumer)

    async def stop_after(turns):
        following = asyncio.create_task(follow(Fleet(), cluster.settings))
        count = len(made)
        while len(made) == count:
            await asyncio.sleep(0)
        for _ in range(turns):
            await asyncio.sleep(0)
        following.cancel()
        await asyncio.gather(following, return_exceptions=True)

    monkeypatch.setattr(AIOKafkaConsumer, "__init__", note)
    for turns in (0, 3, 10, 30, 100, 1000):
        asyncio.run(stop_after(turns))
    gc.collect()

    assert [consumer._closed for consumer in made] == [True] * 6


@pytest.mark.parametrize("start", ["start", "start_map"])
def test_sigterm_ends_a_command_that_is_still_connecting(cluster, hanging, start):
    cluster.environment["FLEETFUSE_BOOTSTRAP_SERVERS"] = address_of(hanging)
    cluster.environment["FLEETFUSE_CONNECT_SECONDS"] = "9999"
    process = getattr(cluster, start)()
    hanging.settimeout(60)

    with hanging.accept()[0]:
        process.process.terminate()
        wait_until(lambda: process.process.poll() is not None, "the end", seconds=30)

    assert "nclosed" not in process.finish().log.read_text()
