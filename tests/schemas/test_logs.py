"""Tables as devices export them and people save them."""

import gzip
import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import cells
from fleetfuse.schemas.logs.sheet.headers import candidates
from tests.harness.cluster import fleetfuse
from tests.harness.devices import convert, nmea
from tests.harness.recorded import FORMATS, needs_formats

G, ACCEL, GYRO = 9.80665, ["accel_x", "accel_y", "accel_z"], ["gyro_x", "gyro_y", "gyro_z"]
SMALL = "Time (s),Acc X (m/s²),Acc Y (m/s²),Acc Z (m/s²),Gyro X (°/s),Gyro Y (°/s),Gyro Z (°/s)\n"
SMALL += "".join(f"17000000{n:02}.25,0.5,-1.25,9.75,1.5,0,-{n}.5\n" for n in range(12))


@pytest.fixture(scope="module")
def drive():
    samples = simulate_drive((9, 1), 240, imu_hz=50, speed_hz=2).samples
    return {name: pl.DataFrame(rows) for name, rows in samples.items()}


def written(folder, **frames):
    for name, frame in frames.items():
        frame.write_csv(folder / f"{name}.csv")
    return [folder / f"{name}.csv" for name in frames]


def assert_same(got, right, names, tolerance=1e-5):
    assert (got["time"].dt.epoch("us") - right["time_us"]).abs().max() <= 1
    np.testing.assert_allclose(got[names].to_numpy(), right[names].to_numpy(), atol=tolerance)


@needs_formats
@pytest.mark.parametrize(
    ("name", "rows", "gravity", "first"),
    [
        ("sensorlogger", {"imu": 1483, "gnss": 53}, 9.609, "2023-03-17 15:55:07.201650"),
        ("phyphox", {"imu": 2819, "gnss": 35}, 9.774, "2010-01-01 00:00:00"),
        ("xsens-mtmanager.txt", {"imu": 953}, 9.764, "2010-01-01 00:00:00"),
        ("x-imu3-inertial.csv", {"imu": 500}, 0.998 * G, "2010-01-01 00:00:00"),
        ("vectornav-vn310.csv", {"imu": 385}, 9.804, "2023-06-29 11:12:42.778684"),
        ("gnsslogger.txt", {"imu": 5, "gnss": 51}, None, "2023-11-07 23:43:53.245"),
        ("rtklib-llh.pos", {"gnss": 87}, None, "2020-12-24 22:12:07"),
        ("garmin-car.gpx", {"gnss": 54}, None, "2020-12-18 06:17:48"),
    ],
)
def test_real_exports(tmp_path, name, rows, gravity, first):
    tables, _ = convert(tmp_path, FORMATS / "imulogs" / name)
    assert {table: frame.height for table, frame in tables.items()} == rows
    assert str(next(iter(tables.values()))["time"][0]).startswith(first)
    if gravity:
        sizes = np.linalg.norm(tables["imu"][ACCEL].to_numpy(), axis=1)
        assert np.median(sizes) == pytest.approx(gravity, abs=0.006)


@needs_formats
def test_acceleration_without_gravity_is_named(tmp_path):
    logs = [FORMATS / f"imulogs/sensorlogger/{name}.csv" for name in ("Accelerometer", "Gyroscope")]
    with pytest.raises(InputError, match="gravity has been removed"):
        convert(tmp_path / "out", *logs)
    assert not (tmp_path / "out").exists()


