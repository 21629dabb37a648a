"""The live position follows a vehicle's newest data, however that data comes."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from fleetfuse.fusion.model.samples import SOLUTION
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.satellites import simulate_ranges
from fleetfuse.fusion.vehicle.saving import load_vehicles, save_vehicles
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.streams.local.fuse import fuse_vehicle
from tests.harness.driving import without
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import START_MS, idle_until, play_messages, retimed, start_worker
from tests.harness.stores import fused, read

DRIVE = simulate_drive((9, 1), 120, imu_hz=50, tunnels=False, speed_hz=2)
DRIVE.samples["ranges"] = simulate_ranges(DRIVE.truth[::10])
LONG = simulate_drive((9, 1), 600, imu_hz=25, tunnels=False, speed_hz=2)
ALWAYS, NOT_AT_ALL = (0, 0), (0, 1000)
gaps = st.sampled_from([ALWAYS, NOT_AT_ALL, (30, 1000), (0, 60), (40, 90)])  # s without a sensor


def with_gaps(drive, **gaps):
    return replace(drive, samples={s: without(drive.samples[s], *gap) for s, gap in gaps.items()})


def sent(drive, pace, burst=0, order=(), **network):
    """With `burst`, the gateway gathers that many seconds, and sends one sensor after another."""
    messages = gateway_messages({"v": drive}, **network)
    if burst:
        messages.sort(key=lambda m: (m.due_us // (burst * 10**6), order.index(m.sensor)))
        messages = retimed(
            messages, lambda n, m: (m.due_us // (burst * 10**6) + 1) * burst + n / 1e3
        )
    return retimed(messages, lambda _, m: m.due_us / 1e6 / pace)


def whole(messages):
    """The last row of all these messages, by a filter that had them at once."""
    sensors = {m.sensor: [n.samples for n in messages if n.sensor == m.sensor] for m in messages}
    return fuse_vehicle(sensors, FilterSettings())[-1:].tobytes()


def time_of(row):
    return np.frombuffer(row, SOLUTION)["time_us"][0]


class Keeper(list):
    """Holds spilled samples, and counts how often it is asked for them."""

    fetches = 0

    def keep(self, samples):
        self.append(samples)
        return len(self) - 1

    def fetch(self, spill):
        self.fetches += 1
        return self[spill.address]


def follow(vehicle, messages, keeper=None):
    """The live row after each message."""
    for number, message in enumerate(messages, 1):
        vehicle.add(message.sensor, message.samples, message.due_us)
        vehicle.settle(message.due_us)
        yield vehicle.live(message.due_us)
        if keeper is not None and number % 100 == 0:
            vehicle.spill(keeper.keep)


WAYS_OF_SENDING = {
    "imu": gaps,
    "speed": gaps,
    "sky_gap": st.sampled_from([ALWAYS, (40, 90)]),
    "sky": st.sampled_from(["gnss", "ranges"]),
    "pace": st.sampled_from([20, 1000, 6, 1]),
    "burst": st.sampled_from([0, 20, 45, 200]),
    "order": st.permutations(range(3)),
    "jitter": st.sampled_from([0, 1.5]),
    "restart_at": st.integers(1, 8),  # of 7 steps, so perhaps never
    "evict_at": st.integers(1, 14),
}


def check_positions(imu, speed, sky_gap, sky, pace, burst, order, jitter, restart_at, evict_at):
    if ALWAYS not in (imu, speed):
        sky_gap = ALWAYS  # after a gap in all its data, a vehicle's first stamp awaits a witness
    drive = with_gaps(DRIVE, imu=imu, speed=speed, **{sky: sky_gap})
    messages = sent(drive, pace, burst, [("imu", sky, "speed")[n] for n in order], jitter=jitter)
    coupling, positions, newest_us = "tight" if sky == "ranges" else "loose", [], {}

    def collect():
        if broker.positions:
            positions.append(json.loads(broker.positions.pop("v")))

    with tempfile.TemporaryDirectory() as folder:
        broker, pause_us, evicted_us = start_worker(store := Path(folder), coupling=coupling), 0, 0
        for step, numbers in enumerate(np.array_split(range(len(messages)), 7), 1):
            batch = [messages[n]._replace(due_us=messages[n].due_us + pause_us) for n in numbers]
            play_messages(broker, batch, commit_every=len(batch))
            collect()
            newest_us |= {m.sensor: m.samples["time_us"][-1] for m in batch}
            if positions or newest_us.get(sky, 0) > evicted_us:  # earlier fixes would be late
                assert positions[-1]["time_us"] > max(newest_us.values()) - 3_000_000
            if step == evict_at:
                pause_us, evicted_us = 400_000_000, max(newest_us.values())
                idle_until(broker, (batch[-1].due_us + pause_us) / 1e6)
                collect()
            if step == restart_at:
                broker.close(flush=False)
                collect()
                broker = start_worker(store, coupling=coupling)
        before_flush = positions[-1]
        broker.close()
        collect()
        last, any_late = read(store).row(-1, named=True), read(store, "_state/late").height

    assert len(positions) == len({json.dumps(position) for position in positions})
    if not any_late:  # or else the position may know more than the store
        assert (positions[-1]["lat"], positions[-1]["status"]) == (last["lat"], last["status"])
        assert before_flush["status"] == last["status"]


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])
@example((ALWAYS, NOT_AT_ALL, ALWAYS, "gnss", 20, 45, [0, 1, 2], 1.5, 4, 14))
@example((ALWAYS, (30, 1000), (40, 90), "ranges", 6, 0, [0, 1, 2], 0, 5, 4))
@given(st.tuples(*WAYS_OF_SENDING.values()))
@pytest.mark.slow
def test_the_position_follows_the_newest_data_and_is_never_repeated(way):
    check_positions(*way)


@pytest.mark.soak
@settings(max_examples=300, phases=[Phase.generate])
@given(st.tuples(*WAYS_OF_SENDING.values()))
def test_the_position_follows_in_many_more_ways_of_sending(way):
    check_positions(*way)


def test_a_fast_vehicle_without_wheel_speed_is_followed_and_stored_to_the_bit(tmp_path):
    drive, broker = with_gaps(DRIVE, imu=ALWAYS, gnss=ALWAYS), start_worker(tmp_path)
    play_messages(broker, sent(drive, 20), commit_every=40)
    position, expected = json.loads(broker.positions["v"]), fused({"v": drive})
    spilled = list((tmp_path / "_state/waiting").iterdir())
    broker.close()

    assert spilled
    assert (position["lat"], position["status"]) == (expected["lat"][-1], "fused")
    assert_frame_equal(read(tmp_path), expected, check_exact=True)


@pytest.mark.parametrize("restart", [False, True])
def test_falling_silent_does_not_publish_the_last_position_again(tmp_path, restart):
    play_messages(broker := start_worker(tmp_path), sent(with_gaps(DRIVE, gnss=(20, 1000)), 1))
    assert broker.positions.pop("v")
    if restart:
        broker.close(flush=False)
        broker = start_worker(tmp_path)
    broker.run_until(START_MS + 60_000)
    broker.close()

    assert read(tmp_path)["time"].dt.epoch("s").max() == START_US // 10**6 + 19
    assert not broker.positions


def test_fixes_that_follow_their_imu_put_the_position_right(tmp_path):
    drive = with_gaps(DRIVE, imu=(80, 1000), gnss=(80, 1000), speed=(80, 1000))
    messages = sent(drive, 1)
    held = [m for m in messages if m.sensor == "gnss" and m.due_us >= 65e6]
    broker = start_worker(tmp_path, wait_seconds=60)
    play_messages(
        broker, [m for m in messages if not any(m is one for one in held)], commit_every=1000
    )
    assert json.loads(broker.positions["v"])["status"] == "bridging"

    play_messages(broker, retimed(held, lambda *_: 80))

    assert json.loads(broker.positions["v"])["status"] == "fused"
    broker.close()


@pytest.mark.parametrize("order", [("imu", "gnss"), ("gnss", "imu")])
@pytest.mark.parametrize("burst", [0, 40, 1000])
@pytest.mark.slow
def test_a_backlog_takes_linear_work_and_little_memory_and_ends_exact(monkeypatch, burst, order):
    messages = sent(with_gaps(LONG, imu=ALWAYS, gnss=ALWAYS), 20, burst, order, jitter=1.5)
    expected, keeper, steps = whole(messages), Keeper(), []

    def counted(*arguments, advance=Vehicle._advance):
        packed, more = advance(*arguments)
        steps.append(len(packed) // SOLUTION.itemsize)
        return packed, more

    monkeypatch.setattr(Vehicle, "_advance", counted)
    vehicle = Vehicle(FilterSettings(wait_seconds=10), keeper.fetch)
    *_, last = follow(vehicle, messages, keeper)
    vehicle.spill(keeper.keep)

    assert last == expected
    assert sum(steps) < 100 * len(messages)  # running from the start each time would take 3000
    assert keeper.fetches < 10 * len(keeper)
    assert vehicle.waiting_bytes() < 80_000 < sum(map(len, keeper))


def test_a_backlog_that_was_saved_without_the_ends_of_its_spills_is_followed():
    messages, keeper = sent(with_gaps(DRIVE, imu=ALWAYS, gnss=ALWAYS), 20), Keeper()
    list(follow(vehicle := Vehicle(FilterSettings(), keeper.fetch), messages[:200], keeper))
    saved = save_vehicles([vehicle])
    del saved["surroundings"][0]["live_row"]
    for sensor in saved["surroundings"][0]["sensors"].values():
        sensor["samples"] = bytes(sensor["samples"])
        del sensor["spills_last_us"]

    load_vehicles(saved, [vehicle := Vehicle(FilterSettings(), keeper.fetch)])

    assert vehicle.queues[0].spills
    assert list(follow(vehicle, messages[200:]))[-1] == whole(messages)


def test_a_wild_stamp_in_a_backlog_does_not_send_the_position_into_the_future():
    messages = sent(with_gaps(DRIVE, imu=ALWAYS, gnss=ALWAYS), 20)
    wild = messages[150].samples.copy()
    wild["time_us"] += 300_000_000
    messages.insert(150, messages[150]._replace(samples=wild))

    rows = list(follow(Vehicle(FilterSettings()), messages))

    assert max(map(time_of, rows[3:])) == time_of(rows[-1]) > START_US + 119_000_000
    assert time_of(rows[-1]) < START_US + 122_000_000


def test_a_backlog_of_rare_fixes_is_followed_to_its_last():
    fixes = LONG.samples["gnss"][::30]

    *_, last = follow(Vehicle(FilterSettings()), sent(replace(LONG, samples={"gnss": fixes}), 100))

    assert time_of(last) - fixes["time_us"][-1] in range(100_000)


def test_a_row_that_settles_before_it_was_ever_live_is_the_live_one():
    vehicle = Vehicle(FilterSettings(reorder_seconds=0, output_period_ms=20_000))
    for message in sent(with_gaps(DRIVE, imu=ALWAYS, gnss=ALWAYS, speed=ALWAYS), 1)[:170]:
        vehicle.add(message.sensor, message.samples, message.due_us)
        vehicle.settle(message.due_us)

    assert time_of(vehicle.live()) == START_US + 40_000_000
