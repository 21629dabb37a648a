"""The Parquet files of a store: listing them exactly, and reading what they hold."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.commit_log import CommitLog
from fleetfuse.streams.store.objects import Store

S3_FOOTERS_AT_ONCE = 16  # threads, which mostly wait for S3
EVER = (-(2**62), 2**62)  # µs; a span that holds every stamp
NO_IDS: tuple[str | None, str | None] = (None, None)


class VanishedError(FleetfuseError):
    """A file was listed, and then compacted or deleted before it was read."""


class RowGroup(NamedTuple):
    name: str
    number: int
    rows: int
    first_us: int
    last_us: int
    first_id: str | None  # None where the file does not say
    last_id: str | None

    def may_hold(self, vehicle_ids: Iterable[str]) -> bool:
        first, last = self.first_id, self.last_id
        return first is None or last is None or any(first <= name <= last for name in vehicle_ids)

    def overlaps(self, span_us: tuple[int, int], vehicle_ids: Sequence[str]) -> bool:
        """Whether it may hold rows of these vehicles in this span. No ids means all."""
        in_time = self.last_us >= span_us[0] and self.first_us <= span_us[1]
        return in_time and (not vehicle_ids or self.may_hold(vehicle_ids))


def data_files(store: Store, root: str, span_us: tuple[int, int] = EVER) -> list[str]:
    """The files of the days in the span. They hold each row once, even during a compaction."""

    def listing() -> list[str]:
        days = range(span_us[0] // layout.DAY_US, span_us[1] // layout.DAY_US + 1)
        folders = [
            folder
            for folder in store.folders(root)
            if layout.day_of(folder) in days or span_us == EVER
        ]
        return [
            name for folder in folders for name in store.names(folder) if name.endswith(".parquet")
        ]

    names = listing()
    while True:
        swap = CommitLog(store, layout.MAINTENANCE).newest()[1]
        before, names = names, listing()
        if set(before) <= set(names) and all(
            (t in before) == (t in names) for _, t in swap["publish"]
        ):
            replaced = swap["delete"] if all(t in before for _, t in swap["publish"]) else []
            return sorted(set(before) - set(replaced))


@contextmanager
def opened(store: Store, name: str) -> Iterator[pq.ParquetFile]:
    try:
        # Buffering ahead would call a `RangedFile` from threads that outlive the read.
        with pq.ParquetFile(store.reader(name), pre_buffer=False) as file:
            yield file
    except FileNotFoundError:
        raise VanishedError(f"{store.url(name)} went while it was being read; try again") from None
    except (pa.ArrowException, OSError) as error:
        if number := getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise FleetfuseError(f"cannot read {store.url(name)}: {os.strerror(number)}") from None
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{store.url(name)} is damaged ({reason}); restore it, or move it away"
        ) from None


def _microseconds(raw: int, kind: pa.DataType) -> int:
    unit = kind.unit if pa.types.is_timestamp(kind) else "us"
    return raw // 1000 if unit == "ns" else raw * {"s": 10**6, "ms": 1000, "us": 1}[unit]


def _row_groups(store: Store, name: str) -> list[RowGroup]:
    with opened(store, name) as file:
        groups, schema = [], file.schema_arrow
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            columns = (group.column(index) for index in range(group.num_columns))
            known = {
                c.path_in_schema: c.statistics
                for c in columns
                if c.statistics and c.statistics.has_min_max
            }
            span, ids = EVER, NO_IDS
            if (time := known.get("time")) and time.physical_type == "INT64":
                kind = schema.field("time").type
                span = _microseconds(time.min_raw, kind), _microseconds(time.max_raw, kind)
            if (vehicle := known.get("vehicle_id")) and isinstance(vehicle.min, str):
                ids = vehicle.min, vehicle.max
            groups.append(RowGroup(name, number, group.num_rows, *span, *ids))
        return groups


def row_groups(store: Store, names: Iterable[str]) -> list[RowGroup]:
    """The row groups of these files, read from their footers."""
    with ThreadPoolExecutor(1 if store.folder else S3_FOOTERS_AT_ONCE) as pool:
        return [
            group
            for found in pool.map(lambda name: _row_groups(store, name), names)
            for group in found
        ]
