"""The worker of `serve` where there is no Java: ingest hands it the messages directly."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence

from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.ingest.destination import Destination, Outgoing, UnavailableError
from fleetfuse.streams.runtime import logs, probes
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.serve import last_seen, parts
from fleetfuse.streams.serve.checkpoints import PARTITIONS
from fleetfuse.streams.service.run import STOP_SECONDS
from fleetfuse.streams.store.commit_log import FencedError
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web.fleet import Fleet
from fleetfuse.streams.worker.loopback import Loopback

CHECKPOINT_SECONDS = 5.0  # unless set; shorter than usual, because a crash loses what came since
TICK_SECONDS = 0.25  # between turns while nothing comes, in which commits and silence fall due
WRITE_SECONDS = 4.0  # that a sender waits for the worker; less than HTTP clients wait for us
STALLED = "the worker is held up, probably by a full disk; send again later"

Delivery = tuple[str, Sequence[Outgoing]]  # of one vehicle


def show_output(loopback: Loopback, fleet: Fleet) -> None:
    """Move what the worker has published to the map."""
    while loopback.positions:
        fleet.see_position(None, loopback.positions.popitem()[1], time.time())
    for message in loopback.published:
        if message.topic == "alerts":
            fleet.see_alert(message.value)
    loopback.published.clear()


def _work(loopback: Loopback, deliveries: Sequence[Delivery]) -> None:
    now_ms = time.time_ns() // 1_000_000
    for vehicle_id, messages in deliveries:
        for message in messages:
            if message.topic in INPUT_TOPICS:  # a dead letter has no topic to go to
                loopback.append(message.topic, vehicle_id.encode(), message.value, now_ms)
    loopback.run_until(now_ms)


class LocalWorker:
    """A destination that confirms a message once the worker has it in memory."""

    def __init__(self, settings: Settings, metrics: Metrics, fleet: Fleet) -> None:
        self._settings, self._metrics, self._fleet = settings, metrics, fleet
        self._loopback = Loopback(settings, PARTITIONS, metrics)
        self._waiting: dict[asyncio.Future[bool], Delivery] = {}
        self._wake, self._is_finishing = asyncio.Event(), False
        self.health = probes.WorkerHealth(not_ready="")

    @property
    def not_ready(self) -> str:
        return STALLED if time.monotonic() - self.health.last_loop_at > WRITE_SECONDS else ""

    async def write(self, vehicle_id: str, messages: Sequence[Outgoing]) -> None:
        taken = asyncio.get_running_loop().create_future()
        self._waiting[taken] = vehicle_id, messages
        self._wake.set()
        try:
            await asyncio.wait([taken], timeout=WRITE_SECONDS)
        finally:
            self._waiting.pop(taken, None)
        if not taken.done():
            raise UnavailableError(STALLED)
        if not taken.result():
            raise UnavailableError("the worker is restarting; send again later")

    def finish(self) -> None:
        self._loopback.worker.context.store.deadline = time.monotonic() + STOP_SECONDS
        self._is_finishing = True
        self._wake.set()

    async def run(self) -> None:
        """Returns, with everything committed, after `finish`."""
        while not self._is_finishing:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), TICK_SECONDS)
            self._wake.clear()
            batch, self._waiting = self._waiting, {}
            is_taken = await self._turn(list(batch.values()))
            for taken in batch:
                taken.set_result(is_taken)
            self.health.last_loop_at = time.monotonic()
        await asyncio.to_thread(self._loopback.close, flush=False)

    async def _turn(self, deliveries: Sequence[Delivery]) -> bool:
        try:
            await asyncio.to_thread(_work, self._loopback, deliveries)
        except FencedError:
            detail = "a command changed the checkpoint, so what came since the last commit is lost"
            logs.error("worker_restarted", detail=detail)
            self._loopback = await asyncio.to_thread(
                Loopback, self._settings, PARTITIONS, self._metrics
            )
            last_seen.restore(self._fleet, Store(self._settings.store))
            return False
        show_output(self._loopback, self._fleet)
        return True


@contextlib.asynccontextmanager
async def working(
    settings: Settings, metrics: Metrics, fleet: Fleet, stop: asyncio.Event
) -> AsyncIterator[Destination]:
    """Run the worker, and keep the fleet up to date. The worker commits as the block ends."""
    worker = LocalWorker(settings, metrics, fleet)
    with probes.serving(settings, metrics.registry, worker.health):
        async with parts.running("the worker", worker.run(), stop, worker.finish):
            yield worker
