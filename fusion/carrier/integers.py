"""Integer least squares by Teunissen's LAMBDA method: decorrelate the ambiguities, then search.

RTKLIB's cannot be called from the compiled filter. A test holds the two equal.
"""

import math
from typing import Annotated

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.antennas import CHANNELS

MOST_TRIALS = 20_000  # of one search, which bounds its time; a problem that needs more is too weak
MOST_SWAPS = 10_000  # likewise; 40 ambiguities take about a thousand
WORTH_A_SWAP = 0.999  # of a conditional variance; rounding must not swap a pair back and forth

Numbers = Annotated[Floats, CHANNELS]


class Problem(Record):
    """Fill in the first three fields, call `search`, and read the next four."""

    count: int
    floats: Numbers  # cycles
    covariance: Annotated[Floats, CHANNELS, CHANNELS]  # its lower triangle; this becomes L
    integers: Numbers
    best: float  # the weighted sum of squares of those; infinite if the search gave up
    second: float  # that of the runner-up, or `enough_ratio` times the best if that is less
    success_rate: float  # of rounding one by one, which the search can only better
    # Decorrelated, the covariance is L D Lᵀ.
    variances: Numbers  # D: of each ambiguity, given those before it
    back: Annotated[Floats, CHANNELS, CHANNELS]  # row n: the first ambiguities' share of the nth
    centres: Numbers  # each float value, given the trial integers before it
    trial: Numbers
    strides: Numbers  # to the next integer to try, on alternate sides
    sums: Numbers  # of the squares before each
    found: Numbers


@kernel
def factorise(problem: Problem) -> None:
    lower, variances = problem.covariance, problem.variances
    for row in range(problem.count):
        for column in range(row + 1):
            left = lower[row, column]
            for k in range(column):
                left -= lower[row, k] * lower[column, k] * variances[k]
            if column == row:
                variances[row] = left
            lower[row, column] = left / variances[column]
        for column in range(problem.count):
            problem.back[row, column] = row == column


@kernel
def reduce(problem: Problem, row: int, column: int) -> None:
    """Take from one ambiguity the whole multiple of an earlier one that decorrelates them best."""
    lower, back = problem.covariance, problem.back
    multiple = math.floor(lower[row, column] + 0.5)
    if multiple != 0:
        for k in range(column + 1):
            lower[row, k] -= multiple * lower[column, k]
        for k in range(problem.count):
            back[column, k] += multiple * back[row, k]
        problem.floats[row] -= multiple * problem.floats[column]


@kernel
def swap(problem: Problem, first: int, new_variance: float) -> None:
    """Exchange an ambiguity and the next, whose variance in the first place is given."""
    lower, variances, back, second = problem.covariance, problem.variances, problem.back, first + 1
    link, kept = lower[second, first], variances[second] / new_variance
    lower[second, first] = new_link = link * variances[first] / new_variance
    variances[first], variances[second] = new_variance, variances[first] * kept
    for k in range(first):
        lower[first, k], lower[second, k] = lower[second, k], lower[first, k]
    for k in range(second + 1, problem.count):
        a, b = lower[k, first], lower[k, second]
        lower[k, first], lower[k, second] = a * new_link + b * kept, a - b * link
    for k in range(problem.count):
        back[first, k], back[second, k] = back[second, k], back[first, k]
    problem.floats[first], problem.floats[second] = problem.floats[second], problem.floats[first]


@kernel
def decorrelate(problem: Problem) -> None:
    """Lenstra, Lenstra and Lovász's reduction. It puts the surest ambiguities first."""
    lower, variances, row, swaps = problem.covariance, problem.variances, 1, 0
    while row < problem.count and swaps < MOST_SWAPS:
        for column in range(row - 1, -1, -1):
            reduce(problem, row, column)
        swapped = variances[row] + lower[row, row - 1] ** 2 * variances[row - 1]
        if swapped < WORTH_A_SWAP * variances[row - 1]:
            swap(problem, row - 1, swapped)
            row, swaps = max(row - 1, 1), swaps + 1
        else:
            row += 1


@kernel
def begin_level(problem: Problem, level: int) -> None:
    centre = problem.floats[level]
    for k in range(level):
        centre -= problem.covariance[level, k] * (problem.centres[k] - problem.trial[k])
    problem.centres[level], problem.trial[level] = centre, math.floor(centre + 0.5)
    problem.strides[level] = 1.0 if centre > problem.trial[level] else -1.0


@kernel
def find_two_best(problem: Problem, enough_ratio: float) -> None:
    """Depth first, with the nearest integers first."""
    level, last = 0, problem.count - 1
    problem.best, problem.second, problem.sums[0] = math.inf, math.inf, 0.0
    begin_level(problem, 0)
    for _ in range(MOST_TRIALS):
        miss = problem.centres[level] - problem.trial[level]
        total = problem.sums[level] + miss * miss / problem.variances[level]
        if total < problem.second and level < last:
            level += 1
            problem.sums[level] = total
            begin_level(problem, level)
            continue
        if total < problem.best and level == last:
            problem.best, problem.second = total, min(problem.best, total * enough_ratio)
            for k in range(problem.count):
                problem.found[k] = problem.trial[k]
        elif total < problem.second:
            problem.second = total
        elif level == 0:
            return
        else:
            level -= 1
        stride = problem.strides[level]
        problem.trial[level] += stride
        problem.strides[level] = -stride - math.copysign(1.0, stride)
    problem.best = math.inf


@kernel
def search(problem: Problem, least_success_rate: float, enough_ratio: float) -> None:
    """Find the integers nearest the floats, unless the success rate is too low to bother.

    A runner-up that is worse than the best by `enough_ratio` is not looked for. With many
    ambiguities that would be most of the work.
    """
    for k in range(problem.count):  # so that decorrelating loses no precision
        problem.integers[k] = math.floor(problem.floats[k] + 0.5)
        problem.floats[k] -= problem.integers[k]
    factorise(problem)
    decorrelate(problem)
    problem.best, problem.second, problem.success_rate = math.inf, math.inf, 1.0
    for k in range(problem.count):
        problem.success_rate *= math.erf(1.0 / math.sqrt(8.0 * problem.variances[k]))
    if problem.success_rate >= least_success_rate:
        find_two_best(problem, enough_ratio)
        for k in range(problem.count):
            for own in range(problem.count):
                problem.integers[own] += problem.back[k, own] * problem.found[k]
