"""Tracks for other programs. Rows come in batches, sorted by vehicle and time."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import quote
from xml.sax.saxutils import escape

import polars as pl

from fleetfuse.schemas import geoid
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.parquet import whole_or_nothing

LONGEST_GAP_SECONDS = 120  # in one line; more than the longest output period
MOST_KML_POINTS = 65_000  # in one line, so that readers with limits on a text or a line take it
NAMESPACE = 'xmlns:fleetfuse="urn:fleetfuse:track:1"'  # for what GPX and KML have no element
# A spreadsheet would run an id that starts like a formula; an apostrophe keeps it text. An id that
# has one there already gets another, so that one can always be taken off again.
LIKE_A_FORMULA = r"'*(?:\s*[=+\-@]|[\t\r])"
ISO = "%Y-%m-%dT%H:%M:%S%.3fZ"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Point = tuple[float, float, float, str]  # longitude, latitude, height above the ellipsoid, time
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


def _exact_id(vehicle_id: str) -> str:
    """An element for an id that XML cannot hold as a name."""
    if not _NOT_IN_XML.search(vehicle_id):
        return ""
    return f"<fleetfuse:exactId>{quote(vehicle_id)}</fleetfuse:exactId>"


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


def _gpx_point(point: Point, separation_at: geoid.Separation | None) -> str:
    lon, lat, height, time = point
    inner = f"<time>{time}</time>"
    if separation_at:
        separation = round(separation_at(lat, lon), 2)
        inner = f"<ele>{height - separation:.2f}</ele>{inner}"
        inner += f"<geoidheight>{separation:.2f}</geoidheight>"
    else:
        tag = "fleetfuse:ellipsoidHeight"
        inner += f"<extensions><{tag}>{height:.2f}</{tag}></extensions>"
    return f'<trkpt lat="{lat:.8f}" lon="{lon:.8f}">{inner}</trkpt>\n'


def _gpx(lines: Iterable[Line], out: TextIO) -> None:
    separation_at = geoid.model()
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write('<gpx version="1.1" creator="fleetfuse" xmlns="http://www.topografix.com/GPX/1/1"')
    out.write(f" {NAMESPACE}>\n")
    for vehicle_id, own in itertools.groupby(lines, lambda line: line[0]):
        out.write(f"<trk><name>{_xml(vehicle_id)}</name>\n")
        if exact := _exact_id(vehicle_id):
            out.write(f"<extensions>{exact}</extensions>\n")
        for _, points in own:
            out.write("<trkseg>\n")
            out.writelines(_gpx_point(point, separation_at) for point in points)
            out.write("</trkseg>\n")
        out.write("</trk>\n")
    out.write("</gpx>\n")


def _placemark(
    vehicle_id: str, points: list[Point], separation_at: geoid.Separation | None
) -> Iterator[str]:
    """A line that is drawn on the ground. Its points' times are in data that viewers pass over."""
    shape = "LineString" if len(points) > 1 else "Point"
    yield f"<Placemark><name>{_xml(vehicle_id)}</name>\n"
    yield f"<TimeSpan><begin>{points[0][3]}</begin><end>{points[-1][3]}</end></TimeSpan>\n"
    yield f"<ExtendedData>{_exact_id(vehicle_id)}<fleetfuse:pointTimes>\n"
    yield from (f"{time}\n" for *_, time in points)
    yield "</fleetfuse:pointTimes><fleetfuse:ellipsoidHeights>\n"
    yield from (f"{height:.2f}\n" for _, _, height, _ in points)
    yield f"</fleetfuse:ellipsoidHeights></ExtendedData>\n<{shape}><coordinates>\n"
    for lon, lat, height, _ in points:
        # On the ground, an altitude of 0 is KML's way to give none.
        altitude = height - separation_at(lat, lon) if separation_at else 0
        yield f"{lon:.8f},{lat:.8f},{altitude:.2f}\n"
    yield f"</coordinates></{shape}></Placemark>\n"


def _kml(lines: Iterable[Line], out: TextIO) -> None:
    separation_at = geoid.model()
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write(f'<kml xmlns="http://www.opengis.net/kml/2.2" {NAMESPACE}><Document>\n')
    for vehicle_id, points in lines:
        for first in range(0, len(points), MOST_KML_POINTS):
            some = points[first : first + MOST_KML_POINTS]
            out.writelines(_placemark(vehicle_id, some, separation_at))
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


def format_or_parquet(path: Path) -> str:
    suffix = path.suffix.lstrip(".").lower()
    return suffix if suffix in FORMATS else "parquet"


def lack_of_altitudes(form: str) -> str | None:
    """A warning, if the format's heights are above sea level and these cannot be found."""
    if form not in ("gpx", "kml") or geoid.model():
        return None
    return (
        f"the {form.upper()} has no heights above sea level, which need pyrtklib5; "
        "in the checkout, run pip install '.[ranges]'"
    )


def unguarded(ids: pl.Series) -> pl.Series:
    """The ids of a CSV file, without the apostrophe that `write` put before some."""
    return ids.str.replace(f"^'({LIKE_A_FORMULA})", "${1}")


def write(rows: pl.LazyFrame, path: Path, form: str) -> None:
    rows = rows.sort("vehicle_id", "time", maintain_order=True)
    if form == "parquet":
        rows.sink_parquet(path)
    elif form == "csv":
        as_text = pl.col("vehicle_id").str.replace(f"^({LIKE_A_FORMULA})", "'${1}")
        rows.with_columns(as_text).sink_csv(path, datetime_format=ISO)
    else:
        with path.open("w", encoding="utf-8") as out:
            LINE_FORMATS[form](_lines(rows), out)


def export(rows: pl.LazyFrame, path: Path, form: str) -> None:
    with whole_or_nothing(path) as draft:
        write(rows, draft, form)
