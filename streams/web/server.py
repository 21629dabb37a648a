"""`fleetfuse map`: serving what the output topics say."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn

from fleetfuse.fusion.model.roads import NO_ROADS
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.kafka import topics
from fleetfuse.streams.local.roads import load_roads
from fleetfuse.streams.runtime.listening import SHORTEST_SECRET, authority, is_exposed, listen
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import StoppedError, stop_on_signals, unless_stopped
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web.api import create_app
from fleetfuse.streams.web.fleet import Fleet
from fleetfuse.streams.web.following import follow

__all__ = ["follow", "run_map", "serving"]

TICK_SECONDS = 1.0  # between updates to the browsers; positions come about as often


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the caller's to handle


def _listen(settings: Settings) -> socket.socket:
    host = settings.map_host
    if is_exposed(host, settings.map_token):
        raise InputError(
            f"positions are personal data, so serving them on {host} needs a token; "
            f"set FLEETFUSE_MAP_TOKEN to {SHORTEST_SECRET} or more random characters"
        )
    return listen("the map", host, settings.map_port)


@contextlib.asynccontextmanager
async def serving(
    fleet: Fleet, settings: Settings, store: Store | None, roads: Samples = NO_ROADS
) -> AsyncIterator[str]:
    """Serve the map for the length of the block, and give the page's address.

    The page draws the road map of the settings, or else `roads`.
    """
    if name := next((each.roads for each in settings.every_filter() if each.roads), None):
        roads = await asyncio.to_thread(load_roads, name)

    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            fleet.tick()

    with _listen(settings) as listener:
        # No access log: addresses hold vehicle ids, and once the token.
        app = create_app(fleet, settings, store, roads)
        server = _Server(
            uvicorn.Config(
                app,
                lifespan="off",
                http="h11",  # with httptools, uvicorn would take headers of any length
                ws="none",
                log_config=None,
                access_log=False,
                timeout_graceful_shutdown=2,
            )
        )
        logging.getLogger("uvicorn.error").addFilter(
            lambda record: "without completing" not in str(record.msg)
        )
        running, ticking = (
            asyncio.create_task(server.serve([listener])),
            asyncio.create_task(keep_ticking()),
        )
        try:
            yield f"http://{authority(settings.map_host, listener)}/"
        finally:
            ticking.cancel()
            for client in list(fleet.clients):
                fleet.drop(client)
            server.should_exit = True
            await running


async def run_map(settings: Settings) -> None:
    fleet, stop = Fleet(), stop_on_signals()
    fleet.following = False
    store = Store(settings.store) if "store" in settings.model_fields_set else None
    async with serving(fleet, settings, store) as address:
        with contextlib.suppress(StoppedError):
            await unless_stopped(stop, topics.check(settings))
            print(f"The map is at {address}", flush=True)
            await unless_stopped(stop, follow(fleet, settings))
