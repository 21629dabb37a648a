"""A road map is indexed once, kept in the cache, and shared by all vehicles and processes."""

import functools
import hashlib
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.fusion.model import roads
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.ordering.queues import Fetch
from fleetfuse.fusion.vehicle.smoothed import SmoothedVehicle
from fleetfuse.fusion.vehicle.vehicle import Vehicle, no_spills
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.maps import RULES, read_map
from fleetfuse.schemas.parquet import whole_or_nothing
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

MOST_SEGMENTS = 20_000_000  # 1.2 GB
PLACES_CHECKED = 100  # solutions that are looked up on the map, at most, to keep that cheap
LEAST_COVERAGE = 0.5  # share of them on the map, below which the user is warned


def _indexed(path: Path, warn: Warn) -> Samples:
    pieces = read_map(path, warn)
    if roads.segment_count(pieces.starts, pieces.ends) > MOST_SEGMENTS:
        raise InputError(f"{path}: over {MOST_SEGMENTS} segments; cut it to the fleet's region")
    return roads.index_roads(*pieces)


def digest_of(name: str) -> str:
    try:
        with Path(name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError as error:
        raise InputError(f"{name}: the road map cannot be read: {error.strerror}") from None


@functools.cache
def _loaded(name: str) -> tuple[Samples, list[str]]:
    """The index, and the warnings that reading the map gave."""
    layout = repr((roads.SEGMENT, roads.CELL, roads.LONGEST_SEGMENT, roads.MOST_BOW, RULES))
    cached = user_cache("roads") / f"{digest_of(name)}-{zlib.crc32(layout.encode()):08x}.npy"
    said = cached.with_suffix(".txt")
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(cached, mmap_mode="r")), said.read_text("utf-8").splitlines()
    warnings: list[str] = []
    indexed = _indexed(Path(name), warnings.append)
    with whole_or_nothing(said) as draft:
        draft.write_text("\n".join(warnings), "utf-8")
    with whole_or_nothing(cached) as draft, draft.open("wb") as out:
        np.save(out, indexed)
    return indexed, warnings


def load_roads(name: str) -> Samples:
    return _loaded(name)[0]


def _log(text: str) -> None:
    logs.warning("road_map_partly_used", detail=text)


def load_every_map(settings: Settings, warn: Warn = _log) -> None:
    """Load the road maps at the start, so that a bad one stops the command and not a vehicle."""
    for name in sorted({each.roads for each in settings.every_filter() if each.roads}):
        for text in _loaded(name)[1]:
            warn(f"{name}: {text}")


def new_vehicle(
    settings: FilterSettings, fetch: Fetch = no_spills, smooth: bool = False
) -> Vehicle:
    """A new vehicle, with the road map that its settings name, if any."""
    indexed = load_roads(settings.roads) if settings.roads else roads.NO_ROADS
    return SmoothedVehicle(settings, indexed) if smooth else Vehicle(settings, fetch, indexed)


def lack_of_roads(vehicle: Vehicle, rows: Samples) -> str | None:
    """A warning, if the vehicle has a map and these solutions are mostly off it."""
    if not (vehicle.settings.roads and len(rows)):
        return None
    some = rows[:: len(rows) // PLACES_CHECKED + 1]
    share = roads.coverage(vehicle.roads, some["lat"], some["lon"])
    words = f"{vehicle.settings.roads} covers only {share:.0%} of the drive"
    return words if share < LEAST_COVERAGE else None
