"""The HTTP routes: who may write, what they sent, and the answer."""

import asyncio
import math
import time
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import msgspec

from fleetfuse.schemas import osmand, sensorlogger
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.ingest.decoding import Decoded, Decoder, checked_id, inflated, log_failure
from fleetfuse.streams.ingest.destination import Destination, UnavailableError
from fleetfuse.streams.ingest.http import Request, Response
from fleetfuse.streams.ingest.limits import Buffer, Deferral, RateLimit
from fleetfuse.streams.ingest.metrics import STATUSES, IngestMetrics
from fleetfuse.streams.ingest.tokens import FORWARDER, Tokens
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.listening import is_loopback
from fleetfuse.streams.runtime.settings import Settings

RETRY_SECONDS = 2.0  # that a sender is asked to wait while Kafka is down
MOST_FIELDS = 500  # of a query or form
QUICK_BYTES = 4096  # of a body that is decoded at once, without waiting for its turn
VEHICLES = "/v1/vehicles/"
FIXED_ROUTES = {
    "/healthz": "healthz",
    "/readyz": "readyz",
    "/v1/sensorlogger": "sensorlogger",
    "/v1/osmand": "osmand",
}
PROBES = ("healthz", "readyz")
METHODS = {"osmand": (b"GET", b"POST")} | dict.fromkeys(PROBES, (b"GET", b"HEAD"))
NO_ROUTE = (
    f"there is no such route; try {VEHICLES}ID/KIND, where KIND is one of "
    f"{', '.join(INPUT_TOPICS)}; or /v1/sensorlogger or /v1/osmand"
)
JSON = "Content-Type: application/json\r\nX-Content-Type-Options: nosniff\r\n"
TEXT = "Content-Type: text/plain; charset=utf-8\r\n"
ACCEPTED = Response(200)  # as short as can be: a vehicle pays for each byte


class Route(NamedTuple):
    kind: str
    vehicle_id: str | None  # unless only the body has it
    query: dict[str, str]


class WrongMethod(Refusal):
    def __init__(self, allowed: tuple[bytes, ...]) -> None:
        self.allowed = b", ".join(allowed).decode()
        super().__init__("bad_method", f"this route takes {self.allowed}")


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")


def _fields(text: str) -> dict[str, str]:
    try:
        return dict(parse_qsl(text, errors="surrogateescape", max_num_fields=MOST_FIELDS))
    except ValueError:
        raise Refusal("malformed", f"the query or form has over {MOST_FIELDS} fields") from None


def _route(target: bytes) -> Route:
    path, _, query = _text(target).partition("?")
    fields, path = _fields(query) if query else {}, path.removesuffix("/")
    if path.startswith(VEHICLES):
        vehicle_id, _, kind = path[len(VEHICLES) :].rpartition("/")
        if kind in INPUT_TOPICS or kind == "sensorlogger":
            return Route(kind, unquote(vehicle_id, errors="surrogateescape"), fields)
    if path not in FIXED_ROUTES:
        raise Refusal("no_route", NO_ROUTE)
    return Route(FIXED_ROUTES[path], osmand.vehicle_id_in(fields) or None, fields)


def _is_from_outside(headers: dict[bytes, bytes]) -> bool:
    """A web page can write to loopback, also by pointing a name of its own at it."""
    if b"origin" in headers or headers.get(b"sec-fetch-site", b"none") != b"none":
        return True
    try:
        host = urlsplit(f"//{_text(headers.get(b'host', b''))}").hostname or ""
    except ValueError:
        return True
    return "." in host and not is_loopback(host)


def _body(request: Request) -> bytes:
    encoding = request.headers.get(b"content-encoding", b"identity").lower()
    if encoding in (b"gzip", b"x-gzip", b"deflate"):
        return inflated(bytes(request.body))
    if encoding != b"identity":
        raise Refusal("bad_encoding", "send the body as it is, or with Content-Encoding: gzip")
    return bytes(request.body)


