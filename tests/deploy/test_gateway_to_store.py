"""The gateway through the real ingest, Kafka and worker, into `raw/`."""

from subprocess import DEVNULL

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks.outages import SHARED, recorded
from fleetfuse.schemas import frames
from fleetfuse.schemas.tables import RAW
from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import wait_until
from tests.harness.recorded import needs_drives, needs_formats
from tests.harness.stores import read
from tests.harness.vehicle_gateway import (
    GatewayProcess,
    assert_fixes_are_the_logs,
    between,
    json_lines,
    known_fixes,
    link_to_ingest,
    reference_frames,
    replaying_gpsd,
    samples_in,
    spooled,
)

pytestmark = pytest.mark.soak


def assert_raw_holds(store, values):
    """A mean wheel speed half way between two steps may be rounded to either."""
    for sensor in ("imu", "gnss", "speed"):
        expected = pl.DataFrame(RAW[sensor].of_vehicle("van-7", samples_in(values, sensor)))
        slack = frames.SCALES["speed"][0] ** -1 * 1.001 if sensor == "speed" else 0
        assert_frame_equal(read(store, f"raw/{sensor}"), expected, rel_tol=0, abs_tol=slack)
        print(f"raw/{sensor} has each of {expected.height} samples once")


def stamps_of(values):
    return samples_in(values, "imu")["time_us"].tolist()


@needs_drives
def test_ten_minutes_without_a_link_and_a_kill_lose_and_double_nothing(cluster):
    drive = {name: each for name, [each] in recorded(SHARED / "drives" / "canmod-164").items()}
    start_us = drive["imu"]["time_us"][0] // 5_000_000 * 5_000_000
    edges_us = [0, *(start_us + 10**6 * np.array([600, 900, 1200])), 2**62]
    covered, before_kill, after_kill, rest = map(between, [drive] * 4, edges_us, edges_us[1:])
    sent, unsent = reference_frames(covered), reference_frames(before_kill)
    worker = cluster.start(checkpoint_seconds=1)
    worker.wait_for("partitions", 8)

    with link_to_ingest(cluster) as (link, settings):
        with GatewayProcess(cluster.folder, **settings) as killed:
            killed.write(json_lines(covered))
            wait_until(lambda: len(cluster.consume("frames")) == len(sent), "the first part")
            link.loses_answers = True  # so the next frame arrives, and is also kept
            killed.write(json_lines(before_kill))
            wait_until(lambda: len(cluster.consume("frames")) > len(sent), "a frame in doubt")
            link.is_cut, link.loses_answers = True, False
            wait_until(lambda: len(spooled(killed.spool)) >= len(unsent) - 1, "the spool")
        backlog = spooled(killed.spool)
        assert stamps_of(backlog) == stamps_of(unsent[: len(backlog)])

        with GatewayProcess(cluster.folder, **settings) as restarted:
            restarted.write(json_lines(after_kill))
            wait_until(lambda: len(spooled(restarted.spool)) >= 118, "ten minutes in the spool")
            link.is_cut = False
            restarted.finish(json_lines(rest))
    worker.stop()
    cluster.drain()

    expected = sent + unsent[: len(backlog)] + reference_frames(after_kill) + reference_frames(rest)
    arrived = [record.value for record in cluster.consume("frames")]
    assert arrived.pop(len(sent)) == arrived[len(sent)] == backlog[0]
    assert stamps_of(arrived) == stamps_of(expected)
    assert_raw_holds(cluster.store, expected)
    assert settings["token"] not in killed.log + restarted.log
    print(f"{len(backlog)} of {len(unsent)} frames were spooled at the kill\n{restarted.log}")


@needs_formats
def test_a_real_gpsds_fixes_reach_the_store(cluster):
    port, last_us = free_port(), known_fixes()[-1][0]

    def fixes():
        return samples_in([record.value for record in cluster.consume("frames")], "gnss")

    with (
        link_to_ingest(cluster) as (_, settings),
        replaying_gpsd(cluster.folder, port) as play,
        GatewayProcess(cluster.folder, gpsd=f"127.0.0.1:{port}", stdin=DEVNULL, **settings) as run,
    ):
        play()
        wait_until(lambda: last_us in fixes()["time_us"], "the last fix")
        run.stop()
    cluster.drain()
    assert_fixes_are_the_logs(fixes())
    expected = pl.DataFrame(RAW["gnss"].of_vehicle("van-7", fixes()))
    assert_frame_equal(read(cluster.store, "raw/gnss"), expected, check_exact=True)
