"""Gateways that misbehave. The worker is fed in process, so that the broker's clock is ours."""

import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.streams.store import vehicles
from fleetfuse.streams.store.objects import Store
from tests.harness.cluster import fleetfuse
from tests.harness.fleets import drives, gateway_messages
from tests.harness.loopback import (
    idle_until,
    metric_value,
    play_messages,
    published_on,
    retimed,
    split_at,
    start_worker,
)
from tests.harness.stores import assert_store_is_exact, fused, read


@pytest.mark.slow
def test_ten_minutes_of_imu_and_then_of_gnss_are_waited_for_outside_memory(tmp_path):
    fleet = drives(2, 640)
    live, backlog = split_at(gateway_messages({"v1": fleet["v1"]}), 40)
    backlog = retimed(sorted(backlog, key=lambda m: m.sensor != "imu"), lambda n, _: 640 + n / 20)
    messages = sorted(
        gateway_messages({"v0": fleet["v0"]}) + live + backlog, key=lambda m: m.due_us
    )
    first, second = split_at(messages, 669)
    play_messages(broker := start_worker(tmp_path), first)

    assert (
        broker.worker.assigned[0].partition.vehicles.entries["v1"].vehicle.waiting_bytes() < 100_000
    )
    assert list((tmp_path / "_state/waiting").iterdir())
    broker.close(flush=False)
    play_messages(broker := start_worker(tmp_path), second)
    idle_until(broker, 800)
    broker.close()

    assert metric_value(broker, "late_samples_total", sensor="gnss") == 0
    assert not list((tmp_path / "_state/waiting").iterdir())
    assert_store_is_exact(tmp_path, fleet, except_flushes=True)


def test_the_live_position_is_put_right_when_a_lagging_imu_catches_up(tmp_path):
    live, burst = split_at(gateway_messages({"v1": drives(2, 110)["v1"]}), 50)
    burst = retimed(sorted(split_at(burst, 80)[0], key=lambda m: m.sensor == "imu"), lambda *_: 80)
    play_messages(broker := start_worker(tmp_path, wait_seconds=120), live + burst, commit_every=10)
    assert json.loads(broker.positions["v1"])["status"] in ("fused", "bridging")
    broker.close()


def test_a_silent_vehicle_s_last_rows_appear_once_the_wait_is_over(tmp_path):
    fleet = drives(2, 40)
    play_messages(broker := start_worker(tmp_path), messages := gateway_messages(fleet))
    last = messages[-1].due_us / 1e6

    idle_until(broker, last + 8)
    assert read(tmp_path).height < fused(fleet).height - 40
    idle_until(broker, last + 10)
    assert_store_is_exact(tmp_path, fleet)


@pytest.mark.parametrize("year_us", [1, 3_471_292_800_000_000])
def test_a_clock_that_says_1970_or_2080_once_costs_that_message_only(tmp_path, year_us):
    messages = gateway_messages(fleet := drives(2, 40))
    for place in (0, 70):
        wild = messages[place].samples.copy()
        wild["time_us"] += year_us - START_US + 10**7
        messages.insert(place, messages[place]._replace(samples=wild))
    play_messages(broker := start_worker(tmp_path), messages)
    broker.close()

    refused = published_on(broker, "rejected")
    assert [dict(message.headers)["reason"] for message in refused] == [b"bad_time"] * 2
    assert_store_is_exact(tmp_path, fleet)


def test_what_is_too_late_is_archived_counted_and_marked(tmp_path):
    messages = gateway_messages(fleet := drives(2, 60))
    late = [m for m in messages if (m.vehicle_id, m.sensor) == ("v1", "gnss")][20:25]
    others = [m for m in messages if not any(m is one for one in late)]
    play_messages(broker := start_worker(tmp_path), others + retimed(late, lambda *_: 61))
    broker.close()

    assert metric_value(broker, "late_samples_total", sensor="gnss") == 5
    assert read(tmp_path, "raw/gnss").height == 120
    assert read(tmp_path, "_state/late")["until_us"].max() == START_US + 24_000_000
    assert_frame_equal(read(tmp_path).filter(vehicle_id="v0"), fused({"v0": fleet["v0"]}))


