"""Simulated drives through the filter."""

from dataclasses import dataclass

import numpy as np

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.fusion.vehicle.calibration import learned
from fleetfuse.fusion.vehicle.vehicle import Vehicle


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
