import numpy as np
import pytest

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.sensors import SENSOR_COUNT
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.faults import with_fault
from fleetfuse.fusion.vehicle import smoothed
from fleetfuse.fusion.vehicle.smoothed import SmoothedVehicle
from fleetfuse.streams.local.fuse import fuse_vehicle
from tests.harness.driving import angle, assert_well_formed, rms, seconds, town, without

DRIVE = simulate_drive(1, 420, route=town(laps=8), speed_hz=0, gyro_noise=1e-3, gnss_sigma=0.3)


def solve(drive, smooth=True, settings=None, **replaced):
    sensors = {sensor: [each] for sensor, each in (drive.samples | replaced).items()}
    return horizontal_errors(
        fuse_vehicle(sensors, settings or FilterSettings(), smooth), drive.truth
    )


@pytest.mark.slow
def test_smoothed_errors_are_smaller_and_match_their_smaller_sigmas():
    drives = [simulate_drive((3, number), 400, speed_hz=0) for number in range(20)]
    forward, smooth = (
        [np.concatenate(part) for part in zip(*(solve(d, flag) for d in drives), strict=True)]
        for flag in (False, True)
    )
    bridging, ratio = (
        forward[0]["status"] == Status.BRIDGING,
        smooth[1] / smooth[0]["horizontal_sigma"],
    )

    assert_well_formed(solve(drives[0])[0])
    assert (smooth[0][["time_us", "status"]] == forward[0][["time_us", "status"]]).all()
    assert (smooth[0]["horizontal_sigma"] <= forward[0]["horizontal_sigma"] * 1.001).all()
    assert rms(smooth[1][bridging]) < 0.4 * rms(forward[1][bridging])
    assert np.mean(ratio < 2.45) > 0.93
    assert rms(ratio) / np.sqrt(2) > 0.5


def test_the_stretch_before_alignment_is_smoothed_and_gets_an_attitude():
    fixes = without(DRIVE.samples["gnss"], 7, 13)
    (forward, before), (rows, after) = (solve(DRIVE, flag, gnss=fixes) for flag in (False, True))
    early = forward["status"] == Status.GNSS_ONLY

    assert after[early].max() < 0.1 * before[early].max()
    yaw_errors = np.abs(angle(rows["yaw"] - DRIVE.truth["yaw"][: len(rows)])[early])
    assert np.median(yaw_errors) < 3
    assert yaw_errors.max() < 10  # in a corner, because the clock offset was not yet known


@pytest.mark.parametrize("fault", ["gyro-step", "knock", "frozen-imu"])
def test_nothing_leaks_across_a_reset(fault):
    faulty = with_fault(DRIVE.samples, fault, START_US + 180_000_000, np.random.default_rng(0))
    rows, errors = solve(DRIVE, **faulty)

    assert_well_formed(rows)
    assert errors.max() <= solve(DRIVE, False, **faulty)[1].max()
    assert errors[seconds(rows) < 170].max() < 1.2


def test_windows_leave_no_seam_and_do_not_depend_on_the_feeding(monkeypatch):
    drive = simulate_drive(2, 1500, speed_hz=0, imu_hz=25)
    whole = solve(drive)[0]
    monkeypatch.setattr(smoothed, "WINDOW", 150_000)
    windowed = solve(drive)[0]
    vehicle, parts = SmoothedVehicle(FilterSettings()), []
    for sensor, samples in drive.samples.items():
        vehicle.add(sensor, samples)
    for second in range(0, 1500, 37):
        parts.append(vehicle.settle_until([START_US + second * 1_000_000] * SENSOR_COUNT))

    assert sum(map(len, parts)) > 5000
    assert (
        horizontal_errors(np.concatenate([*parts, vehicle.finish()]), drive.truth)[0].tobytes()
        == windowed.tobytes()
    )
    assert 0 < horizontal_errors(windowed, whole)[1].max() < 0.5


def test_a_longer_period_gives_some_of_the_same_rows():
    rows = solve(DRIVE)[0]

    assert (
        solve(DRIVE, settings=FilterSettings(output_period_ms=1000))[0].tobytes()
        == rows[::10].tobytes()
    )
