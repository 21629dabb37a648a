"""The timed parts of KML: tracks, placemarks with a time stamp, and fleetfuse's own lines."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import points
from fleetfuse.schemas.logs.readers.long_lists import LongList, Shelf
from fleetfuse.schemas.logs.readers.markup import Attributes, Walker
from fleetfuse.schemas.logs.readers.points import (
    MOST_CELL_CHARACTERS,
    MOST_NAME_CHARACTERS,
    Point,
    Points,
    new_point,
)
from fleetfuse.schemas.logs.sheet.headers import candidates

CONTAINERS = ("folder", "document")
UNTIMED_LINE = "points of a line with no times"

Columns = dict[int, LongList]  # for `TIME`, `SPEED` and so on, a value for each point


def _columns(shelf: Shelf) -> Columns:
    return defaultdict(lambda: LongList(shelf))


@dataclass
class Track:
    """Times and places come as two lists, one after the other."""

    line: int
    places: LongList
    columns: Columns
    mode: str = ""  # of its altitudes


class Placemark:
    def __init__(self, line: int) -> None:
        self.line, self.name, self.vehicle_id = line, "", ""
        self.mode = ""  # of a `Point`, or of every track in a `MultiTrack`
        self.shelf = Shelf()
        self.tracks: list[Track] = []
        self.columns = _columns(self.shelf)
        self.places, self.vertices = LongList(self.shelf), LongList(self.shelf)  # points, lines


@dataclass
class Folder:
    name: str = ""
    track: int | None = None  # that its single points make up


def _words(text: str) -> Iterator[str]:
    """The values in a list. A place's coordinates stay together, even with spaces after commas."""
    return (word[0] for word in re.finditer(r"[^\s,]++(?:,[ \t]*+[^\s,]*+)*+", text))


def _cell(text: str) -> str:
    return text.strip()[:MOST_CELL_CHARACTERS]


def _is_zero(text: str) -> bool:
    return not text.strip("+-0.")


