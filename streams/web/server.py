"""`fleetfuse map`: following the output topics, and serving what they say."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn
from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaError

from schemas.errors import FleetfuseError, InputError
from streams import logs
from streams.kafka import connection, topics
from streams.settings import Settings
from streams.signals import stop_on_signals
from streams.store.objects import Store
from streams.web.access import is_loopback
from streams.web.api import create_app
from streams.web.fleet import Fleet

TICK_SECONDS = 1.0
SHORTEST_TOKEN = 16


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the caller's to handle


def _listen(settings: Settings) -> socket.socket:
    host, token = settings.map_host, settings.map_token
    if not is_loopback(host) and len(token.get_secret_value() if token else "") < SHORTEST_TOKEN:
        raise InputError(
            f"positions are personal data, so serving them on {host} needs a token; "
            f"set FLEETFUSE_MAP_TOKEN to {SHORTEST_TOKEN} or more random characters"
        )
    try:
        return socket.create_server(
            (host, settings.map_port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise FleetfuseError(
            f"cannot serve the map on {host}:{settings.map_port}: {error.strerror}; "
            "choose another --port"
        ) from None


@contextlib.asynccontextmanager
async def serving(fleet: Fleet, settings: Settings, store: Store | None) -> AsyncIterator[str]:
    """Gives the page's address."""

    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            fleet.tick()

    with _listen(settings) as listener:
        # No access log: addresses hold vehicle ids, and once the token.
        app = create_app(fleet, settings, store)
        server = _Server(
            uvicorn.Config(
                app,
                lifespan="off",
                ws="none",
                log_config=None,
                access_log=False,
                timeout_graceful_shutdown=2,
            )
        )
        logging.getLogger("uvicorn.error").addFilter(
            lambda record: "without completing" not in str(record.msg)
        )
        running, ticking = (
            asyncio.create_task(server.serve([listener])),
            asyncio.create_task(keep_ticking()),
        )
        host = f"[{settings.map_host}]" if ":" in settings.map_host else settings.map_host
        try:
            yield f"http://{host}:{listener.getsockname()[1]}/"
        finally:
            ticking.cancel()
            for client in list(fleet.clients):
                fleet.drop(client)
            server.should_exit = True
            await running


async def follow(fleet: Fleet, settings: Settings) -> None:
    """Read both topics from their start, in no group, for ever."""
    positions = settings.topic("positions")
    while True:
        try:
            async with connection.connected(
                settings, AIOKafkaConsumer, auto_offset_reset="earliest"
            ) as consumer:
                consumer.subscribe([positions, settings.topic("alerts")])
                fleet.following = True
                while True:
                    batches = await consumer.getmany(timeout_ms=500, max_records=5000)
                    for record in (record for batch in batches.values() for record in batch):
                        if record.topic == positions:
                            fleet.see_position(record.key, record.value, record.timestamp / 1000)
                        else:
                            fleet.see_alert(record.value)
                    await asyncio.sleep(0 if sum(map(len, batches.values())) == 5000 else 0.1)
        except (KafkaError, FleetfuseError) as error:
            fleet.following = False
            logs.warning("kafka_unreachable", detail=str(error))
            await asyncio.sleep(1)


async def run_map(settings: Settings) -> None:
    fleet, stop = Fleet(), stop_on_signals()
    store = Store(settings.store) if "store" in settings.model_fields_set else None
    async with serving(fleet, settings, store) as address:
        await topics.check(settings)
        following = asyncio.create_task(follow(fleet, settings))
        print(f"The map is at {address}", flush=True)
        await stop.wait()
        following.cancel()
        await asyncio.gather(following, return_exceptions=True)
