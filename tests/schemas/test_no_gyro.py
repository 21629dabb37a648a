"""An accelerometer with no gyro, on every way in."""

import json
import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.vehicle.correction import corrected
from fleetfuse.schemas import protobuf
from fleetfuse.schemas.dataframes import conform, to_samples
from fleetfuse.schemas.errors import InputError, Refusal
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.messages import decode, encode
from fleetfuse.schemas.tables import GNSS, GYRO, IMU
from fleetfuse.streams.imu.recording import Recording
from tests.harness.cluster import fleetfuse
from tests.harness.devices import convert
from tests.harness.loopback import START_MS, start_worker
from tests.harness.stores import read

SAMPLES = simulate_drive((9, 1), 90, imu_hz=25, speed_hz=0).samples
FULL, FIXES = pl.DataFrame(SAMPLES["imu"]), pl.DataFrame(SAMPLES["gnss"])
ACCEL = ["accel_x", "accel_y", "accel_z"]
FORMS = {
    "absent": FULL.drop(GYRO),
    "null": FULL.with_columns(**dict.fromkeys(GYRO, None)),
    "nan": FULL.with_columns(**dict.fromkeys(GYRO, np.nan)),
    "zero": FULL.with_columns(**dict.fromkeys(GYRO, 0.0)),
}


def samples_of(frame, warn=pytest.fail):
    return to_samples(IMU, conform(IMU, frame.lazy(), "imu").collect(), "imu", warn)


def assert_is_the_accelerometer_alone(imu):
    np.testing.assert_allclose(imu[ACCEL].to_numpy(), FULL[ACCEL].to_numpy(), atol=1e-5)
    assert imu.select(GYRO).unique().rows() == [(0.0, 0.0, 0.0)]


@pytest.fixture(scope="module")
def expected():
    tracker = api.Tracker("van")
    return pl.concat([tracker.feed(imu=FORMS["zero"], gnss=FIXES), tracker.flush()])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(form):
    assert_is_the_accelerometer_alone(pl.DataFrame(samples_of(FORMS[form])))


@pytest.mark.parametrize("form", FORMS)
def test_a_folder_gives_the_rows_of_a_tracker_whatever_the_gyros_calibration(
    tmp_path, expected, form
):
    (folder := tmp_path / "van").mkdir()
    FORMS[form].write_parquet(folder / "imu.parquet")
    FIXES.write_parquet(folder / "gnss.parquet")
    settings = api.load_settings(gyro_offset=(0.1, 0.2, 0.3))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "vehicle 'van' at")  # the filter's alerts
        assert_frame_equal(api.fuse(folder, settings=settings), expected, check_exact=True)


def test_a_calibration_applies_to_a_gyro_but_not_to_the_lack_of_one():
    imu = np.zeros(2, IMU.dtype)
    imu["gyro_y"][1] = 1.0
    settings = api.FilterSettings(
        gyro_offset=(1, 2, 3), gyro_matrix=-np.eye(3), accel_offset=(1, 0, 0)
    )
    result = corrected(imu, settings)

    assert result[list(GYRO)].tolist() == [(0, 0, 0), (1, 1, 3)]
    assert result["accel_x"].tolist() == [-1, -1]


@pytest.mark.parametrize("lacking", [GYRO[:1], GYRO[1:]])
def test_part_of_a_gyro_is_an_error_that_names_the_rest(tmp_path, lacking):
    partial, names = FULL.drop(lacking), ", ".join(lacking)
    partial.write_csv(tmp_path / "imu.csv")

    with pytest.raises(InputError, match=f"no column {names};"):
        samples_of(partial)
    with pytest.raises(InputError, match=f"no column is {names};"):
        convert(tmp_path / "out", tmp_path / "imu.csv")
    with pytest.raises(Refusal, match=f"has no {names}$"):
        decode(IMU, json.dumps(partial.head().to_dict(as_series=False)).encode())


def test_a_misnamed_gyro_does_not_pass_for_none():
    with pytest.raises(InputError, match=r"no column gyro_x, gyro_y, gyro_z; it has .*gx"):
        samples_of(FULL.rename(dict(zip(GYRO, ["gx", "gy", "gz"], strict=True))))


def test_lost_or_impossible_readings_are_dropped_and_not_taken_for_zero():
    gappy = FULL.with_columns(pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.col(GYRO)))
    broken = FULL.with_columns(**dict.fromkeys(GYRO, np.inf))
    vehicles = {"gappy": gappy, "broken": broken, "bare": FORMS["null"]}
    named = [frame.with_columns(vehicle_id=pl.lit(name)) for name, frame in vehicles.items()]
    warned = []
    samples = samples_of(pl.concat(named, how="vertical_relaxed"), warned.append)

    assert samples.tobytes() == SAMPLES["imu"][::2].tobytes() + samples_of(FORMS["zero"]).tobytes()
    assert "row 2 and" in warned[0]


@pytest.mark.parametrize("form", ["absent", "null", "zero"])
def test_a_log_is_converted_with_a_warning(tmp_path, form):
    FORMS[form].write_csv(tmp_path / "imu.csv")
    FIXES.write_csv(tmp_path / "gnss.csv")
    tables, warned = convert(tmp_path / "out", tmp_path / "imu.csv", tmp_path / "gnss.csv")

    assert_is_the_accelerometer_alone(tables["imu"])
    assert "no gyro reading was found" in warned
    assert list(Recording([tmp_path / "imu.csv"], Hints(), lambda _: None).rows) == ["accel"]


@pytest.mark.parametrize("form", ["null", "zero"])
def test_a_log_may_mix_vehicles_with_and_without_a_gyro(tmp_path, form):
    vehicles = {"a": FORMS[form], "b": FULL.with_columns(pl.col(GYRO).degrees())}
    for table, frames in (("imu", vehicles), ("gnss", dict.fromkeys(vehicles, FIXES))):
        named = [frame.with_columns(vehicle_id=pl.lit(name)) for name, frame in frames.items()]
        pl.concat(named, how="vertical_relaxed").write_csv(tmp_path / f"{table}.csv")
    imu = convert(tmp_path / "out", tmp_path / "imu.csv", tmp_path / "gnss.csv")[0]["imu"]

    assert_is_the_accelerometer_alone(imu.filter(vehicle_id="a"))
    np.testing.assert_allclose(imu.filter(vehicle_id="b")["gyro_z"], FULL["gyro_z"], atol=1e-5)


def test_a_worker_takes_every_form_and_a_backfill_agrees(tmp_path, expected):
    broker = start_worker(tmp_path)
    for second in range(90):
        due = ((pl.col("time_us") - START_US) // 10**6).clip(0, 89) == second
        absent, null = (FORMS[form].filter(due) for form in ("absent", "null"))
        values = [json.dumps(each.to_dict(as_series=False)).encode() for each in (absent, null)]
        values.append(protobuf.of_columns(column.to_numpy().tobytes() for column in absent))
        time_ms = START_MS + 1000 * (second + 1)
        broker.append("imu", b"van", values[second % 3], time_ms)
        if len(fixes := FIXES.filter(due).to_numpy(structured=True)):
            broker.append("gnss", b"van", encode(GNSS, fixes), time_ms)
    broker.run_until(time_ms)
    broker.close()
    fleetfuse("backfill", "--store", tmp_path, "--name=again", "--processes=1")

    assert_is_the_accelerometer_alone(read(tmp_path, "raw/imu"))
    for table in ("solutions", "backfills/again/solutions"):
        assert_frame_equal(read(tmp_path, table), expected, check_exact=True)
