"""Starting with no heading: how soon a filter finds it, after standing still for a moment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import DOWN, EAST, NORTH, Floats
from fleetfuse.fusion.study.frame import Frame
from fleetfuse.fusion.study.grades import Grade, Imus, simulate_imus
from fleetfuse.fusion.study.ins import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    HEADING,
    POSITION,
    SIZE,
    START_POSITION_SIGMA,
    START_VELOCITY_SIGMA,
    VELOCITY,
    Navigation,
    coarsened,
    diagonal,
    rotation,
)
from fleetfuse.fusion.study.receiver import EPOCHS, Fixes, receive
from fleetfuse.fusion.study.scenario import RATE_HZ, Scenario
from fleetfuse.fusion.study.textbook import Problem, closed_loop, solve, unscented
from fleetfuse.fusion.study.unscented import heading_between, turned

STANDING_SECONDS = 2.0  # at the start, over which the readings give the tilt and the gyro biases
ANY_HEADING_SIGMA = math.pi / math.sqrt(3)  # rad, of a heading spread evenly over the circle
FOUND_WITHIN = math.radians(3.0)
READINGS_PER_STEP = RATE_HZ // 2  # coarse, since only the heading is judged


class Starts(NamedTuple):
    """The seconds from switching on until the heading is found, (grades, headings)."""

    extended: Floats
    unscented: Floats


def levelled(force: Floats) -> Floats:
    """The smallest rotation that makes this specific force point up."""
    up = force / np.linalg.norm(force, axis=-1, keepdims=True)
    axis = np.cross(np.eye(3)[DOWN], up)
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    return rotation(axis / sine * np.arctan2(sine, -up[..., DOWN:]))


def parked_start(frame: Frame, imus: Imus, fixes: Fixes, headings: Floats) -> Problem:
    """Level each row and zero its gyros, and let it guess this heading."""
    standing, rows = slice(round(STANDING_SECONDS / imus.interval)), len(imus.runs)
    attitude = turned(levelled(imus.force[standing].mean(axis=0)), headings)
    accel_bias, gyro_bias = np.hsplit(imus.bias_sigmas, 2)
    accel_noise, gyro_noise = np.hsplit(imus.sigmas("accel_noise", "gyro_noise") ** 2, 2)
    # The Earth's turning is noise here, since its direction in the vehicle is unknown.
    rate_variance = gyro_noise / STANDING_SECONDS + frame.earth_rate @ frame.earth_rate
    share = gyro_bias**2 / (gyro_bias**2 + rate_variance)
    gravity = frame.origin_gravity[DOWN]

    sigmas = np.empty((rows, SIZE))
    sigmas[:, POSITION], sigmas[:, VELOCITY] = START_POSITION_SIGMA, START_VELOCITY_SIGMA
    sigmas[:, ATTITUDE] = np.sqrt(accel_noise / STANDING_SECONDS) / gravity
    sigmas[:, HEADING], sigmas[:, ACCEL_BIAS] = ANY_HEADING_SIGMA, accel_bias
    sigmas[:, GYRO_BIAS] = np.sqrt(share * rate_variance)
    # Levelling takes an accelerometer's bias for a tilt.
    mixing = diagonal(np.ones_like(sigmas))
    mixing[:, ATTITUDE.start + NORTH, ACCEL_BIAS] = attitude[:, EAST] / gravity
    mixing[:, ATTITUDE.start + EAST, ACCEL_BIAS] = -attitude[:, NORTH] / gravity

    position, zero = fixes.values[0, list(imus.runs), POSITION], np.zeros((rows, 3))
    start = Navigation(position, zero, attitude, zero, share * imus.rate[standing].mean(axis=0))
    return Problem(frame, imus, start, mixing @ diagonal(sigmas**2) @ mixing.mT, fixes)


def seconds_to_find(errors: Floats) -> Floats:
    """For each row, the epoch from which its heading error stays small; infinite if none."""
    stays = np.logical_and.accumulate(np.abs(errors[::-1]) < FOUND_WITHIN, axis=0).sum(axis=0)
    return np.where(stays > 0, len(errors) - stays, np.inf)


def start_from_any_heading(scenario: Scenario, grades: Sequence[Grade], headings: int) -> Starts:
    """With so many first guesses evenly round the circle, each in a run of its own."""
    imus = coarsened(simulate_imus(scenario, grades, headings), READINGS_PER_STEP)
    guesses = scenario.motion.angles[0, DOWN] + np.array(imus.runs) * (2 * np.pi / headings)
    problem = parked_start(scenario.frame, imus, receive(scenario, headings).fixes, guesses)
    errors = (
        heading_between(solve(chosen, problem).attitude, scenario.attitude[EPOCHS, None])
        for chosen in (closed_loop, unscented)
    )
    return Starts(*(seconds_to_find(each).reshape(len(grades), headings) for each in errors))
