"""The vehicle's gateway as a process, with what surrounds it: its input, its link and a server."""

import json
import math
import os
import secrets
import select
import signal
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np

from benchmarks.outages import SHARED
from deploy.gateway import fleetfuse_gateway as gateway
from fleetfuse.schemas import frames
from fleetfuse.schemas.tables import INPUTS
from fleetfuse.streams.kafka.broker import free_port
from tests.harness import cluster as clusters
from tests.harness.cluster import tool, wait_until
from tests.harness.managed import certify

# -S leaves out every installed package. GATEWAY_PYTHON names another Python, such as 3.9.
COMMAND = [os.environ.get("GATEWAY_PYTHON", sys.executable), "-I", "-S", gateway.__file__]
UBLOX_LOG = SHARED / "formats" / "ubx" / "ublox-zed-f9p-hp.ubx"


def timed_lines(sensors):
    """Each sample's stamp and its line of JSON, in time order."""
    lines = []
    for sensor, samples in sensors.items():
        for row in samples.tolist():
            cells = zip(INPUTS[sensor].fields, row, strict=True)
            record = {name: value for name, value in cells if not math.isnan(value)}
            lines.append((row[0], json.dumps(record) + "\n"))
    return sorted(lines, key=lambda line: line[0])


def json_lines(sensors):
    return "".join(line for _, line in timed_lines(sensors))


def between(sensors, from_us, until_us):
    return {
        sensor: each[(each["time_us"] >= from_us) & (each["time_us"] < until_us)]
        for sensor, each in sensors.items()
    }


