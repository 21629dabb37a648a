"""GNSS and IMU fusion for whole fleets. This is the whole public API; see `docs/python.md`."""

from fusion.options import FilterSettings
from schemas.errors import FleetfuseError, InputError
from streams.fuse import fuse
from streams.kafka.service import run_worker
from streams.settings import Settings, load_settings
from streams.tracker import Tracker
from streams.tracks import best_track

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
