"""A backfill's first stage: read some input once, and group its samples by vehicle.

A *run* is one file of packed samples, grouped by vehicle. Its index says where each group is.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fleetfuse.fusion.ordering.queues import is_increasing
from fleetfuse.schemas.dataframes import ROW, conform, to_samples_with
from fleetfuse.schemas.errors import InputError, Refusal
from fleetfuse.schemas.screening import vehicle_id_of
from fleetfuse.schemas.tables import GROUND_SPEED, INPUTS, Column, Samples, Table
from fleetfuse.streams.backfill.plan import CHUNK_ROWS, LIVE, Piece
from fleetfuse.streams.store import files
from fleetfuse.streams.store.objects import Store

BATCH_ROWS = 250_000  # read from a file at once, which bounds memory
SEGMENT_ROWS = 250_000  # that a vehicle fetches at once
TABLES = INPUTS | {GROUND_SPEED.name: GROUND_SPEED}
TABLES[LIVE] = Table(LIVE, (Column("lat", "f8"), Column("lon", "f8")))


class Segment(NamedTuple):
    vehicle_id: str
    table: str
    first_us: int
    last_us: int
    run: str
    start: int
    size: int


def _batches(store: Store, piece: Piece) -> Iterator[tuple[str, pl.DataFrame]]:
    table, source = TABLES[piece.table], store.url(piece.name)
    with files.opened(store, piece.name) as file:
        row = sum(file.metadata.row_group(number).num_rows for number in range(piece.groups[0]))
        columns = ["vehicle_id", "time", "lat", "lon"] if piece.table == LIVE else None
        for batch in file.iter_batches(BATCH_ROWS, piece.groups, columns, use_threads=False):
            frame = conform(table, pl.DataFrame(batch).lazy(), source).with_columns(
                pl.col(ROW) + row
            )
            if "vehicle_id" not in frame.collect_schema():
                frame = frame.with_columns(vehicle_id=pl.lit(Path(piece.location).name))
            yield source, frame.collect()
            row += batch.num_rows


def _memory(samples: Samples) -> memoryview:
    return samples.view(np.uint8).data


class _Run:
    def __init__(
        self, spans_us: Mapping[str, tuple[int, int]], usual_us: tuple[int, int] | None
    ) -> None:
        self.parts: dict[tuple[str, str], list[Samples]] = {}
        self.rows = 0
        self.warnings: list[str] = []
        self._spans_us, self._usual_us = spans_us, usual_us

    def add(self, table: str, source: str, frame: pl.DataFrame) -> None:
        ids = frame["vehicle_id"].cast(pl.String).fill_null("").rle().struct.unnest()
        names, codes = np.unique(ids["value"].to_numpy(), return_inverse=True)
        codes = np.repeat(codes.astype(np.int32), ids["len"].to_numpy())
        samples, codes = to_samples_with(TABLES[table], frame, codes, source, self.warnings.append)
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes, kind="stable")
            samples, codes = samples.take(order), codes[order]
        bounds = codes.searchsorted(np.arange(len(names) + 1))
        for name, (start, end) in zip(names, itertools.pairwise(bounds), strict=True):
            span_us, own = self._spans_us.get(name, self._usual_us), samples[start:end]
            if span_us and len(own):
                inside = (own["time_us"] >= span_us[0]) & (own["time_us"] <= span_us[1])
                if inside.any():
                    self.parts.setdefault((name, table), []).append(
                        own if inside.all() else own[inside]
                    )
        self.rows += len(samples)

    def write(self, store: Store, run: str) -> list[Segment]:
        segments, pieces, size = [], [], 0
        for (vehicle_id, table), parts in self.parts.items():
            samples = (
                parts[0]
                if len(parts) == 1
                else np.frombuffer(b"".join(map(_memory, parts)), parts[0].dtype)
            )
            if not is_increasing(samples):
                samples = samples.take(np.argsort(samples["time_us"], kind="stable"))
            for start in range(0, len(samples), SEGMENT_ROWS):
                part = samples[start : start + SEGMENT_ROWS]
                span_us = int(part["time_us"][0]), int(part["time_us"][-1])
                segments.append(Segment(vehicle_id, table, *span_us, run, size, part.nbytes))
                pieces.append(_memory(part))
                size += part.nbytes
        store.put(run, b"".join(pieces))
        self.parts = {}
        self.rows = 0
        return segments


def sort_chunk(
    location: str,
    name: str,
    pieces: Sequence[Piece],
    spans_us: Mapping[str, tuple[int, int]],
    usual_us: tuple[int, int] | None,
) -> dict[str, Any]:
    store, run = Store(location, patience=60), _Run(spans_us, usual_us)
    segments: list[Segment] = []
    for piece in pieces:
        own = piece.location == str(store.folder or store.location)
        for source, frame in _batches(store if own else Store(piece.location), piece):
            if run.rows >= CHUNK_ROWS:
                segments += run.write(store, f"{name}-{len(segments)}.run")
            run.add(piece.table, source, frame)
    segments += run.write(store, f"{name}-{len(segments)}.run")
    return {"segments": segments, "warnings": run.warnings[:20]}


def check_id(vehicle_id: str) -> None:
    try:
        vehicle_id_of(vehicle_id.encode())
    except Refusal as refusal:
        raise InputError(str(refusal) if vehicle_id else "vehicle_id is empty") from None
