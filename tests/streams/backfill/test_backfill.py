import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime
from xml.etree import ElementTree

import duckdb
import numpy as np
import polars as pl
import psutil
import pytest
from distributed import LocalCluster
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.faults import with_fault
from fleetfuse.streams.simulation import fleet
from fleetfuse.streams.store import compaction, vehicles
from fleetfuse.streams.store.objects import Store
from tests.harness import crashing
from tests.harness.cluster import COMMAND, fleetfuse, wait_until
from tests.harness.fleets import PATIENT, Traffic, drives, gateway_messages
from tests.harness.loopback import idle_until, play_messages, retimed, split_at, start_worker
from tests.harness.stores import KEY, assert_store_is_exact, fused, read

BEFORE_THE_HOUR_US = START_US - 200_000_000


def at(seconds):
    return datetime.fromtimestamp(BEFORE_THE_HOUR_US / 1e6 + seconds, UTC)


@pytest.fixture(scope="module")
def history():
    """Drives that cross an hour, one of them with an alert that is open at the hour."""
    found = {
        f"v{n}": simulate_drive((5, n), 900, start_us=BEFORE_THE_HOUR_US, speed_hz=2, imu_hz=50)
        for n in range(3)
    }
    rng, samples = np.random.default_rng(0), found["v0"].samples
    samples = with_fault(samples, "frozen-imu", START_US - 20_000_000, rng)
    samples["imu"][12_500:] = found["v0"].samples["imu"][12_500:]
    return found | {
        "v0": replace(
            found["v0"], samples=with_fault(samples, "knock", START_US + 300_000_000, rng)
        )
    }


@pytest.fixture(scope="module")
def written(history, tmp_path_factory):
    store = tmp_path_factory.mktemp("written")
    play_messages(broker := start_worker(store, 2), gateway_messages(history), commit_every=400)
    broker.close()
    return store


@pytest.fixture
def store(written, tmp_path):
    return shutil.copytree(written, tmp_path / "store")


def backfill(store, name, *flags, **options):
    return fleetfuse("backfill", "--store", store, "--name", name, *flags, **options)


def best(store):
    return api.best_track(store).collect().sort(KEY)


def test_a_backfill_equals_live_output_and_leaves_it_alone(store, written):
    backfill(store, "all")

    for table in ("solutions", "alerts"):
        assert read(written, table).height > 3
        assert_frame_equal(
            read(store, f"backfills/all/{table}"), read(written, table), check_exact=True
        )
        assert_frame_equal(read(store, table), read(written, table))
    manifest = json.loads((store / "backfills/all/manifest.json").read_text())
    assert (manifest["settings"]["standstill"], len(manifest["covered"])) == (True, 3)
    assert len(manifest["inputs"]) == len(list(store.glob("raw/**/*.parquet")))
    assert not list(store.glob("_state/backfills/*/*"))
    assert "0 alert(s) changed" in fleetfuse("compare", "--store", store, "--name", "all").stdout


@pytest.mark.parametrize("vehicle", [[], ["--vehicle", "v0"]])
def test_a_range_from_the_middle_starts_from_the_stored_state_and_reads_less(store, vehicle):
    backfill(
        store,
        "part",
        "--from",
        at(220).isoformat(),
        "--to",
        at(600).isoformat(),
        "--warm-up-seconds",
        0,
        "--set=trip_stop_seconds=10",  # it reads on until a trip is known to have ended
        *vehicle,
    )

    inside = pl.col("time").is_between(at(220), at(600), "left") & pl.col(
        "vehicle_id"
    ).str.contains("v0" if vehicle else "")
    for table in ("solutions", "alerts"):
        assert_frame_equal(
            read(store, f"backfills/part/{table}"),
            read(store, table).filter(inside),
            check_exact=True,
        )
    assert read(store, "backfills/part/alerts")["state"][0] == "cleared"
    inputs = json.loads((store / "backfills/part/manifest.json").read_text())["inputs"]
    assert len(inputs) < 0.7 * len(list(store.glob("raw/**/*.parquet")))


