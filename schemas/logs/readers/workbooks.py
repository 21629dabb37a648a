"""Excel workbooks: each worksheet as if it were saved as CSV."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import archives
from fleetfuse.schemas.logs.readers.remarks import printable, useless
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.logs.sheet.sheets import Sheet

MOST_BYTES = 2 * 2**30  # unpacked: a full worksheet of 50 columns
MOST_ROWS = 2**20  # of a worksheet, as in Excel
# These parts are held in memory, so each has a limit of its own.
MOST_PART_BYTES = {
    r"(?i)sharedStrings": 2**27,  # the text of all cells: three for each row of a full worksheet
    r"(?i)(?:styles|workbook|\[Content_Types\])\.xml$|\.rels$|^docProps/.*xml$|/theme": 2**24,
}
ROW_BYTES = 2**18  # a row is parsed in one piece; this is 50 for each of the most columns
ROWS_AT_ONCE = 100


def sheets_of(path: Path, hints: Hints) -> list[Sheet]:
    with archives.opened(path) as archive:
        archives.Allowance(path, MOST_BYTES).spend(archive)
        _check_parts(archive, path)
    import openpyxl  # it takes 0.2 s, which other commands need not spend

    with _reading(path):
        content = io.BytesIO(path.read_bytes())  # given a path, openpyxl goes by its suffix
        book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
    found = []
    for worksheet in book.worksheets:
        rows, title = partial(_rows, worksheet, path), printable(worksheet.title)
        if any(map(any, rows())):
            found.append(sheets.from_rows(rows, f"{path} ({title})", hints, f"{path.name} {title}"))
    return found or [useless(str(path), "its worksheets are empty")]


def _check_parts(archive: zipfile.ZipFile, path: Path) -> None:
    for member in archive.infolist():
        for pattern, most in MOST_PART_BYTES.items():
            if member.file_size > most and re.search(pattern, member.filename):
                raise InputError(
                    f"{path}: its {printable(member.filename)} is over {most // 2**20} MiB; "
                    "save it as CSV"
                )
    for member in archive.infolist():
        if re.search(r"(?i)worksheets/[^/]*$", member.filename):
            with archive.open(member) as part:
                _check_rows(part, path)


def _check_rows(part: IO[bytes], path: Path) -> None:
    """Each piece of the cells must have the start or the end of a row in it."""
    while len(piece := part.read(ROW_BYTES)) == ROW_BYTES:
        if re.search(rb"</(?:\w+:)?sheetData>", piece):
            return
        if b"row>" not in piece and b"row " not in piece:
            raise InputError(f"{path}: a row takes over {ROW_BYTES} bytes; save it as CSV")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """openpyxl warns of formatting that it drops, and has no one exception for a damaged file."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except Exception:
            raise InputError(f"{path}: the workbook is damaged; save it again, or as CSV") from None


def _rows(worksheet: Any, path: Path) -> Iterator[list[str]]:
    worksheet.reset_dimensions()  # some writers misstate them, which would cut rows off
    rows, count = worksheet.iter_rows(), 0
    while True:
        with _reading(path):
            some = [[_text(cell) for cell in row] for row in islice(rows, ROWS_AT_ONCE)]
        if not some:
            return
        if (count := count + len(some)) > MOST_ROWS:
            raise InputError(f"{path}: a worksheet has over {MOST_ROWS} rows")
        for row in some:
            while row and not row[-1]:
                row.pop()
            sheets.check_width(len(row), str(path))
            yield row


def _text(cell: Any) -> str:
    """A cell's whole value, however few digits its format shows. Dates have milliseconds."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        form = re.sub(r'"[^"]*"|\[[^\]]*\]', "", cell.number_format).lower()
        is_date = value.time() == time() and not re.search("[hs]", form)
        return value.date().isoformat() if is_date else value.isoformat(" ")
    if isinstance(value, timedelta):
        return str(value.total_seconds()) if value.days else str(value).zfill(len("00:00:00"))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
