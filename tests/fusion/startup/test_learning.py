"""Alignment, calibration, standstill and trips."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.sensors import SENSOR_COUNT, SENSORS
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import CAR, LORRY, Route
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from tests.harness.driving import angle, rms, run, seconds, town, without


def mounting_error(result, drive):
    angles = (result.learned["mounting"], drive.tracker.mounting)
    ours, true = (Rotation.from_euler("xyz", each, degrees=True) for each in angles)
    return np.degrees((ours * true.inv()).magnitude())


def settle_to(vehicle, time):
    return vehicle.settle_until([START_US + round(time * 1e6)] * len(SENSORS))


def loaded(drive, **replaced):
    vehicle = Vehicle(FilterSettings())
    for sensor, samples in (drive.samples | replaced).items():
        vehicle.add(sensor, samples)
    return vehicle


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("start", ["parked", "moving"])
def test_it_aligns_from_any_mounting_within_thirty_seconds(seed, start):
    route = town(Route(12.0).drive(3).reach(7, 1.2) if start == "moving" else None)
    drive = simulate_drive(seed, 120, route=route)
    result = run(drive)

    assert result.aligned_at < 30
    assert mounting_error(result, drive) < 3
    assert rms(result.yaw_errors[result.between(80, 120)]) < 1.5


def test_it_aligns_on_a_motorway_from_bends_alone():
    route = Route(30.0)
    for side in (1, -1, 0, 1, 0, -1, 1, 0):
        route.drive(15, curvature=side / 1500)
    drive = simulate_drive(1, 120, route=route)

    assert mounting_error(run(drive), drive) < 5


@pytest.mark.parametrize("speed", [2.0, 4.5])
def test_a_start_in_reverse_ends_up_facing_forward(speed):
    route = (
        Route().drive(5).reach(-speed, 1).turn(90, 12).drive(5).turn(-60, 12).reach(0, 1).drive(2)
    )
    drive = simulate_drive(2, 170, route=town(route), kind=CAR)
    result = run(drive)

    assert rms(result.yaw_errors[result.between(110, 170)]) < 1.5
    assert result.errors.max() < 7


def test_a_mounting_given_far_wrong_in_yaw_is_overcome():
    drive = simulate_drive(3, 240, route=town(laps=4), mounting=(0, 0, 0))
    result = run(drive, FilterSettings(mounting=(0, 0, 70)))

    assert rms(result.yaw_errors[result.between(180, 240)]) < 2


@pytest.mark.parametrize("offset", [-2.0, -0.7, 1.2, 2.0])
def test_the_clock_offset_is_learned(offset):
    result = run(simulate_drive(1, 240, route=town(laps=4), clock_offset=offset))

    assert result.learned["imu_clock_offset"] == pytest.approx(offset, abs=0.05)


def test_a_drifting_clock_is_gnss_only():
    result = run(simulate_drive(1, 1800, clock_offset=-0.3, clock_drift=3e-4, imu_hz=50))

    assert result.learned["imu_clock_offset"] == pytest.approx(-0.3 + 0.54, abs=0.05)


def test_lags_scales_and_the_axle_are_learned():
    truth = {"velocity_lag": 1.0, "speed_lag": 0.6, "speed_scale": 1.04, "speed_hz": 5}
    drive = simulate_drive(1, 1200, kind=LORRY, imu_position=(5, 0, -1), **truth)
    imu = drive.samples["imu"].copy()
    for axis in "xyz":
        imu[f"accel_{axis}"] *= 0.95
        imu[f"gyro_{axis}"] = imu[f"gyro_{axis}"] * 1.03 + np.radians(2.3)

    learned = run(drive, imu=imu).learned

    assert learned["gnss_velocity_lag"] == pytest.approx(1.0, abs=0.06)
    assert learned["speed_lag"] == pytest.approx(0.6, abs=0.05)
    assert learned["speed_scale"] == pytest.approx(1.04, abs=0.004)
    assert learned["gyro_scale"] == pytest.approx(1.03, abs=0.012)
    assert learned["accel_scale"] == pytest.approx(0.95, abs=0.02)
    assert learned["imu_position"][0] == pytest.approx(5, abs=0.4)


def test_a_noisy_gyro_and_a_boastful_receiver_are_found_out():
    def learned(**sensors):
        return run(simulate_drive(1, 900, gnss_sigma=2.0, tunnels=False, **sensors))

    honest, boastful = learned(gnss_claim=1.0), learned(gnss_claim=0.2)
    assert 1.5 < boastful.learned["gnss_sigma"] < 4
    assert 1.5 < honest.learned["gnss_sigma"] < 4
    late = boastful.between(300, 900)
    assert np.mean((boastful.errors < 2.45 * boastful.rows["horizontal_sigma"])[late]) > 0.9
    noisy = learned(gyro_noise=2e-3).learned["gyro_noise_factor"]
    assert min(noisy[:2]) > 2 * max(honest.learned["gyro_noise_factor"][:2])


def test_what_the_user_gives_is_kept():
    drive = simulate_drive(1, 120, route=town(), clock_offset=0.4, speed_hz=5, speed_scale=1.0)
    settings = FilterSettings(
        mounting=drive.tracker.mounting, imu_clock_offset=0.4, speed_scale=1.01
    )

    result = run(drive, settings)

    assert result.learned["speed_scale"] == pytest.approx(1.01, abs=0.006)
    assert result.learned["imu_clock_offset"] == pytest.approx(0.4, abs=0.02)
    assert result.aligned_at < 12


@pytest.mark.parametrize("gnss", [True, False])
def test_the_heading_holds_for_ten_minutes_parked(gnss):
    drive = simulate_drive(1, 740, route=town().drive(620), speed_hz=0, gyro_noise=1e-3, imu_hz=50)
    result = run(drive, gnss=without(drive.samples["gnss"], 1e4 if gnss else 100, 1e4))
    parked = result.between(130, 730)

    assert np.ptp(angle(result.rows["yaw"][parked] - result.rows["yaw"][result.at(130)])) < 0.5
    assert np.ptp(result.errors[parked]) < 3


@pytest.mark.parametrize("speed", [0.6, 1.5, 30.0])
@pytest.mark.parametrize("noise", [{}, {"gyro_noise": 0, "accel_noise": 0}])
def test_neither_a_crawl_nor_a_smooth_motorway_is_a_stop(speed, noise):
    route = town().reach(speed, 1.5)
    start = route.times[-1] + 2
    drive = simulate_drive(1, start + 60, route=route.drive(70), speed_hz=0, **noise)
    vehicle = loaded(drive, gnss=without(drive.samples["gnss"], start - 10, 1e4))

    for time in np.arange(start, start + 58, 0.2):
        settle_to(vehicle, time)
        assert not vehicle.state.standstill.still, time


def test_wheel_speed_shortens_the_drift_also_through_reversing_and_slip():
    route = town(laps=3)
    start = route.times[-1]
    route.reach(-3, 1).drive(10).reach(0, 1).drive(1).reach(15, 1.5).drive(70)
    drive = simulate_drive(1, start + 90, route=route, speed_hz=5, gyro_noise=6e-4)
    fixes, wheels = without(drive.samples["gnss"], start, 1e4), drive.samples["speed"].copy()
    wheels["speed"][(seconds(wheels) > start + 21) & (seconds(wheels) < start + 23)] *= 1.6

    aided, unaided = run(drive, gnss=fixes, speed=wheels), run(drive, gnss=fixes, speed=wheels[:0])

    assert aided.errors[-1] < 12
    assert aided.rows["horizontal_sigma"][-1] < 0.5 * unaided.rows["horizontal_sigma"][-1]


def test_two_antennas_hold_the_heading_on_a_straight_road():
    route = town().reach(8, 1.5).drive(200)
    sensors = {"heading_sigma": 0.2, "heading_offset": 90.0, "gyro_noise": 2e-3, "speed_hz": 0}
    drive = simulate_drive(1, 320, route=route, **sensors)

    aided, unaided = run(drive), run(drive, FilterSettings(gnss_heading=False))

    assert aided.learned["heading_offset"] == pytest.approx(90, abs=0.5)
    late = aided.between(150, 320)
    assert rms(aided.yaw_errors[late]) < 0.8 * rms(unaided.yaw_errors[late])


def two_trips(gap, moved=0.0, garage=0.0):
    """Parked from 115 s to 115 s + gap with the tracker off; then without GNSS for `garage`."""
    drive = simulate_drive(1, 250 + gap, route=town(town().drive(gap + 5)), imu_hz=20, speed_hz=0)
    samples = {sensor: without(each, 119, 119 + gap) for sensor, each in drive.samples.items()}
    samples["gnss"] = without(samples["gnss"], 119, 119 + gap + garage)
    for track in (samples["gnss"], drive.truth):
        track["lat"][seconds(track) > 119] += moved / 111_250
    return run(drive, **samples)


def test_a_gap_starts_a_new_trip_that_leaves_a_garage_from_the_last_pose():
    result = two_trips(gap=600, garage=50)

    assert result.learned["trips"] == 2
    assert not result.between(125, 718).any()
    assert (result.rows["status"][result.between(722, 768)] == Status.BRIDGING).all()
    assert result.errors[result.at(768)] < 20
    assert abs(result.yaw_errors[result.at(768)]) < 2


def test_a_vehicle_moved_while_off_follows_its_fixes_and_keeps_its_mounting():
    result = two_trips(gap=600, moved=5000)

    assert result.errors[result.between(719, 850)].max() < 7
    assert (result.rows["status"][result.between(735, 850)] == Status.FUSED).all()


@pytest.mark.parametrize("hours", [3, pytest.param(24, marks=pytest.mark.soak)])
@pytest.mark.slow
def test_the_covariance_stays_positive_definite(hours):
    vehicle, hour_us = Vehicle(FilterSettings()), 3_600_000_000
    drive = simulate_drive(1, hours * 3600, imu_hz=10)
    for sensor, samples in drive.samples.items():
        vehicle.add(sensor, samples)
    for hour in range(1, hours + 1):
        rows = (
            vehicle.settle_until([START_US + hour * hour_us] * SENSOR_COUNT)
            if hour < hours
            else vehicle.finish()
        )
        covariance = vehicle.state.covariance
        sigmas = np.sqrt(np.diag(covariance))

        assert (covariance == covariance.T).all()
        assert np.linalg.eigvalsh(covariance / np.outer(sigmas, sigmas)).min() > 0
        assert np.median(horizontal_errors(rows, drive.truth)[1]) < 3
    assert vehicle.state.navigation.steps > (hours - 0.1) * 36_000  # one filter, never restarted