@pytest.mark.soak
def test_other_settings_warm_up_and_the_newest_finished_backfill_wins(store, history):
    backfill(store, "old", "--from", at(300).isoformat(), "--set=wheel_speed=false")
    backfill(
        store,
        "new",
        "--from",
        at(500).isoformat(),
        "--to",
        at(600).isoformat(),
        "--vehicle",
        "v1",
        "--smooth",
    )

    expected = fused(history, api.FilterSettings(wheel_speed=False)).filter(
        pl.col("time") >= at(300)
    )
    assert_frame_equal(read(store, "backfills/old/solutions"), expected, check_exact=True)
    track = best(store)
    assert track.select(KEY).is_unique().all()
    sources = track.filter(vehicle_id="v1")["source"].rle().to_list()
    assert [(s["value"], s["len"]) for s in sources[:3]] == [
        ("live", 3000),
        ("backfills/old", 2000),
        ("backfills/new", 1000),
    ]
    assert api.best_track(store, vehicles="v2", start=at(10), end=at(20)).collect().height == 100
    moved = fleetfuse("compare", "--store", store, "--name", "new", "--against", "old").stdout
    assert "1 vehicle(s)" in moved


def test_late_fixes_are_taken_in_and_the_track_has_no_seam(tmp_path):
    both = {"held": simulate_drive(3, 1500, speed_hz=2, imu_hz=50), "prompt": drives(2, 60)["v1"]}
    messages = gateway_messages(both)

    def is_held(m):
        return (m.vehicle_id, m.sensor) == ("held", "gnss") and 200e6 <= m.due_us < 500e6

    late = retimed(filter(is_held, messages), lambda *_: 520)
    play_messages(
        broker := start_worker(tmp_path),
        sorted([*(m for m in messages if not is_held(m)), *late], key=lambda m: m.due_us),
        commit_every=400,
    )
    broker.close()

    def worst(track):
        joined = track.join(fused(both), KEY, "full")
        north, east = (joined[n] - joined[f"{n}_right"] for n in ("lat", "lon"))
        assert north.null_count() == 0
        return np.hypot(north, east * 0.67).max() * 111_250

    assert read(tmp_path)["gnss_age"].max() > 290
    assert worst(best(tmp_path)) > 2
    fleetfuse("backfill", "--store", tmp_path, "--late")
    assert worst(best(tmp_path)) < 0.1
    redone = best(tmp_path).filter(pl.col("source") != "live")
    assert redone["vehicle_id"].unique().to_list() == ["held"]
    assert redone.height < 13_100
    assert "No late data" in fleetfuse("backfill", "--store", tmp_path, "--late").stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--from", "2030-01-01"], "nothing to backfill"),
        (["--from", "2025-01-02", "--to", "2025-01-01"], "the range is empty"),
        (["--from", "yesterday"], "is not a time"),
        (["--vehicle", "nobody"], "no samples of 'nobody'"),
        (["--name", "../up"], "cannot name a backfill"),
    ],
)
def test_a_request_that_cannot_be_met_says_why_and_leaves_nothing(store, flags, words):
    done = backfill(store, "x", *flags, check=False)

    assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert not [path for path in store.glob("backfills/**/*") if path.is_file()]


def test_a_name_is_not_reused_for_other_settings_and_a_damaged_file_is_named(store):
    backfill(store, "x", "--vehicle", "v1")
    assert (
        "another smooth" in backfill(store, "x", "--vehicle", "v1", "--smooth", check=False).stderr
    )
    before, damaged = best(store), min(store.glob("raw/imu/**/*.parquet"))
    damaged.write_bytes(damaged.read_bytes()[:100])

    assert f"{damaged} is damaged" in backfill(store, "y", check=False).stderr
    assert_frame_equal(best(store), before)


@pytest.fixture(scope="module")
def big(tmp_path_factory):
    """A folder of input large enough for several tasks, with one vehicle that cannot be used."""
    folder, drive = tmp_path_factory.mktemp("big"), drives(2, 900, imu_hz=100)["v1"]
    fleet.write_fleet([*((f"v{n:02d}", drive) for n in range(60)), ("x" * 300, drive)], folder)
    return folder, fused({f"v{n:02d}": drive for n in (0, 59)})


