"""Random poor devices, on simulated and recorded drives that lose GNSS for a minute at a time."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from benchmarks.outages import DRIVES, recorded
from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.vehicle.vehicle import Vehicle

ACCEL, GYRO = ([f"{sensor}_{axis}" for axis in "xyz"] for sensor in ("accel", "gyro"))
VELOCITY = ["vel_north", "vel_east", "vel_down", "speed_sigma"]
SECONDS = 620


@dataclass(frozen=True)
class Device:
    imu_period: float = 0  # s; zero for every sample
    averaged: bool = True
    gyro_step: float = 0  # rad/s
    has_gyro: bool = True
    scale_error: float = 0
    sway: float = 0  # degrees
    imu_lag: float = 0  # s
    gap: float = 0  # s, in every 47
    filled: bool = False
    fix_period: float = 1  # s
    jitter: float = 0  # s
    decimals: int = 9
    missing: tuple[str, ...] = ()
    wheels: bool = False
    ground_speed: bool = False


SOUND = Device()


def draw_device(rng):
    def sometimes(share, value):
        return value if rng.random() < share else type(value)()

    missing = sometimes(0.5, tuple(VELOCITY)) + sometimes(0.3, ("height", "vel_down"))
    return Device(
        imu_period=float(rng.choice([0, 0, 0.04, 0.1])),
        averaged=bool(rng.random() < 0.75),
        gyro_step=float(rng.choice([0, 0, 0.001, 0.01])),
        has_gyro=bool(rng.random() < 0.95),
        scale_error=sometimes(0.3, 0.05),
        sway=sometimes(0.2, float(rng.uniform(0.2, 1))),
        imu_lag=sometimes(0.4, float(rng.uniform(-1, 1))),
        gap=sometimes(0.3, float(rng.uniform(0.2, 4))),
        filled=bool(rng.random() < 0.5),
        fix_period=float(rng.choice([0.1, 1, 1, 1, 1, 2, 5, 10, 30, 60])),
        jitter=sometimes(0.3, 0.04),
        decimals=int(rng.choice([5, 6, 9])),
        missing=missing + sometimes(0.4, ("horizontal_sigma", "vertical_sigma")),
        wheels=bool(rng.random() < 0.3),
        ground_speed=bool(rng.random() < 0.3),
    )


def _periods(samples, seconds):
    """The index of the first sample in each period."""
    return np.unique(samples["time_us"] // max(round(seconds * 1e6), 1), return_index=True)[1]


def _imu_of(device, imu, rng):
    times = (imu["time_us"] - imu["time_us"][0]) / 1e6
    force, rate = (np.stack([imu[name] for name in each], 1) * 1.0 for each in (ACCEL, GYRO))
    if device.sway:
        step = np.median(np.diff(times))
        sway = gaussian_filter1d(rng.normal(size=(len(imu), 3)), 3 / step, axis=0)
        sway *= np.radians(device.sway) / sway.std()
        force, rate = (Rotation.from_rotvec(-sway).apply(each) for each in (force, rate))
        rate += np.gradient(sway, axis=0) / step
    values = np.hstack([force, rate * device.has_gyro])
    values = np.column_stack([times, values * (1 + rng.uniform(-1, 1, 6) * device.scale_error)])
    starts = _periods(imu, device.imu_period)
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(imu))[:, None]
    values = means if device.averaged else values[starts]
    if device.gyro_step:
        values[:, 4:] = np.round(values[:, 4:] / device.gyro_step) * device.gyro_step
    real = values[(values[:, 0] + 20) % 47 >= device.gap]
    if device.filled:
        real = np.column_stack([np.interp(values[:, 0], real[:, 0], each) for each in real.T])
    sent = np.zeros(len(real), imu.dtype)
    sent["time_us"] = imu["time_us"][0] + np.round((real[:, 0] + device.imu_lag) * 1e6)
    for name, column in zip(ACCEL + GYRO, real.T[1:], strict=True):
        sent[name] = column
    return sent


def _fixes_of(device, fixes, rng):
    fixes = fixes[_periods(fixes, device.fix_period)].copy()
    seconds = (fixes["time_us"] - fixes["time_us"][0]) / 1e6 - rng.uniform(150, 250)
    fixes = fixes[(seconds < 0) | (seconds % 150 > 60)]
    fixes["time_us"] += np.round(rng.uniform(-1e6, 1e6, len(fixes)) * device.jitter).astype(int)
    for name in ("lat", "lon"):
        fixes[name] = fixes[name].round(device.decimals)
    if device.ground_speed:
        fixes["ground_speed"] = np.hypot(fixes["vel_north"], fixes["vel_east"])
    for name in device.missing:
        fixes[name] = np.nan
    return np.sort(fixes, order="time_us")


def simulated(rng):
    drive = simulate_drive(int(rng.integers(2**31)), SECONDS, imu_hz=50, tunnels=False, speed_hz=5)
    return drive.samples, drive.truth


def recorded_piece(rng, drives=DRIVES):
    """Some minutes of a recorded drive. Its truth is its own fixes, unless it has a better one."""
    drive = rng.choice([each for each in drives if (each / "imu.parquet").stat().st_size > 5e5])
    samples = {name: np.sort(each[0], order="time_us") for name, each in recorded(drive).items()}
    truth = samples["gnss"]
    if (drive / "truth.parquet").exists():
        frame = pl.read_parquet(drive / "truth.parquet").sort("time")
        truth = frame.select("lat", "lon", time_us=pl.col("time").dt.epoch("us"))
        truth = truth.to_numpy(structured=True)
    first, last = samples["imu"]["time_us"][[0, -1]]
    start = first + rng.uniform(0, max(last - first - SECONDS * 1e6, 0))
    return {
        name: each[(each["time_us"] >= start) & (each["time_us"] < start + SECONDS * 1e6)]
        for name, each in samples.items()
    }, truth


@dataclass
class Trial:
    device: Device
    samples: dict
    truth: np.ndarray

    def _errors(self, track):
        """Metres from the truth, at those of its times that the track covers."""
        times = self.truth["time_us"]
        at = {name: np.interp(times, track["time_us"], track[name]) for name in ("lat", "lon")}
        covered = (times >= track["time_us"][0]) & (times <= track["time_us"][-1])
        return np.where(covered, np.abs(east_north(at, self.truth)), np.nan)

    def run(self, **settings):
        """The rows, their errors, and the alerts that were raised."""
        vehicle = Vehicle(FilterSettings(**settings))
        for name, each in self.samples.items():
            vehicle.add(name, each)
        rows = vehicle.finish()
        return rows, self._errors(rows), [a for a in vehicle.alerts.take() if a.state == "raised"]

    def allowed_errors(self):
        """The distance driven since the last but one fix, and the largest error of a fix."""
        fixes, times = self.samples["gnss"], self.truth["time_us"]
        driven = np.cumsum(np.abs(east_north(self.truth[1:], self.truth[:-1])))
        driven = np.concatenate([[0], driven])
        at = {name: np.interp(fixes["time_us"], times, self.truth[name]) for name in ("lat", "lon")}
        last = fixes["time_us"][np.maximum(np.searchsorted(fixes["time_us"], times) - 2, 0)]
        return driven - np.interp(last, times, driven) + np.abs(east_north(fixes, at)).max()


def draw_trial(seed, source, **changes):
    rng = np.random.default_rng(seed)
    device = replace(draw_device(rng), **changes)
    samples, truth = source(rng)
    sent = {
        "imu": _imu_of(device, samples["imu"], rng),
        "gnss": _fixes_of(device, samples["gnss"], rng),
    }
    if device.wheels and "speed" in samples:
        sent["speed"] = samples["speed"].copy()
        sent["speed"]["time_us"] += round(device.imu_lag * 1e6)
    return Trial(device, sent, truth)
