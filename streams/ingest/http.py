"""HTTP/1.1 for many slow senders, with a deadline and a cap on everything that one can hold.

This is httptools' parser on an asyncio protocol. uvicorn has no deadline for a request's headers,
and no cap on their size with this parser.
"""

import asyncio
import contextlib
import math
import time
from collections import deque
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, Protocol

import httptools

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.messages import MOST_BYTES
from fleetfuse.streams.ingest.limits import Buffer, Deferral

MOST_HEAD_BYTES = 2**14  # of a request's line and headers
HEAD_SECONDS = 10.0  # for them to arrive, and likewise for a TLS handshake
IDLE_SECONDS = 300.0  # between requests; a new TLS connection costs as much as several frames
LINGER_SECONDS = 5.0  # that a refused sender may go on, so that it reads the answer and no reset
SWEEP_SECONDS = 0.25  # between looks at the deadlines
SLICE_BYTES = 2**12  # parsed at a time, which bounds the requests that wait on one connection
_STATUS_LINES = {code.value: f"HTTP/1.1 {code.value} {code.phrase}\r\n" for code in HTTPStatus}


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    body: bytes = b""
    headers: str = ""  # each with its line end


@dataclass(slots=True)
class Request:
    method: bytes = b""
    target: bytes = b""
    headers: dict[bytes, bytes] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    keep_alive: bool = False
    holder: str = ""  # of its token
    held: int = 0  # bytes of the buffer
    route: Any = None  # what `Application.admit` found
    refusal: Refusal | None = None


class Application(Protocol):
    def admit(self, request: Request) -> None:
        """Judge a request by its headers. Raises `Refusal`, and the body is then not kept."""

    async def answer(self, request: Request) -> Response: ...

    def refuse(self, refusal: Refusal) -> Response: ...


class Server:
    """What the connections share."""

    def __init__(
        self, application: Application, buffer: Buffer, request_seconds: float, capacity: int
    ) -> None:
        self.application, self.buffer = application, buffer
        self.request_seconds, self.capacity = request_seconds, capacity
        self.head_seconds = min(HEAD_SECONDS, request_seconds)
        self.connections: set[Connection] = set()
        self.idle: dict[Connection, None] = {}  # with no admitted request, the longest so first
        self.answering: set[asyncio.Task[None]] = set()
        self.is_closing = False

    async def keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            now = time.monotonic()
            for connection in [each for each in self.connections if each.deadline < now]:
                connection.expire()

    async def close(self) -> None:
        """Answer the requests that are being written, and end every connection."""
        self.is_closing = True
        if self.answering:
            await asyncio.wait(self.answering)
        for connection in list(self.connections):
            connection.abort()
        await asyncio.sleep(0)


