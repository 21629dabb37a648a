"""Ordinary loops, aided loops and deep coupling on one drive, with the same signals and noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.grades import Imus
from fleetfuse.fusion.study.scenario import NO_SIGNAL, Scenario
from fleetfuse.fusion.study.tracking.antenna import Antennas
from fleetfuse.fusion.study.tracking.correlators import CHIP, Correlators, Flags
from fleetfuse.fusion.study.tracking.navigator import STEP_BITS, Navigator, Prediction
from fleetfuse.fusion.study.tracking.prefilter import Measurement, Prefilter
from fleetfuse.fusion.study.tracking.steering import (
    AidedLoops,
    DeepCoupling,
    OrdinaryLoops,
    Steering,
)

Receivers = Mapping[str, Callable[[tuple[int, ...]], Steering]]

RECEIVERS: Receivers = {
    "ordinary loops": OrdinaryLoops,
    "aided loops": AidedLoops,
    "deep coupling": lambda channels: DeepCoupling(),
}
LOCK_LIMIT = CHIP / 2  # m: beyond it the discriminator no longer grows with the error


@dataclass(frozen=True)
class Result:
    """One receiver after each update of its filter. Arrays have time first, and then the rows."""

    times: Floats  # s
    error: Floats  # m, estimate less truth, (times, rows, 3) north, east and down
    sigma: Floats  # m, the filter's own, (times, rows, 3)
    code_error: Floats  # m, truth less replica, (times, rows, satellites)
    seen: Flags  # whether the signal reaches the antenna, (times, rows, satellites)

    @property
    def on_code(self) -> Flags:
        """Whether a replica is on its signal's code, or would be if that were not blocked."""
        return np.abs(self.code_error) < LOCK_LIMIT

    @property
    def locked(self) -> Flags:
        """The one rule of code lock for all receivers, (times, rows, satellites)."""
        return self.on_code & self.seen


class _Step(NamedTuple):
    """The receivers' rows lie one after another."""

    position: Floats
    sigma: Floats
    code_error: Floats


def run_receivers(
    scenario: Scenario, imus: Imus, cn0: Floats, receivers: Receivers = RECEIVERS
) -> dict[str, Result]:
    """Each receiver's result, with a row for each of `imus`.

    `cn0` is in dB-Hz and broadcasts to (times, rows, satellites), as `scenario.cn0[:, None]` does.
    All receivers feed the same tightly coupled filter twice a second, so all have an INS.
    """
    channels = (len(imus.runs), len(scenario.satellites))
    cn0 = np.broadcast_to(cn0, (len(scenario.times), *channels))
    antennas, rng = Antennas(scenario, imus.runs, cn0), scenario.random("correlators", 0)
    # One batch of filters serves all receivers, since numpy's cost here is for each call.
    navigator = Navigator(scenario, imus, copies=len(receivers))
    front_ends = [(steering(channels), Prefilter(channels)) for steering in receivers.values()]
    ends = np.arange(STEP_BITS, len(scenario.times), STEP_BITS)
    steps = []
    for end in ends:
        bits = slice(end - STEP_BITS, end)
        signals = antennas.signals(bits)
        correlators = Correlators(signals, rng)
        predictions = np.split(np.array(navigator.predict(bits)), len(receivers), axis=2)
        measurements, code_errors = [], []
        for (steering, prefilter), arrays in zip(front_ends, predictions, strict=True):
            predicted = Prediction(*arrays)
            outputs, replicas = steering.track(correlators, predicted)
            measured = prefilter.measure(correlators, outputs, replicas, predicted.replicas)
            steering.review(measured, predicted)
            measurements.append(measured)
            code_errors.append(signals.code[-1] - replicas.code[-1])
        together = Measurement(*map(np.concatenate, zip(*measurements, strict=True)))
        navigator.correct(together, scenario.multipath_sigma[end - 1])
        steps.append(_Step(navigator.position, navigator.position_sigma, np.vstack(code_errors)))

    by_receiver = (np.split(np.array(each), len(receivers), 1) for each in zip(*steps, strict=True))
    times, truth = scenario.times[ends], scenario.position[ends, None]
    seen = cn0[ends] > NO_SIGNAL
    return {
        name: Result(times, position - truth, sigma, code_error, seen)
        for name, position, sigma, code_error in zip(receivers, *by_receiver, strict=True)
    }
