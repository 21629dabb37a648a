"""The position of a GNSS fix.

Its error has a slow part, which is estimated, and a white part. The receiver's claim sets the
scale of both, and innovations correct it: their size tells the sum, their correlation the split.
"""

import math

from fleetfuse.fusion.aids.velocity import SMOOTHING_TIME
from fleetfuse.fusion.ekf.kalman import (
    compute_innovation,
    decay_covariance,
    equivalent_weight,
    record_weight,
    update,
    update_ungated,
)
from fleetfuse.fusion.ekf.kinematics import antenna_jacobian, point_offset, time_of, travel
from fleetfuse.fusion.ekf.noise import LEARNING_RATE, learn
from fleetfuse.fusion.geodesy.earth import locate, offset_to
from fleetfuse.fusion.gnss.gnss_only import VERTICAL_SIGMA_RATIO, claimed_variance, has_velocity
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    DOWN,
    EAST,
    NORTH,
    Floats,
    Vec,
    blend,
    block,
    clip,
    level_norm,
)
from fleetfuse.fusion.model.error_state import ANTENNA, FIX_ERROR, POSITION, VELOCITY
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import AidStatus, State, Step, has_sparse_fixes
from fleetfuse.fusion.model.tuning import Tuning

SLOW_FLOOR_SIGMA, WHITE_FLOOR_SIGMA = 0.015, 0.04  # m; an antenna on a moving body is never better
LASTING_SHARE = 1.0  # times the slow variance lasts for hours, and so never averages out
LASTING_TIME = 60.0  # s over which a worse claim enters it
RADIAL_SHARE = 0.9  # two axes together stray further than one
SURE_RUN = 10  # fixes accepted in a row, after which the filter is trusted over a jump
DOUBTFUL_PATIENCE, LEAST_PATIENCE, MOST_PATIENCE = 1.5, 3.0, 30.0  # s
PATIENCE_PER_METRE = 0.25  # s; the larger a jump that the IMU does not show, the less likely
HEIGHT_PATIENCE_US = 3_000_000
SCATTER_REACH = 5.0  # m; further off than this is no noise, whatever the receiver claims
MOST_HELD = 3  # fixes after an outage, while waiting for two that agree
CONFIRMING_SIGMA = 0.3  # m/s
OUTAGE_US = 10_000_000
WHITE_SHARE = 0.05  # of the claimed variance, until learned
USUAL_CORRELATION_TIME = 100.0  # s
SHORTEST_CORRELATION_TIME, LONGEST_CORRELATION_TIME = 50.0, 300.0  # s
MOST_WANDER = 2.0  # times the claimed variance; beyond that, the IMU is the likelier cause
CITY_VARIANCE = 3.5**2  # m², that any receiver may reach, whatever it claims
CLAIMED_FOLLOWED = 0.5  # of the estimated slow error; keeps most of the gain, and halves the loss
FOLLOWING_TIME = 20.0  # s over which that share changes, so that the track has no step
SPLIT_GAIN = 2.0  # times the learning rate, for the split between white and slow error
MAX_LAG_PRODUCT = 3.0  # squared sigmas; limits what one outlier does to that split
STEADY_SHARE = 0.5  # of a jump; successive innovations closer than this show one offset
UNSTEADY_SECONDS = 10.0  # of rejections, after which the fixes need not agree with each other
RESET_CLIMB_SIGMA = 0.1  # m/s; a height that has drifted implies a wrong climb rate too
CONFIRMING_GATE = 4.0  # sigmas by which two fixes may differ and still agree
OVERRULING_RATIO = 50.0  # of the prediction's summed variances to a fix's: five times its sigma
POOR_CORRELATION_TIME = 30.0  # s for which poor fixes err alike
OUTAGE_INTERVALS = 2.5  # fix intervals; one missed fix of a slow receiver is no outage


@kernel
def slow_error_model(tuning: Tuning, claimed: float, wander: float) -> tuple[float, float]:
    """The slow error's variance and correlation time. Fast wander raises the variance."""
    if tuning.gnss_correlation_seconds > 0.0:
        return claimed, tuning.gnss_correlation_seconds
    as_claimed = USUAL_CORRELATION_TIME * math.exp(-wander)
    time = clip(as_claimed, SHORTEST_CORRELATION_TIME, LONGEST_CORRELATION_TIME)
    if tuning.gnss_sigma > 0.0:
        return claimed, time
    return clip(
        claimed * time / as_claimed, claimed, max(MOST_WANDER * claimed, CITY_VARIANCE)
    ), time