class Routes:
    def __init__(
        self,
        settings: Settings,
        destination: Destination,
        tokens: Tokens | None,
        metrics: IngestMetrics,
    ) -> None:
        self._settings, self._destination, self._tokens = settings, destination, tokens
        self._metrics, self._decoder = metrics, Decoder(settings)
        self._rate = RateLimit(settings.ingest_rate, settings.ingest_burst)
        self._turn = asyncio.Lock()
        self.buffer = Buffer(settings.ingest_buffer_megabytes * 1e6)

    def admit(self, request: Request) -> None:
        request.route = route = _route(request.target)
        if request.method not in (allowed := METHODS.get(route.kind, (b"POST",))):
            raise WrongMethod(allowed)
        if route.kind in PROBES:
            length = request.headers.get(b"content-length", b"0")
            if int(length) or b"transfer-encoding" in request.headers:
                raise Refusal("malformed", "this route takes no body")
            return
        if self._tokens:
            scheme, _, bearer = _text(request.headers.get(b"authorization", b"")).partition(" ")
            token = bearer if scheme.lower() == "bearer" else route.query.get("token", "")
            request.holder = self._tokens.verify(token.strip())
            if trouble := self._tokens.not_ready:
                raise Deferral("unavailable", trouble, RETRY_SECONDS)
        elif _is_from_outside(request.headers):
            detail = "without FLEETFUSE_INGEST_SECRET only programs on this machine are served"
            raise Refusal("not_local", detail)
        if route.vehicle_id is not None:
            self._authorize(request, route.vehicle_id)

    def _authorize(self, request: Request, vehicle_id: str) -> None:
        checked_id(vehicle_id)
        if (tokens := self._tokens) is None or request.holder == tokens.holder(vehicle_id):
            return
        if not (request.route.kind == "osmand" and request.holder == tokens.holder(FORWARDER)):
            raise Refusal("other_vehicle", "the token is another vehicle's")

    async def answer(self, request: Request) -> Response:
        if request.refusal:
            return self.refuse(request.refusal)
        if request.route.kind in PROBES:
            trouble = self._metrics.not_ready() if request.route.kind == "readyz" else ""
            if trouble:
                retry = f"Retry-After: {RETRY_SECONDS:g}\r\n"
                return Response(503, f"{trouble}\n".encode(), TEXT + retry)
            return Response(200, b"ok\n", TEXT)
        try:
            return await self._accept(request)
        except Refusal as refusal:
            return self.refuse(refusal)
        except UnavailableError as error:
            return self.refuse(Deferral("unavailable", str(error), RETRY_SECONDS))
        except Exception as error:
            return self.refuse(log_failure(error))

    async def _accept(self, request: Request) -> Response:
        route, size = request.route, len(request.body)
        if route.vehicle_id is not None:  # before the work of decoding
            self._rate.charge(route.vehicle_id, size)
        if size > QUICK_BYTES:
            # One in each turn of the event loop, or Kafka's answers would wait for all of them.
            async with self._turn:
                await asyncio.sleep(0)
        vehicle_id, (messages, notes) = self._decode(request)
        if route.vehicle_id is None:
            self._rate.charge(vehicle_id, size)
        if (grown := sum(len(message.value) for message in messages) - request.held) > 0:
            self.buffer.take(request.holder, grown)
            request.held += grown
        if messages:
            start = time.monotonic()
            await self._destination.write(vehicle_id, messages)
            self._metrics.write_seconds.observe(time.monotonic() - start)
        elif trouble := self._destination.not_ready:  # so that a test push tells the truth
            raise UnavailableError(trouble)
        self._metrics.accepted["http", route.kind].inc()
        self._metrics.bytes["http"].inc(size)
        if not notes:
            return ACCEPTED
        logs.warning("samples_left_out", vehicle_id=vehicle_id, detail=notes[0])
        return Response(200, msgspec.json.encode({"notes": notes}), JSON)

    def _decode(self, request: Request) -> tuple[str, Decoded]:
        (kind, vehicle_id, query), body = request.route, _body(request)
        if kind in INPUT_TOPICS:
            content_type = request.headers.get(b"content-type", b"")
            return vehicle_id, self._decoder.of_message(kind, body, content_type)
        if kind == "sensorlogger":
            agent = _text(request.headers.get(b"user-agent", b""))
            phone = sensorlogger.phone_of(query, agent, self._settings.sensorlogger_standardised)
            report = sensorlogger.decode(body, phone)
        elif osmand.is_json(body):
            report = osmand.decode_json(body)
        else:
            report = osmand.decode_fields(_fields(_text(body).strip()) | query)
        if vehicle_id is None:
            self._authorize(request, vehicle_id := report.vehicle_id)
        return vehicle_id, self._decoder.of_report(report)

    def refuse(self, refusal: Refusal) -> Response:
        status, headers = STATUSES.get(refusal.reason, 400), JSON
        self._metrics.refused.labels("http", refusal.reason).inc()
        if isinstance(refusal, Deferral):
            headers += f"Retry-After: {math.ceil(refusal.seconds)}\r\n"
        elif isinstance(refusal, WrongMethod):
            headers += f"Allow: {refusal.allowed}\r\n"
        elif status == 401:
            headers += "WWW-Authenticate: Bearer\r\n"
        # Only the reason is logged. The detail may quote what was sent.
        logs.warning("request_refused", reason=refusal.reason, status=status)
        detail = str(refusal).encode(errors="replace").decode()
        answer = msgspec.json.encode({"reason": refusal.reason, "detail": detail})
        return Response(status, answer, headers)
