"""Carrier phase by itself, with no vehicle around it: what finds the line between two antennas."""

import numpy as np

from fleetfuse.fusion.aids.carrier import use_carrier
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import GNSS, KERNEL_CARRIER
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.ordering.queues import in_order


def fixed_positions(signals: Samples) -> Samples:
    """A fix for each epoch whose ambiguities are whole. Its sigmas leave out the air's errors."""
    state, tuning, step, fixes = State(), Tuning(), Step(), bytearray()
    signals = in_order(signals)[0].view(KERNEL_CARRIER)
    for epoch in np.split(signals, np.flatnonzero(np.diff(signals["time_us"])) + 1):
        if all(use_carrier(state, tuning, step, epoch, 1.0)):
            fix = step.epoch_fix.view(GNSS)
            north, east, down = np.diagonal(state.carrier.covariance)
            fix["horizontal_sigma"], fix["vertical_sigma"] = np.sqrt([(north + east) / 2, down])
            fixes += fix.tobytes()
    return np.frombuffer(fixes, GNSS)
