"""Tracks in XML."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW
from fleetfuse.schemas.logs import sheets
from fleetfuse.schemas.logs.sheets import Sheet

GPX_FIELDS = ("time", "lat", "lon", "ele", "geoidheight", "speed", "course")


def sheet_of(path: Path) -> Sheet:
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
