"""Code and phase on two frequencies, as they are once a base station's errors are taken off."""

from collections.abc import Mapping

import numpy as np

from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import CARRIER
from fleetfuse.fusion.simulator.satellites import (
    CLOCK_DRIFT,
    RATE_NOISE,
    SATELLITES,
    earth_fixed,
    satellite_at,
    velocity_in_earth_axes,
)
from fleetfuse.fusion.simulator.sensors import gauss_markov

FREQUENCIES = {"G": (1575.42e6, 1227.6e6), "J": (1575.42e6, 1227.6e6), "E": (1575.42e6, 1207.14e6)}
OPEN_SKY = SATELLITES | {"G06": (190, 68), "G07": (280, 18), "J02": (170, 75)}
OPEN_SKY |= {"E04": (330, 72), "E05": (185, 30)}
CLEAR_CN0 = 45.0  # dB-Hz
ORBITING = np.array(
    [1500.0, -2200.0, 1200.0]
)  # m/s, about the speed of a satellite over the ground
# The errors of a clear signal from overhead. A low or weak one's are larger.
CODE_NOISE, CODE_MULTIPATH = 0.8, 0.3  # m
PHASE_NOISE, PHASE_MULTIPATH = 0.002, 0.003  # m
MULTIPATH_TIME = 15.0  # s
IONOSPHERE, IONOSPHERE_TIME = 0.005, 200.0  # m and s: what a base 5 km away leaves of it on L1
SMOOTHING_EPOCHS = 20  # over which a receiver averages the code's noise, once it has the phase
RECEIVER_BIAS = 3.0  # m, by which a receiver delays one constellation's band against another's


def _locks(is_tracked: Samples) -> tuple[Samples, Samples]:
    """For each epoch, how many locks there have been, and for how many epochs this one has held."""
    starts = is_tracked & ~np.concatenate([[False], is_tracked[:-1]])
    epochs = np.arange(len(starts))
    return starts.cumsum(), epochs + 1 - np.maximum.accumulate(epochs * starts)


def simulate_carrier(
    truth: Samples,
    seed: int = 0,
    sky: Mapping[str, tuple[float, float]] = OPEN_SKY,
    cn0: Floats | float = CLEAR_CN0,
    bands: int = 2,
) -> Samples:
    """One epoch for each row of the truth. `sky` has each satellite's azimuth and elevation.

    `cn0` may have a value for each epoch and satellite. Where that is zero the signal is lost, and
    it comes back with another ambiguity.
    """
    random, count = np.random.default_rng(seed), len(truth)
    here, velocity = earth_fixed(truth), velocity_in_earth_axes(truth)
    seconds = (truth["time_us"] - truth["time_us"][0]) / 1e6
    rate = (count - 1) / seconds[-1]
    signals = np.zeros((count, len(sky), bands), CARRIER)
    signals["time_us"], signals["range_rate"] = truth["time_us"][:, None, None], np.nan
    signals["cn0"] = np.broadcast_to(cn0, (count, len(sky)))[:, :, None]
    biases = {system: random.normal(0, RECEIVER_BIAS, (bands, 2)) for system in FREQUENCIES}
    for own, (name, angles) in zip(signals.swapaxes(0, 1), sky.items(), strict=True):
        orbiting = random.permutation(ORBITING)
        satellite = satellite_at(truth, *angles) + seconds[:, None] * orbiting
        length = np.linalg.norm(satellite - here, axis=1)
        receding = np.sum((orbiting - velocity) * (satellite - here), axis=1) / length
        own["range_rate"][:, 0] = random.normal(receding + CLOCK_DRIFT, RATE_NOISE)
        air = IONOSPHERE * gauss_markov(random, count, IONOSPHERE_TIME * rate)[:, 0]
        locks, held = _locks(own["cn0"][:, 0] > 0)
        scale = 10 ** ((CLEAR_CN0 - own["cn0"][:, 0]) / 20) / np.sqrt(np.sin(np.radians(angles[1])))
        for rows, frequency, bias in zip(
            own.T, FREQUENCIES[name[0]], biases[name[0]], strict=False
        ):
            white, slow = (
                random.standard_normal((2, count)),
                gauss_markov(random, count, MULTIPATH_TIME * rate).T,
            )
            code = CODE_NOISE * white[0] / np.sqrt(np.minimum(held, SMOOTHING_EPOCHS))
            phase = PHASE_NOISE * white[1] + PHASE_MULTIPATH * slow[1]
            cycles = random.integers(-(10**6), 10**6, count + 1)[locks]
            timed = length + CLOCK_DRIFT * seconds
            delay = air * (FREQUENCIES["G"][0] / frequency) ** 2
            rows["pseudorange"] = (
                timed + delay + bias[0] + scale * (code + CODE_MULTIPATH * slow[0])
            )
            rows["phase"] = timed - delay + bias[1] + scale * phase + cycles * LIGHT / frequency
            rows["satellite"], rows["frequency"] = name, frequency
            rows["sat_x"], rows["sat_y"], rows["sat_z"] = satellite.T
            rows["sat_vx"], rows["sat_vy"], rows["sat_vz"] = orbiting
    tracked: Samples = signals[signals["cn0"] > 0]
    return tracked
