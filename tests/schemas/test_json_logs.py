"""JSON Lines, JSON arrays and gpsd's reports."""

import gzip
import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import formats, json_logs, json_records
from fleetfuse.schemas.logs.sheet import sheets
from tests.harness.devices import convert
from tests.harness.recorded import FORMATS, needs_formats

START = 1741082400
FIXES = [{"time": START + n, "position": {"lat": 48 + n / 1e4, "lon": 11.5}} for n in range(12)]
IMU = [
    {"time": START + n / 8, "accel": [0.25, 0.5, 9.75], "gyro": [0, 0, n / 1e3]} for n in range(90)
]


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def read(folder, content, encoding="utf-8"):
    text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    (folder / "a.json").write_bytes(text.encode(encoding))
    return convert(folder / "out", folder / "a.json")[0]


def assert_are_the_fixes(gnss):
    assert gnss["time"].dt.epoch("s").to_list() == [fix["time"] for fix in FIXES]
    assert gnss["lat"].to_list() == [fix["position"]["lat"] for fix in FIXES]


LAYOUTS = {
    "lines": lines(FIXES),
    "lines with comments": f"# export\n{lines(FIXES[:5])}\n// more\n{lines(FIXES[5:])}",
    "lines with commas": lines(FIXES).replace("\n", ",\n"),
    "array": json.dumps(FIXES),
    "pretty array": json.dumps(FIXES, indent=2),
    "arrays appended": json.dumps(FIXES[:5]) + "\n" + json.dumps(FIXES[5:]),
    "pretty objects": "\n".join(json.dumps(fix, indent=2) for fix in FIXES),
    "under a key": json.dumps({"count": 12e0, "time": 5, "tags": ["a"], "data": FIXES}),
    "under two keys": json.dumps({"result": {"data": FIXES, "next": None}}, indent="\t"),
    "pages": lines([{"page": 1, "data": FIXES[:5]}, {"page": 2, "data": FIXES[5:]}]),
    "with lists": lines(fix | {"satellites": [{"prn": 5, "elevation": 30}]} for fix in FIXES),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n")]
)
def test_each_layout_gives_the_same_fixes(tmp_path, layout, encoding, end):
    assert_are_the_fixes(read(tmp_path, LAYOUTS[layout].replace("\n", end), encoding)["gnss"])


@pytest.mark.parametrize("size", range(1, 12))
def test_a_value_may_be_cut_anywhere_by_a_read(tmp_path, monkeypatch, size):
    monkeypatch.setattr(json_records, "READ_CHARACTERS", size)
    document = {"a": -12.5e-7, "b": 'ü"]😀', "c": [1e22, True, None, 123456], "d": [{"e": [1.5]}]}
    (tmp_path / "a.json").write_text(text := json.dumps(document))
    values = [item.value for item in json_records.items(tmp_path / "a.json", text)]
    assert values == [document["a"], document["b"], *document["c"], *document["d"]]


def test_a_gzipped_array_is_read(tmp_path):
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(LAYOUTS["array"].encode()))
    assert_are_the_fixes(convert(tmp_path / "out", tmp_path / "a.json.gz")[0]["gnss"])


@needs_formats
def test_the_troublesome_array(tmp_path):
    tables, _ = convert(tmp_path, FORMATS / "troubles/json-array/a.json")
    assert {name: len(rows) for name, rows in tables.items()} == {"imu": 75, "gnss": 3}


def test_each_array_of_an_object_is_read_with_the_id_beside_it(tmp_path):
    tables = read(tmp_path, {"imu": IMU, "gps": FIXES, "vehicle_id": "Müller 1"})
    assert_are_the_fixes(tables["gnss"])
    assert tables["imu"]["gyro_z"][-1] == pytest.approx(0.089)
    assert {*tables["imu"]["vehicle_id"], *tables["gnss"]["vehicle_id"]} == {"Müller 1"}


@pytest.mark.parametrize("keyed", [False, True])
def test_vehicles_may_each_hold_their_samples(tmp_path, keyed):
    vans = [{"vehicle_id": name, "points": FIXES} for name in "ab"]
    gnss = read(tmp_path, {"vans": dict(enumerate(vans))} if keyed else vans)["gnss"]
    for name in "ab":
        assert_are_the_fixes(gnss.filter(vehicle_id=name))


def test_a_key_sensor_says_what_x_y_and_z_are(tmp_path):
    records = [
        {"sensor": sensor, "time": row["time"], **dict(zip("xyz", row[key], strict=True))}
        for row in IMU
        for sensor, key in (("Accelerometer", "accel"), ("Gyroscope", "gyro"))
    ]
    assert_frame_equal(read(tmp_path, records)["imu"], read(tmp_path, IMU)["imu"])