class Connection(asyncio.Protocol):
    """Answers its requests one at a time. The methods named `on_…` are the parser's."""

    def __init__(self, server: Server) -> None:
        self._server, self._parser = server, httptools.HttpRequestParser(self)
        self._transport: Any = None
        self._arriving: Request | None = None
        self._complete: deque[Request] = deque()
        self._unparsed = memoryview(b"")
        self._began_at, self._overhead = 0.0, 0  # bytes since the last of a body
        self._is_answering = self._is_ending = self._is_blocked = False
        self.deadline = math.inf

    def connection_made(self, transport: Any) -> None:
        server, self._transport = self._server, transport
        if len(server.connections) >= server.capacity and server.idle:
            next(iter(server.idle)).abort()
        if len(server.connections) >= server.capacity or server.is_closing:
            busy = Deferral("busy", "there are too many connections; send again later", 5.0)
            self._write(server.application.refuse(busy), Request())
            transport.close()
            return
        server.connections.add(self)
        server.idle[self] = None
        self.deadline = time.monotonic() + server.head_seconds

    def connection_lost(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        self._server.idle.pop(self, None)
        for request in filter(None, (self._arriving, *self._complete)):
            self._release(request)
        self._complete.clear()
        self._arriving, self._is_ending = None, True
        self._parser = None  # type: ignore[assignment]  # it refers back to this

    def eof_received(self) -> bool:
        """A sender may shut its side and still wait for the answer, except over TLS."""
        self._is_ending = True
        return self._is_answering and self._transport.can_write_eof()

    def pause_writing(self) -> None:
        self._is_blocked = True  # the sender reads no answers

    def abort(self) -> None:
        self._server.connections.discard(self)
        self._server.idle.pop(self, None)
        self._transport.abort()

    def expire(self) -> None:
        if self._arriving is None or self._is_ending:
            self.abort()
            return
        server = self._server
        limits = (
            f"{server.head_seconds:g} s for its headers and {server.request_seconds:g} s in all"
        )
        self._give_up(Refusal("too_slow", f"the request came too slowly; it has {limits}"))

    def data_received(self, data: bytes) -> None:
        if self._is_ending:
            return
        self._unparsed = memoryview(b"".join((self._unparsed, data)) if self._unparsed else data)
        self._parse()

    def _parse(self) -> None:
        while self._unparsed and not (self._is_answering or self._is_ending):
            part, self._unparsed = self._unparsed[:SLICE_BYTES], self._unparsed[SLICE_BYTES:]
            self._overhead += len(part)
            try:
                self._parser.feed_data(part)
            except httptools.HttpParserUpgrade as upgrade:
                self._decline_upgrade(bytes(part[upgrade.args[0] :]))
            except httptools.HttpParserError:
                self._give_up(Refusal("malformed", "not an HTTP/1.1 request; is it HTTPS?"))
            if self._overhead > MOST_HEAD_BYTES:
                detail = f"the address and headers have over {MOST_HEAD_BYTES} bytes"
                self._give_up(Refusal("headers_too_large", detail))
        if self._unparsed and not self._is_ending:
            self._transport.pause_reading()

    def _decline_upgrade(self, rest: bytes) -> None:
        """Java offers HTTP/2, and the parser then skips the body. So it reads the request anew."""
        request, self._parser = self._arriving, httptools.HttpRequestParser(self)
        if request is None or request.headers.pop(b"upgrade", None) is None:
            self._give_up(Refusal("bad_method", "this is no proxy"))
            return
        lines = [b"%s %s HTTP/1.1" % (request.method, request.target)]
        lines += map(b": ".join, request.headers.items())
        self._unparsed = memoryview(b"\r\n".join([*lines, b"", rest]) + self._unparsed)
        self._overhead = 0

    def on_message_begin(self) -> None:
        self._arriving, self._began_at = Request(), time.monotonic()
        if not self._is_answering:
            self.deadline = self._began_at + self._server.head_seconds

    def on_url(self, part: bytes) -> None:
        if self._arriving:
            self._arriving.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._arriving and not self._arriving.method:  # or else it is a body's trailer
            self._arriving.headers[name.lower()] = value.rstrip()

    def on_headers_complete(self) -> None:
        if (request := self._arriving) is None or self._is_ending:
            return
        request.method, self._overhead = self._parser.get_method(), 0
        if self._parser.should_upgrade():
            return
        request.keep_alive = (
            self._parser.should_keep_alive() and self._parser.get_http_version() == "1.1"
        )
        try:
            self._server.application.admit(request)
            self._server.idle.pop(self, None)
        except Refusal as refusal:
            request.refusal = refusal.with_traceback(None)
        if not self._is_answering:
            self.deadline = self._began_at + self._server.request_seconds
        is_asking = request.headers.get(b"expect", b"").lower() == b"100-continue"
        if int(request.headers.get(b"content-length", 0)) > MOST_BYTES:
            self._give_up(request.refusal or _too_large())
        elif is_asking and request.refusal:
            self._give_up(request.refusal)
        elif is_asking and not self._is_answering:
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_body(self, part: bytes) -> None:
        self._overhead = 0
        if (request := self._arriving) is None or request.refusal:
            return
        if request.held + len(part) > MOST_BYTES:
            self._give_up(_too_large())
            return
        try:
            self._server.buffer.take(request.holder, len(part))
        except Deferral as deferral:
            request.refusal = deferral.with_traceback(None)
            self._release(request)
        else:
            request.held += len(part)
            request.body += part

    def on_message_complete(self) -> None:
        if self._arriving and not (self._is_ending or self._parser.should_upgrade()):
            self._enqueue(self._arriving)

    def _give_up(self, refusal: Refusal) -> None:
        """Refuse without reading to the end of the request, which ends the connection."""
        if not self._is_ending:
            request, self._is_ending = self._arriving or Request(), True
            request.refusal, request.keep_alive = refusal, False
            self._enqueue(request)

    def _enqueue(self, request: Request) -> None:
        self._complete.append(request)
        self._arriving, self._overhead, self.deadline = None, 0, math.inf
        if not self._is_answering:
            self._is_answering = True
            self._server.answering.add(task := asyncio.create_task(self._answer_all()))
            task.add_done_callback(self._server.answering.discard)

    async def _answer_all(self) -> None:
        server, goes_on = self._server, True
        while self._complete and goes_on:
            request = self._complete.popleft()
            try:
                response = await server.application.answer(request)
            finally:
                self._release(request)
            goes_on = request.keep_alive = request.keep_alive and not server.is_closing
            self._write(response, request)
        self._is_answering = False
        if self._is_blocked:
            self.abort()
        elif self._transport.is_closing():
            return
        elif self._is_ending or not goes_on:
            self._end()
        else:
            self._await_next()

    def _await_next(self) -> None:
        if self._arriving is None:
            self._server.idle.pop(self, None)
            self._server.idle[self] = None
        seconds = self._server.request_seconds if self._arriving else IDLE_SECONDS
        self.deadline = time.monotonic() + seconds
        self._transport.resume_reading()
        self._parse()

    def _end(self) -> None:
        may_send_more, self._is_ending = self._is_ending, True
        self._unparsed, self.deadline = memoryview(b""), time.monotonic() + LINGER_SECONDS
        self._server.idle[self] = None
        self._transport.resume_reading()
        if not may_send_more:
            self._transport.close()
        elif self._transport.can_write_eof():
            with contextlib.suppress(OSError):
                self._transport.write_eof()

    def _write(self, response: Response, request: Request) -> None:
        if self._transport.is_closing():
            return
        ending = "" if request.keep_alive else "Connection: close\r\n"
        head = (
            f"{_STATUS_LINES[response.status]}Content-Length: {len(response.body)}\r\n"
            f"{response.headers}{ending}\r\n"
        )
        self._transport.write(head.encode() + (b"" if request.method == b"HEAD" else response.body))

    def _release(self, request: Request) -> None:
        if request.held:
            self._server.buffer.release(request.holder, request.held)
            request.held, request.body = 0, bytearray()


def _too_large() -> Refusal:
    return Refusal("too_large", f"the body has over {MOST_BYTES} bytes; send smaller ones")
