"""Through a real mosquitto, with a list in the place of Kafka."""

import json
import secrets
import subprocess

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from fleetfuse.schemas.errors import Refusal
from fleetfuse.streams.ingest import mqtt
from fleetfuse.streams.ingest.destination import ClosedTopicError
from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import tool, wait_until
from tests.harness.ingest import FIX, Embedded, Mosquitto
from tests.harness.managed import certify


@pytest.fixture(scope="module")
def mosquitto(tmp_path_factory):
    folder, secure = tmp_path_factory.mktemp("mosquitto"), free_port()
    certify(folder / "broker")
    passwords = folder / "passwords"
    subprocess.run(
        [tool("mosquitto_passwd"), "-c", "-b", passwords, "fleet", "p@ss/word"], check=True
    )
    more = f"listener {secure} 127.0.0.1\npassword_file {passwords}\n"
    more += f"certfile {folder}/broker.crt\nkeyfile {folder}/broker.pem\n"
    with Mosquitto(folder, more) as running:
        running.secure, running.ca_file = f"127.0.0.1:{secure}", folder / "broker.crt"
        yield running


@pytest.fixture
def prefix(monkeypatch, tmp_path):
    monkeypatch.setattr(mqtt, "RETRY_SECONDS", 0.02)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return f"t{secrets.token_hex(4)}"


def subscriber(mosquitto, prefix, **settings):
    return Embedded(**{"mqtt_url": mosquitto.url, "mqtt_topic_prefix": prefix} | settings)


def fixes(prefix, count):
    return [(f"{prefix}/v{number}/gnss", FIX) for number in range(count)]


def wait_for(ingest, count):
    wait_until(lambda: len(ingest.written) >= count, f"{count} messages")
    return ingest.take()


def held(ingest):
    return ingest.metric("buffered_bytes", transport="mqtt")


def test_the_topic_names_the_vehicle_and_a_bad_message_becomes_a_dead_letter(mosquitto, prefix):
    stated = Properties(PacketTypes.PUBLISH)
    stated.ContentType = "text/x-nmea"
    with subscriber(mosquitto, prefix) as ingest:
        wait_until(ingest.is_ready, "the subscription")
        ingest.closed["speed"] = ClosedTopicError("there is no topic")
        mosquitto.publish(
            [
                (f"{prefix}/depot/Müller 7/gnss", FIX),
                (f"{prefix}/v/gnss", b"junk"),
                (f"{prefix}/v/sensorlogger", b"{}"),
                (f"{prefix}/v/weather", FIX),
                (f"{prefix}/gnss", FIX),
                (f"{prefix}/v/speed", json.dumps({"time_us": 17 * 10**14, "speed": 1})),
                (f"{prefix}/v/imu", bytes(10**6)),
            ]
        )
        (first, *letters) = wait_for(ingest, 7)
        mosquitto.publish([(f"{prefix}/v/gnss", b"0,A*6A\r\n")], properties=stated)
        ((_, rest_of_a_line),) = wait_for(ingest, 1)

    assert (first[0], first[1][:2]) == ("depot/Müller 7", ("gnss", FIX))
    assert {message.topic for _, message in letters} == {"rejected"}
    headers = [dict(message.headers) for _, message in letters]
    assert {h["mqtt-topic"].decode().removeprefix(prefix): h["reason"] for h in headers} == {
        "/v/gnss": b"malformed",
        "/v/sensorlogger": b"malformed",
        "/v/weather": b"no_route",
        "/gnss": b"bad_key",
        "/v/speed": b"unavailable",
        "/v/imu": b"malformed",
    }
    assert [h["truncated-from"] for h in headers if "truncated-from" in h] == [b"1000000"]
    assert rest_of_a_line.headers == [("content-type", b"text/x-nmea")]


