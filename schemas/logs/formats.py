"""Telling what kind of file a log is, and the kinds that are not plain tables."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW
from fleetfuse.schemas.logs import sheets
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheets import Sheet
from fleetfuse.schemas.receivers.framing import Frame, split
from fleetfuse.schemas.text import encoding_of

HEAD_BYTES = 2**18  # by which a file's kind is told, and that are read at once
GPX_FIELDS = ("time", "lat", "lon", "ele", "geoidheight", "speed", "course")
SPREADSHEET_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _head(path: Path) -> tuple[bytes, str]:
    with sheets.binary(path) as file:
        head = file.read(HEAD_BYTES)
    return head, head.decode(encoding_of(head), "replace").lstrip()


def receiver_output(path: Path) -> Iterator[bytes] | None:
    """The file's bytes, if they are NMEA or UBX."""
    head, text = _head(path)
    if head.startswith(b"PAR1") or re.search(r"^# ?Fix,", text, re.MULTILINE):
        return None

    def pieces() -> Iterator[bytes]:
        with sheets.binary(path) as file:
            while piece := file.read(HEAD_BYTES):
                yield piece

    if any(isinstance(item, Frame) or item.intact for item in split(head, True)[0]):
        return pieces()
    if split(text.encode(), True)[0]:  # saved again as UTF-16
        return (line.encode() + b"\n" for line in sheets.lines(path))
    return None


def sheets_of(path: Path, hints: Hints) -> list[Sheet]:
    head, text = _head(path)
    if head.startswith(b"PAR1"):
        return [sheets.parquet(path)]
    if head.startswith(SPREADSHEET_MAGICS):
        raise InputError(f"{path}: a workbook or an archive; save it as CSV, or unpack it")
    if text.startswith("<"):
        return [_gpx(path)]
    content = re.sub(rf"(?m)\A(?:(?:{sheets.COMMENT}).*\n\s*)+", "", text)
    if re.match(r"\[\s*\{", content):
        raise InputError(f"{path}: a JSON array; write one object on each line, as JSON Lines")
    if content.startswith("{"):
        return [sheets.json_lines(path)]
    if re.search(r"^# ?Fix,", text, re.MULTILINE):
        return _gnss_logger(path, text)
    if columns := re.search(r"^% +(GPST|UTC|JST) +(\S.* Q +ns .*)", text, re.MULTILINE):
        return [_rtklib(path, columns[1], columns[2].split())]
    return [sheets.delimited(path, hints)]


def _gnss_logger(path: Path, text: str) -> list[Sheet]:
    """Android's GnssLogger declares each kind of line in a comment."""
    declared = re.findall(r"^# ?(Fix|(?:Uncal)?(?:Accel|Gyro)),(.*?)\r?$", text, re.MULTILINE)
    found = []
    for tag, headers in declared:
        sheet = sheets.tagged(path, tag, sheets.distinct(headers.split(",")))
        if tag == "Fix" and "Provider" in sheet.headers:
            sheet = _satellites_only(sheet)
        found.append(sheet)
    return found


def _satellites_only(sheet: Sheet) -> Sheet:
    """Keep the GNSS fixes. Other providers blend in Wi-Fi and the phone's own dead reckoning."""
    wanted = pl.col("Provider").str.to_uppercase() == "GPS"
    return replace(sheet, batches=lambda: (frame.filter(wanted) for frame in sheet.batches()))


def _rtklib(path: Path, scale: str, names: list[str]) -> Sheet:
    """One header stands for two cells of time: a date and a time, or a week and its seconds."""
    if "'" in names[0] or "baseline" in names[0] or scale == "JST":
        raise InputError(f"{path}: have RTKLIB write degrees or ECEF, in GPST or UTC")
    first = next((line for line in sheets.lines(path) if line[:1].isdigit()), "/")
    if scale == "UTC" and "/" not in first:
        raise InputError(f"{path}: have RTKLIB write its weeks and seconds in GPST")
    times = ["date", scale] if "/" in first else ["week", "tow"]
    if "ecef" in names[0]:
        names = [re.sub(r"^v([xyz])\(", r"ecef_v\1(", name) for name in names]
    headers = sheets.distinct([*times, *names])

    def batches() -> Iterator[pl.DataFrame]:
        for frame in sheets.numbered(path, 0):
            cells = sheets.split(frame, headers, " ", str(path))
            yield cells.filter(~pl.col("Q").is_in(["0", "7"]))  # no solution, or dead reckoning

    return Sheet(str(path), headers, batches)


def _gpx(path: Path) -> Sheet:
    def points() -> Iterator[dict[str, str | None]]:
        with sheets.binary(path) as file:
            try:
                for _, element in ElementTree.iterparse(file):
                    if element.tag.rpartition("}")[2] == "trkpt":
                        inner = {e.tag.rpartition("}")[2]: e.text for e in element.iter()}
                        if inner.get("fix") != "none":
                            yield inner | element.attrib
                        element.clear()
            except (ElementTree.ParseError, LookupError, ValueError) as error:
                raise InputError(f"{path}: not valid GPX: {error}") from None

    def batches() -> Iterator[pl.DataFrame]:
        rows, count = points(), 0
        while batch := list(itertools.islice(rows, sheets.BATCH_ROWS)):
            frame = pl.DataFrame(batch, dict.fromkeys(GPX_FIELDS, pl.String))
            yield frame.with_row_index(ROW, count + 1)
            count += len(batch)

    return Sheet(str(path), list(GPX_FIELDS), batches)
