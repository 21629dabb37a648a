"""Double differences: least squares on the signals of one epoch, free of both receivers' clocks.

Each signal is already less the base's. Those of one constellation and frequency form a *group*,
and share a clock error. Taking each less its group's weighted mean gives the same solution as
differences against a reference satellite, with no reference to choose or to lose.
"""

import math
from typing import Annotated, NamedTuple

from fleetfuse.fusion.carrier.estimates import NOTHING, Estimate, added, inverse, outer
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import ZERO, Mat, Vec, dot
from fleetfuse.fusion.model.antennas import CHANNELS

HALF_WEIGHT = 2.0  # sigmas, of a residual in a robust fit
ROBUST_ITERATIONS = 4
LEAST_REDUNDANCY = 1e-4  # the share of an error that shows in its misfit; less is rounding


class Equation(Record):
    """One signal's code or phase."""

    sight: Vec  # towards the satellite
    group: int  # the index of its first signal
    residual: float  # m
    variance: float
    weight: float  # 1/m²; zero leaves it out
    # Less the group's mean, as `difference` leaves them: excess = slope · position + noise.
    slope: Vec
    excess: float
    group_weight: float


class Normal(NamedTuple):
    """The normal equations: information · position = right side."""

    information: Mat
    right_side: Vec


class Equations(Record):
    count: int
    rows: Annotated[Equation, CHANNELS]


@kernel
def difference(equations: Equations) -> int:
    """Take each less its group's mean. Gives the number of double differences that are in use."""
    rows, count = equations.rows, 0
    for group in range(equations.count):
        sight, residual, total = ZERO, 0.0, 0.0
        for index in range(group, equations.count if rows[group].group == group else 0):
            row = rows[index]
            if row.group == group and row.weight > 0.0:
                count += total > 0.0
                sight, total = sight + row.sight * row.weight, total + row.weight
                residual += row.residual * row.weight
        for index in range(group, equations.count if rows[group].group == group else 0):
            row, share = rows[index], 1.0 / total if total > 0.0 else 0.0
            if row.group == group:
                row.slope, row.excess = sight * share - row.sight, row.residual - residual * share
                row.group_weight = total
    return count


@kernel
def normal_equations(equations: Equations) -> Normal:
    difference(equations)
    information, right_side = NOTHING, ZERO
    for index in range(equations.count):
        row = equations.rows[index]
        if row.weight > 0.0:
            information = added(information, outer(row.slope, row.slope * row.weight))
            right_side += row.slope * (row.excess * row.weight)
    return Normal(information, right_side)


@kernel
def solve(prior: Estimate, equations: Equations) -> Estimate:
    information, right_side = normal_equations(equations)
    covariance = inverse(added(inverse(prior.covariance), information))
    correction = covariance @ (right_side - information @ prior.position)
    return Estimate(prior.position + correction, covariance)


@kernel
def misfit(row: Equation, solved: Estimate) -> float:
    return row.excess - dot(row.slope, solved.position)


@kernel
def misfit_sigma(row: Equation, solved: Estimate) -> float:
    """Of an equation that went into the solution. It is zero if nothing else checks that one."""
    explained = 1.0 / row.group_weight + dot(row.slope, solved.covariance @ row.slope)
    return math.sqrt(max(1.0 / row.weight - explained, 0.0))


@kernel
def misfit_in_sigmas(row: Equation, solved: Estimate) -> float:
    """Baarda's w-test, without its sign. Zero for an equation that is hardly checked."""
    sigma = misfit_sigma(row, solved)
    return abs(misfit(row, solved)) / sigma if sigma**2 * row.weight > LEAST_REDUNDANCY else 0.0


@kernel
def worst_equation(equations: Equations, solved: Estimate) -> tuple[int, float]:
    """The one that fits worst, and by how many sigmas."""
    worst, most = 0, 0.0
    for index in range(equations.count):
        row = equations.rows[index]
        sigmas = misfit_in_sigmas(row, solved) if row.weight > 0.0 else 0.0
        if sigmas > most:
            worst, most = index, sigmas
    return worst, most


@kernel
def leave_out_all(equations: Equations) -> None:
    for index in range(equations.count):
        equations.rows[index].weight = 0.0


@kernel
def leave_out_outliers(prior: Estimate, equations: Equations, gate: float, most: float) -> int:
    """The worst first. Gives their number; if that passes `most`, none of the rest is trusted."""
    for count in range(int(most) + 1):
        worst, sigmas = worst_equation(equations, solve(prior, equations))
        if sigmas < gate:
            return count
        equations.rows[worst].weight = 0.0
    leave_out_all(equations)
    return int(most) + 1


@kernel
def solve_robustly(prior: Estimate, equations: Equations) -> Estimate:
    """Weigh down the equations that fit badly, as those of a reflected signal do."""
    solved = solve(prior, equations)
    for _ in range(ROBUST_ITERATIONS):
        for index in range(equations.count):
            row = equations.rows[index]
            if row.weight > 0.0:
                row.weight = 1.0 / (row.variance + (misfit(row, solved) / HALF_WEIGHT) ** 2)
        solved = solve(prior, equations)
    return solved
