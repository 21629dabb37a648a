"""The INS and its error filter, with the states that ranges need (Groves 14.3.2)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study import ins
from fleetfuse.fusion.study.grades import Imus
from fleetfuse.fusion.study.scenario import MULTIPATH_SECONDS, Scenario
from fleetfuse.fusion.study.tracking import clock
from fleetfuse.fusion.study.tracking.correlators import BIT, Replicas
from fleetfuse.fusion.study.tracking.loops import PLL_FROM
from fleetfuse.fusion.study.tracking.prefilter import Measurement

STEP_BITS = 25  # between two updates of the filter
STEP = STEP_BITS * BIT  # s
INS_BITS = 5  # between two solutions of the INS; a car's speed changes evenly for that long
OFFSET, DRIFT, BIASES = 0, 1, slice(2, None)  # among the added states; each range has a bias
START_CLOCK_SIGMAS = np.array([ins.START_POSITION_SIGMA, ins.START_VELOCITY_SIGMA])
# A rate is a mean over the step, and the filter takes it for the value at the step's end.
RATE_VARIANCE = clock.DRIFT_DENSITY * STEP / 3  # m²/s²
INNOVATION_GATE = 4.0  # sigmas


class Prediction(NamedTuple):
    """What the INS and the clock's estimate expect of each signal, (bits, rows, satellites)."""

    code: Floats  # m
    rate: Floats  # m/s
    acceleration: Floats  # m/s²

    @property
    def replicas(self) -> Replicas:
        return Replicas(self.code, self.rate)


def _repeated(imus: Imus, count: int) -> Imus:
    force, rate = (np.tile(readings, (1, count, 1)) for readings in (imus.force, imus.rate))
    return replace(imus, grades=imus.grades * count, runs=imus.runs * count, force=force, rate=rate)


def _in_each_bit(solutions: Floats) -> Floats:
    """Interpolate from the solutions of one step to the middles of its bits."""
    middles = (np.arange(STEP_BITS)[:, None] + 0.5) / INS_BITS
    weights = np.maximum(1 - np.abs(middles - np.arange(len(solutions))), 0)
    return np.tensordot(weights, solutions, axes=1)


class Navigator:
    """A closed-loop filter for each row of `imus`, and all of them `copies` times over."""

    def __init__(self, scenario: Scenario, imus: Imus, copies: int) -> None:
        imus = _repeated(ins.coarsened(imus, INS_BITS), copies)
        self._directions = scenario.directions
        self._filter = ins.ErrorFilter(scenario.frame, imus, *ins.aligned_start(scenario, imus))
        satellites = len(scenario.directions)
        sigmas = np.concatenate([START_CLOCK_SIGMAS, scenario.lasting_sigma])
        values = np.zeros((len(imus.runs), len(sigmas)))
        starts = (scenario.random("clock start", run) for run in imus.runs)
        values[:, : BIASES.start] = [rng.normal(0, START_CLOCK_SIGMAS) for rng in starts]
        added = self._filter.add_states(values, np.broadcast_to(sigmas, values.shape))

        self._transition, self._noise = np.eye(len(sigmas)), np.zeros((len(sigmas), len(sigmas)))
        self._transition[: BIASES.start, : BIASES.start] = clock.transition(STEP)
        self._noise[: BIASES.start, : BIASES.start] = clock.noise(STEP)

        code, rate = np.zeros((2, satellites, added.stop))
        code[:, ins.POSITION] = rate[:, ins.VELOCITY] = -scenario.directions
        code[:, added][:, OFFSET] = rate[:, added][:, DRIFT] = 1
        code[:, added][:, BIASES] = np.eye(satellites)
        self._jacobian = np.vstack([code - rate * STEP / 2, rate])  # a range is that of mid-step

    @property
    def position(self) -> Floats:
        return self._filter.navigation.position

    @property
    def position_sigma(self) -> Floats:
        return np.sqrt(self._filter.covariance.diagonal(axis1=1, axis2=2)[:, ins.POSITION])

    def predict(self, bits: slice) -> Prediction:
        """Run the INS through one filter step."""
        solutions = [self._filter.navigation]
        for reading in range(bits.start // INS_BITS, bits.stop // INS_BITS):
            self._filter.integrate(reading)
            solutions.append(self._filter.navigation)
        code = -np.array([each.position for each in solutions]) @ self._directions.T
        rate = -np.array([each.velocity for each in solutions]) @ self._directions.T
        added, elapsed = self._filter.added, np.linspace(0, STEP, len(solutions))[:, None, None]
        offset, drift = added[:, OFFSET, None], added[:, DRIFT, None]
        code += offset + drift * elapsed + added[:, BIASES]
        self._filter.propagate(self._transition, self._noise)
        acceleration = np.repeat(np.diff(rate, axis=0) / (INS_BITS * BIT), INS_BITS, axis=0)
        return Prediction(_in_each_bit(code), _in_each_bit(rate + drift), acceleration)

    def correct(self, measured: Measurement, multipath_sigma: Floats) -> None:
        """Use the measurements of the step that was last predicted."""
        # Multipath lasts for many steps, so each may count for only a share of one measurement.
        multipath = multipath_sigma**2 * (2 * MULTIPATH_SECONDS / STEP)
        residual = np.hstack([measured.code, measured.rate])
        variance = np.hstack(
            [measured.code_variance + multipath, measured.rate_variance + RATE_VARIANCE]
        )
        expected = np.sum(self._jacobian @ self._filter.covariance * self._jacobian, axis=-1)
        slack = np.hstack([measured.code_slack, measured.rate_slack])
        outlier = np.abs(residual) - slack > INNOVATION_GATE * np.sqrt(expected + variance)
        # Only a weak signal's loops slip unnoticed. If the others disagree, the filter is wrong.
        trusted = np.tile(measured.acquired | (measured.snr >= PLL_FROM), 2)
        self._widen(np.where(outlier & trusted, residual, 0.0))
        variance = np.where(outlier & ~trusted, np.inf, variance + slack**2)
        self._filter.update(residual, self._jacobian, variance)
        self._filter.feed_back()

    def _widen(self, unexplained: Floats) -> None:
        """Make room in the covariance for residuals that it cannot account for.

        In a long outage a cheap IMU can tilt further than the linear error model describes.
        """
        # The second largest, since one alone may come from a loop that is still pulling in.
        code, rate = (np.sort(each**2)[:, -2:-1] for each in np.hsplit(unexplained, 2))
        added = np.zeros_like(self._filter.errors)
        added[:, ins.POSITION] = added[:, [ins.SIZE + OFFSET]] = code
        added[:, ins.VELOCITY] = added[:, [ins.SIZE + DRIFT]] = rate
        self._filter.covariance += ins.diagonal(added)