def test_records_on_one_line_are_not_paired_as_if_they_were_one_row(tmp_path):
    records = [{"time": row["time"], "accel": row["accel"]} for row in IMU]
    records += [{"time": row["time"], "gyro": row["gyro"]} for row in reversed(IMU)]
    assert_frame_equal(read(tmp_path, records)["imu"], read(tmp_path, IMU)["imu"])


def test_a_key_that_first_comes_late_is_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "BATCH_ROWS", 50)
    monkeypatch.setattr(sheets, "BATCH_CHARACTERS", 1000)
    assert_are_the_fixes(read(tmp_path, lines(IMU + FIXES))["gnss"])


@pytest.mark.parametrize("write", [lines, json.dumps])
def test_nan_is_a_missing_value(tmp_path, write):
    records = [fix | {"height": 500 if n else float("nan")} for n, fix in enumerate(FIXES)]
    assert read(tmp_path, write(records))["gnss"]["height"].to_list() == [None] + [500] * 11


@pytest.mark.parametrize("key", ["^.*$", "*", ""])
def test_any_text_may_be_a_key(tmp_path, key):
    assert_are_the_fixes(read(tmp_path, [fix | {key: 1} for fix in FIXES])["gnss"])
    assert_are_the_fixes(read(tmp_path, {key: 1, "data": FIXES})["gnss"])


def test_a_header_in_brackets_is_no_json(tmp_path):
    rows = "".join(f"{START + n},48,11.5\n" for n in range(5))
    assert len(read(tmp_path, "[Export]\ntime,lat,lon\n" + rows)["gnss"]) == 5


