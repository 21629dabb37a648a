"""Roll, pitch and heading from several antennas."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.carrier import parked
from fleetfuse import Tracker
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.route import Route
from tests.harness.driving import angle, assert_well_formed, rms, run, seconds, town
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import START_MS, play_messages, published_on, start_worker

ANGLES = ("roll", "pitch", "yaw")


def with_antennas(seed, misalignment=(0, 0, 0), without=(), laps=4):
    route = town(Route().drive(15), laps)
    drive = simulate_drive((26, seed), route.times[-1], route=route, imu_hz=50, speed_hz=0)
    attitude = simulate_attitude(drive.truth[::5], seed, misalignment)
    for name in without:
        attitude[name] = np.nan
    return replace(drive, samples=drive.samples | {"attitude": attitude})


def errors_of(result, start):
    late = result.time > start
    return np.array([rms(angle(result.rows[n] - result.truth[n])[late]) for n in ANGLES])


@pytest.mark.parametrize("knows_mounting", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_parked_vehicle_is_aligned_within_ten_seconds(seed, knows_mounting):
    waited, errors = parked(seed, knows_mounting)
    assert waited <= 10
    assert errors.max() < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_driving_off_before_the_mounting_is_known_costs_nothing(seed):
    drive = with_antennas(seed, laps=2)
    aided, plain = run(drive), run(drive, attitude=drive.samples["attitude"][:0])
    assert not aided.vehicle.alerts.take()
    assert rms(aided.errors) < 1.15 * rms(plain.errors)
    assert np.quantile(np.abs(aided.yaw_errors), 0.99) < 3
    assert (aided.rows["status"][aided.time > 60] == Status.FUSED).all()


@pytest.mark.parametrize("misalignment", [(3, -2, 1.5), (-6, 4, -3), (90, 1, -2), (180, 2, 1)])
def test_the_misalignment_is_learned(misalignment):
    result = run(with_antennas(1, misalignment))
    assert angle(result.learned["heading_offset"] - misalignment[0]) == pytest.approx(0, abs=0.4)
    roll, pitch, _ = np.degrees(result.vehicle.state.antennas.misalignment)
    assert [pitch, roll] == pytest.approx(misalignment[1:], abs=0.8)
    assert (errors_of(result, 150) < [0.8, 0.8, 0.4]).all()


def test_antennas_hold_the_heading_of_a_vehicle_that_creeps():
    route = town(laps=2).reach(0.4, 0.3).drive(200)
    drive = simulate_drive(3, route.times[-1], route=route, imu_hz=50, speed_hz=0, gyro_wander=1e-3)
    aided = run(drive, attitude=simulate_attitude(drive.truth[::10]))
    assert errors_of(aided, 200)[2] < min(0.5, 0.5 * errors_of(run(drive), 200)[2])


@pytest.mark.parametrize("without", [(), ("roll",), ("roll", "pitch"), ("heading",)])
def test_with_no_imu_the_rows_have_the_angles_that_are_measured(without):
    drive = with_antennas(2, without=without, laps=1)
    result = run(drive, imu=drive.samples["imu"][:0])
    for name, measured in zip(ANGLES, ("roll", "pitch", "heading"), strict=True):
        errors = angle(result.rows[name] - result.truth[name])
        assert np.isnan(errors).all() if measured in without else rms(errors) < 1


@pytest.mark.parametrize("seed", range(8))
def test_antennas_that_are_wrong_do_not_spoil_the_track(seed):
    drive, random = with_antennas(seed, laps=3), np.random.default_rng(seed)
    attitude = drive.samples["attitude"].copy()
    hit, name = (
        seconds(attitude) > random.choice([0, 90]),
        random.choice(["heading", "pitch", "roll"]),
    )
    attitude[name][hit] = [
        random.uniform(-90, 90, hit.sum()),
        attitude[name][hit][0],
        attitude[name][hit] + 25,
        -attitude[name][hit],
    ][seed % 4]
    spoiled, plain = run(drive, attitude=attitude), run(drive, attitude=attitude[:0])
    assert_well_formed(spoiled.all_rows)
    assert rms(spoiled.errors) < 1.3 * rms(plain.errors)


def test_the_setting_for_headings_turns_them_off():
    drive = with_antennas(0, laps=1)
    off = FilterSettings(gnss_heading=False)
    plain = run(drive, off, attitude=drive.samples["attitude"][:0])
    assert run(drive, off).all_rows.tobytes() == plain.all_rows.tobytes()


def test_a_vehicle_without_antennas_does_not_wait_for_them():
    tracker, rows = Tracker(), 0
    for second in range(9):
        now = {"time_us": START_US + second * 10**6}
        imu = now | {"accel_x": 0.0, "accel_y": 0.0, "accel_z": 9.8}
        fix, speed = now | {"lat": 48.0, "lon": 11.0}, now | {"speed": 0.0}
        rows += tracker.feed(imu=imu, gnss=fix, speed=speed).height
    assert rows > 30


def test_a_message_with_no_angle_is_refused_and_a_heading_alone_is_published(tmp_path):
    drive, broker = with_antennas(0, without=("roll", "pitch"), laps=1), start_worker(tmp_path)
    samples = {name: drive.samples[name][:20] for name in ("gnss", "attitude")}
    play_messages(broker, gateway_messages({"van": replace(drive, samples=samples)})[:12], None, 1)
    position = json.loads(broker.positions["van"])
    assert position["roll"] is None
    assert angle(position["yaw"] - drive.truth["yaw"][0]) == pytest.approx(0, abs=1)

    for values in ({"yaw": 10.0}, {"heading": None, "heading_sigma": 1.0}):
        value = json.dumps({"time_us": START_US + 8 * 10**6} | values).encode()
        broker.append("attitude", b"van", value, START_MS + 9000)
    broker.run_until(START_MS + 9000)
    reasons = [dict(message.headers)["reason"] for message in published_on(broker, "rejected")]
    assert reasons == [b"no_angle"] * 2
