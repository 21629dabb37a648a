"""`fleetfuse ingest` as a process, on a real Kafka."""

import asyncio
import gzip
import http.client
import itertools
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from aiokafka.admin import NewTopic

from benchmarks.outages import DRIVES, recorded
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import frames, messages
from fleetfuse.schemas.tables import GNSS, IMU, SOLUTIONS
from fleetfuse.streams.kafka import topics
from fleetfuse.streams.kafka.broker import LocalBroker, free_port
from fleetfuse.streams.local.fuse import fuse_vehicle
from fleetfuse.streams.store.layout import bucket_for
from tests.harness import managed, phones
from tests.harness.cluster import Cluster, fetch, require_kafka, tool, wait_until
from tests.harness.devices import nmea
from tests.harness.ingest import (
    FIX,
    SECRET,
    START_US,
    IngestProcess,
    Mosquitto,
    ask,
    numbered_fixes,
    path_of,
)
from tests.harness.recorded import needs_drives
from tests.harness.stores import read

METRES_PER_DEGREE = 111_200
WAYS = list(itertools.product(("android", "ios"), ("http", "mqtt")))


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def push_drive(ingest, mosquitto, name, imu, fixes):
    """As four phones: on each platform by each transport, out of order and with repeats."""
    for platform, gyro_late_us in (("android", 2000), ("ios", 0)):
        payload = phones.readings(imu, fixes, platform, gyro_late_us)
        pushes = phones.pushes(payload, vehicle_id := f"{name}/{platform} http")
        with ingest.connect() as connection:
            token = ingest.token(vehicle_id)
            for push in phones.disordered(pushes, 1):
                assert ask(connection, "/v1/sensorlogger", push, token).status == 200
        sent = phones.disordered(pushes, 2)
        count = ingest.metric("ingest_accepted_total", transport="mqtt") + len(sent)
        mosquitto.publish((f"fleet/{name}/{platform} mqtt/sensorlogger", push) for push in sent)
        ingest.wait_for("ingest_accepted_total", count, transport="mqtt")


def misses(store, name, imu, fixes):
    """Each phone's distance at 95 % from the track that `fuse` makes of the same columns."""
    fixes = fixes.copy()
    for lacking in ("vel_down", "heading", "heading_sigma"):
        fixes[lacking] = np.nan
    rows = fuse_vehicle({"imu": [imu], "gnss": [fixes]}, FilterSettings())
    wanted, stored = pl.DataFrame(SOLUTIONS.of_vehicle(name, rows)), read(store)
    north = pl.col("lat") - pl.col("lat_right")
    east = (pl.col("lon") - pl.col("lon_right")) * pl.col("lat").radians().cos()
    found = {}
    for platform, transport in WAYS:
        track = stored.filter(vehicle_id=f"{name}/{platform} {transport}")
        both = track.join(wanted, on="time")
        assert both.height >= 0.999 * wanted.height
        assert "fused" in track["status"]
        apart = both.select((north**2 + east**2).sqrt().quantile(0.95)).item()
        found[platform, transport] = round(METRES_PER_DEGREE * apart, 3)
    return found


