"""Road maps: GeoJSON lines, or an OpenStreetMap extract."""

import json
import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.schemas.tables import Samples
from fleetfuse.schemas.text import decode_text

MOST_GEOJSON_BYTES = 500 * 2**20  # since the file is parsed in one piece
MAIN_ROADS = ("motorway", "trunk", "primary", "secondary", "tertiary")
DRIVABLE = {*MAIN_ROADS, *(f"{kind}_link" for kind in MAIN_ROADS), "unclassified", "residential"}
DRIVABLE |= {"living_street", "service", "road", "busway", "track"}

Line = tuple[Sequence[Sequence[float]], Mapping[str, Any]]  # its points, and its tags


class Pieces(NamedTuple):
    """Straight pieces of road. An end is longitude, latitude and height, which may be NaN."""

    starts: Samples
    ends: Samples
    one_way: Samples  # from start to end only


def _direction(tags: Mapping[str, Any]) -> int:
    """1 for one way as drawn, -1 for against that, and 0 for both."""
    stated = str(tags.get("oneway")).lower()
    if stated in ("-1", "reverse"):
        return -1
    implied = tags.get("highway") == "motorway" or tags.get("junction") == "roundabout"
    return int(stated in ("yes", "true", "1") or (implied and stated not in ("no", "false", "0")))


def _geojson_lines(node: Mapping[str, Any], tags: Mapping[str, Any]) -> Iterator[Line]:
    tags, kind = node.get("properties") or tags, node["type"]
    if (tags.get("highway") or "road") not in DRIVABLE:
        return
    if kind == "LineString":
        yield node["coordinates"], tags
    elif kind == "MultiLineString":
        yield from ((points, tags) for points in node["coordinates"])
    for inner in node.get("features") or node.get("geometries") or [node.get("geometry")]:
        if inner:
            yield from _geojson_lines(inner, tags)


def _osm_lines(path: Path) -> Iterator[Line]:
    try:
        import osmium
    except ImportError:
        raise FleetfuseError(
            f"{path} needs osmium; in the checkout, run pip install '.[osm]'"
        ) from None
    ways: Any = osmium.FileProcessor(path).with_locations()
    for way in ways.with_filter(osmium.filter.KeyFilter("highway")):
        if way.is_way() and way.tags["highway"] in DRIVABLE and way.tags.get("area") != "yes":
            # An extract's ways may name nodes that it does not have.
            points = [(n.lon, n.lat) if n.location.valid() else (math.nan,) * 2 for n in way.nodes]
            yield points, dict(way.tags)


def _lines(path: Path) -> Iterator[Line]:
    if path.suffix.lower() in (".pbf", ".osm"):
        return _osm_lines(path)
    if path.stat().st_size > MOST_GEOJSON_BYTES:
        raise InputError(f"{path}: over {MOST_GEOJSON_BYTES} bytes of GeoJSON; use an .osm.pbf")
    try:
        text = decode_text(content := path.read_bytes(), str(path))
    except InputError:  # in some code page; the names of the streets do not matter
        text = content.decode(errors="replace")
    return _geojson_lines(json.loads(text), {})


def read_map(path: Path) -> Pieces:
    values = array("d")  # for each point: its three coordinates, its line, and whether one-way
    try:
        for number, (points, tags) in enumerate(_lines(path)):
            direction = _direction(tags)
            for lon, lat, *rest in points[:: direction or 1]:
                height = float(rest[0]) if rest and rest[0] is not None else math.nan
                values.extend((float(lon), float(lat), height, number, abs(direction)))
    except (json.JSONDecodeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is no road map: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not GeoJSON with lines of coordinates ({error!r})") from None
    table = np.frombuffer(values).reshape(-1, 5)
    if (np.abs(table[:, :2]) > (360, 90)).any():
        raise InputError(f"{path}: the coordinates are not longitude and latitude in WGS 84")
    known = np.isfinite(table[:, 0] + table[:, 1])
    table[np.isinf(table[:, 2]), 2] = math.nan
    joined = (table[:-1, 3] == table[1:, 3]) & known[:-1] & known[1:]
    joined &= (table[:-1, :2] != table[1:, :2]).any(axis=1)
    if not joined.any():
        raise InputError(f"{path}: there is no line in it that a vehicle could drive on")
    return Pieces(table[:-1, :3][joined], table[1:, :3][joined], table[1:, 4][joined] > 0)
