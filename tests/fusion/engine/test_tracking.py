"""What the rows promise, with GNSS and without."""

import numpy as np
import pytest

from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import CAR, Route
from tests.harness.driving import VALUES, assert_well_formed, rms, run, seconds, town, without


@pytest.fixture(scope="module")
def drive():
    return simulate_drive(1, 300, tunnels=False, speed_hz=0)


@pytest.fixture(scope="module")
def fleet():
    return [simulate_drive((7, number), 400) for number in range(40)]


@pytest.fixture(scope="module")
def runs(fleet):
    return [run(drive) for drive in fleet]


def test_there_is_a_row_for_each_tenth_of_a_second_from_the_first_fix(drive):
    rows = run(drive).all_rows

    assert_well_formed(rows)
    assert rows["time_us"][0] == drive.samples["gnss"]["time_us"][0]
    assert (np.diff(rows["time_us"]) == 100_000).all()
    assert seconds(rows)[-1] == pytest.approx(300, abs=0.3)


@pytest.mark.parametrize("period_ms", [20, 250, 1000])
def test_the_output_period_changes_which_rows_there_are_and_not_the_track(drive, period_ms):
    usual, other = (
        run(drive).all_rows,
        run(drive, FilterSettings(output_period_ms=period_ms)).all_rows,
    )

    assert set(np.diff(other["time_us"])) == {period_ms * 1000}
    _, ours, theirs = np.intersect1d(usual["time_us"], other["time_us"], return_indices=True)
    assert usual[ours].tobytes() == other[theirs].tobytes()


def test_attitude_is_unknown_until_aligned_and_known_from_then_on(drive):
    result = run(drive)
    early = result.time < result.aligned_at

    assert np.isnan(result.rows["yaw"][early]).all()
    assert (result.rows["status"][~early] == Status.FUSED).all()
    late = result.between(120, 300)
    assert rms(result.yaw_errors[late]) < 0.7
    assert rms((result.rows["pitch"] - result.truth["pitch"])[late]) < 0.5
    assert rms((result.rows["roll"] - result.truth["roll"])[late]) < 1.5


def test_a_row_owes_nothing_to_a_later_fix(drive):
    fixes = drive.samples["gnss"]
    whole, cut = run(drive).all_rows, run(drive, gnss=fixes[seconds(fixes) < 200]).all_rows

    assert whole[seconds(whole) < 200].tobytes() == cut[seconds(cut) < 200].tobytes()


def test_an_outage_is_bridged_with_a_growing_sigma_and_ends_quickly(drive):
    result = run(drive, gnss=without(drive.samples["gnss"], 200, 260))
    rows, sigma = result.rows, result.rows["horizontal_sigma"]

    assert (rows["status"][result.between(202, 259.9)] == Status.BRIDGING).all()
    assert rows["gnss_age"][result.at(259)] == pytest.approx(60)
    assert sigma[result.at(259)] > 1.5 * sigma[result.at(199)]
    assert result.errors[result.at(259)] < 15
    assert (rows["status"][result.between(262, 300)] == Status.FUSED).all()


@pytest.mark.slow
def test_monte_carlo_errors_match_the_sigmas(runs):
    for status in (Status.GNSS_ONLY, Status.FUSED, Status.BRIDGING):
        rows = np.concatenate([r.rows[r.rows["status"] == status] for r in runs])
        truth = np.concatenate([r.truth[r.rows["status"] == status] for r in runs])
        errors = np.concatenate([r.errors[r.rows["status"] == status] for r in runs])
        ratio = errors / rows["horizontal_sigma"]
        vertical = (rows["height"] - truth["height"]) / rows["vertical_sigma"]

        assert np.mean(ratio < 2.45) > 0.93, status
        assert 0.5 < rms(ratio) / np.sqrt(2) < 1.15, status
        assert 0.5 < rms(vertical) < 1.15, status


def error_with_gnss(result):
    return rms(result.errors[result.rows["status"] == Status.FUSED])


@pytest.mark.slow
def test_the_fused_track_beats_the_raw_fixes(fleet, runs):
    raw = [rms(horizontal_errors(drive.samples["gnss"], drive.truth)[1]) for drive in fleet]

    assert rms([error_with_gnss(result) for result in runs]) < 0.85 * rms(raw)


