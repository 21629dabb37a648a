"""Ingest as a process or in this one, and senders for it."""

import asyncio
import http.client
import json
import os
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from prometheus_client import CollectorRegistry

from fleetfuse.schemas.phone_fixes import PhoneFix, to_samples
from fleetfuse.streams.ingest.metrics import IngestMetrics
from fleetfuse.streams.ingest.server import UnavailableError, serving, token_for
from fleetfuse.streams.kafka.broker import free_port
from fleetfuse.streams.runtime.settings import load_settings
from tests.harness.cluster import COMMAND, WorkerProcess, tool, wait_until

SECRET = "a secret of sixteen or more"
START_US = 1_700_000_000_000_000
FIX = b'{"time_us": 1700000000000000, "lat": 48.1, "lon": 11.5}'


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: http.client.HTTPMessage

    @property
    def reason(self):
        return json.loads(self.body)["reason"]


def numbered_fixes(*numbers):
    """One second apart."""
    times_us = (START_US + 1_000_000 * number for number in numbers)
    return to_samples([PhoneFix(time_us, 48.0, 11.0) for time_us in times_us])


def path_of(vehicle_id, kind):
    return f"/v1/vehicles/{quote(vehicle_id, safe='')}/{kind}"


def ask(connection, path, body=None, token=None, headers=(), method=None):
    headers = dict(headers) | ({"Authorization": f"Bearer {token}"} if token else {})
    connection.request(method or ("GET" if body is None else "POST"), path, body, headers)
    answer = connection.getresponse()
    return Answer(answer.status, answer.read(), answer.headers)


class Sender:
    http_port: int

    def connect(self):
        return closing(http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=60))

    def open_socket(self):
        return socket.create_connection(("127.0.0.1", self.http_port), timeout=60)

    def ask(self, *arguments, **options):
        with self.connect() as connection:
            return ask(connection, *arguments, **options)

    def is_ready(self):
        with suppress(OSError):
            return self.ask("/readyz").status == 200


class IngestProcess(WorkerProcess, Sender):
    """One of the cluster's processes. Its `port` is that of the metrics."""

    def __init__(self, cluster, *arguments, http_port=None, secret=SECRET, **settings):
        self.http_port = http_port or free_port()
        changes = [f"--set={name}={value}" for name, value in settings.items()]
        command = [*COMMAND, "ingest", f"--port={self.http_port}", *arguments, *changes]
        log = cluster.folder / f"ingest-{len(cluster.workers)}.log"
        super().__init__(command, log, cluster.environment | {"FLEETFUSE_INGEST_SECRET": secret})
        self._settings = load_settings(store=cluster.store, ingest_secret=secret or None)
        cluster.workers.append(self)

    def ready(self):
        wait_until(lambda: self.is_ready() or self.process.poll() is not None, "ingest")
        assert self.process.poll() is None, self.log.read_text()
        return self

    def token(self, vehicle_id):
        return token_for(self._settings, vehicle_id)


class Embedded(Sender):
    """Ingest on a thread of this process, with a list in the place of Kafka."""

    def __init__(self, **settings):
        self.settings, self.registry = load_settings(ingest_port=0, **settings), CollectorRegistry()
        self.written, self.not_ready, self.closed = [], "", {}  # an error for each closed topic
        self.confirming = threading.Event()
        self.confirming.set()
        self._started, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    async def write(self, vehicle_id, messages):
        while not self.confirming.is_set():
            await asyncio.sleep(0.01)
        if self.not_ready:
            raise UnavailableError(self.not_ready)
        for message in messages:
            if message.topic in self.closed:
                raise self.closed[message.topic]
        self.written += [(vehicle_id, message) for message in messages]

    async def _serve(self):
        try:
            async with serving(self.settings, self, IngestMetrics(self.registry)) as self.url:
                self.http_port = urlsplit(self.url).port
                self._started.set()
                await asyncio.to_thread(self._stop.wait)
        finally:
            self._started.set()

    def __enter__(self):
        self._thread.start()
        self._started.wait()
        return self

    def __exit__(self, *_):
        self.confirming.set()
        self._stop.set()
        self._thread.join()

    def take(self):
        written, self.written = self.written, []
        return written

    def token(self, vehicle_id):
        return token_for(self.settings, vehicle_id)

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"fleetfuse_ingest_{name}", labels)


class Mosquitto:
    """On loopback. `port` is open to all, and `more` configures further listeners."""

    def __init__(self, folder, more=""):
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        user = "" if os.getuid() else "user root\n"  # or it could not read the test's files
        self._config.write_text(
            f"per_listener_settings true\nmax_queued_messages 0\n{user}"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )

    def __enter__(self):
        program = tool("mosquitto", "/usr/sbin/mosquitto")
        self._process = subprocess.Popen([program, "-c", self._config])
        wait_until(self._listens, "mosquitto")
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    @contextmanager
    def publisher(self):
        client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTProtocolVersion.MQTTv5)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_until(client.is_connected, "a connection to mosquitto")
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def publish(self, messages, qos=1, **options):
        """Each is a topic and a value. Returns once the broker has them."""
        with self.publisher() as client:
            for sent in [client.publish(*message, qos, **options) for message in messages]:
                sent.wait_for_publish(60)
