"""Tracks for other programs. Rows come in batches, sorted by vehicle and time."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO
from xml.sax.saxutils import escape

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.parquet import whole_or_nothing

LONGEST_GAP_SECONDS = 120  # in one line; more than the longest output period
ISO = "%Y-%m-%dT%H:%M:%S%.3fZ"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Point = tuple[float, float, float, str]  # longitude, latitude, height, time
Line = tuple[str, list[Point]]


def _lines(rows: pl.LazyFrame) -> Iterator[Line]:
    """Each unbroken stretch of each vehicle, cut at the 180th meridian."""
    broken = (pl.col("time").diff().dt.total_seconds() > LONGEST_GAP_SECONDS) | (
        pl.col("lon").diff().abs() > 180
    )
    points = rows.select(
        "vehicle_id",
        broken.fill_null(False).cum_sum().alias("stretch"),
        pl.col("lon", "lat").round(8),
        pl.col("height").round(2),
        pl.col("time").dt.strftime(ISO),
    )
    for (vehicle_id, _), line in itertools.groupby(
        points.collect().iter_rows(), lambda row: row[:2]
    ):
        yield vehicle_id, [row[2:] for row in line]


def _xml(text: str) -> str:
    return escape(_NOT_IN_XML.sub("\ufffd", text), {"\r": "&#13;"})


def _geojson(lines: Iterable[Line], out: TextIO) -> None:
    out.write('{"type": "FeatureCollection", "features": [')
    for number, (vehicle_id, points) in enumerate(lines):
        places: list[Any] = [point[:3] for point in points]
        shape = {"type": "LineString", "coordinates": places}
        shape = shape if len(places) > 1 else {"type": "Point", "coordinates": places[0]}
        properties = {"vehicle_id": vehicle_id, "times": [point[3] for point in points]}
        feature = {"type": "Feature", "properties": properties, "geometry": shape}
        out.write(",\n"[number == 0 :] + json.dumps(feature))
    out.write("\n]}\n")


def _gpx(lines: Iterable[Line], out: TextIO) -> None:
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write('<gpx version="1.1" creator="fleetfuse" xmlns="http://www.topografix.com/GPX/1/1">\n')
    for vehicle_id, own in itertools.groupby(lines, lambda line: line[0]):
        out.write(f"<trk><name>{_xml(vehicle_id)}</name>\n")
        for _, points in own:
            out.write("<trkseg>\n")
            out.writelines(
                f'<trkpt lat="{lat:.8f}" lon="{lon:.8f}">'
                f"<ele>{height:.2f}</ele><time>{time}</time></trkpt>\n"
                for lon, lat, height, time in points
            )
            out.write("</trkseg>\n")
        out.write("</trk>\n")
    out.write("</gpx>\n")


def _kml(lines: Iterable[Line], out: TextIO) -> None:
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write('<kml xmlns="http://www.opengis.net/kml/2.2"><Document>\n')
    for vehicle_id, points in lines:
        shape = "LineString" if len(points) > 1 else "Point"
        out.write(f"<Placemark><name>{_xml(vehicle_id)}</name>\n")
        out.write(f"<TimeSpan><begin>{points[0][3]}</begin><end>{points[-1][3]}</end></TimeSpan>\n")
        out.write(f"<{shape}><coordinates>\n")
        out.writelines(f"{lon:.8f},{lat:.8f},{height:.2f}\n" for lon, lat, height, _ in points)
        out.write(f"</coordinates></{shape}></Placemark>\n")
    out.write("</Document></kml>\n")


LINE_FORMATS: dict[str, Callable[[Iterable[Line], TextIO], None]] = {
    "geojson": _geojson,
    "gpx": _gpx,
    "kml": _kml,
}
FORMATS = ("parquet", "csv", *LINE_FORMATS)


def format_of(path: Path, given: str | None = None) -> str:
    form = (given or path.suffix.lstrip(".")).lower()
    if form not in FORMATS:
        raise InputError(f"cannot export as {form!r}; end --out with one of .{', .'.join(FORMATS)}")
    return form


def export(rows: pl.LazyFrame, path: Path, form: str) -> None:
    rows = rows.sort("vehicle_id", "time")
    with whole_or_nothing(path) as draft:
        if form == "parquet":
            rows.sink_parquet(draft)
        elif form == "csv":
            # A spreadsheet would run an id that starts like a formula; an apostrophe keeps it text.
            as_text = pl.col("vehicle_id").str.replace(r"^(\s*[=+\-@]|[\t\r])", "'${1}")
            rows.with_columns(as_text).sink_csv(draft, datetime_format=ISO)
        else:
            with draft.open("w", encoding="utf-8") as out:
                LINE_FORMATS[form](_lines(rows), out)
