"""From correlator outputs to a replica's errors, true minus replica, and the noise of these.

`snr` is the signal's power over one bit, as the receiver estimates it.
"""

import math

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking.correlators import (
    BIT,
    CHIP,
    SPACING,
    WAVELENGTH,
    Outputs,
    Phasors,
    power,
)

RADIAN = WAVELENGTH / (2 * math.pi)  # m of carrier
RATE_PER_RADIAN = RADIAN / (BIT / 2)  # m/s that turn the phase by a radian from half to half


def code_error(outputs: Outputs, snr: Floats) -> Floats:
    """Early-minus-late power, in m."""
    return (power(outputs.late) - power(outputs.early)) * (CHIP / (2 * (2 - SPACING))) / snr


def code_variance(snr: Floats) -> Floats:
    """Of one bit's `code_error`."""
    squaring_loss = 1 + 2 / ((2 - SPACING) * snr)
    return CHIP**2 * SPACING / (4 * snr) * squaring_loss


def rate_error(outputs: Outputs, snr: Floats) -> Floats:
    """The cross product of the prompt's two halves, in m/s."""
    return (outputs.first_half.conj() * outputs.second_half).imag * (4 * RATE_PER_RADIAN) / snr


def rate_variance(snr: Floats) -> Floats:
    """Of one bit's `rate_error`."""
    squaring_loss = 1 + 1 / snr
    return RATE_PER_RADIAN**2 * 2 / snr * squaring_loss


def phase_error(prompt: Phasors) -> Floats:
    """Costas's arctangent, which data bits do not upset, in m."""
    return np.arctan(prompt.imag / prompt.real) * RADIAN
