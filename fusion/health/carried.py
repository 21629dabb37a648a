"""A vehicle that is carried, as on a ferry: its wheels are at rest, but it rolls or turns.

No sensor on board measures the ship's speed. So without fixes the position stays, and its
covariance grows as fast as a ship can move.
"""

from fleetfuse.fusion.health.alarms import has_recent_fix
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, blend, dot, norm, unit
from fleetfuse.fusion.model.error_state import HEADING, POSITION
from fleetfuse.fusion.model.state import STEP, State, Step, Swell
from fleetfuse.fusion.reckoning.planar import has_gyro, has_wheels

SMOOTHING_TIME, USUAL_TIME = 0.7, 15.0  # s; the swell lies between the two
LEAST_SWING = 0.002  # rad/s; a tenth of a degree of roll in a ship's period
SHORTEST_SWING, LONGEST_SWING = 2.0, 10.0  # s, half the periods at which ships roll
REGULAR_SHARE = 0.25  # by which one swing may differ in length from the last
ENOUGH_SWINGS = 8
SLOWEST_TURN, FASTEST_TURN = 0.006, 0.05  # rad/s, of a ship
TURN_TIME, ENOUGH_TURN = 60.0, 0.35  # s and rad
SHIP_SPEED_SIGMA = 5.0  # m/s on each axis, so that 24 knots lie within the 95 % radius
SHIP_TURN_NOISE = 0.01  # rad/√s
CALM_US = 600_000_000  # without swell or turn, after which the ship has berthed


@kernel
def count_swings(swell: Swell, rate: Vec, now_us: int) -> None:
    swell.rate = blend(swell.rate, rate, STEP / SMOOTHING_TIME)
    swell.usual_rate = blend(swell.usual_rate, swell.rate, STEP / USUAL_TIME)
    swing, seconds = swell.rate - swell.usual_rate, (now_us - swell.swung_us) * 1e-6
    if dot(swing, unit(swell.peak)) < -LEAST_SWING or seconds > LONGEST_SWING:
        is_regular = abs(seconds - swell.half_period) < REGULAR_SHARE * seconds
        is_regular &= SHORTEST_SWING < seconds < LONGEST_SWING
        swell.swings = swell.swings + 1 if is_regular else 0
        swell.swung_us, swell.half_period, swell.peak = now_us, seconds, swing
    elif norm(swing) > norm(swell.peak):
        swell.peak = swing


@kernel
def set_adrift(state: State) -> None:
    """Add one step's growth of (speed · time)² to each filter's position."""
    swell, gnss_only = state.health.swell, state.gnss_only
    swell.adrift_seconds = 0.0 if has_recent_fix(state) else swell.adrift_seconds + STEP
    added = 2.0 * SHIP_SPEED_SIGMA**2 * swell.adrift_seconds * STEP
    gnss_only.horizontal += Vec(added, 0.0, 0.0)
    for axis in range(2):
        state.covariance[POSITION + axis, POSITION + axis] += added
        state.planar.covariance[axis, axis] += added
    state.covariance[HEADING, HEADING] += SHIP_TURN_NOISE**2 * STEP


@kernel
def watch_carrying(state: State, step: Step) -> None:
    swell, planar, now_us = state.health.swell, state.planar, state.clock.time_us
    wheels_rest = has_wheels(state) and state.standstill.wheel_speed == 0.0
    if (has_wheels(state) and not wheels_rest) or planar.driving or not has_gyro(state):
        swell.rate = swell.usual_rate = state.alignment.mean_rate
        swell.swings = swell.carried_us = 0
        swell.peak, swell.turned, swell.adrift_seconds = ZERO, 0.0, 0.0
        return
    count_swings(swell, step.raw_rate, now_us)
    is_turning = wheels_rest and SLOWEST_TURN < abs(planar.steady_rate) < FASTEST_TURN
    swell.turned += (planar.steady_rate * is_turning - swell.turned / TURN_TIME) * STEP
    stands = wheels_rest or planar.still
    if stands and (swell.swings >= ENOUGH_SWINGS or abs(swell.turned) > ENOUGH_TURN):
        swell.carried_us = now_us
    elif now_us - swell.carried_us > CALM_US:
        swell.carried_us = 0
    if swell.carried_us != 0:
        set_adrift(state)
