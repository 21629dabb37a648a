"""The three classical tests of a Kalman filter, over the last few seconds of GNSS innovations.

A sound filter's innovations, in sigmas, have a mean square of one, lie within two 95 % of the
time, and do not resemble the ones before. One that fails all three has an error that it is not
correcting, however slowly that grew.

The vehicle's constraints give a fourth test, which is quicker and which bad fixes cannot fool:
their innovations must average to zero.
"""

import math

from fleetfuse.fusion.ekf.kalman import REJECTED_BEYOND
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, dot, level_norm
from fleetfuse.fusion.model.state import STEP, AidStatus, Consistency

WINDOW_TIME = 4.0  # s
BIAS_TIME = 2.5  # s
MOST_MEAN_SQUARE = 5.0
LEAST_INSIDE = 0.6
MOST_CORRELATION = 0.5
MOST_FAILING_SECONDS = 15.0
MOST_SPEED_BIAS = 2.0  # m/s
MOST_CONSTRAINT_BIAS = 2.0  # sigmas; recorded drives reach 1.1, and a step in a bias passes 3


@kernel
def restart(tests: Consistency) -> None:
    tests.mean_square, tests.inside, tests.correlation, tests.seconds = 1.0, 0.95, 0.0, 0.0
    tests.last, tests.bias, tests.failing_seconds = ZERO, ZERO, 0.0


@kernel
def sigmas(status: AidStatus) -> float:
    size = status.innovation / math.sqrt(status.variance)
    return min(max(size, -REJECTED_BEYOND), REJECTED_BEYOND)


@kernel
def observe(tests: Consistency, north: AidStatus, east: AidStatus, interval: float) -> None:
    now, share = Vec(sigmas(north), sigmas(east), 0.0), min(interval / WINDOW_TIME, 0.3)
    inside = 0.5 * ((abs(now.x) <= 2.0) + (abs(now.y) <= 2.0))
    likeness = dot(now, tests.last) / (level_norm(now) * level_norm(tests.last) + 1e-9)
    tests.mean_square += (0.5 * dot(now, now) - tests.mean_square) * share
    tests.inside += (inside - tests.inside) * share
    tests.correlation += (likeness - tests.correlation) * share
    tests.last, tests.seconds = now, tests.seconds + interval
    too_large = tests.mean_square > MOST_MEAN_SQUARE and tests.inside < LEAST_INSIDE
    failing = too_large and tests.correlation > MOST_CORRELATION
    tests.failing_seconds = tests.failing_seconds + interval if failing else 0.0


@kernel
def observe_speed(tests: Consistency, innovation: float, interval: float) -> None:
    along, sideslip, lift = tests.bias
    along += (clip(innovation, -4.0, 4.0) - along) * min(interval / WINDOW_TIME, 0.3)
    tests.bias = Vec(along, sideslip, lift)


@kernel
def observe_constraints(tests: Consistency, sideslip: AidStatus, lift: AidStatus) -> None:
    now = Vec(tests.bias.x, sigmas(sideslip), sigmas(lift))
    tests.bias += (now - tests.bias) * (STEP / BIAS_TIME)


@kernel
def has_failed(tests: Consistency) -> bool:
    """A receiver in a canyon fails the tests too, but neither by this much nor for this long."""
    gross = tests.failing_seconds > 0.0 and abs(tests.bias.x) > MOST_SPEED_BIAS
    return gross or tests.failing_seconds > MOST_FAILING_SECONDS


@kernel
def breaks_constraints(tests: Consistency) -> bool:
    return max(abs(tests.bias.y), abs(tests.bias.z)) > MOST_CONSTRAINT_BIAS
