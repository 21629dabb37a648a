"""Every command on a store that has trips and events."""

import json
import shutil
from datetime import date, timedelta

import polars as pl
import pytest

from fleetfuse import best_track
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.streams.simulation.fleet import write_fleet
from fleetfuse.streams.store.logbook import span_of_day, zone_of
from tests.harness.fleets import errands, gateway_messages
from tests.harness.loopback import idle_until, play_messages, retimed, split_at, start_worker
from tests.harness.stores import KEY, assert_logbook_is_exact, logbook_of, read

pytestmark = pytest.mark.slow
STOP, SETTINGS = ("--set", "trip_stop_seconds=60"), FilterSettings(trip_stop_seconds=60)
FORMULA = "=1+1"


@pytest.fixture(scope="module")
def two():
    return {"van": errands(), FORMULA: errands()}


@pytest.fixture(scope="module")
def driven(two, tmp_path_factory):
    broker = start_worker(store := tmp_path_factory.mktemp("driven"), trip_stop_seconds=60)
    play_messages(broker, gateway_messages(two), commit_every=150)
    broker.close()
    return store


@pytest.fixture
def store(driven, tmp_path):
    return shutil.copytree(driven, tmp_path / "store")


def backfill(cli, store, *flags, name="b"):
    cli("backfill", "--store", store, "--name", name, "--processes", 1, *flags)


def best(store, table="trips", **limits):
    return best_track(store, table=table, **limits).sort(KEY).collect()


def test_fuse_gives_what_the_worker_wrote(cli, store, tmp_path):
    write_fleet([("van", errands())], tmp_path / "in", lambda: None)
    out = {name: tmp_path / f"{name}.parquet" for name in ("out", "trips", "events")}

    said = cli("fuse", tmp_path / "in", *STOP, *(f"--{name}={path}" for name, path in out.items()))

    assert "2 trip(s), 1 event(s)" in said
    for table in ("trips", "events"):
        assert pl.read_parquet(out[table]).equals(read(store, table).filter(vehicle_id="van"))


@pytest.mark.parametrize("flags", [(), ("--smooth",), ("--from", "2025-01-01T10:01:00")])
def test_a_backfill_gives_them_to_a_store_that_has_none(cli, store, two, flags):
    shutil.rmtree(store / "trips")
    shutil.rmtree(store / "events")

    backfill(cli, store, *STOP, *flags)

    assert_logbook_is_exact(store / "backfills/b", two, SETTINGS)
    assert best(store).drop("source").equals(logbook_of(two, "trips", SETTINGS))
    assert "2 event(s) changed" in cli("compare", "--store", store, "--name", "b")


@pytest.mark.parametrize(
    ("flags", "sources"),
    [
        ((), ["backfills/b"]),
        (("--from", "2025-01-01T10:04:00"), ["backfills/b"]),
        (("--to", "2025-01-01T10:01:00"), ["live", "live"]),
    ],
)
def test_the_best_trips_never_overlap(cli, store, flags, sources):
    backfill(cli, store, "--vehicle", "van", *flags)  # for which the stop is too short to count

    assert best(store, vehicles="van")["source"].to_list() == sources
    assert best(store, vehicles="van", start="2025-01-01T10:02:00").height == len(sources) - 1
    assert best(store, vehicles=FORMULA).height == best(store, "events").height == 2


def test_a_backfill_of_a_release_without_trips_hides_none(cli, store):
    backfill(cli, store)
    manifest = json.loads((path := store / "backfills/b/manifest.json").read_text())
    del manifest["tables"]
    path.write_text(json.dumps(manifest))

    assert best(store)["source"].to_list() == ["live"] * 4


def test_a_late_backfill_joins_a_trip_that_a_silence_split(cli, tmp_path):
    fleet, broker = {"van": errands()}, start_worker(tmp_path, trip_stop_seconds=60)
    before, after = split_at(gateway_messages(fleet), 75)
    play_messages(broker, before)
    idle_until(broker, 200)
    play_messages(broker, retimed(after, lambda _, m: m.due_us / 1e6 + 130))
    broker.close()
    assert best(tmp_path).height == 3

    backfill(cli, tmp_path, "--late", *STOP)

    assert best(tmp_path).drop("source").equals(logbook_of(fleet, "trips", SETTINGS))


