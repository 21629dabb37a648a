"""The loops' jitter from thermal noise: as simulated, and by the textbook's formulas."""

import math
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking.correlators import (
    BIT,
    CHIP,
    SPACING,
    WAVELENGTH,
    Correlators,
    Signals,
)
from fleetfuse.fusion.study.tracking.loops import Design, Loops
from fleetfuse.fusion.study.tracking.navigator import STEP, STEP_BITS
from fleetfuse.fusion.study.tracking.strength import Strength

SETTLING_TIME_CONSTANTS = 2  # of the DLL, after which its variance is within 2 % of the final one


class Jitter(NamedTuple):
    """Sigmas for each C/N0. That of the carrier means nothing where the FLL has taken over."""

    code: Floats  # m
    carrier: Floats  # degrees


def textbook_jitter(design: Design, cn0: Floats) -> Jitter:
    """Of an early-minus-late power DLL and a Costas PLL. The brackets are the squaring losses."""
    ratio = 10 ** (cn0 / 10)  # Hz
    code = design.dll * SPACING / (2 * ratio) * (1 + 2 / ((2 - SPACING) * BIT * ratio))
    carrier = design.pll / ratio * (1 + 1 / (2 * BIT * ratio))
    return Jitter(CHIP * np.sqrt(code), np.degrees(np.sqrt(carrier)))


def simulated_jitter(
    design: Design, cn0: Floats, channels: int, seconds: float, rng: np.random.Generator
) -> Jitter:
    """Over so many channels for each C/N0, at rest with a perfect clock. They estimate C/N0."""
    shape = (channels, len(cn0))
    loops, strength = Loops(design, shape), Strength(shape)
    still = np.zeros((STEP_BITS, *shape))
    settling = math.ceil(SETTLING_TIME_CONSTANTS / (4 * design.dll) / STEP)
    codes, carriers = [], []
    for _ in range(settling + round(seconds / STEP)):
        correlators = Correlators(Signals(still, still, still, cn0), rng)
        outputs, _ = loops.track(correlators, strength.snr, strength.present, still)
        strength.update(outputs)
        codes.append(loops.code.copy())
        carriers.append(loops.carrier / WAVELENGTH * 360)
    # A Costas loop is as content half a cycle away.
    phases = (np.array(carriers) + 90) % 180 - 90
    code, carrier = (np.square(each[settling:]).mean(axis=(0, 1)) for each in (codes, phases))
    return Jitter(np.sqrt(code), np.sqrt(carrier))