@kernel
def age_fix_error(state: State, tuning: Tuning, step: Step, claimed: Vec, dt: float) -> None:
    """Propagate the slow error to this fix. A changed claim means a partly new error."""
    noise, before = state.noise, state.noise.fix_variance
    level, level_time = slow_error_model(tuning, claimed.x, noise.fix_wander)
    height, height_time = slow_error_model(tuning, claimed.z, noise.height_wander)
    noise.fix_variance = now = Vec(level, level, height)
    for axis in range(3):
        kept = math.exp(-dt / (height_time if axis == DOWN else level_time))
        if now[axis] < before[axis]:
            kept *= math.sqrt(now[axis] / before[axis])
        state.estimate[FIX_ERROR + axis] *= kept
        added = now[axis] - kept * kept * before[axis]
        decay_covariance(state, step, FIX_ERROR + axis, kept, added)


@kernel
def fix_residual(state: State, fix: Sample, time: float) -> Vec:
    measured = offset_to(
        state.navigation.place, math.radians(fix.lat), math.radians(fix.lon), fix.height
    )
    antenna = point_offset(state, block(state.estimate, ANTENNA), time)
    return measured - antenna - block(state.estimate, FIX_ERROR)


@kernel
def fix_jacobian(state: State, step: Step, time: float, axis: int) -> Floats:
    row = antenna_jacobian(state, step, time, axis)
    row[FIX_ERROR + axis] = 1.0
    return row


@kernel
def learn_split(
    scatter: float, wander: float, nis: float, lag_product: float
) -> tuple[float, float]:
    """Adapt the white and the slow noise, from the NIS and the innovations' correlation.

    `lag_product` is the normalised innovation times the one before.
    """
    lag_product = SPLIT_GAIN * LEARNING_RATE * clip(lag_product, -MAX_LAG_PRODUCT, MAX_LAG_PRODUCT)
    return learn(scatter - lag_product, nis, 1.0), learn(wander + lag_product, nis, 1.0)


@kernel
def last_sigmas(status: AidStatus) -> float:
    return status.innovation / math.sqrt(status.variance) if status.weight > 0.0 else 0.0


@kernel
def patience(state: State, jump: float) -> float:
    """How long fixes that agree with each other, but not with the filter, are rejected."""
    aids = state.aids
    velocity_agrees = aids.vel_north.accepted_us >= aids.north.rejected_since_us
    imu_disagrees = velocity_agrees or state.alarms.gnss_inconsistent.active
    if aids.north.accepted_run < SURE_RUN or not imu_disagrees:
        return DOUBTFUL_PATIENCE
    return clip(PATIENCE_PER_METRE * jump, LEAST_PATIENCE, MOST_PATIENCE)


