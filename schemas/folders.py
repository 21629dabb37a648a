"""Folders of input: one Parquet file for each sensor."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fleetfuse.schemas.dataframes import ROW, conform, to_samples
from fleetfuse.schemas.errors import InputError, Refusal, Warn
from fleetfuse.schemas.screening import vehicle_id_of
from fleetfuse.schemas.tables import INPUTS, Samples, Table

ROWS_AT_ONCE = 8_000_000  # vehicles are read in groups of about this size


@dataclass(frozen=True)
class Source:
    table: Table
    path: Path
    frame: pl.LazyFrame
    rows: dict[str, int]  # for each vehicle


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{path}: cannot be read as Parquet: {reason}") from None


def _open(table: Table, path: Path) -> Source:
    with _reading(path):
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        frame = conform(table, scan, str(path))
        if "vehicle_id" in frame.collect_schema():
            frame = frame.with_columns(pl.col("vehicle_id").cast(pl.String))
        else:
            frame = frame.with_columns(vehicle_id=pl.lit(path.parent.resolve().name))
        counts = frame.group_by("vehicle_id").agg(pl.len(), pl.col(ROW).min()).collect()
    for vehicle_id, _, row in counts.sort(ROW).iter_rows():
        try:
            vehicle_id_of((vehicle_id or "").encode())
        except Refusal as refusal:
            cause = refusal if vehicle_id else "vehicle_id is empty"
            raise InputError(f"{path}, row {row}: {cause}") from None
    return Source(table, path, frame, dict(counts.select("vehicle_id", "len").iter_rows()))


def input_files(path: Path) -> list[tuple[Table, Path]]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    names = {f"{name}.parquet": table for name, table in INPUTS.items()}
    candidates = sorted(path.iterdir()) if path.is_dir() else [path]
    files = [(names[file.name.lower()], file) for file in candidates if file.name.lower() in names]
    if not files:
        raise InputError(f"{path}: expected a folder with imu.parquet and gnss.parquet")
    return files


class Inputs:
    """Folders of input. Every file is checked on opening; vehicles are read a few at a time."""

    def __init__(
        self, paths: Sequence[Path], warn: Warn, tables: Sequence[str] = (*INPUTS,)
    ) -> None:
        files = {
            file.resolve(): (table, file) for path in paths for table, file in input_files(path)
        }
        self._sources = [_open(*entry) for entry in files.values() if entry[0].name in tables]
        self.originals = [source.path for source in self._sources]
        self._warn = warn
        self.rows: dict[str, int] = defaultdict(int)
        for source in self._sources:
            for vehicle_id, count in source.rows.items():
                self.rows[vehicle_id] += count

    def has(self, sensor: str) -> bool:
        return any(source.table.name == sensor and source.rows for source in self._sources)

    def includes(self, path: Path) -> bool:
        return any(original.resolve() == path.resolve() for original in self.originals)

    def __iter__(self) -> Iterator[tuple[str, dict[str, list[Samples]]]]:
        """Each vehicle in order of its id, with the samples of each of its files, by sensor."""
        unusable = {source.path: "" for source in self._sources if source.rows}
        for group in self._groups():
            vehicles: dict[str, dict[str, list[Samples]]] = {v: defaultdict(list) for v in group}
            for source in self._sources:
                for vehicle_id, samples in self._read(source, group, unusable):
                    vehicles[vehicle_id][source.table.name].append(samples)
            yield from vehicles.items()
        for path, warning in unusable.items():
            raise InputError(f"{path}: no row can be used ({warning.removeprefix(f'{path}, ')})")

    def _groups(self) -> Iterator[list[str]]:
        group, rows = [], 0
        for vehicle_id in sorted(self.rows):
            group.append(vehicle_id)
            rows += self.rows[vehicle_id]
            if rows >= ROWS_AT_ONCE:
                yield group
                group, rows = [], 0
        if group:
            yield group

    def _read(
        self, source: Source, group: list[str], unusable: dict[Path, str]
    ) -> Iterator[tuple[str, Samples]]:
        if not any(vehicle_id in source.rows for vehicle_id in group):
            return
        with _reading(source.path):
            frame = source.frame.filter(pl.col("vehicle_id").is_in(group)).collect()
        for (vehicle_id,), part in frame.partition_by("vehicle_id", as_dict=True).items():
            warnings: list[str] = []
            samples = to_samples(source.table, part, str(source.path), warnings.append)
            for warning in warnings:
                self._warn(f"{warning}; left out")
            if len(samples):
                unusable.pop(source.path, None)
                yield str(vehicle_id), samples
            elif source.path in unusable:
                unusable[source.path] = warnings[0]
