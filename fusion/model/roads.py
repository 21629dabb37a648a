"""A road map as one flat array of short segments, in order of the grid cell that each is in.

A map draws a bend as chords, and the road runs outside them. So each chord is bowed into a cubic
that meets its neighbours smoothly, and the segments are arcs cut from that.
"""

import bisect
import functools
import math

import numpy as np

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.samples import Samples

CELL = 0.0005  # degrees: 56 m from south to north
COLUMNS = round(360 / CELL)
LONGEST_SEGMENT = 40.0  # m
MOST_BOW = 2.5  # m that a map's chord strays from a bend; a vertex that needs more is a corner
NO_SEGMENT = -1
SEGMENT = np.dtype(
    [
        ("cell", "i8"),
        *((name, "f8") for name in ("lat", "lon")),  # of its middle, in radians
        *((name, "f4") for name in ("north", "east", "half_length")),  # a unit vector, and m
        *((name, "f4") for name in ("height", "slope")),  # NaN where the map has none
        ("one_way", "i4"),
        ("curvature", "f4"),  # rad/m, to the right
        *((name, "i4") for name in ("previous", "next")),  # indices, or `NO_SEGMENT`
    ]
)
NO_ROADS = np.frombuffer(b"", SEGMENT)


def cells_of(lat: Samples, lon: Samples) -> Samples:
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


def _end_angles(chords: Samples, joined: Samples) -> tuple[Samples, Samples]:
    """The angle to the right from each chord to the road, at its start and at its end.

    Two chords share the turn between them so that both bow equally far, because a map has one
    tolerance. A long straight therefore stays straight up to a bend of short chords.
    """
    before, after = np.abs(chords[:-1]), np.abs(chords[1:])
    turn, share = np.angle(chords[1:] / chords[:-1]) * joined, after / (before + after)
    bow = turn * share * before / 4  # of an arc with that angle at both ends
    turn /= 1 + (bow / MOST_BOW) ** 4  # a soft step, so that like vertices give like shapes
    return np.append(0, turn * (share - 1)), np.append(turn * share, 0)


def _bowed(first: Samples, last: Samples, share: Samples) -> tuple[Samples, Samples, Samples]:
    """A cubic over a chord of length one, from its end angles: its offset, angle and curvature."""
    square, cube = -2 * first - last, first + last
    offset = share * (first + share * (square + share * cube))
    return offset, first + share * (2 * square + 3 * share * cube), 2 * square + 6 * share * cube


def _in_cell_order(roads: Samples, linked: Samples) -> Samples:
    """Sort the segments, and link each to the one that followed it, where `linked` says so."""
    order = np.argsort(roads["cell"], kind="stable")
    places = np.argsort(order)
    roads["previous"] = roads["next"] = NO_SEGMENT
    roads["previous"][1:][linked] = places[:-1][linked]
    roads["next"][:-1][linked] = places[1:][linked]
    roads = roads.take(order)
    roads.flags.writeable = False
    return roads


def index_roads(starts: Samples, ends: Samples, one_way: Samples) -> Samples:
    """Build the map from the longitude, latitude and height of both ends of straight pieces.

    A piece that starts where the one before it ends continues that one's line.
    """
    has_length = _level(starts, ends)[1] != 0
    starts, ends, one_way = starts[has_length], ends[has_length], one_way[has_length]
    change, chords = _level(starts, ends)
    joined = (ends[:-1, :2] == starts[1:, :2]).all(axis=1)
    counts = np.ceil(np.abs(chords) / LONGEST_SEGMENT).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece] + 0.5) / counts[piece]
    lon, lat, height = (starts[piece, n] + change[piece, n] * share for n in range(3))
    first, last = _end_angles(chords, joined)
    offset, angle, curvature = _bowed(first[piece], last[piece], share)
    chords, roads = chords[piece], np.zeros(len(piece), SEGMENT)
    length, aside = np.abs(chords), 1j * chords * offset / METRES_PER_DEGREE
    lat, lon = lat + aside.real, lon + aside.imag / np.cos(np.radians(lat))
    direction = chords / length * np.exp(1j * angle)
    roads["cell"], roads["lat"], roads["lon"] = cells_of(lat, lon), np.radians(lat), np.radians(lon)
    roads["north"], roads["east"] = direction.real, direction.imag
    roads["half_length"], roads["one_way"] = length / counts[piece] / 2, one_way[piece]
    roads["height"], roads["slope"] = height, change[piece, 2] / length
    roads["curvature"] = curvature / length
    return _in_cell_order(roads, (np.diff(piece) == 0) | np.append(joined, False)[piece[:-1]])


def coverage(roads: Samples, lat: Samples, lon: Samples) -> float:
    """The share of these places, in degrees, that have a road in a neighbouring cell."""
    cells, near = cells_of(lat, lon), np.zeros(len(lat), bool)
    first = functools.partial(bisect.bisect_left, roads["cell"])  # numpy's would copy the column
    for row in (cells - COLUMNS, cells, cells + COLUMNS):
        near |= np.array([first(cell - 2) < first(cell + 3) for cell in row], bool)
    return float(near.mean()) if len(near) else math.nan
