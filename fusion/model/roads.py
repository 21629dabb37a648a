"""A road map as one flat array of short segments, in order of the grid cell that each is in."""

import bisect
import functools
import math

import numpy as np

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.samples import Samples

CELL = 0.0005  # degrees: 56 m from south to north
COLUMNS = round(360 / CELL)
LONGEST_SEGMENT = 40.0  # m
SEGMENT = np.dtype(
    [
        ("cell", "i8"),
        *((name, "f8") for name in ("lat", "lon")),  # of its middle, in radians
        *((name, "f4") for name in ("north", "east", "half_length")),  # a unit vector, and m
        *((name, "f4") for name in ("height", "slope")),  # NaN where the map has none
        ("one_way", "i4"),
    ]
)
NO_ROADS = np.frombuffer(b"", SEGMENT)


def _cells(lat: Samples, lon: Samples) -> Samples:
    rows, columns = np.floor((lat + 90) / CELL), np.floor(lon % 360 / CELL)
    cells: Samples = rows.astype(np.int64) * COLUMNS + columns.astype(np.int64) % COLUMNS
    return cells


def _level(starts: Samples, ends: Samples) -> tuple[Samples, Samples]:
    """The change in each coordinate, and the same as north + i·east in metres."""
    change = ends - starts
    change[:, 0] = (change[:, 0] + 180) % 360 - 180
    east = change[:, 0] * np.cos(np.radians(starts[:, 1] + change[:, 1] / 2))
    return change, (change[:, 1] + 1j * east) * METRES_PER_DEGREE


def segment_count(starts: Samples, ends: Samples) -> int:
    return int(np.ceil(np.abs(_level(starts, ends)[1]) / LONGEST_SEGMENT).sum())


def index_roads(starts: Samples, ends: Samples, one_way: Samples) -> Samples:
    """Build the map from the longitude, latitude and height of both ends of straight pieces."""
    change, metres = _level(starts, ends)
    counts = np.ceil(np.abs(metres) / LONGEST_SEGMENT).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece] + 0.5) / counts[piece]
    lon, lat, height = (starts[piece, n] + change[piece, n] * share for n in range(3))
    metres, roads = metres[piece], np.zeros(len(piece), SEGMENT)
    length = np.abs(metres)
    roads["cell"], roads["lat"], roads["lon"] = _cells(lat, lon), np.radians(lat), np.radians(lon)
    roads["north"], roads["east"] = metres.real / length, metres.imag / length
    roads["half_length"], roads["one_way"] = length / counts[piece] / 2, one_way[piece]
    roads["height"], roads["slope"] = height, change[piece, 2] / length
    roads = roads.take(np.argsort(roads["cell"], kind="stable"))
    roads.flags.writeable = False
    return roads


def coverage(roads: Samples, lat: Samples, lon: Samples) -> float:
    """The share of these places, in degrees, that have a road in a neighbouring cell."""
    cells, near = _cells(lat, lon), np.zeros(len(lat), bool)
    first = functools.partial(bisect.bisect_left, roads["cell"])  # numpy's would copy the column
    for row in (cells - COLUMNS, cells, cells + COLUMNS):
        near |= np.array([first(cell - 2) < first(cell + 3) for cell in row], bool)
    return float(near.mean()) if len(near) else math.nan
