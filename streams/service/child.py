"""The program of a supervised worker. It takes orders on stdin, and reports on stdout."""

import asyncio
import contextlib
import gc
import logging
import os
import sys
import threading
import time
from typing import BinaryIO

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka.errors import ConnectError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.heap import tune_heap
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.probes import WorkerHealth
from fleetfuse.streams.runtime.signals import stop_on_signals
from fleetfuse.streams.service import pipes, run
from fleetfuse.streams.service.siblings import Siblings

HEALTH_SECONDS = 0.5  # between reports
ORPHAN_SECONDS = 5.0  # for a last commit, once the supervisor is gone


class Child:
    """Threads answer the supervisor, so that it is answered under load."""

    def __init__(self, start: pipes.Start, orders: BinaryIO, reports: BinaryIO) -> None:
        self._start, self._orders, self._reports = start, orders, reports
        self._metrics, self._health, self._writing = Metrics(), WorkerHealth(), threading.Lock()

    async def run(self) -> int:
        """Gives the exit status."""
        (number, settings, until_idle), stop = self._start, stop_on_signals()
        siblings, loop = Siblings(number, stop, self._report), asyncio.get_running_loop()
        threading.Thread(target=self._take_orders, args=(siblings, loop), daemon=True).start()
        threading.Thread(target=self._keep_reporting_health, daemon=True).start()
        try:
            await run.work(settings, stop, until_idle, self._metrics, self._health, siblings)
        except FleetfuseError as error:
            kinds = isinstance(error, InputError), isinstance(error, ConnectError)
            self._report(pipes.Failure(str(error), *kinds))
            return 1
        return 0

    def _report(self, report: pipes.Report) -> None:
        with self._writing, contextlib.suppress(OSError):  # `_take_orders` sees the pipes close
            self._reports.write(pipes.packed(report))
            self._reports.flush()

    def _keep_reporting_health(self) -> None:
        health = self._health
        while True:
            not_ready = health.not_ready or health.cannot_publish
            self._report(pipes.Health(not_ready, time.monotonic() - health.last_loop_at))
            time.sleep(HEALTH_SECONDS)

    def _take_orders(self, siblings: Siblings, loop: asyncio.AbstractEventLoop) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed, and the process is ending
            while (order := pipes.read_order(self._orders)) is not None:
                if isinstance(order, pipes.Scrape):
                    self._report(pipes.Scraped(list(self._metrics.registry.collect())))
                elif isinstance(order, pipes.Stages):
                    loop.call_soon_threadsafe(siblings.note_stages, order)
                elif isinstance(order, pipes.Stop):
                    loop.call_soon_threadsafe(siblings.note_stop)
            if siblings.stage >= pipes.Stage.JOINING:
                loop.call_soon_threadsafe(siblings.note_stop)
                time.sleep(ORPHAN_SECONDS)
            os._exit(1)


def _configure_logs(start: pipes.Start) -> None:
    def name_process(record: logging.LogRecord) -> bool:
        vars(record)["fields"] = {**getattr(record, "fields", {}), "process": start.number}
        return True

    logs.configure(start.settings.log_level, start.settings.log_format)
    for handler in logging.getLogger().handlers:
        handler.addFilter(name_process)


def main(orders: BinaryIO, reports: BinaryIO) -> None:
    start = pipes.read_order(orders)
    if isinstance(start, pipes.Start):
        _configure_logs(start)
        tune_heap()
        status = asyncio.run(Child(start, orders, reports).run())
        gc.freeze()  # looking for cycles among numba's objects at exit would take a second
        sys.exit(status)
