"""The weakest signals on which each receiver keeps code lock."""

from collections.abc import Sequence

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.grades import Grade, simulate_imus
from fleetfuse.fusion.study.scenario import Sky, Stretch, build_scenario
from fleetfuse.fusion.study.tracking.receivers import RECEIVERS, Receivers, run_receivers

SETTLING_SECONDS = 80  # under open sky, in which the filter calibrates the IMU
FADING_SECONDS = 20
# Long enough that coasting fails: with no signal, the clock alone drifts by two chips.
HOLD_SECONDS = 300
HELD = 0.95  # the least share of the time and the satellites for which lock counts as kept
ABSENT = -100.0  # dB-Hz: a level that shows how much of the lock is mere coasting


def shares_in_lock(
    seed: int,
    grades: Sequence[Grade],
    levels: Floats,
    receivers: Receivers = RECEIVERS,
    hold_seconds: int = HOLD_SECONDS,
) -> dict[str, Floats]:
    """On a drive in which all signals fade to one C/N0 and stay there, (grades, levels)."""
    faded = SETTLING_SECONDS + FADING_SECONDS
    scenario = build_scenario(seed, stretches=[Stretch(Sky.OPEN, 0, faded + hold_seconds)])
    fading = np.interp(scenario.times, [SETTLING_SECONDS, faded], [0, 1])[:, None, None]
    level_of_row = np.tile(levels, len(grades))[:, None]
    cn0 = (1 - fading) * scenario.cn0[:, None] + fading * level_of_row
    results = run_receivers(scenario, simulate_imus(scenario, grades, len(levels)), cn0, receivers)
    return {
        name: result.on_code[result.times > faded].mean(axis=(0, 2)).reshape(len(grades), -1)
        for name, result in results.items()
    }


def lock_threshold(levels: Floats, shares: Floats) -> Floats:
    """The lowest level that is held along with all above it, or infinity if the highest is not.

    `levels` fall along the last axis of `shares`.
    """
    unbroken = np.logical_and.accumulate(shares >= HELD, axis=-1)
    threshold: Floats = np.where(unbroken, levels, np.inf).min(axis=-1)
    return threshold
