"""The three classical tests of a Kalman filter, over the last few seconds of GNSS innovations.

In a sound filter the normalised innovation squared (NIS) averages one, 95 % of the innovations lie
within two sigmas, and they are white. A filter that fails all three has an error that it is not
correcting, however slowly that grew.

The non-holonomic constraints give a fourth test, which is quicker and which bad fixes cannot fool:
their innovations must average to zero.
"""

import math

from fleetfuse.fusion.ekf.kalman import INNOVATION_GATE
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, dot, level_norm
from fleetfuse.fusion.model.state import STEP, AidStatus, Consistency

WINDOW_TIME = 4.0  # s
BIAS_TIME = 2.5  # s
MOST_NIS = 5.0
LEAST_INSIDE = 0.6
MOST_CORRELATION = 0.5
MOST_FAILING_SECONDS = 15.0
MOST_SPEED_BIAS = 2.0  # m/s
MOST_CONSTRAINT_BIAS = 2.0  # sigmas; recorded drives reach 1.1, and a step in a bias passes 3
IGNORED_LOOSENING = 1.0  # as a logarithm; only an IMU that sways needs more
INSIDE_SIGMAS = 2.0  # the bound of the second test
EXPECTED_INSIDE = 0.95  # the share of a Gaussian within that bound
MOST_SHARE = 0.3  # of one fix in a running mean, so that a slow receiver is still averaged
LEAST_PRODUCT = 1e-9  # squared sigmas; avoids dividing by zero
MOST_SPEED_INNOVATION = 4.0  # m/s; limits what one outlier adds to the mean


@kernel
def restart(tests: Consistency) -> None:
    tests.mean_square, tests.inside = 1.0, EXPECTED_INSIDE
    tests.correlation = tests.seconds = 0.0
    tests.last, tests.bias, tests.failing_seconds = ZERO, ZERO, 0.0


@kernel
def sigmas(status: AidStatus) -> float:
    size = status.innovation / math.sqrt(status.variance)
    return min(max(size, -INNOVATION_GATE), INNOVATION_GATE)


@kernel
def observe(tests: Consistency, north: AidStatus, east: AidStatus, interval: float) -> None:
    now, share = Vec(sigmas(north), sigmas(east), 0.0), min(interval / WINDOW_TIME, MOST_SHARE)
    inside = 0.5 * ((abs(now.x) <= INSIDE_SIGMAS) + (abs(now.y) <= INSIDE_SIGMAS))
    cosine = dot(now, tests.last) / (level_norm(now) * level_norm(tests.last) + LEAST_PRODUCT)
    tests.mean_square += (0.5 * dot(now, now) - tests.mean_square) * share
    tests.inside += (inside - tests.inside) * share
    tests.correlation += (cosine - tests.correlation) * share
    tests.last, tests.seconds = now, tests.seconds + interval
    too_large = tests.mean_square > MOST_NIS and tests.inside < LEAST_INSIDE
    failing = too_large and tests.correlation > MOST_CORRELATION
    tests.failing_seconds = tests.failing_seconds + interval if failing else 0.0


@kernel
def observe_speed(tests: Consistency, innovation: float, interval: float) -> None:
    along, sideslip, lift = tests.bias
    limited = clip(innovation, -MOST_SPEED_INNOVATION, MOST_SPEED_INNOVATION)
    along += (limited - along) * min(interval / WINDOW_TIME, MOST_SHARE)
    tests.bias = Vec(along, sideslip, lift)


@kernel
def observe_constraints(tests: Consistency, sideslip: AidStatus, lift: AidStatus) -> None:
    now = Vec(tests.bias.x, sigmas(sideslip), sigmas(lift))
    tests.bias += (now - tests.bias) * (STEP / BIAS_TIME)


@kernel
def has_failed(tests: Consistency) -> bool:
    """Have the tests failed grossly or for long? An urban canyon fails them mildly and briefly."""
    gross = tests.failing_seconds > 0.0 and abs(tests.bias.x) > MOST_SPEED_BIAS
    return gross or tests.failing_seconds > MOST_FAILING_SECONDS


@kernel
def breaks_constraints(tests: Consistency, loosening: Vec) -> bool:
    """`loosening` is the learned factor on their variance, which must not hide a step in a bias."""
    sideslip = abs(tests.bias.y) * math.exp(0.5 * min(loosening.y, IGNORED_LOOSENING))
    lift = abs(tests.bias.z) * math.exp(0.5 * min(loosening.z, IGNORED_LOOSENING))
    return max(sideslip, lift) > MOST_CONSTRAINT_BIAS
