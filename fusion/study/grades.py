"""Grades of IMU, and what a batch of them reads on a scenario's drive."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from fleetfuse.fusion.geodesy.earth import STANDARD_GRAVITY
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.fusion.simulator.faults import FORCE, RATE
from fleetfuse.fusion.simulator.sensors import Tracker, read_imu
from fleetfuse.fusion.study.scenario import RATE_HZ, Scenario

# The units of data sheets, in SI units.
DEGREE_PER_HOUR = math.radians(1) / 3600
DEGREE_PER_ROOT_HOUR = math.radians(1) / 60
MILLI_G = STANDARD_GRAVITY / 1000
METRE_PER_SECOND_PER_ROOT_HOUR = 1 / 60
PPM = 1e-6


@dataclass(frozen=True, kw_only=True)
class Grade:
    """Sigmas for each axis, named as in the simulator's `Tracker`."""

    name: str
    gyro_bias: float  # rad/s at switch-on
    gyro_wander: float  # rad/s, of the Gauss-Markov part of the bias
    gyro_noise: float  # rad/√s at rest; the road adds as much again
    accel_bias: float  # m/s²
    accel_wander: float  # m/s²
    accel_noise: float  # m/s/√s
    scale_error: float


def _from_data_sheet(
    name: str, gyro: tuple[float, float, float], accel: tuple[float, float, float], ppm: float
) -> Grade:
    return Grade(
        name=name,
        gyro_bias=gyro[0] * DEGREE_PER_HOUR,
        gyro_wander=gyro[1] * DEGREE_PER_HOUR,
        gyro_noise=gyro[2] * DEGREE_PER_ROOT_HOUR,
        accel_bias=accel[0] * MILLI_G,
        accel_wander=accel[1] * MILLI_G,
        accel_noise=accel[2] * METRE_PER_SECOND_PER_ROOT_HOUR,
        scale_error=ppm * PPM,
    )


# Round figures for each class, cheapest first. The first is the simulator's cheap tracker.
# Bias, wander and noise: of the gyros in °/h, °/h and °/√h; of the others in mg, mg and m/s/√h.
GRADES = {
    grade.name: grade
    for grade in (
        _from_data_sheet("consumer", (2500, 18, 0.6), (12, 0.3, 0.15), 7000),
        _from_data_sheet("industrial", (200, 4, 0.2), (3, 0.05, 0.05), 1500),
        _from_data_sheet("tactical", (1, 0.3, 0.05), (1, 0.02, 0.02), 300),
        _from_data_sheet("navigation", (0.01, 0.003, 0.002), (0.05, 0.01, 0.005), 20),
    )
}


@dataclass(frozen=True)
class Imus:
    """A batch of IMUs on one drive, fitted along the vehicle's axes. Each is a row.

    `force[k]` and `rate[k]` are the means from `k * interval` to `(k + 1) * interval`.
    """

    grades: tuple[Grade, ...]  # of each row
    runs: tuple[int, ...]  # of each row, for `Scenario.random` and `Scenario.range_errors`
    interval: float  # s
    force: Floats  # m/s², (steps, rows, 3)
    rate: Floats  # rad/s, (steps, rows, 3)

    def sigmas(self, accel: str, gyro: str) -> Floats:
        """Two fields of `Grade`, each repeated for three axes, (rows, 6)."""
        pairs = [(getattr(grade, accel), getattr(grade, gyro)) for grade in self.grades]
        return np.repeat(pairs, 3, axis=1)

    @property
    def bias_sigmas(self) -> Floats:
        """Of the whole biases, the accelerometers' first, (rows, 6)."""
        at_switch_on = self.sigmas("accel_bias", "gyro_bias")
        return np.hypot(at_switch_on, self.sigmas("accel_wander", "gyro_wander"))


def imu_samples(
    scenario: Scenario, grade: Grade, run: int, mounting: tuple[float, float, float] = (0, 0, 0)
) -> Samples:
    """The `imu` table. Within a run, the grades' errors differ only in size."""
    errors = {name: value for name, value in vars(grade).items() if name != "name"}
    tracker = Tracker(mounting=mounting, **errors)
    return read_imu(scenario.motion, tracker, START_US, 1, scenario.random("imu", run))


def simulate_imus(scenario: Scenario, grades: Sequence[Grade], runs: int) -> Imus:
    """`runs` rows of the first grade, then as many of the second, and so on."""
    rows = [(grade, run) for grade in grades for run in range(runs)]
    tables = (imu_samples(scenario, grade, run)[FORCE + RATE] for grade, run in rows)
    readings = np.stack([structured_to_unstructured(table, float) for table in tables], axis=1)
    means = (readings[:-1] + readings[1:]) / 2
    of_rows, numbers = zip(*rows, strict=True)
    return Imus(of_rows, numbers, 1 / RATE_HZ, means[..., :3].copy(), means[..., 3:].copy())
