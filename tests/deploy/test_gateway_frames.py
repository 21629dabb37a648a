"""From the gateway's lines of input to its frames."""

import json
import math
import random

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deploy.gateway import fleetfuse_gateway as gateway
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas import frames, screening
from fleetfuse.schemas.logs.readers import gpsd
from fleetfuse.schemas.logs.readers.json_records import Item
from fleetfuse.schemas.tables import INPUTS
from tests.harness.vehicle_gateway import (
    between,
    json_lines,
    reference_frames,
    samples_in,
    timed_lines,
)

T0 = 1_700_000_000_000_000  # a multiple of 5 s
STILL = {"accel_x": 0.1, "accel_y": 0.2, "accel_z": -9.8}
TURNING = STILL | {"gyro_x": 0.0, "gyro_y": 0.0, "gyro_z": 0.1}
PLACE = {"lat": 48.1, "lon": 11.5}
TPV = {"class": "TPV", "device": "a", "mode": 3, "time": "2023-11-14T22:13:20.250Z"} | PLACE


class Reading:
    def __init__(self, frame_us=5_000_000, period_us=100_000):
        self.frames = []
        self.framer = gateway.Framer(frame_us, period_us, self.frames.append)
        self.parser = gateway.Parser("input", self.framer)

    def read(self, *lines):
        for line in lines:
            self.parser.read(line if isinstance(line, str) else json.dumps(line))
        return self

    def wait(self, seconds):
        self.framer.now += seconds
        self.parser.expire(self.framer.now)
        self.framer.cut()

    def finish(self):
        self.parser.expire(math.inf)
        self.framer.flush()
        return self.frames


def at(seconds, values):
    return {"time_us": T0 + round(seconds * 1e6)} | values


def framed(*lines):
    return Reading().read(*lines).finish()


def assert_same_samples(found, expected):
    for sensor in gateway.SENSORS:
        assert samples_in(found, sensor).tobytes() == samples_in(expected, sensor).tobytes()


@pytest.fixture(autouse=True)
def fresh_log():
    gateway._warnings.clear()


@pytest.fixture(scope="module")
def sensors():
    return simulate_drive(1, 32).samples


def test_the_columns_scales_and_bounds_are_fleetfuses():
    assert list(gateway.SENSORS) == list(INPUTS)[:3]
    for sensor, columns in gateway.SENSORS.items():
        theirs = zip(INPUTS[sensor].columns, frames.SCALES[sensor], strict=True)
        assert columns == [
            (column.name, scale, column.low, column.high) for column, scale in theirs
        ]
        names = [column.name for column in columns]
        assert names[: gateway.REQUIRED[sensor]] == INPUTS[sensor].lacking(())
    assert gateway.EARLIEST_US == screening.EARLIEST_US
    assert gateway.MOST_FIXES + 2 <= frames.MOST_BLOCKS


@pytest.mark.parametrize(("frame_us", "period_us"), [(5_000_000, 100_000), (2_000_000, 25_000)])
def test_a_drive_gives_the_bytes_that_fleetfuse_makes(sensors, frame_us, period_us):
    found = Reading(frame_us, period_us).read(*json_lines(sensors).splitlines()).finish()
    assert found == reference_frames(sensors, frame_us, period_us)


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_any_stamps_and_nulls_give_the_bytes_that_fleetfuse_makes(seed):
    generator, sensors = np.random.default_rng(seed), {}
    for sensor in gateway.SENSORS:
        table, count = INPUTS[sensor], generator.integers(1, 40)
        samples = sensors[sensor] = np.zeros(count, table.dtype)
        step_us = generator.choice([1, 500, 20_000, 1_000_000])
        samples["time_us"] = T0 + step_us * generator.integers(0, 12, count).cumsum()
        for column in table.columns:
            size = generator.choice([0.002, 1.0])
            values = generator.uniform(size * column.low, size * column.high, count)
            values = np.full(count, values[0]) if generator.random() < 0.2 else values
            values[generator.random(count) < (0 if column.required else 0.1)] = np.nan
            samples[column.name] = values
        alone = {sensor: samples}
        assert framed(*json_lines(alone).splitlines()) == reference_frames(alone)
    assert_same_samples(framed(*json_lines(sensors).splitlines()), reference_frames(sensors))


def test_arrays_and_csv_give_the_same_frames(sensors):
    seconds = (between(sensors, t, t + 10**6) for t in START_US + 10**6 * np.arange(-1, 34))
    batches = (samples for second in seconds for samples in second.values())
    arrays = [{name: each[name].tolist() for name in each.dtype.names} for each in batches]
    rows = [json.loads(line) for _, line in timed_lines(sensors)]
    sheet = pl.DataFrame(rows, infer_schema_length=None)
    assert framed(*arrays) == reference_frames(sensors)
    for separator in ",;\t":
        text = "\ufeff" + sheet.write_csv(separator=separator)
        assert framed(*text.splitlines()) == reference_frames(sensors)


