"""Finding a table's headers among its first rows, with the rows of units and sources below them."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet.headers import candidates
from fleetfuse.schemas.logs.sheet.units import UNITS, unit_named

MOST_COLUMNS = 5_000  # a decoded CAN log has a thousand or two
MOST_TITLE_LINES = 200  # searched for the line of headers
MOST_TITLE_CELLS = 20_000  # likewise
MOST_HEADER_ROWS = 3  # below the names
FEWEST_KNOWN = 2  # columns, for a row to be the headers
SENSORS = [
    {"lat", "lon"},
    {"wheel_speed"},
    *({f"{s}_{a}" for a in "xyz"} for s in ("accel", "gyro", "ecef")),
]
NUMBER = re.compile(r'[\s"]*[-+]?\.?\d')
_VALUE = re.compile(r"[-+]?[.,]?\d(?!\d*: )|.*\d[:.,/]\d")  # "100: gps" is a source, not a value

Row = Sequence[str]


class Score(NamedTuple):
    has_sensor: bool
    known: int  # columns


class Layout(NamedTuple):
    headers: list[str]
    skipped: int  # rows before the data
    way: int  # which way of splitting the rows gave it


def check_width(count: int, source: str) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{source}: it has {count} columns, and the limit is {MOST_COLUMNS}; export fewer"
        )


def distinct(headers: Iterable[str]) -> list[str]:
    seen, names = {ROW, ""}, []
    for number, header in enumerate(headers, 1):
        is_pattern = header == "*" or (header[:1], header[-1:]) == ("^", "$")  # to polars
        names.append(f"{header} " if is_pattern else header)
        while names[-1] in seen:
            names[-1] += f" column {number}"
        seen.add(names[-1])
    return names


def _is_row_of_units(row: Row) -> bool:
    known = any(unit_named(cell, quantity) for cell in set(row) for quantity in UNITS)
    return known and not any(NUMBER.match(cell) for cell in row)


def _with_unit(header: str, cell: str) -> str:
    unit = cell.strip("()[]")
    return f"{header} ({unit})" if unit and header[-1:] not in ")]" else header


def _with_source(header: str, cell: str) -> str:
    """Lap timers give each source a `speed` of its own."""
    bus = re.search(r"(?i)\b(obd|can)", cell)
    return f"{bus[1]} {header}" if bus and header.lower().startswith("speed") else header


def _with_lower_rows(headers: list[str], below: Sequence[Row]) -> tuple[list[str], int]:
    """The headers with what the rows below add to them, and the number of those rows."""
    for count, row in enumerate(below):
        if _is_row_of_units(row):
            change = _with_unit
        elif sum(map(bool, row)) > 1 and not any(map(_VALUE.match, row)):
            change = _with_source
        else:
            return headers, count
        headers = list(map(change, headers, [*row, *[""] * len(headers)]))
    return headers, len(below)


def _score(row: Row, hints: Hints, name: str) -> Score:
    roles = candidates(row[:MOST_COLUMNS], hints, name).keys()
    has_sensor = any(roles >= sensor for sensor in SENSORS) and len(roles) >= FEWEST_KNOWN
    return Score(has_sensor, len(roles))


def find_headers(rows: Iterable[Sequence[Row]], hints: Hints, name: str) -> Layout | None:
    """The row with a whole sensor and the most known columns.

    Each of `rows` is one row, split in several ways. The last way counts only if no other fits.
    """
    best, most, cells, searching = Layout([], 0, 0), Score(False, 0), 0, True
    seen: list[Sequence[Row]] = []
    for ways in rows:
        seen.append(ways)
        is_data = any(row and NUMBER.match(row[0]) for row in ways)
        searching &= not (is_data and most.has_sensor) and cells < MOST_TITLE_CELLS
        if not searching and len(seen) > best.skipped + MOST_HEADER_ROWS:
            break
        for way, row in enumerate(ways if searching else ()):
            cells += len(row)
            fits = best.skipped == len(seen) and most.known >= FEWEST_KNOWN
            if not (fits and way == len(ways) - 1) and (score := _score(row, hints, name)) > most:
                best, most = Layout(list(row), len(seen), way), score
    if most.known < FEWEST_KNOWN:
        return None
    below = [ways[best.way] for ways in seen[best.skipped :][:MOST_HEADER_ROWS]]
    headers, count = _with_lower_rows(best.headers, below)
    return Layout(distinct(headers), best.skipped + count, best.way)


def unknown_headers(first: Row, above: Row) -> list[str]:
    """The row above the first data if it is as wide, or else numbers, for --column to name."""
    return distinct(above if len(above) == len(first) else map(str, range(1, len(first) + 1)))