@needs_formats
@pytest.mark.parametrize("name", ["tokyo-0412", "stuttgart-city"])
@pytest.mark.slow
def test_a_drive_as_csv_in_g_and_gps_time_with_nmea_fuses_like_its_parquet(tmp_path, name):
    source, plain, logs = FORMATS.parent / "drives" / name, tmp_path / "a/van", tmp_path / "b/van"
    imu = pl.read_parquet(source / "imu.parquet").drop("vehicle_id", strict=False)
    fields = ["lat", "lon", "height", "vel_north", "vel_east", "horizontal_sigma", "vertical_sigma"]
    gnss = pl.read_parquet(source / "gnss.parquet")
    gnss = gnss.select("time", *(pl.col(f) if f in gnss else pl.lit(2.0).alias(f) for f in fields))
    gnss = gnss.with_columns(pl.col("^.*sigma$").fill_null(2.0)).drop_nulls()
    for folder in (plain, logs):
        folder.mkdir(parents=True)
    imu.write_parquet(plain / "imu.parquet")
    gnss.write_parquet(plain / "gnss.parquet")
    gps_us = pl.col("time").dt.epoch("us") - (315_964_800 - 18) * 10**6
    imu.select(
        (gps_us // 604_800_000_000).alias("GPS week"),
        (gps_us % 604_800_000_000 / 1e6).alias("TOW [s]"),
        (pl.col(ACCEL) / G).name.suffix(" [g]"),
        pl.col(GYRO).degrees().name.suffix(" [deg/s]"),
    ).write_csv(logs / "imu.csv")
    rows = gnss.with_columns(pl.col("time").dt.epoch("us")).rows()
    (logs / "receiver.nmea").write_bytes(b"".join(nmea(*row[:6], row[6:]) for row in rows))

    fleetfuse("fuse", *logs.iterdir(), "--out", tmp_path / "track.parquet")
    got, right = pl.read_parquet(tmp_path / "track.parquet"), api.fuse(plain)
    assert_frame_equal(got["vehicle_id", "time"], right["vehicle_id", "time"])
    apart = np.hypot(got["lat"] - right["lat"], got["lon"] - right["lon"]) * 111_000
    assert apart.median() < 0.02
    assert apart.max() < 1  # NMEA's rounding grows where there are no fixes


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: f"Time trial, 3 May\n,,,\n{text}\n,,,\n".encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "capitals": lambda text: text.upper().encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "quotes": lambda text: ('"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "a note": lambda text: (
        text.replace("\n", ',"two\nlines"\n').replace('"two\nlines"', "Note", 1).encode()
    ),
    "a row of units": lambda text: (
        "t,ax,ay,az,gx,gy,gz\ns,m/s2,,,deg/s,,\n" + text.split("\n", 1)[1]
    ).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "joined": lambda text: text.replace(
        "1700000006", text.split("\n")[0] + "\n1700000006"
    ).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, saving):
    (tmp_path / "log.csv").write_bytes(SAVINGS[saving](SMALL))
    imu = convert(tmp_path / "out", tmp_path / "log.csv")[0]["imu"]
    assert imu["time"].dt.epoch("ms").to_list() == [1_700_000_000_250 + 1000 * n for n in range(12)]
    assert imu.row(-1)[1:] == pytest.approx((0.5, -1.25, 9.75, *np.radians([1.5, 0, -11.5])))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0,-3.5", "0,three", "line 5: Gyro Z .* is 'three'"),
        ("0,-3.5", "0,-3,5", "line 5: more cells"),
        ("0,-3.5", '0,"-3.5', "line 5: a quotation mark"),
        ("m/s²", "g", "gravity reads 9.84.*not g but fits m/s2"),
        ("°/s", "rpm", "unit of 'Gyro X .rpm.' is not known"),
        (",9.75,", ",,", "no row of imu can be used"),
        ("Acc Y", "Other", "no column is accel_y"),
        ("Time (s)", "When", "no column is the time"),
        (SMALL, "", "the file is empty"),
        (SMALL, "a,b\n1,2", "no column is of an IMU"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, old, new, words):
    (tmp_path / "log.csv").write_text(SMALL.replace(old, new))
    with pytest.raises(InputError, match=words):
        convert(tmp_path / "out", tmp_path / "log.csv")
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("time", "hints"),
    [
        ("1700000000.5", {}),
        ("1700000000500", {}),
        ("1700000000500000", {}),
        ("1700000000500000000", {}),
        ("2023-11-14T22:13:20.5Z", {}),
        ("2023-11-14 23:13:20.500+01:00", {}),
        ("14.11.2023 22:13:20.5", {}),
        ("11/14/2023 22:13:20.5", {}),
        ("2023-11-15 07:13:20.5", {"time_zone": "Asia/Tokyo"}),
        ("2023/11/14 22:13:38.5", {"time_scale": "gps"}),
        ("1384035218.5", {"time_scale": "gps"}),
        ("12.5", {"start_us": 1_700_000_000_500_000}),
    ],
)
def test_any_way_of_writing_a_time(tmp_path, time, hints):
    (tmp_path / "log.csv").write_text(f"timestamp,latitude,longitude\n{time},48,11\n")
    gnss = convert(tmp_path / "out", tmp_path / "log.csv", **hints)[0]["gnss"]
    assert gnss["time"].dt.epoch("us").to_list() == [1_700_000_000_500_000]


