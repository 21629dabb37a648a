"""A vehicle's settings in the form that the kernels read."""

import dataclasses
import functools
import math
from typing import Annotated, Literal, get_args, get_origin

import numpy as np

from fleetfuse.fusion.geodesy.rotations import from_euler
from fleetfuse.fusion.jit.compiler import in_python
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Mat
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.sensors import SLOT
from fleetfuse.fusion.model.settings import FilterSettings, Form, Point, type_of

OFF, CLASSICAL, ENHANCED, PROJECTION = range(len(get_args(Form)))
AT_ANTENNA, AT_IMU, AT_REAR_AXLE = range(len(get_args(Point)))

TRUST = 0.02  # the share of its usual prior sigma that a value given by the user keeps
GIVEN_MOUNTING_SIGMA = math.radians(1.0)  # load alone changes the pitch by this much
# The priors that are not zero.
USUAL_VALUES = {
    error_state.IMU_FORWARD: 1.0,  # m; trackers sit under the dashboard or a seat
    error_state.SQUAT: 0.003,  # rad for each m/s², typical of cars
    error_state.SLIP: 0.002,  # likewise
}


class Model(Record):
    """The few constants that were chosen on recorded drives; see `docs/accuracy.md`."""

    gyro_floor: float
    gyro_aliasing: float
    accel_floor: float
    vertical_accel_floor: float
    sideslip_sigma: float
    sideslip_angle: float
    lift_sigma: float
    lift_angle: float
    velocity_inflation: float


MODEL = {
    "gyro_floor": 3e-4,  # rad/√s, of a consumer gyro
    "gyro_aliasing": 0.2,  # the share of vibration that sampling turns into drift
    "accel_floor": 0.01,  # m/s/√s
    "vertical_accel_floor": 0.04,  # m/s/√s; the road shakes hardest this way
    "sideslip_sigma": 0.08,  # m/s, for each step
    "sideslip_angle": 0.003,  # rad
    "lift_sigma": 0.2,  # m/s
    "lift_angle": 0.02,  # rad
    "velocity_inflation": 2.5,  # on the variance: receivers smooth, which correlates errors
}


# Every setting that is one number, switch or choice, with its type.
_SCALARS = {
    option.name: kind
    for option in dataclasses.fields(FilterSettings)
    if (kind := type_of(option)) in (bool, int, float) or get_origin(kind) is Literal
}


class Tuning(Record):
    """Priors and noise, and each scalar setting: a choice as its index, and None as zero."""

    period_us: int
    fix_slot: int  # of the sensor that gives the positions
    carrier_code: int  # the address of `aids.carrier.use_carrier`, with that coupling
    prior: Annotated[Floats, SIZE]
    prior_sigma: Annotated[Floats, SIZE]
    walk: Annotated[Floats, SIZE]
    limit: Annotated[Floats, SIZE]
    mounting: Mat
    mounting_given: bool
    model: Model

    MORE_FIELDS = tuple((name, int if get_args(kind) else kind) for name, kind in _SCALARS.items())


def given_values(settings: FilterSettings) -> dict[int, float]:
    """The elements of the error state that the user has fixed."""
    given = {
        error_state.CLOCK_OFFSET: settings.imu_clock_offset,
        error_state.VELOCITY_LAG: settings.gnss_velocity_lag,
        error_state.SPEED_LAG: settings.speed_lag,
    }
    given |= enumerate(settings.imu_position or (), error_state.IMU_FORWARD)
    given |= enumerate(settings.lever_arm or (), error_state.ANTENNA)
    if settings.heading_offset is not None:
        given[error_state.HEADING_BIAS] = math.radians(settings.heading_offset)
    if settings.speed_scale:
        given[error_state.SPEED_SCALE] = settings.speed_scale - 1
    if settings.gyro_scale:
        given[error_state.YAW_GYRO_SCALE] = 1 / settings.gyro_scale - 1
    if settings.accel_scale:
        given |= enumerate([1 / settings.accel_scale - 1] * 2, error_state.ACCEL_SCALE)
    return {index: value for index, value in given.items() if value is not None}


@functools.lru_cache(maxsize=1024)
def tune(settings: FilterSettings) -> Tuning:
    tuning = Tuning()
    # An IMU calibration measures the noise at rest, so it may raise a floor but never lower it.
    floors = {
        "gyro_floor": settings.gyro_bench_noise,
        "accel_floor": settings.accel_bench_noise,
        "vertical_accel_floor": settings.accel_bench_noise,
    }
    tuning.model = Model(**MODEL | {n: max(MODEL[n], floor or 0) for n, floor in floors.items()})
    tuning.period_us = settings.output_period_ms * 1000
    tuning.fix_slot = getattr(SLOT, settings.position_sensor)
    for name, kind in _SCALARS.items():
        value, choices = getattr(settings, name), get_args(kind)
        setattr(tuning, name, choices.index(value) if choices else value or 0)

    columns = np.array([(e.sigma, e.walk, e.limit) for e in error_state.ELEMENTS]).T
    tuning.prior_sigma, tuning.walk, tuning.limit = columns
    for start, walk in (
        (error_state.GYRO_BIAS, settings.gyro_bench_walk),
        (error_state.ACCEL_BIAS, settings.accel_bench_walk),
    ):
        tuning.walk[start : start + 3] = max(tuning.walk[start], walk or 0)
    for index, value in USUAL_VALUES.items():
        tuning.prior[index] = value
    for index, value in given_values(settings).items():
        tuning.prior[index] = value
        tuning.prior_sigma[index] *= TRUST
        tuning.walk[index] *= TRUST
        tuning.limit[index] = max(tuning.limit[index], abs(value))
    if settings.mounting is not None:
        tuning.mounting = in_python(from_euler)(*np.radians(settings.mounting))
        tuning.mounting_given = True
        tuning.prior_sigma[[error_state.MOUNT_PITCH, error_state.MOUNT_YAW]] = GIVEN_MOUNTING_SIGMA
    return tuning
