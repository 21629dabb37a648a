"""What a cheap tracker makes of the true motion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import GNSS, IMU, SPEED
from fleetfuse.fusion.simulator.motion import Motion, displace
from fleetfuse.fusion.simulator.route import Kind

SHAKING_SPEED = 10  # m/s, by which most of the road's vibration has set in
BIAS_CORRELATION_TIME = 300  # s, of the Gauss-Markov part of a bias
VERTICAL_RATIO = 1.8  # to the horizontal sigma; satellites are only ever above the antenna
SLOW_SHARE = 0.98  # of a fix's sigma; the squares of this and the next add up to one
WHITE_SHARE = 0.2  # of a fix's sigma
LEAST_CLAIM = 0.01  # m or m/s; a sigma of zero would mean that none is claimed


@dataclass(frozen=True, kw_only=True)
class Tracker:
    """One device and its installation. The defaults are those of a perfect one."""

    mounting: tuple[float, float, float] = (0, 0, 0)  # roll, pitch and yaw in degrees
    imu_position: tuple[float, float, float] = (0, 0, 0)  # m from the rear axle
    lever_arm: tuple[float, float, float] = (0, 0, 0)  # m from the IMU to the antenna
    clock_offset: float = 0.0  # s, IMU stamp less GNSS time
    clock_drift: float = 0.0  # s/s
    gyro_bias: float = 0.0  # rad/s, the sigma at switch-on
    accel_bias: float = 0.0  # m/s²
    gyro_wander: float = 0.0  # rad/s, the sigma of the Gauss-Markov part
    accel_wander: float = 0.0
    gyro_noise: float = 0.0  # rad/√s at rest; the road adds as much again
    accel_noise: float = 0.0  # m/s/√s
    scale_error: float = 0.0  # sigma, each axis
    gnss_hz: float = 1.0
    gnss_sigma: float = 0.0  # m
    gnss_correlation: float = 40.0  # s
    gnss_claim: float = 1.0  # claimed over real sigma
    velocity_sigma: float = 0.0  # m/s
    velocity_lag: float = 0.0  # s
    heading_sigma: float | None = None  # degrees; None without a compass
    heading_offset: float = 0.0  # degrees
    speed_hz: float = 0.0  # zero without wheel speed
    speed_scale: float = 1.0
    speed_lag: float = 0.0  # s behind the IMU's stamps
    speed_step: float = 0.0  # m/s

    @property
    def antenna(self) -> Floats:
        return np.add(self.imu_position, self.lever_arm)


def cheap_tracker(rng: np.random.Generator, kind: Kind) -> Tracker:
    """MEMS sensors and a single-frequency receiver, fitted any way round."""
    yaw, pitch, roll = Rotation.random(rng=rng).as_euler("ZYX", degrees=True)
    return Tracker(
        mounting=(roll, pitch, yaw),
        imu_position=(kind.length * rng.uniform(0.2, 1), rng.normal(0, 0.3), rng.uniform(-0.6, 0)),
        lever_arm=(rng.normal(0, 0.3), rng.normal(0, 0.2), rng.uniform(-0.6, 0)),
        clock_offset=rng.normal(0, 0.25),
        clock_drift=rng.normal(0, 2e-5),
        gyro_bias=math.radians(0.7),
        accel_bias=0.12,
        gyro_wander=math.radians(0.005),
        accel_wander=0.003,
        gyro_noise=1.7e-4,
        accel_noise=2.5e-3,
        scale_error=0.007,
        gnss_sigma=rng.uniform(1.0, 2.0),
        gnss_claim=rng.uniform(0.8, 1.2),
        velocity_sigma=0.07,
        velocity_lag=rng.uniform(0, 0.3),
        speed_hz=rng.choice([0.0, 2.0, 10.0]),
        speed_scale=rng.normal(1, 0.015),
        speed_lag=rng.uniform(0, 0.4),
        speed_step=1 / 3.6,
    )


def gauss_markov(rng: np.random.Generator, count: int, steps: float, processes: int = 3) -> Floats:
    """Processes with unit variance and a correlation time of so many steps."""
    kept = math.exp(-1 / steps)
    drive = rng.standard_normal((count, processes))
    drive[1:] *= math.sqrt(1 - kept**2)
    wander: Floats = lfilter([1.0], [1.0, -kept], drive, axis=0)
    return wander


def _table(dtype: np.dtype[np.void], start_us: int, times: Floats, columns: Floats) -> Samples:
    samples = np.zeros(len(times), dtype)
    samples["time_us"] = start_us + np.round(times * 1e6).astype(np.int64)
    for name, values in zip((dtype.names or ())[1:], columns.T, strict=True):
        samples[name] = values
    return samples


def resample(motion: Motion, values: Floats, times: Floats) -> Floats:
    return np.stack([np.interp(times, motion.times, column) for column in values.T], axis=1)


def _stamps(tracker: Tracker, times: Floats) -> Floats:
    return times * (1 + tracker.clock_drift) + tracker.clock_offset


def read_imu(
    motion: Motion, tracker: Tracker, start_us: int, stride: int, rng: np.random.Generator
) -> Samples:
    """One sample for every `stride` times of the motion."""
    to_vehicle = Rotation.from_euler("ZYX", tracker.mounting[::-1], degrees=True).as_matrix()
    times = motion.times[::stride]
    interval = float(times[1] - times[0])
    speed = np.abs(motion.speed[::stride, None])
    shaking = (1 + np.tanh(speed / SHAKING_SPEED)) / math.sqrt(interval)
    bias_steps = BIAS_CORRELATION_TIME / interval
    force, rate = motion.imu_at(np.array(tracker.imu_position))
    readings = []
    for true, bias, wander, noise in (
        (force, tracker.accel_bias, tracker.accel_wander, tracker.accel_noise),
        (rate, tracker.gyro_bias, tracker.gyro_wander, tracker.gyro_noise),
    ):
        reading = true[::stride] @ to_vehicle * rng.normal(1, tracker.scale_error, 3)
        reading += rng.normal(0, bias, 3) + wander * gauss_markov(rng, len(times), bias_steps)
        readings.append(reading + noise * shaking * rng.standard_normal(reading.shape))
    return _table(IMU, start_us, _stamps(tracker, times), np.hstack(readings))


def read_gnss(motion: Motion, tracker: Tracker, start_us: int, rng: np.random.Generator) -> Samples:
    times = np.arange(0, motion.times[-1], 1 / tracker.gnss_hz)
    count, shape = len(times), np.array([1.0, 1.0, VERTICAL_RATIO])
    slow = gauss_markov(rng, count, tracker.gnss_correlation * tracker.gnss_hz)
    error = (
        (SLOW_SHARE * slow + WHITE_SHARE * rng.standard_normal((count, 3)))
        * shape
        * tracker.gnss_sigma
    )
    position = displace(resample(motion, motion.position_of(tracker.antenna), times), error)
    velocity = resample(motion, motion.velocity_of(tracker.antenna), times - tracker.velocity_lag)
    velocity += rng.standard_normal((count, 3)) * shape * tracker.velocity_sigma
    sigma = max(tracker.gnss_sigma * tracker.gnss_claim, LEAST_CLAIM)
    claims = np.tile(
        [sigma, sigma * shape[2], max(tracker.velocity_sigma, LEAST_CLAIM)], (count, 1)
    )
    heading = np.full((count, 2), np.nan)
    if tracker.heading_sigma is not None:
        yaw = np.degrees(np.interp(times, motion.times, motion.angles[:, 2]))
        heading[:, 0] = rng.normal(yaw + tracker.heading_offset, tracker.heading_sigma) % 360
        heading[:, 1] = tracker.heading_sigma
    ground_speed = np.full((count, 1), np.nan)
    columns = np.hstack([degrees(position), velocity, claims, heading, ground_speed])
    return _table(GNSS, start_us, times, columns)


def degrees(position: Floats) -> Floats:
    longitude = (np.degrees(position[:, 1]) + 180) % 360 - 180
    return np.stack([np.degrees(position[:, 0]), longitude, position[:, 2]], axis=1)


def read_speed(motion: Motion, tracker: Tracker, start_us: int) -> Samples:
    if not tracker.speed_hz:
        return np.zeros(0, SPEED)
    times = np.arange(0, motion.times[-1], 1 / tracker.speed_hz)
    speed = np.abs(np.interp(times - tracker.speed_lag, motion.times, motion.speed))
    speed *= tracker.speed_scale
    if tracker.speed_step:
        speed = np.round(speed / tracker.speed_step) * tracker.speed_step
    return _table(SPEED, start_us, _stamps(tracker, times), speed[:, None])
