"""`fleetfuse map`: serving what the output topics say."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka import topics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import StoppedError, stop_on_signals, unless_stopped
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web.access import is_loopback
from fleetfuse.streams.web.api import create_app
from fleetfuse.streams.web.fleet import Fleet
from fleetfuse.streams.web.following import follow

__all__ = ["follow", "run_map", "serving"]

TICK_SECONDS = 1.0  # between updates to the browsers; positions come about as often
SHORTEST_TOKEN = 16  # characters, so that a random one cannot be guessed


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the caller's to handle


def _listen(settings: Settings) -> socket.socket:
    host, token = settings.map_host, settings.map_token
    if not is_loopback(host) and len(token.get_secret_value() if token else "") < SHORTEST_TOKEN:
        raise InputError(
            f"positions are personal data, so serving them on {host} needs a token; "
            f"set FLEETFUSE_MAP_TOKEN to {SHORTEST_TOKEN} or more random characters"
        )
    try:
        return socket.create_server(
            (host, settings.map_port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise FleetfuseError(
            f"cannot serve the map on {host}:{settings.map_port}: {error.strerror}; "
            "choose another --port"
        ) from None


@contextlib.asynccontextmanager
async def serving(fleet: Fleet, settings: Settings, store: Store | None) -> AsyncIterator[str]:
    """Serve the map for the length of the block, and give the page's address."""

    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            fleet.tick()

    with _listen(settings) as listener:
        # No access log: addresses hold vehicle ids, and once the token.
        app = create_app(fleet, settings, store)
        server = _Server(
            uvicorn.Config(
                app,
                lifespan="off",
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
        host = f"[{settings.map_host}]" if ":" in settings.map_host else settings.map_host
        try:
            yield f"http://{host}:{listener.getsockname()[1]}/"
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