@pytest.mark.parametrize(
    "off",
    [
        {"body_velocity": "off"},
        {"standstill": False},
        {"wheel_speed": False},
        {"gnss_velocity": False},
    ],
)
@pytest.mark.slow
def test_no_aid_makes_the_track_worse_while_there_is_gnss(fleet, runs, off):
    unaided = [error_with_gnss(run(drive, FilterSettings(**off))) for drive in fleet[:20]]

    assert rms([error_with_gnss(result) for result in runs[:20]]) < 1.01 * rms(unaided)


@pytest.mark.slow
def test_a_fix_moved_by_three_to_eight_sigma_every_ten_seconds_changes_little(fleet, runs):
    rng, ratios = np.random.default_rng(0), []
    for drive, clean in zip(fleet[:20], runs, strict=False):
        fixes = drive.samples["gnss"].copy()
        hit = np.flatnonzero(seconds(fixes) % 10 == 5)
        size = rng.uniform(3, 8, len(hit)) * drive.tracker.gnss_sigma / 111_250
        jump = size * np.exp(2j * np.pi * rng.random(len(hit)))
        fixes["lat"][hit] += jump.real
        fixes["lon"][hit] += jump.imag / np.cos(np.radians(fixes["lat"][hit]))
        ratios.append(error_with_gnss(run(drive, gnss=fixes)) / error_with_gnss(clean))

    assert max(ratios) < 1.21


def test_fixes_that_stay_elsewhere_are_accepted_in_the_end(drive):
    fixes = drive.samples["gnss"].copy()
    moving = np.hypot(fixes["vel_north"], fixes["vel_east"]) > 8  # a parked one waits for longer
    jump = seconds(fixes)[moving & (seconds(fixes) > 150)][0]
    fixes["lat"][seconds(fixes) < jump] += 15 / 111_250

    result = run(drive, gnss=fixes)

    assert result.errors[result.between(jump + 10, 300)].max() < 6


def test_good_fixes_are_accepted_at_once_after_a_very_long_outage():
    drive = simulate_drive(2, 1000, tunnels=False, speed_hz=0, gyro_noise=2e-3)
    result = run(drive, gnss=without(drive.samples["gnss"], 100, 900))

    assert result.errors[result.at(899)] > 30  # so that there is something to recover from
    assert result.errors[result.between(904, 1000)].max() < 8


@pytest.mark.parametrize(
    "start",
    [(-17.0, 179.999, 10.0), (-17.0, -179.999, 10.0), (-41.3, 174.8, 50.0), (80.0, 15.0, 30.0)],
)
def test_it_works_anywhere_on_earth(start):
    drive = simulate_drive(4, 400, start=start, speed_hz=0)
    result = run(drive)

    assert_well_formed(result.all_rows)
    assert error_with_gnss(result) < 2.5
    assert np.mean(result.errors < 2.45 * result.rows["horizontal_sigma"]) > 0.9


def test_the_180th_meridian_is_crossed_without_a_jump():
    drives = (simulate_drive(4, 400, start=(-17.0, lon, 10.0)) for lon in (179.999, -179.999))
    drive = next(d for d in drives if np.ptp(d.truth["lon"]) > 359)

    assert run(drive).errors.max() < 8


@pytest.mark.parametrize("imu_hz", [10, 25, 400])
def test_any_imu_rate_bridges_an_outage(imu_hz):
    drive = simulate_drive(1, 300, imu_hz=imu_hz, tunnels=False, speed_hz=0)
    result = run(drive, gnss=without(drive.samples["gnss"], 200, 260))

    assert result.aligned_at < 40
    assert result.errors[result.at(259)] < 20


@pytest.mark.parametrize("gnss_hz", [0.25, 10])
def test_any_rate_of_fixes_aligns(gnss_hz):
    result = run(simulate_drive(1, 300, tunnels=False, gnss_hz=gnss_hz))

    assert (result.rows["status"][result.between(120, 300)] == Status.FUSED).all()
    assert error_with_gnss(result) < 3


