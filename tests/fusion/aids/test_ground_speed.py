"""A speed with no course, on simulated drives."""

import numpy as np
import pytest

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from tests.harness.driving import rms, run, town, with_ground_speed


def town_drive(seed, **tracker):
    route = town(laps=4)
    return simulate_drive(seed, route.times[-1], route=route, imu_hz=50, speed_hz=0, **tracker)


def speed_error(result):
    speeds = (np.hypot(each["vel_north"], each["vel_east"]) for each in (result.rows, result.truth))
    return rms(np.subtract(*speeds)[result.time > 60])


@pytest.fixture(scope="module")
def drive():
    return town_drive(1, gnss_hz=1, velocity_lag=0.5)


def run_with_speed(drive, factor=1.0, settings=None):
    return run(drive, settings, gnss=with_ground_speed(drive.samples["gnss"], factor))


def test_it_lowers_the_speed_error_against_positions_alone():
    drives = [town_drive(seed, gnss_hz=1) for seed in range(5)]
    ratios = [
        speed_error(run_with_speed(each)) / speed_error(run_with_speed(each, np.nan))
        for each in drives
    ]

    assert np.median(ratios) < 0.7
    assert max(ratios) < 1.1


def test_the_receivers_lag_is_learned_from_it(drive):
    assert run_with_speed(drive).learned["gnss_velocity_lag"] == pytest.approx(0.5, abs=0.05)


def test_it_is_ignored_beside_a_velocity_and_when_velocities_are_switched_off(drive):
    both, off = drive.samples["gnss"].copy(), FilterSettings(gnss_velocity=False)
    both["ground_speed"] = with_ground_speed(both)["ground_speed"]

    assert run(drive, gnss=both).all_rows.tobytes() == run(drive).all_rows.tobytes()
    with_it, without_it = (run_with_speed(drive, factor, off) for factor in (1.0, np.nan))
    assert with_it.all_rows.tobytes() == without_it.all_rows.tobytes()


def test_noise_at_a_stop_is_not_taken_for_motion(drive):
    noisy = with_ground_speed(drive.samples["gnss"])
    noisy["ground_speed"] = np.maximum(noisy["ground_speed"], 0.8)

    assert run(drive, gnss=noisy).all_rows.tobytes() == run_with_speed(drive).all_rows.tobytes()


def test_it_has_no_sign_when_reversing():
    route = town().reach(-3, 1.0).drive(15)
    drive = simulate_drive(1, route.times[-1], route=route, imu_hz=50, speed_hz=0, gnss_hz=1)
    result = run_with_speed(drive)

    assert result.vehicle.state.aids.ground_speed.accepted_us > result.rows["time_us"][-20]
    for name in ("vel_north", "vel_east"):
        assert result.rows[name][-1] == pytest.approx(result.truth[name][-1], abs=0.2)


@pytest.mark.parametrize("factor", [0.0, 0.9, 1.1, 1.94, 3.6])
def test_a_speed_with_a_wrong_scale_does_not_drag_the_track_away(drive, factor):
    result = run_with_speed(drive, factor)

    assert rms(result.errors[result.time > 60]) < 5
