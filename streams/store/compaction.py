"""Merging small files and dropping old days, safely beside running workers.

Each swap is one commit of the maintenance commit log, so the next run finishes one that crashed,
and of two runs at once the later one fences the earlier.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import polars as pl
import pyarrow as pa

from fleetfuse.schemas import parquet
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import RAW, RESULTS
from fleetfuse.streams.store import files, layout
from fleetfuse.streams.store.commit_log import RETAINED, CommitLog, FencedError
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.probe import require_put_if_absent

HOUR_US = 3_600_000_000
MOST_ROWS = 4_000_000  # in a merged file, which is sorted in memory
ROOTS = (*RESULTS, *(f"raw/{name}" for name in RAW))


@dataclass
class Tally:
    merged: int = 0
    written: int = 0
    repeats: int = 0
    expired: int = 0


@contextmanager
def maintenance(store: Store) -> Iterator[CommitLog]:
    layout.require_identity(store)
    require_put_if_absent(store)
    commit_log = CommitLog(store, layout.MAINTENANCE)
    try:
        commit_log.claim(lambda *_: None)
        yield commit_log
    except (FencedError, files.VanishedError):
        raise FleetfuseError(
            "another compact or forget has taken over this store; try again after it"
        ) from None


def _groups(store: Store, root: str, closed_us: int) -> Iterator[list[str]]:
    """Small files of one folder and closed hour that no recovery could retract."""
    newest: dict[int, int] = {}

    def is_final(name: str) -> bool:
        if (commit := layout.commit_of(name)) is None:
            return True
        if commit[0] not in newest:
            newest[commit[0]] = max(CommitLog(store, commit[0]).sequences(), default=0)
        return commit[1] <= newest[commit[0]] - RETAINED

    hours = defaultdict(list)
    footers = files.row_groups(store, filter(is_final, files.data_files(store, root)))
    for name, each in itertools.groupby(footers, lambda group: group.name):
        groups = list(each)
        first_us, rows = (
            min(group.first_us for group in groups),
            sum(group.rows for group in groups),
        )
        if max(group.last_us for group in groups) < closed_us and rows < MOST_ROWS // 2:
            hours[name.rpartition("/")[0], first_us // HOUR_US].append((first_us, name, rows))
    for small in hours.values():
        small.sort()
        totals = itertools.accumulate(rows for *_, rows in small)
        for _, batch in itertools.groupby(
            zip(totals, small, strict=True), lambda pair: pair[0] // (MOST_ROWS // 2 + 1)
        ):
            if len(names := [entry[1] for _, entry in batch]) > 1:
                yield names


def read_all(store: Store, names: Sequence[str]) -> pa.Table:
    tables = []
    for name in names:
        with files.opened(store, name) as file:
            tables.append(file.read(use_threads=False))
    return pa.concat_tables(tables, promote_options="default")


def compact(
    store: Store, keep_days: int | None = None, progress: Callable[[float], None] = lambda _: None
) -> Tally:
    """`progress` is told the share of the work done."""
    tally, now_us = Tally(), time.time_ns() // 1000
    with maintenance(store) as commit_log:
        if keep_days is not None:
            backfills = (f"{b}/{table}" for b in store.folders("backfills") for table in RESULTS)
            for root in (*ROOTS, layout.HISTORY, layout.LATE, *backfills):
                for folder in store.folders(root):
                    day = layout.day_of(folder)
                    if (
                        day is not None
                        and day < now_us // layout.DAY_US - keep_days
                        and (names := store.names(folder))
                    ):
                        commit_log.commit({}, [], names)
                        tally.expired += len(names)
        groups = [
            names for root in ROOTS for names in _groups(store, root, now_us - now_us % HOUR_US)
        ]
        for names in groups:
            table = read_all(store, names)
            rows = pl.DataFrame(table)
            if names[0].startswith("raw/"):  # a gateway's resend from far back
                rows = rows.unique()
            rows = rows.sort(rows.columns)
            target = f"{names[0].rpartition('/')[0]}/merged-{commit_log.sequence + 1:012d}.parquet"
            commit_log.commit(
                {}, [(target, parquet.to_bytes(rows.to_arrow().cast(table.schema)))], names
            )
            tally.merged, tally.written = tally.merged + len(names), tally.written + 1
            tally.repeats += table.num_rows - rows.height
            progress(1 / len(groups))
    return tally
