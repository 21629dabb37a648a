"""One epoch's position from double-differenced code and phase.

1. The change of the phases that have not slipped carries the last solution on. Where they are too
   few, the inertial prediction does.
2. The codes correct that. This is the *float* solution: a position and real-valued ambiguities.
3. If whole ambiguities pass their tests, they give the *fixed* solution.

Every epoch is fixed anew. After a fixed one that is easy, since the position is then known to
centimetres, and a signal that has slipped or risen gets its ambiguity at once. A fix that leaves
many phases out is searched for again more widely, in case it is a wrong one that has been held.
"""

from typing import NamedTuple

from fleetfuse.fusion.carrier.differences import (
    Normal,
    difference,
    leave_out_outliers,
    normal_equations,
    solve_robustly,
)
from fleetfuse.fusion.carrier.estimates import (
    UNKNOWN,
    Estimate,
    added,
    sigmas_apart,
    trace,
    widened,
)
from fleetfuse.fusion.carrier.fixing import fix_ambiguities
from fleetfuse.fusion.carrier.signals import Epoch, discount_codes
from fleetfuse.fusion.carrier.slips import HELD_US, carry, hold
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_record
from fleetfuse.fusion.jit.vectors import Mat, clip, dot
from fleetfuse.fusion.model.antennas import Carrier

FLOAT_WALK = 0.005  # m/√s, of a solution on held ambiguities: multipath, air and the sky's turning
DOUBTED_WALK = 0.05  # m/√s, of one so sure that whole ambiguities should have fitted, and did not
SURE_SUCCESS_RATE = 0.999
BY_PHASES_SIGMA = 0.1  # m, of a step that the phases have measured in every direction
LEARNING_TIME = 20.0  # s, of the phases' noise
LEAST_SCATTER, MOST_SCATTER = -1.0, 2.0  # logarithms of a factor on their variance
LARGEST_MISFIT = 4.0  # limits what one epoch does to it
# Sigmas between the codes' own position and the one that was carried on.
DISAGREEMENT, CONTRADICTION = 3.0, 5.0
OPEN_SKY = 14  # double differences; fewer may be all reflections, and overrule nothing at once
YIELDING_TIME = 100.0  # s of disagreement, over which the variance gains the square of it
CODE_GATE = 6.0  # sigmas
MOST_OUTLIERS = 0.5  # of the codes
NEW_SHARE = 0.75  # of the phases, that must fit a new fix
OVERRULING_SHARE = 0.9  # or one that takes the place of a solution which was carried on
NEARBY = 0.2  # m, by which slips that were missed may have led a solution astray
FULL_FIX = 3  # double differences that settle a position


class Solution(NamedTuple):
    estimate: Estimate
    is_fixed: bool
    phases: Normal  # with their whole ambiguities; or, if it is float, those that were held
    codes: Normal
    by_codes: Mat  # the covariance of this epoch's codes alone


@kernel
def screen_codes(epoch: Epoch, prior: Estimate) -> bool:
    """Leave out the signals whose codes are far off, as reflections. Says whether there were any.

    Several reflections can outvote the direct signals, so the prior votes too. But if most codes
    are against it, it is the prior that is wrong.
    """
    most = MOST_OUTLIERS * epoch.codes.count
    copy_record(epoch.ranges, epoch.codes)  # which is free until the fixing
    if leave_out_outliers(prior, epoch.codes, CODE_GATE, most) > most:
        copy_record(epoch.codes, epoch.ranges)
        leave_out_outliers(UNKNOWN, epoch.codes, CODE_GATE, most)
    found = False
    for index in range(epoch.codes.count):
        if epoch.codes.rows[index].weight == 0.0 < epoch.phases.rows[index].weight:
            epoch.phases.rows[index].weight, found = 0.0, True
    return found


@kernel
def carry_on(epoch: Epoch, carrier: Carrier, predicted: Estimate) -> tuple[Estimate, int]:
    """If more phases hold without the prediction, it is the prediction that is wrong."""
    moved, slipped, held = carry(epoch, carrier, predicted)
    if slipped:
        is_wrong = carry(epoch, carrier, UNKNOWN)[2] > max(held, FULL_FIX)
        moved, slipped, held = carry(epoch, carrier, UNKNOWN if is_wrong else predicted)
    return moved, slipped


