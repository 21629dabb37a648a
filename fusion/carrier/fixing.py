"""Fixing the double-differenced ambiguities to whole cycles, for all signals or the better ones."""

import math

from fleetfuse.fusion.carrier.differences import difference, solve, worst_equation
from fleetfuse.fusion.carrier.estimates import Estimate, trace, widened
from fleetfuse.fusion.carrier.integers import search
from fleetfuse.fusion.carrier.signals import Epoch
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_record
from fleetfuse.fusion.jit.vectors import Vec, dot

LEAST_RATIO = 3.0  # of the second best integers' sum of squares to the best's
LEAST_SUCCESS_RATE = 0.95  # by the model alone; on a weaker one the ratio passes by chance
MOST_MISFIT = 2.0  # the best's sum of squares, for each ambiguity
OUTLIER_GATE = 3.5  # sigmas, of a phase with its whole ambiguity
SUSPECT_SIGMAS = 2.0  # from which it is worth trying without that phase
# A position that is known to well within a cycle is *held*, and the search can hardly go wrong. In
# a new search, each phase that is left out is one more chance of a wrong fix.
HELD_SIGMA = 0.1  # m
LEAST_SHARE = 0.6  # of the phases; where more are wrong, the rest are not to be trusted
FEWEST_HELD, FEWEST_NEW = 2, 7  # four satellites on two frequencies have nothing to spare
ENOUGH_TO_LEARN = 8  # ambiguities, whose misfits are more the phases' noise than the position's
FORGETTING_SIGMA = 0.1  # m; the float solution has had the same phases, and must not count again


@kernel
def choose_references(epoch: Epoch) -> None:
    """The surest phase of each group. One that is left out is its own."""
    rows = epoch.ranges.rows
    for index in range(epoch.ranges.count):
        surest = rows[index].group
        for other in range(surest, epoch.ranges.count):
            if rows[other].group == rows[index].group and rows[other].weight > rows[surest].weight:
                surest = other
        epoch.references[index] = surest if rows[index].weight > 0.0 else index


@kernel
def slope_of(epoch: Epoch, index: int) -> Vec:
    """Of a double difference by the position, in cycles for each metre."""
    rows = epoch.phases.rows
    slope: Vec = rows[epoch.references[index]].sight - rows[index].sight
    return slope * (1.0 / float(epoch.wavelengths[index]))


@kernel
def pose_problem(epoch: Epoch, floating: Estimate) -> None:
    """The float ambiguities, and the covariance that the position's and the phases' give them."""
    problem, rows, references = epoch.problem, epoch.phases.rows, epoch.references
    problem.count = 0
    for index in range(epoch.phases.count):
        if references[index] == index:
            continue
        reference, cycle = rows[references[index]], epoch.wavelengths[index]
        slope = slope_of(epoch, index)
        row, column, spread = problem.count, 0, floating.covariance @ slope
        cycles = (rows[index].residual - reference.residual) / cycle
        problem.floats[row] = cycles - dot(slope, floating.position)
        for other in range(index + 1):
            if references[other] != other:
                shared = reference.variance if references[other] == references[index] else 0.0
                own = rows[index].variance if other == index else 0.0
                by_position = dot(spread, slope_of(epoch, other))
                problem.covariance[row, column] = by_position + (shared + own) / cycle**2
                column += 1
        problem.count += 1


@kernel
def take_integers(epoch: Epoch) -> None:
    number = 0
    for index in range(epoch.ranges.count):
        reference = epoch.references[index]
        residual = epoch.phases.rows[index].residual - epoch.phases.rows[reference].residual
        if reference != index:
            residual -= epoch.problem.integers[number] * epoch.wavelengths[index]
            number += 1
        epoch.ranges.rows[index].residual = residual


@kernel
def fix_ambiguities(epoch: Epoch, floating: Estimate, least_share: float) -> tuple[Estimate, bool]:
    """The fixed solution and True, or else the float one. `epoch.ranges` then has those used.

    A new search keeps at least this share of the usable phases.
    """
    problem, is_held = epoch.problem, trace(floating.covariance) < HELD_SIGMA**2
    prior = Estimate(floating.position, widened(floating.covariance, FORGETTING_SIGMA**2))
    copy_record(epoch.ranges, epoch.phases)
    count = difference(epoch.ranges)
    fewest = max(count * least_share, epoch.ranges.count * LEAST_SHARE, FEWEST_NEW)
    if is_held:
        fewest = max(count * LEAST_SHARE, FEWEST_HELD)
    problem.success_rate = 0.0
    while difference(epoch.ranges) >= fewest:
        choose_references(epoch)
        pose_problem(epoch, floating)
        search(problem, LEAST_SUCCESS_RATE, LEAST_RATIO)
        if problem.best == math.inf:
            break
        take_integers(epoch)
        fixed = solve(prior, epoch.ranges)
        worst, sigmas = worst_equation(epoch.ranges, fixed)
        fits = problem.best < MOST_MISFIT * problem.count + OUTLIER_GATE**2
        stands_out = problem.second >= problem.best * LEAST_RATIO
        if stands_out and problem.count >= ENOUGH_TO_LEARN:
            epoch.misfit = problem.best / problem.count
        if fits and stands_out and sigmas < OUTLIER_GATE:
            return fixed, True
        if sigmas <= (0.0 if is_held else SUSPECT_SIGMAS):  # no phase is to blame
            break
        epoch.ranges.rows[worst].weight = 0.0
    return floating, False
