"""ROS 1 bags, ROS 2 bags and MCAP."""

import gzip
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from polars.testing import assert_frame_equal
from rosbags import rosbag1

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import archives, bag_storage, bags, formats
from fleetfuse.streams.imu.recording import Recording
from tests.harness.bags import (
    DELAY_NS,
    ROS1,
    START_NS,
    fix,
    imu,
    recorded,
    text,
    twist,
    write_ros1,
    write_ros1_mcap,
    write_ros2,
)
from tests.harness.devices import convert, nmea
from tests.harness.recorded import FORMATS, needs_formats

SPEED, STEP = 10.0, 10 / 111_200  # m/s, and the degrees of latitude that it covers in a second
DRIVE = {
    "/imu/data": recorded(lambda at, n: imu(at, gyro=(0.01, 0.02, n / 1e4)), 20),
    "/fix": recorded(lambda at, n: fix(at, 48 + n * STEP), 1),
    "/odom": recorded(lambda at, n: twist(at, SPEED, kind="Odometry"), 5),
}
WRITERS = {
    "a.bag": write_ros1,
    "bz2.bag": partial(write_ros1, compression="BZ2"),
    "lz4.bag": partial(write_ros1, compression="LZ4"),
    "sqlite": write_ros2,
    "by message": partial(write_ros2, compression="MESSAGE"),
    "by file": partial(write_ros2, compression="FILE"),
    "mcap": partial(write_ros2, storage="MCAP"),
    "by chunk": partial(write_ros2, storage="MCAP", compression="STORAGE"),
    "ros1.mcap": write_ros1_mcap,
    "no suffix": partial(write_ros1_mcap, compression="NONE"),
}


def tables_of(folder, topics, **hints):
    return convert(folder / "out", write_ros1(folder / "a.bag", topics), **hints)[0]


def notes_of(path):
    """What the reader left out by cause, and what it did not use."""
    found = formats.sheets_of(path, Hints())
    left_out = {cause: count for sheet in found for cause, count in sheet.left_out.items()}
    return left_out, "\n".join(note for sheet in found for note in sheet.unused)


def stamps_us(topic):
    return [(recorded_ns - DELAY_NS) // 1000 for recorded_ns, _ in DRIVE[topic]]


def assert_is_the_drive(tables):
    for table, topic in (("imu", "/imu/data"), ("gnss", "/fix"), ("speed", "/odom")):
        assert tables[table]["time"].dt.epoch("us").to_list() == stamps_us(topic)
    last = tables["imu"].select("^(accel|gyro)_.$").row(-1)
    assert last == pytest.approx((0.1, 0.2, 9.8, 0.01, 0.02, 0.0199))
    last = tables["gnss"]["lat", "lon", "height", "horizontal_sigma", "vertical_sigma"].row(-1)
    assert last == pytest.approx((48 + 9 * STEP, 11, 512.5, 2, 3), abs=1e-9)
    assert set(tables["speed"]["speed"]) == {SPEED}


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_bag_gives_the_samples_at_their_stamps(tmp_path, name):
    assert_is_the_drive(convert(tmp_path / "out", WRITERS[name](tmp_path / name, DRIVE))[0])


def test_a_bag_may_be_a_bare_database_gzipped_or_zipped(tmp_path):
    (database,) = write_ros2(tmp_path / "bag", DRIVE).glob("*.db3")
    (tmp_path / "a.db3.gz").write_bytes(gzip.compress(database.read_bytes()))
    zipped = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "bag")
    for path in (
        database.rename(tmp_path / "run #1?.db3"),
        tmp_path / "a.db3.gz",
        tmp_path / zipped,
    ):
        assert_is_the_drive(convert(tmp_path / "out", path)[0])


