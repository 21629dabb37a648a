"""Rows held for the next commit, and the files that they become."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from fleetfuse.schemas import alerts, parquet
from fleetfuse.schemas.tables import (
    GNSS,
    GROUND_SPEED,
    INPUTS,
    LATE_SPANS,
    PLAIN_GNSS,
    SOLUTIONS,
    Samples,
    Table,
)
from fleetfuse.streams.store import ground_speeds, layout

ROW_GROUP_BYTES = 3 * 2**20  # of packed rows encoded at once, which bounds a commit's extra memory
PART_OVERHEAD_BYTES = 64  # of a Python bytes object, which counts when it holds a single sample
ROOTS = {table: f"raw/{table.name}" for table in (*INPUTS.values(), GROUND_SPEED)}
ROOTS |= {SOLUTIONS: "solutions", LATE_SPANS: layout.LATE}


def by_day(table: Table, vehicles: Mapping[str, Sequence[bytes]]) -> Iterator[tuple[int, pa.Table]]:
    """Packed rows as one table for each day, sorted by vehicle and time."""
    ids = sorted(vehicles)
    rows = np.frombuffer(b"".join(part for name in ids for part in vehicles[name]), table.dtype)
    counts = [sum(map(len, vehicles[name])) // table.dtype.itemsize for name in ids]
    owners, times = np.repeat(np.arange(len(ids), dtype=np.int32), counts), rows["time_us"]
    if ((times[1:] < times[:-1]) & (owners[1:] == owners[:-1])).any():
        rows = rows.take(np.lexsort((times, owners)))
    names = pa.DictionaryArray.from_arrays(owners, pa.array(ids, pa.string()))
    whole = (PLAIN_GNSS if table is GNSS else table).to_arrow(names, rows)
    first, last = int(times.min()) // layout.DAY_US, int(times.max()) // layout.DAY_US
    if first == last:
        yield first, whole
        return
    days = rows["time_us"] // layout.DAY_US
    for day in np.unique(days).tolist():
        part = whole.filter(days == day)
        ids_left = part["vehicle_id"].cast(pa.string()).dictionary_encode()
        yield day, part.set_column(0, "vehicle_id", ids_left)


def _encoded(table: Table, vehicles: dict[str, list[bytes]]) -> Iterator[tuple[int, pa.Buffer]]:
    """Each day's file. A row group at a time is taken out of `vehicles`, so as to need no copy."""
    files, row_group, size = defaultdict[int, parquet.InMemory](parquet.InMemory), {}, 0
    for vehicle_id in sorted(vehicles):
        row_group[vehicle_id] = vehicles.pop(vehicle_id)
        size += sum(map(len, row_group[vehicle_id]))
        if size > ROW_GROUP_BYTES or not vehicles:
            for day, rows in by_day(table, row_group):
                files[day].write(rows)
            row_group, size = {}, 0
    return ((day, file.finish()) for day, file in files.items())


class Sink:
    def __init__(self) -> None:
        self.size = 0  # bytes
        self.alerts: list[alerts.AlertRow] = []
        self._parts: dict[Table, dict[str, list[bytes]]] = defaultdict(lambda: defaultdict(list))

    def add(self, table: Table, vehicle_id: str, rows: Samples) -> None:
        self.add_packed(table, vehicle_id, rows.tobytes())

    def add_packed(self, table: Table, vehicle_id: str, packed: bytes) -> None:
        if packed:
            self._parts[table][vehicle_id].append(packed)
            self.size += len(packed) + PART_OVERHEAD_BYTES

    def files(self, name: str, buckets: int, below: str = "") -> Iterator[tuple[str, pa.Buffer]]:
        """Each file's place in the store and its content. Empties the sink as it goes."""
        groups = defaultdict(list)
        for row in self.alerts:
            day, bucket = row.time_us // layout.DAY_US, layout.bucket_for(row.vehicle_id, buckets)
            groups[layout.data_folder(f"{below}alerts", day, bucket)].append(row)
        for folder, group in groups.items():
            yield f"{folder}/{name}.parquet", parquet.to_bytes(alerts.to_arrow(group))
        for vehicle_id, parts in self._parts.get(GNSS, {}).items():
            fixes = np.frombuffer(b"".join(parts), GNSS.dtype)
            self.add(GROUND_SPEED, vehicle_id, ground_speeds.having_one(fixes))
        while self._parts:
            table, vehicles = self._parts.popitem()
            shares: dict[int, dict[str, list[bytes]]] = defaultdict(dict)
            for vehicle_id, parts in vehicles.items():
                shares[layout.bucket_for(vehicle_id, buckets)][vehicle_id] = parts
            del vehicles
            for bucket, share in shares.items():
                for day, content in _encoded(table, share):
                    folder = layout.data_folder(below + ROOTS[table], day, bucket)
                    yield f"{folder}/{name}.parquet", content
