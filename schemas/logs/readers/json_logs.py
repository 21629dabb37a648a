"""JSON as sheets: JSON Lines, arrays of objects, objects that hold such arrays, and gpsd."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import gpsd, json_records
from fleetfuse.schemas.logs.readers.json_records import MOST_DEPTH, MOST_KEY_CHARACTERS, Item
from fleetfuse.schemas.logs.readers.remarks import printable, useless
from fleetfuse.schemas.logs.readers.spool import Spool
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.logs.sheet.headers import candidates
from fleetfuse.schemas.logs.sheet.sheets import Sheet

MOST_TABLES = 1000  # arrays or sensors in one file: one for each vehicle of a large fleet
MEASURED = {"lat", "ecef_x", "accel_x", "gyro_x", "speed", "wheel_speed"}  # roles of a sample
NAMING = ("vehicle_id", "device")  # roles that hold for all the samples beside them
POLARS_PATTERNS = ("^", "*")  # Polars would take a name that begins so for a pattern

Keys = tuple[str, ...]
Cells = dict[str, Any]


@dataclass
class _Table:
    headers: dict[str, None] = field(default_factory=dict)
    pending: list[Cells] = field(default_factory=list)


class _Tables:
    """The records of one file, gathered by the array that they are in."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._spool = path, Spool()
        self.tables: dict[Keys, _Table] = {}
        self.outside: dict[Keys, Item] = {}  # plain values, and arrays of other than objects
        self._roles = functools.lru_cache(lambda names: candidates(names, hints, path.name))
        self._cells = self._row = 0

    def add(self, item: Item) -> None:
        keys, line, record, is_element = item
        if is_element and isinstance(record, dict):
            self._add_record(keys, line, record, {})
        elif is_element and (not keys or keys in self.tables):
            if record is not None:
                raise InputError(
                    f"{self._path}, line {line}: an element of the array is no object; "
                    'write each sample with its keys, as {"time": …, "lat": …}'
                )
        elif is_element and keys in self.outside:
            if len(values := self.outside[keys].value) <= len("xyz"):
                values.append(record)
        else:
            self.outside[keys] = item._replace(value=[record]) if is_element else item

    def _add_record(self, keys: Keys, line: int, record: Cells, above: Cells) -> None:
        cells: Cells = {}
        arrays: dict[str, list[Any]] = {}
        self.flatten(record, "", line, cells, arrays)
        held = [name for name in arrays if self._are_samples(arrays[name][0], line)]
        if held and not self._has_sample(cells):  # a vehicle or an upload, with its samples
            above = above | self.describing({k: v for k, v in cells.items() if k not in held})
            for name in held:
                for inner in arrays[name]:
                    self._add_record((*keys, name), line, inner, above)
            return
        if "x" in cells and cells.get("sensor"):  # only that says what x, y and z are
            keys = (*keys, cells["sensor"][:MOST_KEY_CHARACTERS])
        self._add_row(keys, line, above | cells if above else cells)

    def _add_row(self, keys: Keys, line: int, cells: Cells) -> None:
        if (table := self.tables.get(keys)) is None:
            table = self.tables[keys] = _Table()
            if len(self.tables) > MOST_TABLES:
                raise InputError(f"{self._path}: it has over {MOST_TABLES} arrays or sensors")
        cells.pop(ROW, None)
        if not cells.keys() <= table.headers.keys():
            table.headers |= dict.fromkeys(cells)
            sheets.check_width(len(table.headers), str(self._path))
        cells[ROW] = self._row = max(line, self._row + 1)  # records on one line are counted
        table.pending.append(cells)
        self._cells += len(cells)
        if self._cells > sheets.BATCH_CELLS or len(table.pending) >= sheets.BATCH_ROWS:
            self.flush()

    def flatten(
        self,
        record: Cells,
        prefix: str,
        line: int,
        cells: Cells,
        arrays: dict[str, list[Any]],
        depth: int = 1,
    ) -> None:
        """Nested keys are joined with dots, and a list of three is x, y and z."""
        if depth > MOST_DEPTH:
            raise json_records.too_deep(self._path, line)
        if (width := len(cells) + len(record)) > sheets.MOST_COLUMNS:
            sheets.check_width(width, str(self._path))
        for key, value in record.items():
            if len(name := prefix + key) > MOST_KEY_CHARACTERS:
                raise json_records.too_long_key(self._path, line)
            if name[:1] in POLARS_PATTERNS:
                name = f" {name}"
            if (kind := type(value)) is dict:
                self.flatten(value, f"{name}." if name else "", line, cells, arrays, depth + 1)
            elif kind is not list:
                cells[name] = None if value is None else str(value)
            elif _is_deeper(value, MOST_DEPTH - depth):
                raise json_records.too_deep(self._path, line)
            elif value and all(type(each) is dict for each in value):
                arrays[name], cells[name] = value, f"{len(value)} objects"
            elif len(value) == len("xyz"):
                axes = dict(zip("xyz", value, strict=True))
                self.flatten(axes, f"{name}.", line, cells, arrays, depth + 1)
            else:
                cells[name] = str(value)

    def _has_sample(self, cells: Cells) -> bool:
        return bool(MEASURED & self._roles(tuple(cells)).keys())

    def _are_samples(self, first: Cells, line: int) -> bool:
        cells: Cells = {}
        arrays: dict[str, list[Any]] = {}
        self.flatten(first, "", line, cells, arrays)
        return self._has_sample(cells) or any(
            self._are_samples(inner[0], line) for inner in arrays.values()
        )

    def describing(self, cells: Cells) -> Cells:
        """Values beside an array, as columns of its rows. A time or a place is not each row's."""
        found = self._roles(tuple(cells))
        of_one_row = {m.header for role in found if role not in NAMING for m in found[role]}
        return {
            f"{name} beside the array" if name in of_one_row else name: value
            for name, value in cells.items()
        }

    def flush(self) -> None:
        for keys, table in self.tables.items():
            schema = dict.fromkeys(table.headers, pl.String) | {ROW: pl.Int64}
            step = max(sheets.BATCH_CELLS // len(schema), 1)
            for start in range(0, len(table.pending), step):
                rows = table.pending[start : start + step]
                columns = {name: [row.get(name) for row in rows] for name in schema}
                self._spool.add(repr(keys), pl.DataFrame(columns, schema))
            table.pending = []
        self._cells = 0

    def sheet(self, keys: Keys, constants: Cells) -> Sheet:
        own = self.tables[keys].headers
        headers = [*own, *(name for name in constants if name not in own and name != ROW)]
        sheets.check_width(len(headers), str(self._path))
        pl.Series([*constants, *constants.values()])  # half a character fails here, and not later

        def batches() -> Iterator[pl.DataFrame]:
            for frame in self._spool.frames(repr(keys)):
                lacking = set(headers) - set(frame.columns)
                yield frame.with_columns(
                    pl.lit(constants.get(name), pl.String).alias(name) for name in sorted(lacking)
                )

        name = printable(".".join(keys))
        return Sheet(f"{self._path} ({name})" if keys else str(self._path), headers, batches)


def _is_deeper(value: Any, levels: int) -> bool:
    if levels <= 0:
        return True
    inner = value.values() if type(value) is dict else value
    return any(_is_deeper(each, levels - 1) for each in inner if type(each) in (dict, list))


def has_records(text: str) -> bool:
    """Whether a file that starts so repeats the keys of samples, as settings do not."""
    counts = Counter(re.findall(r'"([^"\\]{1,60})"\s*:', text))
    repeated = [key for key, count in counts.most_common(sheets.MOST_COLUMNS) if count > 1]
    roles = candidates(repeated, Hints()).keys()
    return json_records.is_json(text) and bool(roles & {"time", *MEASURED})


def sheets_of(path: Path, text: str, hints: Hints) -> list[Sheet]:
    """`text` is the start of the file."""
    items = json_records.items(path, text)
    head = list(itertools.islice(items, 1))
    try:
        if head and not head[0].keys and gpsd.is_report(head[0].value):
            return _reports(itertools.chain(head, items), path, hints)
        return _records(itertools.chain(head, items), path, hints)
    except UnicodeEncodeError:
        raise InputError(f"{path}: not valid JSON: a \\u escape is half of a character") from None


def _records(items: Iterable[Item], path: Path, hints: Hints) -> list[Sheet]:
    found = _Tables(path, hints)
    for item in items:
        found.add(item)
    if not found.tables:  # the object is itself the only record
        if any(isinstance(i.value, list) and len(i.value) > 3 for i in found.outside.values()):
            raise InputError(
                f"{path}: the JSON has arrays, but none of objects; write each sample with its "
                'keys, as {"time": …, "lat": …}'
            )
        return _records([Item((), 1, _beside((), found, set()))], path, hints)
    found.flush()
    branches = {keys[: n + 1] for keys in found.tables for n in range(len(keys))}
    return [
        found.sheet(keys, found.describing(_beside(keys, found, branches))) for keys in found.tables
    ]


def _beside(keys: Keys, found: _Tables, branches: set[Keys]) -> Cells:
    """The values outside the arrays, but for those on a branch that leads to another array."""
    cells: Cells = {}
    for at, item in found.outside.items():
        steps = max(n for n in range(len(keys) + 1) if at[:n] == keys[:n])
        if at[: steps + 1] not in branches:
            found.flatten({".".join(at[steps:]): item.value}, "", item.line, cells, {})
    return cells


def _reports(items: Iterable[Item], path: Path, hints: Hints) -> list[Sheet]:
    reports, found = gpsd.Reports(), _Tables(path, hints)
    for item in reports.records(items):
        found.add(item)
    found.flush()
    if not found.tables:
        causes = sum(reports.left_out.values(), Counter[str]())
        why = ", ".join(f"{cause}: {count}" for cause, count in causes.items()) or "there is no TPV"
        return [useless(str(path), f"gpsd's reports have no fix ({why})")]
    made = []
    for keys, table in found.tables.items():
        if gpsd.HEIGHT in table.headers and gpsd.ALTITUDE in table.headers:
            del table.headers[gpsd.ALTITUDE]
            reports.unused["the altitudes that have no geoidSep"] = None
        made.append(found.sheet(keys, {}))
        made[-1].left_out = reports.left_out.pop(keys, Counter())
    made[0].left_out += sum(reports.left_out.values(), Counter[str]())
    made[0].unused = [printable(text) for text in reports.unused]
    return made
