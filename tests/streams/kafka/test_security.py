"""TLS, SASL, ACLs and a provider's policy, against a real broker."""

import json
import time

import pytest
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from tests.harness import managed as kafka
from tests.harness.cluster import Cluster, wait_until
from tests.harness.fleets import PATIENT, drives, gateway_messages
from tests.harness.managed import PASSWORD, log_in
from tests.harness.stores import assert_store_is_exact, read


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    with kafka.managed_kafka(tmp_path_factory.mktemp("managed")) as running:
        yield running


@pytest.fixture
def limited(managed, tmp_path):
    """Its commands run as a user who may only read and write."""
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        log_in(cluster, managed.ways["limited"])
        kafka.allow_reading_and_writing(cluster)
        yield cluster


@pytest.mark.parametrize(
    "way",
    [
        pytest.param("plain", marks=pytest.mark.soak),
        "scram",
        pytest.param("mutual", marks=pytest.mark.soak),
    ],
)
def test_a_worker_runs_over_tls_and_its_secret_shows_nowhere(managed, tmp_path, way):
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        log_in(cluster, managed.ways[way])
        cluster.send(drives(2, 20))

        said = cluster.drain().log.read_text() + cluster.command("config").stdout

    assert_store_is_exact(cluster.store, drives(2, 20))
    assert PASSWORD not in said


@pytest.mark.parametrize(
    ("way", "wrong", "words"),
    [
        ("plain", {"sasl_password": "wrong-horse"}, "refused the PLAIN login of 'fleet'"),
        (
            "plain",
            {"sasl_password": "wrong-horse", "sasl_mechanism": "SCRAM-SHA-512"},
            "refused the SCRAM",
        ),
        ("plain", {"sasl_mechanism": "SCRAM-SHA-256"}, "sasl_mechanism"),
        ("plain", {"ssl_ca_file": "stranger.crt"}, "is not trusted"),
        ("plain", {"ssl_ca_file": "password"}, "it must be PEM"),
        ("plain", {"security_protocol": "PLAINTEXT"}, "security_protocol"),
        ("oauth", {"sasl_oauthbearer_client_secret": "wrong-horse"}, "(HTTP 401, invalid_client)"),
        ("oauth", {"sasl_oauthbearer_audience": "another"}, "refused the OAUTHBEARER token"),
        ("mutual", {"ssl_cert_file": "stranger.pem"}, "ssl_cert_file"),
    ],
)
def test_a_wrong_password_or_certificate_gets_a_clear_message(managed, tmp_path, way, wrong, words):
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        log_in(cluster, managed.ways[way] | wrong)

        done = cluster.command("run", check=False, cwd=managed.folder)

    assert done.returncode in (1, 2)
    assert words in done.stderr.splitlines()[-1]
    assert "horse" not in done.stderr


@pytest.mark.soak
def test_a_worker_outlives_its_tokens_and_an_outage_of_their_service(managed, tmp_path):
    fleet, tokens = drives(2, 20), managed.tokens
    messages = gateway_messages(fleet)
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        log_in(cluster, managed.ways["oauth"])
        worker = cluster.start(**PATIENT)
        worker.wait_for("partitions")
        before = len(tokens.issued)
        cluster.send_messages(messages[:-40], pace=3)
        wait_until(lambda: len(tokens.issued) >= before + 2, "the first token to expire")
        cluster.send_messages(messages[-40:-20])
        worker.wait_for("messages_total", len(messages) - 20)
        assert not worker.events("rejoining")

        tokens.is_down = True
        wait_until(lambda: worker.events("kafka_unreachable"), "the last token to expire")
        cluster.send_messages(messages[-20:])
        tokens.is_down = False
        worker.wait_for("messages_total", len(messages))
        said = worker.stop().log.read_text() + cluster.drain(**PATIENT).log.read_text()

    assert_store_is_exact(cluster.store, fleet)
    assert "HTTP 503" in said
    assert not any(secret in said for secret in ("horse", *tokens.issued))


@pytest.mark.soak
def test_a_rotated_password_is_reloaded_and_until_then_the_worker_says_that_it_is_cut_off(
    managed, tmp_path
):
    (file := tmp_path / "password").write_text(PASSWORD)
    way = managed.ways["scram"] | {"sasl_username": "rotated", "sasl_password_file": file}
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        log_in(cluster, way)
        worker, page = cluster.start(**PATIENT), cluster.start_map()
        worker.wait_for("partitions")
        wait_until(page.is_following, "the map")

        kafka.set_password(managed.broker, "rotated", "new-horse")
        worker.wait_for("consumer_lag_seconds", 8)
        wait_until(lambda: not page.is_following(), "the map to miss Kafka")
        assert worker.metric("kafka_silent_seconds") >= 8
        assert "refused the SCRAM-SHA-512 login" in wait_until(
            lambda: "refused" in worker.trouble() and worker.trouble(), "the cause"
        )

        file.write_text("new-horse")
        worker.wait_for("messages_total", cluster.send(drives(2, 20)))
        wait_until(page.is_following, "the map to follow again")

        rejoined = len(worker.events("rejoining"))
        kafka.set_password(managed.broker, "rotated", "third-horse")
        file.write_text("third-horse")  # this time before any session has ended
        time.sleep(kafka.SESSION_SECONDS + 1)
        wait_until(lambda: worker.metric("kafka_silent_seconds") < 0.5, "contact")
        assert worker.events("credentials_reloaded")
        assert len(worker.events("rejoining")) == rejoined
        assert "horse" not in worker.stop().log.read_text() + page.stop().log.read_text()
        cluster.drain(**PATIENT)

    assert_store_is_exact(cluster.store, drives(2, 20))


