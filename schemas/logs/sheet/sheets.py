"""Any file with columns, as batches of cells: delimited text, rows of cells or Parquet."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import layout
from fleetfuse.schemas.logs.sheet.headers import candidates
from fleetfuse.schemas.logs.sheet.layout import MOST_COLUMNS as MOST_COLUMNS
from fleetfuse.schemas.logs.sheet.layout import MOST_TITLE_LINES, NUMBER
from fleetfuse.schemas.logs.sheet.layout import check_width as check_width
from fleetfuse.schemas.logs.sheet.layout import distinct as distinct
from fleetfuse.schemas.messages import GZIP_MAGIC
from fleetfuse.schemas.text import encoding_of

BATCH_CHARACTERS, BATCH_ROWS = 8_000_000, 100_000  # read at once, which bounds memory
HEAD_BYTES = 2**18
MOST_LINE_CHARACTERS = 1_000_000  # so that a file without line ends cannot fill memory
MOST_HEADER_CHARACTERS = 250_000  # 50 for each of the most columns
FIRST_CHARACTERS = 100_000  # read first, which is enough to find the headers of most files
BATCH_CELLS = 2_000_000  # of rows that come one by one
MOST_CELL_LINES = 20  # of a quoted cell; more mean that a quote was never closed
UNREADABLE = "\ufffd"
DELIMITERS = (",", ";", "\t", "|", " ")
COMMENT = r"#|%|//"
BLANK, COMMENTED = r'^[\s,;|"]*$', rf'^[\s"]*(?:{COMMENT})'


@dataclass
class Sheet:
    source: str
    headers: list[str]
    batches: Callable[[], Iterator[pl.DataFrame]]  # each with the line or row number in `ROW`
    title: str = ""  # the lines before the headers
    left_out: Counter[str] = field(default_factory=Counter)  # rows by cause, as batches are read
    unused: list[str] = field(default_factory=list)  # what else the reader saw, but for headers
    has_exact_ids: bool = False  # so that their spaces and apostrophes are meant


@contextmanager
def binary(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            unzipped: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP_MAGIC else file
            yield unzipped
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def head_of(path: Path) -> tuple[bytes, str]:
    """The start of a file, by which its kind is told, as bytes and as text."""
    with binary(path) as file:
        head = file.read(HEAD_BYTES)
    return head, head.decode(encoding_of(head), "replace").lstrip()


def _windows_bytes(error: UnicodeError) -> tuple[str, int]:
    """A byte that is no UTF-8 may be the ° or ² of a unit. Any other's code page is unknown."""
    assert isinstance(error, UnicodeDecodeError)
    letter = chr(error.object[error.start]) if error.encoding == "utf-8" else UNREADABLE
    return letter if letter in "°²³µ\xa0" else UNREADABLE, error.start + 1


def lines(path: Path) -> Iterator[str]:
    for block in _blocks(path):
        yield from block


def _blocks(path: Path) -> Iterator[list[str]]:
    with binary(path) as file:
        encoding = encoding_of(file.read(64))
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "fleetfuse.windows")
        rest, size = "", FIRST_CHARACTERS
        while more := text.read(size):
            *whole, rest = (rest + more).split("\n")
            if max(len(rest), max(map(len, whole), default=0)) > MOST_LINE_CHARACTERS:
                raise InputError(
                    f"{path}: a line is over the limit of {MOST_LINE_CHARACTERS} characters"
                )
            size = BATCH_CHARACTERS
            yield whole
        yield [rest.rstrip("\x1a")]


def numbered(path: Path, skipped: int, comments: bool = False) -> Iterator[pl.DataFrame]:
    """The lines that hold anything, in batches of which the first is large enough to judge by."""
    empty = pl.col("line").str.contains(BLANK if comments else f"{BLANK}|{COMMENTED}")
    blocks, count = _blocks(path), 0
    for block in itertools.chain([next(blocks) + next(blocks, [])], blocks):
        frame = pl.DataFrame({"line": block}, {"line": pl.String}).with_row_index(ROW, count + 1)
        count += len(block)
        if (frame := frame.filter(pl.col(ROW) > skipped, ~empty)).height:
            yield frame


