"""Rows held for the next commit, and the files that they become."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from fleetfuse.fusion.jit.memory import address_in
from fleetfuse.schemas import alerts, parquet
from fleetfuse.schemas.tables import (
    GNSS,
    GROUND_SPEED,
    INPUTS,
    LATE_SPANS,
    LOGBOOK,
    PLAIN_GNSS,
    SOLUTIONS,
    Samples,
    Table,
)
from fleetfuse.streams.store import layout, pages

ROW_GROUP_BYTES = 3 * 2**20  # of packed rows encoded at once, which bounds a commit's extra memory
FIRST_PAGE_BYTES, PAGE_BYTES = 2**16, 2**20  # pages grow from the one to the other
TABLES = (
    *INPUTS.values(),
    SOLUTIONS,
    LATE_SPANS,
    *LOGBOOK.values(),
)  # a sensor's place here is its slot
ROOTS = {table: f"raw/{table.name}" for table in (*INPUTS.values(), GROUND_SPEED)}
ROOTS |= {table: table.name for table in (SOLUTIONS, *LOGBOOK.values())} | {LATE_SPANS: layout.LATE}

Files = dict[tuple[Table, int], parquet.InMemory]  # by table and day


def _write(files: Files, table: Table, ids: pa.Array, owners: Samples, rows: Samples) -> None:
    """Add a row group to each day's file. The rows are sorted by their places in `ids`."""
    times = rows["time_us"]
    if ((times[1:] < times[:-1]) & (owners[1:] == owners[:-1])).any():
        rows = rows.take(np.lexsort((times, owners)))
    first, last = int(times.min()) // layout.DAY_US, int(times.max()) // layout.DAY_US
    days = None if first == last else rows["time_us"] // layout.DAY_US
    for day in [first] if days is None else np.unique(days).tolist():
        chosen = slice(None) if days is None else days == day
        own = owners[chosen]
        # Only these vehicles' ids go into the file, and so into its statistics.
        starts = np.flatnonzero(np.concatenate([[True], own[1:] != own[:-1]]))
        codes = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(own)))
        names = pa.DictionaryArray.from_arrays(codes, ids.take(own[starts]), safe=False)
        files[table, day].write(
            (PLAIN_GNSS if table is GNSS else table).to_arrow(names, rows[chosen])
        )
    if table is GNSS and (has_one := ~np.isnan(rows["ground_speed"])).any():
        _write(files, GROUND_SPEED, ids, owners[has_one], rows[has_one])


def _encoded(table: Table, ids: pa.Array, labels: Samples) -> Files:
    """From parts that are sorted by their owner, which is a place in `ids`."""
    files: Files = defaultdict(parquet.InMemory)
    owners, sizes, addresses = (labels[name].copy() for name in ("owner", "size", "address"))
    # A row group ends with a vehicle's last part.
    groups = (sizes.cumsum() - sizes)[owners.searchsorted(owners)] // ROW_GROUP_BYTES
    for parts in np.split(np.arange(len(labels)), np.flatnonzero(np.diff(groups)) + 1):
        packed = np.empty(sizes[parts].sum(), np.uint8)
        pages.gather(addresses[parts], sizes[parts], packed)
        of_rows = np.repeat(owners[parts], sizes[parts] // table.dtype.itemsize)
        _write(files, table, ids, of_rows, packed.view(table.dtype))
    return files


class Sink:
    def __init__(self, vehicle_ids: Sequence[str] = ()) -> None:
        """These vehicles get their places in the sequence as their numbers."""
        self.alerts: list[alerts.AlertRow] = []
        self.vehicle_ids = list(vehicle_ids)  # by their numbers as owners
        self.page = pages.Page()  # the open one
        self._owners = {vehicle_id: number for number, vehicle_id in enumerate(vehicle_ids)}
        self._memory: list[Samples] = []  # of each page
        self._labels_from: list[int] = []  # of each but the open one, as an address
        self._allotted = 0  # bytes

    @property
    def size(self) -> int:
        """In bytes."""
        return self._allotted - (self.page.end - self.page.start)

    def owner(self, vehicle_id: str) -> int:
        if vehicle_id not in self._owners:
            self._owners[vehicle_id] = len(self.vehicle_ids)
            self.vehicle_ids.append(vehicle_id)
        return self._owners[vehicle_id]

    def add(self, table: Table, vehicle_id: str, rows: Samples) -> None:
        self.add_packed(table, vehicle_id, rows.tobytes())

    def add_packed(self, table: Table, vehicle_id: str, packed: bytes) -> None:
        if not packed:
            return
        if (needed := len(packed) + pages.LABEL_BYTES) > self.page.end - self.page.start:
            self._open_page(max(needed, min(self._allotted + FIRST_PAGE_BYTES, PAGE_BYTES)))
        owner = self.owner(vehicle_id)
        pages.append_at(self.page, TABLES.index(table), owner, address_in(packed), len(packed))

    def _open_page(self, size: int) -> None:
        self._labels_from += [self.page.end] if self._memory else []
        self._memory.append(memory := np.empty(size, np.uint8))
        self.page.start, self.page.end = memory.ctypes.data, memory.ctypes.data + size
        self._allotted += size

    def _labels(self) -> Samples:
        """Of all parts, in the order in which they came."""
        starts = zip(self._memory, [*self._labels_from, self.page.end], strict=False)
        each = [
            memory[start - memory.ctypes.data :].view(pages.LABEL)[::-1] for memory, start in starts
        ]
        return np.frombuffer(bytearray().join(labels.tobytes() for labels in each), pages.LABEL)

    def files(self, name: str, buckets: int, below: str = "") -> Iterator[tuple[str, pa.Buffer]]:
        """Each file's place in the store and its content. The sink is empty afterwards."""
        groups = defaultdict(list)
        for row in self.alerts:
            day, bucket = row.time_us // layout.DAY_US, layout.bucket_for(row.vehicle_id, buckets)
            groups[layout.data_folder(f"{below}alerts", day, bucket)].append(row)
        for folder, group in groups.items():
            yield f"{folder}/{name}.parquet", parquet.to_bytes(alerts.to_arrow(group))

        ids, labels = sorted(self.vehicle_ids), self._labels()
        places = np.argsort([self._owners[vehicle_id] for vehicle_id in ids]).astype(np.int32)
        labels["owner"] = places[labels["owner"]]
        bucket_of = np.array([layout.bucket_for(vehicle_id, buckets) for vehicle_id in ids], int)
        shares = labels["table"] * buckets + bucket_of[labels["owner"]]
        order, names = np.lexsort((labels["owner"], shares)), pa.array(ids, pa.string())
        for parts in filter(len, np.split(order, np.flatnonzero(np.diff(shares[order])) + 1)):
            number, bucket = divmod(int(shares[parts[0]]), buckets)
            for (table, day), file in _encoded(TABLES[number], names, labels.take(parts)).items():
                folder = layout.data_folder(below + ROOTS[table], day, bucket)
                yield f"{folder}/{name}.parquet", file.finish()
        self.page, self._memory, self._labels_from, self._allotted = pages.Page(), [], [], 0
