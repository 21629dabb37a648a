"""Getting the filter's machine code ready, and saying so when that takes a while."""

import functools
import sys
import time

import numpy as np

from fusion import compiler
from fusion.options import FilterSettings
from fusion.smoothed import SmoothedVehicle
from fusion.vehicle import Vehicle
from schemas.tables import SPEED
from streams.worker.plain import PlainDecoder


def _compile_the_rest() -> None:
    """What only a message sets off."""
    vehicle = Vehicle(FilterSettings())
    vehicle.add("speed", np.zeros(1, SPEED.dtype))
    vehicle.is_new(PlainDecoder(SPEED).decode(b"{}", None, 0))
    vehicle.settle()
    vehicle.flush()
    vehicle.live()


@functools.cache
def warm_up(smoother: bool = False) -> None:
    cached, started = compiler.is_cached("smoother" if smoother else "engine"), time.monotonic()
    if not cached:
        print(
            "Compiling the filter for this CPU. That takes up to a minute, once.", file=sys.stderr
        )
    (SmoothedVehicle if smoother else Vehicle)(FilterSettings()).finish()
    _compile_the_rest()
    if not cached:
        print(f"Compiled in {time.monotonic() - started:.0f} s.", file=sys.stderr)
