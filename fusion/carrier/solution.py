"""One epoch's position from double-differenced code and phase.

1. The change of the phases that have not slipped carries the last solution on. Where they are too
   few, the inertial prediction does.
2. The codes correct that. This is the *float* solution: a position and real-valued ambiguities.
3. If whole ambiguities pass their tests, they give the *fixed* solution.

Every epoch is fixed anew. After a fixed one that is easy, since the position is then known to
centimetres, and a signal that has slipped or risen gets its ambiguity at once. A wrong fix does not
last, because the phases drift off their whole numbers as the satellites move.
"""

from typing import NamedTuple

from fleetfuse.fusion.carrier.differences import normal_equations, solve_robustly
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
from fleetfuse.fusion.carrier.slips import carry, hold
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Mat
from fleetfuse.fusion.model.antennas import Carrier

FLOAT_WALK = 0.02  # m/√s, of a solution on float ambiguities: multipath, the air, the sky's turning
CONTRADICTION = 5.0  # sigmas between the codes' own position and the one that was carried on
FULL_FIX = 3  # double differences that settle a position


class Solution(NamedTuple):
    estimate: Estimate
    is_fixed: bool
    carried: Mat  # the covariance of the step from the last solution to this
    information: Mat  # that this epoch's phases have on the position, given their ambiguities
    by_codes: Mat  # the covariance of this epoch's codes alone


@kernel
def carry_on(epoch: Epoch, carrier: Carrier, predicted: Estimate) -> Estimate:
    """If more phases hold without the prediction, it is the prediction that is wrong."""
    moved, slipped, held = carry(epoch, carrier, predicted)
    if slipped:
        is_wrong = carry(epoch, carrier, UNKNOWN)[2] > max(held, FULL_FIX)
        moved, slipped, held = carry(epoch, carrier, UNKNOWN if is_wrong else predicted)
    carrier.slips += slipped
    return moved


@kernel
def solve_epoch(epoch: Epoch, carrier: Carrier, predicted: Estimate) -> Solution:
    """`predicted` is the last solution, moved on by the IMU, with the covariance of that move."""
    by_codes, moved = solve_robustly(UNKNOWN, epoch.codes), carry_on(epoch, carrier, predicted)
    seconds = (epoch.time_us - carrier.time_us) * 1e-6 if carrier.time_us else 0.0
    walked = FLOAT_WALK**2 * min(seconds, 1.0)
    prior = Estimate(moved.position, widened(added(moved.covariance, carrier.covariance), walked))
    is_lost = trace(prior.covariance) > trace(by_codes.covariance)
    if not is_lost:
        discount_codes(epoch, carrier)
    estimate, is_fixed = fix_ambiguities(epoch, solve_robustly(prior, epoch.codes))
    carried = moved.covariance
    if not (is_fixed or is_lost):  # what was carried on may be the reason
        afresh, is_fixed = fix_ambiguities(epoch, by_codes)
        if is_fixed or sigmas_apart(estimate, by_codes) > CONTRADICTION:
            estimate, carried = afresh, UNKNOWN.covariance
    hold(epoch, carrier, estimate.position)
    carrier.covariance, carrier.fixed, carrier.time_us = (
        estimate.covariance,
        is_fixed,
        epoch.time_us,
    )
    information = normal_equations(epoch.ranges if is_fixed else epoch.phases)[0]
    if not trace(information) > 0.0:
        information = normal_equations(epoch.codes)[0]
    return Solution(estimate, is_fixed, carried, information, by_codes.covariance)
