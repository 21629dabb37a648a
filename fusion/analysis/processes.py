"""Noise as a spectrum, as an autoregression, and as a Gauss-Markov process."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from fleetfuse.fusion.model.samples import Samples

BANDS_PER_DECADE = 10
HIGHEST_ORDER = 30
SAMPLES_PER_COEFFICIENT = 10  # at least, or an autoregression fits the noise
FEWEST_MEANS = 20  # of a second each, for an autocovariance of five lags
CHANCE_SIGMAS = 3  # that white noise's autocovariance stays within


class Autoregression(NamedTuple):
    """x[k] = Σ coefficients[i] · x[k − 1 − i] + white noise of this sigma."""

    coefficients: Samples
    sigma: float


class GaussMarkov(NamedTuple):
    sigma: float
    seconds: float  # correlation time


def spectrum(rates: Samples, step: float) -> tuple[Samples, Samples]:
    """Frequencies and the one-sided density, averaged over bands that widen with frequency."""
    frequency, density = (each[1:-1] for each in signal.periodogram(rates, 1 / step))
    band = np.floor(np.log10(frequency / frequency[0]) * BANDS_PER_DECADE).astype(int)
    count = np.bincount(band)
    frequency, density = (np.bincount(band, v)[count > 0] for v in (frequency, density))
    return frequency / count[count > 0], density / count[count > 0]


def autocovariance(values: Samples, lags: int) -> Samples:
    size = fft.next_fast_len(len(values) + lags)
    power = np.abs(fft.rfft(values - values.mean(), size)) ** 2
    covariance: Samples = fft.irfft(power, size)[: lags + 1] / len(values)
    return covariance


def autoregression(rates: Samples) -> Autoregression:
    """By the Yule-Walker equations, at the order that Schwarz's criterion prefers."""
    count, highest = len(rates), min(HIGHEST_ORDER, len(rates) // SAMPLES_PER_COEFFICIENT)
    covariance = autocovariance(rates, highest)
    models = [Autoregression(np.zeros(0), math.sqrt(covariance[0]))]
    if covariance[0] == 0:
        return models[0]
    for order in range(1, highest + 1):
        coefficients = linalg.solve_toeplitz(covariance[:order], covariance[1 : order + 1])
        variance = covariance[0] - coefficients @ covariance[1 : order + 1]
        models.append(Autoregression(coefficients, math.sqrt(max(variance, 1e-300))))
    return min(
        models, key=lambda m: 2 * count * math.log(m.sigma) + len(m.coefficients) * math.log(count)
    )


def gauss_markov(rates: Samples, step: float) -> GaussMarkov | None:
    """The slow part, from means over a second. Lag zero is left out: it holds the white noise."""
    size = max(round(1 / step), 1)
    means = rates[: len(rates) // size * size].reshape(-1, size).mean(axis=1)
    if len(means) < FEWEST_MEANS:
        return None
    covariance = autocovariance(means, len(means) // 4)
    chance = CHANCE_SIGMAS * covariance[0] / math.sqrt(len(means))
    count = int(np.argmin(np.append(covariance[1:] > covariance[1] / math.e, False)))
    if covariance[1] <= chance or count < 2:
        return None
    lags = np.arange(1, count + 1) * size * step
    slope, level = np.polyfit(lags, np.log(covariance[1 : count + 1]), 1)
    return GaussMarkov(math.exp(level / 2), -1 / slope) if slope < 0 else None
