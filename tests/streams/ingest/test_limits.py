"""Connections, and all that a sender can use up."""

import http.client
import re
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.messages import MOST_BYTES
from fleetfuse.streams.ingest import limits, tls
from fleetfuse.streams.ingest.server import serving
from fleetfuse.streams.runtime.settings import load_settings
from tests.harness.cluster import wait_until
from tests.harness.ingest import FIX, SECRET, Embedded, ask, path_of
from tests.harness.managed import certify

PATH = path_of("v", "gnss")


def head(length=None, more="", path=PATH):
    framing = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
    return f"POST {path} HTTP/1.1\r\nHost: localhost\r\n{more}{framing}\r\n\r\n".encode()


def statuses_until_closed(connection):
    received = b""
    with suppress(ConnectionResetError):
        while part := connection.recv(2**16):
            received += part
    return [int(status) for status in re.findall(rb"HTTP/1.1 (\d+)", received)]


def exchange(ingest, *parts):
    with ingest.open_socket() as connection:
        for part in parts:
            connection.sendall(part)
        connection.shutdown(1)
        return statuses_until_closed(connection)


@pytest.fixture(scope="module")
def ingest():
    with Embedded() as running:
        yield running


@pytest.mark.parametrize(
    ("parts", "statuses"),
    [
        ([bytes([byte]) for byte in head(len(FIX)) + FIX], [200]),
        ([head(), b"9\r\n%s\r\n%x\r\n%s\r\n0\r\n\r\n" % (FIX[:9], len(FIX) - 9, FIX[9:])], [200]),
        ([(head(len(FIX)) + FIX + head(1) + b"x") * 100], [200, 400] * 100),
        ([head(len(FIX), "Expect: 100-continue\r\n"), FIX], [100, 200]),
        ([head(9, "Expect: 100-continue\r\n", "/nowhere")], [404]),
        ([head(len(FIX), "Connection: Upgrade\r\nUpgrade: h2c\r\n") + FIX] * 2, [200, 200]),
        ([head(len(FIX), "Connection: close\r\n") + FIX], [200]),
        ([b"GET /healthz HTTP/1.0\r\n\r\n"], [200]),
        ([b"CONNECT localhost:1 HTTP/1.1\r\n\r\n"], [405]),
        ([b"\x16\x03\x01\x02\x00\x01"], [400]),
        ([head(1, "X: y\r\n" * 9000)], [431]),
        ([b"GET /" + b"x" * 99_000], [431]),
        ([head(MOST_BYTES + 1), bytes(MOST_BYTES + 1)], [413]),
        ([head(), b"%x\r\n" % (MOST_BYTES + 1), bytes(MOST_BYTES + 1)], [413]),
        ([head(len(FIX)) + FIX[:9]], []),
    ],
    ids=range(15),
)
def test_http_as_clients_speak_it(ingest, parts, statuses):
    ingest.take()

    assert exchange(ingest, *parts) == statuses

    assert {message.value for _, message in ingest.take()} <= {FIX}
    wait_until(lambda: ingest.metric("buffered_bytes", transport="http") == 0, "an empty buffer")


def test_a_chunked_bodys_trailer_cannot_change_its_headers(ingest):
    body = b"%x\r\n%s\r\n0\r\nContent-Encoding: br\r\n\r\n" % (len(FIX), FIX)

    assert exchange(ingest, head(), body) == [200]


def test_a_slow_request_is_ended_and_holds_up_no_other():
    with Embedded(ingest_request_seconds=0.3) as ingest, ExitStack() as stack:
        slow = [stack.enter_context(ingest.open_socket()) for _ in range(3)]
        slow[1].sendall(head(9)[:30])
        slow[2].sendall(head(9) + b"{")

        assert ingest.ask(PATH, FIX).status == 200
        assert [statuses_until_closed(each) for each in slow] == [[], [408], [408]]


def test_at_the_limit_an_idle_connection_makes_room_but_a_busy_one_does_not():
    with Embedded(ingest_max_connections=2) as ingest, ExitStack() as stack:
        idle, first, second = (stack.enter_context(ingest.open_socket()) for _ in range(3))
        assert statuses_until_closed(idle) == []
        for busy in (first, second):
            busy.sendall(head(9) + b"{")
        wait_until(lambda: ingest.metric("buffered_bytes", transport="http") == 2, "both bodies")

        assert statuses_until_closed(stack.enter_context(ingest.open_socket())) == [503]


