"""Loose coupling as the textbook has it: closed-loop, open-loop and unscented."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.frame import Frame
from fleetfuse.fusion.study.grades import Imus
from fleetfuse.fusion.study.ins import (
    POSITION,
    SIZE,
    VELOCITY,
    ErrorFilter,
    Navigation,
    aligned_start,
    coarsened,
    corrected,
    diagonal,
    kalman_update,
)
from fleetfuse.fusion.study.receiver import Fixes
from fleetfuse.fusion.study.scenario import MULTIPATH_SECONDS, Scenario
from fleetfuse.fusion.study.unscented import UnscentedFilter

READINGS_PER_STEP = 10  # a strapdown step of 0.2 s drifts by about a metre in five minutes
FIX_JACOBIAN = np.eye(SIZE)[: VELOCITY.stop]


class Problem(NamedTuple):
    frame: Frame
    imus: Imus
    start: Navigation
    covariance: Floats  # of the start
    fixes: Fixes  # one a second from the start on; each row takes those of its run


Filter = Callable[[Problem], Iterator[Navigation]]  # gives the solution after each later epoch


def aligned_problem(scenario: Scenario, imus: Imus, fixes: Fixes) -> Problem:
    start, sigmas = aligned_start(scenario, imus)
    steps = coarsened(imus, READINGS_PER_STEP)
    return Problem(scenario.frame, steps, start, diagonal(sigmas**2), fixes)


def _seconds(problem: Problem) -> Iterator[tuple[slice, Floats, Floats]]:
    """The steps of each second, and the fix at its end with the variance to give that."""
    count = round(1 / problem.imus.interval)
    variances = problem.fixes.variances.copy()
    variances[:, POSITION] *= 2 * MULTIPATH_SECONDS  # so many fixes in a row share their error
    for epoch in range(1, len(variances)):
        fix = problem.fixes.values[epoch, list(problem.imus.runs)]
        yield slice((epoch - 1) * count, epoch * count), fix, variances[epoch]


def _residual(fix: Floats, navigation: Navigation) -> Floats:
    return fix - np.hstack([navigation.position, navigation.velocity])


def _extended(problem: Problem, feedback: bool) -> Iterator[Navigation]:
    rows = len(problem.imus.runs)
    ins = ErrorFilter(problem.frame, problem.imus, problem.start, np.zeros((rows, SIZE)))
    ins.covariance += problem.covariance
    for steps, fix, variance in _seconds(problem):
        for step in range(steps.start, steps.stop):
            ins.integrate(step)
        ins.propagate()
        ins.update(_residual(fix, ins.navigation), FIX_JACOBIAN, variance)
        if feedback:
            ins.feed_back()
        yield corrected(ins.navigation, ins.errors)


def closed_loop(problem: Problem) -> Iterator[Navigation]:
    """Each estimate corrects the strapdown, so its errors stay small (Groves 14.1.1)."""
    return _extended(problem, feedback=True)


def open_loop(problem: Problem) -> Iterator[Navigation]:
    """The strapdown runs free, and the estimate corrects only the output (Groves 14.1.1)."""
    return _extended(problem, feedback=False)


def unscented(problem: Problem) -> Iterator[Navigation]:
    ukf = UnscentedFilter(problem.frame, problem.imus, problem.start, problem.covariance)
    jacobian = np.pad(FIX_JACOBIAN, ((0, 0), (0, 1)))  # the cosine is one state more
    for steps, fix, variance in _seconds(problem):
        ukf.predict(steps)
        innovation = _residual(fix, ukf.navigation)
        change, ukf.covariance = kalman_update(ukf.covariance, innovation, jacobian, variance)
        ukf.errors += change
        yield ukf.navigation


def solve(chosen: Filter, problem: Problem) -> Navigation:
    """The solutions of all epochs, the start included, with the epochs as the first axis."""
    return Navigation(*map(np.array, zip(problem.start, *chosen(problem), strict=True)))