def test_an_idle_vehicle_leaves_memory_and_comes_back_on_any_partition_as_it_was(tmp_path):
    fleet = drives(2, 120)
    first, second = split_at(gateway_messages(fleet), 60)
    play_messages(broker := start_worker(tmp_path, 2), first, partition=0)
    idle_until(broker, 400)

    assert not broker.worker.assigned[0].partition.vehicles.entries
    known = json.loads(fleetfuse("vehicle", "show", "v1", "--store", tmp_path).stdout)
    assert (known["where"], known["aligned"], known["sensors"]) == (
        "parked",
        True,
        ["imu", "gnss", "speed"],
    )
    commits = metric_value(broker, "commits_total")
    idle_until(broker, 450)
    assert metric_value(broker, "commits_total") == commits
    play_messages(broker, retimed(second, lambda _, m: 400 + m.due_us / 1e6), partition=1)
    broker.close()
    assert_store_is_exact(tmp_path, fleet, except_flushes=True)


def test_sensors_on_two_partitions_are_kept_and_reported_but_never_filtered_twice(tmp_path):
    broker, messages = start_worker(tmp_path, 2), gateway_messages({"v1": drives(2, 40)["v1"]})
    for message in messages:
        play_messages(broker, [message], partition=int(message.sensor == "imu"))
    broker.close()

    assert (
        metric_value(broker, "misplaced_samples_total", sensor="imu")
        == read(tmp_path, "raw/imu").height
        == 2000
    )
    assert read(tmp_path)["time"].is_unique().all()
    assert read(tmp_path, "_state/late").height >= 40


@pytest.mark.parametrize("evicted", [False, True])
def test_a_reset_drops_the_calibration_once_while_the_worker_runs(tmp_path, evicted):
    fleet, store = drives(2, 300), Store(tmp_path)
    first, second = split_at(gateway_messages(fleet), 100)
    play_messages(broker := start_worker(tmp_path), first)
    idle_until(broker, 500 if evicted else 100)
    fleetfuse("vehicle", "reset", "v1", "--store", tmp_path)
    assert vehicles.show(store, "v1")["reset_pending"]
    wait = 400 if evicted else 0
    idle_until(broker, 100 + wait)
    play_messages(broker, retimed(second, lambda _, m: wait + m.due_us / 1e6))
    broker.close()

    aligned = read(tmp_path).filter(vehicle_id="v1")["status"] != "gnss_only"
    assert aligned.rle().struct.field("value").to_list() == [False, True, False, True]
    assert not vehicles.show(store, "v1")["reset_pending"]
    assert not store.names("_state/resets")
    assert_frame_equal(
        read(tmp_path).filter(vehicle_id="v0").tail(99), fused({"v0": fleet["v0"]}).tail(99)
    )
    assert (
        "has no vehicle 'v9'"
        in fleetfuse("vehicle", "reset", "v9", "--store", tmp_path, check=False).stderr
    )


def test_vehicles_past_the_limit_are_refused_and_the_others_are_untouched(tmp_path):
    fleet = drives(2, 40)
    more = retimed(gateway_messages({"extra": fleet["v0"]})[:5], lambda *_: 41)
    play_messages(broker := start_worker(tmp_path, max_vehicles=2), gateway_messages(fleet) + more)
    broker.close()

    assert (
        metric_value(broker, "refused_messages_total", reason="too_many_vehicles")
        == len(published_on(broker, "rejected"))
        == 5
    )
    assert_store_is_exact(tmp_path, fleet)


