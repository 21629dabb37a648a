import numpy as np
import pandas as pd
import pyins
import pytest
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.ekf.strapdown import integrate, mechanise
from fleetfuse.fusion.geodesy.earth import locate
from fleetfuse.fusion.jit.vectors import IDENTITY
from fleetfuse.fusion.model.sensors import IMU, SLOT
from fleetfuse.fusion.model.state import STEP_US, State, Step
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.route import CAR
from fleetfuse.fusion.simulator.sensors import Tracker
from tests.harness.driving import angle

FORCE, RATE = list(IMU.names[1:4]), list(IMU.names[4:])
POSITION, VELOCITY = ["lat", "lon", "height"], ["vel_north", "vel_east", "vel_down"]
ANGLES = ["roll", "pitch", "yaw"]


def dead_reckon(imu, start):
    """Position in degrees and metres, and attitude in degrees, after the last sample."""
    state, step = State(), Step()
    navigation = state.navigation
    locate(navigation.place, *np.radians([start["lat"], start["lon"]]), float(start["height"]))
    navigation.velocity = start[VELOCITY].item()
    navigation.attitude = Rotation.from_euler("xyz", start[ANGLES].item(), degrees=True).as_matrix()
    navigation.aligned, state.calibration.mounting = True, IDENTITY
    state.imu.force, state.imu.rate = imu[0][FORCE].item(), imu[0][RATE].item()
    state.clock.imu_us = state.clock.last_imu_us = imu[0]["time_us"]
    for time_us in range(imu[0]["time_us"] + STEP_US, imu[-1]["time_us"] + 1, STEP_US):
        state.clock.time_us = state.clock.read_us[SLOT.imu] = time_us
        start, end = imu["time_us"].searchsorted([time_us - STEP_US, time_us], "right")
        integrate(state, step, imu[start:end])
        mechanise(state, step)
    place = navigation.place
    angles = Rotation.from_matrix(navigation.attitude).as_euler("xyz", degrees=True)
    return np.array([*np.degrees([place.latitude, place.longitude]), place.height]), angles


def metres_apart(a, b):
    per_degree = 111_250 * np.array([1, np.cos(np.radians(a[0]))])
    return float(np.hypot(np.linalg.norm(angle(a[:2] - b[:2]) * per_degree), a[2] - b[2]))


def perfect_drive(seconds, start=(48.1, 11.5, 500.0)):
    return simulate_drive(3, seconds + 0.01, kind=CAR, tracker=Tracker(), start=start)


@pytest.mark.parametrize("start", [(48.1, 11.5, 500.0), (-33.9, 151.2, 20.0)])
@pytest.mark.slow
def test_ten_minutes_of_driving_agree_with_pyins_to_five_centimetres(start):
    drive = perfect_drive(600, start)
    imu, first = drive.samples["imu"], drive.truth[0]
    readings = pd.DataFrame({name: imu[name].astype(float) for name in IMU.names[1:]})
    readings.index = (imu["time_us"] - START_US) / 1e6
    increments = pyins.strapdown.compute_increments_from_imu(readings, "rate")
    names = ["lat", "lon", "alt", "VN", "VE", "VD", "roll", "pitch", "heading"]
    initial = pd.Series(first[POSITION + VELOCITY + ANGLES].item(), names, name=0.0)
    theirs = pyins.strapdown.Integrator(initial).integrate(increments).iloc[-1].to_numpy()

    position, angles = dead_reckon(imu, first)

    assert metres_apart(position, theirs[:3]) < 0.05
    assert np.abs(angle(angles - theirs[6:])).max() < 1e-5


@pytest.mark.slow
def test_perfect_sensors_lead_back_to_the_simulator_s_truth():
    drive = perfect_drive(120)

    position, angles = dead_reckon(drive.samples["imu"], drive.truth[0])

    assert metres_apart(position, np.array(drive.truth[-1][POSITION].item())) < 0.5
    assert np.abs(angle(angles - drive.truth[-1][ANGLES].item())).max() < 0.005


@pytest.mark.slow
def test_coning_adds_no_drift():
    times, cone, frequency = np.arange(2001) / 100, np.radians(1.0), 2 * np.pi * 2
    imu = np.zeros(len(times), IMU)
    imu["time_us"] = START_US + np.arange(len(times)) * 10_000
    imu["gyro_x"] = -frequency * np.sin(cone) * np.sin(frequency * times)
    imu["gyro_y"] = frequency * np.sin(cone) * np.cos(frequency * times)
    imu["gyro_z"] = -2 * frequency * np.sin(cone / 2) ** 2
    start = perfect_drive(1, (0.0, 0.0, 0.0)).truth[0]
    start["roll"], start["pitch"], start["yaw"] = 1.0, 0.0, 0.0

    _, angles = dead_reckon(imu, start)

    # Adding up the rates alone would be 2.2° off in yaw.
    assert abs(angles[2]) < 0.02
