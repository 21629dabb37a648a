"""The overlapping Allan deviation, and the five noise terms that make it up."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fleetfuse.fusion.model.samples import Samples

POINTS_PER_DECADE = 6
FEWEST_CLUSTERS = 4
MODEL_ERROR = 0.01  # share of the deviation, that no number of clusters removes
FIT_ITERATIONS = 5  # of reweighting by the fitted variance


class Curve(NamedTuple):
    tau: Samples  # s
    deviation: Samples
    error: Samples  # one sigma, as a share of the deviation


class Terms(NamedTuple):
    """Q, N, B, K and R, for a rate in some unit u."""

    quantisation: float  # u·s
    random_walk: float  # u·√s
    bias_instability: float  # u
    rate_random_walk: float  # u/√s
    ramp: float  # u/s

    def deviation(self, tau: Samples) -> Samples:
        total: Samples = np.sqrt(_shapes(tau) @ np.square(self))
        return total


def _shapes(tau: Samples) -> Samples:
    """The Allan variance of each term at unit strength."""
    flat = np.full_like(tau, 2 * math.log(2) / math.pi)
    return np.column_stack([3 / tau**2, 1 / tau, flat, tau / 3, tau**2 / 2])


def allan_deviation(rates: Samples, step: float, sizes: Samples | None = None) -> Curve:
    """The overlapping Allan deviation. `sizes` are the numbers of samples in a cluster."""
    if sizes is None:
        decades = math.log10(len(rates) / FEWEST_CLUSTERS)
        sizes = np.unique(np.logspace(0, decades, round(decades * POINTS_PER_DECADE)).astype(int))
    angle = np.concatenate([[0.0], np.cumsum(rates - rates.mean())])
    variances = []
    for size in sizes:
        sums = angle[size:] - angle[:-size]
        change = sums[size:] - sums[:-size]
        variances.append(np.einsum("i,i", change, change) / len(change) / (2 * size**2))
    return Curve(sizes * step, np.sqrt(variances), 1 / np.sqrt(2 * (len(rates) / sizes - 1)))


def fit_terms(curve: Curve) -> Terms:
    """Fit the five terms, weighted by the fitted variance: the measured one favours low points."""
    shapes, variance = _shapes(curve.tau), curve.deviation**2
    if not variance.all():
        return Terms(0, 0, 0, 0, 0)
    # No real sensor follows the model to better than a per cent, however many clusters there are.
    expected, error = variance, np.hypot(curve.error, MODEL_ERROR)
    for _ in range(FIT_ITERATIONS):
        weighted = shapes / (expected * error)[:, None]
        size = np.linalg.norm(weighted, axis=0)
        strengths = nnls(weighted / size, variance / (expected * error))[0] / size
        expected = shapes @ strengths
    return Terms(*np.sqrt(strengths).tolist())
