"""A speed with no course, from a message to the store and back."""

import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas.envelope import unseal
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import GNSS, GYRO, PLAIN_GNSS
from fleetfuse.streams.backfill.executors import runner
from fleetfuse.streams.backfill.plan import Request
from fleetfuse.streams.backfill.run import Backfill
from fleetfuse.streams.report.sources import load
from fleetfuse.streams.store.files import EVER
from fleetfuse.streams.store.ground_speeds import restored
from fleetfuse.streams.store.objects import Store
from tests.harness.cluster import fleetfuse
from tests.harness.driving import town, with_ground_speed
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import play_messages, retimed, split_at, start_worker
from tests.harness.stores import fused, read


@pytest.fixture(scope="module")
def drives():
    """No wheel speed comes, so during a backlog a worker keeps the fixes waiting."""
    drive = simulate_drive(1, 130, route=town(), imu_hz=25, gnss_hz=10, speed_hz=0)
    fixes = with_ground_speed(drive.samples["gnss"])
    fixes["ground_speed"][::7] = np.nan
    other = fixes[800:801].copy()  # a second fix with one stamp, and no speed
    other["height"], other["ground_speed"] = other["height"] + 1, np.nan
    fixes = np.insert(fixes, 801, other)
    forms = {"van": fixes, "twin": fixes, "bare": with_ground_speed(drive.samples["gnss"], np.nan)}
    return {name: replace(drive, samples=drive.samples | {"gnss": f}) for name, f in forms.items()}


@pytest.fixture(scope="module")
def written(drives, tmp_path_factory):
    """By a worker that was restarted while ground speeds were spilled."""
    store = tmp_path_factory.mktemp("written")
    messages = gateway_messages(drives, jitter=1, duplicates=0.05)
    backlog = retimed(messages, lambda _, message: 200 + message.due_us / 100e6)
    before, after = split_at(backlog, 201)
    play_messages(broker := start_worker(store), before)
    broker.close(flush=False)
    checkpoint = max(store.glob("_state/partitions/*/checkpoints/*"))
    saved = unseal(checkpoint.read_bytes(), "")["content"]["vehicles"]["surroundings"]
    assert any(any(each["sensors"]["gnss"]["spills_added"]) for each in saved)
    play_messages(broker := start_worker(store), after)
    broker.close()
    return store


@pytest.fixture
def store(written, tmp_path):
    return shutil.copytree(written, tmp_path / "store")


def backfill(store, name):
    with runner(None, 1) as run:
        Backfill(Store(store), name, Request(), api.load_settings(), run, pytest.fail).run()


def test_the_live_rows_use_it_and_a_backfill_equals_them_also_after_compaction(store, drives):
    expected = fused(drives)
    assert_frame_equal(read(store), expected, check_exact=True)
    assert not expected.filter(vehicle_id="van")["lat"].equals(
        expected.filter(vehicle_id="bare")["lat"]
    )

    backfill(store, "before")
    files = len(list(store.glob("raw/ground_speed/**/*.parquet")))
    fleetfuse("compact", "--store", store)
    assert len(list(store.glob("raw/ground_speed/**/*.parquet"))) < files
    backfill(store, "after")
    for name in ("before", "after"):
        assert_frame_equal(read(store, f"backfills/{name}/solutions"), expected, check_exact=True)


def test_a_backfill_that_a_release_with_other_fixes_began_starts_over(store, drives):
    stopped = mock.patch.object(Backfill, "_filter", side_effect=FleetfuseError("stopped"))
    with stopped, pytest.raises(FleetfuseError, match="stopped"):
        backfill(store, "b")
    (store / "_state/backfills/b/layouts").unlink()
    (run,) = store.glob("_state/backfills/b/*.run")
    run.write_bytes(bytes(run.stat().st_size))
    backfill(store, "b")

    assert_frame_equal(read(store, "backfills/b/solutions"), fused(drives), check_exact=True)


@pytest.mark.parametrize("form", ["protobuf", "json"])
def test_send_carries_it_and_an_accelerometer_alone(cluster, tmp_path, drives, form):
    (folder := tmp_path / "van").mkdir()
    imu, fixes = (pl.DataFrame(drives["van"].samples[name][:200]) for name in ("imu", "gnss"))
    imu.drop(GYRO).write_parquet(folder / "imu.parquet")
    fixes.write_parquet(folder / "gnss.parquet")
    cluster.command("send", folder, "--format", form)
    cluster.drain()

    sent = fixes["ground_speed"].drop_nans().to_list()
    assert read(cluster.store, "raw/ground_speed")["ground_speed"].to_list() == sent
    assert read(cluster.store, "raw/imu").select(GYRO).rows() == [(0, 0, 0)] * 200


def test_a_report_reads_the_fixes_as_they_were_sent(written, drives):
    (fixes,) = load(str(written), "van", EVER, pytest.fail)[1]["gnss"]

    assert sorted(map(bytes, fixes)) == sorted(map(bytes, drives["van"].samples["gnss"]))


def test_forgetting_a_vehicle_erases_its_ground_speeds(store):
    before = read(store, "raw/ground_speed")
    fleetfuse("vehicle", "forget", "van", "--store", store)

    assert set(before["vehicle_id"]) == {"van", "twin"}
    assert_frame_equal(read(store, "raw/ground_speed"), before.filter(vehicle_id="twin"))


def test_a_saved_tracker_keeps_waiting_ground_speeds_beside_fixes_of_the_released_layout(drives):
    tracker, tables = api.Tracker("van"), drives["van"].samples
    rows = tracker.feed(**{name: pl.DataFrame(tables[name]) for name in ("imu", "gnss")})
    saved = tracker.save()
    rows = pl.concat([rows, api.Tracker.restore(saved).flush()])

    assert_frame_equal(rows, fused({"van": drives["van"]}), check_exact=True)
    queue = unseal(saved, "")["surroundings"][0]["sensors"]["gnss"]
    waiting = np.frombuffer(queue["samples"], PLAIN_GNSS.dtype)
    assert len(waiting) > 10
    assert waiting["lat"][-10:].tolist() == tables["gnss"]["lat"][-10:].tolist()


@given(
    st.dictionaries(
        st.tuples(st.integers(0, 3), st.sampled_from([np.nan, 1.0, 2.0])),
        st.just([np.nan]) | st.lists(st.sampled_from([0.0, 3.0]), min_size=1, unique=True),
    )
)
def test_fixes_that_share_a_stamp_get_their_own_ground_speeds_back(speeds):
    rows = [(*fix, speed) for fix, each in speeds.items() for speed in each]
    fixes = np.zeros(len(rows), GNSS.dtype)
    fixes[["time_us", "height", "ground_speed"]] = rows
    plain = fixes.copy()
    plain["ground_speed"] = np.nan
    whole = fixes[~np.isnan(fixes["ground_speed"])]

    assert sorted(map(bytes, restored(plain, whole))) == sorted(map(bytes, fixes))