@pytest.mark.parametrize("lag_seconds", [0.9, -3, 7, 18, -1000])
def test_a_lagging_sensor_changes_no_sample_and_no_order(sensors, lag_seconds):
    lines = timed_lines({"imu": sensors["imu"], "speed": sensors["speed"]})
    lines += [(t + lag_seconds * 1e6, line) for t, line in timed_lines({"gnss": sensors["gnss"]})]
    found = framed(*(line for _, line in sorted(lines)))
    assert_same_samples(found, reference_frames(sensors))
    assert len(found) <= len(reference_frames(sensors)) * (1 if abs(lag_seconds) < 4 else 2)


def test_readings_slightly_out_of_order_join_their_means(sensors):
    shuffler = random.Random(1)
    lines = sorted((t + shuffler.uniform(0, 4e5), line) for t, line in timed_lines(sensors))
    assert framed(*(line for _, line in lines)) == reference_frames(sensors)


def test_a_frame_leaves_as_soon_as_every_sensor_has_passed_it():
    reading = Reading().read(at(4, PLACE), at(4.9, STILL), at(5.5, STILL))
    assert not reading.frames
    assert frames.decode(*reading.read(at(5, PLACE)).frames).keys() == {"imu", "gnss"}


def test_a_sensor_that_stops_holds_a_frame_up_only_briefly():
    reading = Reading().read(at(4, PLACE), at(4.9, STILL), at(5.5, STILL))
    reading.wait(gateway.QUIET_SECONDS - 0.1)
    assert not reading.read(at(8, STILL)).frames
    reading.wait(0.2)
    assert len(reading.frames) == 1
    reading.wait(gateway.QUIET_SECONDS)
    assert len(samples_in(reading.frames, "imu")) == 3


def test_a_sensor_that_stops_does_not_overtake_its_own_waiting_samples():
    reading = Reading().read(at(1, STILL), at(6, STILL))
    for second in range(5):
        reading.read(at(second, PLACE)).wait(1)
    assert (np.diff(samples_in(reading.finish(), "imu")["time_us"]) > 0).all()


@pytest.mark.parametrize("step_seconds", [3600, -3600])
def test_frames_keep_coming_when_the_clock_steps(step_seconds):
    stamps = [n / 10 + step_seconds * (n >= 70) for n in range(207)]
    reading = Reading().read(*(at(stamp, STILL) for stamp in stamps))
    sent = samples_in(reading.frames, "imu")["time_us"].tolist()
    assert sent == [at(stamp, {})["time_us"] for stamp in stamps[:200]]


def test_frames_keep_coming_when_the_clock_sticks():
    reading = Reading()
    for _ in range(30):
        reading.read(at(1, STILL)).wait(1)
    assert len(reading.frames) == 2
    assert len(Reading().read(*[at(1, PLACE)] * gateway.MOST_FIXES).frames) == 1


def test_no_gyro_is_zeros_and_a_lost_reading_is_left_out():
    assert samples_in(framed(at(0, STILL | {"gyro_x": None})), "imu")["gyro_z"] == [0]
    means = samples_in(framed(at(0, TURNING), at(0.01, STILL), at(9, STILL)), "imu")
    assert means["gyro_z"].tolist() == [np.float32(0.1), 0]


