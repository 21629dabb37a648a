"""The GPS week rollover: a receiver with old firmware dates its fixes 1024 weeks early.

A vehicle's first fix sets its *era*. A sample of any sensor that is a whole number of eras from the
vehicle's others is moved to them, so that there is one track and not two.
"""

import numpy as np

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.model.samples import Samples

DAY_US = 86_400_000_000
ERA_US = 1024 * 7 * DAY_US
TOLERANCE_US = 30 * DAY_US  # for which a vehicle may have been off, or that a file may span
MOST_ERAS = 2  # there have been no more


@kernel
def is_misdated(stamp_us: int, reference_us: int) -> bool:
    apart_us = abs(stamp_us - reference_us) + TOLERANCE_US
    return ERA_US <= apart_us < (MOST_ERAS + 1) * ERA_US and apart_us % ERA_US < 2 * TOLERANCE_US


def redated(samples: Samples, reference_us: int) -> Samples:
    """A copy, in which each misdated sample is moved to the era of the reference."""
    moved, apart_us = samples.copy(), samples["time_us"] - reference_us
    eras = (apart_us + ERA_US // 2) // ERA_US
    is_whole = (np.abs(apart_us - eras * ERA_US) <= TOLERANCE_US) & (np.abs(eras) <= MOST_ERAS)
    moved["time_us"] -= eras * is_whole * ERA_US
    return moved