def test_all_that_is_sent_reaches_the_store_on_its_vehicles_partition(cluster, mosquitto):
    ingest = IngestProcess(cluster, "--mqtt", mosquitto.url, log_level="debug").ready()
    drive = simulate_drive(1, 70).samples
    imu, fixes = drive["imu"], drive["gnss"]
    sentences = b"".join(nmea(START_US + n * 10**6, 48.0, 11.0, 500.0, 0.0, 0.0) for n in range(3))
    tokens = {name: ingest.token(name) for name in ("Müller/7", "ublox", "tracker")}

    push_drive(ingest, mosquitto, "drive", imu, fixes)
    answers = [
        ingest.ask(path_of("Müller/7", "frames"), frames.encode(drive), tokens["Müller/7"]),
        ingest.ask(
            path_of("ublox", "gnss"),
            gzip.compress(sentences),
            tokens["ublox"],
            {"Content-Encoding": "gzip"},
        ),
        ingest.ask(f"/v1/osmand?id=tracker&lat=1&lon=2&token={tokens['tracker']}"),
        ingest.ask(f"/v1/osmand?id=ublox&lat=1&lon=2&token={tokens['tracker']}"),
    ]
    mosquitto.publish([("fleet/v/imu", b"junk")])
    (letter,) = wait_until(lambda: cluster.consume("rejected"), "the dead letter")
    metrics = fetch(f"http://127.0.0.1:{ingest.port}/metrics")
    ingest.stop()
    cluster.drain()

    assert [answer.status for answer in answers] == [200, 200, 200, 403]
    assert max(misses(cluster.store, "drive", imu, fixes).values()) < 0.5
    counts = dict(read(cluster.store, "raw/gnss")["vehicle_id"].value_counts().rows())
    assert [counts[name] for name in tokens] == [len(fixes), 3, 1]
    assert all(r.partition == bucket_for(r.key.decode(), 8) for r in cluster.consume("gnss"))
    assert (letter.key, letter.value, dict(letter.headers)["reason"]) == (
        b"v",
        b"junk",
        b"malformed",
    )
    assert not any(secret in ingest.log.read_text() for secret in (SECRET, *tokens.values()))
    assert not any(name in metrics for name in ("ublox", "tracker", "drive"))
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


def test_a_missing_or_small_topic_costs_only_its_own_messages(cluster):
    names = [cluster.settings.topic(name) for name in ("frames", "imu")]
    small = NewTopic(names[1], 8, 1, topic_configs={"max.message.bytes": "20000"})
    cluster.administer(lambda admin: admin.delete_topics(names))
    wait_until(
        lambda: (
            not cluster.administer(lambda admin: admin.create_topics([small])).topic_errors[0][1]
        ),
        "the small topic",
    )
    ingest, imu = IngestProcess(cluster, secret="").ready(), simulate_drive(1, 10).samples["imu"]
    frame = frames.encode({"gnss": numbered_fixes(0)})

    put_off = ingest.ask(path_of("v", "frames"), frame)
    with ThreadPoolExecutor(8) as pool:
        sizes = [1000] + [400] * 7
        bodies = [messages.encode(IMU, imu[:size]) for size in sizes]
        statuses = [a.status for a in pool.map(ingest.ask, [path_of("v", "imu")] * 8, bodies)]

    assert statuses == [413] + [200] * 7
    assert {record.partition for record in cluster.consume("imu")} == {bucket_for("v", 8)}
    assert (put_off.status, put_off.headers["Retry-After"]) == (503, "2")
    assert "`fleetfuse topics`" in json.loads(put_off.body)["detail"]
    asyncio.run(topics.create(cluster.settings))
    wait_until(lambda: ingest.ask(path_of("v", "frames"), frame).status == 200, "the new topic")


def test_without_kafka_it_runs_and_asks_senders_to_come_again(cluster):
    ingest = IngestProcess(cluster, secret="", bootstrap_servers=f"127.0.0.1:{free_port()}")
    wait_until(lambda: "listens" in ingest.log.read_text(), "the start")

    answers = [ingest.ask(path_of("v", "gnss"), FIX), ingest.ask("/readyz")]

    assert [(each.status, each.headers["Retry-After"]) for each in answers] == [(503, "2")] * 2
    assert ingest.ask("/healthz").status == 200
    assert "cannot reach Kafka" in ingest.stop().events("kafka_unavailable")[0]["detail"]


def test_it_does_not_load_the_compiler():
    check = "import sys, fleetfuse.streams.ingest.server; sys.exit('numba' in sys.modules)"

    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.soak
@needs_drives
@pytest.mark.parametrize("folder", DRIVES, ids=lambda folder: folder.name)
def test_a_recorded_drive_from_a_phone_gives_the_track_of_fuse(cluster, mosquitto, folder):
    ingest = IngestProcess(cluster, "--mqtt", mosquitto.url).ready()
    (imu,), (fixes,) = (recorded(folder)[sensor] for sensor in ("imu", "gnss"))

    push_drive(ingest, mosquitto, folder.name, imu, fixes)
    cluster.drain()

    found = misses(cluster.store, folder.name, imu, fixes)
    print(f"\n{folder.name}: {found}")
    over = {way: metres for way, metres in found.items() if metres >= 0.5}
    if folder.name == "stuttgart-city" and {platform for platform, _ in over} == {"android"}:
        pytest.xfail(f"{over}; `fuse` itself moves 0.9 m here once the gyro is resampled by 2 ms")
    assert not over