@kernel
def use_horizontal(
    state: State, tuning: Tuning, step: Step, residual: Vec, time: float, variance: float
) -> None:
    """Update north and east, with one innovation gate for both.

    Fixes that stay outside the gate but agree with each other win in the end, by an inflation of
    the position's covariance.
    """
    north, east, noise = state.aids.north, state.aids.east, state.noise
    before = Vec(north.innovation, east.innovation, 0.0)
    last_north, last_east = last_sigmas(north), last_sigmas(east)
    n = compute_innovation(
        state, step, north, residual.x, fix_jacobian(state, step, time, NORTH), variance
    )
    e = compute_innovation(
        state, step, east, residual.y, fix_jacobian(state, step, time, EAST), variance
    )
    weight = equivalent_weight(math.hypot(n, e) * RADIAL_SHARE) if tuning.robust else 1.0
    now = Vec(north.innovation, east.innovation, 0.0)
    jump = level_norm(now)

    rejected_for = (state.clock.time_us - north.rejected_since_us) * 1e-6
    steady = level_norm(now - before) < STEADY_SHARE * jump or rejected_for > UNSTEADY_SECONDS
    outlasted = north.rejected_since_us > 0 and steady and rejected_for >= patience(state, jump)
    # A position that rests on one fix is worth no more than the next, if that is near at all.
    one_against_one = north.accepted_run == 1 and jump < 2.0 * SCATTER_REACH
    # After a long prediction, it is the prediction that a large innovation speaks against.
    overrules = step.sure_fix and north.variance + east.variance > OVERRULING_RATIO * (
        variance + noise.fix_variance.x
    )
    if weight > 0.0 and overrules:
        weight = 1.0
    elif weight == 0.0 and (outlasted or one_against_one):
        for axis in range(2):
            state.covariance[POSITION + axis, POSITION + axis] += jump**2
        north.accepted_run, weight = 0, 1.0
    elif weight == 1.0 or (north.weight < 1.0 and jump < SCATTER_REACH):  # not a lone outlier
        nis, lag_product = 0.5 * (n * n + e * e), 0.5 * (n * last_north + e * last_east)
        noise.fix_scatter, noise.fix_wander = learn_split(
            noise.fix_scatter, noise.fix_wander, nis, lag_product
        )
    record_weight(north, weight)
    record_weight(east, weight)
    if weight > 0.0:
        for axis in range(2):
            row = fix_jacobian(state, step, time, axis)
            extra = (north.variance if axis == 0 else east.variance) * (1.0 / weight - 1.0)
            update_ungated(state, step, residual[axis], row, variance + extra)
        corrected = block(step.error, POSITION) + block(step.error, FIX_ERROR)
        step.fix_residual = residual - corrected


@kernel
def use_height(
    state: State, tuning: Tuning, step: Step, residual: float, time: float, variance: float
) -> None:
    status, noise = state.aids.height, state.noise
    if (
        status.rejected_since_us > 0
        and state.clock.time_us - status.rejected_since_us > HEIGHT_PATIENCE_US
    ):
        state.covariance[POSITION + DOWN, POSITION + DOWN] += residual**2
        state.covariance[VELOCITY + DOWN, VELOCITY + DOWN] += RESET_CLIMB_SIGMA**2
    last = last_sigmas(status)
    row = fix_jacobian(state, step, time, DOWN)
    sigmas = update(state, tuning, step, status, residual, row, variance)
    noise.height_scatter, noise.height_wander = learn_split(
        noise.height_scatter, noise.height_wander, sigmas * sigmas, sigmas * last
    )


@kernel
def is_confirmed(state: State, fix: Sample, interval: float, variance: float) -> bool:
    """Does this fix lie where the last one and the velocity put it?

    After an outage the innovation gate is wide open, and the first fix out of a tunnel is the
    likeliest to be wrong. So the filter waits for two that agree.
    """
    candidate, navigation = state.candidate, state.navigation
    latitude, longitude = math.radians(fix.lat), math.radians(fix.lon)
    moved = offset_to(candidate.place, latitude, longitude, 0.0)
    miss = level_norm(moved + travel(state, -interval))
    velocity_variance = (
        state.covariance[VELOCITY, VELOCITY] + state.covariance[VELOCITY + 1, VELOCITY + 1]
    )
    miss_variance = 2.0 * variance + (velocity_variance + CONFIRMING_SIGMA**2) * interval**2
    allowed = CONFIRMING_GATE * math.sqrt(miss_variance)
    candidate.wanted = candidate.held < MOST_HELD and not (candidate.held > 0 and miss < allowed)
    candidate.held += 1
    locate(candidate.place, latitude, longitude, navigation.place.height)
    state.aids.north.tried_us = state.clock.time_us
    return not candidate.wanted


@kernel
def remember_fix(state: State, time_us: int, interval: float) -> None:
    """Keep the solution at an accepted fix, and update the error that never averages out."""
    noise, place = state.noise, state.navigation.place
    lasting, slow = noise.lasting_variance, noise.fix_variance * LASTING_SHARE
    recent = lasting.x > 0.0 and slow.x > lasting.x
    share = min(interval, 1.0) / LASTING_TIME
    noise.lasting_variance = blend(lasting, slow, share) if recent else slow
    locate(state.last_fix.place, place.latitude, place.longitude, place.height)
    state.last_fix.time_us, state.last_fix.velocity = time_us, state.navigation.velocity


