"""From a filter step's correlator outputs to one range and one range rate for each signal.

This is the non-coherent prefilter of Groves 14.3.3.2: the mean of the discriminators, weighted
by the estimated C/N0. A search stands in for it where the replica has missed the signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking import discriminators
from fleetfuse.fusion.study.tracking.correlators import (
    CHIP,
    CODE_CELL,
    CODE_CELLS,
    RATE_CELL,
    RATE_CELLS,
    Correlators,
    Flags,
    Outputs,
    Replicas,
)
from fleetfuse.fusion.study.tracking.strength import Strength

FALSE_ALARMS = 1e-6  # for each search: so rare that the simulation can leave them out
MISSED = 2.0  # a search that finds this many times the prompt's power has the better cell
NOISE_SIGMAS = 3.0  # within which a discriminator's mean is put down to noise


class Measurement(NamedTuple):
    """Measured less predicted, and its variance, which is infinite where there is no signal."""

    code: Floats  # m
    rate: Floats  # m/s
    code_variance: Floats
    rate_variance: Floats
    snr: Floats  # over one bit
    acquired: Flags  # whether it comes from a search


def search_threshold(bits: int) -> float:
    """The mean power that noise alone hardly ever reaches in any cell."""
    cells = (2 * CODE_CELLS + 1) * (2 * RATE_CELLS + 1)
    return float(gammainccinv(bits, FALSE_ALARMS / cells) / bits)


def _nonlinearity(error: Floats, variance: Floats) -> Floats:
    """The variance from a prompt that is off the peak, and so makes the signal seem weaker."""
    squared: Floats = np.maximum(error**2 - NOISE_SIGMAS**2 * variance, 0)
    return (2 * squared / CHIP) ** 2


class Prefilter:
    def __init__(self, channels: tuple[int, ...]) -> None:
        self._strength = Strength(channels)

    def measure(
        self, correlators: Correlators, outputs: Outputs, replicas: Replicas, predicted: Replicas
    ) -> Measurement:
        """`outputs` are those for `replicas`. The search is centred on `predicted`."""
        self._strength.update(outputs)
        snr, present, bits = self._strength.snr, self._strength.present, len(correlators)
        code_error = discriminators.code_error(outputs, snr).mean(axis=0)
        rate_error = discriminators.rate_error(outputs, snr).mean(axis=0)
        code = (replicas.code - predicted.code).mean(axis=0) + code_error
        rate = (replicas.rate - predicted.rate).mean(axis=0) + rate_error
        code_variance = np.where(present, discriminators.code_variance(snr) / bits, np.inf)
        code_variance += _nonlinearity(code_error, code_variance)
        rate_variance = np.where(present, discriminators.rate_variance(snr) / bits, np.inf)

        peak = correlators.search(predicted)
        acquired = (peak.power > search_threshold(bits)) & (peak.power - 1 > MISSED * snr)
        return Measurement(
            code=np.where(acquired, peak.code_offset, code),
            rate=np.where(acquired, peak.rate_offset, rate),
            # Half a cell, not the cell over √12: all signals share the clock's part of the error.
            code_variance=np.where(acquired, (CODE_CELL / 2) ** 2, code_variance),
            rate_variance=np.where(acquired, (RATE_CELL / 2) ** 2, rate_variance),
            snr=np.where(acquired, peak.power - 1, snr),
            acquired=acquired,
        )
