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
    power,
)
from fleetfuse.fusion.study.tracking.strength import Strength

FALSE_ALARMS = 1e-6  # for each search: so rare that the simulation can leave them out
MISSED = 2.0  # a search that finds this many times the prompt's power has the better cell
NOISE_SIGMAS = 3.0  # within which a discriminator's mean is put down to noise


class Measurement(NamedTuple):
    """Measured less predicted, with two kinds of error.

    The variance is that of noise, and infinite where there is no signal. The slack is what a
    search's grid or a discriminator's bend can add to that.
    """

    code: Floats  # m
    rate: Floats  # m/s
    code_variance: Floats
    rate_variance: Floats
    code_slack: Floats
    rate_slack: Floats
    snr: Floats  # over one bit
    acquired: Flags  # whether it comes from a search


def search_threshold(bits: int) -> float:
    """The mean power that noise alone hardly ever reaches in any cell."""
    cells = (2 * CODE_CELLS + 1) * (2 * RATE_CELLS + 1)
    return float(gammainccinv(bits, FALSE_ALARMS / cells) / bits)


def _beyond_noise(error: Floats, variance: Floats) -> Floats:
    size: Floats = np.sqrt(np.maximum(error**2 - NOISE_SIGMAS**2 * variance, 0))
    return size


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
        # If a signal is cut off within the step, its loops wander through the bits that are left.
        weights = power(outputs.prompt)
        weights /= weights.sum(axis=0)
        code = ((replicas.code - predicted.code) * weights).sum(axis=0) + code_error
        rate = ((replicas.rate - predicted.rate) * weights).sum(axis=0) + rate_error
        code_variance = np.where(present, discriminators.code_variance(snr) / bits, np.inf)
        rate_variance = np.where(present, discriminators.rate_variance(snr) / bits, np.inf)
        # A prompt off the peak makes the signal seem weaker, so a large error is overstated.
        code_slack = 2 * _beyond_noise(code_error, code_variance) ** 2 / CHIP
        turn = _beyond_noise(rate_error, rate_variance) / discriminators.RATE_PER_RADIAN
        rate_slack = turn**3 / 12 * discriminators.RATE_PER_RADIAN  # as 2 tan(x / 2) exceeds x

        peak = correlators.search(predicted)
        acquired = (peak.power > search_threshold(bits)) & (peak.power - 1 > MISSED * snr)
        return Measurement(
            code=np.where(acquired, peak.code_offset, code),
            rate=np.where(acquired, peak.rate_offset, rate),
            code_variance=np.where(acquired, 0.0, code_variance),
            rate_variance=np.where(acquired, 0.0, rate_variance),
            # With more slack than a search has, the filter could excuse any error of its own.
            code_slack=np.where(acquired, np.inf, code_slack).clip(max=CODE_CELL / 2),
            rate_slack=np.where(acquired, np.inf, rate_slack).clip(max=RATE_CELL / 2),
            snr=np.where(acquired, peak.power - 1, snr),
            acquired=acquired,
        )