@kernel
def claim_of(tuning: Tuning, fix: Sample) -> Vec:
    claimed = claimed_variance(fix)
    if tuning.gnss_sigma > 0.0:
        claimed = Vec(1.0, 1.0, VERTICAL_SIGMA_RATIO**2) * tuning.gnss_sigma**2
    return claimed + Vec(1.0, 1.0, 1.0) * SLOW_FLOOR_SIGMA**2


@kernel
def scatter_of(state: State, claimed: Vec) -> float:
    """The variance of a fix's white error on each horizontal axis, as learned."""
    return claimed.x * WHITE_SHARE * math.exp(state.noise.fix_scatter)


@kernel
def smoothing_variance(state: State, fix: Sample, interval: float) -> float:
    """What a receiver's own filter adds to a position, as a white error of the same effect.

    One that smooths hard gives a track that looks free of noise, but cuts every corner. Its
    velocities give that away.
    """
    if not has_velocity(fix):
        return 0.0
    variance = min(state.noise.velocity_doubt * SMOOTHING_TIME**2, claimed_variance(fix).x)
    return variance * max(SMOOTHING_TIME / interval, 1.0)


@kernel
def follow_fixes(state: State, tuning: Tuning, fix: Sample, interval: float) -> None:
    """Set how much of the fixes' slow error the rows keep.

    The IMU reveals only a little of that error, and sees some where there is none if the fixes are
    better than assumed. So the rows keep half of the estimate, or all of it if the fixes' accuracy
    is a guess. They keep little of a large error, or of one that a road map measures.
    """
    is_claimed = fix.horizontal_sigma > 0.0 or tuning.gnss_sigma > 0.0
    share = 0.0 if state.aids.road.accepted_us > 0 else CLAIMED_FOLLOWED if is_claimed else 1.0
    noise = state.noise
    noise.followed += (share - noise.followed) * min(interval / FOLLOWING_TIME, 1.0)
    noise.followed = min(noise.followed, CITY_VARIANCE / claim_of(tuning, fix).x)


@kernel
def use_poor_position(
    state: State, tuning: Tuning, step: Step, fix: Sample, interval: float
) -> None:
    """Use a fix that is far poorer than the track, and learn nothing from it about the others."""
    time, repeats = time_of(state, fix.time_us), max(POOR_CORRELATION_TIME / interval, 1.0)
    residual, variance = fix_residual(state, fix, time), claimed_variance(fix).x * repeats
    for axis in range(2):
        row = fix_jacobian(state, step, time, axis)
        update(state, tuning, step, state.aids.poor_fix, residual[axis], row, variance)


@kernel
def use_position(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> None:
    noise, claimed = state.noise, claim_of(tuning, fix)
    if state.clock.time_us - state.aids.north.tried_us > max(
        OUTAGE_US, OUTAGE_INTERVALS * 1e6 * state.clock.fix_interval
    ):
        state.aids.north.accepted_run = state.aids.north.rejected_since_us = 0
        state.candidate.held, state.candidate.wanted = 0, True
    age_fix_error(state, tuning, step, claimed, interval)
    time = time_of(state, fix.time_us)
    residual = fix_residual(state, fix, time)
    # Over a longer extrapolation, the acceleration may have been anything.
    floor = WHITE_FLOOR_SIGMA**2 + (0.5 * time * time) ** 2
    white = max(scatter_of(state, claimed), smoothing_variance(state, fix, interval)) + floor
    step.sure_fix &= state.candidate.wanted or has_sparse_fixes(state)
    state.candidate.wanted &= not has_sparse_fixes(state)  # the next is too long to wait for
    if state.candidate.wanted and tuning.robust and not is_confirmed(state, fix, interval, white):
        return
    use_horizontal(state, tuning, step, residual, time, white)
    if state.aids.north.weight > 0.0:
        remember_fix(state, fix.time_us, interval)
        follow_fixes(state, tuning, fix, interval)
        if math.isfinite(fix.height):
            white = claimed.z * WHITE_SHARE * math.exp(noise.height_scatter) + floor
            use_height(state, tuning, step, residual.z, time, white)
