"""aiokafka's clients, connected for the length of a block.

Here and in `batches`, fleetfuse reaches into aiokafka's private parts. That is why its version has
an upper bound.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Set
from types import SimpleNamespace
from typing import Any, TypeVar

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.kafka import bootstrap, credentials
from fleetfuse.streams.kafka.errors import UnreachableError, explain
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

Client = TypeVar("Client")

BATCH_BYTES = 2**19  # of a producer's batch; half of what a broker takes by default
METADATA_AGE_MS = 15_000  # so that new partitions are seen soon
RETRY_SECONDS = 0.5  # between attempts to connect
CLOSE_SECONDS = 3.0  # that a caller waits for a client to close
RELOAD_SECONDS = 1.0  # between looks at the files of credentials

_closing: set[asyncio.Task[None]] = set()  # the event loop holds its tasks only weakly


def _transport(client: Any) -> Any:
    """The `AIOKafkaClient` that holds a producer's, consumer's or admin's connections."""
    return client.client if isinstance(client, AIOKafkaProducer) else client._client


async def _close(client: Any) -> None:
    """Close a client. With no broker that takes long, and finishes in the background."""

    async def close() -> None:
        try:
            with contextlib.suppress(KafkaError):
                await (client.stop() if hasattr(client, "stop") else client.close())
        finally:
            await _transport(client).close()

    _closing.add(task := asyncio.create_task(close()))
    task.add_done_callback(_closing.discard)
    await asyncio.wait([task], timeout=CLOSE_SECONDS)


async def _start(settings: Settings, kind: Callable[..., Any], more: dict[str, Any]) -> Any:
    login = credentials.login(settings) | {"client_id": "fleetfuse"}
    broker = await bootstrap.find_broker(settings, login)
    client = kind(
        bootstrap_servers=str(broker.address), metadata_max_age_ms=METADATA_AGE_MS, **login, **more
    )
    if isinstance(client, AIOKafkaAdminClient):  # it would ask any broker, even one that is down
        _transport(client).get_random_node = lambda: broker.node_id
    try:
        async with asyncio.timeout(bootstrap.ANSWER_SECONDS):
            await client.start()
    except BaseException as error:
        await _close(client)
        if isinstance(error, KafkaError | OSError):
            raise UnreachableError(f"Kafka at {broker.address} stopped answering") from None
        raise
    return client


async def _start_patiently(
    settings: Settings, kind: Callable[..., Any], more: dict[str, Any]
) -> Any:
    deadline = time.monotonic() + settings.connect_seconds
    with logs.silenced("aiokafka"):  # a failure is reported once, by its exception
        while True:
            try:
                return await _start(settings, kind, more)
            except UnreachableError:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(RETRY_SECONDS)


async def _reload_credentials(client: Any, settings: Settings, used: list[bytes | None]) -> None:
    """Open connections stay as they are. New ones use the password or certificate now on disk."""
    while True:
        await asyncio.sleep(RELOAD_SECONDS)
        if (current := credentials.file_contents(settings)) == used:
            continue
        used = current
        try:
            for name, value in credentials.login(settings).items():
                setattr(_transport(client), f"_{name}", value)
            logs.info("credentials_reloaded", client=type(client).__name__)
        except FleetfuseError as error:  # as between the writes of a certificate and its key
            logs.warning("credentials_unreadable", detail=str(error))


@contextlib.asynccontextmanager
async def connected(
    settings: Settings, kind: Callable[..., Client], **more: Any
) -> AsyncIterator[Client]:
    """Any `KafkaError` that ends the block leaves it as a `FleetfuseError`."""
    used = credentials.file_contents(settings)
    client = await _start_patiently(settings, kind, more)
    reloading = asyncio.create_task(_reload_credentials(client, settings, used))
    try:
        yield client
    except KafkaError as error:
        raise explain(error, settings) from None
    finally:
        reloading.cancel()
        await _close(client)


def admin(settings: Settings) -> contextlib.AbstractAsyncContextManager[Any]:
    return connected(settings, AIOKafkaAdminClient)


def producer(settings: Settings, **more: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    return connected(
        settings, AIOKafkaProducer, acks="all", linger_ms=5, max_batch_size=BATCH_BYTES, **more
    )


async def any_broker_answers(client: Any, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):  # Python 3.11's `wait_for` can swallow a cancellation
            return bool(await _transport(client).force_metadata_update())
    return False


def leave_unfetched(consumer: Any, topics: Set[TopicPartition]) -> None:
    """Keep these out of the next fetches, in place of any named before.

    A paused partition would still cost a future to wait for, each time round the fetcher's loop.
    """

    def actions(assignment: Any) -> Any:
        wanted = SimpleNamespace(tps=assignment.tps - topics, state_value=assignment.state_value)
        return type(fetcher)._get_actions_per_node(fetcher, wanted)

    fetcher = consumer._fetcher
    fetcher._get_actions_per_node = actions


def request_rebalance(consumer: Any) -> None:
    consumer._coordinator.request_rejoin()