@pytest.mark.parametrize("gap", [0.3, 2.0, 20.0])
def test_a_gap_in_the_imu_loses_no_row_and_stays_honest(drive, gap):
    imu = drive.samples["imu"]
    for start in (120, 160, 200):
        imu = without(imu, start, start + gap)
    result = run(drive, imu=imu)

    assert (np.diff(result.rows["time_us"]) == 100_000).all()
    assert result.errors[result.between(100, 300)].max() < 6
    assert (result.rows["status"][result.at(210)] == Status.GNSS_ONLY) == (gap > 10)
    assert result.rows["status"][-1] == Status.FUSED


def test_a_vehicle_with_only_gnss_gets_rows_that_follow_it(drive):
    result = run(drive, imu=drive.samples["imu"][:0])

    assert (result.rows["status"] == Status.GNSS_ONLY).all()
    assert (np.diff(result.rows["time_us"]) == 100_000).all()
    assert rms(result.errors) < 3


@pytest.mark.parametrize(
    "missing", [["vel_down"], ["vel_east"], ["height", "vel_down"], [*VALUES[2:8], "speed_sigma"]]
)
def test_any_optional_column_of_the_fixes_may_be_missing(drive, missing):
    fixes = without(drive.samples["gnss"], 200, 230)
    for name in missing:
        fixes[name] = np.nan
    result = run(drive, gnss=fixes)

    assert_well_formed(result.all_rows)
    assert result.errors[result.at(229)] < 15
    height_error = np.abs(result.rows["height"] - result.truth["height"])
    assert np.mean(height_error < 3 * result.rows["vertical_sigma"]) > 0.95


@pytest.mark.parametrize(("point", "ahead"), [("antenna", 4.0), ("imu", 1.0), ("rear_axle", 0.0)])
def test_the_position_is_that_of_the_chosen_point(point, ahead):
    installed = {"imu_position": (1.0, 0.0, 0.0), "lever_arm": (3.0, 0.0, -1.0)}
    drive = simulate_drive(1, 130, route=town(), kind=CAR, gnss_sigma=0.02, **installed)

    result = run(drive, FilterSettings(reference_point=point, **installed))

    assert np.median(result.errors[result.between(60, 130)]) == pytest.approx(4 - ahead, abs=0.15)


@pytest.mark.parametrize("form", ["classical", "enhanced", "projection"])
@pytest.mark.parametrize("constraint", ["body_velocity", "constant_height", "angular_rate"])
def test_each_form_of_each_constraint_acts_and_keeps_the_rows_sound(drive, constraint, form):
    fixes = without(drive.samples["gnss"], 200, 260)
    off = run(drive, FilterSettings(**{constraint: "off"}), gnss=fixes).all_rows
    on = run(drive, FilterSettings(**{constraint: form}), gnss=fixes).all_rows

    assert_well_formed(on)
    assert on.tobytes() != off.tobytes()


@pytest.mark.parametrize("aid", ["last_fix_position", "last_fix_velocity"])
def test_the_last_fix_reins_in_a_poor_unconstrained_ins(aid):
    route = town().reach(12, 1.5).drive(70)
    drive = simulate_drive(1, 190, route=route, speed_hz=0, gyro_noise=0.01)
    fixes = without(drive.samples["gnss"], 125, 200)
    plain = run(drive, FilterSettings(body_velocity="off"), gnss=fixes)
    aided = run(drive, FilterSettings(body_velocity="off", **{aid: True}), gnss=fixes)

    assert aided.rows["horizontal_sigma"][-1] < 0.8 * plain.rows["horizontal_sigma"][-1]


@pytest.mark.parametrize("claimed", [True, False])
def test_a_receiver_with_very_noisy_velocities_aligns_and_stays_so(claimed):
    for seed in range(4):
        route = Route().drive(5)
        for degrees in (90, -90, -90, 90, 90, -90, 90, -90, -90, 90):
            route.reach(12, 1.5).drive(12).reach(7, 1.5).turn(degrees, 25)
        drive = simulate_drive(seed, 260, route=route, kind=CAR, speed_hz=0, velocity_sigma=3.2)
        if not claimed:
            drive.samples["gnss"]["speed_sigma"] = np.nan

        result = run(drive)

        assert (result.all_rows["status"][1500:] == Status.FUSED).all()
        alerts = result.vehicle.alerts.take()
        if claimed:
            assert not alerts
        else:  # the noise is then a fault, and the filter goes by the positions
            assert [a.kind for a in alerts if a.severity != "info"] == ["gnss_velocity_fault"]