def test_without_dead_letters_a_bad_message_is_given_up_but_a_sound_one_waits(mosquitto, prefix):
    with subscriber(mosquitto, prefix) as ingest:
        wait_until(ingest.is_ready, "the subscription")
        ingest.closed = {"rejected": Refusal("too_large", ""), "gnss": ClosedTopicError("")}
        mosquitto.publish([(f"{prefix}/bad/gnss", b"junk"), *fixes(prefix, 1)])
        wait_until(
            lambda: ingest.metric("refused_total", transport="mqtt", reason="unavailable") > 1,
            "a second attempt",
        )
        del ingest.closed["gnss"]

        assert [name for name, _ in wait_for(ingest, 1)] == ["v0"]
        wait_until(lambda: held(ingest) == 0, "both acknowledgements")


def test_what_was_not_written_comes_again_to_the_next_process(mosquitto, prefix):
    with subscriber(mosquitto, prefix) as first:
        wait_until(first.is_ready, "the subscription")
        first.not_ready = "Kafka is down"
        mosquitto.publish(fixes(prefix, 20)[:10])
        wait_until(lambda: held(first), "the messages")
    mosquitto.publish(fixes(prefix, 20)[10:])

    with subscriber(mosquitto, prefix) as second:
        names = [name for name, _ in wait_for(second, 20)]
    with subscriber(mosquitto, prefix) as third:
        mosquitto.publish([(f"{prefix}/last/gnss", FIX)])
        assert [name for name, _ in wait_for(third, 1)] == ["last"]

    assert (first.written, names) == ([], [f"v{number}" for number in range(20)])


def test_two_processes_share_the_messages(mosquitto, prefix):
    with subscriber(mosquitto, prefix) as first, subscriber(mosquitto, prefix) as second:
        wait_until(lambda: first.is_ready() and second.is_ready(), "both subscriptions")
        mosquitto.publish(fixes(prefix, 40))
        wait_until(lambda: len(first.written + second.written) >= 40, "the messages")

    assert 0 < len(first.written) < 40
    assert len(first.written + second.written) == len(dict(first.written + second.written)) == 40


def test_qos_0_cannot_grow_the_buffer(mosquitto, prefix):
    with subscriber(mosquitto, prefix, ingest_buffer_megabytes=0.01) as ingest:
        wait_until(ingest.is_ready, "the subscription")
        ingest.not_ready = "Kafka is down"
        mosquitto.publish(fixes(prefix, 300), qos=0)
        wait_until(lambda: held(ingest) >= 10_000, "a full buffer")
        assert ingest.ask("/healthz").status == 200
        assert held(ingest) < 12_000

        ingest.not_ready = ""
        assert len(wait_for(ingest, 300)) == 300


def test_it_logs_in_over_tls_and_says_why_it_cannot(mosquitto, prefix, caplog):
    secure = {"mqtt_url": f"mqtts://{mosquitto.secure}", "mqtt_username": "fleet"}
    trusting = secure | {"mqtt_ca_file": mosquitto.ca_file}
    for settings, words in (
        (trusting | {"mqtt_password": "p@ss/word"}, b"ok"),
        (trusting | {"mqtt_url": f"mqtts://fleet:p%40ss%2Fword@{mosquitto.secure}"}, b"ok"),
        (trusting | {"mqtt_password": "wrong"}, b"check mqtt_username"),
        (secure | {"mqtt_password": "p@ss/word"}, b"self-signed certificate"),
    ):
        with subscriber(mosquitto, prefix, **settings) as ingest:
            wait_until(lambda words=words: words in ingest.ask("/readyz").body, words, 20)

    assert "Fword" not in (logged := repr([vars(record) for record in caplog.records]))
    assert "p@ss" not in logged


def test_it_subscribes_again_when_the_broker_is_back(tmp_path, prefix):
    broker = Mosquitto(tmp_path)
    with subscriber(broker, prefix) as ingest:
        for _ in range(2):
            wait_until(lambda: ingest.metric("mqtt_down"), "no subscription")
            with broker:
                wait_until(lambda: not ingest.metric("mqtt_down"), "the subscription")
                broker.publish(fixes(prefix, 1))
                assert len(wait_for(ingest, 1)) == 1
