"""Reading a store as a user would, and holding it against an undisturbed run."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import polars as pl
import pyarrow.parquet as pq
from polars.testing import assert_frame_equal

from benchmarks import days
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.alerts import alert_row, to_arrow
from fleetfuse.schemas.tables import LOGBOOK, RAW, SOLUTIONS
from fleetfuse.streams.local.fuse import fuse_vehicle, loaded

KEY = ["vehicle_id", "time"]


def read(store, table="solutions"):
    files = sorted((store / table).rglob("*.parquet"))
    return pl.read_parquet(files, hive_partitioning=False).sort(KEY) if files else pl.DataFrame()


def fused(drives, settings=None):
    frames = []
    for vehicle_id, drive in drives.items():
        sensors = {sensor: [samples] for sensor, samples in drive.samples.items()}
        rows = fuse_vehicle(sensors, settings or FilterSettings())
        frames.append(pl.DataFrame(SOLUTIONS.of_vehicle(vehicle_id, rows)))
    return pl.concat(frames).sort(KEY)


def alerts_of(drives):
    rows = []
    for vehicle_id, drive in drives.items():
        vehicle = loaded(
            {sensor: [each] for sensor, each in drive.samples.items()}, FilterSettings()
        )
        vehicle.finish()
        rows += [alert_row(vehicle_id, *alert) for alert in vehicle.alerts.take()]
    return pl.DataFrame(to_arrow(rows))


def logbook_of(drives, table, settings=None):
    """The trips or the events."""
    frames = []
    for vehicle_id, drive in drives.items():
        rows = dict(zip(LOGBOOK, days.logbook(drive.samples, settings), strict=True))[table]
        frames.append(pl.DataFrame(LOGBOOK[table].of_vehicle(vehicle_id, rows)))
    return pl.concat(frames).sort(KEY)


def assert_logbook_is_exact(store, drives, settings=None):
    for table in LOGBOOK:
        assert sorted(read(store, table).rows()) == sorted(
            logbook_of(drives, table, settings).rows()
        )


def sent(drives, sensor):
    tables = (RAW[sensor].of_vehicle(name, d.samples[sensor]) for name, d in drives.items())
    return pl.concat(map(pl.DataFrame, tables)).sort(KEY)


def marked(store):
    """Whether a row lies within seconds of a span that the worker marked for backfill."""
    near = pl.lit(False)
    spans = read(store, "_state/late")
    for vehicle_id, start, until_us in spans.iter_rows():
        time_us, start_us = pl.col("time").dt.epoch("us"), round(start.timestamp() * 1e6)
        inside = time_us.is_between(start_us - 3_000_000, until_us + 3_000_000)
        near |= (pl.col("vehicle_id") == vehicle_id) & inside
    return near


@contextmanager
def reading_all_the_while(store):
    """A user's reader that globs the store over and over. It must never meet a partial file."""
    done, seen = threading.Event(), set()

    def keep_reading():
        while not done.wait(0.02):
            for path in set(store.rglob("*.parquet")) - seen:
                pq.read_table(path, partitioning=None).validate(full=True)
                seen.add(path)

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(keep_reading)
        try:
            yield
        finally:
            done.set()
        reading.result()
    assert seen


def assert_store_is_exact(store, drives, except_flushes=False):
    """Every solution and alert once and bit for bit, and every sample kept once."""
    written, expected = read(store), fused(drives)
    assert_frame_equal(written.select(KEY), expected.select(KEY))
    if except_flushes:
        written, expected = written.filter(~marked(store)), expected.filter(~marked(store))
    assert written.height > 0
    assert_frame_equal(written, expected, check_exact=True)
    alerts = read(store, "alerts")
    raised = alerts.filter(pl.col("kind") != "vehicle_silent").rows() if alerts.height else []
    assert sorted(raised) == sorted(alerts_of(drives).rows())
    for sensor in ("imu", "gnss", "speed"):
        if (samples := sent(drives, sensor)).height:
            assert_frame_equal(read(store, f"raw/{sensor}"), samples, check_exact=True)


def assert_every_vehicle_drove(store, drive, count):
    """Every vehicle drove the same drive."""
    expected = fused({"": drive}).drop("vehicle_id")
    solutions = pl.scan_parquet(store / "solutions/**/*.parquet", hive_partitioning=False)
    digest = pl.struct(expected.columns).hash().sum()
    each = solutions.group_by("vehicle_id").agg(pl.len(), digest=digest).collect(engine="streaming")
    assert (
        each.drop("vehicle_id").rows() == [expected.select(pl.len(), digest=digest).row(0)] * count
    )
    assert_frame_equal(
        solutions.filter(vehicle_id="v0").sort(KEY).drop("vehicle_id").collect(), expected
    )
    raw = pl.scan_parquet(store / "raw/imu/**/*.parquet").select(pl.len()).collect().item()
    assert raw == count * len(drive.samples["imu"])
