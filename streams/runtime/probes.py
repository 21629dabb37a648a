"""/metrics, /healthz and /readyz, on a thread of their own so that they answer under load."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from typing import Any, Protocol

from prometheus_client import CollectorRegistry, MetricsHandler

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

STUCK_SECONDS = 600.0  # without a turn of the main loop; a restart cures nothing that is shorter


class Health(Protocol):
    """What the probes read: of one worker, or of several."""

    @property
    def not_ready(self) -> str: ...
    @property
    def cannot_publish(self) -> str: ...
    @property
    def last_loop_at(self) -> float: ...


@dataclass
class WorkerHealth:
    """What the worker tells the probes."""

    not_ready: str = "starting"  # why, or empty
    cannot_publish: str = ""  # likewise
    last_loop_at: float = field(default_factory=time.monotonic)


def _handler(metrics: CollectorRegistry, health: Health) -> type[MetricsHandler]:
    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def do_GET(self) -> None:  # noqa: N802
            stuck = "stuck" if time.monotonic() - health.last_loop_at > STUCK_SECONDS else ""
            route = self.path.partition("?")[0]
            if route == "/metrics":
                super().do_GET()
            elif route in ("/healthz", "/readyz"):
                not_ready = health.not_ready or health.cannot_publish
                trouble = stuck if route == "/healthz" else stuck or not_ready
                self._answer(
                    HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK, trouble or "ok"
                )
            else:
                self._answer(HTTPStatus.NOT_FOUND, "try /metrics, /healthz or /readyz")

        def _answer(self, status: HTTPStatus, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    return Handler


@contextmanager
def serving(
    settings: Settings,
    registry: CollectorRegistry,
    health: Health,
    usual_port: int | None = None,
) -> Iterator[int]:
    """A second worker on the machine takes a free port, unless the user chose this one."""
    host, is_chosen = settings.metrics_host, "metrics_port" in settings.model_fields_set
    port = settings.metrics_port if is_chosen or usual_port is None else usual_port

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            logs.warning("probe_connection_failed")

    def listen(port: int) -> Server:
        try:
            return Server((host, port), _handler(registry, health))
        except OSError as error:
            if port and not is_chosen:
                return listen(0)
            raise FleetfuseError(
                f"cannot serve metrics on {host}:{port}: {error.strerror}; "
                "choose another --metrics-port"
            ) from None

    with listen(port) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        logs.info("serving_metrics", url=f"http://{host}:{server.server_port}/metrics")
        try:
            yield server.server_port
        finally:
            server.shutdown()
