"""The jitter of the simulated tracking loops, and the weakest signals that each receiver holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.pages import publish, table
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.grades import GRADES
from fleetfuse.fusion.study.tracking.correlators import signal_to_noise
from fleetfuse.fusion.study.tracking.jitter import simulated_jitter, textbook_jitter
from fleetfuse.fusion.study.tracking.loops import PLL_FROM
from fleetfuse.fusion.study.tracking.margins import ABSENT, lock_threshold, shares_in_lock
from fleetfuse.fusion.study.tracking.receivers import RECEIVERS
from fleetfuse.fusion.study.tracking.steering import ORDINARY, OrdinaryLoops

PAGE = "tracking.md"
JITTER_LEVELS = np.array([20.0, 25.0, 30.0, 35.0, 40.0, 45.0])  # dB-Hz
JITTER_CHANNELS, JITTER_SECONDS = 200, 120
LEVELS = np.array([*range(20, 2, -1), ABSENT])  # dB-Hz
SHOWN_LEVELS = (18, 16, 14, 12, 10, 8, 6, 4, ABSENT)
SEEDS = range(10, 18)  # the bandwidths were chosen on others
IMUS = ("tactical", "consumer")
# The best that unaided loops did on these drives. A narrower FLL loses the car in corners.
NARROWED = partial(OrdinaryLoops, design=replace(ORDINARY, dll=0.05, fll=0.25))
COMPARED = {"ordinary loops": OrdinaryLoops, "narrowed loops": NARROWED, **RECEIVERS}


def jitter_table() -> str:
    rng = np.random.default_rng(0)
    found = simulated_jitter(ORDINARY, JITTER_LEVELS, JITTER_CHANNELS, JITTER_SECONDS, rng)
    expected = textbook_jitter(ORDINARY, JITTER_LEVELS)
    has_pll = signal_to_noise(JITTER_LEVELS) >= PLL_FROM

    def cells(sigmas: Floats, shown: np.ndarray | bool = True) -> list[str]:
        return np.where(shown, [f"{sigma:#.3g}" for sigma in sigmas], "FLL").tolist()

    rows = [
        ["DLL, simulated, m", *cells(found.code)],
        ["DLL, formula, m", *cells(expected.code)],
        ["PLL, simulated, °", *cells(found.carrier, has_pll)],
        ["PLL, formula, °", *cells(expected.carrier, has_pll)],
    ]
    return table(["C/N0, dB-Hz", *(f"{level:.0f}" for level in JITTER_LEVELS)], rows)


def margin_table(shares: dict[str, Floats]) -> str:
    """`shares` are (drives, grades, levels)."""
    thresholds = {name: lock_threshold(LEVELS, each.mean(axis=0)) for name, each in shares.items()}
    rows = []
    for grade, imu in enumerate(IMUS):
        for name, threshold in thresholds.items():
            worst = lock_threshold(LEVELS, shares[name][:, grade]).max()
            margin = thresholds["ordinary loops"][grade] - threshold[grade]
            rows.append([imu, name, *(f"{each:.0f}" for each in (threshold[grade], worst, margin))])
    return table(["IMU", "Receiver", "Threshold, dB-Hz", "On the worst drive", "Margin, dB"], rows)


def share_table(shares: dict[str, Floats]) -> str:
    shown = np.isin(LEVELS, SHOWN_LEVELS)
    rows = [
        [imu, name, *(f"{100 * share:.0f}" for share in each[:, grade, shown].mean(axis=0))]
        for grade, imu in enumerate(IMUS)
        for name, each in shares.items()
    ]
    return table(["IMU", "Receiver", *map(str, SHOWN_LEVELS[:-1]), "No signal"], rows)


def main() -> None:
    publish(PAGE, "jitter", jitter_table())
    grades = [GRADES[name] for name in IMUS]
    drives = [shares_in_lock(seed, grades, LEVELS, COMPARED) for seed in SEEDS]
    shares = {name: np.array([drive[name] for drive in drives]) for name in COMPARED}
    publish(PAGE, "margins", margin_table(shares))
    publish(PAGE, "shares", share_table(shares))


if __name__ == "__main__":
    main()
