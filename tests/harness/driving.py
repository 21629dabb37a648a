"""Simulated drives through the filter."""

from dataclasses import dataclass, replace

import numpy as np

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.faults import with_fault
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.fusion.vehicle.calibration import learned
from fleetfuse.fusion.vehicle.vehicle import Vehicle

VALUES = ["lat", "lon", "height", "vel_north", "vel_east", "vel_down"]
VALUES += ["horizontal_sigma", "vertical_sigma", "gnss_age"]


def seconds(samples):
    return (samples["time_us"] - START_US) / 1e6


def without(samples, start, end):
    return samples[(seconds(samples) < start) | (seconds(samples) >= end)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def angle(degrees):
    return (degrees + 180.0) % 360.0 - 180.0


def town(route=None, laps=2):
    """A minute a lap of starts, stops and corners: all that alignment and learning need."""
    route = route or Route().drive(5)
    for _ in range(laps):
        route.reach(13, 1.6).drive(6).reach(6, 1.8).turn(90, 15).reach(14, 1.3).drive(5)
        route.reach(6, 1.8).turn(-90, 15).reach(11, 1.5).drive(4).reach(0, 2.0).drive(4)
    return route


@dataclass
class Run:
    vehicle: Vehicle
    all_rows: np.ndarray
    rows: np.ndarray  # those with a truth
    errors: np.ndarray
    truth: np.ndarray

    @property
    def time(self):
        return seconds(self.rows)

    @property
    def learned(self):
        return learned(self.vehicle.state)

    @property
    def aligned_at(self):
        aligned = self.rows["status"] != Status.GNSS_ONLY
        assert aligned.any(), "it never aligned"
        return self.time[aligned.argmax()]

    @property
    def yaw_errors(self):
        return angle(self.rows["yaw"] - self.truth["yaw"])

    def between(self, start, end):
        return (self.time >= start) & (self.time <= end)

    def at(self, time):
        return int(np.argmin(np.abs(self.time - time)))


def run(drive, settings=None, **replaced):
    vehicle = Vehicle(settings or FilterSettings())
    for sensor, samples in (drive.samples | replaced).items():
        vehicle.add(sensor, samples)
    all_rows = vehicle.finish()
    rows, errors = horizontal_errors(all_rows, drive.truth)
    truth = drive.truth[np.isin(drive.truth["time_us"], rows["time_us"])]
    return Run(vehicle, all_rows, rows, errors, truth)


def drive_with_fault(seconds, at, fault="gyro-step"):
    """A drive through town in which a sensor fails after `at` seconds."""
    drive = simulate_drive(1, seconds, route=town(laps=3), speed_hz=5, imu_hz=50)
    time_us = START_US + at * 1_000_000
    return replace(
        drive, samples=with_fault(drive.samples, fault, time_us, np.random.default_rng(0))
    )


def assert_well_formed(rows):
    assert (np.diff(rows["time_us"]) > 0).all()
    assert all(np.isfinite(rows[name]).all() for name in VALUES)
    assert (rows["horizontal_sigma"] > 0).all()
    assert (np.abs(rows["lon"]) <= 180).all()
    assert (np.abs(rows["lat"]) <= 90).all()


def with_ground_speed(fixes, factor=1.0):
    """The fixes of a receiver that gives a speed and no course; with a factor of NaN, neither."""
    fixes = fixes.copy()
    fixes["ground_speed"] = np.hypot(fixes["vel_north"], fixes["vel_east"]) * factor
    fixes["vel_north"] = fixes["vel_east"] = fixes["vel_down"] = np.nan
    return fixes
