"""Whether the inertial solution has earned the rows, or a simpler filter is nearer the fixes.

Finding out what is wrong takes seconds, or many fixes if they are sparse. Meanwhile the rows must
be no worse than the fixes.
"""

import math

from fleetfuse.fusion.ekf.kinematics import point_offset, time_of
from fleetfuse.fusion.gnss.gnss_only import claimed_variance, offset_of
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec, block, dot, level_norm, unit
from fleetfuse.fusion.model.error_state import ANTENNA, POSITION
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.reckoning.planar import velocity_of

LEAST_MISS = 4.0  # m beyond a fix's sigma
MISS_SIGMAS = 3.0  # or this many sigmas, by which a poor fix may itself be off
PARTING_SPEED = 1.0  # m/s at which the two filters must be moving apart
PARTING_SECONDS = 1.5  # for which they must; after a jump in the fixes that soon ends
STEADY_US = 5_000_000  # after a jump in the fixes, before they may overrule
UNBROKEN_US = 40_000_000  # likewise, for a solution that is far off but does not drift
OVERRULED_US = 4_500_000  # after the last such fix; an outage is the inertial solution's again
MISS_FLOOR = 10.0  # m added to each miss, so that two small ones count as equal
HANDICAP_SHARE = 0.35  # of each fix


@kernel
def inertial_miss(state: State, fix: Sample) -> Vec:
    antenna = point_offset(state, block(state.estimate, ANTENNA), time_of(state, fix.time_us))
    return offset_of(state.navigation.place, fix) - Vec(antenna.x, antenna.y, 0.0)


@kernel
def compare_predictions(state: State, fix: Sample) -> None:
    """Score both filters on a sparse fix that neither has used yet."""
    planar, rivalry = state.planar, state.health.rivalry
    if not planar.has_course or planar.still:
        return
    age = (state.clock.time_us - fix.time_us) * 1e-6
    simple = level_norm(offset_of(planar.place, fix) + velocity_of(planar) * age)
    ratio = (level_norm(inertial_miss(state, fix)) + MISS_FLOOR) / (simple + MISS_FLOOR)
    rivalry.handicap += (math.log(ratio) - rivalry.handicap) * HANDICAP_SHARE


@kernel
def compare_tracks(state: State, step: Step, fix: Sample, interval: float) -> None:
    """Overrule an inertial solution that is drifting off sound fixes, until it is back."""
    rivalry, gnss_only, now_us = state.health.rivalry, state.gnss_only, state.clock.time_us
    miss = inertial_miss(state, fix) - block(step.error, POSITION)
    parting = gnss_only.velocity - state.navigation.velocity
    is_parting = dot(parting, unit(Vec(miss.x, miss.y, 0.0))) > PARTING_SPEED
    is_parting &= now_us - gnss_only.steady_since_us > STEADY_US
    rivalry.parting_seconds = rivalry.parting_seconds + interval if is_parting else 0.0
    sigma = math.sqrt(claimed_variance(fix).x)
    allowed = max(LEAST_MISS + sigma, MISS_SIGMAS * sigma)
    ahead = level_norm(parting) * min(interval, 1.0)  # by how much more it may miss the next fix
    is_far = max(level_norm(miss), ahead) > allowed
    is_off = level_norm(miss) > 2.0 * allowed and now_us - gnss_only.steady_since_us > UNBROKEN_US
    rivalry.far_seconds = rivalry.far_seconds + interval if is_off else 0.0
    has_parted = max(rivalry.parting_seconds, rivalry.far_seconds) > PARTING_SECONDS
    stays = now_us < rivalry.overruled_until_us and level_norm(miss) + ahead > allowed
    if stays or (is_far and has_parted):
        rivalry.overruled_until_us = now_us + max(
            OVERRULED_US, int(1.5e6 * state.clock.fix_interval)
        )