DEEP = json_records.MOST_DEPTH + 1
BAD = [
    (LAYOUTS["pretty array"][:-40], "line 8.: not valid JSON"),
    (LAYOUTS["array"][:-1], "cut short"),
    (LAYOUTS["pretty array"].replace("11.5", "11,5", 1), "line 6: not valid JSON"),
    (LAYOUTS["array"].replace("}, {", "} {"), "expecting ','"),
    (LAYOUTS["lines"] + '{"time": 1', "line 13: not one whole JSON object"),
    (LAYOUTS["lines"] + "[1]", "line 13: not one whole JSON object"),
    ("\n", "the file is empty"),
    ("[[1741082400, 48, 11]]", "is no object"),
    ('{"time": [1, 2, 3, 4], "lat": [1, 2, 3, 4]}', "none of objects"),
    ('[{"lat": "\\ud800"}]', "half of a character"),
    ('{"\\ud800": 1, "data": [{"lat": 1}]}', "half of a character"),
    ('[{"lat": ' + "1" * 5000 + "}]", "too many digits"),
    ("[" * 100_000, "nested over"),
    ('{"a":' * DEEP + "1" + "}" * DEEP, "nested over"),
    ("[" + '{"a":' * DEEP + "1" + "}" * DEEP + "]", "nested over"),
    ('{}\n{"a":' + "[" * DEEP + "]" * DEEP + "}", "nested over"),
    ('[{"' + "k" * 2000 + '": 1}]', "a key has over"),
    ('{"' + "k" * 2000 + '": 1}', "a key has over"),
    (json.dumps([{"a": "x" * json_records.MOST_RECORD_CHARACTERS}]), "one element has over"),
    (json.dumps([dict.fromkeys(range(sheets.MOST_COLUMNS + 1))]), "columns"),
    (json.dumps(dict.fromkeys(range(sheets.MOST_COLUMNS + 1))), "columns"),
    (lines({n: 1} for n in range(sheets.MOST_COLUMNS + 1)), "columns"),
    (json.dumps({n: [{}] for n in range(json_logs.MOST_TABLES + 1)}), "arrays or sensors"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_json_that_cannot_be_read_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def tpv(second, **fields):
    time, lat = f"2025-03-04T10:00:{second:02}.000Z", 48 + second * 9e-5
    report = {"class": "TPV", "device": "/dev/ttyACM0", "mode": 3, "time": time}
    return report | {"lat": lat, "lon": 11.5} | fields


def read_gpsd(folder, reports):
    return read(folder, lines([{"class": "VERSION", "release": "3.25"}, *reports]))


@pytest.mark.parametrize(
    ("fields", "right"),
    [
        ({"altHAE": 547.5, "altMSL": 500, "alt": 500}, {"height": 547.5}),
        ({"altMSL": 500, "geoidSep": 47.5}, {"height": 547.5}),
        ({"alt": 500, "geoidSep": 47.5}, {"height": 547.5}),
        ({"mode": 2, "altHAE": 547.5, "epv": 9}, {"height": None, "vertical_sigma": None}),
        ({"epx": 1.96, "epy": 13.72, "eph": 99}, {"horizontal_sigma": 5}),
        ({"eph": 4.896, "epv": 5.88}, {"horizontal_sigma": 2, "vertical_sigma": 3}),
        ({"speed": 10, "track": 0, "eps": 30}, {"vel_north": 10, "speed_sigma": None}),
        ({"velN": 10, "velE": 0.5, "velD": -0.25}, {"vel_east": 0.5, "vel_down": -0.25}),
        ({"class": "tpv ", "mode": "3", "altHAE": "547.5"}, {"height": 547.5}),
        ({"speed": 10}, {"ground_speed": 10, "vel_north": None}),
    ],
)
def test_a_tpv_gives_a_fix(tmp_path, fields, right):
    gnss = read_gpsd(tmp_path, [tpv(n, **fields) for n in range(10)])["gnss"]
    assert len(gnss) == 10
    assert gnss.select(list(right)).row(0, named=True) == pytest.approx(right, abs=1e-6)


def test_an_altitude_without_a_separation_causes_no_step(tmp_path):
    reports = [tpv(n, altMSL=500, **({"geoidSep": 47.5} if n % 2 else {})) for n in range(10)]
    assert set(read_gpsd(tmp_path, reports)["gnss"]["height"]) == {None, 547.5}


def test_the_reports_of_one_epoch_are_merged(tmp_path):
    reports = []
    for n in range(10):
        noise = tpv(n, **{"class": "GST"}, lat=1.0, lon=7.0, alt=4.0)
        reports += [tpv(n, mode=2, speed=10, track=0), noise, tpv(n, altHAE=547.5, eph=30)]
    gnss = read_gpsd(tmp_path, reports)["gnss"]
    assert gnss["lat"].to_list() == [tpv(n)["lat"] for n in range(10)]
    values = gnss["height", "vel_north", "horizontal_sigma", "vertical_sigma"].unique().rows()
    assert values == [(547.5, 10, 5, 4)]


def test_reports_that_are_no_fix_are_counted_and_other_classes_named(tmp_path):
    reports = [{"class": "TPV", "mode": 1}, tpv(0, mode=1), tpv(1, status=5), {"class": "SKY"}]
    reports += [tpv(2, status=2, ept=0.005), tpv(3), tpv(4, time=None), tpv(5, **{"class": 0})]
    assert len(read_gpsd(tmp_path, reports)["gnss"]) == 2
    (sheet,) = formats.sheets_of(tmp_path / "a.json", Hints())
    assert sheet.left_out == {
        "no fix": 2,
        "dead reckoning": 1,
        "no time": 1,
        "not of the class TPV": 1,
    }
    assert set(sheet.unused) == {"class VERSION", "class SKY", "TPV's ept"}
    with pytest.raises(InputError, match=r"no fix \(no fix: 2"):
        read_gpsd(tmp_path, reports[:2])


def test_an_altitude_alone_is_known_to_be_above_sea_level(tmp_path):
    (tmp_path / "a.json").write_text(lines(tpv(n, alt=500) for n in range(10)))
    assert "sea level" in convert(tmp_path / "out", tmp_path / "a.json")[1]


def test_an_id_that_a_collector_added_keeps_vehicles_apart(tmp_path):
    gnss = read_gpsd(tmp_path, [tpv(n, vehicle_id=name) for n in range(5) for name in "ab"])["gnss"]
    assert sorted(gnss["vehicle_id"]) == list("aaaaabbbbb")


def test_a_key_class_alone_does_not_make_a_log_gpsds(tmp_path):
    assert len(read(tmp_path, lines({"class": "IMU"} | row for row in IMU))["imu"]) == len(IMU)


def test_two_receivers_are_not_mixed(tmp_path):
    reports = [tpv(n, **other) for n in range(10) for other in ({}, {"device": "b", "lon": 11.6})]
    assert read_gpsd(tmp_path, reports[:-1])["gnss"]["lon"].to_list() == [11.5] * 10


def test_an_imu_is_read_only_where_each_sample_has_its_time(tmp_path):
    values = {"acc_x": 0, "acc_y": 0.5, "acc_z": 9.75, "gyro_x": 0, "gyro_y": 0, "gyro_z": 1.8}
    samples = [{"class": "IMU", "time": f"2025-03-04T10:00:00.{n:02}Z"} | values for n in range(99)]
    imu = read_gpsd(tmp_path, [tpv(0), *samples])["imu"]
    assert (len(imu), imu.select(pl.col("gyro_z").mean()).item()) == pytest.approx((99, 0.0314159))
    tagged = [sample | {"timeTag": 5} for sample in samples]
    assert list(read_gpsd(tmp_path, [tpv(0), *tagged])) == ["gnss"]
