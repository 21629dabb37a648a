import json
import math
import time

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import osmand, sensorlogger
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.screening import screen
from fleetfuse.schemas.sensorlogger import Phone, phone_of
from fleetfuse.schemas.tables import GNSS, INPUTS
from tests.harness import phones
from tests.harness.phones import push, vectors

START_US = 1_700_000_000_000_000
TIMES = START_US + 10_000 * np.arange(4)
G = 9.80665


def held(name, z, times=TIMES, **more):
    return vectors(name, times, [[0.0, 0.0, z]] * len(times), **more)


def screened(report, sensor="gnss"):
    return screen(INPUTS[sensor], report.sensors[sensor], (0, 2**62)).samples


def fix_of(report):
    (row,) = screened(report).tolist()
    return {name: x for name, x in zip(GNSS.fields, row, strict=True) if not math.isnan(x)}


@pytest.mark.parametrize(("platform", "gyro_late_us"), [("android", 3000), ("ios", 0)])
@pytest.mark.slow
def test_a_push_gives_the_samples_that_convert_makes_of_the_export(
    tmp_path, platform, gyro_late_us
):
    drive = simulate_drive(1, 40).samples
    payload = phones.readings(drive["imu"], drive["gnss"], platform, gyro_late_us)
    lost = range(*(1000 * (drive["imu"]["time_us"][0] + at) for at in (20_000_000, 21_000_000)))
    payload = [r for r in payload if not (r["name"] == "gyroscope" and int(r["time"]) in lost)]
    logs = phones.export(payload, platform, tmp_path / "export")
    Conversion(Hints(), print, print).run([logs], tmp_path / "out")

    report = sensorlogger.decode(push(payload), Phone())

    for sensor in ("imu", "gnss"):
        converted = pl.read_parquet(tmp_path / "out" / f"{sensor}.parquet")
        pushed = pl.DataFrame(INPUTS[sensor].of_vehicle("", screened(report, sensor)))
        assert_frame_equal(pushed.select(converted.columns), converted, abs_tol=1e-6, rel_tol=1e-9)
    assert "no gyro reading near" in report.notes[0]


@pytest.mark.parametrize(
    ("payload", "query", "agent"),
    [
        (held("totalacceleration", G) + held("accelerometer", 0.5), {}, ""),
        (held("accelerometer", -1) + held("gravity", 1 - G), {}, ""),
        (held("accelerometer", 1, accuracy=3) + held("gravity", G - 1), {}, ""),
        (held("accelerometer", 1) + held("gravity", G - 1), {}, "okhttp/4.9.2"),
        (held("accelerometer", 1) + held("gravity", G - 1), {"platform": "Android"}, ""),
        (held("accelerometer", 1) + held("gravity", G - 1), {"standardisation": "true"}, "Darwin"),
        (held("totalacceleration", -G), {}, "SensorLogger/1 CFNetwork/1 Darwin/23"),
        (held("accelerometeruncalibrated", -1), {}, ""),
        (held("accelerometeruncalibrated", G), {}, "Darwin"),
        (
            held("accelerometeruncalibrated", 9) + held("accelerometer", 0) + held("gravity", G),
            {},
            "",
        ),
    ],
)
def test_a_phone_lying_on_its_back_reads_gravity_upwards(payload, query, agent):
    body = push(payload + held("gyroscopeuncalibrated", 0.25))

    imu = sensorlogger.decode(body, phone_of(query, agent, False)).sensors["imu"]

    assert imu[["accel_z", "gyro_z"]].tolist() == [pytest.approx((G, 0.25))] * 4


def test_the_order_of_a_pushs_readings_changes_no_bit():
    drive = simulate_drive(1, 3).samples
    payload = phones.readings(drive["imu"], drive["gnss"][:1], "android", 3000)
    payload += held("gyroscope", 1.0, drive["imu"]["time_us"][5:6] + 3000)  # a repeated stamp

    first, second = (sensorlogger.decode(push(p), Phone()) for p in (payload, payload[::-1]))

    assert first.sensors["imu"].tobytes() == second.sensors["imu"].tobytes()


def test_a_gyro_reading_in_the_next_push_is_never_taken_for_zero():
    def rates(payload):
        return sensorlogger.decode(push(payload), Phone()).sensors["imu"]["gyro_z"].tolist()

    assert rates(held("totalacceleration", G) + held("gyroscope", 0.5, TIMES[:2])) == [0.5] * 4
    assert rates(held("totalacceleration", G, TIMES[:1])) == []
    assert rates(held("totalacceleration", G)) == [0.0] * 4


@pytest.mark.parametrize(
    ("given_values", "wanted"),
    [
        ({"speed": -1, "bearing": -1, "horizontalAccuracy": -1, "speedAccuracy": -1}, {}),
        ({"speed": 5, "bearing": -1}, {"ground_speed": 5}),
        ({"speed": -1, "bearing": 90}, {}),
        ({"speed": 0, "bearing": -1}, {"vel_north": 0, "vel_east": 0}),
        ({"speed": 5, "bearing": 270}, {"vel_north": 0, "vel_east": -5}),
        ({"altitude": 0, "verticalAccuracy": -1}, {}),
        ({"altitude": 60, "verticalAccuracy": -1}, {"height": 60}),
        ({"altitude": 60, "altitudeAboveMeanSeaLevel": 13}, {"height": 60}),
    ],
)
def test_what_a_phone_does_not_know_is_null(given_values, wanted):
    values = {"latitude": 48, "longitude": 11} | given_values
    body = push([{"name": "location", "time": START_US * 1000, "values": values}])

    fix = fix_of(sensorlogger.decode(body, Phone()))

    assert fix == pytest.approx({"time_us": START_US, "lat": 48, "lon": 11} | wanted)


