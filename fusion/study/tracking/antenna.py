"""The true signals at the antennas of a batch of receivers, all on one scenario's drive."""

from collections.abc import Sequence

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.scenario import Scenario
from fleetfuse.fusion.study.tracking import clock
from fleetfuse.fusion.study.tracking.correlators import BIT, Signals


def _midway(edges: Floats) -> Floats:
    """From values at the edges of bits to those in their middles."""
    return (edges[:-1] + edges[1:]) / 2


class Antennas:
    """One for each of `runs`. `cn0` is in dB-Hz, and broadcasts to (times, rows, satellites)."""

    def __init__(self, scenario: Scenario, runs: Sequence[int], cn0: Floats) -> None:
        distinct, self._run_of_row = np.unique(runs, return_inverse=True)
        bits = len(scenario.times) - 1
        offsets = [clock.simulate_offset(bits, scenario.random("clock", run)) for run in distinct]
        ranges = -scenario.position @ scenario.directions.T
        self._carrier = ranges[:, None] + np.transpose(offsets)[..., None]
        self._code = self._carrier + np.stack([scenario.range_errors(run) for run in distinct], 1)
        self._cn0 = cn0

    def signals(self, bits: slice) -> Signals:
        """Each array is (bits, rows, satellites)."""
        edges = slice(bits.start, bits.stop + 1)
        code, carrier = (each[edges, self._run_of_row] for each in (self._code, self._carrier))
        rate = np.diff(carrier, axis=0) / BIT
        return Signals(_midway(code), _midway(carrier), rate, self._cn0[bits])
