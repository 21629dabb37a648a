"""One epoch's signals: their residuals, their noise, and the channel that follows each."""

import math
from typing import Annotated

from fleetfuse.fusion.carrier.differences import Equations
from fleetfuse.fusion.carrier.integers import Problem
from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.gnss.single_point import (
    LINE_OF_SIGHT,
    LOWEST_SINE,
    RANGE,
    USUAL_CN0,
    VARIANCE,
    WEIGHT,
)
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Ints, block
from fleetfuse.fusion.model.antennas import CHANNELS, Carrier
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.state import Step

PHASE_SIGMA = 0.004  # m, of multipath and air at two receivers: overhead, and again over the sine
LOOP_BANDWIDTH = 15.0  # Hz, of a receiver's phase lock loop, which sets its thermal noise
MULTIPATH_TIME = 10.0  # s for which a code errs alike
NO_CHANNEL = -1


class Epoch(Record):
    """What is worked on in one epoch. Every array has an element for each signal."""

    time_us: int
    codes: Equations
    phases: Equations  # with the whole ambiguity in their residuals; no weight if there is none
    changes: Equations  # the phases less the ambiguities that were held
    ranges: Equations  # the phases less whole ambiguities
    wavelengths: Annotated[Floats, CHANNELS]
    names: Annotated[Ints, CHANNELS]
    channels: Annotated[Ints, CHANNELS]  # of `Carrier`
    references: Annotated[Ints, CHANNELS]  # against which each is differenced for fixing
    problem: Problem
    misfit: float  # the mean square in sigmas of the last integers that stood out; else zero


@kernel
def name_of(signal: Sample) -> int:
    name = int(signal.frequency * 1e-6 + 0.5) << 8 | signal.system
    for letter in signal.number:
        name = name * 131 + letter
    return int(name)


@kernel
def phase_variance(sine: float, cn0: float, wavelength: float) -> float:
    thermal = (wavelength / math.tau) ** 2 * LOOP_BANDWIDTH * 10.0 ** (-0.1 * cn0)
    return float(PHASE_SIGMA**2 * (1.0 + max(sine, LOWEST_SINE) ** -2) + 2.0 * thermal)


@kernel
def read_signals(epoch: Epoch, carrier: Carrier, step: Step, signals: Samples) -> None:
    """From the rows that `linearise_ranges` has left in the step."""
    epoch.time_us, scatter = signals[0].time_us, math.exp(carrier.scatter)
    epoch.codes.count = epoch.phases.count = min(step.satellites, CHANNELS)
    for index in range(epoch.codes.count):
        signal, linear = signals[index], step.satellite_rows[index]
        code, phase = epoch.codes.rows[index], epoch.phases.rows[index]
        epoch.names[index], epoch.wavelengths[index] = name_of(signal), LIGHT / signal.frequency
        group, is_usable = index, linear[RANGE + WEIGHT] > 0.0
        for other in range(index - 1, -1, -1):
            is_usable &= epoch.names[other] != epoch.names[index]
            has_its_band = abs(epoch.wavelengths[other] - epoch.wavelengths[index]) < 1e-6
            group = other if has_its_band and signals[other].system == signal.system else group
        code.group = phase.group = group
        code.sight = phase.sight = block(linear, LINE_OF_SIGHT)
        code.residual, code.variance = linear[RANGE], linear[RANGE + VARIANCE]
        code.weight = is_usable / code.variance
        cn0 = signal.cn0 if signal.cn0 > 0.0 else USUAL_CN0
        phase.residual = code.residual + (signal.phase - signal.pseudorange)
        phase.variance = phase_variance(-phase.sight.z, cn0, epoch.wavelengths[index]) * scatter
        phase.weight = (is_usable and math.isfinite(phase.residual)) / phase.variance
        epoch.channels[index] = NO_CHANNEL
        for channel in range(CHANNELS):
            if carrier.signals[channel] == epoch.names[index]:
                epoch.channels[index] = channel


@kernel
def discount_codes(epoch: Epoch, carrier: Carrier) -> None:
    """A code that was used a moment ago has little more to say."""
    for index in range(epoch.codes.count):
        code, channel = epoch.codes.rows[index], epoch.channels[index]
        if channel != NO_CHANNEL and code.weight > 0.0:
            seconds = max(epoch.time_us - carrier.seen_us[channel], 1) * 1e-6
            code.variance *= max(MULTIPATH_TIME / seconds, 1.0)
            code.weight = 1.0 / code.variance
