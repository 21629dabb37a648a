"""GNSS and IMU fusion for whole fleets. These names are the whole public API; see `docs/python.md`.

Each is imported on first use, so that `fleetfuse --help` does not wait for numba.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fleetfuse.fusion.model.settings import FilterSettings
    from fleetfuse.schemas.errors import FleetfuseError, InputError
    from fleetfuse.streams.local.fuse import fuse
    from fleetfuse.streams.local.tracker import Tracker
    from fleetfuse.streams.runtime.settings import Settings, load_settings
    from fleetfuse.streams.service.launch import run_worker
    from fleetfuse.streams.store.tracks import best_track

__all__ = [
    "FilterSettings",
    "FleetfuseError",
    "InputError",
    "Settings",
    "Tracker",
    "best_track",
    "fuse",
    "load_settings",
    "run_worker",
]

_MODULES = {
    "FilterSettings": "fusion.model.settings",
    "FleetfuseError": "schemas.errors",
    "InputError": "schemas.errors",
    "Settings": "streams.runtime.settings",
    "Tracker": "streams.local.tracker",
    "best_track": "streams.store.tracks",
    "fuse": "streams.local.fuse",
    "load_settings": "streams.runtime.settings",
    "run_worker": "streams.service.launch",
}

# In a checkout, fusion/, schemas/ and streams/ lie beside this folder. A wheel has them inside it.
if not (Path(__file__).parent / "fusion").is_dir():
    __path__.append(str(Path(__file__).parents[1]))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fleetfuse' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"fleetfuse.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
