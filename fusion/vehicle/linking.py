"""Joining the filter to code that is compiled apart, and only for the fleets that use it."""

import numpy as np

from fleetfuse.fusion.aids.carrier import use_carrier
from fleetfuse.fusion.jit.compiler import address_of
from fleetfuse.fusion.model.sensors import KERNEL_CARRIER
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning, tune


def linked_tuning(settings: FilterSettings) -> Tuning:
    tuning = tune(settings)
    if settings.coupling == "carrier" and not tuning.carrier_code:
        # A run over nothing compiles it, and only then has it an address.
        use_carrier(State(), tuning, Step(), np.zeros(0, KERNEL_CARRIER), 1.0)
        tuning.carrier_code = address_of(use_carrier)
    return tuning
