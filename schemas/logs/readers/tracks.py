"""A file of XML as a sheet: the tracks of GPX or KML, with the vehicles that they are of."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.logs.readers import markup, owners
from fleetfuse.schemas.logs.readers.gpx import GpxReader
from fleetfuse.schemas.logs.readers.kml import UNTIMED_LINE, KmlReader
from fleetfuse.schemas.logs.readers.points import HEADERS, HEADERS_OF_MOTION, Points
from fleetfuse.schemas.logs.readers.remarks import useless
from fleetfuse.schemas.logs.sheet.sheets import Sheet


def sheet_of(path: Path) -> Sheet:
    with closing(markup.pieces_of(path)) as pieces:
        head = re.sub(r"(?s)<!--.*?(?:-->|\Z)", "", next(pieces, ""))
    if re.search(r"(?i)<(?:\w+:)?(?:gpx|trkpt)[\s>/]", head):
        points, kind = GpxReader(path).read(), "GPX"
    elif re.search(r"(?i)<(?:\w+:)?(?:kml|placemark)[\s>/]", head):
        points, kind = KmlReader(path).read(), "KML"
    else:
        root = re.search(r"<([A-Za-z_][\w:.-]{0,60})", head, re.ASCII)
        begins = f" (it begins with <{root[1]}>)" if root else ""
        return useless(str(path), f"neither GPX nor KML{begins}; export the track as one of those")
    return _sheet(path, points) if points.filled else useless(str(path), _lack(points, kind))


def _lack(points: Points, kind: str) -> str:
    has = ", ".join(f"{count} {cause}" for cause, count in points.left_out.items())
    cure = "; export it as GPX, or as KML with a gx:Track" * (UNTIMED_LINE in points.left_out)
    return f"this {kind} has no track with times{f', only {has}' if has else ''}{cure}"


def _sheet(path: Path, points: Points) -> Sheet:
    # Single placemarks beside a real track mark its start, its stops or its photos.
    has_markers = 0 < points.singles < points.count
    if has_markers:
        points.left_out["placemarks beside a track"] += points.singles

    def frames() -> Iterator[pl.DataFrame]:
        return (f.filter(pl.col("label").is_null()) if has_markers else f for f in points.frames())

    ids = []
    only_singles = points.singles == points.count
    if only_singles and not points.names_are_ids and owners.labels_are_ids(frames()):
        ids = [pl.col("label").replace("", "unnamed").alias("vehicle_id")]
    elif names := owners.vehicle_ids(frames(), points.names, points.names_are_ids):
        ids = [pl.lit(pl.Series(names)).gather(pl.col("track")).alias("vehicle_id")]
    headers = [header for header in (*HEADERS, *HEADERS_OF_MOTION) if header in points.filled]
    return Sheet(
        str(path),
        ["vehicle_id"] * len(ids) + headers,
        lambda: (frame.select(ROW, *ids, *headers) for frame in frames()),
        left_out=points.left_out,
        unused=list(points.unused),
        has_exact_ids=True,
    )
