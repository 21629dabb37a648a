"""Drives in which one sensor goes wrong in a random way, while the positions stay sound."""

from dataclasses import dataclass, field

import numpy as np

from fleetfuse.fusion.simulator.drive import Drive, simulate_drive
from fleetfuse.fusion.simulator.faults import FORCE, RATE
from tests.harness.driving import run, seconds, with_ground_speed

SECONDS = 480
# For each sensor: its table, its columns, a large noise, and the kinds of alert that name it.
IMU_KINDS = {"imu_fault", "filter_diverged", "mounting_changed", "not_aligning", "clock_fault"}
SENSORS = {
    "velocity": ("gnss", ["vel_north", "vel_east"], 5.0, {"gnss_velocity_fault"}),
    "wheels": ("speed", ["speed"], 5.0, {"speed_fault"}),
    "gyro": ("imu", RATE, 1.0, IMU_KINDS),
    "accelerometer": ("imu", FORCE, 20.0, IMU_KINDS),
}
WAYS = ("stuck", "scaled", "reversed", "delayed", "repeated", "noisy")


@dataclass
class Spoiled:
    sensor: str
    way: str
    size: float  # from zero to one
    start: float  # s
    end: float
    drive: Drive = field(repr=False)
    samples: dict = field(repr=False)

    @property
    def truth(self):
        return self.drive.truth

    @property
    def is_gross(self):
        """Is the fault large, and does it last through a minute of driving?"""
        during = (seconds(self.truth) > self.start) & (seconds(self.truth) < self.end)
        moving = np.hypot(self.truth["vel_north"], self.truth["vel_east"]) > 4
        is_large = self.size > 0.5 or self.way in ("stuck", "reversed", "repeated")
        return is_large and (during & moving).sum() > 600

    def judge(self):
        """By how much the worst error exceeds that from positions alone, and the kinds raised."""
        result = run(self.drive, **self.samples)
        alone = {name: each[:0] for name, each in self.samples.items()}
        alone["gnss"] = with_ground_speed(self.drive.samples["gnss"], np.nan)
        alerts = result.vehicle.alerts.take()
        kinds = [a.kind for a in alerts if a.state == "raised" and a.severity != "info"]
        return result.errors.max() - run(self.drive, **alone).errors.max(), kinds

    def is_named(self, kinds):
        """Does the first alert name the sensor?"""
        return bool(kinds) and kinds[0] in SENSORS[self.sensor][3]


def _spoiled(values, times, way, size, noise, rng):
    """`values` has a row for each sample, and `times` counts from the fault's start."""

    def at(other_times):
        return values[np.searchsorted(times, other_times).clip(0, len(values) - 1)]

    return {
        "stuck": lambda: at(0 * times) * rng.choice([0, 1]),
        "scaled": lambda: values * 3.6 ** (size * rng.choice([-1, 1])),
        "reversed": lambda: -values,
        "delayed": lambda: at(times - 20 * size),
        "repeated": lambda: at(times % (period := 2 + 20 * size) - period),
        "noisy": lambda: values + rng.normal(0, noise * size, values.shape),
    }[way]()


def draw(seed):
    rng = np.random.default_rng(seed)
    sensor = str(rng.choice(list(SENSORS)))
    way = str(rng.choice([way for way in WAYS if (sensor, way) != ("wheels", "reversed")]))
    size, start = rng.random(), float(rng.choice([0, rng.uniform(60, 300)], p=[0.2, 0.8]))
    end = start + float(rng.choice([rng.uniform(10, 150), SECONDS]))
    has_wheels = sensor == "wheels" or rng.random() < 0.5
    drive = simulate_drive(seed, SECONDS, imu_hz=50, tunnels=False, speed_hz=5 * has_wheels)
    samples = {name: each.copy() for name, each in drive.samples.items()}
    if sensor in ("velocity", "wheels") and rng.random() < 0.25:
        samples["imu"] = samples["imu"][:0]
    if sensor != "velocity" and rng.random() < 0.3:
        samples["gnss"] = with_ground_speed(samples["gnss"], np.nan)

    table, columns, noise, _ = SENSORS[sensor]
    times = seconds(samples[table]) - start
    values = np.column_stack([samples[table][name] for name in columns])
    values, hit = (
        _spoiled(values, times, way, size, noise, rng),
        (times >= 0) & (times < end - start),
    )
    for name, column in zip(columns, values.T, strict=True):
        samples[table][name][hit] = np.abs(column[hit]) if sensor == "wheels" else column[hit]
    return Spoiled(sensor, way, size, start, end, drive, samples)
