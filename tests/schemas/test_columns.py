"""No column of a fleet's export is misread or passed over in silence."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet import layout, sheets
from tests.harness.cluster import fleetfuse
from tests.harness.exports import START, STEP, fleet, read, run, track

G = 9.80665
SECONDS = START.timestamp() + np.arange(100) / 50
IMU = {"time": SECONDS, "acc_x": 0.1, "acc_y": 0.2, "acc_z": 9.8}
IMU |= {f"gyro_{axis} (rad/s)": 0.01 for axis in "xyz"}


@pytest.mark.parametrize(
    "header",
    ["device_id", "Device", "Unit", "asset_id", "Registration", "plate", "ident", "serial", "Kfz"],
)
def test_interleaved_vehicles_stay_apart_under_any_header(tmp_path, header):
    assert read(tmp_path, fleet(header, "abc")).ids == {"a": 12, "b": 12, "c": 12}


def test_a_convoy_is_parted_by_its_header_alone(tmp_path):
    assert read(tmp_path, fleet("Unit", "ab", apart=STEP)).ids == {"a": 12, "b": 12}


def test_an_export_sorted_by_vehicle_is_parted_by_its_jumps(tmp_path):
    rows = fleet("Kfz", "ab").sort("Kfz", "time").with_columns(mode=pl.int_range(24) % 2)
    result = read(tmp_path, rows)
    assert result.ids == {"a": 12, "b": 12}
    assert "'Kfz' is taken as the vehicle" in result.warned


def test_one_row_for_each_vehicle(tmp_path):
    assert read(tmp_path, fleet("plate", "abc").head(3)).ids == {"a": 1, "b": 1, "c": 1}


def test_vehicles_that_no_column_parts_are_refused_with_advice_that_works(tmp_path):
    rows = fleet("Kfz", "ab").drop("Kfz")
    with pytest.raises(InputError, match=r"jumps 23 time.*several vehicles.*--vehicle ID"):
        read(tmp_path, rows)
    assert not (tmp_path / "out").exists()
    assert read(tmp_path, rows, vehicle_id="one").ids == {"one": 24}


def test_the_flag_for_one_vehicle_does_not_merge_a_fleet(tmp_path):
    with pytest.raises(InputError, match="it has 2 vehicles, so leave out --vehicle"):
        read(tmp_path, fleet("vehicle", "ab"), vehicle_id="one")


def test_fixes_from_masts_are_not_a_second_vehicle(tmp_path):
    rows = fleet("provider", ["gps", "network"], apart=0.01)
    rows = rows.with_columns(accuracy=pl.when(provider="gps").then(5).otherwise(900))
    assert "vehicle_id" not in read(tmp_path, rows).gnss


@pytest.mark.parametrize("extra", [{"device_id": "A1"}, {"serial": range(12)}])
def test_one_device_or_a_row_number_names_no_vehicle(tmp_path, extra):
    assert "vehicle_id" not in read(tmp_path, track() | extra).gnss


def test_the_devices_of_one_vehicle_are_not_two_vehicles(tmp_path):
    result = read(tmp_path, track() | {"device": "gps"}, IMU | {"device": "imu"})
    assert ["vehicle_id" in table for table in result.tables.values()] == [False, False]


def test_a_file_for_each_device_gives_a_vehicle_each(tmp_path):
    logs = (track(lat=lat) | {"device": name} for lat, name in ((48, "a"), (49, "b")))
    assert read(tmp_path, *logs).ids == {"a": 12, "b": 12}


@pytest.mark.parametrize("names", [["#101", "102"], ["NA", "None", "null", "-"], ["%1", "//2"]])
def test_any_text_is_an_id(tmp_path, names):
    rows = fleet("vehicle", names).select("vehicle", "time", "lat", "lon").write_csv()
    result = read(tmp_path, rows + "# exported at 10:00, by a, b, c\n")
    assert result.ids == dict.fromkeys(names, 12)
    assert "1 row(s) left out: a comment" in result.said


def test_rows_that_name_no_vehicle_are_counted(tmp_path):
    result = read(tmp_path, fleet("vehicle", ["a", "b", ""]))
    assert result.ids == {"a": 12, "b": 12}
    assert "12 row(s) name no vehicle" in result.warned


@pytest.mark.parametrize(
    "row",
    [
        "lat,N/S,lon,E/W\n33.45,S,70.66,W",
        "lat,lon,LatRef,LonRef\n33.45,70.66,South,West",
        "lat,lon,hemisphere_lon,hemisphere_lat\n33.45,70.66,W,S",
        "lat,a,lon,b\n-33.45,s,70.66,w",
        "lat,lon\n33.45S,70.66W",
        "lat,lon\nS 33.45°,W 70.66°",
        "lat,lon\n33°27'00.0″S,70°39'36″W",
        "lat,lon\n33 27.0 S,-70 39.6",
    ],
)
def test_hemispheres(tmp_path, row):
    headers, cells = row.split("\n")
    gnss = read(tmp_path, f"time,{headers}\n{START},{cells}\n").gnss
    assert gnss.row(0)[1:3] == pytest.approx((-33.45, -70.66))


def test_a_longitude_under_the_header_of_a_latitude_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2: lat is '70.66W'"):
        read(tmp_path, f"time,lat,lon\n{START},70.66W,33.45S\n")


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("valid", "true", "False"),
        ("GPS Status", "A", "V"),
        ("fix_type", "3", "0"),
        ("field.status.status", "0", "-1"),
    ],
)
def test_fixes_flagged_invalid_are_counted_and_can_be_kept(tmp_path, header, good, bad):
    log = track() | {header: [good] * 8 + [bad] * 4}
    result = read(tmp_path, log)
    assert result.gnss.height == 8
    assert f"4 row(s) left out: a fix that {header!r} calls invalid" in result.said
    assert read(tmp_path, log, dropped=[header]).gnss.height == 12


@pytest.mark.parametrize(
    ("header", "cell", "look"),
    [
        ("driver_id", "7", "a vehicle's id"),
        ("uploaded_at", "2025", "a time"),
        ("status", "0", "a validity flag"),
        ("hemisphere", "NE", "a hemisphere"),
        ("yaw_rate", "0.1", "a sensor"),
        ("direction", "NNE", "a sensor"),
    ],
)
def test_an_unused_column_is_listed_and_warned_of_until_it_is_dropped(tmp_path, header, cell, look):
    log = track() | {header: cell, "battery": 90}
    result = read(tmp_path, log)
    assert result.gnss.height == 12
    assert f"not used: {header}, battery" in result.said
    assert f"looks like {look}: {header};" in result.warned
    assert read(tmp_path, log, dropped=[header]).warned == ""


@pytest.mark.parametrize("flag", ["--column=vehicle_id=devce", "--drop=devce"])
def test_a_flag_that_names_no_column_lists_the_headers(tmp_path, flag):
    fleet("device", "ab").write_csv(tmp_path / "log.csv")
    done = fleetfuse("convert", tmp_path / "log.csv", "--out", tmp_path / "out", flag, check=False)
    assert done.returncode == 2
    assert "no column has that header; the logs have time, lat, lon, device" in done.stderr


@pytest.mark.parametrize(
    ("columns", "height", "is_warned"),
    [
        ({"Altitude (ft MSL)": 1000}, 304.8, True),
        ({"alt_msl_ft": 1000, "geoid_sep": 47}, 351.8, False),
        ({"altitude": 500, "Geoid separation (m)": [None] * 2 + [47] * 4 + [None] * 6}, 547, False),
        ({"hMSL": 500, "height": 547}, 547, False),
        ({"altitude": 500, "Ellipsoid height": 547}, 547, False),
        ({"Altitude (WGS84)": 547, "geoid": 47}, 547, False),
        ({"altitude": "1,640 ft"}, 499.872, False),
    ],
)
def test_heights_end_on_the_ellipsoid_or_are_warned_of(tmp_path, columns, height, is_warned):
    result = read(tmp_path, track() | columns)
    assert result.gnss["height"].to_list() == pytest.approx([height] * 12)
    assert ("above sea level" in result.warned) == is_warned


def test_heights_above_sea_level_make_no_step_against_another_log(tmp_path):
    later = track(lat=48.001, start=START + timedelta(seconds=20)) | {"elevation": 500}
    result = read(tmp_path, track() | {"height": 547}, later)
    assert result.gnss["height"].to_list() == [547] * 12 + [None] * 12
    assert "they are left out" in result.warned


@pytest.mark.parametrize(
    ("speed", "seconds"), [(36, 1), (36, 30), ("36 km/h", 1), ("19.44kn", 600), (22.37, 2)]
)
def test_a_speed_is_read_in_the_unit_that_its_cells_or_the_positions_show(tmp_path, speed, seconds):
    gnss = read(tmp_path, track(seconds=seconds) | {"speed": speed}).gnss
    assert gnss["ground_speed"].to_list() == pytest.approx([10] * 12, abs=0.01)


def test_words_among_optional_numbers_are_counted(tmp_path):
    result = read(tmp_path, track() | {"speed (m/s)": ["10"] * 10 + ["parked"] * 2})
    assert result.gnss["ground_speed"].to_list() == [10] * 10 + [None] * 2
    assert "2 cell(s) of 'speed (m/s)' are not numbers" in result.warned


def test_a_course_that_the_positions_contradict_is_named(tmp_path):
    result = read(tmp_path, track() | {"speed (m/s)": 10, "course": 90})
    assert "the course is 90° from that of the positions" in result.warned


@pytest.mark.parametrize("delimiter", [",", ", ", "\t"])
def test_words_in_titles_and_headers_are_not_columns(tmp_path, delimiter):
    title = "Fleet speed report by vehicle device date time\n24.03.2025 to 25.03.2025\n"
    rows = pl.DataFrame(track()).rename({"time": "Date Time"}).write_csv()
    assert read(tmp_path, title + rows.replace(",", delimiter)).gnss.height == 12


def test_rows_of_units_and_of_sources_below_the_headers(tmp_path):
    rows = pl.DataFrame(track() | {"gps": 36, "obd": 37.8}).write_csv(include_header=False)
    top = "A lap\n\ntime,lat,lon,speed,speed\n,deg,deg,km/h,km/h\n,1: gps,1: gps,1: gps,2: obd\n"
    result = read(tmp_path, top + rows)
    assert result.gnss["ground_speed"].to_list() == pytest.approx([10] * 12)
    assert result.tables["speed"]["speed"].to_list() == pytest.approx([10.5] * 12)


@pytest.mark.parametrize("nothing", [0.0, None])
def test_an_imu_is_kept_when_its_receiver_never_had_a_fix(tmp_path, nothing):
    result = read(tmp_path, IMU | {"lat": nothing, "lon": nothing})
    assert {name: table.height for name, table in result.tables.items()} == {"imu": 100}
    assert "there is no fix" in result.warned


def test_the_fixes_beside_an_acceleration_without_gravity_are_kept(tmp_path):
    result = read(
        tmp_path,
        IMU | {"acc_z": 0.1 * (-1) ** np.arange(100), "acc_y": 0, "acc_x": 0, "lat": 48, "lon": 11},
    )
    assert list(result.tables) == ["gnss"]
    assert "gravity has been removed" in result.warned


@pytest.mark.parametrize(
    "force",
    [
        {"accelerometerAcceleration": (0.1, 0, -1)},
        {"motionUserAcceleration": (0.1, 0, 0), "motionGravity": (0, 0, -1)},
    ],
)
def test_an_iphone_gives_its_force_with_the_right_sign_and_no_heading(tmp_path, force):
    log = {"loggingTime": SECONDS, "locationLatitude": 48.0, "locationLongitude": 11.0}
    log |= {"locationCourse": 0, "locationTrueHeading": 313, "locationMagneticHeading": 310}
    for name, values in (force | {"gyroRotation": (0.01, 0, 0)}).items():
        log |= {name + axis: value for axis, value in zip("XYZ", values, strict=True)}
    result = read(tmp_path, log | {"locationSpeed": 0})
    assert result.tables["imu"].row(0)[1:5] == pytest.approx((-0.1 * G, 0, G, 0.01))
    assert result.gnss["heading"].count() == 0


@pytest.mark.parametrize(
    ("platform", "standard", "sign"), [("android", "", 1), ("ios", "false", -1), ("ios", "true", 1)]
)
def test_gravity_from_a_log_of_its_own_is_added(tmp_path, platform, standard, sign):
    # A steady 0.196 m/s² at 50 Hz is as much as gravity's increments would be.
    for name, z, late in (
        ("Accelerometer", 0.196, 0),
        ("Gravity", 9.8, 0.004),
        ("Gyroscope", 1, 0),
    ):
        columns = {"time": SECONDS + late, "z": z, "y": 0, "x": 0}
        pl.DataFrame(columns).write_csv(tmp_path / f"{name}.csv")
    about = f"version,device name,platform,standardisation\n3,phone,{platform},{standard}\n"
    (tmp_path / "Metadata.csv").write_text(about)
    imu = run(tmp_path / "out", tmp_path).tables["imu"]
    assert imu["accel_z"].to_list() == pytest.approx([sign * 9.996] * 100)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("a," * layout.MOST_COLUMNS, "5003 columns, and the limit is 5000"),
        ("a" * sheets.MOST_HEADER_CHARACTERS + ",", "headers are limited to 250000"),
        ("a" * sheets.MOST_LINE_CHARACTERS + ",", "over the limit of 1000000"),
    ],
    ids=["columns", "header", "line"],
)
def test_a_table_past_a_limit_is_refused(tmp_path, header, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, f"{header}time,lat,lon\n")


@pytest.mark.parametrize("header", ["^.*$", "*", "_row", "", "time"])
def test_any_header_is_only_a_name(tmp_path, header):
    assert read(tmp_path, f"time,lat,lon,{header}\n{START},48,11,x\n").gnss.height == 1


def test_fixes_that_name_their_device_and_platform_are_no_phones_metadata(tmp_path):
    assert read(tmp_path, track() | {"device name": "van", "platform": "ios"}).gnss.height == 12


def test_headers_in_another_language_are_listed_and_can_be_named(tmp_path):
    log = f"Fahrzeug;Zeit;Breite;Länge\nM-AB 1;{START};48,5;11,5\n"
    with pytest.raises(InputError, match="it has Fahrzeug, Zeit, Breite, Länge"):
        read(tmp_path, log)
    columns = {"time": "zeit", "lat": "Breite", "lon": "Länge"}
    assert read(tmp_path, log, columns=columns).gnss.row(0)[:3] == (START, 48.5, 11.5)


@pytest.mark.slow
def test_a_table_at_the_limit_is_read(tmp_path):
    signals = {f"signal{n}": 1 for n in range(layout.MOST_COLUMNS - 3)}
    assert read(tmp_path, signals | track()).gnss.height == 12
