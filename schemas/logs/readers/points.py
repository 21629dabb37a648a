"""The points of a GPX or KML file, kept on disk until it is known whose they are."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.readers.spool import Spool
from fleetfuse.schemas.logs.sheet import sheets

# A point is a list of cells in this order. `TRACK` numbers the track that it is of, and `LABEL` is
# the name of a placemark that is a single point.
LINE, TRACK, TIME, LAT, LON, ALTITUDE, SEPARATION, HEIGHT, SPEED, COURSE, LABEL = range(11)
# Apps write speeds in other units than the standard's m/s, so the positions decide that one.
HEADERS = ("time", "lat", "lon", "altitude (m MSL)", "geoid separation (m)", "height (m)")
HEADERS_OF_MOTION = ("speed", "course")
SCHEMA = pl.Schema(
    {ROW: pl.Int64, "track": pl.Int64}
    | dict.fromkeys((*HEADERS, *HEADERS_OF_MOTION, "label"), pl.String)
)
# The names under which elements, extensions and KML's data fields hold the motion.
MOTION = {"speed": SPEED, "course": COURSE, "cog": COURSE, "bearing": COURSE}
MOST_CELL_CHARACTERS = 100  # that are kept of a number or a time; a double has 17 digits
MOST_NAME_CHARACTERS = 300  # that are kept of a name; a vehicle's id has at most 256 bytes
MOST_TRACKS = 200_000  # in one file: a month's trips of 1,000 vehicles
MOST_UNUSED = 100  # names that are reported

Point = list[int | str | None]


def new_point(line: int, track: int) -> Point:
    return [line, track, *_EMPTY_CELLS]


_EMPTY_CELLS = (None,) * (len(SCHEMA) - 2)


class Points:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.names: list[str] = []  # of the tracks; empty for one that has none
        self.names_are_ids = False  # as they are in a file that fleetfuse wrote
        self.left_out: Counter[str] = Counter()
        self.unused: dict[str, None] = {}
        self.filled: set[str] = set()  # the columns that have any value
        self.count, self.singles = 0, 0  # of all points, and of those with a label
        self._waiting: list[Point] = []
        self._spool = Spool()

    def new_track(self, name: str = "") -> int:
        if len(self.names) == MOST_TRACKS:
            raise InputError(f"{self._path}: there are over {MOST_TRACKS} tracks; split the file")
        self.names.append(name)
        return len(self.names) - 1

    def note_unused(self, name: str) -> None:
        if len(self.unused) < MOST_UNUSED:
            self.unused[name[:MOST_CELL_CHARACTERS]] = None

    def add(self, point: Point) -> None:
        if not point[TIME]:
            self.left_out["points with no time"] += 1
        elif not (point[LAT] and point[LON]):
            self.left_out["points with no position"] += 1
        else:
            self._waiting.append(point)
            if len(self._waiting) == sheets.BATCH_ROWS:
                self.flush()

    def flush(self) -> None:
        if self._waiting:
            frame = pl.DataFrame(list(zip(*self._waiting, strict=True)), SCHEMA, orient="col")
            self.filled.update(name for name in SCHEMA if frame[name].count())
            self.count += frame.height
            self.singles += frame["label"].count()
            self._spool.add("points", frame)
            self._waiting = []

    def frames(self) -> Iterator[pl.DataFrame]:
        return self._spool.frames("points")