def cells_of(line: str, delimiter: str) -> list[str]:
    line = re.sub(rf"^[\s\ufeff]*?(?:{COMMENT}) *", "", line)
    if delimiter == " ":
        return re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]{0,99}[)\]])?", line)
    try:
        row = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # one huge cell, so this is not the delimiter
        return []
    return [cell.strip() for cell in row]


def _rejoined(frame: pl.DataFrame, source: str) -> pl.DataFrame:
    """Join the lines of a row whose quoted cell holds line breaks."""
    is_open = frame["line"].str.count_matches('"', literal=True).cum_sum() % 2 == 1
    if not is_open.any():
        return frame
    rows = frame.group_by(
        (~is_open).cum_sum().shift(fill_value=0).alias("record"), maintain_order=True
    )
    joined = rows.agg(pl.col(ROW).first(), pl.col("line").str.join(" "), pl.len())
    torn = joined.filter(pl.col("len") > MOST_CELL_LINES)[ROW]
    if len(torn) or is_open[-1]:
        line = torn[0] if len(torn) else joined[ROW][-1]
        raise InputError(f"{source}, line {line}: a quotation mark is not closed")
    return joined


def split(frame: pl.DataFrame, headers: Sequence[str], delimiter: str, source: str) -> pl.DataFrame:
    frame = _rejoined(frame, source)
    text = frame["line"]
    if delimiter == " ":
        text, delimiter = text.str.strip_chars().str.replace_all(r"\s+", "\t"), "\t"
    text = text.str.replace_all(rf'{re.escape(delimiter)} +"', f'{delimiter}"')
    names = [*headers, "\0beyond"]
    try:
        cells = pl.read_csv(
            (delimiter * len(headers) + "\n" + text.str.join("\n").item()).encode(),
            schema=dict.fromkeys(names, pl.String),
            has_header=False,
            separator=delimiter,
            truncate_ragged_lines=True,
        )[1:].with_columns(frame[ROW])
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{source}: cannot be read: {str(error).splitlines()[0]}") from None
    if (long := cells.filter(pl.col(names[-1]).str.strip_chars() != "")).height:
        raise InputError(
            f"{source}, line {long[ROW][0]}: more cells than the {len(headers)} headers; "
            "with decimal commas, separate the cells by semicolons"
        )
    if not headers[0].isdecimal():  # files that were joined repeat their headers
        cells = cells.filter(cells[headers[0]].str.strip_chars(" \ufeff").ne_missing(headers[0]))
    return cells.drop(names[-1])


def _title_lines(path: Path) -> Iterator[str]:
    for line in itertools.islice(lines(path), MOST_TITLE_LINES):
        check_width(max(map(line.count, DELIMITERS[:-1])) + 1, str(path))
        yield line


def _layout(path: Path, hints: Hints) -> layout.Layout:
    """The headers are the line, and the delimiter the one, that give the most known columns."""
    head: list[str] = []

    def ways() -> Iterator[list[list[str]]]:
        for line in _title_lines(path):
            if len(line) > MOST_HEADER_CHARACTERS:
                raise InputError(
                    f"{path}, line {len(head) + 1}: titles and headers are limited to "
                    f"{MOST_HEADER_CHARACTERS} characters a line"
                )
            head.append(line)
            yield [cells_of(line, delimiter) for delimiter in DELIMITERS]

    if found := layout.find_headers(ways(), hints, path.name):
        return found
    with_number = (line for line in head if re.search(r'[;\t,|][\s"]*[-+]?\.?\d', line))
    first = next(filter(NUMBER.match, head), None) or next(with_number, "")
    delimiter = next((each for each in ";\t,|" if each in first), " ")
    skipped = head.index(first) if first in head else 0
    above = cells_of(head[skipped - 1], delimiter) if skipped else []
    headers = layout.unknown_headers(cells_of(first, delimiter), above)
    return layout.Layout(headers, skipped, DELIMITERS.index(delimiter))


