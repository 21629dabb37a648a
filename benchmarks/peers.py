"""The filter beside its open peers, in turns within one run, on the same simulated drive."""

import time
import warnings
from collections.abc import Callable

import gtsam
import numpy as np
import pandas as pd
import pyins

from benchmarks.pages import publish, table
from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.sensors import IMU
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, Drive, simulate_drive
from fleetfuse.fusion.simulator.route import CAR
from fleetfuse.fusion.simulator.sensors import Tracker
from fleetfuse.streams.local.fuse import loaded
from fleetfuse.streams.local.warmup import warm_up

ROUNDS = 7
SECONDS, SLOW_SECONDS = 1800, 60  # of driving, for the quick and the slow ones
GRAVITY = 9.81
TRUTH = ["lat", "lon", "height", "vel_north", "vel_east", "vel_down", "roll", "pitch", "yaw"]
PYINS = ["lat", "lon", "alt", "VN", "VE", "VD", "roll", "pitch", "heading"]

Run = Callable[[], object]  # what is timed; getting ready for it is not


def _drive(seconds: int) -> Drive:
    """The peers need the IMU in the vehicle's axes, and a known start."""
    noise = {"gyro_noise": 2e-4, "accel_noise": 3e-3, "gnss_sigma": 1.5, "velocity_sigma": 0.07}
    return simulate_drive(
        1, seconds, kind=CAR, tracker=Tracker(), tunnels=False, speed_hz=0, **noise
    )


def _frame(samples: np.ndarray, names: list[str], columns: list[str]) -> pd.DataFrame:
    values = {
        column: samples[name].astype(float) for name, column in zip(names, columns, strict=True)
    }
    return pd.DataFrame(values, (samples["time_us"] - START_US) / 1e6)


def _pyins_input(drive: Drive) -> tuple[pd.Series, pd.DataFrame]:
    readings = _frame(drive.samples["imu"], [*IMU.names[1:]], [*IMU.names[1:]])
    start = _frame(drive.truth[:1], TRUTH, PYINS).iloc[0]
    return start, pyins.strapdown.compute_increments_from_imu(readings, "rate")


def ours(drive: Drive) -> Run:
    return loaded({name: [each] for name, each in drive.samples.items()}, FilterSettings()).finish


def bare_integrator(drive: Drive) -> Run:
    start, increments = _pyins_input(drive)
    return lambda: pyins.strapdown.Integrator(start).integrate(increments)


def feedback_filter(drive: Drive) -> Run:
    start, increments = _pyins_input(drive)
    fixes = _frame(drive.samples["gnss"][1:], TRUTH[:6], PYINS[:6])
    aids = [pyins.measurements.Position(fixes, 1.5), pyins.measurements.NedVelocity(fixes, 0.1)]
    gyro = pyins.inertial_sensor.EstimationModel(bias_sd=1e-3, noise=2e-4)
    accel = pyins.inertial_sensor.EstimationModel(bias_sd=0.1, noise=3e-3)
    return lambda: pyins.filters.run_feedback_filter(
        start, 2, 0.1, 1, 2, increments, gyro, accel, aids
    )


def nav_state_ekf(drive: Drive) -> Run:
    imu, gnss, first = drive.samples["imu"], drive.samples["gnss"], drive.truth[0]
    values = np.column_stack([imu[name].astype(float) for name in IMU.names[1:]])
    forces, rates, level = list(values[:, :3]), list(values[:, 3:]), east_north(gnss, first)
    fixes = np.column_stack([level.imag, level.real, first["height"] - gnss["height"]])
    parameters = gtsam.PreintegrationParams.MakeSharedD(GRAVITY)
    parameters.setGyroscopeCovariance(np.eye(3) * 2e-4**2)
    parameters.setAccelerometerCovariance(np.eye(3) * 3e-3**2)
    parameters.setIntegrationCovariance(np.eye(3) * 1e-8)
    attitude = gtsam.Rot3.Ypr(*np.radians([first["yaw"], first["pitch"], first["roll"]]))
    start = gtsam.NavState(attitude, np.zeros(3), np.array(first[TRUTH[3:6]].item(), float))

    def run() -> None:
        ekf = gtsam.NavStateImuEKF(start, np.eye(9) * 0.01, parameters)
        jacobian, noise = np.zeros((3, 9)), np.eye(3) * 1.5**2
        for index, (force, rate) in enumerate(zip(forces, rates, strict=True)):
            if index % 100 == 0:
                state = ekf.state()
                jacobian[:, 3:6] = state.attitude().matrix()
                ekf.updateWithVector(state.position(), jacobian, fixes[index // 100], noise)
            ekf.predict(rate, force, 0.01)

    return run


CONTENDERS = {
    "fleetfuse": ("40 states, constraints, health checks and 10 Hz rows", ours, SECONDS),
    "pyins `Integrator`": ("Mechanisation only, with no covariance", bare_integrator, SECONDS),
    "gtsam `NavStateImuEKF`": ("9 states, called from Python", nav_state_ekf, SLOW_SECONDS),
    "pyins `run_feedback_filter`": ("15 states", feedback_filter, SLOW_SECONDS),
}


def main() -> None:
    """Publishes ratios only. The filter's own speed is measured by `filter_speed`."""
    warm_up()
    warnings.filterwarnings("ignore", module="pyins")
    drives = {seconds: _drive(seconds) for seconds in (SECONDS, SLOW_SECONDS)}
    speeds: dict[str, list[float]] = {name: [] for name in CONTENDERS}
    for _ in range(1 + ROUNDS):  # the first is for pyins to compile
        for name, (_, prepare, seconds) in CONTENDERS.items():
            run, started = prepare(drives[seconds]), time.process_time()
            run()
            speeds[name].append(
                len(drives[seconds].samples["imu"]) / (time.process_time() - started)
            )
    medians = [float(np.median(each[1:])) for each in speeds.values()]
    rows = [
        [name, work, f"{medians[0] / speed:.1f} ×"]
        for (name, (work, *_)), speed in zip(CONTENDERS.items(), medians, strict=True)
    ]
    header = ["Filter", "What it does", "fleetfuse is faster by"]
    publish("performance.md", "peers", table(header, rows))


if __name__ == "__main__":
    main()
