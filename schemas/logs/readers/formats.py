"""Telling what kind of file a log is, and the kinds that are not plain tables."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import (
    archives,
    bags,
    binaries,
    json_logs,
    json_records,
    tracks,
    workbooks,
)
from fleetfuse.schemas.logs.readers.remarks import useless
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.logs.sheet.headers import require_named
from fleetfuse.schemas.logs.sheet.sheets import Sheet


def sheets_of_all(paths: Iterable[Path], hints: Hints) -> list[Sheet]:
    """A flag must name a column of at least one of them."""
    found = [sheet for path in paths for sheet in sheets_of(path, hints)]
    require_named([sheet.headers for sheet in found], hints)
    return found


def sheets_of(path: Path, hints: Hints) -> list[Sheet]:
    """Archives have been unpacked by now, so a zip file is a workbook."""
    head, text = sheets.head_of(path)
    if not text:
        return [useless(str(path), "the file is empty")]
    if head.startswith(b"PAR1"):
        return [sheets.parquet(path)]
    if archives.is_zip(path):
        return workbooks.sheets_of(path, hints)
    if bags.is_bag(path, head):
        return bags.sheets_of(path, head, hints)
    binaries.refuse_binary(path, head, text)
    if text.startswith("<"):
        return [tracks.sheet_of(path)]
    if json_records.is_json(text):
        return json_logs.sheets_of(path, text, hints)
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
