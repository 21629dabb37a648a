import asyncio
import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.messages import decode
from fleetfuse.schemas.tables import GNSS
from fleetfuse.streams.forward.receiver import Receiver
from fleetfuse.streams.forward.requests import Request, Row, Thinning
from fleetfuse.streams.forward.run import Forwarder
from fleetfuse.streams.kafka.broker import free_port
from fleetfuse.streams.runtime.settings import load_settings
from tests.harness.cluster import COMMAND, Cluster, WorkerProcess, wait_until
from tests.harness.ingest import START_US, IngestProcess
from tests.harness.live_map import position_message

IDS = ["van 7", "a&lat=0/ü#"]


@contextmanager
def webhook(answer=lambda _: 200):
    """Gives its URL, and the path, token and body of each request that it took."""
    taken = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if (status := answer(body)) == 200:
                taken.append((self.path, self.headers["Authorization"], body))
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hook?key=private", taken
        server.shutdown()


def positions(numbers):
    return [
        position_message(
            name, 48 + n / 1e4, 11.5, time_us=START_US + n * 10**6, vel_east=n, height=9
        )
        for n in numbers
        for name in IDS
    ]


class Forward(WorkerProcess):
    def __init__(self, cluster, *flags):
        self.log = cluster.folder / f"forward-{len(cluster.workers)}.log"
        environment = cluster.environment | {"FLEETFUSE_SESSION_TIMEOUT_SECONDS": "1.5"}
        with self.log.open("w") as log:
            command = [*COMMAND, "forward", *flags]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        cluster.workers.append(self)


def test_a_second_ingest_gets_the_same_positions_through_an_outage_and_a_kill(broker, tmp_path):
    (tmp_path / "second").mkdir()
    with Cluster(broker, tmp_path, 2) as first, Cluster(broker, tmp_path / "second", 1) as second:
        port = free_port()
        url, ingest = (
            f"http://127.0.0.1:{port}/v1/osmand",
            IngestProcess(second, http_port=port, secret=""),
        )
        first.produce(positions(range(10)))
        forward = Forward(first, "--osmand", url)
        wait_until(lambda: len(second.consume("gnss")) == 20, "the first positions")

        ingest.kill()
        first.produce([*positions(range(10, 20)), ("positions", b"x", b"junk")])
        wait_until(lambda: forward.events("forward_retry"), "a failure")
        forward.kill()
        forward = Forward(first, "--osmand", url, "--until-idle", "0.5")
        wait_until(lambda: forward.events("forward_retry"), "another failure")
        IngestProcess(second, http_port=port, secret="")
        forward.finish()
        records = second.consume("gnss")

    for name in IDS:
        fixes = np.concatenate([decode(GNSS, r.value) for r in records if r.key == name.encode()])
        fixes = fixes[np.sort(np.unique(fixes["time_us"], return_index=True)[1])]
        assert fixes["time_us"].tolist() == [START_US + n * 10**6 for n in range(20)]
        assert fixes[["lat", "lon", "height"]].tolist() == [
            (48 + n / 1e4, 11.5, 9) for n in range(20)
        ]
        assert fixes["vel_east"] == pytest.approx(range(20), abs=1e-3)


def test_a_webhook_gets_every_topic_thinned_and_nothing_twice(cluster):
    rows = [
        (name, b"v", b'{"vehicle_id":"v","time_us":1}') for name in ("alerts", "trips", "events")
    ]
    cluster.produce([*positions(range(25)), *rows, ("positions", b"gone", None)])
    cluster.environment["FLEETFUSE_FORWARD_TOKEN"] = "t0ken"
    with webhook() as (url, taken):
        flags = "--webhook", url, "--every-seconds", "10", "--until-idle", "0.5"
        logs = [Forward(cluster, *flags).finish().log.read_text() for _ in range(2)]

    sent = [json.loads(body) for *_, body in taken]
    assert {request[:2] for request in taken} == {("/hook?key=private", "Bearer t0ken")}
    assert sorted(r["topic"] for r in sent if r["vehicle_id"] == "v") == [
        "alerts",
        "events",
        "trips",
    ]
    assert [row["vel_east"] for row in sent if row["vehicle_id"] == IDS[1]] == [0, 10, 20, 24]
    assert "took 0 and refused 0" in logs[1]
    assert "private" not in logs[0]


@pytest.mark.server
def test_trouble_is_outlasted_in_order_and_a_refusal_holds_nothing_up():
    statuses, times = [503, 429, 401, 200, 400, 200], []

    def answer(_):
        times.append(time.monotonic())
        return statuses.pop(0)

    with webhook(answer) as (url, taken):
        receiver = Receiver(url, load_settings())
        asyncio.run(receiver.deliver(Request("v", f"n={n}") for n in range(3)))
        receiver.close()

    assert [dict(parse_qsl(urlsplit(path).query))["n"] for path, *_ in taken] == ["0", "2"]
    assert receiver.counts == {"sent": 2, "refused": 1}
    assert (np.diff(times[:4]) >= [0.1, 0.2, 0.4]).all()


def test_the_last_position_before_a_silence_is_not_thinned_away(monkeypatch):
    thinning, now = Thinning(10), time.monotonic()
    rows = [Row("positions", "v", second * 10**6, {}) for second in (1, 2, 3, 1)]

    assert list(map(thinning.passes, rows)) == [True, False, False, False]
    assert thinning.last_ones() == []
    monkeypatch.setattr(time, "monotonic", lambda: now + 11)
    assert [thinning.last_ones(), thinning.last_ones()] == [[rows[2]], []]


@pytest.mark.parametrize(
    ("settings", "topics", "words"),
    [
        ({}, [], "either --osmand"),
        ({"forward_webhook_url": "127.0.0.1:5055"}, [], "write the receiver as"),
        ({"forward_webhook_url": "http://127.0.0.1:99999"}, [], "bad host or port"),
        ({"forward_webhook_url": "http://127.0.0.1/a\r\nb"}, [], "write the receiver as"),
        ({"forward_webhook_url": "http://u:p@127.0.0.1"}, [], "no password"),
        ({"forward_webhook_url": "http://127.0.0.1"}, ["imu"], "no topic 'imu'"),
        ({"forward_osmand_url": "http://127.0.0.1"}, ["trips"], "only positions"),
        (
            {"forward_osmand_url": "http://127.0.0.1", "forward_group_id": "fleetfuse"},
            [],
            "workers",
        ),
    ],
)
def test_a_wrong_receiver_is_refused_before_anything_is_sent(settings, topics, words):
    with pytest.raises(InputError, match=words):
        Forwarder(load_settings(**settings), topics)
