"""Row groups of a store as a polars query."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby

import polars as pl
from polars.io.plugins import register_io_source

from fleetfuse.streams.store import files
from fleetfuse.streams.store.files import RowGroup
from fleetfuse.streams.store.objects import Store

READS_AT_ONCE = 8  # row groups read ahead from S3, to hide its latency


def lazy_rows(store: Store, groups: Sequence[RowGroup]) -> pl.LazyFrame:
    """A query of these row groups, and perhaps of more. `groups` must not be empty.

    On S3 they come through `Store`. polars' own client would find other credentials, try again by
    other rules, and put the bodies of S3's errors into its own.
    """
    if store.folder:
        paths = [store.url(name) for name, _ in groupby(group.name for group in groups)]
        return pl.scan_parquet(paths, glob=False, hive_partitioning=False)

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for frame in _frames(store, groups, columns):
            rows = frame.head(limit) if limit is not None else frame
            yield rows if predicate is None else rows.filter(predicate)
            if limit is not None and (limit := limit - rows.height) == 0:
                return

    with files.opened(store, groups[0].name) as file:
        schema = pl.DataFrame(file.schema_arrow.empty_table()).schema
    return register_io_source(source, schema=schema)


def _frames(
    store: Store, groups: Sequence[RowGroup], columns: list[str] | None
) -> Iterator[pl.DataFrame]:
    def read(group: RowGroup) -> pl.DataFrame:
        with files.opened(store, group.name) as file:
            return pl.DataFrame(file.read_row_group(group.number, columns, use_threads=False))

    with ThreadPoolExecutor(READS_AT_ONCE) as pool:
        ahead: deque[Future[pl.DataFrame]] = deque()
        for group in groups:
            ahead.append(pool.submit(read, group))
            if len(ahead) == READS_AT_ONCE:
                yield ahead.popleft().result()
        yield from (future.result() for future in ahead)