def test_the_answer_waits_for_the_destination_and_a_full_buffer_puts_senders_off(tmp_path):
    body = FIX + b" " * 20_000
    with (
        Embedded(ingest_buffer_megabytes=0.11, ingest_secret=SECRET, store=tmp_path) as ingest,
        ThreadPoolExecutor(5) as pool,
    ):

        def send(name):
            return ingest.ask(path_of(name, "gnss"), body, ingest.token(name))

        def held():
            return ingest.metric("buffered_bytes", transport="http") / len(body)

        ingest.confirming.clear()
        waiting = [pool.submit(send, "a")]
        wait_until(lambda: held() == 1, "a body")
        greedy = send("a")
        waiting += [pool.submit(send, name) for name in "bcde"]
        wait_until(lambda: held() == 5, "five bodies")
        late = send("f")
        assert not any(each.done() for each in waiting)
        ingest.confirming.set()

        assert [each.result().status for each in waiting] == [200] * 5
        for answer in (greedy, late):
            assert (answer.status, answer.reason, answer.headers["Retry-After"]) == (
                503,
                "busy",
                "1",
            )
        assert held() == 0


def test_a_vehicle_that_sends_too_fast_is_told_when_to_go_on_and_slows_no_other():
    with Embedded(ingest_rate=0.01, ingest_burst=3) as ingest, ingest.connect() as connection:
        answers = [ask(connection, PATH, FIX) for _ in range(3)]
        answers.append(ask(connection, "/v1/osmand", b"id=v&lat=1&lon=2"))
        other = ask(connection, path_of("w", "gnss"), FIX)

    assert [answer.status for answer in (*answers, other)] == [200, 200, 200, 429, 200]
    assert 0 < int(answers[3].headers["Retry-After"]) <= 100


def test_the_rate_limit_refills_and_forgets_vehicles(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(limits, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    limit = limits.RateLimit(rate=1.0, burst=2)
    limit.charge("v", 3 * limits.REQUEST_BYTES)
    with pytest.raises(limits.Deferral) as deferral:
        limit.charge("v", 0)
    now[0] += deferral.value.seconds
    limit.charge("v", 0)
    for number in range(5 * limits.FEWEST_TO_PRUNE):
        now[0] += 0.01
        limit.charge(str(number), 0)

    assert deferral.value.seconds == 3
    assert len(limit) <= limits.FEWEST_TO_PRUNE


def test_https_takes_up_a_renewed_certificate(tmp_path, monkeypatch):
    monkeypatch.setattr(tls, "RELOAD_SECONDS", 0.02)
    certify(tmp_path / "old")
    certify(tmp_path / "new")

    def status_trusting(name):
        context = ssl.create_default_context(cafile=tmp_path / f"{name}.crt")
        client = http.client.HTTPSConnection("127.0.0.1", ingest.http_port, context=context)
        with closing(client), suppress(ssl.SSLError):
            return ask(client, PATH, FIX + b" " * 200_000).status

    with Embedded(ingest_cert_file=tmp_path / "old.pem") as ingest:
        assert ingest.url.startswith("https://")
        assert exchange(ingest, head(len(FIX)) + FIX) == []
        assert (status_trusting("old"), status_trusting("new")) == (200, None)
        (tmp_path / "new.pem").replace(tmp_path / "old.pem")
        wait_until(lambda: status_trusting("new") == 200, "the new certificate")


@pytest.mark.server
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ingest_host": "0.0.0.0"}, "FLEETFUSE_INGEST_SECRET"),
        ({"ingest_host": "0.0.0.0", "ingest_secret": "short"}, "16 or more"),
        ({"ingest_cert_file": __file__}, "not a PEM certificate"),
        ({"ingest_key_file": __file__}, "needs ingest_cert_file"),
        ({"mqtt_url": "http://me:hidden@127.0.0.1"}, "mqtt://HOST:PORT"),
        ({"mqtt_url": "mqtt://me:hidden@127.0.0.1:port"}, "mqtt://HOST:PORT"),
        ({"mqtt_url": "mqtt://127.0.0.1", "mqtt_ca_file": __file__}, "mqtts://"),
        ({"mqtt_url": "mqtts://127.0.0.1", "mqtt_ca_file": __file__}, "check mqtt_ca_file"),
    ],
)
async def test_unusable_settings_stop_the_start(settings, words, monkeypatch):
    if "ingest_host" in settings:
        monkeypatch.delattr("socket.create_server")  # so that nothing opens if the guard fails
    with pytest.raises(InputError, match=words) as error:
        await serving(load_settings(ingest_port=0, **settings), None).__aenter__()

    assert "hidden" not in str(error.value)
