"""Tight coupling, and the ranges that it needs."""

import gzip
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks import ranges as benchmark
from benchmarks.ranges import TIGHT
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.satellites import earth_fixed, simulate_ranges
from fleetfuse.schemas.dataframes import conform, to_samples
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.readers import differential
from fleetfuse.schemas.logs.readers.observations import VELOCITY, receiver_position
from fleetfuse.schemas.tables import INPUTS
from fleetfuse.streams.local.fuse import fuse_vehicle
from tests.harness.cluster import fleetfuse
from tests.harness.devices import convert, rawx
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import play_messages, split_at, start_worker
from tests.harness.recorded import FORMATS, needs_formats
from tests.harness.stores import fused, read

RAW = FORMATS / "rawgnss/tokyo-tsukishima"

BASE = np.array([-3961905.010, 3348993.780, 3698211.820])
POOR_IMU = {"gyro_noise": 3e-3, "accel_noise": 0.05}


@pytest.fixture(scope="module")
def drive():
    plain = simulate_drive((9, 1), 200, imu_hz=50, tunnels=False, speed_hz=2)
    return replace(plain, samples=plain.samples | {"ranges": simulate_ranges(plain.truth[::10])})


def track(drive, ranges):
    rows = fuse_vehicle({"imu": [drive.samples["imu"]], "ranges": [ranges]}, TIGHT)
    return horizontal_errors(rows, drive.truth)


