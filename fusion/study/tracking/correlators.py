"""The outputs of a GPS L1 C/A receiver's correlators, from the errors of its replicas.

This is all that a receiver learns of the true signal. Code and carrier are both in metres of
pseudorange. Outputs are I + jQ, scaled so that the noise over one data bit has a power of one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.jit.vectors import Floats

Phasors = NDArray[np.complex128]
Flags = NDArray[np.bool_]

CHIP = LIGHT / 1.023e6  # m
WAVELENGTH = LIGHT / 1_575.42e6  # m
BIT = 0.02  # s: the longest coherent sum that unknown data bits allow
SPACING = 1.0  # chips from early to late: the widest pull-in range, which suits weak signals

# Of early, late, and the prompt's two halves. Replicas share noise as far as they overlap.
_SHARED = (1 - SPACING / 2) / 2
NOISE_COVARIANCE = np.array(
    [
        [1.0, 1 - SPACING, _SHARED, _SHARED],
        [1 - SPACING, 1.0, _SHARED, _SHARED],
        [_SHARED, _SHARED, 0.5, 0.0],
        [_SHARED, _SHARED, 0.0, 0.5],
    ]
)
_NOISE_FACTOR = np.linalg.cholesky(NOISE_COVARIANCE / 2)  # I and Q each have half the power
_DELAYS = np.array([-SPACING / 2, 0.0, SPACING / 2])  # chips, of early, prompt and late
_TINY = np.finfo(float).tiny

CODE_CELL, RATE_CELL = CHIP / 2, WAVELENGTH / (2 * BIT)  # m and m/s: the usual grid of a search
# Either way from the centre: 4.7 km and 95 m/s, more than a road vehicle can be wrong by.
CODE_CELLS, RATE_CELLS = 32, 20


class Signals(NamedTuple):
    """The true signals' means over each of a run of data bits, which is the first axis."""

    code: Floats  # m
    carrier: Floats  # m
    rate: Floats  # m/s
    cn0: Floats  # dB-Hz


class Outputs(NamedTuple):
    """The prompt is summed over each half of the bit, to show frequency whatever the bit's sign."""

    early: Phasors
    late: Phasors
    first_half: Phasors
    second_half: Phasors

    @property
    def prompt(self) -> Phasors:
        return self.first_half + self.second_half


class Replicas(NamedTuple):
    """Where a receiver takes each signal to be in the middle of each bit."""

    code: Floats  # m
    rate: Floats  # m/s


class Peak(NamedTuple):
    """The cell of a search that the signal is in."""

    power: Floats  # the mean over the bits
    code_offset: Floats  # m from the centre of the search
    rate_offset: Floats  # m/s


def signal_to_noise(cn0: Floats) -> Floats:
    """The signal's power over one bit, from C/N0 in dB-Hz."""
    return BIT * 10 ** (cn0 / 10)


def power(phasors: Phasors) -> Floats:
    return phasors.real**2 + phasors.imag**2


def _triangle(chips: Floats) -> Floats:
    overlap: Floats = np.maximum(1 - np.abs(chips), 0.0)
    return overlap


def _sinc(angle: Floats) -> Floats:
    """Several times faster than numpy's on small arrays."""
    angle = np.abs(angle) + _TINY
    return np.sin(angle) / angle


class Correlators:
    """What many channels receive during a run of data bits."""

    def __init__(self, signals: Signals, rng: np.random.Generator) -> None:
        shape = signals.code.shape
        self._signals, self._rng = signals, rng
        data = 2 * rng.integers(2, size=shape) - 1
        self._amplitude = np.sqrt(signal_to_noise(signals.cn0)) * data
        white = rng.standard_normal((len(_NOISE_FACTOR), 2 * math.prod(shape)))
        self._noise = (_NOISE_FACTOR @ white).view(np.complex128).reshape(-1, *shape)

    def __len__(self) -> int:
        return len(self._amplitude)

    def correlate(self, bits: int | slice, code: Floats, carrier: Floats, rate: Floats) -> Outputs:
        """Correlate with replicas that have this code and carrier phase in the middle of a bit."""
        signals = self._signals
        overlap = _triangle(np.subtract.outer(_DELAYS, (signals.code[bits] - code) / CHIP))
        # The phase error of each half is this far from that of the whole bit.
        turn = (signals.rate[bits] - rate) * (math.pi * BIT / 2 / WAVELENGTH)
        phase = np.exp((signals.carrier[bits] - carrier) * (2j * math.pi / WAVELENGTH))
        signal = phase * (self._amplitude[bits] * _sinc(turn))
        ahead = np.exp(1j * turn)
        whole, half = signal * ahead.real, signal * (overlap[1] / 2)
        noise = self._noise[:, bits]
        return Outputs(
            noise[0] + whole * overlap[0],
            noise[1] + whole * overlap[2],
            noise[2] + half * ahead.conj(),
            noise[3] + half * ahead,
        )

    def search(self, centre: Replicas) -> Peak:
        """Sum the power of all bits in a grid of cells around these replicas.

        Only the cell nearest to the signal is simulated, so there are no false alarms.
        """
        code_error, rate_error = self._signals.code - centre.code, self._signals.rate - centre.rate
        code_cell = np.round(code_error.mean(axis=0) / CODE_CELL).clip(-CODE_CELLS, CODE_CELLS)
        rate_cell = np.round(rate_error.mean(axis=0) / RATE_CELL).clip(-RATE_CELLS, RATE_CELLS)
        code_offset, rate_offset = code_cell * CODE_CELL, rate_cell * RATE_CELL
        kept = _triangle((code_error - code_offset) / CHIP)
        kept *= _sinc((rate_error - rate_offset) * (math.pi * BIT / WAVELENGTH))
        energy = np.sum((self._amplitude * kept) ** 2, axis=0)
        degrees = 2 * len(self)
        total = self._rng.noncentral_chisquare(degrees, 2 * energy)
        return Peak(total / degrees, code_offset, rate_offset)
