"""Stopping cleanly."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable
from typing import TypeVar

Result = TypeVar("Result")


class StoppedError(Exception):
    """The process was told to stop while it waited."""


def stop_on_signals() -> asyncio.Event:
    """An event that SIGTERM and Ctrl-C set."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.suppress(NotImplementedError, RuntimeError):  # Windows, or a thread
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def unless_stopped(stop: asyncio.Event, job: Awaitable[Result]) -> Result:
    """Cancels the job, and raises `StoppedError`, if `stop` is set before it is done."""
    working, stopping = asyncio.ensure_future(job), asyncio.ensure_future(stop.wait())
    try:
        await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        working.cancel()
        stopping.cancel()
        await asyncio.wait([working])
    if working.cancelled():
        raise StoppedError
    return working.result()
