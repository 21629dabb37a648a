"""Deciding what a backfill reads, and where each vehicle's filter starts."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from fleetfuse.fusion.vehicle.saving import influences
from fleetfuse.fusion.vehicle.smoothed import HINDSIGHT_US
from fleetfuse.fusion.vehicle.vehicle import CLOCK_REACH_US
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.folders import input_files
from fleetfuse.schemas.tables import GROUND_SPEED
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store import files, history, layout, manifests
from fleetfuse.streams.store.files import EVER, RowGroup
from fleetfuse.streams.store.objects import Store

CHUNK_ROWS = 3_000_000  # that one task sorts
RUN_ON_US = 7_200_000_000  # after late data, in which the track must meet the live one again
MOVING_OFF_US = 75_000_000  # within which a departure shows, even in fixes a minute apart
LIVE = "solutions"  # the live track is read like a sensor, to find where the two meet


@dataclass(frozen=True)
class Request:
    from_us: int | None = None
    to_us: int | None = None  # not included
    vehicles: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()  # folders to read instead of raw/
    smooth: bool = False
    late: bool = False
    warm_up_seconds: float = 1800.0

    @property
    def span_us(self) -> tuple[int, int]:
        return EVER[0] if self.from_us is None else self.from_us, EVER[
            1
        ] if self.to_us is None else self.to_us


class Window(NamedTuple):
    """One run of one vehicle's filter. Rows are written from `from_us` until before `to_us`."""

    start_us: int  # of the samples to read
    from_us: int
    to_us: int
    end_us: int  # of the samples to read
    late_until_us: int = 0  # the end of the late data, if that is the reason for it


class Piece(NamedTuple):
    """Row groups of one file."""

    table: str
    location: str  # of the store or folder
    name: str
    groups: list[int]
    rows: int


class Plan(NamedTuple):
    """Stored by position until the backfill ends, as are `Window` and `Piece`: keep the order."""

    chunks: list[list[Piece]]
    windows: dict[str, list[Window]]
    usual: Window | None  # for the vehicles that are not in `windows`
    snapshots: list[history.Snapshot]
    late_files: list[str]


Found = tuple[str, Store, RowGroup]


def _survey(
    store: Store,
    request: Request,
    tables: Sequence[str],
    span_us: tuple[int, int],
    ids: Sequence[str],
) -> list[Found]:
    """The row groups that can hold these vehicles in this span; no ids means all."""
    found: list[Found] = []
    if request.inputs:
        for table, path in (
            each for folder in request.inputs for each in input_files(Path(folder))
        ):
            if table.name in tables:
                folder = Store(path.parent)
                found += [
                    (table.name, folder, group) for group in files.row_groups(folder, [path.name])
                ]
    else:
        identity = layout.read_identity(store)
        buckets = (
            {None, *(layout.bucket_for(name, identity.buckets) for name in ids)}
            if identity and ids
            else None
        )
        for name in tables:
            names = files.data_files(store, name if name == LIVE else f"raw/{name}", span_us)
            names = [each for each in names if not buckets or layout.bucket_of(each) in buckets]
            found += [(name, store, group) for group in files.row_groups(store, names)]
    return [each for each in found if each[2].overlaps(span_us, ids)]


def _late_spans(
    store: Store, request: Request
) -> tuple[dict[str, list[tuple[int, int]]], list[str]]:
    """The marked spans of each vehicle, and the files of such marks that this request covers."""
    done = {name for manifest in manifests.finished(store) for name in manifest["late_files"]}
    names = [name for name in files.data_files(store, layout.LATE) if name not in done]
    spans, used_up, (from_us, to_us) = defaultdict(list), [], request.span_us
    for name in names:
        with files.opened(store, name) as file:
            marks = pl.DataFrame(file.read(use_threads=False))
        marks = marks.with_columns(pl.col("time").dt.epoch("us"))
        wanted = marks.filter(pl.col("until_us") >= from_us, pl.col("time") < to_us)
        if request.vehicles:
            wanted = wanted.filter(pl.col("vehicle_id").is_in(request.vehicles))
        for vehicle_id, first_us, last_us in wanted.iter_rows():
            spans[vehicle_id].append((first_us, last_us))
        used_up += [name] * (wanted.height == marks.height)
    return spans, used_up


