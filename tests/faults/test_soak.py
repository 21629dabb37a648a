"""Long runs: `make soak`."""

import itertools
import time

import numpy as np
import psutil
import pytest

from fleetfuse.streams.simulation.gateway import GatewayMessage
from tests.harness.fleets import drives, gateway_messages
from tests.harness.stores import assert_every_vehicle_drove

pytestmark = pytest.mark.soak
MEGABYTE = 2**20


def peak_megabytes(worker):
    """Until the worker ends by itself."""
    process, peak = psutil.Process(worker.process.pid), 0
    while worker.process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    worker.finish()
    return peak / MEGABYTE


def copies(messages, count):
    return (GatewayMessage(0, f"v{n}", m.sensor, m.samples) for m in messages for n in range(count))


def test_a_thousand_gateways_upload_ten_minutes_of_imu_and_then_of_gnss_in_under_2_gb(cluster):
    drive = drives(1, 600, imu_hz=100)["v0"]
    messages = sorted(gateway_messages({"": drive}), key=lambda message: message.sensor != "imu")
    worker = cluster.start("--until-idle", 15)
    worker.wait_for("partitions", 8)
    sending = cluster.in_background(cluster.send_messages, copies(messages, 1000))
    peak = peak_megabytes(worker)
    sending.result()

    print(f"\npeak memory {peak:.0f} MB")
    assert peak < 2000
    assert_every_vehicle_drove(cluster.store, drive, 1000)


def test_ten_times_the_backlog_needs_no_more_memory(cluster):
    """The smaller one must be large enough to fill the worker's buffers."""
    drive, peaks = drives(2, 3300, imu_hz=100)["v1"], []
    messages = gateway_messages({"": drive})
    for part in (messages[: len(messages) // 11], messages[len(messages) // 11 :]):
        cluster.send_messages(copies(part, 500))
        peaks.append(peak_megabytes(cluster.start("--until-idle", 1)))

    print(f"\npeak memory {peaks[0]:.0f} MB, and {peaks[1]:.0f} MB for ten times the backlog")
    assert peaks[1] < 1.15 * peaks[0]


def test_memory_is_flat_for_twenty_minutes_while_vehicles_come_and_go(cluster):
    """Two new vehicles each second; each drives for 100 s in real time and is never seen again."""
    template, seconds = gateway_messages({"": drives(2, 100, imu_hz=100)["v1"]}), 1200
    by_second = {
        s: list(g) for s, g in itertools.groupby(template, lambda m: m.due_us // 1_000_000)
    }
    messages = (
        GatewayMessage(now * 1_000_000, f"v{born}-{twin}", message.sensor, message.samples)
        for now in range(seconds)
        for born in range(max(now - 101, 0), now + 1)
        for twin in range(2)
        for message in by_second.get(now - born, ())
    )
    worker = cluster.start(idle_seconds=30)
    worker.wait_for("partitions", 8)
    sending, process, samples = (
        cluster.in_background(cluster.send_messages, messages, 1.0),
        psutil.Process(worker.process.pid),
        [],
    )

    while not sending.done():
        time.sleep(1)
        samples.append(process.memory_info().rss / MEGABYTE)
    sending.result()

    _, second, _, last = (np.mean(quarter) for quarter in np.array_split(samples, 4))
    print(f"\nmean memory {second:.0f} MB in minutes 5 to 10, {last:.0f} MB in minutes 15 to 20")
    assert len(list(cluster.store.glob("_state/vehicles/*/*/parked"))) > 1800
    assert last < 1.05 * second
    worker.stop()