def test_an_impossible_optional_value_becomes_null():
    fixes = samples_in(framed(at(0, PLACE | {"height": 1e9, "horizontal_sigma": 0})), "gnss")
    assert np.isnan([fixes["height"], fixes["horizontal_sigma"]]).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"time_us": 17', "neither a whole JSON object nor CSV"),
        ('{"a":' * 50_000, "neither a whole JSON object nor CSV"),
        ("1,2,3", "a CSV header with time_us"),
        ("time_us,lat,lat", "has lat twice"),
        ("x" * (gateway.LONGEST_LINE + 1), "send shorter ones"),
        (STILL, "time_us is missing"),
        (STILL | {"time_us": 86_400_000_000}, "a clock that is set"),
        (STILL | {"time_us": T0 * 1000}, "Unix microseconds"),
        (STILL | {"time_us": "1.7E+15"}, "lost digits"),
        (at(0, TURNING | {"accel_y": math.nan}), "accel_y is nan"),
        (at(0, TURNING | {"accel_y": 1e300}), "accel_y is 1e+300"),
        (at(0, TURNING | {"accel_y": True}), "accel_y is True, which is not a number"),
        (at(0, TURNING | {"gyro_y": None}), "gyro_y is missing"),
        (at(0, {"lat": 0, "lon": 0}), "no fix"),
        (at(0, {"latitude": 1}), "no value of accel_x, lat or speed"),
        ({"time_us": [T0, T0], "speed": [1]}, "speed has 1 values, but time_us has 2"),
        (TPV | {"time": "noon"}, "not ISO 8601"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_line_is_named_and_spoils_nothing(line, cause, capfd):
    assert framed(at(0, TURNING), line, at(0.02, TURNING)) == framed(at(0.01, TURNING))
    assert cause in capfd.readouterr().err.partition("input, line 2: skipped: ")[2]


def test_a_flood_of_bad_lines_does_not_flood_the_log(capfd):
    assert Reading().read(*["?"] * 1000).parser.skipped == 1000
    assert capfd.readouterr().err.count("\n") == gateway.FREE_WARNINGS


VALUES = st.none() | st.floats() | st.integers() | st.text(max_size=3) | st.just(T0) | st.just(3)
NAMES = sorted(gateway.KNOWN_NAMES | gpsd.TPV_KEYS | {"acc_x", "GST"})


@given(
    st.lists(
        st.tuples(
            st.sampled_from([TPV, TPV | {"class": "GST"}, TPV | {"class": "IMU"}, at(0, TURNING)]),
            st.dictionaries(st.sampled_from(NAMES), VALUES | st.lists(VALUES), max_size=3),
        )
    )
)
def test_whatever_the_lines_hold_the_frames_are_sound(lines):
    for value in framed(*(line | changes for line, changes in lines)):
        for sensor, samples in frames.decode(value).items():
            assert not screening.screen(INPUTS[sensor], samples, (0, 2**62)).dropped


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_lines_are_whole_however_they_are_read(size, monkeypatch):
    monkeypatch.setattr(gateway, "PAUSE_SECONDS", 0)
    content = "a°\r\n\nb\rc".encode()
    chunks = iter([content[n : n + size] for n in range(0, len(content), size)])
    batches = gateway.lines_of(lambda _: next(chunks, b""))
    assert [line for lines in batches for line in lines] == ["a°", "", "b", "c"]


@pytest.mark.parametrize(
    "reports",
    [
        [TPV | {"altHAE": 560, "altMSL": 513, "epx": 3, "epy": 4, "eph": 9, "epv": 8}],
        [TPV | {"altMSL": 513, "geoidSep": 47, "eph": 9, "speed": 10, "track": 30}],
        [TPV | {"alt": 513, "velN": 1, "velE": 2, "velD": 3, "speed": 9, "track": 0}],
        [TPV | {"mode": 2, "altHAE": 560, "epv": 8, "velD": 3, "speed": 0}],
        [TPV | {"mode": 2}, TPV | {"altHAE": 560}, TPV | {"speed": 7}],
        [TPV | {"eph": 9}, TPV | {"class": "GST", "lat": 1.5, "lon": 2.5, "alt": 4}],
        [TPV | {"status": 5}],
        [TPV | {"status": 8}],
        [TPV | {"mode": 1}],
        [TPV | {"class": "GST"}],
    ],
)
def test_gpsds_fixes_are_read_as_in_its_logs(reports):
    items = gpsd.Reports().records(Item((), n, report) for n, report in enumerate(reports))
    expected = [{name.split()[0]: cell for name, cell in item.value.items()} for item in items]
    for fix in expected:
        speed = fix.pop("speed", None)
        fix["ground_speed"] = None if "vel_north" in fix else speed
        fix["height"] = fix.pop("altitude", fix.get("height"))
    assert framed(*reports) == framed(*(at(0.25, fix) for fix in expected))


def test_gpsds_last_fix_is_sent_when_no_more_come():
    reading = Reading().read(TPV)
    reading.wait(gateway.EPOCH_SECONDS)
    reading.read(TPV).wait(gateway.QUIET_SECONDS)
    assert reading.frames == reading.finish()[:1] == framed(at(0.25, PLACE))
    assert len(reading.frames) == 1


def test_gpsds_imu_is_read_only_with_a_time_of_its_own(capfd):
    report = TPV | {"class": "IMU", "acc_x": 0.1, "acc_y": 0.2, "acc_z": -9.8}
    report |= {"gyro_x": 0, "gyro_y": 0, "gyro_z": math.degrees(0.1)}
    assert framed(report) == framed(at(0.25, TURNING))
    assert not framed(report | {"timeTag": 1234})
    assert "no UTC time of their own" in capfd.readouterr().err


def test_a_second_receiver_takes_over_only_from_a_silent_one():
    reading = Reading()
    for second in range(20):
        when = {"time": f"2023-11-14T22:13:{20 + second}.000Z"}
        reading.read(*[TPV | when] * (second < 5), TPV | when | {"device": "b", "lat": 50}).wait(1)
    assert samples_in(reading.finish(), "gnss")["lat"].tolist() == [48.1] * 5 + [50] * 6
