"""A data folder keeps its vehicles through any kind of stop, with Java and without."""

import asyncio
import json
import os
import random
import signal

import pytest

from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.serve.on_kafka import MOST_RESTARTS
from tests.harness.cluster import fetch, fleetfuse, require_kafka, wait_until
from tests.harness.serving import (
    FORMATS,
    Served,
    between,
    recent_drive,
    requests_for,
    status_of,
    without_java,
)
from tests.harness.stores import read

KAFKA, IN_PROCESS = "kafka", "in process"
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL)
FIRST_SECONDS, LATER_SECONDS = 120, 4  # pushed in each run; the later ones are too few to align


def served(folder, mode, *flags):
    if mode == KAFKA:
        require_kafka()
    return Served(folder, *flags, env=os.environ if mode == KAFKA else without_java())


def stored_stamps(store):
    imu = read(store, "raw/imu")
    return imu["time"].dt.epoch("us").to_list() if imu.height else []


async def retained_bytes(folder):
    async with connection.admin(load_settings(folder / "serve.toml")) as admin:
        return await topics.config_values(admin, ["fleet.frames"], "retention.bytes")


def stamps(drive, start, end):
    return between(drive, start, end)["imu"]["time_us"].tolist()


def check_runs(folder, runs):
    """Each run is a mode, the format that is pushed, and the signal that ends it."""
    drive, done, urls = recent_drive(), 0, set()
    for mode, form, stop in runs:
        # Kafka's promise is tested with no commit to fall back on.
        seconds = 0.5 if (mode, stop) == (IN_PROCESS, signal.SIGKILL) else 600
        with served(folder, mode, f"--set=checkpoint_seconds={seconds}") as server:
            assert ("does not guarantee" in server.said()) == (mode == IN_PROCESS)
            if done:
                assert server.position_at("van", drive, done)["status"] != "gnss_only"
            start, done = done, done + (LATER_SECONDS if done else FIRST_SECONDS)
            server.push("van", drive, start, done, form)
            if stop != signal.SIGKILL:
                position = server.position_at("van", drive, done)
                assert (position["status"], position["yaw"] is None) == ("fused", False)
            elif mode == IN_PROCESS:
                last_us = stamps(drive, start, done)[-1]
                wait_until(lambda us=last_us: us in stored_stamps(folder / "store"), "a commit")
            server.stop(stop)
            assert "messages_lost" not in server.said()
            assert "topic_recreated" not in server.said()
        urls.add(server.url)
    assert stored_stamps(folder / "store") == stamps(drive, 0, done)
    assert len(urls) == 1


def drawn_runs(seed, count):
    """What a killed run left in Kafka waits for Kafka, so the run after it has that."""
    draw, runs = random.Random(seed), []
    for left in reversed(range(count)):
        is_owed = runs and runs[-1][::2] == (KAFKA, signal.SIGKILL)
        mode = KAFKA if is_owed else draw.choice([KAFKA, IN_PROCESS])
        runs.append((mode, draw.choice(FORMATS), draw.choice(STOPS if left else STOPS[:-1])))
    return runs


@pytest.mark.parametrize(
    ("seed", "count"), [(7, 2), *(pytest.param(seed, 5, marks=pytest.mark.soak) for seed in (0, 1))]
)
def test_drawn_modes_formats_and_stops_keep_the_vehicle_aligned_and_its_samples_once(
    tmp_path, seed, count
):
    check_runs(tmp_path / "data", drawn_runs(seed, count))


@pytest.mark.soak
def test_what_kafka_acknowledged_before_a_kill_outlasts_a_run_without_java(tmp_path):
    folder, drive = tmp_path / "data", recent_drive()
    with served(folder, KAFKA, "--set=checkpoint_seconds=600") as server:
        server.push("van", drive, 0, 30)
        assert asyncio.run(retained_bytes(folder)) == {"fleet.frames": str(256 * 2**20)}
        server.stop(signal.SIGKILL)
    assert stored_stamps(server.store) == []
    with served(folder, IN_PROCESS) as server:
        server.push("bus", drive, 30, 80)
        server.stop()
    with served(folder, KAFKA) as server:
        server.position_at("van", drive, 30)
        server.position_at("bus", drive, 80)
        server.push("van", drive, 80, 90)
        server.stop()

    assert sorted(stored_stamps(server.store)) == stamps(drive, 0, 90)


@pytest.mark.soak
def test_a_broker_that_dies_is_restarted_until_that_is_no_accident(tmp_path):
    folder, drive = tmp_path / "data", recent_drive()
    ((route, body),) = requests_for("van", between(drive, 10, 20), "frames")

    def kill_the_broker(server, restarts):
        wait_until(lambda: server.said().count("kafka_restarted") == restarts, "a new broker")
        os.kill(int((folder / "kafka.lock").read_text()), signal.SIGKILL)

    with served(folder, KAFKA) as server:
        server.push("van", drive, 0, 10)
        kill_the_broker(server, 0)
        assert status_of(server.url + route, body) == 503
        wait_until(lambda: status_of(server.url + route, body) == 200, "ingest")
        server.position_at("van", drive, 20)
        for restarts in range(1, MOST_RESTARTS + 1):
            kill_the_broker(server, restarts)
        assert server.process.wait(120) == 1

    assert "error: Kafka stopped: it died 4 times" in server.said()
    assert stored_stamps(server.store) == stamps(drive, 0, 20)


@pytest.mark.soak
def test_in_process_the_map_keeps_open_alerts_and_parked_vehicles_but_no_forgotten_one(tmp_path):
    folder, drive = tmp_path / "data", recent_drive()
    quick = ["checkpoint_seconds=0.2", "idle_seconds=1", "wait_seconds=4", "silent_seconds=5"]

    def alerts(server):
        return json.loads(fetch(f"{server.map_url}api/alerts"))

    with served(folder, IN_PROCESS, *(f"--set={each}" for each in quick)) as server:
        for name in ("van", "bus"):
            server.push(name, drive, 0, FIRST_SECONDS)
        wait_until(lambda: len(list(server.store.rglob("parked"))) == 2, "both to be evicted")
        server.push("car", drive, 0, 10)
        wait_until(lambda: "car" in read(server.store, "raw/imu")["vehicle_id"], "a commit")
        before = [alert for alert in alerts(server) if alert["vehicle_id"] == "van"]
        fleetfuse("vehicle", "forget", "car", "--config", folder / "serve.toml")
        ((route, body),) = requests_for("cab", between(drive, 0, 10), "frames")
        status_of(server.url + route, body)
        wait_until(lambda: "car" not in server.vehicles(), "the worker to restart")
        assert status_of(server.url + route, body) == 200
        server.stop()
    with served(folder, IN_PROCESS) as server:
        assert server.vehicles().keys() == {"van", "bus", "cab"}
        assert [alert for alert in alerts(server) if alert["vehicle_id"] == "van"] == before != []
