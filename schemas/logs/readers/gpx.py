"""The tracks of GPX 1.0 and 1.1."""

from pathlib import Path
from urllib.parse import unquote

from fleetfuse.schemas.logs.readers import points
from fleetfuse.schemas.logs.readers.markup import Attributes, Walker
from fleetfuse.schemas.logs.readers.points import (
    MOST_CELL_CHARACTERS,
    MOST_NAME_CHARACTERS,
    Point,
    Points,
    new_point,
)

CELLS = points.MOTION | {
    "time": points.TIME,
    "lat": points.LAT,
    "lon": points.LON,
    "ele": points.ALTITUDE,
    "geoidheight": points.SEPARATION,
    "ellipsoidheight": points.HEIGHT,
}
NOT_OF_A_TRACK = {"wpt": "waypoints", "rtept": "points of a planned route"}


class GpxReader:
    def __init__(self, path: Path) -> None:
        self._walker, self._points = Walker(path, "GPX"), Points(path)
        self._point: Point | None = None
        self._has_fix = True
        self._track: int | None = None
        self._name, self._exact_id = "", ""

    def read(self) -> Points:
        starts = {"gpx": self._start_file, "trkpt": self._start_point}
        self._walker.walk(starts, {"trkpt": self._end_point, "trk": self._end_track}, self._leaf)
        self._points.flush()
        return self._points

    def _start_file(self, attributes: Attributes) -> None:
        self._points.names_are_ids = attributes.get("creator") == "fleetfuse"

    def _start_point(self, attributes: Attributes) -> None:
        if self._track is None:
            self._track = self._points.new_track()
        self._point = new_point(self._walker.parser.CurrentLineNumber, self._track)
        self._has_fix = True
        for name, text in attributes.items():
            self._leaf(name.lower(), text)

    def _leaf(self, name: str, text: str) -> None:
        if self._point is None:
            self._outside_a_point(name, text)
        elif not (text := text.strip()):
            return
        elif name in CELLS:
            self._point[CELLS[name]] = text[:MOST_CELL_CHARACTERS]
        elif name == "fix":
            self._has_fix = text.lower() != "none"
        elif name not in self._points.unused and not name.startswith("xmlns"):
            self._points.note_unused(name)

    def _outside_a_point(self, name: str, text: str) -> None:
        if name in NOT_OF_A_TRACK:
            self._points.left_out[NOT_OF_A_TRACK[name]] += 1
        elif name == "name" and self._walker.parents[-1:] == ["trk"]:
            self._name = text if self._points.names_are_ids else text.strip()
        elif name == "exactid":
            self._exact_id = unquote(text.strip())

    def _end_point(self) -> None:
        point, self._point = self._point, None
        if point is None:
            self._walker.refuse("not valid GPX: a trkpt is inside another")
        if self._points.names_are_ids and point[points.SEPARATION] is None:
            # The first release wrote the height above the ellipsoid as `ele`.
            point[points.HEIGHT] = point[points.HEIGHT] or point[points.ALTITUDE]
            point[points.ALTITUDE] = None
        if self._has_fix:
            self._points.add(point)
        else:
            self._points.left_out["points flagged as having no fix"] += 1

    def _end_track(self) -> None:
        if self._track is not None:
            self._points.names[self._track] = (self._exact_id or self._name)[:MOST_NAME_CHARACTERS]
        self._track, self._name, self._exact_id = None, "", ""
