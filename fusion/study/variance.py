"""The variance analysis of Zhao 5.2: what tight coupling can know, from its covariance alone.

The filter follows the true motion, so there are no runs and no luck. The sky is open, but once the
filter has settled it gets only the first few satellites, and none in a tunnel. Each measurement is
taken less the mean of all, which removes the receiver's clock.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import DOWN, Floats
from fleetfuse.fusion.study.grades import Grade, Imus
from fleetfuse.fusion.study.ins import (
    ATTITUDE,
    HEADING,
    POSITION,
    SIZE,
    VELOCITY,
    ErrorFilter,
    Navigation,
    aligned_start,
    coarsened,
)
from fleetfuse.fusion.study.receiver import CODE_NOISE, EPOCHS, RATE_NOISE
from fleetfuse.fusion.study.scenario import (
    MULTIPATH_SECONDS,
    OPEN_MULTIPATH,
    RATE_HZ,
    Scenario,
    Sky,
)

PHASE_NOISE = 0.005  # m, of a carrier phase less a base station's, with its multipath
# White noise that weighs as much as the code's noise and its slow multipath do.
CODE_SIGMA = float(np.sqrt(CODE_NOISE**2 + 2 * MULTIPATH_SECONDS * OPEN_MULTIPATH**2))


class Case(NamedTuple):
    grade: Grade
    satellites: int
    carrier: bool  # double differences of phase with known ambiguities, or else one receiver's code


class Sigmas(NamedTuple):
    """At each epoch."""

    horizontal: Floats  # m, the root of the sum of north's and east's variances
    tilt: Floats  # rad, likewise
    heading: Floats  # rad


def measurements(scenario: Scenario, cases: Sequence[Case]) -> tuple[Floats, Floats]:
    """The Jacobians and variances of the ranges and then their rates, less their means.

    The states after those of `ins` are the satellites' lasting errors, which a base removes.
    """
    count = len(scenario.satellites)
    used = np.arange(count) < np.array([[case.satellites] for case in cases])
    carrier = np.array([[case.carrier] for case in cases])
    # A projection, so the differences may be used as if each had the noise of one measurement.
    less_mean = used[:, :, None] * (np.eye(count) - (used / used.sum(axis=1)[:, None])[:, None])
    jacobian = np.zeros((len(cases), 2 * count, SIZE + count))
    jacobian[:, :count, POSITION] = jacobian[:, count:, VELOCITY] = -less_mean @ scenario.directions
    jacobian[:, :count, SIZE:] = less_mean * ~carrier[..., None]
    sigmas = np.where(carrier, [PHASE_NOISE, RATE_NOISE], [CODE_SIGMA, RATE_NOISE])
    return jacobian, np.repeat(sigmas**2, count, axis=1)


def _faultless(scenario: Scenario, grades: Sequence[Grade]) -> Imus:
    """True readings that go by the names of these grades."""
    force, rate = (
        np.repeat((true[:-1, None] + true[1:, None]) / 2, len(grades), axis=1)
        for true in scenario.motion.imu_at(np.zeros(3))
    )
    return Imus(tuple(grades), (0,) * len(grades), 1 / RATE_HZ, force, rate)


def analyse_variances(scenario: Scenario, cases: Sequence[Case]) -> dict[Case, Sigmas]:
    imus = coarsened(_faultless(scenario, [case.grade for case in cases]), RATE_HZ)
    ins = ErrorFilter(scenario.frame, imus, *aligned_start(scenario, imus))
    ins.add_states(np.zeros((len(cases), len(scenario.satellites))), scenario.lasting_sigma)
    with_few = measurements(scenario, cases)
    with_all = measurements(
        scenario, [case._replace(satellites=len(scenario.satellites)) for case in cases]
    )
    settling, tunnel = (scenario.under(sky)[EPOCHS] for sky in (Sky.START, Sky.TUNNEL))
    truth = [each[EPOCHS] for each in (scenario.position, scenario.velocity, scenario.attitude)]
    no_bias = np.zeros((len(cases), 3))

    variances = [ins.covariance.diagonal(axis1=1, axis2=2).copy()]
    for step in range(len(imus.force)):
        now = (np.repeat(each[step, None], len(cases), axis=0) for each in truth)
        ins.navigation = Navigation._make([*now, no_bias, no_bias])
        ins.feed_back()  # no errors, but the next transition must start from this attitude
        ins.integrate(step)
        ins.propagate()
        if not tunnel[step + 1]:
            jacobian, variance = with_all if settling[step + 1] else with_few
            ins.update(np.zeros_like(variance), jacobian, variance)
        variances.append(ins.covariance.diagonal(axis1=1, axis2=2).copy())
    found = np.array(variances)
    horizontal, tilt = (
        found[..., block][..., :DOWN].sum(axis=-1) for block in (POSITION, ATTITUDE)
    )
    sigmas = np.sqrt([horizontal, tilt, found[..., HEADING]])
    return {case: Sigmas(*sigmas[..., row]) for row, case in enumerate(cases)}
