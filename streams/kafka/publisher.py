"""Sending the output topics, apart from the main loop so that neither holds up the other."""

import asyncio
import functools
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from aiokafka.errors import KafkaError

from streams import logs
from streams.kafka.connection import BATCH_BYTES
from streams.store.layout import bucket_for
from streams.worker.outbox import Letter, Outbox
from streams.worker.worker import Worker

RETRY_SECONDS = 1.0
BATCH_POSITIONS = BATCH_BYTES // 2500  # that fit even with the longest ids, fully escaped


class Publisher:
    def __init__(self, producer: Any, worker: Worker, broker_now_ms: Callable[[], float]) -> None:
        self._producer, self._worker, self._broker_now_ms = producer, worker, broker_now_ms
        self._context = worker.context
        self._wake = asyncio.Event()
        self._failed_at = 0.0

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            await asyncio.sleep(max(self._failed_at + RETRY_SECONDS - time.monotonic(), 0.0))
            await self.send()

    async def drain(self) -> None:
        await self.send()
        await self._producer.flush()
        await asyncio.sleep(0)  # lets the confirmations run

    async def send(self) -> None:
        try:
            for lane in list(self._worker.lanes.values()):
                await self._send_letters(lane.partition.outbox)
            await self._send_positions()
        except KafkaError as error:
            self._fail(error)

    async def _send_letters(self, outbox: Outbox) -> None:
        for _ in range(len(outbox.unsent)):
            if not outbox.unsent:
                return
            number, letter = entry = outbox.unsent.popleft()
            topic, headers = (
                self._context.settings.topic(letter.topic),
                list(map(tuple, letter.headers)),
            )
            try:
                sent = await self._producer.send(topic, letter.value, letter.key, headers=headers)
            except BaseException:
                outbox.unsent.appendleft(entry)
                raise
            sent.add_done_callback(functools.partial(self._settle, outbox, number, letter))

    def _settle(
        self, outbox: Outbox, number: int, letter: Letter, sent: asyncio.Future[Any]
    ) -> None:
        if sent.cancelled() or sent.exception():
            outbox.unsent.append((number, letter))
            self._fail(None if sent.cancelled() else sent.exception())
        else:
            outbox.confirm(number)

    async def _send_positions(self) -> None:
        """A position that is lost is not sent again: the next one supersedes it."""
        if not (positions := self._context.positions.take()):
            return
        topic, metrics = self._context.settings.topic("positions"), self._context.metrics
        count, shares = len(await self._producer.partitions_for(topic)), defaultdict(list)
        for position in positions:
            shares[bucket_for(position[0], count)].append(position)
        for partition, share in shares.items():
            for start in range(0, len(share), BATCH_POSITIONS):
                batch = self._producer.create_batch()
                for vehicle_id, value, _ in share[start : start + BATCH_POSITIONS]:
                    batch.append(timestamp=None, key=vehicle_id.encode(), value=value)
                sent = await self._producer.send_batch(batch, topic, partition=partition)
                sent.add_done_callback(self._check)
        metrics.positions.inc(len(positions))
        now_ms = self._broker_now_ms()
        for cause_us in (cause_us for _, _, cause_us in positions if cause_us):
            metrics.latency.observe(max(now_ms - cause_us / 1000, 0.0) / 1000)

    def _check(self, sent: asyncio.Future[Any]) -> None:
        if not sent.cancelled() and sent.exception():
            self._fail(sent.exception())

    def _fail(self, error: BaseException | None) -> None:
        self._failed_at = time.monotonic()
        logs.warning("publish_failed", reason=type(error).__name__)
