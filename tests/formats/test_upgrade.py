"""After an upgrade in mid-drive, all goes on as it did in release 0a1a826.

`write_0a1a826.py` shows what each vehicle was doing at that moment.
"""

import json
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fleetfuse
from tests.formats.archives import command, unpacked
from tests.harness.loopback import metric_value, start_worker
from tests.harness.stores import KEY, read

# A better filter may drift away from the old rows, but not at once.
FIRST_SECONDS = timedelta(seconds=3)
NEAR_AT_FIRST, NEAR_LATER = 0.5, 2.0  # m; a new alignment alone puts 3 m on the sigma


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """The archive after this release has read the remaining messages, and the broker."""
    folder = unpacked("release-0a1a826.tar.xz", tmp_path_factory.mktemp("upgraded"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLEETFUSE_CONFIG", str(folder / "fleet.toml"))
        broker = start_worker(folder / "store", checkpoint_seconds=60)
    for time_ms, sensor, name, value in pl.read_parquet(folder / "messages.parquet").rows():
        broker.append(sensor, name.encode(), value, time_ms)
    broker.run_until(time_ms)
    broker.close()
    return folder, broker


def expected(folder, name):
    return pl.read_parquet(folder / f"expected/{name}.parquet").sort(KEY)


def added(folder, table, released):
    """The rows that the store has gained."""
    return read(folder / "store", table).join(read(released / "store", table), KEY, how="anti")


def assert_same_track(rows, old):
    old = old.head(max(rows.height, old.height - 1))  # the last hangs on the clock offset found
    assert_frame_equal(rows.select(*KEY, "status"), old.select(*KEY, "status"))
    assert set(old["status"]) <= {"fused", "bridging"}
    scales = {"lat": 111_200, "lon": 74_400, "height": 1, "horizontal_sigma": 1}  # to m, at 48° N
    apart = sum(((rows[name] - old[name]) * scale) ** 2 for name, scale in scales.items()).sqrt()
    assert apart.filter(old["time"] <= old["time"][0] + FIRST_SECONDS).max() < NEAR_AT_FIRST
    assert apart.max() < NEAR_LATER


def assert_same_alerts(alerts, old):
    columns = ["vehicle_id", "alert_id", "kind", "state", "severity"]
    assert_frame_equal(alerts.sort(KEY).select(columns), old.select(columns))


@pytest.mark.parametrize("name", ["alerting", "backlog", "evicted", "nmea", "tight"])
def test_each_vehicle_carries_on_with_no_new_alignment(upgraded, released, name):
    rows = added(upgraded[0], "solutions", released).filter(vehicle_id=name)

    assert_same_track(rows, expected(released, "solutions").filter(vehicle_id=name))


def test_a_fix_that_was_cut_off_in_mid_sentence_is_completed(upgraded, released):
    fixes = added(upgraded[0], "raw/gnss", released)

    assert_frame_equal(fixes.sort(KEY), expected(released, "gnss"), rel_tol=1e-12)


def test_a_resend_from_before_the_upgrade_is_recognised(upgraded):
    folder, broker = upgraded

    for sensor in ("imu", "gnss", "speed", "ranges"):
        assert metric_value(broker, "duplicate_samples_total", sensor=sensor) > 0
        assert metric_value(broker, "late_samples_total", sensor=sensor) == 0
        assert not read(folder / "store", f"raw/{sensor}").is_duplicated().any()


def test_open_alerts_clear_under_the_ids_that_they_were_raised_with(upgraded, released):
    cleared = added(upgraded[0], "alerts", released)

    assert_same_alerts(cleared, expected(released, "alerts"))
    assert set(cleared["alert_id"]) == set(read(released / "store", "alerts")["alert_id"])


def test_what_kafka_had_not_confirmed_is_sent(upgraded, released):
    sent = {"alerts": [], "rejected": [], "trips": []}
    for topic, key, value, headers in upgraded[1].published:
        sent[topic].append((key, value, dict(headers)))
    alerts = [json.loads(value) for _, value, _ in sent["alerts"]]
    ((key, value, headers),) = sent["rejected"]

    raised = [alert["alert_id"] for alert in alerts if alert["state"] == "raised"]
    assert raised == read(released / "store", "alerts")["alert_id"].to_list()
    assert (key, value, headers["reason"]) == (b"garbled", b'{"time_us": 1', b"malformed")


@pytest.mark.parametrize("name", ["alerting", "evicted"])
def test_a_stored_vehicle_is_shown_as_it_was(released, name):
    shown = json.loads(command("vehicle", "show", name, "--store", released / "store"))
    old = json.loads((released / f"expected/{name}.json").read_text())

    assert {key: shown[key] for key in old} == old


def test_a_backfill_starts_from_a_past_state_once_earlier_samples_are_gone(released):
    store, hour = released / "store", datetime(2025, 1, 1, 10, tzinfo=UTC)
    for file in store.glob("raw/**/*.parquet"):
        rows = pl.read_parquet(file, hive_partitioning=False)
        rows.filter(pl.col("time") > hour - timedelta(seconds=5)).write_parquet(file)
    since = hour + timedelta(seconds=1)
    command("backfill", "--store", store, "--name=new", "--vehicle=nmea", "--from", since)

    old = read(store).filter(pl.col("time") >= since, vehicle_id="nmea")
    assert_same_track(read(store, "backfills/new/solutions").head(old.height), old)


def test_a_saved_tracker_carries_on_with_its_calibration_file_and_unread_alert(released):
    settings = fleetfuse.load_settings(released / "calibration.toml", lever_arm=(0, 0, -1))
    saved = (released / "tracker").read_bytes()
    tracker = fleetfuse.Tracker.restore(saved, settings.filter_for("van"))
    rows = tracker.feed(**{file.stem: pl.read_parquet(file) for file in released.glob("input/*")})

    assert_same_track(pl.concat([rows, tracker.flush()]), expected(released, "tracker"))
    assert_same_alerts(tracker.alerts(), expected(released, "tracker-alerts"))
