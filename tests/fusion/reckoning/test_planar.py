"""Dead reckoning in the plane, with the inertial solution off or unable to run."""

import numpy as np
import pytest

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.streams.local.fuse import fuse_vehicle
from tests.harness.driving import angle, assert_well_formed, run, town, without
from tests.harness.random_devices import GYRO, VELOCITY

PLANAR = FilterSettings(inertial=False)
# The outage is from 150 to 190 s: a right angle, and then speeding up.
CORNER = simulate_drive(
    2,
    200,
    route=town().reach(10, 1.5).drive(42).turn(90, 40).reach(14, 1).drive(60),
    imu_hz=50,
    speed_hz=5,
)
FIXES, NO_WHEELS = without(CORNER.samples["gnss"], 150, 190), CORNER.samples["speed"][:0]


def blanked(samples, names, value):
    samples = samples.copy()
    for name in names:
        samples[name] = value
    return samples


@pytest.mark.parametrize("missing", [[], VELOCITY])
@pytest.mark.parametrize(("wheels", "most"), [(True, 20), (False, 60)])
def test_the_gyro_takes_it_round_a_corner(missing, wheels, most):
    fixes = blanked(FIXES, missing, np.nan)
    speed = CORNER.samples["speed"] if wheels else NO_WHEELS
    result = run(CORNER, PLANAR, gnss=fixes, speed=speed)

    end = result.at(189)
    assert angle(result.truth["yaw"][end] - result.truth["yaw"][result.at(150)]) > 85
    assert result.errors[end] < min(most, 2.45 * result.rows["horizontal_sigma"][end])
    assert (result.rows["status"][result.between(154, 189)] == Status.BRIDGING).all()
    assert (result.rows["status"][result.between(0, 149)] == Status.GNSS_ONLY).all()
    assert_well_formed(result.all_rows)


def test_the_smoother_keeps_the_corner_and_meets_the_next_fix():
    sensors = {"imu": [CORNER.samples["imu"]], "gnss": [FIXES]}
    smoothed = horizontal_errors(fuse_vehicle(sensors, PLANAR, True), CORNER.truth)[1]

    assert smoothed.max() < 0.5 * run(CORNER, PLANAR, gnss=FIXES, speed=NO_WHEELS).errors.max()


def test_an_accelerometer_alone_shows_a_stop_and_raises_no_fault():
    drive = simulate_drive(2, 230, route=town().reach(10, 1.5).drive(35).reach(0, 2).drive(90))
    fixes, imu = without(drive.samples["gnss"], 150, 230), blanked(drive.samples["imu"], GYRO, 0)
    result = run(drive, gnss=fixes, imu=imu, speed=drive.samples["speed"][:0])

    assert np.ptp(result.errors[result.between(185, 228)]) < 0.1
    assert result.errors[result.at(228)] < 60  # coasting goes on for 400 m
    assert {alert.severity for alert in result.vehicle.alerts.take()} <= {"info"}


def test_a_parked_vehicle_stays_put_between_rare_fixes():
    drive = simulate_drive(2, 300, route=Route().drive(310), imu_hz=50, speed_hz=0)
    result = run(drive, gnss=blanked(drive.samples["gnss"][::30], VELOCITY, np.nan))

    assert result.errors.max() < 8