def reference_frames(sensors, frame_us=5_000_000, period_us=100_000):
    """The frames that fleetfuse's own encoder makes of these samples."""
    means = {
        sensor: frames.averaged(INPUTS[sensor], each, period_us)
        if sensor in frames.AVERAGED
        else each
        for sensor, each in sensors.items()
    }
    starts = np.unique(np.concatenate([each["time_us"] // frame_us for each in means.values()]))
    return [frames.encode(between(means, at, at + frame_us)) for at in starts * frame_us]


def samples_in(values, sensor):
    """In the order of the frames."""
    decoded = (frames.decode(value).get(sensor) for value in values)
    return np.concatenate(
        [np.empty(0, INPUTS[sensor].dtype), *(each for each in decoded if each is not None)]
    )


def spooled(folder):
    """The frames that wait on disk. While a gateway renames their files, some may be missed."""
    found = []
    for path in sorted(Path(folder).glob("*.frames")):
        with suppress(FileNotFoundError):
            content = path.read_bytes()[int(path.stem.split("-")[1]) :]
            while (record := gateway.first_record(content))[1]:
                found.append(record[1])
                content = content[record[0] + gateway.RECORD.size + len(record[1]) :]
    return found


class GatewayProcess:
    """Its spool is in `folder`. Settings are passed as variables, and `flags` as they are."""

    def __init__(self, folder, url, *flags, stdin=subprocess.PIPE, **settings):
        self.spool = folder / "spool"
        self._log = folder / f"gateway-{len(list(folder.glob('gateway-*.log')))}.log"
        settings = {"url": url, "vehicle": "van-7", "spool": self.spool} | settings
        environment = {gateway.PREFIX + n.upper(): str(value) for n, value in settings.items()}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*COMMAND, *flags], stdin=stdin, stdout=log, stderr=log, env=environment
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self._log.read_text()

    def write(self, text):
        self.process.stdin.write(text.encode())
        self.process.stdin.flush()

    def finish(self, text="", status=0):
        """End the input, and wait for the exit."""
        try:
            self.process.communicate(text.encode() if self.process.stdin else None, timeout=300)
        finally:
            self.kill()
        assert self.process.returncode == status, self.log
        assert "Traceback" not in self.log, self.log
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        self.process.wait(30)
        return self.finish()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Serving:
    """A server on loopback that runs in a thread for the length of a `with` block."""

    daemon_threads = True

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients that are killed, or that distrust the certificate, are part of the tests."""


class MockIngest(Serving, ThreadingHTTPServer):
    """Keeps the frames that it accepts. `answers` come first: a status, headers and a body."""

    def __init__(self, answers=(), certificate=None):
        super().__init__(("127.0.0.1", 0), MockHandler)
        self.answers, self.requests, self.frames = list(answers), [], []
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)


class MockHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        frame, server = self.rfile.read(int(self.headers["Content-Length"])), self.server
        status, headers, body = server.answers.pop(0) if server.answers else (204, {}, b"")
        server.requests.append(
            {"path": self.path, "headers": dict(self.headers), "at": time.monotonic()}
            | {"frame": frame, "connection": self.connection}
        )
        if status in (204, None):
            server.frames.append(frame)
        if status is None:  # the frame is taken, and the answer lost
            self.close_connection = True
            return
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Relay(Serving, socketserver.ThreadingTCPServer):
    """The link to a port on loopback. It counts what passes, and can be cut."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), RelayHandler)
        self.port, self.target = self.server_address[1], ("127.0.0.1", port)
        self.is_cut = self.loses_answers = False
        self.connections = 0
        self.passed = []  # whether it went up, and its bytes


class RelayHandler(socketserver.BaseRequestHandler):
    def handle(self):
        relay, near = self.server, self.request
        relay.connections += 1
        with socket.create_connection(relay.target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (chunk := source.recv(2**16)) or relay.is_cut:
                    return
                relay.passed.append((source is near, len(chunk)))
                if source is near or not relay.loses_answers:
                    (far if source is near else near).sendall(chunk)


@contextmanager
def link_to_ingest(cluster):
    """A relay to the real ingest with TLS, and the settings of a gateway that uses it."""
    certify(cluster.folder / "ingest")
    cluster.store.mkdir(exist_ok=True)
    cluster.environment["FLEETFUSE_INGEST_SECRET"] = secrets.token_hex(32)
    token, port = cluster.command("token", "van-7").stdout.strip(), free_port()
    command = [*clusters.COMMAND, "ingest", f"--port={port}"]
    command += [f"--set=ingest_cert_file={cluster.folder / 'ingest.pem'}"]
    ingest = clusters.WorkerProcess(command, cluster.folder / "ingest.log", cluster.environment)
    cluster.workers.append(ingest)
    wait_until(lambda: _listens(ingest.process, ingest.port) and not ingest.trouble(), "ingest")
    wait_until(lambda: _listens(ingest.process, port), "ingest's port")
    with Relay(port) as relay:
        url, ca_file = f"https://127.0.0.1:{relay.port}", cluster.folder / "ingest.crt"
        yield relay, {"url": url, "token": token, "ca_file": ca_file}


def _listens(process, port):
    assert process.poll() is None, f"{process.args} has ended"
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


def known_fixes():
    """The first and the last fix of `UBLOX_LOG`, by gpsd's own regression test."""
    expected = json.loads(Path(f"{UBLOX_LOG}.expected.json").read_text())
    return [
        (round(datetime.fromisoformat(fix["utc"]).timestamp() * 1e6), fix["lat"], fix["lon"])
        for fix in (expected["first_fix"], expected["last_fix"])
    ]


def assert_fixes_are_the_logs(fixes):
    """One each second. Some releases of gpsd also give the epoch before the known first."""
    first, last = known_fixes()
    fixes = fixes[1:] if fixes["time_us"][0] == first[0] - 10**6 else fixes
    assert fixes["time_us"].tolist() == list(range(first[0], last[0] + 1, 10**6))
    places = fixes[["lat", "lon"]][[0, -1]].tolist()
    np.testing.assert_allclose(places, [first[1:], last[1:]], rtol=0, atol=1e-7)
    assert np.isfinite([fixes["height"], fixes["vel_north"], fixes["horizontal_sigma"]]).all()


@contextmanager
def replaying_gpsd(folder, port):
    """A real gpsd, whose receiver is a socket on loopback. Gives a way to play `UBLOX_LOG`.

    It has its own IPC namespace, so the shared memory in which it offers the time reaches no clock.
    """
    is_root = os.geteuid() == 0
    with socket.create_server(("127.0.0.1", 0)) as receiver:
        receiver.settimeout(60)
        command = [tool("unshare"), "--ipc", *["--user"] * (not is_root)]
        command += [tool("gpsd", "/usr/sbin/gpsd"), "--foreground", "--readonly", "-S", str(port)]
        command += [f"tcp://127.0.0.1:{receiver.getsockname()[1]}"]
        environment = {"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder}/no-bus"}

        def play():
            """gpsd connects to its receiver once a client watches."""
            content = UBLOX_LOG.read_bytes()
            connection = receiver.accept()[0]
            connections.append(connection)
            for start in range(0, len(content), 256):
                connection.sendall(content[start : start + 256])
                time.sleep(0.005)

        connections = []
        with subprocess.Popen(command, env=environment) as process:
            try:
                wait_until(lambda: _listens(process, port), "gpsd")
                yield play
            finally:
                process.kill()
                for connection in connections:
                    connection.close()
