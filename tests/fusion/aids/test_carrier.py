"""Carrier phase: recorded with no IMU, and simulated with one."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks import carrier as benchmark
from benchmarks.carrier import CARRIER, FIXED_SIGMA, RAW, SECONDS, drive_of, sensors_of
from fleetfuse import Tracker
from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.carrier import CLEAR_CN0, OPEN_SKY, simulate_carrier
from fleetfuse.fusion.simulator.drive import horizontal_errors
from fleetfuse.fusion.simulator.motion import displace
from fleetfuse.fusion.simulator.sensors import degrees
from fleetfuse.fusion.study.grades import GRADES
from fleetfuse.fusion.study.receiver import EPOCHS
from fleetfuse.fusion.study.scenario import Sky, build_scenario
from fleetfuse.fusion.vehicle.baselines import fixed_positions
from fleetfuse.schemas.logs.readers.antennas import attitude_between
from fleetfuse.schemas.logs.readers.observations import Log
from fleetfuse.schemas.tables import INPUTS, SOLUTIONS
from fleetfuse.streams.local.fuse import fuse_vehicle, loaded
from fleetfuse.streams.study.product import carrier as in_the_study
from fleetfuse.streams.study.product import run_product
from fleetfuse.streams.study.trial import Trial
from tests.harness.cluster import fleetfuse
from tests.harness.driving import angle, assert_well_formed, rms, seconds, without
from tests.harness.fleets import as_framed, gateway_messages
from tests.harness.loopback import play_messages, split_at, start_worker
from tests.harness.recorded import needs_formats
from tests.harness.stores import fused, read

pytestmark = pytest.mark.slow  # it compiles the code for carrier phase


def track(drive, signals, with_imu=True, smooth=False):
    rows = fuse_vehicle(sensors_of(drive, signals, with_imu), CARRIER, smooth)
    assert_well_formed(rows)
    return horizontal_errors(rows, drive.truth)


@needs_formats
def test_a_recorded_drive_is_fixed_to_centimetres():
    share, errors = benchmark.kamakura()
    assert share > 0.98
    assert np.quantile(errors, 0.95) < 0.04
    assert errors.max() < 0.1


@needs_formats
def test_two_recorded_antennas_give_their_line_as_base_and_rover_and_as_an_attitude():
    errors, attitude = benchmark.nagoya()
    assert errors.max() < 0.02
    assert len(attitude) == 150
    assert np.abs(attitude["heading"] - benchmark.BEARING).max() < 0.5
    assert np.abs(attitude["pitch"] - benchmark.SLOPE).max() < 1


@needs_formats
def test_a_base_given_as_a_second_antenna_and_a_drive_with_no_base_say_what_to_do(tmp_path):
    logs = [RAW / "kamakura-rtk" / n for n in ("rover.obs.gz", "base.obs.gz", "broadcast.nav.gz")]
    assert "give it with --base" in fleetfuse("convert", *logs, "--out", tmp_path).stderr
    assert not (tmp_path / "attitude.parquet").exists()
    out = tmp_path / "track.parquet"
    done = fleetfuse("fuse", tmp_path, "--coupling", "carrier", "--out", out, check=False)
    assert done.returncode == 2
    assert "convert --base" in done.stderr


def test_two_receivers_on_the_move_give_the_heading_though_their_clocks_differ():
    truth = drive_of(0).truth[300:1500:10]
    ahead, yaw = truth.copy(), np.radians(truth["yaw"].astype(float))
    later = 0.004  # s, which is 5 cm at this speed
    north, east = np.cos(yaw) + later * truth["vel_north"], np.sin(yaw) + later * truth["vel_east"]
    place = np.column_stack([np.radians(truth["lat"]), np.radians(truth["lon"]), truth["height"]])
    moved = displace(place, np.column_stack([north, east, later * truth["vel_down"]]))
    ahead["lat"], ahead["lon"], ahead["height"] = degrees(moved).T
    ahead["time_us"] += round(later * 1e6)
    ahead, truth = (simulate_carrier(each) for each in (ahead, truth))
    logs = (Log(each[each["frequency"] > 1.5e9], each) for each in (truth, ahead))

    found = attitude_between(*logs, fixed_positions)

    assert len(found) == len(yaw)
    assert np.abs(angle(found["heading"] - np.degrees(yaw))).max() < 0.3
    assert np.abs(found["pitch"]).max() < 0.3


@pytest.mark.parametrize("with_imu", [True, False])
def test_any_handful_of_signals_gives_finite_rows(with_imu):
    drive, random = drive_of(1), np.random.default_rng(0)
    signals = simulate_carrier(drive.truth[::2])
    share = np.repeat(random.choice([0.05, 0.15, 0.3, 1], len(signals) // 28), 28)
    rows, errors = track(drive, signals[random.random(len(signals)) < share], with_imu)
    assert errors[rows["horizontal_sigma"] < FIXED_SIGMA].max() < 0.3


def test_in_the_open_every_row_is_within_centimetres_and_its_sigma():
    rows, errors = benchmark.in_the_open(range(4))
    assert np.quantile(errors, 0.99) < 0.05
    assert (rows["status"] == Status.FUSED).all()
    assert 0.4 < rms(errors / rows["horizontal_sigma"]) / np.sqrt(2) < 1.2


@pytest.mark.parametrize("sky", benchmark.SKIES)
def test_slips_of_one_cycle_are_found(sky):
    found, false = benchmark.slips_found(range(2), sky, with_imu=True)
    assert found >= 0.99
    assert false < 0.03


def test_with_three_satellites_on_one_frequency_only_the_imu_can_find_a_slip():
    drive, cn0 = drive_of(0), np.full((SECONDS, len(OPEN_SKY)), CLEAR_CN0)
    cn0[150:, 3:] = 0
    signals = simulate_carrier(drive.truth[::10], 0, cn0=cn0, bands=1)
    slipped = signals.copy()
    hit = (seconds(signals) >= 153) & (signals["satellite"] == b"G03")
    slipped["phase"][hit] += LIGHT / signals["frequency"][hit]

    def slips(each, with_imu):
        vehicle = loaded(sensors_of(drive, each[seconds(each) < 155], with_imu), CARRIER)
        vehicle.finish()
        return vehicle.state.carrier.slips

    assert slips(slipped, True) > slips(signals, True)
    assert slips(slipped, False) == slips(signals, False)


def test_the_imu_fixes_again_sooner_after_a_loss():
    (aided, errors), (alone, _) = (
        benchmark.refixing(range(4), "7 satellites", with_imu) for with_imu in (True, False)
    )
    assert aided.max() <= 2
    assert aided.mean() < alone.mean()
    assert errors.max() < 0.1


def test_ambiguities_are_held_through_lost_messages():
    drive = drive_of(1)
    signals = simulate_carrier(drive.truth[::10], 1, benchmark.SKIES["5 satellites"])
    held, new = (
        track(drive, without(signals, start, 260), with_imu=False)[0] for start in (250, 220)
    )
    before, after = held["horizontal_sigma"][np.isin(seconds(held), [249, 260])]
    assert after < 1.2 * before < 0.5 * new["horizontal_sigma"][seconds(new) == 260]


def test_the_multipath_of_a_street_canyon_does_not_overrule_a_solution_that_is_carried_on():
    scenario = build_scenario(1)
    found = run_product(Trial(scenario, [GRADES["consumer"]], 4), "carrier", in_the_study)
    errors = (found - scenario.position[EPOCHS, None])[scenario.under(Sky.CANYON)[EPOCHS]]
    assert np.linalg.norm(errors[..., :2], axis=-1).max() < 1


def test_without_phases_no_row_claims_to_be_fixed():
    drive = drive_of(2)
    signals = simulate_carrier(drive.truth[::10], 2)
    signals["phase"] = np.nan
    for with_imu in (True, False):
        rows, errors = track(drive, signals, with_imu)
        assert rows["horizontal_sigma"].min() > FIXED_SIGMA
        assert errors[::10].max() < 2


def test_smoothing_closes_a_loss_from_both_ends():
    drive = drive_of(3)
    signals = without(simulate_carrier(drive.truth[::10], 3), 200, 215)
    forward, smoothed = (track(drive, signals, smooth=each)[1][2000:2150] for each in (False, True))
    assert smoothed.max() < 0.5 * forward.max()


def spoiled(signals, trouble, random):
    """From 120 to 150 s."""
    signals, during = signals.copy(), np.abs(seconds(signals) - 135) < 15
    some = during & np.isin(signals["satellite"], random.choice(signals["satellite"], 3))
    if trouble == "reflections":
        signals["pseudorange"][some] += 30
        signals["phase"][some] += 30 + 0.3 * seconds(signals[some])
    elif trouble == "half cycles":
        signals["phase"][some] += 0.5 * LIGHT / signals["frequency"][some]
    elif trouble == "clock jumps":
        for name in ("pseudorange", "phase"):
            signals[name] += 299_792.458 * (seconds(signals) // 7) * during
    elif trouble == "all slip at every epoch":
        cycles = random.integers(-3, 4, during.sum())
        signals["phase"][during] += cycles * LIGHT / signals["frequency"][during]
    elif trouble == "nonsense":
        for name, low, high in (
            ("pseudorange", 1e6, 1e9),
            ("phase", -1e10, 1e10),
            ("sat_x", 0, 1e8),
        ):
            hit = during & (random.random(len(signals)) < random.choice([0.02, 0.3, 1]))
            signals[name][hit] = random.uniform(low, high, hit.sum())
    elif trouble == "repeats":
        again = signals[some]
        again["phase"] += 0.05
        return np.concatenate([signals, again])
    elif trouble == "trees":
        return signals[~during | (random.random(len(signals)) < 0.3)]
    return signals


TROUBLES = ("reflections", "half cycles", "clock jumps", "all slip at every epoch")
TROUBLES += ("nonsense", "repeats", "trees")


def worst_fixed_error(seed):
    """Of a drive with a trouble, a rate, frequencies and an IMU or none, drawn from the seed."""
    random, drive = np.random.default_rng(seed), drive_of(seed % 4)
    stride, with_imu = random.choice([2, 10, 10, 20]), random.random() < 0.6
    bands = random.choice([1, 2, 2])
    signals = simulate_carrier(drive.truth[:2000:stride], seed, bands=bands)
    rows, errors = track(drive, spoiled(signals, TROUBLES[seed % len(TROUBLES)], random), with_imu)
    is_fixed = rows["horizontal_sigma"] < FIXED_SIGMA
    later = np.isin(rows["time_us"], signals["time_us"]) & (seconds(rows) > 175)
    assert errors[later].max() < 1.5
    assert bands == 1 or is_fixed[later].all()  # one frequency may take minutes
    return errors[is_fixed].max()


@pytest.mark.parametrize("count", [21, pytest.param(280, marks=pytest.mark.soak)])
def test_every_trouble_is_recovered_from_and_few_give_a_wrong_fix(count):
    worst = np.array([worst_fixed_error(seed) for seed in range(count)])
    print(f"\n{(worst > 0.3).sum()} of {count} have a wrong fix, of {worst.max():.2f} m at most")
    assert np.mean(worst > 0.3) < 0.05
    assert worst.max() < 1.5


@pytest.fixture(scope="module")
def bus():
    drive = drive_of(0)
    more = {
        "carrier": simulate_carrier(drive.truth[::10]),
        "attitude": simulate_attitude(drive.truth[::5]),
    }
    samples = {name: each[seconds(each) < 100] for name, each in (drive.samples | more).items()}
    return replace(drive, samples=samples)


@pytest.mark.parametrize("frames", [False, True])
def test_run_fuse_and_backfill_agree_across_a_checkpoint(bus, tmp_path, frames):
    messages = gateway_messages({"bus": bus}, jitter=1, duplicates=0.05, frames=frames)
    for last, part in enumerate(split_at(messages, 60)):
        play_messages(broker := start_worker(tmp_path, coupling="carrier"), part)
        broker.close(flush=last)
    flags = "--name", "x", "--coupling", "carrier", "--processes", 1
    fleetfuse("backfill", "--store", tmp_path, *flags)

    expected = fused(as_framed({"bus": bus}) if frames else {"bus": bus}, CARRIER)
    assert expected["horizontal_sigma"][-400:-20].max() < FIXED_SIGMA
    for table in ("solutions", "backfills/x/solutions"):
        assert_frame_equal(read(tmp_path, table), expected, check_exact=True)
    for name in ("carrier", "attitude"):
        assert read(tmp_path, f"raw/{name}").height == len(bus.samples[name])


def test_a_tracker_that_is_saved_and_restored_gives_the_same_rows(bus):
    tracker, given = Tracker("bus", CARRIER), []
    for start in range(-5, 100, 5):
        parts = {n: s[np.abs(seconds(s) // 5 * 5 - start) < 1] for n, s in bus.samples.items()}
        frames = {n: pl.DataFrame(INPUTS[n].of_vehicle("bus", s)) for n, s in parts.items()}
        given.append(tracker.feed(**frames))
        tracker = Tracker.restore(tracker.save(), CARRIER)
    assert tracker.live()["horizontal_sigma"] < FIXED_SIGMA
    rows = pl.concat([*given, tracker.flush()])
    assert_frame_equal(rows, fused({"bus": bus}, CARRIER), check_exact=True)
    assert rows.columns == SOLUTIONS.schema.names
