"""The hourly jobs. Each is a command in a process of its own, at low priority."""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from fleetfuse.streams.kafka.broker import end_with_parent
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import ENV_PREFIX

FIRST_SECONDS = 120.0  # until the first round, so that runs of under an hour get one too
PERIOD_SECONDS = 3600.0
NICENESS = 15


def hourly(keep_days: int | None) -> list[list[str]]:
    expiry = [f"--keep-days={keep_days}"] if keep_days else []
    return [["backfill", "--late", "--processes=1"], ["compact", *expiry]]


async def _run(job: Sequence[str], config: Path) -> tuple[int, str]:
    """Gives the exit status and the last line of output."""
    # The file has every setting, and a variable would override it.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(ENV_PREFIX) or name == f"{ENV_PREFIX}CACHE_DIR"
    }
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "fleetfuse", *job, f"--config={config}"),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env=environment,
        start_new_session=True,  # Ctrl-C is ours to handle
        preexec_fn=end_with_parent(),
    )
    try:
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, NICENESS)
        output, _ = await process.communicate()
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()  # either job may be interrupted at any point
        status = await process.wait()
    return status, output.decode(errors="replace").strip().rpartition("\n")[2]


async def run_each(jobs: Sequence[Sequence[str]], config: Path) -> None:
    """One that fails is logged, and holds up no other."""
    for job in jobs:
        try:
            status, said = await _run(job, config)
        except OSError as error:
            status, said = 1, f"cannot start it: {error.strerror}"
        if status:
            logs.error("job_failed", job=job[0], status=status, detail=said)
        else:
            logs.info("job_done", job=job[0], detail=said)


async def keep_running(jobs: Sequence[Sequence[str]], config: Path) -> None:
    await asyncio.sleep(FIRST_SECONDS)
    while True:
        started = time.monotonic()
        await run_each(jobs, config)
        await asyncio.sleep(started + PERIOD_SECONDS - time.monotonic())
