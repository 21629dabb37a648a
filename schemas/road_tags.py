"""What the properties of a map's line say: whether it is a road, and which way it may be driven.

They may be OpenStreetMap's tags, as any of its exporters writes them, Geofabrik's or Overture's.
"""

import functools
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

MAIN_ROADS = ("motorway", "trunk", "primary", "secondary", "tertiary")
DRIVABLE = {*MAIN_ROADS, *(f"{kind}_link" for kind in MAIN_ROADS), "unclassified", "residential"}
DRIVABLE |= {"living_street", "service", "road", "busway", "track"}
# Any map may use these keys in its own way, so only a class that is known as no road counts.
CLASS_KEYS = ("fclass", "class", "subtype", "type", "kind", "route")
NOT_ROADS = {
    *("footway", "path", "steps", "cycleway", "bridleway", "pedestrian", "sidewalk", "crosswalk"),
    *("corridor", "platform", "elevator", "construction", "proposed", "abandoned", "raceway"),
    *("rail", "railway", "train", "light_rail", "subway", "tram", "monorail", "narrow_gauge"),
    *("standard_gauge", "miniature", "miniature_railway", "funicular", "rack", "transit"),
    *("aerialway", "drag_lift", "chair_lift", "cable_car", "gondola", "runway", "taxiway"),
    *("water", "waterway", "river", "stream", "canal", "drain", "ditch", "ferry", "coastline"),
    *("boundary", "power_line", "minor_line", "pipeline", "fence", "wall", "hedge"),
}
# OpenStreetMap's keys for the lines that are something else, unless they are a `highway` too.
OTHER_KEYS = (
    *("waterway", "railway", "aerialway", "aeroway", "power", "barrier", "boundary", "natural"),
    *("man_made", "building", "landuse", "leisure", "amenity", "piste:type"),
)
OSM_IDS = ("osm_id", "osmid", "@id")
NO = ("no", "n", "false", "0", "0.0")
FORWARD, BOTH, BACKWARD = 1, 0, -1  # as the line is drawn
DIRECTIONS = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0", "ft", "forward"), FORWARD),
    **dict.fromkeys(("-1", "-1.0", "reverse", "tf", "backward"), BACKWARD),
    **dict.fromkeys((*NO, "b", "both", "reversible", "alternating"), BOTH),
}
# In a map that is not Geofabrik's, these letters may as well be false and true.
GEOFABRIK_DIRECTIONS = DIRECTIONS | {"f": FORWARD, "t": BACKWARD}
MOTOR_MODES = {"vehicle", "motor_vehicle", "car"}  # Overture's, that include a fleet's vehicles

Tags = Mapping[str, Any]


def _unpacked(value: Any) -> Any:
    """A list or an object that a table's cell holds as JSON text."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            return json.loads(value)
    return value


def tags_of(properties: Tags) -> Tags:
    """The properties under keys in lower case, with the tags that an exporter packed into one."""
    tags = {key.strip().lower(): value for key, value in properties.items() if value is not None}
    packed = _unpacked(tags.get("tags"))
    if isinstance(gdal := tags.get("other_tags"), str):
        packed = dict(re.findall(r'"([^"]*)"=>"([^"]*)"', gdal))
    return packed | tags if isinstance(packed, dict) else tags


@functools.lru_cache(maxsize=1024)
def _words_in(text: str) -> tuple[str, ...]:
    found = re.findall(r"[\w.-]+(?: [\w.-]+)*", text.lower())
    return tuple(word.replace(" ", "_") for word in found if word not in ("none", "nan", "null"))


def words(tags: Tags, key: str) -> tuple[str, ...]:
    """A tag's values. A road that was joined from several has a list, or the text of one."""
    return _words_in(str(tags[key])) if key in tags else ()


def why_no_road(tags: Tags, has_highways: bool) -> str | None:
    """The tag that rules a line out, if one does. `has_highways` is of the whole map."""
    if kinds := words(tags, "highway"):
        if DRIVABLE.isdisjoint(kinds):
            return f"highway={kinds[0]}"
        return "area=yes" if "yes" in words(tags, "area") else None
    for key in CLASS_KEYS:
        if (kinds := words(tags, key)) and NOT_ROADS.issuperset(kinds):
            return f"{key}={kinds[0]}"
    if any(DRIVABLE.intersection(words(tags, key)) for key in CLASS_KEYS):
        return None
    for key in OTHER_KEYS:
        if (kinds := words(tags, key)) and kinds[0] not in NO:
            return f"{key}={kinds[0]}"
    return "no highway tag" if has_highways and any(key in tags for key in OSM_IDS) else None


def _overture_direction(rules: Any) -> int:
    """One way is a heading that is denied to motor vehicles, always and along the whole line."""
    denied = set()
    for rule in rules if isinstance(rules, list) else ():
        when = {key: value for key, value in (rule.get("when") or {}).items() if value}
        is_general = when.keys() <= {"heading", "mode"} and not rule.get("between")
        is_for_us = MOTOR_MODES.intersection(when.get("mode", MOTOR_MODES))
        if rule.get("access_type") == "denied" and is_general and is_for_us:
            denied.add(when.get("heading"))
    return ("backward" in denied) - ("forward" in denied)


def direction(tags: Tags, is_geofabrik: bool = False) -> int | None:
    """`FORWARD`, `BACKWARD` or `BOTH`; None if its `oneway` is not understood."""
    known = GEOFABRIK_DIRECTIONS if is_geofabrik else DIRECTIONS
    if stated := {known.get(word) for word in words(tags, "oneway")}:
        return stated.pop() if len(stated) == 1 else BOTH
    if "access_restrictions" in tags:
        return _overture_direction(_unpacked(tags["access_restrictions"]))
    implied = words(tags, "highway") == ("motorway",) or "roundabout" in words(tags, "junction")
    return FORWARD if implied else BOTH