def test_a_vehicle_s_waiting_samples_are_capped_by_settling_and_then_by_refusing(tmp_path):
    fleet = {"v0": drives(2, 120)["v0"]}
    broker = start_worker(tmp_path, max_waiting_samples=1000)
    huge = max(
        gateway_messages(fleet, message_seconds=30), key=lambda message: len(message.samples)
    )
    play_messages(
        broker,
        [*retimed(gateway_messages(fleet), lambda n, _: n / 1000), *retimed([huge], lambda *_: 1)],
    )

    assert (
        broker.worker.assigned[0].partition.vehicles.entries["v0"].vehicle.waiting_samples() <= 1000
    )
    assert metric_value(broker, "refused_messages_total", reason="too_many_waiting") == 1
    broker.close()
    assert_store_is_exact(tmp_path, fleet)


def test_flushing_a_fleet_commits_for_the_size_of_its_rows_and_not_for_each_vehicle(tmp_path):
    drive = drives(2, 20)["v1"]
    many, large = dict.fromkeys(map(str, range(30)), drive), {"large": drives(2, 640)["v1"]}
    broker = start_worker(tmp_path, 2, checkpoint_seconds=1e9, buffer_megabytes=1000)
    play_messages(broker, gateway_messages(many), partition=0)
    play_messages(broker, retimed(gateway_messages(large), lambda *_: 21), partition=1)
    first, second = broker.worker.assigned.values()
    broker.worker._start_commit(first)
    broker.worker.wait_for_commits()
    broker.worker._budget = second.partition.output.sink.size * 1.2

    broker.close()

    assert metric_value(broker, "commits_total") <= 4
    assert_store_is_exact(tmp_path, many | large)


@pytest.mark.parametrize("ending", ["stop", "crash", "damage"])
def test_a_full_buffer_is_staged_without_a_checkpoint_and_published_once(tmp_path, ending):
    fleet, options = drives(3, 60), {"checkpoint_seconds": 1e9, "buffer_megabytes": 0.2}
    messages, broker = gateway_messages(fleet), start_worker(tmp_path, **options)
    owned, played = broker.worker.assigned[0], 0
    while not owned.has_staged:
        play_messages(broker, messages[played : (played := played + 1)])
    broker.worker.wait_for_commits()
    assert list(tmp_path.rglob("*.staged"))
    assert not list(tmp_path.rglob("*.parquet"))
    assert metric_value(broker, "commits_total") == 0

    if ending == "damage":
        broker.close(flush=False)
        max(tmp_path.rglob("*.checkpoint")).write_bytes(b"")
    if ending != "stop":
        broker, played = start_worker(tmp_path, **options), 0
    play_messages(broker, messages[played:], commit_every=5)
    broker.close()

    early = list((tmp_path / "raw/imu").rglob("*-early.parquet"))
    assert metric_value(broker, "commits_total") - len(early) in (0, 1)
    assert not list(tmp_path.rglob("*.staged"))
    assert_store_is_exact(tmp_path, fleet)


def test_an_id_is_never_part_of_a_path(tmp_path):
    drive, store = drives(2, 20)["v1"], tmp_path / "deep" / "store"
    fleet = dict.fromkeys(["../../evil", "a/b\\c\x00", "date=evil", "ü" * 128], drive)
    play_messages(broker := start_worker(store, idle_seconds=1), gateway_messages(fleet))
    idle_until(broker, 100)

    assert_store_is_exact(store, fleet)
    assert not [path for path in tmp_path.rglob("*") if "evil" in path.name]
    assert vehicles.show(Store(store), "../../evil")["where"] == "parked"


def test_changed_settings_take_effect_without_doubling_a_row(tmp_path):
    first, second = split_at(gateway_messages(drives(2, 120)), 60)
    play_messages(broker := start_worker(tmp_path), first)
    broker.close()
    play_messages(broker := start_worker(tmp_path, output_period_ms=1000, speed_scale=1.05), second)
    broker.close()

    steps = read(tmp_path).filter(vehicle_id="v1")["time"].diff().dt.total_milliseconds()
    assert (steps.min(), steps[1], steps[-1]) == (100, 100, 1000)
    assert vehicles.show(Store(tmp_path), "v1")["speed_scale"] == pytest.approx(1.05, abs=0.02)
    assert read(tmp_path).filter(pl.col("status") == "gnss_only")["time"].dt.second().max() < 59