@kernel
def prior_of(carrier: Carrier, moved: Estimate, seconds: float) -> Estimate:
    """The error of a step by the phases does not add up: the next step takes it out again."""
    is_by_phases = trace(moved.covariance) < BY_PHASES_SIGMA**2
    walk = DOUBTED_WALK if carrier.doubted and not carrier.fixed else FLOAT_WALK
    lasting = widened(carrier.covariance, walk**2 * seconds)
    return Estimate(moved.position, lasting if is_by_phases else added(lasting, moved.covariance))


@kernel
def learn_scatter(carrier: Carrier, misfit: float, seconds: float) -> None:
    """A long baseline or a cheap antenna makes the phases noisier, and a short one quieter."""
    change = (min(misfit, LARGEST_MISFIT) - 1.0) * min(seconds, 1.0) / LEARNING_TIME
    carrier.scatter = clip(carrier.scatter + change, LEAST_SCATTER, MOST_SCATTER)


@kernel
def fix_carried(
    epoch: Epoch, carrier: Carrier, floating: Estimate, by_codes: Estimate, seconds: float
) -> tuple[Estimate, bool]:
    """If the phases do not nearly all fit the solution that was carried on, that may be wrong."""
    estimate, is_fixed = fix_ambiguities(epoch, floating, NEW_SHARE)
    carrier.doubted = not is_fixed and epoch.problem.success_rate > SURE_SUCCESS_RATE
    if is_fixed and difference(epoch.ranges) >= OVERRULING_SHARE * difference(epoch.phases):
        return estimate, True
    is_open_sky = difference(epoch.codes) >= OPEN_SKY
    for other in (Estimate(floating.position, widened(floating.covariance, NEARBY**2)), by_codes):
        afresh, overrules = fix_ambiguities(epoch, other, OVERRULING_SHARE)
        if overrules and (is_open_sky or sigmas_apart(floating, afresh) < CONTRADICTION):
            return afresh, True
    apart = sigmas_apart(floating, by_codes)
    if apart < DISAGREEMENT:  # fixed once more, for its phases in `epoch.ranges`
        return fix_ambiguities(epoch, floating, NEW_SHARE) if is_fixed else (floating, False)
    miss = by_codes.position - floating.position
    added_variance = dot(miss, miss) * min(seconds, 1.0) / YIELDING_TIME
    yielding = Estimate(floating.position, widened(floating.covariance, added_variance))
    return by_codes if is_open_sky and apart > CONTRADICTION else yielding, False


@kernel
def solve_epoch(epoch: Epoch, carrier: Carrier, predicted: Estimate) -> Solution:
    """`predicted` is the last solution, moved on by the IMU, with the covariance of that move."""
    seconds = min(epoch.time_us - carrier.time_us, HELD_US) * 1e-6
    moved, slipped = carry_on(epoch, carrier, predicted)
    if screen_codes(epoch, prior_of(carrier, moved, seconds)):
        moved, slipped = carry_on(epoch, carrier, predicted)
    carrier.slips += slipped
    prior, by_codes = prior_of(carrier, moved, seconds), solve_robustly(UNKNOWN, epoch.codes)
    if trace(prior.covariance) > trace(by_codes.covariance):  # nothing was carried on
        estimate, is_fixed = fix_ambiguities(epoch, solve_robustly(prior, epoch.codes), NEW_SHARE)
        carrier.doubted = False
    else:
        discount_codes(epoch, carrier)
        floating = solve_robustly(prior, epoch.codes)
        estimate, is_fixed = fix_carried(epoch, carrier, floating, by_codes, seconds)
    hold(epoch, carrier, estimate.position)
    if epoch.misfit > 0.0:
        learn_scatter(carrier, epoch.misfit, seconds)
    carrier.covariance, carrier.fixed = estimate.covariance, is_fixed
    carrier.time_us = epoch.time_us
    phases = normal_equations(epoch.ranges if is_fixed else epoch.changes)
    return Solution(estimate, is_fixed, phases, normal_equations(epoch.codes), by_codes.covariance)
