"""Reading the output topics in a group of their own, and committing what the receiver has.

The workers know nothing of this, so a slow receiver only makes that group lag.
"""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka import errors as kafka

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.forward.receiver import Receiver
from fleetfuse.streams.forward.requests import (
    Request,
    Row,
    Thinning,
    for_osmand,
    for_webhook,
    read_row,
)
from fleetfuse.streams.kafka import batches, connection, topics
from fleetfuse.streams.kafka.errors import UnreachableError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import StoppedError, unless_stopped

TOPICS = ("positions", "alerts", "trips", "events")
RECORDS_AT_ONCE = 2000  # between commits; after a crash, up to this many are sent again
POLL_MS = 500
PROBE_SECONDS = 5.0  # of quiet, after which Kafka is asked whether it is still there
LONGEST_OUTAGE_MS = 2**31 - 1  # of the receiver, in which the group keeps this member


class Forwarder:
    def __init__(self, settings: Settings, wanted: Sequence[str] = ()) -> None:
        """Without `wanted`, a webhook gets all the topics that there are."""
        url = settings.forward_osmand_url or settings.forward_webhook_url
        if url is None or (settings.forward_osmand_url and settings.forward_webhook_url):
            raise InputError("give either --osmand URL or --webhook URL")
        if unknown := [name for name in wanted if name not in TOPICS]:
            raise InputError(f"there is no topic {unknown[0]!r}; choose from {', '.join(TOPICS)}")
        if settings.forward_osmand_url and set(wanted) - {"positions"}:
            raise InputError("the OsmAnd protocol carries only positions; use --webhook")
        self._settings, self.receiver = settings, Receiver(url.get_secret_value(), settings)
        self._wanted = ["positions"] if settings.forward_osmand_url else wanted
        self._request_of = for_osmand if settings.forward_osmand_url else for_webhook
        digest = hashlib.sha256(url.get_secret_value().encode()).hexdigest()[:12]
        self._group = settings.forward_group_id or f"{settings.group_id}-forward-{digest}"
        if self._group == settings.group_id:
            raise InputError("forward_group_id must not be the workers' group_id")

    async def run(self, stop: asyncio.Event, until_idle: float | None = None) -> None:
        with contextlib.closing(self.receiver), contextlib.suppress(StoppedError):
            existing = await unless_stopped(stop, topics.check(self._settings, self._wanted))
            names = self._wanted or [name for name in TOPICS if name in existing]
            logs.info("forwarding", receiver=self.receiver.name, topics=names, group=self._group)
            while True:
                try:
                    with batches.limited():
                        return await unless_stopped(stop, self._session(names, until_idle))
                except UnreachableError as error:
                    logs.warning("kafka_unreachable", detail=str(error))

    async def _session(self, names: Sequence[str], until_idle: float | None) -> None:
        settings, thinning = self._settings, Thinning(self._settings.forward_every_seconds)
        async with connection.connected(
            settings,
            AIOKafkaConsumer,
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=round(settings.session_timeout_seconds * 1000),
            heartbeat_interval_ms=POLL_MS // 2,
            max_poll_interval_ms=LONGEST_OUTAGE_MS,
        ) as consumer:
            consumer.subscribe(list(map(settings.topic, names)))
            busy_at = probed_at = time.monotonic()
            while until_idle is None or time.monotonic() - busy_at <= until_idle:
                fetched = await consumer.getmany(timeout_ms=POLL_MS, max_records=RECORDS_AT_ONCE)
                records = (record for some in fetched.values() for record in some)
                await self._deliver([*self._rows(records, thinning), *thinning.last_ones()])
                if fetched:
                    await _commit(consumer, {t: some[-1].offset + 1 for t, some in fetched.items()})
                    probed_at = time.monotonic()
                elif time.monotonic() - probed_at > PROBE_SECONDS:
                    if not await connection.any_broker_answers(consumer, PROBE_SECONDS):
                        raise UnreachableError("no broker answers")
                    probed_at = time.monotonic()
                if fetched or (until_idle is not None and await _lags(consumer)):
                    busy_at = time.monotonic()
            await self._deliver(thinning.last_ones(of_all=True))

    def _rows(self, records: Iterable[Any], thinning: Thinning) -> Iterator[Row]:
        for record in records:
            if record.value is None:  # `vehicle forget`
                thinning.forget((record.key or b"").decode(errors="replace"))
                continue
            with _unless_unreadable():
                row = read_row(record.topic.rpartition(".")[2], record.value)
                if row.topic != "positions" or thinning.passes(row):
                    yield row

    async def _deliver(self, rows: Iterable[Row]) -> None:
        requests: list[Request] = []
        for row in rows:
            with _unless_unreadable():
                requests.append(self._request_of(row))
        await self.receiver.deliver(requests)


@contextlib.contextmanager
def _unless_unreadable() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        logs.warning("message_unreadable", detail=str(error)[:200])


async def _commit(consumer: Any, offsets: dict[Any, int]) -> None:
    """If that fails, as after a rebalance, the messages are only sent again."""
    with contextlib.suppress(kafka.KafkaError, TimeoutError):
        async with asyncio.timeout(PROBE_SECONDS):
            await consumer.commit(offsets)


async def _lags(consumer: Any) -> bool:
    with contextlib.suppress(kafka.KafkaError, TimeoutError):
        async with asyncio.timeout(PROBE_SECONDS):
            if ends := await consumer.end_offsets(list(consumer.assignment())):
                return any([await consumer.position(topic) < end for topic, end in ends.items()])
    return True
