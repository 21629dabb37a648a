"""Getting the filter's machine code ready, and saying so when that takes a while."""

import functools
import sys
import time

import numpy as np

from fleetfuse.fusion.ekf.smoother import smooth
from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.jit.compiler import is_cached
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.vehicle.smoothed import SmoothedVehicle
from fleetfuse.fusion.vehicle.stored_states import save_states
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas.tables import SPEED


def _compile_streaming() -> None:
    """Compile what a stream of messages needs beyond a run over whole files."""
    vehicle = Vehicle(FilterSettings())
    vehicle.add("speed", np.zeros(1, SPEED.dtype))
    vehicle.is_new("ranges", b"")
    vehicle.settle()
    vehicle.flush()
    vehicle.live()
    save_states([vehicle.state])


@functools.cache
def warm_up(smoother: bool = False) -> None:
    cached, started = is_cached(smooth if smoother else advance), time.monotonic()
    if not cached:
        print(
            "Compiling the filter for this CPU. That takes a minute or two, once.", file=sys.stderr
        )
    (SmoothedVehicle if smoother else Vehicle)(FilterSettings()).finish()
    _compile_streaming()
    if not cached:
        print(f"Compiled in {time.monotonic() - started:.0f} s.", file=sys.stderr)