class KmlReader:
    def __init__(self, path: Path) -> None:
        self._walker, self._points = Walker(path, "KML"), Points(path)
        self._folders = [Folder()]
        self._placemark: Placemark | None = None
        self._field = ""  # the name of the data field that is open
        self._is_id: dict[str, bool] = {}  # for the name of each field
        self._vehicles: dict[str, int] = {}  # the track of each stated id

    def read(self) -> Points:
        starts: dict[str, Callable[[Attributes], None]] = {"track": self._start_track}
        starts["placemark"] = self._start_placemark
        starts |= dict.fromkeys(CONTAINERS, self._start_folder)
        starts |= dict.fromkeys(("data", "simpledata", "simplearraydata"), self._start_field)
        ends = {"placemark": self._end_placemark} | dict.fromkeys(CONTAINERS, self._end_folder)
        self._walker.walk(starts, ends, self._leaf)
        self._points.flush()
        return self._points

    def _start_folder(self, _: Attributes) -> None:
        self._folders.append(Folder())

    def _end_folder(self) -> None:
        folder = self._folders.pop()
        if folder.track is not None:
            self._points.names[folder.track] = folder.name

    def _start_placemark(self, _: Attributes) -> None:
        if self._placemark:
            self._walker.refuse("not valid KML: a Placemark is inside another")
        self._placemark = Placemark(self._walker.parser.CurrentLineNumber)

    def _start_track(self, _: Attributes) -> None:
        if mark := self._placemark:
            line = self._walker.parser.CurrentLineNumber
            mark.tracks.append(Track(line, LongList(mark.shelf), _columns(mark.shelf)))
            if len(mark.tracks) > points.MOST_TRACKS:
                self._walker.refuse(f"there are over {points.MOST_TRACKS} tracks; split the file")

    def _start_field(self, attributes: Attributes) -> None:
        self._field = _cell(attributes.get("name", ""))

    def _leaf(self, name: str, text: str) -> None:
        parents, mark = self._walker.parents, self._placemark
        parent = parents[-1] if parents else ""
        if name == "networklink":
            self._points.left_out["links to other files"] += 1
        elif name == "name" and parent in CONTAINERS:
            self._folders[-1].name = text.strip()[:MOST_NAME_CHARACTERS]
        elif mark is None:
            return
        elif parent == "track" or (parent == "simplearraydata" and "track" in parents):
            if mark.tracks:
                self._in_track(mark.tracks[-1], name, text)
        else:
            self._in_placemark(mark, parent, name, text)

    def _in_track(self, track: Track, name: str, text: str) -> None:
        if name == "when":
            track.columns[points.TIME].append(_cell(text))
        elif name == "coord":
            track.places.append(_cell(text))
        elif name == "altitudemode":
            track.mode = _cell(text)
        elif name == "value":
            self._keep_field(track.columns, text)
        elif name == "angles":
            self._points.note_unused(name)

    def _in_placemark(self, mark: Placemark, parent: str, name: str, text: str) -> None:
        if name == "name" and parent == "placemark":
            mark.name = text[:MOST_NAME_CHARACTERS]
        elif name == "when" and self._walker.parents[-2:] == ["placemark", "timestamp"]:
            mark.columns[points.TIME].append(_cell(text))
        elif name == "coordinates" and parent in ("point", "linestring"):
            places = mark.places if parent == "point" else mark.vertices
            for word in _words(text):
                places.append(_cell(word))
        elif name == "altitudemode" and parent in ("point", "multitrack"):
            mark.mode = _cell(text)
        elif name in ("pointtimes", "ellipsoidheights"):
            values = mark.columns[points.TIME if name == "pointtimes" else points.HEIGHT]
            for word in _words(text):
                values.append(_cell(word))
        elif name == "exactid":
            mark.vehicle_id = unquote(text.strip())[:MOST_NAME_CHARACTERS]
        elif name == "simpledata" or (name, parent) == ("value", "data"):
            if self._field_is_id():
                mark.vehicle_id = text.strip()[:MOST_NAME_CHARACTERS]
            else:
                self._keep_field(mark.columns, text)

    def _field_is_id(self) -> bool:
        if self._field not in self._is_id and len(self._is_id) < points.MOST_UNUSED:
            self._is_id[self._field] = "vehicle_id" in candidates([self._field], Hints())
        return self._is_id.get(self._field, False)

    def _keep_field(self, columns: Columns, text: str) -> None:
        cell = points.MOTION.get(self._field.lower())
        if cell is not None and re.fullmatch(r"[-+\d.eE]*", text.strip()):
            columns[cell].append(_cell(text))
        else:
            self._points.note_unused(self._field)

    def _end_placemark(self) -> None:
        mark, self._placemark = self._placemark, None
        assert mark is not None
        if points.HEIGHT in mark.columns:  # only fleetfuse writes these
            line = Track(mark.line, mark.vertices or mark.places, mark.columns)
            self._add_track(line, self._track_of(mark.vehicle_id or mark.name))
            return
        if mark.vertices:
            self._points.left_out[UNTIMED_LINE] += len(mark.vertices)
        if mark.tracks:
            stated, name = mark.vehicle_id, mark.name.strip() or self._folders[-1].name
            number = self._track_of(stated) if stated else self._points.new_track(name)
            for track in mark.tracks:
                track.mode = track.mode or mark.mode
                self._add_track(track, number)
        elif len(mark.places) == 1:
            self._add_single(mark)
        elif not mark.vertices:
            self._points.left_out["placemarks that are no track and no single point"] += 1

    def _track_of(self, vehicle_id: str) -> int:
        self._points.names_are_ids = True
        if vehicle_id not in self._vehicles:
            self._vehicles[vehicle_id] = self._points.new_track(vehicle_id)
        return self._vehicles[vehicle_id]

    def _add_track(self, track: Track, number: int) -> None:
        count = len(track.places)
        for cell, values in list(track.columns.items()):
            if len(values) == count:
                continue
            kind = points.SCHEMA.names()[cell].partition(" ")[0]
            if cell not in points.MOTION.values():
                self._walker.refuse(
                    f"the track from line {track.line} has {count} place(s) and "
                    f"{len(values)} value(s) of {kind}; each place needs one"
                )
            self._points.note_unused(f"{kind} that lacks a number for some places")
            del track.columns[cell]
        for place, *texts in zip(track.places, *track.columns.values(), strict=True):
            point = self._point_at(place, track.mode, track.line, number)
            for cell, text in zip(track.columns, texts, strict=True):
                point[cell] = text or None
            if point[points.HEIGHT]:
                point[points.ALTITUDE] = None
            self._points.add(point)

    def _add_single(self, mark: Placemark) -> None:
        if points.TIME not in mark.columns:
            self._points.left_out["placemarks with no time stamp"] += 1
            return
        folder = self._folders[-1]
        if mark.vehicle_id:
            number = self._track_of(mark.vehicle_id)
        elif folder.track is None:
            number = folder.track = self._points.new_track()
        else:
            number = folder.track
        point = self._point_at(next(iter(mark.places)), mark.mode, mark.line, number)
        for cell, values in mark.columns.items():
            point[cell] = next(iter(values), None) or None
        point[points.LABEL] = mark.name.strip()
        self._points.add(point)

    def _point_at(self, place: str, mode: str, line: int, track: int) -> Point:
        point = new_point(line, track)
        cells = place.split() if "," not in place else [c.strip() for c in place.split(",")]
        if len(cells) > 3 or any(" " in cell for cell in cells):
            self._walker.refuse(
                f"the placemark from line {line} has the place {place[:40]!r}; "
                "write longitude, latitude and altitude with decimal points"
            )
        point[points.LON], point[points.LAT], altitude = (*cells, "", "", "")[:3]
        if mode.lower().startswith("relative"):
            self._points.note_unused("altitude above the ground")
        # A track that is drawn on the ground keeps its receiver's altitude, or has 0 for none.
        elif altitude and (mode.lower() == "absolute" or not _is_zero(altitude)):
            point[points.ALTITUDE] = altitude
        return point
