"""The part of a road map that the page draws."""

import bisect
import functools

import numpy as np

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.roads import COLUMNS, cells_of
from fleetfuse.schemas.tables import Samples


def in_box(roads: Samples, box: tuple[float, ...], most: int) -> Samples:
    """The segments of the cells that a box of degrees touches, or none if they are over `most`."""
    if len(roads) <= most:
        return roads
    west, south, east, north = box
    first, last = cells_of(np.array([south, north]), np.array([west, east])).tolist()
    rows = np.arange(first // COLUMNS, last // COLUMNS + 1) * COLUMNS
    if len(rows) > most or east - west >= 180:
        return roads[:0]
    left, right = first % COLUMNS, last % COLUMNS + 1
    spans = [(left, right)] if left < right else [(left, COLUMNS), (0, right)]
    find = functools.partial(bisect.bisect_left, roads["cell"])
    parts = [roads[find(row + a) : find(row + b)] for row in rows.tolist() for a, b in spans]
    return np.concatenate(parts) if sum(map(len, parts)) <= most else roads[:0]


def ends_of(roads: Samples) -> Samples:
    """Latitude and longitude of both ends of each segment, in degrees."""
    reach = roads["half_length"] / METRES_PER_DEGREE
    middle = np.degrees(np.column_stack([roads["lat"], roads["lon"]]))
    half = np.column_stack([roads["north"] * reach, roads["east"] * reach / np.cos(roads["lat"])])
    return np.stack([middle - half, middle + half], axis=1)
