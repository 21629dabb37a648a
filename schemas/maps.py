"""Road maps: GeoJSON lines, or an OpenStreetMap extract."""

import json
import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.schemas import road_tags
from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.schemas.tables import Samples
from fleetfuse.schemas.text import decode_text

MOST_GEOJSON_BYTES = 500 * 2**20  # since the file is parsed in one piece
MOST_CAUSES = 6  # that a message lists
RULES = 2  # raised when the same file would give other roads, so that no cached index is used

Points = Sequence[Sequence[float]]
Line = tuple[Points, int]  # with the direction in which it may be driven


class Pieces(NamedTuple):
    """Straight pieces of road. An end is longitude, latitude and height, which may be NaN."""

    starts: Samples
    ends: Samples
    one_way: Samples  # from start to end only


class _Doubts:
    """What a user would not expect to become of a map's features."""

    def __init__(self) -> None:
        self.left_out: Counter[str] = Counter()
        self.two_way: Counter[str] = Counter()

    def sentences(self) -> Iterator[str]:
        for counts, fate in (
            (self.left_out, "are no roads, and are left out"),
            (self.two_way, "are taken as two-way, since only yes, no and -1 are plain"),
        ):
            if counts:
                causes = [f"{cause[:60]}: {n}" for cause, n in counts.most_common(MOST_CAUSES)]
                causes += ["and others"] * (len(counts) > MOST_CAUSES)
                yield f"{counts.total()} feature(s) {fate} ({', '.join(causes)})"


def _shapes(
    node: Mapping[str, Any], tags: road_tags.Tags, doubts: _Doubts
) -> Iterator[tuple[Sequence[Points], road_tags.Tags]]:
    """The lines of each geometry, with the tags of its feature."""
    kind = node["type"]
    if node.get("properties"):
        tags = road_tags.tags_of(node["properties"])
    if kind == "LineString":
        yield [node["coordinates"]], tags
    elif kind == "MultiLineString":
        yield node["coordinates"], tags
    elif "coordinates" in node or (kind == "Feature" and not node.get("geometry")):
        doubts.left_out["not a line"] += 1
    for inner in node.get("features") or node.get("geometries") or [node.get("geometry")]:
        if inner:
            yield from _shapes(inner, tags, doubts)


def _geojson_lines(root: Mapping[str, Any], doubts: _Doubts) -> Iterator[Line]:
    shapes = list(_shapes(root, {}, doubts))
    has_highways = any(road_tags.words(tags, "highway") for _, tags in shapes)
    is_geofabrik = any("fclass" in tags or tags.get("oneway") in ("B", "b") for _, tags in shapes)
    for lines, tags in shapes:
        if cause := road_tags.why_no_road(tags, has_highways):
            doubts.left_out[cause] += 1
            continue
        if (direction := road_tags.direction(tags, is_geofabrik)) is None:
            doubts.two_way[f"oneway={road_tags.words(tags, 'oneway')[0]}"] += 1
        yield from ((points, direction or road_tags.BOTH) for points in lines)


def _osm_lines(path: Path) -> Iterator[Line]:
    try:
        import osmium
    except ImportError:
        raise FleetfuseError(
            f"{path} needs osmium; in the checkout, run pip install '.[osm]'"
        ) from None
    ways: Any = osmium.FileProcessor(path).with_locations()
    for way in ways.with_filter(osmium.filter.KeyFilter("highway")):
        if way.is_way() and not road_tags.why_no_road(way.tags, has_highways=True):
            # An extract's ways may name nodes that it does not have.
            points = [(n.lon, n.lat) if n.location.valid() else (math.nan,) * 2 for n in way.nodes]
            yield points, road_tags.direction(way.tags) or road_tags.BOTH


def _lines(path: Path, doubts: _Doubts) -> Iterator[Line]:
    if path.suffix.lower() in (".pbf", ".osm"):
        return _osm_lines(path)
    if path.stat().st_size > MOST_GEOJSON_BYTES:
        raise InputError(f"{path}: over {MOST_GEOJSON_BYTES} bytes of GeoJSON; use an .osm.pbf")
    try:
        text = decode_text(content := path.read_bytes(), str(path))
    except InputError:  # in some code page; the names of the streets do not matter
        text = content.decode(errors="replace")
    return _geojson_lines(json.loads(text), doubts)


def read_map(path: Path, warn: Callable[[str], None] = lambda _: None) -> Pieces:
    """`warn` hears what is left out of GeoJSON. An extract is known to hold more than roads."""
    doubts = _Doubts()
    values = array("d")  # for each point: its three coordinates, its line, and whether one-way
    try:
        for number, (points, direction) in enumerate(_lines(path, doubts)):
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
        lack = f"{path}: there is no line in it that a vehicle could drive on"
        raise InputError("; ".join([lack, *doubts.sentences()]))
    for sentence in doubts.sentences():
        warn(sentence)
    return Pieces(table[:-1, :3][joined], table[1:, :3][joined], table[1:, 4][joined] > 0)
