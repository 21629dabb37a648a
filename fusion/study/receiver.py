"""An ordinary receiver, once a second: which satellites it tracks, its ranges and its fixes.

Its tracking loops are not simulated. Their noise and their threshold stand in for them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.ins import apply
from fleetfuse.fusion.study.scenario import RATE_HZ, Scenario

EPOCHS = slice(None, None, RATE_HZ)  # the whole seconds among a scenario's times
WEAKEST_CN0 = 27.0  # dB-Hz, below which an unaided carrier loop loses lock
USUAL_CN0 = 45.0  # dB-Hz; the variance of tracking noise doubles with each 3 dB less
CODE_NOISE, RATE_NOISE = 0.5, 0.03  # m and m/s, at that C/N0
UNKNOWNS = 4  # of a fix: three axes and the clock
WORST_FIX_SIGMA = 30.0  # m, horizontal, beyond which the receiver gives no fix


@dataclass(frozen=True)
class Fixes:
    """Single-point solutions. Where there is none the values are NaN and the variances infinite."""

    values: Floats  # position and velocity, (epochs, runs, 6)
    variances: Floats  # (epochs, 6); honest, as if the receiver knew how bad its multipath is


@dataclass(frozen=True)
class Reception:
    tracked: NDArray[np.bool_]  # (epochs, satellites)
    range_errors: Floats  # m, (epochs, runs, satellites); without the clock
    rate_errors: Floats  # m/s
    fixes: Fixes


def tracking_noise(cn0: Floats) -> tuple[Floats, Floats]:
    """The sigmas of a range and of its rate."""
    factor = 10 ** ((USUAL_CN0 - cn0) / 20)
    return CODE_NOISE * factor, RATE_NOISE * factor


def _least_squares(directions: Floats, errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each epoch's errors along the three axes, and their variances."""
    geometry = np.column_stack([-directions, np.ones(len(directions))])
    weighted = geometry.T * weights[:, None]
    covariance = np.linalg.pinv(weighted @ geometry, hermitian=True)
    solved = apply((covariance @ weighted)[:, None], errors)
    return solved[..., :3], np.einsum("eii->ei", covariance)[:, :3]


def receive(scenario: Scenario, runs: int) -> Reception:
    cn0 = scenario.cn0[EPOCHS]
    strong = cn0 >= WEAKEST_CN0
    tracked = strong & np.vstack([strong[:1], strong[:-1]])  # it takes a second to lock again
    code_sigma, rate_sigma = tracking_noise(cn0)
    noise = [scenario.random("receiver", run).normal(size=(2, *cn0.shape)) for run in range(runs)]
    code_noise, rate_noise = np.stack(noise, axis=2)
    range_errors = np.stack([scenario.range_errors(run)[EPOCHS] for run in range(runs)], axis=1)
    range_errors += code_noise * code_sigma[:, None]
    rate_errors = rate_noise * rate_sigma[:, None]

    variance = code_sigma**2 + scenario.multipath_sigma[EPOCHS] ** 2 + scenario.lasting_sigma**2
    position = _least_squares(scenario.directions, range_errors, tracked / variance)
    velocity = _least_squares(scenario.directions, rate_errors, tracked / rate_sigma**2)
    truth = np.hstack([scenario.position, scenario.velocity])[EPOCHS, None]
    values = truth + np.concatenate([position[0], velocity[0]], axis=-1)
    variances = np.hstack([position[1], velocity[1]])
    none = (tracked.sum(axis=1) < UNKNOWNS) | (variances[:, :2].mean(axis=1) > WORST_FIX_SIGMA**2)
    values[none], variances[none] = np.nan, np.inf
    return Reception(tracked, range_errors, rate_errors, Fixes(values, variances))


def coasted(fixes: Fixes) -> Floats:
    """The position at each epoch: the last fix, carried on at its velocity."""
    epochs = np.arange(len(fixes.values))
    last = np.maximum.accumulate(np.where(np.isfinite(fixes.variances[:, 0]), epochs, 0))
    position, velocity = np.split(fixes.values[last], 2, axis=-1)
    carried: Floats = position + velocity * (epochs - last)[:, None, None]
    return carried
