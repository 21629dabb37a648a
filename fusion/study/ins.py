"""A textbook strapdown and its 15-state error filter (Groves 14.2), batched over rows.

Axes are those of `frame`. An error is the truth less the estimate, so a measurement's residual,
measured less predicted, is its Jacobian times the errors. The attitude error is the rotation
vector, in the frame's axes, that turns the estimate into the truth.

A caller with a receiver clock would write:

    ins = ErrorFilter(scenario.frame, imus, *aligned_start(scenario, imus))
    clock = ins.add_states(values, sigmas)  # the slice of its two columns
    for step in range(len(imus.force)):
        ins.integrate(step)  # cheap; moves `ins.navigation` on
        if is_time_to_measure:
            ins.propagate(clock_transition, clock_noise)  # over all steps since the last
            ins.update(residual, jacobian, variance)
            ins.feed_back()  # into `ins.navigation` and `ins.added`
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import NORTH, Floats
from fleetfuse.fusion.simulator.sensors import BIAS_CORRELATION_TIME
from fleetfuse.fusion.study.frame import Frame
from fleetfuse.fusion.study.grades import Imus
from fleetfuse.fusion.study.scenario import Scenario

POSITION, VELOCITY, ATTITUDE, ACCEL_BIAS, GYRO_BIAS = (slice(i, i + 3) for i in range(0, 15, 3))
HEADING = ATTITUDE.stop - 1
SIZE = 15

ROAD_NOISE_FACTOR = 2.0  # the simulator's road doubles the noise at rest
MANOEUVRE_SECONDS = 5.0  # for which a scale error, which has no state, pushes the same way
START_POSITION_SIGMA, START_VELOCITY_SIGMA = 3.0, 0.1  # m and m/s, of a first fix
START_HEADING_SIGMA = math.radians(2.0)  # the most that Groves 14.2.8 counts as a small angle

_IDENTITY = np.eye(3)
_GENERATORS = np.cross(_IDENTITY[:, None], _IDENTITY).transpose(0, 2, 1).reshape(3, 9)


class Navigation(NamedTuple):
    """An inertial solution. The leading axes are rows, and any that a caller puts before them."""

    position: Floats  # m
    velocity: Floats  # m/s
    attitude: Floats  # a matrix, from vehicle axes
    accel_bias: Floats  # m/s², taken from each reading
    gyro_bias: Floats  # rad/s


def skew(vectors: Floats) -> Floats:
    """The matrices of the cross products with these vectors."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return product


def rotation(vectors: Floats) -> Floats:
    """The matrices of rotation vectors."""
    half = np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None] / 2 + np.finfo(float).tiny
    axis = skew(vectors * (np.sin(half) / half))
    matrices: Floats = _IDENTITY + np.cos(half)[..., None] * axis + axis @ axis / 2
    return matrices


def advance(
    navigation: Navigation, frame: Frame, force: Floats, rate: Floats, interval: float
) -> Navigation:
    """The solution after an interval of steady readings."""
    position, velocity, attitude, accel_bias, gyro_bias = navigation
    half_turn = rotation((rate - gyro_bias - frame.earth_rate @ attitude) * (interval / 2))
    midway = attitude @ half_turn
    acceleration = apply(midway, force - accel_bias) + frame.gravity(position)
    acceleration += velocity @ skew(2 * frame.earth_rate)
    change = acceleration * interval
    moved = position + (velocity + change / 2) * interval
    return Navigation(moved, velocity + change, midway @ half_turn, accel_bias, gyro_bias)


def coarsened(imus: Imus, count: int) -> Imus:
    """Readings with which one `advance` does the work of `count`, coning and sculling included."""
    shape = (-1, count, *imus.force.shape[1:])
    turns, pushes = (each.reshape(shape) * imus.interval for each in (imus.rate, imus.force))
    turned = np.cumsum(turns, axis=1) - turns / 2
    turn = (turns + np.cross(turned, turns) / 2).sum(axis=1)
    from_midway = turned - turn[:, None] / 2
    across = np.cross(from_midway, pushes)
    push = (pushes + across + np.cross(from_midway, across) / 2).sum(axis=1)
    interval = imus.interval * count
    return replace(imus, interval=interval, force=push / interval, rate=turn / interval)