@pytest.mark.parametrize(
    "payload",
    [[], [{"name": "test", "time": "now", "values": ["a"]}], held("gyroscope", 1.0, TIMES[:1])],
)
def test_a_push_with_nothing_of_use_is_no_error(payload):
    report = sensorlogger.decode(push(payload), Phone())

    assert (report.vehicle_id, report.sensors, len(report.notes)) == ("phone", {}, 1)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (push(held("accelerometer", 0.1) + held("gyroscope", 0.1)), "turn on Gravity"),
        (push(held("totalacceleration", None)), "not a number"),
        (push(held("totalacceleration", "up")), "not a push"),
        (push([{"name": "location", "time": 1, "values": {}}]), "latitude"),
        (b'{"deviceId": "a"}', "payload"),
        (b"", "not a push"),
    ],
)
def test_a_bad_push_is_refused_with_its_cause(body, words):
    with pytest.raises(Refusal, match=words):
        sensorlogger.decode(body, Phone())


@pytest.mark.parametrize(
    "stamp",
    [
        "1700000000",
        "1700000000.0",
        "1700000000000",
        "2023-11-14T22:13:20Z",
        "2023-11-14 22:13:20",
        "2023-11-14T23:13:20.000+0100",
        "2023-11-14T23:13:20.000 01:00",  # a plus that was not encoded
    ],
)
def test_osmands_stamps_are_one_instant(stamp):
    report = osmand.decode_fields({"deviceid": "7", "location": "48,11", "timestamp": stamp})

    assert (report.vehicle_id, fix_of(report)) == ("7", {"time_us": START_US, "lat": 48, "lon": 11})


def test_a_fix_without_a_stamp_gets_the_time_of_its_arrival():
    before, fix = time.time(), fix_of(osmand.decode_fields({"lat": "1", "lon": "2"}))

    assert before - 1e-3 <= fix["time_us"] / 1e6 <= time.time()


def test_the_forms_of_osmand_give_one_fix():
    knots, place = 10 * 3600 / 1852, {"latitude": 48, "longitude": 11, "altitude": 9, "accuracy": 6}
    fields = {"id": "7", "lat": "48", "lon": "11", "altitude": "9", "timestamp": "1700000000"}
    stamp = "2023-11-14T22:13:20.000+00:00"
    client = {"timestamp": stamp, "coords": place | {"speed": 10, "heading": 90}, "extras": {}}
    forwarded = place | {"fixTime": stamp, "speed": knots, "course": 90, "deviceId": 1}

    for report in (
        osmand.decode_fields(fields | {"speed": str(knots), "bearing": "90", "accuracy": "6"}),
        osmand.decode_fields(
            fields | {"speed": "36", "speedunit": "kmh", "heading": "90", "hdop": "2"}
        ),
        osmand.decode_json(json.dumps({"device_id": "7", "location": client}).encode()),
        osmand.decode_json(json.dumps({"device_id": 7, "location": [client]}).encode()),
        osmand.decode_json(
            json.dumps({"position": forwarded, "device": {"id": 1, "uniqueId": "7"}}).encode()
        ),
    ):
        assert report.vehicle_id == "7"
        assert fix_of(report) == pytest.approx(
            {"time_us": START_US, "lat": 48, "lon": 11, "height": 9, "horizontal_sigma": 6}
            | {"vel_north": 0, "vel_east": 10},
            rel=0,
            abs=1e-9,
        )


def test_a_fix_that_says_it_is_not_valid_gives_no_sample():
    stale = {"position": {"latitude": 1, "longitude": 2, "outdated": True}}

    assert not osmand.decode_fields({"lat": "1", "lon": "2", "valid": "false"}).sensors
    assert not osmand.decode_json(json.dumps(stale).encode()).sensors


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"lat": "1"}, "needs lat and lon"),
        ({"lat": "{0}", "lon": "2"}, "lat is not a number"),
        ({"lat": "1", "lon": "2", "timestamp": "noon"}, "timestamp"),
        ({"lat": "1", "lon": "2", "speedunit": "mph"}, "speedunit"),
    ],
)
def test_a_bad_fix_is_refused_with_its_cause(fields, words):
    with pytest.raises(Refusal, match=words):
        osmand.decode_fields(fields)


ODD = st.sampled_from([None, -1, 0, 1.5, 1e308, -1e308, 10**400, START_US * 1000, "nan", "inf", []])


@pytest.mark.filterwarnings("error")
@given(st.lists(ODD, min_size=5, max_size=5), st.sampled_from([*sensorlogger.VECTORS, "location"]))
def test_odd_values_give_samples_or_a_refusal(odd, name):
    names = ("x", "y", "z", "latitude", "longitude", "speed", "bearing", "heading", "lat", "lon")
    values = dict(zip(names, odd * 2, strict=True))
    for decode in (
        lambda: sensorlogger.decode(
            push([{"name": name, "time": odd[4], "values": values}] * 3 + held("gravity", 1)),
            Phone(),
        ),
        lambda: osmand.decode_json(
            json.dumps({"location": {"timestamp": odd[0], "coords": values}}).encode()
        ),
        lambda: osmand.decode_fields(
            {k: str(v) for k, v in (values | {"timestamp": odd[0]}).items()}
        ),
    ):
        try:
            report = decode()
        except Refusal:
            continue
        for sensor in report.sensors:
            assert not np.isinf(screened(report, sensor).tolist()).any()