def test_an_id_in_an_unknown_code_page_is_not_guessed(tmp_path):
    (tmp_path / "log.csv").write_bytes("vehicle,t,lat,lon\nГаз,1700000000,48,11".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2: vehicle .* save the file as UTF-8"):
        convert(tmp_path / "out", tmp_path / "log.csv")


def test_a_date_that_could_be_day_or_month_first_is_not_guessed(tmp_path):
    (tmp_path / "log.csv").write_text("date,time,lat,lon\n01/02/2024,10:00:00,48,11\n")
    with pytest.raises(InputError, match="day or month first"):
        convert(tmp_path / "out", tmp_path / "log.csv")
    tables, _ = convert(tmp_path / "out", tmp_path / "log.csv", time_format="%d/%m/%Y %H:%M:%S")
    assert tables["gnss"]["time"][0].month == 2


def test_units_that_nothing_states_are_found_from_physics_and_said(tmp_path, drive):
    imu = drive["imu"].with_columns(pl.col(ACCEL) / G, pl.col(GYRO).degrees())
    speed = drive["speed"].with_columns(pl.col("speed") * 3.6)
    logs = written(tmp_path, imu=imu, gnss=drive["gnss"], speed=speed)
    tables, warnings = convert(tmp_path / "out", *logs)
    assert_same(tables["imu"], drive["imu"], ACCEL + GYRO)
    assert_same(tables["speed"], drive["speed"], ["speed"])
    assert all(f"taken as {unit}" in warnings for unit in ("g", "deg/s", "km/h"))


def test_a_stated_unit_that_the_course_contradicts_is_refused(tmp_path, drive):
    imu = drive["imu"].rename({name: f"{name} (deg/s)" for name in GYRO})
    logs = written(tmp_path, imu=imu, gnss=drive["gnss"])
    with pytest.raises(InputError, match="as much as the course, so it is not in deg/s"):
        convert(tmp_path / "out", *logs)
    tables, _ = convert(tmp_path / "out", *logs, units={"gyro": "rad/s"})
    assert_same(tables["imu"], drive["imu"], GYRO)


@pytest.mark.parametrize(
    "names", [["dv_x", "dv_y", "dv_z", "dtheta_x", "dtheta_y", "dtheta_z"], []]
)
def test_increments_become_rates(tmp_path, drive, names):
    imu = drive["imu"].with_columns(pl.col(ACCEL + GYRO) / 50)
    logs = written(tmp_path, imu=imu.rename(dict(zip(ACCEL + GYRO, names, strict=False))))
    assert_same(convert(tmp_path / "out", *logs)[0]["imu"], drive["imu"], ACCEL + GYRO, 2e-3)


@pytest.mark.parametrize(("seconds", "cause"), [(18, "GPS time"), (-7200, "time zone 2 h")])
def test_clocks_that_disagree_are_named_with_the_cure(tmp_path, drive, seconds, cause):
    imu = drive["imu"].with_columns(pl.col("time_us") + seconds * 10**6)
    logs = written(tmp_path, imu=imu, gnss=drive["gnss"])
    warnings = convert(tmp_path / "out", *logs)[1]
    assert cause in warnings
    assert f"--imu-shift {-seconds}" in warnings
    tables, warnings = convert(tmp_path / "out", *logs, imu_shift=-seconds)
    assert "stamps" not in warnings
    assert_same(tables["imu"], drive["imu"], ACCEL)


def test_a_gyro_in_a_file_of_its_own_is_interpolated(tmp_path):
    seconds = np.arange(100) / 50
    accel = {"time": START_US / 1e6 + seconds, "z": 9.8, "y": 0.0, "x": 1.0}
    gyro = {"time": START_US / 1e6 + seconds - 0.007, "x": seconds - 0.007, "y": 0.0, "z": 0.0}
    logs = written(tmp_path, Accelerometer=pl.DataFrame(accel), Gyroscope=pl.DataFrame(gyro))
    imu = convert(tmp_path / "out", *logs)[0]["imu"]
    assert imu.row(0)[1:4] == pytest.approx((1, 0, 9.8))
    assert imu["gyro_x"].to_list()[:-1] == pytest.approx(seconds[:-1], abs=1e-5)


def test_nested_json_with_ecef_knots_and_course(tmp_path):
    lat, lon = np.radians([48.137, 11.576])
    normal = 6_378_137 / np.sqrt(1 - 6.69437999014e-3 * np.sin(lat) ** 2)
    ecef = [(normal + 600) * np.cos(lat) * turn(lon) for turn in (np.cos, np.sin)]
    ecef.append((normal * (1 - 6.69437999014e-3) + 600) * np.sin(lat))
    line = {"vehicle": "007", "ts": 1_700_000_000, "ecef": ecef, "speed_kn": 10, "course": 180}
    (tmp_path / "log.jsonl").write_text(json.dumps(line) + "\n\n")
    (row,) = convert(tmp_path / "out", tmp_path / "log.jsonl")[0]["gnss"].rows()
    assert row[0] == "007"
    assert row[2:7] == pytest.approx((48.137, 11.576, 600, -5.144444, 0), abs=1e-6)


def test_a_fix_that_a_logger_repeats_on_every_row_counts_once(tmp_path, drive):
    fixes = drive["gnss"].select("time_us", "lat", "lon")
    mixed = drive["imu"].join_asof(fixes, on="time_us")
    tables, _ = convert(tmp_path / "out", *written(tmp_path, log=mixed))
    assert tables["imu"].height == drive["imu"].height
    assert tables["gnss"]["lat"].to_list() == mixed["lat"].drop_nulls().rle().struct[1].to_list()


def test_columns_can_be_named_by_number_in_a_file_without_headers(tmp_path):
    (tmp_path / "log.txt").write_text("1 48.5 11.5\n2  48.6 11.6\n")
    flags = [f"--column={role}={n}" for n, role in enumerate(("time", "lat", "lon"), 1)]
    done = fleetfuse("convert", tmp_path / "log.txt", "--out", tmp_path / "out", *flags)
    assert "gnss: 2 row(s) at 1 Hz" in done.stdout
    assert pl.read_parquet(tmp_path / "out/gnss.parquet")["lat"].to_list() == [48.5, 48.6]


@pytest.mark.parametrize(
    ("header", "role", "unit"),
    [
        ("ax", "accel_x", None),
        ("aY_g", "accel_y", "g"),
        ("xacc", "accel_x", None),
        ("field.linear_acceleration.z", "accel_z", None),
        ("angular_velocity.x", "gyro_x", None),
        ("gz_dps", "gyro_z", "deg/s"),
        ("GyroXRadPerSec", "gyro_x", "rad/s"),
        ("DeltaVel_X", "accel_x", "m/s"),
        ("GPS Speed (km/h)", "speed", "km/h"),
        ("velN_m_s", "vel_north", "m/s"),
        ("Altitude [ft]", "height", "ft"),
        ("time_µs", "time", "us"),
        ("hAcc", "horizontal_sigma", None),
    ],
)
def test_headers(header, role, unit):
    assert {r: m[0].unit for r, m in candidates([header], Hints()).items()} == {role: unit}


@given(
    st.floats(-1e9, 1e9),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
)
def test_a_number_in_any_locale(value, marks):
    text = f"{value:,.4f}".translate({ord(","): marks[0], ord("."): marks[1]})
    read = cells.numbers(pl.DataFrame({"v": [text]}), "v", "log")
    assert read[0] == pytest.approx(value, abs=1e-4)


@settings(max_examples=40)
@given(st.integers(0, len(SMALL)), st.integers(0, 30), st.text(',;"\n\t.-e9 #{<x\0', max_size=4))
def test_a_spoiled_file_is_read_or_refused_and_never_crashes(tmp_path_factory, at, cut, put):
    folder = tmp_path_factory.mktemp("spoiled")
    (folder / "log.csv").write_text(SMALL[:at] + put + SMALL[at + cut :])
    try:
        assert convert(folder / "out", folder / "log.csv")[0]["imu"].height <= 14
    except InputError:
        assert not list(folder.glob("out/*"))


def fixes_with_speed(drive, factor=1.0):
    speed = (pl.col("vel_north") ** 2 + pl.col("vel_east") ** 2).sqrt()
    return drive["gnss"].select("time_us", "lat", "lon", speed=speed * factor)


@pytest.mark.parametrize(
    ("header", "factor", "columns"),
    [
        ("ground_speed", 1, {}),
        ("Speed (km/h)", 3.6, {}),
        ("speed", 3.6, {}),
        ("tempo", 1, {"ground_speed": "tempo"}),
    ],
)
def test_a_speed_with_no_course_becomes_the_ground_speed(tmp_path, drive, header, factor, columns):
    logs = written(tmp_path, gnss=fixes_with_speed(drive, factor).rename({"speed": header}))
    tables, _ = convert(tmp_path / "out", *logs, columns=columns)
    assert list(tables) == ["gnss"]
    right = fixes_with_speed(drive).rename({"speed": "ground_speed"})
    assert_same(tables["gnss"], right, ["ground_speed"])
    assert tables["gnss"]["vel_north"].count() == 0


def test_only_rows_that_lack_a_course_get_a_ground_speed(tmp_path):
    fixes = {"time": START_US / 1e6 + np.arange(4), "lat": 48.0, "lon": 11.0}
    fixes |= {"speed (m/s)": [5.0, 6.0, 7.0, -1.0], "course": [0.0, None, -1.0, -1.0]}
    gnss = convert(tmp_path / "out", *written(tmp_path, gnss=pl.DataFrame(fixes)))[0]["gnss"]
    assert gnss["vel_north"].to_list() == [5, None, None, None]
    assert gnss["ground_speed"].to_list() == [None, 6, 7, None]


@pytest.mark.parametrize(("header", "factor"), [("speed (m/s)", 3.6), ("speed", 0.0)])
def test_a_ground_speed_that_the_positions_contradict_is_left_out(tmp_path, drive, header, factor):
    logs = written(tmp_path, gnss=fixes_with_speed(drive, factor).rename({"speed": header}))
    tables, warnings = convert(tmp_path / "out", *logs)
    assert (tables["gnss"].height, tables["gnss"]["ground_speed"].count()) == (
        len(drive["gnss"]),
        0,
    )
    assert "times that of the positions, so it is left out" in warnings