def corrected(navigation: Navigation, errors: Floats) -> Navigation:
    return Navigation(
        navigation.position + errors[..., POSITION],
        navigation.velocity + errors[..., VELOCITY],
        rotation(errors[..., ATTITUDE]) @ navigation.attitude,
        navigation.accel_bias + errors[..., ACCEL_BIAS],
        navigation.gyro_bias + errors[..., GYRO_BIAS],
    )


def aligned_start(scenario: Scenario, imus: Imus) -> tuple[Navigation, Floats]:
    """A solution as a first fix, levelling and a coarse heading leave it, and its sigmas.

    Gyros that can do better than the coarse heading find north from the Earth's turning.
    """
    rows, biases = len(imus.runs), imus.bias_sigmas
    sigmas = np.empty((rows, SIZE))
    sigmas[:, POSITION], sigmas[:, VELOCITY] = START_POSITION_SIGMA, START_VELOCITY_SIGMA
    sigmas[:, ATTITUDE] = biases[:, :1] / np.linalg.norm(scenario.frame.origin_gravity)
    gyrocompassed = biases[:, -1] / abs(scenario.frame.earth_rate[NORTH])
    sigmas[:, HEADING] = np.minimum(gyrocompassed, START_HEADING_SIGMA)
    sigmas[:, ACCEL_BIAS.start :] = biases
    errors = sigmas * [scenario.random("start", run).standard_normal(SIZE) for run in imus.runs]
    errors[:, ACCEL_BIAS.start :] = 0
    no_bias = np.zeros(3)
    truth = Navigation(
        scenario.position[0], scenario.velocity[0], scenario.attitude[0], no_bias, no_bias
    )
    return corrected(truth, errors), sigmas


def error_transition(frame: Frame, attitude: Floats, force: Floats, interval: float) -> Floats:
    """Of the errors over an interval, from its mean attitude and mean force in the frame's axes."""
    dynamics = np.zeros((*force.shape[:-1], SIZE, SIZE))
    dynamics[..., POSITION, VELOCITY] = _IDENTITY
    dynamics[..., VELOCITY, POSITION] = np.diag(frame.gravity_gradient)
    dynamics[..., VELOCITY, VELOCITY] = -2 * skew(frame.earth_rate)
    dynamics[..., VELOCITY, ATTITUDE] = -skew(force)
    dynamics[..., ATTITUDE, ATTITUDE] = -skew(frame.earth_rate)
    dynamics[..., VELOCITY, ACCEL_BIAS] = dynamics[..., ATTITUDE, GYRO_BIAS] = -attitude
    change = dynamics * interval
    squared = change @ change
    transition: Floats = np.eye(SIZE) + change + squared / 2 + squared @ change / 6
    return transition


def process_noise(imus: Imus, frame: Frame, steps: slice) -> Floats:
    """The variance that each error gains over these steps of the readings, (rows, 15)."""
    force, rate = imus.force[steps], imus.rate[steps]
    manoeuvre = np.hstack([force.mean(axis=0) + frame.origin_gravity, rate.mean(axis=0)])
    scaled = imus.sigmas("scale_error", "scale_error") * manoeuvre
    white = ROAD_NOISE_FACTOR * imus.sigmas("accel_noise", "gyro_noise")
    density = np.zeros((len(imus.runs), SIZE))
    density[:, VELOCITY.start : ATTITUDE.stop] = white**2 + scaled**2 * MANOEUVRE_SECONDS
    # The vehicle's heading shares the level axes' noise out between north and east.
    for block in (VELOCITY, ATTITUDE):
        level = slice(block.start, block.stop - 1)
        density[:, level] = density[:, level].max(axis=1, keepdims=True)
    wander = imus.sigmas("accel_wander", "gyro_wander")
    density[:, ACCEL_BIAS.start :] = 2 * wander**2 / BIAS_CORRELATION_TIME
    return density * (len(force) * imus.interval)


def diagonal(values: Floats) -> Floats:
    return values[..., None] * np.eye(values.shape[-1])


