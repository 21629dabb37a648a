"""Sending the output topics, apart from the main loop so that neither holds up the other."""

import asyncio
import functools
import time
from collections.abc import Callable
from typing import Any

from aiokafka.errors import KafkaError

from streams import logs
from streams.worker.outbox import Letter, Outbox
from streams.worker.worker import Worker

RETRY_SECONDS = 1.0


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
        positions, metrics = self._context.positions, self._context.metrics
        topic, now_ms = self._context.settings.topic("positions"), self._broker_now_ms()
        for vehicle_id in list(positions):
            if position := positions.pop(vehicle_id, None):
                sent = await self._producer.send(topic, position[0], vehicle_id.encode())
                sent.add_done_callback(self._check)
                metrics.positions.inc()
                if position[1]:
                    metrics.latency.observe(max(now_ms - position[1] / 1000, 0.0) / 1000)

    def _check(self, sent: asyncio.Future[Any]) -> None:
        if not sent.cancelled() and sent.exception():
            self._fail(sent.exception())

    def _fail(self, error: BaseException | None) -> None:
        self._failed_at = time.monotonic()
        logs.warning("publish_failed", reason=type(error).__name__)
