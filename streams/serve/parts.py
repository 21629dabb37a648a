"""Running tasks that must all last, so that the end of one stops the others in order."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

from fleetfuse.schemas.errors import FleetfuseError, InputError

CANCEL_SECONDS = 1.0  # after which a part that was cancelled is cancelled again


@contextlib.asynccontextmanager
async def running(
    name: str,
    part: Coroutine[Any, Any, None],
    stop: asyncio.Event,
    finish: Callable[[], object] | None = None,
) -> AsyncIterator[asyncio.Task[None]]:
    """Run a part for the length of the block, then tell it to `finish` or else cancel it.

    A part that ends sooner sets `stop`, and its cause is raised when the block is left.
    """
    task = asyncio.create_task(part)
    task.add_done_callback(lambda _: stop.set())
    try:
        yield task
    finally:
        ended_early = task.done()
        (finish or task.cancel)()
        while (await asyncio.wait([task], timeout=CANCEL_SECONDS))[1]:
            if not finish:  # in Python 3.11, `wait_for` can swallow a cancellation
                task.cancel()
        cause = None if task.cancelled() else task.exception()
        if isinstance(cause, InputError):
            raise cause
        if cause or ended_early:
            why = str(cause) if isinstance(cause, FleetfuseError) else repr(cause or "no error")
            raise FleetfuseError(f"{name} stopped: {why}")
