"""Files in, solutions out: the command, the function and the tracker."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.schemas import alerts, exports
from fleetfuse.streams.local.fuse import write_fused
from fleetfuse.streams.simulation import fleet
from tests.harness.cluster import fleetfuse
from tests.harness.devices import convert
from tests.harness.stores import KEY, fused


@pytest.fixture(scope="module")
def drives():
    return dict(fleet.simulate_fleet(2, 60, seed=1))


@pytest.fixture
def folder(drives, tmp_path):
    fleet.write_fleet(drives.items(), tmp_path / "drive [1]*")
    return tmp_path / "drive [1]*"


def rewrite(path, change):
    change(pl.read_parquet(path, glob=False)).write_parquet(path)


def test_simulate_then_fuse_gives_the_documented_table(drives, tmp_path):
    fleetfuse("simulate", "--vehicles", 2, "--seconds", 60, "--seed", 1, "--out", tmp_path / "in")
    fleetfuse("fuse", tmp_path / "in", "--out", tmp_path / "new" / "out.parquet")
    solutions = pl.read_parquet(tmp_path / "new" / "out.parquet")

    assert_frame_equal(solutions, fused(drives), check_exact=True)
    assert solutions.schema["time"] == pl.Datetime("us", "UTC")
    assert solutions.schema["vehicle_id"] == solutions.schema["status"] == pl.String
    assert solutions.filter(status="gnss_only")["yaw"].is_null().all()
    assert not any(solutions[name].is_nan().any() for name in ("roll", "pitch", "yaw"))
    assert pl.read_parquet(tmp_path / "in" / "truth.parquet").join(solutions, KEY).height > 1100


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: pl.concat([frame, frame.head(50)]).sample(fraction=1, shuffle=True, seed=0),
        lambda frame: frame.with_columns(
            pl.col("time").dt.cast_time_unit("ns").dt.replace_time_zone(None)
        ),
        lambda frame: frame.with_columns(pl.col("time").dt.convert_time_zone("Asia/Tokyo")),
        lambda frame: frame.with_columns(pl.col("time").dt.to_string("iso:strict")),
        lambda frame: frame.with_columns(time_us=pl.col("time").dt.epoch("us")).drop("time"),
        lambda frame: frame.with_columns(pl.col(pl.Float32).cast(pl.Float64), note=pl.lit("x")),
        lambda frame: frame.with_columns(pl.col(pl.Float64).cast(pl.String)),
        lambda frame: frame.with_columns(pl.col("vehicle_id").cast(pl.Categorical)),
        lambda frame: frame.rename(lambda name: f" {name.upper()}"),
        lambda frame: frame.drop("heading", "heading_sigma", strict=False),
    ],
)
def test_the_same_data_saved_another_way_gives_the_same_rows(drives, folder, change):
    for sensor in ("imu", "gnss"):
        rewrite(folder / f"{sensor}.parquet", change)

    assert_frame_equal(api.fuse(folder), fused(drives), check_exact=True)


def test_without_an_id_the_folder_names_the_vehicle(folder, drives):
    for sensor in ("imu", "gnss", "speed"):
        rewrite(
            folder / f"{sensor}.parquet",
            lambda f: f.filter(vehicle_id=min(drives)).drop("vehicle_id"),
        )

    assert api.fuse(folder)["vehicle_id"].unique().to_list() == [folder.name]


def test_a_bad_row_costs_that_row_and_is_named(folder, drives):
    def with_null_island(frame):
        return pl.concat(
            [frame.head(3), frame.head(1).with_columns(lat=0.0, lon=0.0), frame.slice(3)]
        )

    rewrite(folder / "gnss.parquet", with_null_island)

    with pytest.warns(UserWarning, match=r"gnss\.parquet, row 4: the position is 0°, 0°"):
        assert_frame_equal(api.fuse(folder), fused(drives), check_exact=True)


def at_row(row, value, name):
    return (
        pl.when(pl.int_range(pl.len()) == row - 1).then(pl.lit(value)).otherwise(name).alias(name)
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda path: path.write_bytes(path.read_bytes()[:-20]),
            "gnss.parquet: cannot be read as Parquet",
        ),
        (lambda path: path.write_text("time,lat,lon\n"), "gnss.parquet: cannot be read as Parquet"),
        (lambda path: path.unlink(), "there are no fixes"),
        (lambda path: rewrite(path, lambda f: f.drop("lon")), "gnss.parquet: no column lon"),
        (lambda path: rewrite(path, lambda f: f.with_columns(time=1.5)), "column time is Float64"),
        (
            lambda path: rewrite(path, lambda f: f.with_columns(lat=91e7)),
            "no row can be used (row ",
        ),
        (
            lambda path: rewrite(path, lambda f: f.with_columns(at_row(70, "north", "lat"))),
            "gnss.parquet, row 70: lat is 'north'",
        ),
        (
            lambda path: rewrite(path, lambda f: f.with_columns(at_row(9, None, "vehicle_id"))),
            "gnss.parquet, row 9: vehicle_id is empty",
        ),
    ],
)
def test_a_bad_file_is_named_and_leaves_the_output_as_it_was(folder, tmp_path, spoil, words):
    spoil(folder / "gnss.parquet")
    out = tmp_path / "out" / "solutions.parquet"
    out.parent.mkdir()
    out.write_text("yesterday's")

    done = fleetfuse("fuse", folder, "--out", out, check=False)

    assert done.returncode == 2
    assert words in done.stderr
    assert [path.read_text() for path in out.parent.iterdir()] == ["yesterday's"]


def test_an_input_is_never_overwritten(folder):
    assert (
        "is one of the inputs"
        in fleetfuse("fuse", folder, "--out", folder / "imu.parquet", check=False).stderr
    )


def test_a_tracker_fed_step_by_step_and_restored_midway_gives_the_same_rows(folder, drives):
    name, tracker, rows = min(drives), api.Tracker(min(drives)), []
    frames = {
        sensor: pl.read_parquet(folder / f"{sensor}.parquet", glob=False).filter(vehicle_id=name)
        for sensor in ("imu", "gnss", "speed")
    }
    assert tracker.live() is None
    for second in frames["imu"]["time"].dt.truncate("1s").unique().sort():
        now = pl.col("time").dt.truncate("1s") == second
        rows.append(tracker.feed(**{sensor: frame.filter(now) for sensor, frame in frames.items()}))
        tracker = api.Tracker.restore(tracker.save())
    live, rest = tracker.live(), tracker.flush()

    assert_frame_equal(pl.concat([*rows, rest]), fused({name: drives[name]}), check_exact=True)
    assert rest.height < 70
    assert (live["lat"], live["status"]) == (rest["lat"][-1], "fused")
    assert tracker.calibration()["mounting"] is not None


def test_a_damaged_saved_tracker_is_refused():
    saved = bytearray(api.Tracker().save())
    saved[100] ^= 1

    with pytest.raises(api.InputError, match="damaged"):
        api.Tracker.restore(saved)


def test_a_vehicle_shows_live_from_its_first_message():
    tracker = api.Tracker()
    tracker.feed(gnss={"time_us": 1_760_000_000_123_456, "lat": 48.0, "lon": 11.0})
    assert tracker.live()["lat"] == pytest.approx(48.0)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("t.csv", b"vehicle_id,time,"),
        ("t.geojson", b'{"type": "FeatureCollection"'),
        ("t.GPX", b"<gpx "),
        ("t.kml", b"<kml "),
        ("t.pq", b"PAR1"),
    ],
)
def test_the_suffix_chooses_the_format(folder, drives, tmp_path, name, start):
    fleetfuse("fuse", folder, "--out", tmp_path / name, "--alerts", tmp_path / "alerts.csv")

    assert start in (tmp_path / name).read_bytes()[:60]
    assert pl.read_csv(tmp_path / "alerts.csv").columns == alerts.SCHEMA.names
    if b"<" in start:
        read = convert(tmp_path / "back", tmp_path / name)[0]["gnss"].select(*KEY, "height")
        right = fused(drives).select(read.columns)
        assert_frame_equal(read, right, abs_tol=0.006, check_dtypes=False)


def test_alerts_cannot_be_written_as_a_track(folder, tmp_path):
    result = fleetfuse(
        "fuse", folder, "--out", tmp_path / "t.gpx", "--alerts", tmp_path / "a.gpx", check=False
    )

    assert (result.returncode, "alerts are no track" in result.stderr) == (2, True)


@pytest.mark.parametrize("failing", ["gpx", "csv"])
def test_neither_file_is_written_if_one_cannot_be(tmp_path, monkeypatch, failing):
    def write(rows, path, form):
        if form == failing:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(exports, "write", write)
    with pytest.raises(api.FleetfuseError, match="No space left"):
        write_fused([], {"solutions": tmp_path / "t.gpx", "alerts": tmp_path / "alerts.csv"})

    assert list(tmp_path.iterdir()) == []
