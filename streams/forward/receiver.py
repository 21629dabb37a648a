"""Getting requests to an HTTP server: in order for each vehicle, and for as long as it takes."""

import asyncio
import http.client
import random
import re
import ssl
import threading
import zlib
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.forward.requests import Request
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

ANSWER_SECONDS = 15.0
FIRST_PAUSE, LONGEST_PAUSE = 0.2, 30.0  # s between tries
LONGEST_ASKED_PAUSE = 600.0  # s, of a Retry-After
MOST_ANSWER_BYTES = 2**16  # that are read to keep a connection
REFUSALS = (400, 413, 422)  # of the message itself; Traccar says 400 of a device that it lacks
CURES = dict.fromkeys((401, 403), "check FLEETFUSE_FORWARD_TOKEN") | {404: "check the URL's path"}
CURES |= dict.fromkeys((301, 302, 303, 307, 308), "give the URL that it redirects to")


class Receiver:
    """A URL's path or query may be a secret, so only its host is ever named."""

    def __init__(self, url: str, settings: Settings) -> None:
        try:
            parts = urlsplit(url)
            self._address = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise InputError("the receiver's URL has a bad host or port") from None
        if parts.scheme not in ("http", "https") or not parts.hostname or re.search("[^!-~]", url):
            raise InputError("write the receiver as http://HOST:PORT/PATH or https://…, in ASCII")
        if "@" in parts.netloc:
            raise InputError("the URL may hold no password; set FLEETFUSE_FORWARD_TOKEN instead")
        token = settings.forward_token.get_secret_value() if settings.forward_token else ""
        if re.search("[^!-~]", token):
            raise InputError("FLEETFUSE_FORWARD_TOKEN may hold no spaces, and only ASCII")
        self.name, self._path, self._query = parts.netloc, parts.path or "/", parts.query
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._tls = _trust(settings) if parts.scheme == "https" else None
        self._lanes = [self._connection() for _ in range(settings.forward_connections)]
        self._threads, self._closed = ThreadPoolExecutor(len(self._lanes)), threading.Event()
        self.counts = Counter[str]()  # of the requests sent, and refused

    def _connection(self) -> http.client.HTTPConnection:
        if self._tls:
            return http.client.HTTPSConnection(
                *self._address, timeout=ANSWER_SECONDS, context=self._tls
            )
        return http.client.HTTPConnection(*self._address, timeout=ANSWER_SECONDS)

    async def deliver(self, requests: Iterable[Request]) -> None:
        """Returns once each has been taken, or refused for good."""
        shares: list[list[Request]] = [[] for _ in self._lanes]
        for request in requests:
            shares[zlib.crc32(request.vehicle_id.encode()) % len(shares)].append(request)
        loop = asyncio.get_running_loop()
        sending = [
            loop.run_in_executor(self._threads, self._send_all, lane, share)
            for lane, share in zip(self._lanes, shares, strict=True)
            if share
        ]
        self.counts += sum(await asyncio.gather(*sending), Counter[str]())

    def close(self) -> None:
        self._closed.set()
        self._threads.shutdown()
        for lane in self._lanes:
            lane.close()

    def _send_all(self, lane: http.client.HTTPConnection, requests: list[Request]) -> Counter[str]:
        return Counter(self._send(lane, request) for request in requests)

    def _send(self, lane: http.client.HTTPConnection, request: Request) -> str:
        pause = FIRST_PAUSE
        while not self._closed.is_set():
            was_open, asked = lane.sock is not None, 0.0
            try:
                status, asked = self._post(lane, request)
            except (OSError, http.client.HTTPException) as error:
                lane.close()
                if was_open:  # servers close idle connections
                    continue
                reason, detail = type(error).__name__, getattr(error, "strerror", None) or ""
            else:
                if 200 <= status < 300:
                    return "sent"
                if status in REFUSALS:
                    logs.error("forward_refused", reason=status, vehicle_id=request.vehicle_id)
                    return "refused"
                reason, detail = str(status), CURES.get(status, "")
            logs.warning("forward_retry", reason=reason, receiver=self.name, detail=detail)
            self._closed.wait(max(pause * random.uniform(0.5, 1.0), asked))
            pause = min(2 * pause, LONGEST_PAUSE)
        return "left"

    def _post(self, lane: http.client.HTTPConnection, request: Request) -> tuple[int, float]:
        """The status, and the seconds that the server asks us to wait."""
        query = "&".join(filter(None, (self._query, request.query)))
        headers = self._headers | ({"Content-Type": "application/json"} if request.body else {})
        lane.request("POST", self._path + f"?{query}" * bool(query), request.body, headers)
        answer = lane.getresponse()
        answer.read(MOST_ANSWER_BYTES)
        if not answer.isclosed():
            lane.close()
        asked = answer.getheader("Retry-After", "")
        return answer.status, min(float(asked), LONGEST_ASKED_PAUSE) if asked.isdecimal() else 0.0


def _trust(settings: Settings) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=settings.forward_ca_file)
    except OSError as error:
        raise InputError(f"{settings.forward_ca_file}: no certificates to trust: {error}") from None
