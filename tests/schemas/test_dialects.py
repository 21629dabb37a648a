"""One fleet's drive, in random dialects, gives the tables of the clean file or a clear message."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas.errors import InputError
from tests.harness.driving import town
from tests.harness.exports import advised_formats, run

ZONE = "America/Santiago"
STARTS = [datetime(2025, 3, 4, 23, 59, tzinfo=UTC), datetime(2025, 4, 6, 2, 59, 30, tzinfo=UTC)]
IDS = ["vehicle", "Device ID", "unit", "Registration", "IMEI", "Fahrzeug", "名前"]
NAMES = [("van-1", "van-2"), ("#1", "NA"), ("007", "7"), ("Lü 1", 'a,"b;')]
CALENDARS = ["%F %T", "%d.%m.%Y %T", "%d/%m/%y %T", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %T"]
EXTRAS = {"Battery (%)": 87, "Driver": "x, y", "Satellites": 9, "Ignition": "on", "Notes": ""}
G = 9.80665


@pytest.fixture(scope="module")
def rows():
    """A row a second for each of two vehicles, in the south-west, with every sensor."""
    frames = []
    for vehicle in range(2):
        samples = simulate_drive(vehicle, 70, route=town(), imu_hz=50, tunnels=False).samples
        gnss, imu = (pl.DataFrame(samples[name]) for name in ("gnss", "imu"))
        north, east = pl.col("vel_north"), pl.col("vel_east")
        narrowing = np.cos(np.radians(gnss["lat"][0])) / np.cos(np.radians(33.45))
        frames.append(
            gnss.join_asof(imu, on="time_us", strategy="nearest").select(
                "height",
                "^(accel|gyro)_.$",
                vehicle=vehicle,
                second=pl.int_range(pl.len()),
                lat=pl.col("lat") - pl.col("lat").first() - 33.45 - vehicle / 10,
                lon=(pl.col("lon") - pl.col("lon").first()) * narrowing - 70.66,
                speed=(north**2 + east**2).sqrt(),
                course=pl.arctan2(east, north).degrees() % 360,
            )
        )
    return pl.concat(frames)


def header(draw, names, unit=""):
    name = draw.choice(names)
    return draw.choice([f"{name} ({unit})", f"{name}[{unit}]"]) if unit else name


def time_columns(draw, stamps):
    """The columns, and the flags that a user would know to give."""
    name, form = draw.choice(["time", "Timestamp", "GPS Time", "DateTime"]), draw.choice(CALENDARS)
    local = [time.astimezone(ZoneInfo(ZONE)) for time in stamps]
    fixed = [time.astimezone(timezone(timedelta(hours=5.5))) for time in stamps]
    day, of_day = form.split(" ", 1)
    return draw.choice(
        [
            ({name: [round(time.timestamp() * 1000) for time in stamps]}, {}),
            ({name: [time.isoformat() for time in local]}, {}),
            ({name: [time.timestamp() / 86_400 + 25_569 for time in stamps]}, {}),
            ({f"{name} (UTC+05:30)": [time.strftime(form) for time in fixed]}, {}),
            ({name: [time.strftime(form) for time in local]}, {"time_zone": ZONE}),
            (
                {
                    "Date": [time.strftime(day) for time in stamps],
                    "Time": [time.strftime(of_day) for time in stamps],
                },
                {},
            ),
        ]
    )


def place_columns(draw, rows):
    lat, lon = header(draw, ["lat", "Latitude", "GPS_Lat"]), header(draw, ["lng", "Longitude"])
    south, west = -rows["lat"], -rows["lon"]
    unit, factor = draw.choice([("m", 1), ("ft", 1 / 0.3048)])
    sea = {header(draw, ["Altitude"], f"{unit} MSL"): (rows["height"] - 25) * factor, "geoid": 25}
    return draw.choice(
        [
            {lat: -south, lon: -west},
            {lat: south, "N/S": "S", lon: west, "E/W": "W"},
            {lat: [f"{x:.9f}°S" for x in south], lon: [f"W{x:.9f}" for x in west]},
        ]
    ) | draw.choice([{header(draw, ["height", "alt"], unit): rows["height"] * factor}, sea])


def motion_columns(draw, rows):
    unit, factor = draw.choice([("m/s", 1), ("km/h", 3.6), ("mph", 1 / 0.44704)])
    speed = rows["speed"] * factor
    columns = draw.choice(
        [
            {header(draw, ["Speed", "GPS speed"], unit): speed},
            {"speed": speed},
            {"speed": [f"{each:.6f} {unit}" for each in speed]},
        ]
    )
    columns[draw.choice(["course", "Bearing (°)", "heading"])] = rows["course"]
    for sensor, names, units in (
        ("accel", ["acc_{}", "Accelerometer {}", "a{}"], [("m/s²", 1), ("g", 1 / G), ("", 1 / G)]),
        ("gyro", ["gyro_{}", "Gyroscope {}", "g{}"], [("rad/s", 1), ("°/s", 180 / np.pi)]),
    ):
        unit, factor = draw.choice(units)
        name = header(draw, names, unit)
        columns |= {name.format(a): rows[f"{sensor}_{a}"].cast(float) * factor for a in "xyz"}
    return columns


def saved(draw, frame):
    delimiter, text = draw.choice(",;\t|"), io.StringIO()
    point = draw.choice(".,") if delimiter != "," else "."
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = draw.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([["Positions report"], []] * draw.randrange(2))
    writer.writerow(draw.choice([frame.columns, [name.upper() for name in frame.columns]]))
    for row in frame.rows():
        writer.writerow(f"{x:.10f}".replace(".", point) if type(x) is float else x for x in row)
    return text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))


def readings(path, hints):
    """One, or else one for each format that the refusal advises."""
    try:
        return [run(path.parent / "out", path, **hints)]
    except InputError as error:
        forms = advised_formats(error)
    return [run(path.parent / "out", path, time_format=form, **hints) for form in forms]


def is_same(got, right):
    got, right = (table.sort("vehicle_id", "time") for table in (got, right))
    if got.schema != right.schema or not got["vehicle_id", "time"].equals(
        right["vehicle_id", "time"]
    ):
        return False
    values = (table.drop("vehicle_id", "time").to_numpy() for table in (got, right))
    return np.allclose(*values, rtol=0, atol=1e-5, equal_nan=True)


def check(folder, rows, seed):
    draw = random.Random(seed)
    rows = rows.sort(draw.choice([["second", "vehicle"], ["vehicle", "second"]]))
    start, names = draw.choice(STARTS), draw.choice(NAMES)
    stamps = [start + timedelta(seconds=second) for second in rows["second"]]
    ids = [names[vehicle] for vehicle in rows["vehicle"]]
    clean = rows.drop("vehicle", "second").with_columns(
        vehicle_id=pl.Series(ids), time=pl.Series(stamps)
    )
    clean.rename(lambda name: f"{name} (rad/s)" if "gyro" in name else name).write_csv(
        folder / "clean.csv"
    )
    right = run(folder / "right", folder / "clean.csv").tables

    times, hints = time_columns(draw, stamps)
    groups = [{draw.choice(IDS): ids}, times, place_columns(draw, rows), motion_columns(draw, rows)]
    groups += [{name: value} for name, value in EXTRAS.items() if draw.random() < 0.4]
    draw.shuffle(groups)
    frame = pl.DataFrame({name: column for group in groups for name, column in group.items()})
    (folder / "log.csv").write_bytes(saved(draw, frame))

    results = readings(folder / "log.csv", hints)
    assert any(all(is_same(each.tables[n], right[n]) for n in right) for each in results), seed
    assert [len(table) for table in right.values()] == [len(rows)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_a_dialect(tmp_path, rows, seed):
    check(tmp_path, rows, seed)


@pytest.mark.soak
def test_a_thousand_dialects(tmp_path, rows):
    for seed in range(1000):
        check(tmp_path, rows, seed)