def assert_big_is_done(store, big):
    manifest, rows = (
        json.loads((store / "backfills/big/manifest.json").read_text()),
        read(store, "backfills/big/solutions"),
    )
    assert list(manifest["failures"]) == ["x" * 300]
    assert rows.height == 30 * big[1].height
    assert_frame_equal(
        rows.filter(pl.col("vehicle_id").is_in(["v00", "v59"])), big[1], check_exact=True
    )


def start_big(store, big, *flags):
    command = [*COMMAND, "backfill", "--store", store, "--name", "big", "--input", big[0], *flags]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def test_a_killed_backfill_resumes_and_one_bad_vehicle_does_not_stop_the_rest(tmp_path, big):
    with start_big(tmp_path, big) as first:
        done = wait_until(
            lambda: list(tmp_path.glob("_state/backfills/big/filtering-*.done")), "a task"
        )[0]
        children = psutil.Process(first.pid).children()
        first.kill()
    assert not psutil.wait_procs(children, 20)[1] or all(c.status() == "zombie" for c in children)
    assert api.best_track(tmp_path).collect().is_empty()
    part = next(tmp_path.glob(f"backfills/**/part-{int(done.stem.split('-')[1]):06d}-*"))
    written_at = part.stat().st_mtime_ns

    with start_big(tmp_path, big) as second:
        assert "1 vehicle(s) failed, and the rest is done" in second.stderr.read()

    assert part.stat().st_mtime_ns == written_at
    assert_big_is_done(tmp_path, big)


@pytest.mark.soak
def test_dask_gives_the_same_even_if_a_worker_is_killed(tmp_path, big, store, written):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as dask:
        with start_big(tmp_path, big, "--scheduler", dask.scheduler_address) as process:
            wait_until(
                lambda: list(tmp_path.glob("_state/backfills/big/filtering-*.done")), "a task"
            )
            assert process.poll() is None
            psutil.Process(dask.workers[0].pid).kill()
            assert "the rest is done" in process.stderr.read()
        backfill(store, "all", "--scheduler", dask.scheduler_address)

    assert_big_is_done(tmp_path, big)
    assert_frame_equal(read(store, "backfills/all/solutions"), read(written), check_exact=True)


HOSTILE = ["=1+1", '<b>&"\x01']


@pytest.mark.parametrize("form", ["parquet", "csv", "geojson", "gpx", "kml"])
def test_every_export_has_every_row_and_keeps_ids_as_text(tmp_path, form):
    both = dict.fromkeys(HOSTILE, drives(2, 20)["v1"])
    play_messages(broker := start_worker(tmp_path / "store"), gateway_messages(both))
    broker.close()
    out, count = tmp_path / f"track.{form}", fused(both).height

    fleetfuse("export", "--store", tmp_path / "store", "--out", out)

    if form == "parquet":
        assert_frame_equal(pl.read_parquet(out).drop("source"), fused(both))
    elif form == "csv":
        assert dict(pl.read_csv(out)["vehicle_id"].value_counts().rows()) == {
            "'=1+1": count / 2,
            HOSTILE[1]: count / 2,
        }
    elif form == "geojson":
        lines = {
            f["properties"]["vehicle_id"]: f["geometry"]["coordinates"]
            for f in json.loads(out.read_text())["features"]
        }
        assert (set(lines), len(lines["=1+1"])) == (set(HOSTILE), count / 2)
        assert lines["=1+1"][0][:2] == pytest.approx(fused(both).select("lon", "lat").row(0))
    else:
        root = ElementTree.parse(out).getroot()
        assert {name.text for name in root.iterfind(".//{*}name")} == {"=1+1", '<b>&"\ufffd'}
        listed = sum(len(each.text.split()) for each in root.iterfind(".//{*}coordinates"))
        assert listed + len(root.findall(".//{*}trkpt")) == count


def by_duckdb(store, table):
    query = "select * from read_parquet(?, hive_partitioning = true) order by vehicle_id, time"
    with duckdb.connect() as database:
        return pl.DataFrame(
            database.execute(query, [f"{store}/{table}/**/*.parquet"]).to_arrow_table()
        )