def test_compare_names_the_vehicles_whose_trips_changed(cli, store):
    backfill(cli, store, *STOP, name="same")
    backfill(cli, store, "--set", "harsh_braking=9")

    same, other = (cli("compare", "--store", store, "--name", name) for name in ("same", "b"))

    assert "0 event(s) changed\n0 vehicle(s) with trips that changed" in same
    assert "2 vehicle(s) with trips that changed" in other
    assert other.count("gone") == other.count("harsh_braking") == 2


def test_compact_merges_them_and_forget_erases_them(cli, store, two):
    for _ in range(3):  # so that no recovery could take the last files back
        start_worker(store).close()
    backfill(cli, store, *STOP)

    cli("compact", "--store", store)
    assert len(list((store / "trips").rglob("*.parquet"))) == 1
    assert_logbook_is_exact(store, two, SETTINGS)

    cli("vehicle", "forget", FORMULA, "--store", store)
    for folder in (store, store / "backfills/b"):
        assert_logbook_is_exact(folder, {"van": two["van"]}, SETTINGS)


def test_forget_erases_the_open_trip_of_an_evicted_vehicle(cli, tmp_path):
    broker = start_worker(tmp_path, idle_seconds=15)
    play_messages(broker, split_at(gateway_messages({"secret": errands()}), 140)[0])
    idle_until(broker, 170)
    assert broker.worker.assigned[0].partition.vehicles.open_trips.save()
    broker.close(flush=False)

    cli("vehicle", "forget", "secret", "--store", tmp_path)

    assert not any(b"secret" in path.read_bytes() for path in tmp_path.rglob("*.checkpoint"))


def test_export_writes_either_table(cli, store, tmp_path):
    cli("export", "--store", store, "--table", "events", "--out", out := tmp_path / "e.csv")

    assert pl.read_csv(out)["vehicle_id"].to_list() == [f"'{FORMULA}", "van"]
    assert "no track" in cli("export", "--store", store, "--table=trips", "--out=t.gpx", status=2)


def test_the_logbook_goes_by_the_days_of_a_time_zone(cli, store, tmp_path):
    where = "--store", store, "--time-zone", "+13:58"  # so that midnight is between the two trips

    said = cli("trips", *where, "--vehicle", "van")
    cli("trips", *where, "--day", "2025-01-02", "--out", out := tmp_path / "log.csv")

    assert "van, Wednesday 2025-01-01: 1 trip(s), 1.0 km" in said
    assert "van, Thursday 2025-01-02: 1 trip(s)" in said
    assert "  23:58  " in said
    rows = pl.read_csv(out).select("vehicle_id", "day", "harsh_braking", "harsh_cornering").rows()
    assert rows == [(f"'{FORMULA}", "2025-01-02", 1, 0), ("van", "2025-01-02", 1, 0)]


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (("--time-zone", "Mars/Olympus"), 2, "is not a time zone"),
        (("--time-zone", "../etc/passwd"), 2, "is not a time zone"),
        (("--day", "2025-01-01", "--to", "2025-01-02"), 2, "either --day"),
        (("--from", "2025-01-02", "--to", "2025-01-01"), 2, "the range is empty"),
        (("--out", "log.gpx"), 2, "no track"),
        (("--vehicle", "nobody"), 0, "has no trips of 'nobody'"),
        (("--day", "2031-01-01", "--time-zone", "Asia/Tokyo"), 0, "In all: 0 trip(s)"),
    ],
)
def test_the_logbook_says_what_is_wrong(cli, driven, flags, status, words):
    assert words in cli("trips", "--store", driven, *flags, status=status)


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_a_day_on_which_the_clocks_change_has_its_own_length(day, hours):
    start_us, end_us = span_of_day(day, zone_of("Europe/Berlin"))

    assert timedelta(microseconds=end_us - start_us) == timedelta(hours=hours)
