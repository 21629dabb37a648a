"""One worker's process, as its supervisor sees it: started, listened to and restarted."""

import asyncio
import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable, Mapping

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.service import pipes
from fleetfuse.streams.service.merged_metrics import ProcessMetrics
from fleetfuse.streams.service.pipes import Stage

RESTART_SECONDS = 1.0  # before a restart, so that a lasting fault is no busy loop
MOST_CRASHES, SOUND_SECONDS = 5, 60.0  # in a row; and the life that ends such a row
SILENT_SECONDS = 10.0  # without a report, after which a worker counts as hanging
KILL_SECONDS = 60.0  # for a worker to stop; it gives up on the store well before
# The pipes are taken before any import, so that nothing that a library prints can get into them.
PROGRAM = """\
import gc, os
pipes = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(2, 1)
gc.set_threshold(50_000)
from fleetfuse.streams.service.child import main
main(*pipes)"""


def _ending(status: int) -> str:
    return f"exit status {status}" if status >= 0 else f"signal {-status}"


class WorkerProcess:
    def __init__(self, start: pipes.Start, on_stage: Callable[[], None]) -> None:
        self.number, self.stage, self.metrics = start.number, Stage.STARTING, ProcessMetrics()
        self.last_loop_at = time.monotonic()
        self._start, self._on_stage = start, on_stage
        self._process: asyncio.subprocess.Process | None = None
        self._not_ready, self._heard_at = "starting", 0.0  # zero until the process has reported
        self._scraped, self._stopping = asyncio.Event(), asyncio.Event()
        self._scraped.set()
        self._has_joined = False

    def _silent_seconds(self) -> float:
        heard_at = self._heard_at
        return time.monotonic() - heard_at if heard_at else 0.0

    def not_ready(self) -> str:
        return "does not answer" if self._silent_seconds() > SILENT_SECONDS else self._not_ready

    def tell(self, order: pipes.Order) -> None:
        if self._process and self._process.stdin and not self._process.stdin.is_closing():
            self._process.stdin.write(pipes.packed(order))

    async def scrape(self, seconds: float) -> None:
        """Bring `metrics` up to date, if the worker answers in that time."""
        if self._silent_seconds() > SILENT_SECONDS:
            self.metrics.note_silence(self._silent_seconds())
        elif self._heard_at:
            if self._scraped.is_set():
                self._scraped.clear()
                self.tell(pipes.Scrape())
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._scraped.wait(), seconds)

    def stop(self) -> None:
        self._stopping.set()
        if self.stage < Stage.JOINING:  # it has nothing to commit, and may be compiling for minutes
            self._kill()
        else:
            self.tell(pipes.Stop())
            asyncio.get_running_loop().call_later(KILL_SECONDS, self._kill)

    def _kill(self) -> None:
        if self._process and self._process.returncode is None:
            # `Process.kill` would first poll, and so race with asyncio for the exit status.
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)

    async def keep_running(self, environment: Mapping[str, str]) -> None:
        """Returns once the worker is done or stopped. Raises what no restart would cure."""
        crashes = 0
        while not self._stopping.is_set():
            started = time.monotonic()
            status, failure = await self._run_once(environment)
            # The others outlast an outage of Kafka, and so must one that restarts during it.
            if failure and not (failure.is_connect_error and self._has_joined):
                raise (InputError if failure.is_input_error else FleetfuseError)(failure.text)
            if self.stage == Stage.COMMITTED:
                return
            if self._stopping.is_set():
                if status and self.stage >= Stage.JOINING:
                    raise FleetfuseError(
                        f"process {self.number} ended with {_ending(status)} before its last "
                        "commit; nothing is lost, and the next run does that work again"
                    )
                return
            is_own_fault = not failure and status not in (0, -signal.SIGKILL, -signal.SIGTERM)
            is_early = time.monotonic() - started < SOUND_SECONDS
            crashes = crashes + 1 if is_own_fault and is_early else 0
            if crashes == MOST_CRASHES:
                raise FleetfuseError(
                    f"process {self.number} crashed {crashes} times in a row, last with "
                    f"{_ending(status)}; the lines above may say why"
                )
            detail = failure.text if failure else _ending(status)
            logs.warning("process_restarting", process=self.number, detail=detail)
            self._reach(Stage.STARTING)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), RESTART_SECONDS)

    def _reach(self, stage: Stage) -> None:
        self.stage = stage
        self._has_joined |= stage >= Stage.JOINING
        self._on_stage()

    async def _run_once(self, environment: Mapping[str, str]) -> tuple[int, pipes.Failure | None]:
        try:
            self._process = process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-c", PROGRAM),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the supervisor alone
            )
        except OSError as error:
            raise FleetfuseError(f"cannot start process {self.number}: {error.strerror}") from None
        logs.info("process_started", process=self.number, pid=process.pid)
        self.tell(self._start)
        self._on_stage()
        if self._stopping.is_set():
            self._kill()
        assert process.stdout
        failure = await self._listen(process.stdout)
        self._not_ready, self._heard_at = "not running", 0.0
        self.metrics.note_exit()
        self._scraped.set()
        return await process.wait(), failure

    async def _listen(self, reports: asyncio.StreamReader) -> pipes.Failure | None:
        failure = None
        while (report := await pipes.read_report(reports)) is not None:
            self._heard_at = time.monotonic()
            if isinstance(report, pipes.Health):
                self._not_ready = report.not_ready
                self.last_loop_at = self._heard_at - report.loop_seconds
            elif isinstance(report, pipes.Scraped):
                self.metrics.update(report.families)
                self._scraped.set()
            elif isinstance(report, pipes.Failure):
                failure = report
            else:
                self._reach(report)
        return failure
