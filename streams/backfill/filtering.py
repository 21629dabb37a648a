"""A backfill's second stage: run some vehicles' filters over their sorted samples."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.sensors import SENSORS
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import State
from fleetfuse.fusion.vehicle.saving import resume
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas.alerts import alert_row
from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.schemas.tables import EVENTS, GROUND_SPEED, SOLUTIONS, TRIPS, Samples
from fleetfuse.streams.backfill.plan import LIVE, MOVING_OFF_US, Window
from fleetfuse.streams.backfill.sorting import TABLES, Segment, check_id
from fleetfuse.streams.local.fuse import logbook_of
from fleetfuse.streams.local.roads import lack_of_roads, new_vehicle
from fleetfuse.streams.store import ground_speeds
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.sink import Sink

FILE_BYTES = 64 * 2**20  # of rows held before they are written
JOINED_WITHIN_M = 0.02  # a track this near the live one has joined it


class Job(NamedTuple):
    vehicle_id: str
    window: Window
    settings: FilterSettings
    state: bytes | None  # to start from
    segments: list[Segment]  # by their first stamp


def _fetch(store: Store, segment: Segment, window: Window) -> Samples:
    content = store.get(segment.run, (segment.start, segment.size))
    if content is None or len(content) != segment.size:
        raise FleetfuseError(
            f"{store.url(segment.run)} is missing or cut short; use another --name"
        )
    samples = np.frombuffer(content, TABLES[segment.table].dtype)
    start, end = samples["time_us"].searchsorted([window.start_us, window.end_us])
    return samples[start:end]


def _as_sent(store: Store, job: Job, segment: Segment) -> Samples:
    """A segment's samples. Fixes from `raw/` get their ground speeds back."""
    samples = _fetch(store, segment, job.window)
    if segment.table != "gnss":
        return samples
    whole = [
        _fetch(store, other, job.window)
        for other in job.segments
        if other.table == GROUND_SPEED.name
        and other.first_us <= segment.last_us
        and other.last_us >= segment.first_us
    ]
    return ground_speeds.restored(samples, np.concatenate(whole)) if whole else samples


def _rows(store: Store, job: Job, vehicle: Vehicle) -> Iterator[Samples]:
    segments = [segment for segment in job.segments if segment.table in job.settings.sensors]
    for segment, following in itertools.zip_longest(segments, segments[1:]):
        vehicle.add(segment.table, _as_sent(store, job, segment))
        rows = (
            vehicle.settle_until([following.first_us - 1] * len(SENSORS))
            if following
            else vehicle.finish()
        )
        start, end = rows["time_us"].searchsorted([job.window.from_us, job.window.to_us])
        yield rows[start:end]


def _until_it_joins_live(store: Store, job: Job, rows: Samples) -> Samples:
    """Cut the rows where they have joined the live track for good, so that there is no seam."""
    parts = [
        _fetch(store, segment, job.window) for segment in job.segments if segment.table == LIVE
    ]
    if not parts or len(rows) == 0:
        return rows
    live = np.concatenate(parts)
    _, ours, theirs = np.intersect1d(rows["time_us"], live["time_us"], return_indices=True)
    met = np.zeros(len(rows), bool)
    met[ours] = np.abs(east_north(rows[ours], live[theirs])) < JOINED_WITHIN_M
    met &= rows["time_us"] > job.window.late_until_us
    if rows["time_us"][-1] >= job.window.to_us - 1_000_000 and met.any():
        met[np.flatnonzero(met)[-1] :] = True  # the drive goes on: stop at the last meeting
    return rows[: np.max(np.flatnonzero(~met), initial=-1) + 2]


def _whole_trips(trips: Samples, job: Job, end_us: int) -> Samples:
    """Those that end in the window, but for any that may have begun before the reading did."""
    window, starts_us, ends_us = job.window, trips["time_us"], trips["end_time_us"]
    is_kept = (window.from_us <= ends_us) & (ends_us < window.to_us) & (starts_us < end_us)
    if not (job.state and State.copy_of(job.state).logbook.odometer.leg.start_us):
        sure_us = window.start_us + round(job.settings.trip_stop_seconds * 1e6) + MOVING_OFF_US
        is_kept &= starts_us >= min(sure_us, window.from_us)
    whole: Samples = trips[is_kept]
    return whole


class _Output:
    """A task's output files. They are named by the task, so a retry overwrites them."""

    def __init__(self, store: Store, below: str, name: str, buckets: int) -> None:
        self.store, self.sink, self.rows = store, Sink(), 0
        self.warnings: list[str] = []
        self._below, self._name, self._buckets, self._numbers = (
            below,
            name,
            buckets,
            itertools.count(),
        )

    def add(self, vehicle_id: str, rows: Samples) -> None:
        self.sink.add(SOLUTIONS, vehicle_id, rows)
        self.rows += len(rows)
        if self.sink.size > FILE_BYTES:
            self.write()

    def write(self) -> None:
        name, sink, self.sink = f"{self._name}-{next(self._numbers):04d}", self.sink, Sink()
        for path, content in sink.files(name, self._buckets, self._below):
            self.store.put(path, content)


def _filter_job(job: Job, smooth: bool, output: _Output) -> list[int]:
    """Filter one window of a vehicle. Returns the first and last stamp of its rows, if any."""
    check_id(job.vehicle_id)
    vehicle = new_vehicle(job.settings, smooth=smooth)
    window = job.window
    if job.state:
        resume(vehicle, np.frombuffer(job.state, State.layout))
    parts = _rows(output.store, job, vehicle)
    if window.late_until_us:
        parts = iter([_until_it_joins_live(output.store, job, np.concatenate(list(parts)))])
    stamps: list[int] = []
    for rows in filter(len, parts):
        output.add(job.vehicle_id, rows)
        if not stamps and (lack := lack_of_roads(vehicle, rows)):
            output.warnings.append(f"vehicle {job.vehicle_id!r}: {lack}")
        stamps += rows["time_us"][[0, -1]].tolist()
    end_us = stamps[-1] + 1 if stamps and window.late_until_us else window.to_us
    alerts = (alert for alert in vehicle.alerts.take() if window.from_us <= alert.time_us < end_us)
    output.sink.alerts += [alert_row(job.vehicle_id, *alert) for alert in alerts]
    trips, events = logbook_of(vehicle).values()
    output.sink.add(TRIPS, job.vehicle_id, _whole_trips(trips, job, end_us))
    in_range = (window.from_us <= events["time_us"]) & (events["time_us"] < end_us)
    output.sink.add(EVENTS, job.vehicle_id, events[in_range])
    return stamps[:1] + stamps[-1:]


def filter_jobs(
    location: str, below: str, name: str, jobs: Sequence[Job], smooth: bool, buckets: int
) -> dict[str, Any]:
    output, covered, failures = _Output(Store(location, patience=60), below, name, buckets), [], {}
    for job in jobs:
        try:
            if stamps := _filter_job(job, smooth, output):
                covered.append((job.vehicle_id, *stamps))
        except InputError as error:
            failures[job.vehicle_id] = str(error)
        except (FleetfuseError, MemoryError):  # not this vehicle's fault
            raise
        except Exception as error:
            failures[job.vehicle_id] = repr(error)
    output.write()
    return {
        "covered": covered,
        "failures": failures,
        "rows": output.rows,
        "warnings": output.warnings,
    }
