"""The recorded tables that were once misread or refused, each against its right result."""

from datetime import UTC, datetime

import pytest

from fleetfuse.schemas.errors import InputError
from tests.harness.exports import advised_formats, run
from tests.harness.recorded import FORMATS, needs_formats

pytestmark = needs_formats
TROUBLES = FORMATS / "troubles"


def at(day, hour):
    return datetime(2025, 3, day, hour, tzinfo=UTC)


@pytest.mark.parametrize(
    ("name", "table", "rows", "first"),
    [
        ("fleet-merged/a.csv", "gnss", 36, {"vehicle_id": "VAN-01"}),
        ("hash-id-rows-dropped/a.csv", "gnss", 36, {"vehicle_id": "#101"}),
        ("unclear-messages/b.csv", "gnss", 36, {"vehicle_id": "NA"}),
        ("imu-dropped-silently/a.csv", "imu", 150, {"accel_z": 11.1696}),
        ("imu-dropped-silently/a.csv", "gnss", 3, {"heading": None}),
        ("hemisphere-column/a.csv", "gnss", 12, {"lat": -33.45, "lon": -70.66}),
        ("zone-in-header/a.csv", "gnss", 12, {"time": at(4, 8)}),
        ("wrong-time-column/a.csv", "gnss", 12, {"time": at(4, 10)}),
        ("numeric-calendar-time/a.csv", "gnss", 12, {"time": at(4, 10)}),
        ("numeric-calendar-time/c.csv", "gnss", 12, {"time": at(24, 14)}),
        ("csv-invalid-fix-kept/a.csv", "gnss", 6, {"lat": 48}),
        ("unknown-length-unit/a.csv", "gnss", 12, {"height": 499.872}),
        ("speed-without-course/a.csv", "gnss", 12, {"ground_speed": 10}),
        ("two-digit-year/a.csv", "gnss", 12, {"time": at(24, 14)}),
        *((f"other-date-forms/{x}.csv", "gnss", 12, {"time": at(24, 14)}) for x in "acd"),
        ("text-in-optional-column/a.csv", "gnss", 12, {"ground_speed": 10}),
        ("text-in-optional-column/c.csv", "gnss", 12, {"lat": -33.45, "lon": -70.66}),
        ("text-in-optional-column/d.csv", "gnss", 12, {"vel_north": 10}),
        ("three-header-rows/a.csv", "gnss", 12, {"vel_north": 10}),
        ("three-header-rows/a.csv", "speed", 12, {"speed": 10.1}),
        ("empty-gnss-columns/a.csv", "imu", 100, {"accel_z": 9.8}),
        ("accelerometer-only/a.csv", "imu", 100, {"gyro_z": 0}),
        ("sensorlogger-gravity/a", "imu", 200, {"accel_z": 9.9137}),
    ],
)
def test_a_troublesome_table(tmp_path, name, table, rows, first):
    got = run(tmp_path, TROUBLES / name).tables[table]
    assert got.height == rows
    for column, right in first.items():
        assert got[column][0] == (right if column == "time" else pytest.approx(right, abs=1e-3))
    assert "vehicle_id" not in first or got["vehicle_id"].n_unique() == 3


def test_the_end_of_summer_time(tmp_path):
    times = run(tmp_path, TROUBLES / "dst-fall-back/a.csv", time_zone="Europe/Berlin").gnss["time"]
    assert [f"{times[n]:%T}" for n in (0, -1)] == ["00:59:54", "01:00:05"]


def test_the_advice_for_a_doubtful_date_works(tmp_path):
    with pytest.raises(InputError) as refusal:
        run(tmp_path, path := TROUBLES / "two-digit-year/c.csv")
    form = advised_formats(refusal.value)[0]
    assert run(tmp_path, path, time_format=form).gnss["time"][0] == at(4, 10)


@pytest.mark.parametrize(("name", "role"), [("a", "vehicle_id"), ("b", "time")])
def test_a_mistyped_flag(tmp_path, name, role):
    with pytest.raises(InputError, match=r"no column has that header; the logs have .*timestamp"):
        run(tmp_path, TROUBLES / f"column-flag-typo/{name}.csv", columns={role: "mistyped"})
