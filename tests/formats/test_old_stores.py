"""The first store of format version 1 opens, although its filter has fewer states than ours."""

import json
from datetime import timedelta

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.schemas.folders import Inputs
from fleetfuse.schemas.tables import PLAIN_GNSS
from fleetfuse.streams.simulation import gateway
from tests.formats.archives import command, unpacked
from tests.formats.sample import CUT_SECONDS
from tests.harness.loopback import START_MS, play_messages, split_at, start_worker
from tests.harness.stores import KEY, read


@pytest.fixture(params=["version-1.tar.xz"])
def old(request, tmp_path):
    return unpacked(request.param, tmp_path)


def assert_carries_on(rows, old):
    """Without a gap, without aligning again, and near the truth."""
    assert (rows["time"].diff().drop_nulls() == timedelta(milliseconds=100)).all()
    assert set(rows["status"]) <= {"fused", "bridging"}
    both = rows.join(pl.read_parquet(old / "input/truth.parquet"), on="time")
    assert both.height > 250
    assert (both["lat"] - both["lat_right"]).abs().max() * 111_000 < 10


def test_a_worker_carries_on_from_the_checkpoint(old):
    before = read(old / "store").filter(vehicle_id="driving")
    messages = list(gateway.schedule(Inputs([old / "input"], pytest.fail), gateway.Network()))
    play_messages(broker := start_worker(old / "store"), split_at(messages, CUT_SECONDS)[1])
    broker.close()

    after = read(old / "store").filter(vehicle_id="driving")
    assert_frame_equal(after.head(before.height), before, check_exact=True)
    assert_carries_on(after[before.height - 1 :], old)
    raw = read(old / "store", "raw/imu").filter(vehicle_id="driving")
    assert_frame_equal(raw, pl.read_parquet(old / "input/imu.parquet"), check_exact=True)


def test_a_saved_tracker_carries_on(old):
    tracker = api.Tracker.restore((old / "tracker").read_bytes())
    rest = pl.col("time").dt.epoch("us") >= START_US + CUT_SECONDS * 10**6
    sensors = {name: old / f"input/{name}.parquet" for name in ("imu", "gnss", "speed")}
    rows = tracker.feed(**{name: pl.read_parquet(at).filter(rest) for name, at in sensors.items()})
    assert_carries_on(pl.concat([rows, tracker.flush()]), old)


def test_evicted_vehicles_past_states_and_backfills_open(old):
    store = ("--store", old / "store")
    assert json.loads(command("vehicle", "show", "parked", *store))["aligned"]

    best = api.best_track(old / "store").collect().sort(KEY)
    assert set(best.select("vehicle_id", "source").rows()) == {
        ("driving", "live"),
        ("parked", "backfills/old"),
    }
    files = set(old.glob("store/solutions/**/*.parquet"))
    command("compact", *store)
    assert set(old.glob("store/solutions/**/*.parquet")) != files
    assert_frame_equal(api.best_track(old / "store").collect().sort(KEY), best, check_exact=True)

    command("backfill", *store, "--name=new", "--vehicle=parked", "--from=2025-01-01T10:00:40Z")
    assert set(read(old / "store", "backfills/new/solutions")["status"]) == {"fused"}


def test_one_glob_reads_the_fixes_of_a_released_store_and_new_ones(old):
    store = old / "store"
    count, broker = read(store, "raw/gnss").height, start_worker(store)
    fix = f'{{"time_us": {START_US}, "lat": 48, "lon": 11, "ground_speed": 7.5}}'
    broker.append("gnss", b"new", fix.encode(), START_MS + 10**6)
    broker.run_until(START_MS + 10**6)
    broker.close()

    glob = f"{store}/raw/gnss/**/*.parquet"
    assert pl.read_parquet(glob).shape == (count + 1, len(PLAIN_GNSS.schema))
    assert len(duckdb.sql(f"select * from '{glob}'").fetchall()) == count + 1
    assert read(store, "raw/ground_speed").select("vehicle_id", "ground_speed").rows() == [
        ("new", 7.5)
    ]
