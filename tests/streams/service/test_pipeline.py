"""Gateways, real Kafka, a worker and the store, with nothing going wrong but the messages."""

import gzip
import json
import urllib.error

import polars as pl
import pytest
from aiokafka.admin import NewTopic
from aiokafka.record.memory_records import MemoryRecords
from polars.testing import assert_frame_equal

from benchmarks.outages import DRIVES
from fleetfuse.streams.simulation import fleet
from tests.harness.cluster import fetch, wait_until
from tests.harness.recorded import needs_drives
from tests.harness.stores import KEY, assert_store_is_exact, read

ROUGH = ["--gnss-delay", 3, "--jitter", 2, "--duplicates", 0.2]


def with_repeated_stamps(drive, folder):
    copy = folder / drive.name
    copy.mkdir()
    for file in drive.glob("*.parquet"):
        frame = pl.read_parquet(file)
        if file.stem == "imu":
            frame = pl.concat(
                [frame, frame.gather_every(17).with_columns(pl.col("accel_x") + 0.05)]
            )
        frame.write_parquet(copy / file.name)
    return copy


@needs_drives
@pytest.mark.parametrize(
    "case",
    [
        pytest.param("plain", marks=pytest.mark.soak),
        "rough",
        pytest.param("rough backlog in json", marks=pytest.mark.soak),
    ],
)
def test_the_recorded_drives_come_out_of_kafka_as_out_of_fuse(cluster, case):
    drives = (
        DRIVES if case == "plain" else [with_repeated_stamps(d, cluster.folder) for d in DRIVES]
    )
    flags = ([] if case == "plain" else ROUGH) + (["--format", "json"] if "json" in case else [])
    cluster.command("fuse", *drives, "--out", cluster.folder / "fused.parquet")
    if "backlog" not in case:
        worker = cluster.start("--checkpoint-seconds", 1)
        worker.wait_for("partitions", 8)
    cluster.command("send", *drives, *flags)
    if "backlog" not in case:
        worker.stop()
    assert not cluster.drain().events("samples_late")

    assert_frame_equal(
        read(cluster.store), pl.read_parquet(cluster.folder / "fused.parquet"), check_exact=True
    )
    for sensor in ("imu", "gnss", "speed"):
        rows = sum(
            pl.read_parquet(file).height
            for drive in drives
            for file in drive.glob(f"{sensor}.parquet")
        )
        assert read(cluster.store, f"raw/{sensor}").height == rows
    assert read(cluster.store, "raw/ranges")["satellite"].str.contains("^[A-Z][0-9]+$").all()


def test_a_worker_publishes_positions_serves_metrics_and_flushes_a_silent_vehicle(cluster):
    drives = dict(fleet.simulate_fleet(3, 40, seed=1))
    worker = cluster.start("--checkpoint-seconds", 0.5, wait_seconds=3)
    worker.wait_for("partitions", 8)
    url = f"http://127.0.0.1:{worker.port}"

    messages = cluster.send(drives, pace=10, gnss_delay=0.5, jitter=0.5)
    worker.wait_for("vehicles", 3, status="silent")
    wait_until(
        lambda: read(cluster.store).height == worker.metric("solutions_total"), "the last rows"
    )

    assert_store_is_exact(cluster.store, drives)
    assert fetch(f"{url}/healthz") == fetch(f"{url}/readyz") == "ok\n"
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(f"{url}/other")
    assert worker.metric("messages_total") == messages
    assert worker.metric("samples_total", sensor="imu") == 3 * 4000
    assert worker.metric("position_latency_seconds_count") > 30
    assert worker.metric("late_samples_total") == worker.metric("consumer_lag_messages") == 0
    positions = {
        record.key.decode(): json.loads(record.value) for record in cluster.consume("positions")
    }
    for vehicle_id, lat, status in (
        read(cluster.store)
        .group_by("vehicle_id")
        .last()
        .select("vehicle_id", "lat", "status")
        .rows()
    ):
        assert (positions[vehicle_id]["lat"], positions[vehicle_id]["status"]) == (lat, status)
    worker.stop()
    group = cluster.administer(
        lambda admin: admin.list_consumer_group_offsets(cluster.settings.group_id)
    )
    assert sum(entry.offset for entry in group.values()) == messages


def test_a_message_that_cannot_be_used_is_passed_on_with_its_reason(cluster):
    fix = json.dumps({"time_us": 1_700_000_000_000_000, "lat": 48.1, "lon": 11.5}).encode()
    hostile = b"../../x'\"<b>\n=1"
    cluster.produce(
        [("gnss", b"a", b"junk"), ("gnss", None, fix), ("gnss", hostile, gzip.compress(fix))]
    )
    cluster.produce(
        [("imu", b"b", bytes(9_000_000))], compression_type="zstd", max_request_size=2**24
    )
    worker = cluster.start()
    worker.wait_for("refused_messages_total", 3)
    worker.stop()
    cluster.drain()

    rejected = {dict(r.headers)["reason"]: r for r in cluster.consume("rejected")}
    assert rejected.keys() == {b"malformed", b"bad_key", b"too_large"}
    assert (rejected[b"malformed"].key, rejected[b"malformed"].value) == (b"a", b"junk")
    assert dict(rejected[b"malformed"].headers)["topic"].decode() == cluster.settings.topic("gnss")
    assert read(cluster.store).select(KEY[0], "lat").rows() == [(hostile.decode(), 48.1)]


def test_compressed_batches_are_read_and_one_that_swells_is_refused_unopened(cluster):
    def send(codec, key, second, padding):
        fix = {"time_us": (1_700_000_000 + second) * 10**6, "lat": 48.1, "lon": 11.5}
        message = "gnss", key, json.dumps(fix).encode() + b" " * padding, 0
        cluster.produce([message], compression_type=codec, max_request_size=2**30)

    send("gzip", b"a", 0, 1000)
    send("zstd", b"b", 0, 100_000_000)
    for second, codec in enumerate(("snappy", "lz4", "zstd"), 1):
        send(codec, b"a", second, 1000)
    cluster.drain()
    cluster.drain()

    (rejected,) = cluster.consume("rejected")
    assert dict(rejected.headers)["reason"] == b"too_large"
    assert dict(rejected.headers)["detail"].startswith(b"the batch of offsets 1 to 1 does not")
    (kept,) = MemoryRecords(rejected.value).next_batch()
    assert (kept.key, len(kept.value) // 1000) == (b"b", 100_000)
    assert read(cluster.store, "raw/gnss")["vehicle_id"].to_list() == ["a"] * 4


def test_topics_that_are_missing_uneven_or_wrongly_stamped_stop_a_worker_with_the_cure(cluster):
    prefix = f"--set=topic_prefix=x{cluster.settings.topic_prefix}"
    assert "create it with `fleetfuse topics`" in cluster.command("run", prefix, check=False).stderr
    wrong = [
        NewTopic(f"x{cluster.settings.topic(name)}", count, 1)
        for name, count in (("imu", 2), ("gnss", 3))
    ]
    cluster.administer(lambda admin: admin.create_topics(wrong))

    for command in ("topics", "run"):
        done = cluster.command(command, prefix, check=False)
        assert done.returncode == 1
        assert "need the same number of partitions" in done.stderr
        assert "set message.timestamp.type=LogAppendTime" in done.stderr
