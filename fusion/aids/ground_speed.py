"""The speed over ground of a GNSS fix that has no course, and so no velocity.

It is the length of the receiver's horizontal velocity, and has that velocity's lag and noise.
"""

import math

from fleetfuse.fusion.aids import velocity
from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.kalman import update
from fleetfuse.fusion.ekf.kinematics import point_velocity
from fleetfuse.fusion.ekf.noise import learn_scatter
from fleetfuse.fusion.gnss.gnss_only import has_velocity
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import EAST, NORTH, Floats, Vec, block, level_norm
from fleetfuse.fusion.model.error_state import ANTENNA, VELOCITY
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

USUAL_SIGMA = 0.15  # m/s, for a fix that claims none; trackers often round to 1 km/h or a knot
LEAST_SPEED = 1.0  # m/s; below it, receivers hold on to zero or report their noise
CLEAR_SIGMAS = 3.0  # from zero, within which a length is biased and its direction unknown
COMPARED_TIME = 120.0  # s over which speeds and positions must give the same distance
MOST_EXCESS_SHARE = 0.01  # of that distance; a speedometer or a wrong unit is further out
MOST_EXCESS = 5.0  # m on top, for the error of the positions
POSITION_LAG = 0.7  # s by which the speed from positions trails, which adds to the excess
LONGEST_INTERVAL = 2.0  # s that one fix stands for in the comparison


@kernel
def agrees_with_positions(state: State, fix: Sample, interval: float) -> bool:
    """A speed with a wrong scale passes the gate, and would drag the filter off its fixes."""
    sums, gnss_only = state.ground_speed, state.gnss_only
    speed = level_norm(gnss_only.velocity)
    if gnss_only.accepted_us == fix.time_us and gnss_only.steady_since_us != fix.time_us:
        seconds = min(interval, LONGEST_INTERVAL)
        kept = math.exp(-seconds / COMPARED_TIME)
        sums.distance = sums.distance * kept + speed * seconds
        sums.excess = sums.excess * kept + (fix.ground_speed - speed) * seconds
    allowed = MOST_EXCESS_SHARE * sums.distance + MOST_EXCESS + POSITION_LAG * speed
    return abs(sums.excess) < allowed


@kernel
def speed_jacobian(state: State, step: Step, time: float, predicted: Vec) -> Floats:
    """The Jacobian of the antenna's velocity along the predicted course."""
    northward, course = step.axes[NORTH], predicted * (1.0 / level_norm(predicted))
    rows.clear(northward)
    rows.add_scaled(northward, velocity.velocity_jacobian(state, step, time, NORTH), course.x)
    row = velocity.velocity_jacobian(state, step, time, EAST)
    rows.scale(row, course.y)
    rows.add_scaled(row, northward, 1.0)
    return row


@kernel
def cross_track_variance(state: State, predicted: Vec) -> float:
    """Of the filter's velocity, across the predicted course."""
    north, east, covariance = VELOCITY + NORTH, VELOCITY + EAST, state.covariance
    scaled = covariance[north, north] * predicted.y**2 + covariance[east, east] * predicted.x**2
    scaled -= 2.0 * covariance[north, east] * predicted.x * predicted.y
    return float(scaled) / level_norm(predicted) ** 2


@kernel
def use_ground_speed(
    state: State, tuning: Tuning, step: Step, fix: Sample, interval: float
) -> None:
    """Update with the speed of a fix that has no velocity, once the vehicle clearly moves."""
    if has_velocity(fix) or not fix.ground_speed > LEAST_SPEED:
        return
    status, noise = state.aids.ground_speed, state.noise
    time = velocity.velocity_time(state, fix.time_us)
    predicted = point_velocity(state, block(state.estimate, ANTENNA), time)
    speed = level_norm(predicted)
    if not agrees_with_positions(state, fix, interval) or speed < LEAST_SPEED:
        return
    sigma = fix.speed_sigma if fix.speed_sigma > 0.0 else USUAL_SIGMA
    white = (sigma**2 + velocity.FLOOR_SIGMA**2) * math.exp(noise.velocity_scatter)
    across = cross_track_variance(state, predicted) + white
    if speed**2 < CLEAR_SIGMAS**2 * across:
        return

    # An error across the course can only lengthen a velocity, by this much on average.
    lengthening = 0.5 * across / speed
    variance = white + 2.0 * lengthening**2
    variance += (velocity.SMEAR * level_norm(velocity.acceleration_at(state, time))) ** 2
    variance += (velocity.UNKNOWN_ACCELERATION * max(time, 0.0)) ** 2
    inflation = max(velocity.CORRELATION_TIME / interval, 1.0) * tuning.model.velocity_inflation
    row = speed_jacobian(state, step, time, predicted)
    residual = fix.ground_speed - speed - lengthening
    update(state, tuning, step, status, residual, row, variance * inflation)
    padding, share = variance * (inflation - 1.0), min(interval, 1.0)
    scatter = learn_scatter(noise.velocity_scatter, status, padding, share)
    noise.velocity_scatter = max(scatter, velocity.LEAST_SCATTER)
