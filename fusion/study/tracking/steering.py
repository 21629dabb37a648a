"""Three ways to keep the replicas on the signals, which is all that sets the receivers apart."""

from typing import Protocol

import numpy as np

from fleetfuse.fusion.study.tracking.correlators import BIT, Correlators, Outputs, Replicas
from fleetfuse.fusion.study.tracking.loops import Design, Loops
from fleetfuse.fusion.study.tracking.navigator import Prediction
from fleetfuse.fusion.study.tracking.prefilter import Measurement

# The carrier loops must follow a car's braking and cornering by themselves.
ORDINARY = Design(dll=0.1, pll=15.0, fll=1.0, fll_order=2)
# Only the clock and the errors of the INS are left to follow.
AIDED = Design(dll=0.025, pll=8.0, fll=0.025, fll_order=1)


class Steering(Protocol):
    def track(self, correlators: Correlators, predicted: Prediction) -> tuple[Outputs, Replicas]:
        """Correlate through one filter step."""

    def review(self, measured: Measurement, predicted: Prediction) -> None:
        """Learn what that step showed of each signal."""


class OrdinaryLoops:
    """Each channel is on its own. Without a signal it coasts until a search finds one."""

    def __init__(self, channels: tuple[int, ...], design: Design = ORDINARY) -> None:
        self._loops = Loops(design, channels)
        self._snr, self._closed = np.ones(channels), np.zeros(channels, bool)
        self._started = False

    def track(self, correlators: Correlators, predicted: Prediction) -> tuple[Outputs, Replicas]:
        if not self._started:
            self._loops.restart(~self._closed, predicted.code[0], predicted.rate[0])
            self._started = True
        return self._loops.track(correlators, self._snr, self._closed, np.zeros(len(correlators)))

    def review(self, measured: Measurement, predicted: Prediction) -> None:
        self._snr, self._closed = measured.snr, np.isfinite(measured.code_variance)
        code = predicted.code[-1] + predicted.rate[-1] * BIT + measured.code
        self._loops.restart(measured.acquired, code, predicted.rate[-1] + measured.rate)


class AidedLoops(OrdinaryLoops):
    """Narrow loops that the INS tells of each acceleration (Groves 14.1.4).

    A channel without a signal follows the INS, so it needs no search after a short gap.
    """

    def __init__(self, channels: tuple[int, ...], design: Design = AIDED) -> None:
        super().__init__(channels, design)

    def track(self, correlators: Correlators, predicted: Prediction) -> tuple[Outputs, Replicas]:
        self._loops.restart(~self._closed, predicted.code[0], predicted.rate[0])
        return self._loops.track(correlators, self._snr, self._closed, predicted.acceleration)


class DeepCoupling:
    """No loops: the filter's prediction is the replica of every signal (Groves 14.1.5)."""

    def track(self, correlators: Correlators, predicted: Prediction) -> tuple[Outputs, Replicas]:
        # The carrier's phase is arbitrary, since the discriminators are non-coherent.
        outputs = correlators.correlate(slice(None), predicted.code, predicted.code, predicted.rate)
        return outputs, predicted.replicas

    def review(self, measured: Measurement, predicted: Prediction) -> None:
        """The filter has learnt it all."""
