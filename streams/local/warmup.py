"""Getting the filter's machine code ready, and saying so when that takes a while."""

import functools
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from fleetfuse.fusion.aids.carrier import use_carrier
from fleetfuse.fusion.ekf.smoother import smooth
from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.jit.compiler import is_cached
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.vehicle.linking import linked_tuning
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


@contextmanager
def _announced(is_ready: bool, what: str, how_long: str) -> Iterator[None]:
    started = time.monotonic()
    if not is_ready:
        print(f"Compiling {what} for this CPU. That takes {how_long}, once.", file=sys.stderr)
    yield
    if not is_ready:
        print(f"Compiled in {time.monotonic() - started:.0f} s.", file=sys.stderr)


@functools.cache
def warm_up(smoother: bool = False) -> None:
    with _announced(is_cached(smooth if smoother else advance), "the filter", "a minute or two"):
        (SmoothedVehicle if smoother else Vehicle)(FilterSettings()).finish()
        _compile_streaming()


def warm_up_carrier(filters: Iterable[FilterSettings]) -> None:
    """Compile the code for carrier phase, if any of these vehicles needs it."""
    for settings in (each for each in filters if each.coupling == "carrier"):
        with _announced(is_cached(use_carrier), "the carrier-phase code", "under a minute"):
            linked_tuning(settings)