def configure(cluster, name, **configs):
    changes = {key.replace("_", "."): value for key, value in configs.items()}
    resource = ConfigResource(ConfigResourceType.TOPIC, cluster.settings.topic(name), changes)
    cluster.administer(lambda admin: admin.alter_configs([resource]))


def test_a_topic_with_the_producers_stamps_in_any_order_is_named_and_survives_restarts(limited):
    configure(limited, "imu", message_timestamp_type="CreateTime")
    fleet, now_ms = drives(2, 20), time.time_ns() // 1_000_000
    messages = gateway_messages(fleet)
    for part, last_ms in ((messages[:40], now_ms - 5000), (messages[40:80], 0)):
        stamps = [now_ms + 3_000_000, *[now_ms] * 5, *[last_ms] * 34]
        limited.produce(
            (m.sensor, m.vehicle_id.encode(), m.value("json"), 0, stamp)
            for m, stamp in zip(part, stamps, strict=True)
        )
        worker = limited.start(**PATIENT)
        worker.wait_for("messages_total", 40)
        worker.stop()
    limited.send_messages(messages[80:], accept_create_time=True)
    limited.drain(**PATIENT)

    assert_store_is_exact(limited.store, fleet)
    assert "LogAppendTime" in worker.events("create_time_stamps")[0]["detail"]


FIX = json.dumps({"time_us": 1_700_000_000_000_000, "lat": 48.1, "lon": 11.5}).encode()


def test_a_topic_that_may_not_be_written_is_named_and_halts_nothing(limited):
    rejected = limited.settings.topic("rejected")
    kafka.change_acl(limited, "topic", rejected, "write", kafka.DENY)
    limited.produce([("gnss", b"%d" % n, b"x" * 800_000) for n in range(25)])
    limited.produce([("gnss", b"a", FIX)])
    worker = limited.start()

    worker.wait_for("positions_total")
    worker.wait_for("unpublished_messages_total", 20, topic="rejected")
    assert worker.metric("publish_failing", topic="rejected") == 1
    assert rejected in worker.trouble()
    assert {event["topic"] for event in worker.events("publish_failed")} == {rejected}

    configure(limited, "rejected", max_message_bytes="100000")
    kafka.lift_denial(limited, "topic", rejected, "write")
    wait_until(lambda: not worker.trouble() and len(limited.consume("rejected")) == 5, "the rest")
    worker.stop()

    kept = limited.consume("rejected")
    assert [record.key for record in kept] == [b"20", b"21", b"22", b"23", b"24"]
    assert {dict(record.headers)["truncated-from"] for record in kept} == {b"800000"}
    assert read(limited.store, "raw/gnss").height == 1


@pytest.mark.parametrize("resource", ["group", "topic"])
def test_a_missing_acl_stops_a_worker_with_the_name(limited, resource):
    name = limited.settings.group_id if resource == "group" else limited.settings.topic("gnss")
    kafka.change_acl(limited, resource, name, "read", kafka.DENY)

    said = limited.start().finish(1, seconds=60).log.read_text().splitlines()[-1]

    assert "Kafka denies access" in said
    assert name in said


def test_topic_settings_that_the_provider_forbids_are_skipped_with_a_note(managed, tmp_path):
    with Cluster(managed.broker, tmp_path, partitions=1) as cluster:
        cluster.environment["FLEETFUSE_TOPIC_PREFIX"] = "strict"
        said = cluster.command("topics").stdout
        refused = cluster.command("run", check=False).stderr
        cluster.drain(accept_create_time=True)
        resource = ConfigResource(ConfigResourceType.TOPIC, "strict.positions")
        (described,) = cluster.administer(lambda admin: admin.describe_configs([resource]))

    assert "note: Kafka refused segment.ms for strict.positions" in said
    assert "note: Kafka refused message.timestamp.type for strict.imu" in said
    assert "accept_create_time=true" in refused
    assert ("cleanup.policy", "compact") in [entry[:2] for entry in described.resources[0][-1]]