@pytest.mark.soak
def test_every_acknowledged_message_outlasts_kills_of_ingest_and_of_kafka(tmp_path, mosquitto):
    require_kafka()
    acknowledged, statuses, stop = set(), [], threading.Event()

    def post(name):
        token = ingest.token(name)
        for number in itertools.count():
            if stop.is_set():
                return
            with suppress(OSError, http.client.HTTPException):
                frame = frames.encode({"gnss": numbered_fixes(number)})
                statuses.append(status := ingest.ask(path_of(name, "frames"), frame, token).status)
                if status == 200:  # no other is sent again, so a false 200 would show
                    acknowledged.add((name, number))
            time.sleep(0.02)

    def publish():
        with mosquitto.publisher() as client:
            for number in itertools.count():
                if stop.wait(0.005):
                    return number
                value = messages.encode(GNSS, numbered_fixes(number))
                client.publish("fleet/mqtt/gnss", value, 1).wait_for_publish(60)
                acknowledged.add(("mqtt", number))

    def wait_for_more(status):
        count = statuses.count(status)
        wait_until(lambda: statuses.count(status) > count + 300, f"answers of {status}")

    with (
        LocalBroker(tmp_path / "kafka") as broker,
        Cluster(broker, tmp_path) as cluster,
        ThreadPoolExecutor(9) as pool,
    ):
        ingest = IngestProcess(cluster, "--mqtt", mosquitto.url).ready()
        sending = [pool.submit(publish), *(pool.submit(post, f"v{n}") for n in range(8))]
        try:
            for victims in (["ingest"], ["kafka"], ["ingest"], ["kafka", "ingest"]):
                wait_for_more(200)
                if "kafka" in victims:
                    broker.process.kill()
                    wait_for_more(503)
                if "ingest" in victims:
                    ingest.kill()
                    port = ingest.http_port
                    ingest = IngestProcess(cluster, "--mqtt", mosquitto.url, http_port=port)
                if "kafka" in victims:
                    wait_for_more(503)
                    broker.start()
            wait_for_more(200)
        finally:
            stop.set()
        last = messages.encode(GNSS, numbered_fixes(sending[0].result() - 1))
        for each in sending:
            each.result()
        wait_until(lambda: any(r.value == last for r in cluster.consume("gnss")), "the last fix")
        ingest.stop()
        cluster.drain()

    numbers = (pl.col("time").dt.epoch("us") - START_US) // 1_000_000
    stored = set(read(cluster.store, "raw/gnss").select("vehicle_id", numbers).rows())
    by_mqtt = sum(name == "mqtt" for name, _ in acknowledged)
    print(f"\n{len(acknowledged)} acknowledged, {by_mqtt} by MQTT; {statuses.count(503)} put off")
    assert acknowledged - stored == set()
    assert set(statuses) == {200, 503}


@pytest.mark.soak
def test_it_needs_only_the_acls_that_the_docs_list_and_names_one_that_it_lacks(tmp_path):
    with (
        managed.managed_kafka(tmp_path) as kafka,
        Cluster(kafka.broker, tmp_path, partitions=1) as cluster,
    ):
        managed.log_in(cluster, kafka.ways["limited"])
        managed.change_acl(cluster, "topic", cluster.settings.topic("gnss"), "write")
        managed.change_acl(cluster, "topic", cluster.settings.topic("frames"), "read")
        ingest = IngestProcess(cluster, secret="").ready()
        frame = frames.encode({"gnss": numbered_fixes(0)})

        wait_until(lambda: b"does not let" in ingest.ask(path_of("v", "frames"), frame).body, "403")
        assert ingest.ask(path_of("v", "gnss"), FIX).status == 200