def test_the_files_of_a_split_bag_are_joined(tmp_path):
    (tmp_path / "bag").mkdir()
    for half in (0, 1):
        part = {t: rows[half * len(rows) // 2 :][: len(rows) // 2] for t, rows in DRIVE.items()}
        write_ros1(tmp_path / f"bag/{half}.bag", part)
    assert_is_the_drive(convert(tmp_path / "out", tmp_path / "bag")[0])


def test_a_bag_that_also_holds_nmea_is_read_as_a_bag(tmp_path):
    sentence = nmea(START_NS // 1000, 48.0, 11.0).decode()
    assert_is_the_drive(tables_of(tmp_path, DRIVE | {"/nmea": [(START_NS, text(sentence))] * 9}))


@needs_formats
@pytest.mark.slow
def test_the_husky_gives_the_same_tables_from_each_kind_of_bag(tmp_path):
    tables, _ = convert(tmp_path / "out", FORMATS / "ros/husky.bag")
    assert {n: len(rows) for n, rows in tables.items()} == {
        "imu": 11865,
        "gnss": 989,
        "speed": 3952,
    }
    force = np.linalg.norm(tables["imu"].select("^accel_.$").to_numpy(), axis=1)
    assert np.median(force) == pytest.approx(9.817, abs=5e-4)
    assert tables["imu"]["time"].dt.epoch("us")[0] == 1432235497_988949
    last = tables["gnss"]["lat", "lon", "height"].row(-1)
    assert last == pytest.approx((42.3757998, -71.1472322, -14.8), abs=1e-6)
    topics = {}
    with rosbag1.Reader(FORMATS / "ros/husky.bag") as bag:
        for connection, time_ns, content in bag.messages():
            message = ROS1.deserialize_ros1(content, connection.msgtype)
            topics.setdefault(connection.topic, []).append((time_ns, message))
    for storage in ("SQLITE3", "MCAP"):
        again, _ = convert(tmp_path / "again", write_ros2(tmp_path / storage, topics, storage))
        for name, rows in tables.items():
            assert_frame_equal(again[name], rows, check_exact=True)


def test_a_message_without_a_fix_is_left_out_and_counted(tmp_path):
    fixes = recorded(lambda at, n: fix(at, 48 + n * STEP, status=(2, -1, -2, 0, 1)[n % 5]), 1)
    assert len(tables_of(tmp_path, {"/fix": fixes})["gnss"]) == 6
    assert notes_of(tmp_path / "a.bag")[0] == {"no fix": 4}


@pytest.mark.parametrize("covariance", [{"covariance_type": 0}, {"variances": (0.0, 0.0, -1.0)}])
def test_an_unknown_covariance_gives_no_sigma(tmp_path, covariance):
    fixes = recorded(lambda at, n: fix(at, 48 + n * STEP, **covariance), 1)
    gnss = tables_of(tmp_path, {"/fix": fixes})["gnss"]
    assert (len(gnss), gnss["horizontal_sigma"].count(), gnss["vertical_sigma"].count()) == (
        10,
        0,
        0,
    )


@pytest.mark.parametrize("absent", [None, (0.0, 0.0, 0.0)])
def test_an_accelerometer_and_a_gyro_may_have_a_topic_each(tmp_path, absent):
    topics = {
        "/accel": recorded(lambda at, _: imu(at, gyro=absent), 20),
        "/gyro": recorded(lambda at, _: imu(at, accel=absent), 50),
    }
    rows = tables_of(tmp_path, topics)["imu"]
    assert (len(rows), rows["accel_z"][5], rows["gyro_z"][5]) == pytest.approx((200, 9.8, 0.03))


@pytest.mark.parametrize("kind", ["Twist", "TwistStamped", "TwistWithCovarianceStamped"])
def test_a_twist_gives_the_speed(tmp_path, kind):
    speeds = recorded(lambda at, _: twist(at, SPEED, kind=kind), 5)
    rows = tables_of(tmp_path, DRIVE | {"/odom": speeds})["speed"]
    assert (len(rows), set(rows["speed"])) == (50, {SPEED})
    assert rows["time"].dt.epoch("ns")[0] == START_NS + DELAY_NS * (kind == "Twist")


@pytest.mark.parametrize(
    ("topic", "fields", "why"),
    [
        ("/cmd_vel", {"forward": 9.0}, "a command"),
        ("/ublox/fix_velocity", {"forward": 9.0}, "a receiver's velocity"),
        ("/vel", {"forward": 9.0, "frame": "gps"}, "a receiver's velocity"),
        ("/vel", {"forward": 6.0, "sideways": 8.0}, "not in the vehicle's frame"),
        ("/odom", {"forward": 0.0}, "always zero"),
    ],
)
def test_a_twist_that_is_no_measured_speed_is_named_and_not_used(tmp_path, topic, fields, why):
    topics = {"/fix": DRIVE["/fix"], topic: recorded(lambda at, _: twist(at, **fields), 5)}
    assert list(tables_of(tmp_path, topics)) == ["gnss"]
    assert f"topic {topic} (geometry_msgs/TwistStamped, {why}" in notes_of(tmp_path / "a.bag")[1]


def test_of_several_topics_the_measured_one_is_used_and_a_flag_chooses_another(tmp_path):
    rivals = {
        "/ekf/fix": recorded(lambda at, n: fix(at, 48.0001 + n * STEP / 5), 5),
        "/camera/imu": recorded(lambda at, _: imu(at), 50),
        "/filtered/odom": recorded(lambda at, _: twist(at, 9.9, kind="Odometry"), 10),
        "/rosout": [(START_NS, text("hello"))],
    }
    assert_is_the_drive(tables_of(tmp_path, DRIVE | rivals))
    notes = notes_of(tmp_path / "a.bag")[1]
    assert "topic /rosout (std_msgs/String)" in notes
    columns = {"lat": "/ekf/fix", "accel_x": "/camera/imu", "wheel_speed": "/filtered/odom"}
    assert all(f"--column {role}={topic} " in notes for role, topic in columns.items())
    tables, _ = convert(tmp_path / "other", tmp_path / "a.bag", columns=columns)
    assert {n: len(rows) for n, rows in tables.items()} == {"imu": 500, "gnss": 50, "speed": 100}
    assert tables["imu"].select("^(accel|gyro)_x$").row(0) == pytest.approx((0.1, 0.01))


def test_the_sensors_of_two_robots_are_not_mixed(tmp_path):
    topics = {f"/b{name}": rows for name, rows in DRIVE.items()}
    topics["/a/imu/data_raw"] = recorded(lambda at, _: imu(at), 50)
    assert_is_the_drive(tables_of(tmp_path, topics))


def test_the_time_of_recording_stands_in_only_where_no_message_has_a_stamp(tmp_path):
    topics = {
        "/fix": recorded(lambda _, n: fix(0, 48 + n * STEP), 1),
        "/imu": recorded(lambda at, n: imu(at * (n >= 3)), 20),
    }
    tables = tables_of(tmp_path, topics)
    assert (tables["gnss"]["time"].dt.epoch("ns")[0], len(tables["imu"])) == (
        START_NS + DELAY_NS,
        197,
    )
    left_out, notes = notes_of(tmp_path / "a.bag")
    assert left_out == {"no stamp": 3}
    assert "times of recording" in notes


def test_a_bag_without_sensors_says_what_it_has(tmp_path):
    with pytest.raises(InputError, match=r"no topic has an IMU.*/rosout .std_msgs/String"):
        tables_of(tmp_path, {"/rosout": [(START_NS, text("hello"))]})
    with pytest.raises(InputError, match="sensor_msgs/Imu as protobuf"):
        convert(tmp_path / "out", write_ros1_mcap(tmp_path / "a.mcap", DRIVE, encoding="protobuf"))


@pytest.mark.parametrize(("name", "cure"), [("a.bag", "rosbag reindex"), ("ros1.mcap", "recover")])
def test_a_bag_that_is_cut_short_is_refused_with_its_cure(tmp_path, name, cure):
    path = WRITERS[name](tmp_path / name, DRIVE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"cut short.*{cure}"):
        convert(tmp_path / "out", path)


def test_another_database_is_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.execute("CREATE TABLE trips (id)")
    with pytest.raises(InputError, match="an SQLite database that is no ROS 2 bag"):
        convert(tmp_path / "out", tmp_path / "a.db")


@pytest.mark.parametrize("name", ["bz2.bag", "lz4.bag", "by chunk", "ros1.mcap"])
def test_a_chunk_past_the_limit_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(bag_storage, "MOST_CHUNK_BYTES", 50_000)
    with pytest.raises(InputError, match="a chunk unpacks to over"):
        convert(tmp_path / "out", WRITERS[name](tmp_path / name, DRIVE))


def test_a_compressed_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "RATIO_FROM_BYTES", 0)
    monkeypatch.setattr(archives, "MOST_RATIO", 2)
    with pytest.raises(InputError, match="over 2 times its size"):
        convert(tmp_path / "out", WRITERS["by file"](tmp_path / "bag", DRIVE))


def test_too_many_topics_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(bags, "MOST_TOPICS", 2)
    with pytest.raises(InputError, match="over 2 topics"):
        tables_of(tmp_path, DRIVE)


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(bags, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"pip install '\.\[ros\]'"):
        tables_of(tmp_path, DRIVE)


def test_noise_and_calibrate_read_a_zipped_bag(tmp_path):
    write_ros2(tmp_path / "bag", DRIVE, "MCAP")
    zipped = tmp_path / shutil.make_archive(tmp_path / "a", "zip", tmp_path, "bag")
    recording = Recording([zipped], Hints(), lambda _: None)
    assert (len(recording.values("gyro")), recording.step("accel")) == pytest.approx((200, 0.05))