def delimited(path: Path, hints: Hints) -> Sheet:
    headers, skipped, way = _layout(path, hints)
    check_width(len(headers), str(path))
    delimiter, line = DELIMITERS[way], pl.col("line")
    is_comment = line.str.contains(COMMENTED)
    if candidates(headers[:1], hints).keys() <= {"vehicle_id", "device"} and delimiter != " ":
        # A name may begin with #, as the id #101 does, and a number may not.
        is_whole = line.str.count_matches(delimiter, literal=True) >= len(headers) - 1
        is_comment &= ~(is_whole & line.str.contains(r"\d[.,:]\d")) | line.str.starts_with("# ")

    def batches() -> Iterator[pl.DataFrame]:
        for frame in numbered(path, skipped, comments=True):
            rows = frame.filter(~is_comment)
            sheet.left_out["a comment"] += frame.height - rows.height
            if rows.height:
                yield split(rows, headers, delimiter, str(path))

    sheet = Sheet(str(path), headers, batches, "\n".join(itertools.islice(lines(path), skipped)))
    return sheet


def from_rows(
    rows: Callable[[], Iterator[list[str]]], source: str, hints: Hints, name: str
) -> Sheet:
    """A sheet from rows of cells, as a workbook has them. `name` says what x, y and z are."""
    head = []
    for row in itertools.islice(rows(), MOST_TITLE_LINES):
        check_width(len(row), source)
        head.append([cell.strip() for cell in row])
    if found := layout.find_headers(([row] for row in head), hints, name):
        headers, skipped, _ = found
    else:
        skipped = next((n for n, row in enumerate(head) if any(map(NUMBER.match, row))), 0)
        above = head[skipped - 1] if skipped else []
        headers = layout.unknown_headers(head[skipped] if head else [], above)
    width, top = max(len(headers), 1), head[:skipped]

    def batches() -> Iterator[pl.DataFrame]:
        below = itertools.islice(enumerate(rows(), 1), skipped, None)
        filled = ((n, row) for n, row in below if any(row) and row not in top)
        while batch := list(itertools.islice(filled, min(BATCH_ROWS, BATCH_CELLS // width))):
            cells = [
                (*row[: len(headers)], *[""] * (len(headers) - len(row)), n) for n, row in batch
            ]
            schema = dict.fromkeys(headers, pl.String) | {ROW: pl.Int64}
            yield pl.DataFrame(cells, schema, orient="row")

    return Sheet(source, headers, batches, "\n".join(" ".join(row) for row in top))


def parquet(path: Path) -> Sheet:
    def batches() -> Iterator[pl.DataFrame]:
        with binary(path) as file:
            count = 0
            for batch in pq.ParquetFile(file).iter_batches(BATCH_ROWS):
                yield pl.DataFrame(batch.rename_columns(headers)).with_row_index(ROW, count + 1)
                count += batch.num_rows

    with binary(path) as file:
        headers = distinct(pq.ParquetFile(file).schema_arrow.names)
    check_width(len(headers), str(path))
    return Sheet(str(path), headers, batches)


def tagged(path: Path, tag: str, headers: list[str]) -> Sheet:
    """The lines of one kind, in a file whose first cell says what a line is."""

    def batches() -> Iterator[pl.DataFrame]:
        for frame in numbered(path, 0):
            if (own := frame.filter(pl.col("line").str.starts_with(f"{tag},"))).height:
                yield split(own, ["", *headers], ",", str(path)).drop("")

    return Sheet(f"{path} ({tag})", headers, batches)


codecs.register_error("fleetfuse.windows", _windows_bytes)