class ErrorFilter:
    """An extended Kalman filter of the errors of one strapdown for each row of `imus`.

    With `feed_back` after each update the loop is closed. Without it `navigation` stays the raw
    inertial solution, and `errors` holds all that is known to be wrong with it.
    """

    def __init__(self, frame: Frame, imus: Imus, navigation: Navigation, sigmas: Floats) -> None:
        self.frame, self.imus, self.navigation = frame, imus, navigation
        self.added = np.zeros((len(sigmas), 0))  # the values of the caller's states
        self.errors = np.zeros_like(sigmas)  # (rows, states)
        self.covariance = diagonal(sigmas**2)  # (rows, states, states)
        self._attitudes = [navigation.attitude]  # since the last propagation
        self._next_step = 0

    def add_states(self, values: Floats, sigmas: Floats) -> slice:
        """Append states with these values, (rows, count), and give their columns."""
        first, count = self.errors.shape[1], values.shape[1]
        self.added = np.hstack([self.added, values])
        self.errors = np.pad(self.errors, ((0, 0), (0, count)))
        self.covariance = np.pad(self.covariance, ((0, 0), (0, count), (0, count)))
        self.covariance[:, first:, first:] = diagonal(sigmas**2)
        return slice(first, first + count)

    def integrate(self, step: int) -> None:
        """Move `navigation` on by this step of the readings."""
        force, rate = self.imus.force[step], self.imus.rate[step]
        self.navigation = advance(self.navigation, self.frame, force, rate, self.imus.interval)
        self._attitudes.append(self.navigation.attitude)
        self._next_step = step + 1

    def propagate(self, transition: Floats | None = None, noise: Floats | None = None) -> None:
        """Bring the errors, their covariance and `added` up to `navigation`; at least each second.

        The arguments are the added states' square matrices over that time, for all rows or for
        each. Without them those states are constants.
        """
        ends = np.array(self._attitudes)
        attitudes = (ends[:-1] + ends[1:]) / 2
        steps = slice(self._next_step - len(attitudes), self._next_step)
        force = apply(attitudes, self.imus.force[steps] - self.navigation.accel_bias).mean(axis=0)
        interval = len(attitudes) * self.imus.interval
        whole = diagonal(np.ones_like(self.errors))
        whole[:, :SIZE, :SIZE] = error_transition(
            self.frame, attitudes.mean(axis=0), force, interval
        )
        if transition is not None:
            whole[:, SIZE:, SIZE:] = transition
            self.added = apply(transition, self.added)
        half_noise = diagonal(process_noise(self.imus, self.frame, steps) / 2)
        self.errors = apply(whole, self.errors)
        self.covariance[:, :SIZE, :SIZE] += half_noise
        self.covariance = whole @ self.covariance @ whole.mT
        self.covariance[:, :SIZE, :SIZE] += half_noise
        if noise is not None:
            self.covariance[:, SIZE:, SIZE:] += noise
        self._attitudes = [self.navigation.attitude]

    def update(self, residual: Floats, jacobian: Floats, variance: Floats) -> None:
        """Use independent measurements, (rows, count). An infinite variance leaves one out.

        The residual is against `navigation` and `added`. The Jacobian is (rows, count, states),
        or (count, states) if all rows share it.
        """
        innovation = residual - apply(jacobian, self.errors)
        change, self.covariance = kalman_update(self.covariance, innovation, jacobian, variance)
        self.errors = self.errors + change

    def feed_back(self) -> None:
        self.navigation = corrected(self.navigation, self.errors)
        self.added = self.added + self.errors[:, SIZE:]
        self.errors = np.zeros_like(self.errors)
        self._attitudes[-1] = self.navigation.attitude


def kalman_update(
    covariance: Floats, innovation: Floats, jacobian: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """The change of the states, and their new covariance in Joseph's form."""
    weight: Floats = variance**-0.5
    whitened = jacobian * weight[..., None]
    shared = whitened @ covariance
    spread = shared @ whitened.mT + np.eye(innovation.shape[-1])
    gain = np.asarray(np.linalg.solve(spread, shared).mT, float)
    kept = np.eye(covariance.shape[-1]) - gain @ whitened
    change = apply(gain, np.where(weight > 0, innovation, 0) * weight)
    return change, kept @ covariance @ kept.mT + gain @ gain.mT
