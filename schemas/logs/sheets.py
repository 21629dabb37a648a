"""Any file with columns, as batches of cells: delimited text, JSON Lines or Parquet."""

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

import msgspec
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW
from fleetfuse.schemas.logs.headers import UNITS, candidates, unit_named
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.messages import GZIP_MAGIC
from fleetfuse.schemas.text import encoding_of

BATCH_CHARACTERS, BATCH_ROWS = 8_000_000, 100_000  # read at once, which bounds memory
HEAD_BYTES = 2**18
MOST_LINE_CHARACTERS = 100_000  # so that a file without line ends cannot fill memory
MOST_TITLE_LINES = 200  # searched for the line of headers
MOST_CELL_LINES = 20  # of a quoted cell; more mean that a quote was never closed
UNREADABLE = "\ufffd"
DELIMITERS = (",", ";", "\t", "|", " ")
COMMENT = r"#|%|//"


@dataclass
class Sheet:
    source: str
    headers: list[str]
    batches: Callable[[], Iterator[pl.DataFrame]]  # each with the line or row number in `ROW`
    title: str = ""  # the lines before the headers
    left_out: Counter[str] = field(default_factory=Counter)  # rows by cause, as batches are read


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
        rest, size = "", MOST_LINE_CHARACTERS
        while more := text.read(size):
            *whole, rest = (rest + more).split("\n")
            if len(rest) > MOST_LINE_CHARACTERS:
                raise InputError(f"{path}: a line has over {MOST_LINE_CHARACTERS} characters")
            size = BATCH_CHARACTERS
            yield whole
        yield [rest.rstrip("\x1a")]


def numbered(path: Path, skipped: int) -> Iterator[pl.DataFrame]:
    """The lines that hold anything, in batches of which the first is large enough to judge by."""
    blocks, count = _blocks(path), 0
    for block in itertools.chain([next(blocks) + next(blocks, [])], blocks):
        frame = pl.DataFrame({"line": block}, {"line": pl.String}).with_row_index(ROW, count + 1)
        count += len(block)
        empty = pl.col("line").str.contains(rf'^[\s,;|"]*$|^[\s"]*(?:{COMMENT})')
        if (frame := frame.filter(pl.col(ROW) > skipped, ~empty)).height:
            yield frame


def cells_of(line: str, delimiter: str) -> list[str]:
    line = re.sub(rf"^[\s\ufeff]*?(?:{COMMENT}) *", "", line)
    if delimiter == " ":
        return re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?", line)
    row = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def distinct(headers: Sequence[str]) -> list[str]:
    return [
        header if header and header not in (ROW, *headers[:n]) else f"{header} column {n + 1}"
        for n, header in enumerate(headers)
    ]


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


def _is_row_of_units(row: Sequence[str]) -> bool:
    known = any(unit_named(cell, quantity) for cell in row for quantity in UNITS)
    return known and not any(re.match(r"[-+]?\.?\d", cell) for cell in row)


def delimited(path: Path, hints: Hints) -> Sheet:
    """The headers are the line, and the delimiter the one, that give the most known columns."""
    head = list(itertools.islice(lines(path), MOST_TITLE_LINES))
    best: tuple[int, int, str, list[str]] = 0, 0, ",", []
    for number, line in enumerate(head):
        if re.match(r'[\s"]*[-+]?\.?\d', line) and best[0]:
            break
        for delimiter in DELIMITERS:
            headers = cells_of(line, delimiter)
            if (known := len(candidates(headers, hints, path.name))) > best[0]:
                best = known, number + 1, delimiter, headers
    known, skipped, delimiter, headers = best
    if known < 2:
        # Without headers, --column can name a column by its number.
        first = next((line for line in head if re.match(r'[\s"]*[-+]?\.?\d', line)), "")
        delimiter = next((each for each in ";\t,|" if each in first), " ")
        skipped = head.index(first) if first in head else 0
        headers = [str(n + 1) for n in range(len(cells_of(first, delimiter)))]
        named = cells_of(head[skipped - 1], delimiter) if skipped else []
        headers = named if len(named) == len(headers) else headers
    elif skipped < len(head) and _is_row_of_units(units := cells_of(head[skipped], delimiter)):
        bare = [unit.strip("()[]") for unit in units] + [""] * len(headers)
        headers = [
            f"{h} ({u})" if u and h[-1:] not in ")]" else h
            for h, u in zip(headers, bare, strict=False)
        ]
        skipped += 1
    headers = distinct(headers)

    def batches() -> Iterator[pl.DataFrame]:
        return (split(frame, headers, delimiter, str(path)) for frame in numbered(path, skipped))

    return Sheet(str(path), headers, batches, "\n".join(head[:skipped]))


def _flat(record: Any, prefix: str = "") -> Iterator[tuple[str, str | None]]:
    if isinstance(record, list) and len(record) == 3:
        record = dict(zip("xyz", record, strict=True))
    if isinstance(record, dict):
        for key, value in record.items():
            yield from _flat(value, f"{prefix}.{key}" if prefix else key)
    else:
        yield prefix, None if record is None else str(record)


def json_lines(path: Path) -> Sheet:
    """Nested keys are joined with dots. The columns are those of the first 8 MB."""

    def records(frame: pl.DataFrame) -> Iterator[dict[str, Any]]:
        for number, line in frame.iter_rows():
            try:
                record = msgspec.json.decode(
                    re.sub(r"(?<=[:,\[ ])-?(?:NaN|Infinity)(?=[,}\] ])", "null", line),
                    type=dict[str, Any],
                )
                yield dict(_flat(record)) | {ROW: number}
            except (msgspec.DecodeError, RecursionError) as error:
                raise InputError(
                    f"{path}, line {number}: not one whole JSON object: {error}"
                ) from None

    first = records(next(numbered(path, 0)))
    headers = list({key: None for record in first for key in record if key != ROW})
    schema = dict.fromkeys(headers, pl.String) | {ROW: pl.Int64}

    def batches() -> Iterator[pl.DataFrame]:
        return (pl.DataFrame(list(records(frame)), schema) for frame in numbered(path, 0))

    return Sheet(str(path), headers, batches)


def parquet(path: Path) -> Sheet:
    def batches() -> Iterator[pl.DataFrame]:
        with binary(path) as file:
            count = 0
            for batch in pq.ParquetFile(file).iter_batches(BATCH_ROWS):
                yield pl.DataFrame(batch).with_row_index(ROW, count + 1)
                count += batch.num_rows

    with binary(path) as file:
        return Sheet(str(path), pq.ParquetFile(file).schema_arrow.names, batches)


def tagged(path: Path, tag: str, headers: list[str]) -> Sheet:
    """The lines of one kind, in a file whose first cell says what a line is."""

    def batches() -> Iterator[pl.DataFrame]:
        for frame in numbered(path, 0):
            if (own := frame.filter(pl.col("line").str.starts_with(f"{tag},"))).height:
                yield split(own, ["", *headers], ",", str(path)).drop("")

    return Sheet(f"{path} ({tag})", headers, batches)


codecs.register_error("fleetfuse.windows", _windows_bytes)