def test_it_starts_from_ranges_alone_and_shrugs_off_clock_jumps_and_a_reflection(drive):
    ranges = drive.samples["ranges"].copy()
    rows, errors = track(drive, ranges)
    assert rows["time_us"][0] == START_US
    assert errors.max() < 4
    assert (rows["status"][600:] == Status.FUSED).all()

    ranges["pseudorange"] += 299_792.458 * ((ranges["time_us"] - START_US) // 30_000_000)
    assert np.abs(track(drive, ranges)[1] - errors).max() < 0.01
    reflected = (ranges["satellite"] == b"G01") & (ranges["time_us"] > START_US + 90 * 10**6)
    ranges["pseudorange"][reflected] += 60
    assert track(drive, ranges)[1][900:].max() < 2


@pytest.mark.parametrize("share", [0.02, 0.3, 1.0])
def test_ranges_of_nonsense_give_finite_rows_and_are_recovered_from(drive, share):
    ranges, random = drive.samples["ranges"].copy(), np.random.default_rng(1)
    during = np.abs(ranges["time_us"] - START_US - 80 * 10**6) < 15 * 10**6
    for name, low, high in (
        ("pseudorange", 1e6, 1e9),
        ("range_rate", -1e5, 1e5),
        ("sat_x", 0, 1e8),
    ):
        spoiled = during & (random.random(len(ranges)) < share)
        ranges[name][spoiled] = random.uniform(low, high, spoiled.sum())
    rows, errors = track(drive, ranges)
    assert np.isfinite(rows["horizontal_sigma"]).all()
    assert errors[1300:].max() < 5


@pytest.mark.parametrize("names", [[b"G02"], [b"G02", b"E03"], [b"G04", b"E02", b"J01"]])
def test_a_few_satellites_help_whatever_their_constellations_and_across_a_clock_jump(names):
    errors = []
    for seed in range(4):
        drive = simulate_drive((9, seed), 260, imu_hz=50, tunnels=False, speed_hz=0, **POOR_IMU)
        ranges = simulate_ranges(drive.truth[::10], seed)
        ranges["pseudorange"] += 299_792.458 * (ranges["time_us"] > START_US + 210 * 10**6)
        open_sky = ranges["time_us"] < START_US + 200 * 10**6
        few = open_sky | np.isin(ranges["satellite"], names)
        errors.append([track(drive, ranges[kept])[1][-300:].mean() for kept in (few, open_sky)])
    with_few, with_none = np.mean(errors, axis=0)
    assert with_few < 0.9 * with_none


def test_an_epoch_of_many_satellites_is_smoothed_across(drive):
    copies = [simulate_ranges(drive.truth[::10], seed) for seed in range(5)]
    for seed, observed in enumerate(copies):
        observed["satellite"] = np.char.add(observed["satellite"], b"%d" % seed)
    ranges = np.concatenate(copies)
    ranges = ranges[np.abs(ranges["time_us"] - START_US - 130 * 10**6) > 30 * 10**6]
    sensors = {"imu": [drive.samples["imu"]], "ranges": [ranges]}
    forward, smoothed = (fuse_vehicle(sensors, TIGHT, smooth) for smooth in (False, True))
    end = forward["time_us"].searchsorted(START_US + 159 * 10**6)
    assert smoothed["horizontal_sigma"][end] < 0.8 * forward["horizontal_sigma"][end]


def test_run_fuse_and_backfill_agree_across_a_checkpoint(drive, tmp_path):
    messages = gateway_messages({"van": drive}, jitter=1, duplicates=0.05)
    for last, part in enumerate(split_at(messages, 100)):
        play_messages(broker := start_worker(tmp_path, coupling="tight"), part)
        broker.close(flush=last)
    fleetfuse(
        "backfill", "--store", tmp_path, "--name", "x", "--coupling", "tight", "--processes", 1
    )

    for table in ("solutions", "backfills/x/solutions"):
        assert_frame_equal(read(tmp_path, table), fused({"van": drive}, TIGHT), check_exact=True)
    assert read(tmp_path, "raw/gnss").height == len(drive.samples["gnss"])


def test_a_base_station_removes_a_common_error(drive):
    rover = drive.samples["ranges"].copy()
    still = np.repeat(drive.truth[:1], 200)
    still["time_us"] = drive.truth["time_us"][::10][:200]
    base = simulate_ranges(still)
    for rows in (rover, base):
        rows["pseudorange"] += 25 * (rows["satellite"] == b"G02") - 15 * (
            rows["satellite"] == b"G04"
        )
        rows["pseudorange"] += 6 * np.isin(rows["satellite"], [b"G03", b"E02", b"E01"])
    place = earth_fixed(still)[0]

    mended = differential.corrected(rover, base, place, pytest.fail)
    assert track(drive, mended)[1].mean() < 1 < 3 < track(drive, rover)[1].mean()
    warnings = []
    differential.corrected(rover, base, place + np.array([2e5, 0, 0]), warnings.append)
    assert "too far" in warnings[0]


@needs_formats
@pytest.mark.slow
def test_a_city_drive_from_imu_and_ranges_alone():
    sensors = benchmark.recorded()
    rows, errors = benchmark.errors(fuse_vehicle(sensors, TIGHT))
    assert len(rows) > 2400
    assert np.quantile(errors, 0.95) < 2.5
    assert errors.max() < 10
    outage = benchmark.with_few(sensors, 0)
    assert max(benchmark.with_few(sensors, count) for count in (2, 3, 4)) < outage


@pytest.fixture
def base_log(tmp_path):
    """The base station's RINEX from the time of the drive on, for a few minutes."""
    header, _, body = gzip.decompress((RAW / "base.obs.gz").read_bytes()).partition(b"> 2020")
    start = body.index(b"> 2020 11  5  5 16")
    (path := tmp_path / "base $(x)*.obs").write_bytes(
        header + body[start : body.index(b">", start + 200_000)]
    )
    return path


def samples_of(tables):
    return to_samples(
        INPUTS["ranges"],
        conform(INPUTS["ranges"], tables["ranges"].lazy(), "").collect(),
        "",
        print,
    )


def horizontal_miss(ranges):
    epochs = np.split(ranges, np.flatnonzero(np.diff(ranges["time_us"])) + 1)
    miss = np.mean([receiver_position(epoch)[:3] for epoch in epochs], axis=0) - BASE
    return np.linalg.norm(np.cross(miss, BASE / np.linalg.norm(BASE)))


@needs_formats
@pytest.mark.slow
def test_rinex_puts_the_base_station_where_it_is(base_log, tmp_path):
    tables, _ = convert(tmp_path / "a", base_log, RAW / "base.nav.gz")
    print(horizontal_miss(samples_of(tables)))
    assert horizontal_miss(samples_of(tables)) < 5
    observed = tables["ranges"].with_columns(pl.col("time").dt.round("1s"))
    theirs = pl.read_parquet(benchmark.DRIVE / "ranges.parquet")
    both = observed.join(
        theirs.with_columns(pl.col("time").dt.round("100ms")), ["time", "satellite"]
    )
    for name in VELOCITY:
        assert (both[name] - both[f"{name}_right"]).abs().max() < 0.05

    hints = {"base": base_log, "base_position": tuple(BASE)}
    tables, _ = convert(tmp_path / "b", base_log, RAW / "base.nav.gz", **hints)
    assert horizontal_miss(samples_of(tables)) < 0.01


@needs_formats
@pytest.mark.slow
def test_the_same_observations_as_ubx_give_the_same_ranges(base_log, tmp_path):
    epochs = []
    for epoch in base_log.read_text().split("\n> ")[1:]:
        head, *lines = epoch.splitlines()
        *minute, second = head.split()[:6]
        time = datetime(*map(int, minute)) + timedelta(seconds=float(second))
        seen = [line for line in lines if line[0] == "G" and line[3:17].strip()]
        epochs.append(rawx(time, {int(line[1:3]): float(line[3:17]) for line in seen}))
    (tmp_path / "base.ubx").write_bytes(b"".join(epochs))

    ubx, rinex = (
        convert(tmp_path / log.suffix[1:], log, RAW / "base.nav.gz")[0]["ranges"]
        for log in (tmp_path / "base.ubx", base_log)
    )

    both = ubx.join(rinex, ["time", "satellite"])
    assert both.height == ubx.height > 500
    assert (both["pseudorange"] - both["pseudorange_right"]).abs().max() < 0.1


@needs_formats
@pytest.mark.slow
def test_an_impossible_ephemeris_costs_its_own_satellite_only(base_log, tmp_path):
    text = gzip.decompress((RAW / "base.nav.gz").read_bytes())
    (tmp_path / "bad.nav").write_bytes(text.replace(b".129985531094E-01", b".129985531094E+99"))
    tables, warnings = convert(tmp_path / "out", base_log, tmp_path / "bad.nav")
    assert "ephemerides of G15" in warnings
    assert horizontal_miss(samples_of(tables)) < 5


@needs_formats
@pytest.mark.slow
def test_missing_or_stale_ephemerides_and_damaged_files_are_named(base_log, tmp_path):
    with pytest.raises(InputError, match="no epoch has four ranges with ephemerides"):
        convert(tmp_path / "out", base_log)
    done = fleetfuse(
        "convert",
        FORMATS / "ubx/ublox-neo-m8t.ubx",
        RAW / "base.nav.gz",
        "--out",
        tmp_path,
        check=False,
    )
    assert "are missing or stale" in done.stderr
    base_log.write_bytes(base_log.read_bytes()[:500])
    with pytest.raises(InputError, match="is damaged"):
        convert(tmp_path / "out", base_log, RAW / "base.nav.gz")
