"""Tracking loops, one set for each signal: a carrier-aided DLL, and a PLL with an FLL behind it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import brentq

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.tracking import discriminators
from fleetfuse.fusion.study.tracking.correlators import (
    BIT,
    WAVELENGTH,
    Correlators,
    Flags,
    Outputs,
    Replicas,
    power,
    signal_to_noise,
)

# The usual loop filters by order, as multiples of the powers of the natural frequency.
FILTERS = {1: (1.0,), 2: (math.sqrt(2), 1.0), 3: (2.4, 1.1, 1.0)}
FASTEST = 0.5 / BIT  # rad/s: a natural frequency at which all three are still stable
PLL_FROM = signal_to_noise(np.array(28.0))  # below this many dB-Hz a Costas loop slips cycles
PULL_IN_BANDWIDTH = 2.0  # Hz, of the FLL while it helps the PLL to lock
PHASE_LOCK = 0.6  # the least mean cosine of twice the phase error, which is then about 27°
FALSE_LOCK = WAVELENGTH / (4 * BIT)  # m/s: half way to where a Costas loop can also settle
NOISE_PEAK = 8.0  # a power that noise alone reaches in one bit of 3,000


@dataclass(frozen=True)
class Design:
    """Noise bandwidths in Hz. The DLL is of first order, and the PLL of third."""

    dll: float
    pll: float
    fll: float
    fll_order: int


@cache
def loop_gains(order: int, bandwidth: float) -> tuple[float, ...]:
    """The gains that give a loop updated once a bit this noise bandwidth.

    The analogue formulas would make a PLL of 15 Hz about twice as wide.
    """
    advance = np.array([[1, BIT, BIT**2 / 2], [0, 1, BIT], [0, 0, 1]])[:order, :order]

    def gains(frequency: float) -> Floats:
        return np.array([BIT * each * frequency**n for n, each in enumerate(FILTERS[order], 1)])

    def excess(frequency: float) -> float:
        forward = advance @ gains(frequency)
        closed = advance - np.outer(forward, np.eye(order)[0])
        variance = solve_discrete_lyapunov(closed, np.outer(forward, forward))[0, 0]
        return float(variance / (2 * BIT) - bandwidth)

    return tuple(gains(brentq(excess, bandwidth / 10, FASTEST)))


def _fll_gains(order: int, bandwidth: float) -> tuple[float, ...]:
    """On the rate and on the acceleration."""
    return (*loop_gains(order, bandwidth), 0.0)[:2]


class Loops:
    """The loops of many channels. Their state is that of the middle of the next bit."""

    def __init__(self, design: Design, channels: tuple[int, ...]) -> None:
        self._design = design
        self.code, self.carrier, self.rate, self.acceleration = np.zeros((4, *channels))
        self.phase_locked: Flags = np.zeros(channels, bool)

    def restart(self, channels: Flags, code: Floats, rate: Floats) -> None:
        """Put the replicas of these channels somewhere else."""
        self.code = np.where(channels, code, self.code)
        self.rate = np.where(channels, rate, self.rate)
        self.acceleration = np.where(channels, 0.0, self.acceleration)
        self.phase_locked = self.phase_locked & ~channels

    def track(
        self, correlators: Correlators, snr: Floats, closed: Flags, aiding: Floats
    ) -> tuple[Outputs, Replicas]:
        """Follow the signals through a run of bits. Channels that are not `closed` coast.

        `aiding` is the acceleration along each line of sight in each bit, as far as it is known.
        """
        dll = closed * loop_gains(1, self._design.dll)[0]
        pll, fll = self._choose_carrier_loops(snr, closed)
        shape = (len(correlators), *self.code.shape)
        outputs, replicas = np.empty((4, *shape), complex), np.empty((2, *shape))
        for bit in range(len(correlators)):
            replicas[:, bit] = self.code, self.rate
            outputs[:, bit] = now = correlators.correlate(bit, self.code, self.carrier, self.rate)
            prompt = now.prompt
            # A signal that grows at once would multiply the loops' gains until `snr` followed.
            scale = np.maximum(snr, (power(prompt) - NOISE_PEAK) / 2)
            phase_error = discriminators.phase_error(prompt)
            rate_error = discriminators.rate_error(now, scale)
            self.code += dll * discriminators.code_error(now, scale)
            self.carrier += pll[0] * phase_error
            self.rate += pll[1] * phase_error + fll[0] * rate_error
            self.acceleration += pll[2] * phase_error + fll[1] * rate_error
            self._advance(aiding[bit])
        self._detect_phase_lock(Outputs(*outputs), snr)
        return Outputs(*outputs), Replicas(*replicas)

    def _choose_carrier_loops(self, snr: Floats, closed: Flags) -> tuple[Floats, Floats]:
        """The gains of PLL and FLL: the PLL alone, both while it pulls in, or the FLL alone."""
        strong, weak = closed & (snr >= PLL_FROM), closed & (snr < PLL_FROM)
        pulling_in = strong & ~self.phase_locked
        pll = np.multiply.outer(loop_gains(3, self._design.pll), strong)
        fll = np.multiply.outer(_fll_gains(2, PULL_IN_BANDWIDTH), pulling_in)
        fll += np.multiply.outer(_fll_gains(self._design.fll_order, self._design.fll), weak)
        # An acceleration that no loop corrects any longer would carry the replica away.
        self.acceleration *= strong | (weak & (self._design.fll_order > 1))
        return pll, fll

    def _advance(self, aiding: Floats) -> None:
        change = (self.acceleration + aiding) * BIT
        distance = (self.rate + change / 2) * BIT
        self.code += distance
        self.carrier += distance
        self.rate += change

    def _detect_phase_lock(self, outputs: Outputs, snr: Floats) -> None:
        prompt = outputs.prompt
        in_phase = (prompt**2).real.sum(axis=0) > PHASE_LOCK * power(prompt).sum(axis=0)
        on_frequency = np.abs(discriminators.rate_error(outputs, snr).mean(axis=0)) < FALSE_LOCK
        self.phase_locked = in_phase & on_frequency