def _late_windows(spans: list[tuple[int, int]]) -> Iterator[Window]:
    merged: list[list[int]] = []
    for first_us, last_us in sorted(spans):
        if merged and first_us - CLOCK_REACH_US <= merged[-1][1] + RUN_ON_US:
            merged[-1][1] = max(merged[-1][1], last_us)
        else:
            merged.append([first_us - CLOCK_REACH_US, last_us])
    return (Window(0, first_us, last_us + RUN_ON_US, 0, last_us) for first_us, last_us in merged)


def _present(found: Sequence[Found]) -> set[str]:
    """The vehicles in these row groups of a store."""
    present = set()
    for (store, name), groups in itertools.groupby(found, lambda each: (each[1], each[2].name)):
        with files.opened(store, name) as file:
            numbers = [group.number for *_, group in groups]
            ids = file.read_row_groups(numbers, ["vehicle_id"], use_threads=False)
        present.update(ids.column(0).unique().to_pylist())
    return present


def _chunks(found: Sequence[Found]) -> list[list[Piece]]:
    chunks: list[list[Piece]] = []
    rows = CHUNK_ROWS
    for table, store, group in found:
        if rows >= CHUNK_ROWS:
            chunks.append([])
            rows = 0
        location, pieces = str(store.folder or store.location), chunks[-1]
        if pieces and pieces[-1][1:3] == (location, group.name):
            last = pieces[-1]
            pieces[-1] = last._replace(
                groups=[*last.groups, group.number], rows=last.rows + group.rows
            )
        else:
            pieces.append(Piece(table, location, group.name, [group.number], group.rows))
        rows += group.rows
    return chunks


def make_plan(store: Store, request: Request, settings: Settings) -> Plan:
    from_us, to_us = request.span_us
    if from_us >= to_us:
        raise InputError("the range is empty: --from must come before --to")
    if request.late and request.inputs:
        raise InputError("--late works on the store's own raw/, so it cannot go with --input")
    warm_up_us = round(request.warm_up_seconds * 1e6)
    stop_us = round(max(each.trip_stop_seconds for each in settings.every_filter()) * 1e6)
    after_us = CLOCK_REACH_US + max(HINDSIGHT_US * request.smooth, stop_us + MOVING_OFF_US)

    def cold(window: Window) -> Window:
        return window._replace(start_us=window.from_us - warm_up_us, end_us=window.to_us + after_us)

    usual, identity = cold(Window(0, from_us, to_us, 0)), layout.read_identity(store)
    late_files: list[str] = []
    windows = {vehicle_id: [usual] for vehicle_id in request.vehicles}
    if request.late:
        spans, late_files = _late_spans(store, request)
        windows = {name: list(map(cold, _late_windows(each))) for name, each in spans.items()}
        if not windows:
            return Plan([], {}, None, [], [])
    elif request.from_us is not None and identity and not (windows or request.inputs):
        present = _present(_survey(store, request, ["gnss", "imu"], request.span_us, ()))
        windows = {vehicle_id: [usual] for vehicle_id in sorted(present)}

    snapshots = []
    if identity and not request.inputs:
        wanted = [(name, window.from_us) for name, each in windows.items() for window in each]
        for (name, time_us), snapshot in history.last_before(
            store, wanted, identity.buckets
        ).items():
            if snapshot.settings == influences(settings.filter_for(name)):
                start_us = snapshot.time_us - CLOCK_REACH_US
                windows[name] = [
                    w._replace(start_us=start_us) if w.from_us == time_us else w
                    for w in windows[name]
                ]
                snapshots.append(snapshot)

    every = [window for each in windows.values() for window in each] or [usual]
    span_us = min(window.start_us for window in every), max(window.end_us for window in every)
    ids = sorted(windows) if request.vehicles or request.late else []
    tables = dict.fromkeys(name for each in settings.every_filter() for name in each.sensors)
    others = [GROUND_SPEED.name] * ("gnss" in tables) + [LIVE] * request.late
    found = _survey(store, request, [*tables, *others], span_us, ids)
    return Plan(_chunks(found), windows, None if windows else usual, snapshots, late_files)
