"""The fast path and the general one give the same rows, positions, counters and refusals."""

import contextlib
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from polars.testing import assert_frame_equal

from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.faults import with_fault
from fleetfuse.schemas.messages import CONTENT_TYPES
from fleetfuse.streams.kafka import batches
from fleetfuse.streams.kafka.runs import Indexer
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.general_path import GeneralPath
from tests.harness.batches import appended, batch_of, fetched
from tests.harness.driving import without
from tests.harness.fleets import drives, gateway_messages
from tests.harness.loopback import START_MS, play_messages, retimed, start_worker
from tests.harness.stores import fused, read

pytestmark = pytest.mark.slow
TABLES = ("solutions", "alerts", "raw/imu", "raw/gnss", "raw/speed", "_state/late")
NOT_COUNTS = ("fleetfuse_commits_total", "process_cpu_seconds_total")


def vehicle_messages(name, rng):
    """A drive with its own sensors, faults, format, pace and network."""
    drive = simulate_drive(tuple(rng.integers(99, size=2)), 80, imu_hz=25, speed_hz=2)
    fault = rng.choice(["", "gyro-step", "displaced-fixes", "frozen-imu"])
    samples = (
        with_fault(drive.samples, fault, START_US + 50 * 10**6, rng) if fault else drive.samples
    )
    gaps = [(0, 0), (0, 0), (0, 0), (30, 50), (0, 1000)]
    samples = {
        s: without(each, *gaps[rng.integers(5 - (s == "gnss"))]) for s, each in samples.items()
    }
    shift_us = rng.choice([0, 3540 * 10**6])  # so that an hour ends
    for each in samples.values():
        each["time_us"] += shift_us
    framed = rng.random() < 0.4
    messages = gateway_messages(
        {name: replace(drive, samples=samples)},
        frames=framed,
        message_seconds=rng.choice([2, 5] if framed else [0.5, 1]),
        gnss_delay=rng.choice([0, 0.5, 2, 15]),
        jitter=rng.choice([0, 0, 1.5, 6]),
        duplicates=rng.choice([0, 0.05]),
        seed=int(rng.integers(99)),
    )
    pace, pause = rng.choice([1, 1, 30]), rng.choice([0, 0, 45])
    return retimed(messages, lambda _, m: m.due_us / 1e6 / pace + pause * (m.due_us > 60e6))


def ticks_of(seed):
    """For each second, the fetch of each topic."""
    rng, offsets = np.random.default_rng(seed), {}
    messages = sorted(
        (m for n in range(5) for m in vehicle_messages(f"v{n}", rng)), key=lambda m: m.due_us
    )
    for second, due in itertools.groupby(messages, lambda m: m.due_us // 10**6):
        fetches = {}
        for message in due:
            form = "json" if message.sensor != "frames" and rng.random() < 0.2 else "protobuf"
            value = bytearray(message.value(form))
            if rng.random() < 0.02:
                value[rng.integers(len(value))] = rng.integers(256)
            record = (
                message.vehicle_id.encode(),
                bytes(value),
                [("content-type", CONTENT_TYPES[form])],
            )
            offset = offsets[message.sensor] = offsets.get(message.sensor, -1) + 1
            batch = appended(batch_of(offset, [record]), START_MS + message.due_us // 1000)
            fetches[message.sensor] = fetches.get(message.sensor, b"") + batch
        yield START_MS + 1000 * (second + 1), fetches


@contextlib.contextmanager
def only_the_general_path():
    def refresh(entry, usual=VehicleEntry.refresh):
        usual(entry)
        entry.activity.takes_messages = entry.activity.runs_filter = False

    with pytest.MonkeyPatch.context() as patch, batches.limited():
        patch.setattr(VehicleEntry, "refresh", refresh)
        yield


def outcome(store, ticks, settings):
    broker, positions = start_worker(store, checkpoint_seconds=1e9, **settings), []
    for number, (time_ms, fetches) in enumerate(ticks):
        for sensor, content in fetches.items():
            broker.worker.offer(0, sensor, fetched(content)[0])
        broker.worker._housekeeping_at = 0
        broker.run_until(time_ms)
        positions.append(dict(broker.positions))
        if number % 30 == 29:
            broker.worker._start_commit(broker.worker.assigned[0])
    offsets = broker.worker.assigned[0].partition.offsets
    broker.close()
    counters = {
        (sample.name, *sample.labels.values()): sample.value
        for family in broker.metrics.registry.collect()
        for sample in family.samples
        if sample.name.endswith("_total") and sample.name not in NOT_COUNTS
    }
    return counters, broker.published, positions, offsets


def compare(folder, seed):
    ticks = list(ticks_of(seed))
    settings = [
        {},
        {"output_period_ms": 1000},
        {"accel_offset": (0.1, 0, 0)},
        {"reorder_seconds": 0},
    ]
    with batches.limited(Indexer()):
        fast = outcome(folder / "fast", ticks, settings[seed % 6 % 4])
    with only_the_general_path():
        general = outcome(folder / "general", ticks, settings[seed % 6 % 4])

    assert fast[0]["fleetfuse_solutions_total",] > 0
    for ours, theirs in zip(fast, general, strict=True):
        assert ours == theirs
    for table in TABLES:
        if (expected := read(folder / "general", table)).height or read(
            folder / "fast", table
        ).height:
            assert_frame_equal(read(folder / "fast", table), expected, check_exact=True)


@pytest.mark.parametrize("seed", range(4))
def test_both_paths_give_the_same(tmp_path, seed):
    compare(tmp_path, seed)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(4, 100))
def test_both_paths_give_the_same_for_many_more_fleets(tmp_path, seed):
    compare(tmp_path, seed)


@pytest.mark.parametrize("network", [{}, {"frames": True, "message_seconds": 5}])
def test_usual_messages_become_no_python_objects(tmp_path, monkeypatch, network):
    handled, messages = (
        [],
        gateway_messages({"v": simulate_drive(1, 400, tunnels=False)}, **network),
    )

    def handle(path, sensor, message, now_us, general=GeneralPath.handle):
        handled.append(message.timestamp - START_MS)
        general(path, sensor, message, now_us)

    monkeypatch.setattr(GeneralPath, "handle", handle)
    play_messages(
        broker := start_worker(tmp_path, checkpoint_seconds=1e9), messages, commit_every=1
    )
    broker.close()

    assert sum(ms > 60_000 for ms in handled) < 0.05 * len(messages)


def test_a_worker_that_is_behind_shows_settled_rows_and_at_last_the_live_one(tmp_path):
    fleet, broker = {"v": drives(2, 110)["v1"]}, start_worker(tmp_path, checkpoint_seconds=1e9)
    messages, expected = gateway_messages(fleet), fused(fleet)
    broker.worker._budget = 150_000  # which stops it partway
    for message in messages:
        broker.append(
            message.sensor, b"v", message.value("protobuf"), START_MS + message.due_us // 1000
        )
    seen, deliver = [], broker._deliver

    def note():
        deliver()
        line = broker.worker.assigned[0].partition.vehicles.entries["v"].vehicle.timeline
        seen.append((json.loads(broker.positions["v"])["lat"], line.has_speculative))

    broker._deliver = note
    broker.run_until(START_MS + 111_000)

    assert seen[0][0] in expected["lat"][:-100]
    assert not seen[0][1]
    assert seen[-1] == (expected["lat"][-1], True)
