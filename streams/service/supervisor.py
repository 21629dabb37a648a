"""`fleetfuse run --processes N`: workers in child processes, behind one metrics port.

The supervisor touches no message and no file of the store, and must not import numba.
"""

import asyncio
import os
import sys

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.registry import Collector

from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.runtime import probes
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import stop_on_signals
from fleetfuse.streams.service import pipes
from fleetfuse.streams.service.merged_metrics import MergedMetrics, ProcessMetrics
from fleetfuse.streams.service.process import WorkerProcess

SCRAPE_SECONDS = 2.0  # that a scrape waits for a worker, before it takes its last metrics
LONGEST_INSTANCE_ID = 249  # characters, by Kafka's rule


def settings_of(number: int, settings: Settings) -> Settings:
    """The first keeps the plain name, so that adding processes leaves no member to time out."""
    name = settings.group_instance_id
    if name and number > 1:
        name = f"{name}.{number}"
        if len(name) > LONGEST_INSTANCE_ID:
            raise InputError(f"group_instance_id leaves no room to add .{number}; shorten it")
    return settings.model_copy(update={"group_instance_id": name, "processes": 1})


class Supervisor(Collector):
    """To the probes it is one worker, with the metrics and the worst health of all."""

    cannot_publish = ""  # `not_ready` covers it

    def __init__(self, settings: Settings, until_idle: float | None) -> None:
        self._workers = [
            WorkerProcess(pipes.Start(n, settings_of(n, settings), until_idle), self._tell_stages)
            for n in range(1, settings.processes + 1)
        ]
        self._loop = asyncio.get_running_loop()
        self._own_use, self._own = ProcessCollector(registry=None), ProcessMetrics()
        every = [self._own, *(worker.metrics for worker in self._workers)]
        self._merged = MergedMetrics(every, settings.max_alert_series)

    @property
    def not_ready(self) -> str:
        reasons = ((worker.number, worker.not_ready()) for worker in self._workers)
        return "; ".join(f"process {number}: {why}" for number, why in reasons if why)

    @property
    def last_loop_at(self) -> float:
        return min(worker.last_loop_at for worker in self._workers)

    def collect(self) -> list[Metric]:
        """Called on a thread of the probes."""
        return asyncio.run_coroutine_threadsafe(self._scrape(), self._loop).result()

    async def _scrape(self) -> list[Metric]:
        await asyncio.gather(*(worker.scrape(SCRAPE_SECONDS) for worker in self._workers))
        self._own.update(self._own_use.collect())
        return self._merged.families()

    def _tell_stages(self) -> None:
        stages = [worker.stage for worker in self._workers]
        for worker in self._workers:
            worker.tell(pipes.Stages(min(stages), max(stages)))

    async def run(self, stop: asyncio.Event) -> None:
        """Returns once every worker has exited. The first error stops all, and is raised."""
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            # If the cache is read-only, they share one private copy and still compile only once.
            "FLEETFUSE_CACHE_DIR": str(user_cache("")),
        }
        errors: list[Exception] = []

        async def keep_running(worker: WorkerProcess) -> None:
            try:
                await worker.keep_running(environment)
            except Exception as error:
                errors.append(error)
                stop.set()

        async def pass_on_stop() -> None:
            await stop.wait()
            for worker in self._workers:
                worker.stop()

        stopping = asyncio.create_task(pass_on_stop())
        await asyncio.gather(*map(keep_running, self._workers))
        stopping.cancel()
        if errors:
            raise errors[0]


def supervise(settings: Settings, until_idle: float | None) -> None:
    if os.name != "posix":
        raise InputError("--processes needs Linux or macOS; start several workers instead")

    async def main() -> None:
        stop, supervisor = stop_on_signals(), Supervisor(settings, until_idle)
        registry = CollectorRegistry()
        registry.register(supervisor)
        with probes.serving(settings, registry, supervisor):
            await supervisor.run(stop)

    asyncio.run(main())
