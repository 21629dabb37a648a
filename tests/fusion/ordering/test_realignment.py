"""Order does not matter: message size, arrival order, repeats and restarts change no bit."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.samples import SOLUTION, Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.vehicle.saving import load_vehicles, save_vehicles
from fleetfuse.fusion.vehicle.vehicle import Vehicle, no_spills
from fleetfuse.streams.simulation.gateway import Network, schedule
from tests.harness.driving import run, seconds, town, without

SETTINGS = FilterSettings()
DRIVE = simulate_drive(1, 70, route=town(), speed_hz=5, imu_hz=50, clock_offset=0.8)
DRIVE.samples["gnss"] = without(DRIVE.samples["gnss"], 35, 55)
DRIVE.samples["imu"]["time_us"][100::37] -= 20_000  # stamps that repeat with other values
FAULTY = simulate_drive(1, 90, route=town(), speed_hz=5, imu_hz=50).samples
FAULTY["speed"]["speed"][seconds(FAULTY["speed"]) > 51] = 0


@pytest.fixture(scope="module")
def expected():
    return run(DRIVE).all_rows


def parcels(samples=DRIVE.samples, **network):
    return list(schedule([("v", {s: [each] for s, each in samples.items()})], Network(**network)))


def restored(vehicle, settings=SETTINGS, fetch=no_spills):
    saved = msgspec.msgpack.decode(msgspec.msgpack.encode(save_vehicles([vehicle])))
    load_vehicles(saved, [new := Vehicle(settings, fetch)])
    return new


def stream(messages, after=lambda vehicle, _: vehicle, vehicle=None):
    """The settled rows, and the count of late samples."""
    vehicle, rows, late = vehicle or Vehicle(SETTINGS), [], 0
    for number, message in enumerate(messages):
        late += vehicle.add(message.sensor, message.samples, message.due_us).late
        rows.append(vehicle.settle(message.due_us).copy())
        vehicle = after(vehicle, number)
    return np.concatenate([*rows, vehicle.flush()]), late


@settings(max_examples=25)
@given(
    message_seconds=st.sampled_from([0.1, 0.37, 1.0]),
    gnss_delay=st.floats(0, 5),
    jitter=st.floats(0, 2),
    duplicates=st.floats(0, 0.5),
    restart_every=st.integers(20, 300),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_no_way_of_sending_changes_a_bit(expected, restart_every, **network):
    def meddle(vehicle, number):
        vehicle.live()
        return restored(vehicle) if number % restart_every == 0 else vehicle

    rows, late = stream(parcels(**network), meddle)

    assert late == 0
    assert rows.tobytes() == expected.tobytes()


@given(order=st.permutations(range(6)), seed=st.integers(0, 1000))
def test_samples_may_be_in_any_order_within_and_between_messages(expected, order, seed):
    rng, vehicle = np.random.default_rng(seed), Vehicle(SETTINGS)
    halves = [
        (s, half)
        for s, each in DRIVE.samples.items()
        for half in np.array_split(rng.permutation(each), 2)
    ]
    for index in order:
        vehicle.add(*halves[index])

    assert vehicle.flush().tobytes() == expected.tobytes()


def test_rows_settle_within_seconds_also_during_an_outage():
    vehicle, behind = Vehicle(SETTINGS), []
    for message in parcels():
        vehicle.add(message.sensor, message.samples, message.due_us)
        vehicle.settle(message.due_us)
        behind.append(vehicle.watermarks.newest_us - vehicle.written_us)

    assert max(behind[30:]) < 19_000_000  # the wait, the allowance, a window and two messages
    assert behind[-1] < 10_000_000


def test_the_live_estimate_uses_all_that_has_come_and_a_late_fix_corrects_it():
    vehicle, so_far = Vehicle(SETTINGS), {sensor: [] for sensor in DRIVE.samples}
    for number, message in enumerate(parcels(gnss_delay=1.5, jitter=1.5)):
        vehicle.add(message.sensor, message.samples, message.due_us)
        vehicle.settle(message.due_us)
        live = vehicle.live(message.due_us)
        so_far[message.sensor].append(message.samples)
        if number > 30 and number % 7 == 0:
            whole = run(
                DRIVE, **{sensor: np.concatenate(parts) for sensor, parts in so_far.items()}
            )
            assert live == whole.all_rows[-1:].tobytes()


def test_a_fix_past_the_wait_is_late_and_the_gap_is_bridged():
    messages = parcels()
    held = [m for m in messages if m.sensor == "gnss" and 20 <= seconds(m.samples)[0] < 26]
    messages = [m for m in messages if not any(m is h for h in held)]
    messages += [m._replace(due_us=messages[-1].due_us) for m in held]

    rows, late = stream(messages)

    assert late == 6
    assert rows["status"][seconds(rows) == 25] == Status.BRIDGING


def test_a_resend_from_long_ago_is_a_repeat_and_not_late(expected):
    messages = parcels()
    messages.insert(100, messages[40]._replace(due_us=messages[99].due_us))

    rows, late = stream(messages)

    assert (rows.tobytes(), late) == (expected.tobytes(), 0)


def test_a_resend_of_what_was_spilled_is_a_repeat_however_much_else_came_between():
    vehicle, fixes = Vehicle(SETTINGS), simulate_drive(1, 300, tunnels=False).samples["gnss"]
    for fix in np.split(fixes, len(fixes)):
        vehicle.add("gnss", fix)
    vehicle.spill(len)
    for samples in np.array_split(DRIVE.samples["imu"], 200):
        vehicle.add("imu", samples)

    assert vehicle.queues[1].spills
    assert restored(vehicle).add("gnss", fixes[-1:]).fresh == b""


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.slow
def test_a_backlog_of_one_sensor_after_another_is_waited_for(expected, spill):
    backlog = sorted(parcels(), key=lambda message: message.sensor != "imu")
    backlog = [message._replace(due_us=number * 300_000) for number, message in enumerate(backlog)]
    kept = []

    def keep(samples):
        kept.append(samples)
        return len(kept) - 1

    def fetch(spilled):
        return kept[spilled.address]

    def after(vehicle, number):
        if spill and number % 15 == 0:
            vehicle.spill(keep)
        return restored(vehicle, fetch=fetch)

    rows, late = stream(backlog, after)

    assert bool(kept) == spill
    assert (rows.tobytes(), late) == (expected.tobytes(), 0)


@pytest.mark.parametrize("ahead", [120, 86_000])
@pytest.mark.parametrize("sensor", ["imu", "gnss"])
@pytest.mark.parametrize("place", [0, 110])
def test_one_wild_stamp_does_not_move_the_horizon(expected, ahead, sensor, place):
    messages = parcels()
    wild = next(message for message in messages[place:] if message.sensor == sensor)
    samples = wild.samples.copy()
    samples["time_us"] += ahead * 1_000_000
    messages.insert(place, wild._replace(samples=samples, due_us=messages[place].due_us))

    rows, late = stream(messages)

    assert (rows.tobytes(), late) == (expected.tobytes(), 0)


def test_a_flush_changes_only_the_seconds_around_it(expected):
    flushed = []

    def flush_once(vehicle, number):
        if number == 75:
            flushed.append(vehicle.flush().copy())
        return vehicle

    rows, late = stream(parcels(gnss_delay=2), flush_once)

    rows = np.sort(np.concatenate([rows, *flushed]), order="time_us")
    assert (rows["time_us"] == expected["time_us"]).all()
    differing = [
        row["time_us"]
        for row, other in zip(rows, expected, strict=True)
        if row.tobytes() != other.tobytes()
    ]
    assert late == 0
    assert 0 < np.ptp(differing) < 4_000_000


def test_a_changed_setting_replaces_what_was_learned_of_it_and_nothing_else():
    vehicle = run(DRIVE).vehicle

    changed = restored(vehicle, FilterSettings(speed_scale=1.1)).state

    assert changed.estimate[error_state.SPEED_SCALE] == pytest.approx(0.1)
    assert (
        changed.estimate[error_state.CLOCK_OFFSET]
        == vehicle.state.estimate[error_state.CLOCK_OFFSET]
    )
    assert restored(vehicle, FilterSettings(mounting=(0, 0, 90))).state.calibration.discard


@given(
    reorder_seconds=st.sampled_from([2.0, 3.0, 4.5]),
    output_period_ms=st.sampled_from([20, 100, 1000]),
    live_every=st.integers(1, 9),
    gnss_delay=st.floats(0, 4),
    jitter=st.floats(0, 1.9),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_asking_for_live_estimates_changes_no_row_and_no_alert(
    reorder_seconds, output_period_ms, live_every, **network
):
    settings = FilterSettings(reorder_seconds=reorder_seconds, output_period_ms=output_period_ms)
    messages = parcels(FAULTY, **network)

    def ask(vehicle, number):
        if number % live_every == 0:
            vehicle.live(messages[number].due_us)
        return vehicle

    asked, left_alone = Vehicle(settings), Vehicle(settings)
    rows, expected = stream(messages, ask, asked)[0], stream(messages, vehicle=left_alone)[0]

    assert rows.tobytes() == expected.tobytes()
    assert asked.alerts.unread == left_alone.alerts.unread != []


def test_the_settled_filter_takes_over_the_work_of_the_live_one(monkeypatch):
    drive, rows_by_itself = simulate_drive(2, 200, tunnels=False, speed_hz=0), []

    def counted(*arguments, whole=Vehicle._advance):
        packed, more = whole(*arguments)
        rows_by_itself.append(len(packed) // SOLUTION.itemsize)
        return packed, more

    def ask(vehicle, number):
        vehicle.live(messages[number].due_us)
        return vehicle

    messages = parcels(drive.samples, gnss_delay=0.2, jitter=0.7)
    monkeypatch.setattr(Vehicle, "_advance", counted)
    rows, _ = stream(messages, ask)

    assert 0 < sum(rows_by_itself) < 0.15 * len(rows)


def test_an_alert_does_not_wait_for_the_end_of_a_window():
    vehicle, delays = Vehicle(FilterSettings(reorder_seconds=9)), []
    for message in parcels(FAULTY):
        vehicle.add(message.sensor, message.samples, message.due_us)
        vehicle.settle(message.due_us)
        vehicle.live(message.due_us)
        delays += [vehicle.watermarks.newest_us - alert.time_us for alert in vehicle.alerts.take()]

    assert delays
    assert max(delays) < 12_500_000  # the allowance, the clock offset and two messages
