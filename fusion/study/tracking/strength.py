"""A receiver's estimate of each signal's strength, from the power in its prompt correlator."""

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking.correlators import Flags, Outputs, power

WINDOWS = 2 ** np.arange(8)  # filter steps; the longest shows 6 dB-Hz at four sigmas
AGREEMENT = 3.0  # sigmas within which a longer window must agree with each shorter one
DETECTION = 2.0  # sigmas above the noise from which a signal counts as present


class Strength:
    """The mean power over the longest window in which it has not changed.

    A weak signal needs a minute to show, and the loss of a strong one must show at once.
    """

    def __init__(self, channels: tuple[int, ...]) -> None:
        self._totals = np.zeros((WINDOWS[-1] + 1, *channels))  # running sums, in a ring
        self._steps = 0
        self.snr: Floats = np.ones(channels)  # over one bit; never below what could be detected
        self.present: Flags = np.zeros(channels, bool)

    def update(self, outputs: Outputs) -> None:
        """Take in the bits of one filter step."""
        ring, bits = len(self._totals), len(outputs.early)
        total = self._totals[self._steps % ring] + power(outputs.prompt).mean(axis=0) - 1
        self._steps += 1
        self._totals[self._steps % ring] = total

        steps = np.minimum(WINDOWS, self._steps)
        lengths = steps.reshape(-1, *[1] * total.ndim)
        means = (total - self._totals[(self._steps - steps) % ring]) / lengths
        noise = 1 / np.sqrt(bits * lengths)
        reach = AGREEMENT * noise * np.sqrt(1 + 2 * np.maximum(means, 0))
        lowest = np.maximum.accumulate(means - reach)
        highest = np.minimum.accumulate(means + reach)
        agrees = np.logical_and.accumulate((lowest <= means) & (means <= highest))
        longest = agrees.sum(axis=0) - 1

        mean = np.take_along_axis(means, longest[None], axis=0)[0]
        detectable = DETECTION * noise.ravel()[longest]
        self.snr, self.present = np.maximum(mean, detectable), mean > detectable
