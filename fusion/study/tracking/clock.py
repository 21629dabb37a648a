"""A receiver's temperature-compensated crystal oscillator (TCXO), as a range and a range rate."""

import math

import numpy as np

from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking.correlators import BIT

# From the Allan coefficients h₀ and h₋₂, for a deviation of 4e-10 over a second. The drift's
# density is the one in Groves 14.2.7. His 0.01 m²/s for the offset is a filter's safe bound:
# as real noise it would turn the carrier by 27° in every bit, and no PLL would hold.
OFFSET_DENSITY = LIGHT**2 * 1e-21 / 2  # m²/s
DRIFT_DENSITY = LIGHT**2 * 2e-20 * 2 * math.pi**2  # m²/s³


def transition(interval: float) -> Floats:
    """Of offset and drift."""
    return np.array([[1.0, interval], [0.0, 1.0]])


def noise(interval: float) -> Floats:
    """The covariance that offset and drift gain."""
    walk = np.array([[interval**3 / 3, interval**2 / 2], [interval**2 / 2, interval]])
    covariance: Floats = DRIFT_DENSITY * walk + np.diag([OFFSET_DENSITY * interval, 0.0])
    return covariance


def simulate_offset(bits: int, rng: np.random.Generator) -> Floats:
    """In m, at the edges of so many data bits. Offset and drift start from zero."""
    jumps, changes = np.linalg.cholesky(noise(BIT)) @ rng.standard_normal((2, bits))
    drift = np.cumsum(changes) - changes
    return np.concatenate([[0.0], np.cumsum(drift * BIT + jumps)])