def test_compacting_keeps_every_row_for_duckdb_and_drops_repeats(store, history):
    tables = ("solutions", "alerts", "raw/imu", "raw/gnss")
    before, count = (
        [by_duckdb(store, table) for table in tables],
        len(list(store.rglob("*.parquet"))),
    )
    resent = min(store.glob("raw/imu/**/*.parquet"))
    shutil.copy(resent, resent.with_name("resent.parquet"))

    fleetfuse("compact", "--store", store)

    for table, rows in zip(tables, before, strict=True):
        assert_frame_equal(by_duckdb(store, table), rows, check_exact=True)
    assert len(list(store.rglob("*.parquet"))) < count / 2
    merged = pl.read_parquet(next(store.glob("solutions/**/merged-*")), hive_partitioning=False)
    assert_frame_equal(merged, merged.sort(KEY))
    backfill(store, "after")
    assert_frame_equal(read(store, "backfills/after/solutions"), fused(history), check_exact=True)


def test_compacting_that_dies_at_any_step_is_exact_for_our_readers_and_is_finished(
    store, written, history
):
    doubled = 0
    for step in (1, 2, 3, 5, 6, 7, 9):
        command = [sys.executable, "-m", crashing.__name__, str(step), "compact", "--store", store]
        assert (
            subprocess.run(command, check=False, capture_output=True).returncode == crashing.STATUS
        )
        doubled += read(store).height > read(written).height
        assert_frame_equal(best(store).drop("source"), read(written), check_exact=True)
    fleetfuse("compact", "--store", store)

    assert doubled
    assert_store_is_exact(store, history)


def test_keep_days_deletes_old_days_only(tmp_path):
    today = simulate_drive(1, 10, start_us=(int(time.time()) - 3600) * 10**6)
    broker = start_worker(tmp_path, max_ahead_seconds=1e10)
    play_messages(broker, gateway_messages({"old": drives(2, 20)["v1"], "new": today}))
    broker.close()

    assert compaction.compact(Store(tmp_path), keep_days=1).expired
    assert_store_is_exact(tmp_path, {"new": today})


def test_compacting_and_forgetting_are_safe_beside_a_running_worker(cluster):
    fleet = dict(drives(6, 200))
    cluster.send({"secret-van": fleet.pop("v0")})
    with Traffic(cluster, fleet, seconds=100):
        worker, merged = cluster.start(checkpoint_seconds=0.2, **PATIENT), 0
        wait_until(cluster.store.exists, "the store")
        while merged < 20:
            merged += int(cluster.command("compact").stdout.split()[1])
        said = cluster.command("vehicle", "forget", "secret-van").stdout
    worker.stop()
    cluster.drain(**PATIENT)

    assert f"{cluster.settings.topic('imu')} for 7 days" in said
    assert [r.value for r in cluster.consume("positions") if r.key == b"secret-van"][-1] is None
    assert_store_is_exact(cluster.store, fleet)
    assert not [
        path
        for path in cluster.store.rglob("*")
        if path.is_file() and b"secret-van" in path.read_bytes()
    ]


@pytest.mark.parametrize("evicted", [False, True])
def test_forgetting_leaves_no_trace_of_one_vehicle_and_all_of_the_others(tmp_path, evicted):
    fleet = {"secret-van": drives(2, 120)["v1"], "other": drives(2, 120)["v0"]}
    first, second = split_at(gateway_messages(fleet), 60)
    play_messages(broker := start_worker(tmp_path), first)
    idle_until(broker, 500 if evicted else 60)
    broker.close(flush=False)
    backfill(tmp_path, "b")

    fleetfuse("vehicle", "forget", "secret-van", "--store", tmp_path)

    assert not [
        path
        for path in tmp_path.rglob("*")
        if path.is_file() and b"secret-van" in path.read_bytes()
    ]
    assert all(
        set(pl.read_parquet(path)["vehicle_id"]) == {"other"}
        for path in tmp_path.rglob("*.parquet")
    )
    with pytest.raises(api.InputError):
        vehicles.show(Store(tmp_path), "secret-van")
    play_messages(
        broker := start_worker(tmp_path),
        [message for message in second if message.vehicle_id == "other"],
    )
    broker.close()
    assert_store_is_exact(tmp_path, {"other": fleet["other"]}, except_flushes=evicted)
