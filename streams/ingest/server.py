"""`fleetfuse ingest`, and the same service for a program that embeds it."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.ingest import http, mqtt, tls
from fleetfuse.streams.ingest.destination import Destination, Outgoing, UnavailableError
from fleetfuse.streams.ingest.kafka import kafka_destination
from fleetfuse.streams.ingest.metrics import IngestMetrics
from fleetfuse.streams.ingest.routes import Routes
from fleetfuse.streams.ingest.tokens import Tokens, token_for
from fleetfuse.streams.runtime import logs, probes
from fleetfuse.streams.runtime.listening import SHORTEST_SECRET, authority, is_exposed, listen
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import stop_on_signals

__all__ = [
    "Destination",
    "Outgoing",
    "UnavailableError",
    "kafka_destination",
    "run_ingest",
    "serving",
    "token_for",
]

METRICS_PORT = 9465  # unless one is set; a worker on the same machine has the usual one
BACKLOG = 1024  # connections that wait to be accepted, as after an outage of the network
SPARE_FILES = 200  # descriptors for all that is no vehicle's connection


def _listen(settings: Settings) -> socket.socket:
    host = settings.ingest_host
    if is_exposed(host, settings.ingest_secret):
        raise InputError(
            f"on {host} anyone could write any vehicle's track, so ingest needs a secret there; "
            f"set FLEETFUSE_INGEST_SECRET to {SHORTEST_SECRET} or more random characters"
        )
    return listen("ingest", host, settings.ingest_port)


def _connection_limit(wanted: int) -> int:
    """Raise the limit on open files, which is often 1,024, and stay below what it then is."""
    try:
        import resource
    except ImportError:  # Windows
        return wanted
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = wanted + BACKLOG + SPARE_FILES
    if not 0 <= allowed < needed:
        return wanted
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (min(needed, most) if most > 0 else needed, most)
        )
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if allowed < needed:
        wanted = min(wanted, max(allowed - BACKLOG - SPARE_FILES, allowed // 2))
        logs.warning("few_open_files", connections=wanted, detail="raise `ulimit -n` for more")
    return wanted


@contextlib.asynccontextmanager
async def serving(
    settings: Settings, destination: Destination, metrics: IngestMetrics | None = None
) -> AsyncIterator[str]:
    """Take vehicles' messages for the length of the block. Gives the URL, with no final slash."""
    metrics = metrics or IngestMetrics(CollectorRegistry())
    async with contextlib.AsyncExitStack() as stack:
        listener, context = stack.enter_context(_listen(settings)), tls.server_context(settings)
        tokens = await asyncio.to_thread(Tokens, settings) if settings.ingest_secret else None
        routes = Routes(settings, destination, tokens, metrics)
        limit = _connection_limit(settings.ingest_max_connections)
        server = http.Server(routes, routes.buffer, settings.ingest_request_seconds, limit)
        parts: list[Any] = [destination, tokens] if tokens else [destination]
        if settings.mqtt_url:
            reading = mqtt.subscribed(settings, destination, metrics)
            parts.append(await stack.enter_async_context(reading))
        metrics.not_ready = lambda: next(filter(None, (part.not_ready for part in parts)), "")
        metrics.connections.set_function(lambda: len(server.connections))
        metrics.buffered["http"].set_function(lambda: routes.buffer.used)

        chores = [server.keep_deadlines()]
        if tokens:
            logs.info("following_revocations", store=tokens.revocations.location)
            chores.append(tokens.keep_current())
        if context:
            chores.append(tls.keep_renewed(context, settings))
        for chore in chores:
            stack.callback(asyncio.create_task(chore).cancel)
        stack.push_async_callback(server.close)
        accepting = await asyncio.get_running_loop().create_server(
            lambda: http.Connection(server),
            sock=listener,
            backlog=BACKLOG,
            ssl=context,
            ssl_handshake_timeout=server.head_seconds if context else None,
        )
        stack.callback(accepting.close)
        yield f"{'https' if context else 'http'}://{authority(settings.ingest_host, listener)}"


async def run_ingest(settings: Settings) -> None:
    disable_created_metrics()  # type: ignore[no-untyped-call]
    stop, health, registry = stop_on_signals(), probes.WorkerHealth(), CollectorRegistry()
    ProcessCollector(registry=registry)
    metrics = IngestMetrics(registry)
    async with (
        kafka_destination(settings) as destination,
        serving(settings, destination, metrics) as address,
    ):
        with probes.serving(settings, registry, health, METRICS_PORT):
            print(f"Ingest listens at {address}", flush=True)
            while not stop.is_set():
                health.not_ready, health.last_loop_at = metrics.not_ready(), time.monotonic()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), http.SWEEP_SECONDS)
