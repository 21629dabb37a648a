"""Whichever sensor is wrong, the track is about as good as sound fixes, and the sensor is named."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.faults import FORCE, RATE
from fleetfuse.fusion.simulator.route import CAR
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from tests.harness.driving import run, seconds, town, with_ground_speed, without
from tests.harness.spoiling import draw

ROUTE = town(laps=3)
PARKED = ROUTE.times[-1]  # s; it then stands for five minutes
DRIVE = simulate_drive(
    1, 840, route=town(ROUTE.drive(300), laps=6), kind=CAR, speed_hz=5, imu_hz=50
)
GNSS, IMU, SPEED = (DRIVE.samples[name] for name in ("gnss", "imu", "speed"))
ONSET = 135  # s; cruising
VELOCITY = ["vel_north", "vel_east"]
WEEKS_US = 1024 * 7 * 86_400_000_000


def changed(samples, start, end, **changes):
    """A copy with each column in this span set to a value, or to a function of the span."""
    samples, hit = samples.copy(), (seconds(samples) >= start) & (seconds(samples) < end)
    span = samples[hit]
    for name, change in changes.items():
        samples[name][hit] = change(span) if callable(change) else change
    return samples


def pulse(times, start, end, edge):
    rise, fall = (np.clip((times - at) / edge, 0, 1) for at in (start, end - edge))
    return 0.5 * (np.cos(np.pi * fall) - np.cos(np.pi * rise))


def turned(imu, rotations):
    """The IMU as it reads when it is turned by so many radians against its mounting."""
    imu, turns = imu.copy(), Rotation.from_rotvec(rotations)
    own = (turns[:-1].inv() * turns[1:]).as_rotvec() / np.diff(seconds(imu))[:, None]
    for names, added in ((FORCE, 0), (RATE, np.vstack([own[:1], own]))):
        values = turns.inv().apply(np.column_stack([imu[name] for name in names]) * 1.0) + added
        for name, column in zip(names, values.T, strict=True):
            imu[name] = column
    return imu


def raised(result):
    alerts = result.vehicle.alerts.unread
    return [a for a in alerts if a.state == "raised" and a.severity != "info"]


def kinds(result):
    return Counter(alert.kind for alert in raised(result))


def honest_share(result):
    return np.mean(result.errors < 2.45 * result.rows["horizontal_sigma"] + 3)


WRONG_VELOCITIES = {
    "zero": dict.fromkeys(VELOCITY, 0.0),
    "knots": {name: lambda fixes, name=name: fixes[name] * 1.944 for name in VELOCITY},
    "swapped": {"vel_north": lambda fixes: fixes["vel_east"], "vel_east": lambda f: f["vel_north"]},
}


@pytest.mark.parametrize("span", [(0, 840), (ONSET - 60, ONSET)], ids=["always", "a minute"])
@pytest.mark.parametrize("imu", [IMU, IMU[:0]], ids=["with an IMU", "alone"])
@pytest.mark.parametrize("way", WRONG_VELOCITIES)
def test_a_wrong_velocity_is_left_out_and_named(way, imu, span):
    result = run(DRIVE, gnss=changed(GNSS, *span, **WRONG_VELOCITIES[way]), imu=imu)

    assert result.errors.max() < 15
    assert kinds(result) == {"gnss_velocity_fault": 1}


def test_a_ground_speed_in_the_wrong_unit_is_named_too():
    result = run(DRIVE, gnss=with_ground_speed(GNSS, 3.6))

    assert result.errors.max() < 15
    assert kinds(result) == {"gnss_velocity_fault": 1}


@pytest.mark.parametrize(
    "velocity", [0.0, np.nan, lambda fixes: fixes["vel_north"][0]], ids=["zero", "none", "old"]
)
def test_a_fix_that_is_repeated_in_a_tunnel_is_no_worse_than_none(velocity):
    place = {name: lambda fixes, name=name: fixes[name][0] for name in ("lat", "lon")}
    repeated = changed(GNSS, ONSET, ONSET + 45, **place, **dict.fromkeys(VELOCITY, velocity))
    result = run(DRIVE, gnss=repeated)

    assert result.errors.max() < run(DRIVE, gnss=without(GNSS, ONSET, ONSET + 45)).errors.max() + 2
    assert ["frozen" in alert.detail for alert in raised(result)] == [True]


@pytest.mark.parametrize("imu", [IMU, IMU[:0]], ids=["with an IMU", "alone"])
def test_the_place_of_a_cell_mast_changes_nothing(imu):
    fixes, masts = GNSS.copy(), slice(25, None, 10)
    fixes["lat"][masts], fixes["lon"][masts] = GNSS["lat"][0] + 0.01, GNSS["lon"][0]
    fixes["horizontal_sigma"][masts], fixes["vel_north"][masts], fixes["vel_east"][masts] = (
        1500,
        0,
        0,
    )
    result = run(DRIVE, gnss=fixes, imu=imu)

    assert result.rows.tobytes() == run(DRIVE, gnss=np.delete(GNSS, masts), imu=imu).rows.tobytes()
    assert not kinds(result)


def test_a_tracker_with_nothing_but_masts_still_gets_a_track():
    result = run(DRIVE, gnss=changed(GNSS, 0, 840, horizontal_sigma=500.0), imu=IMU[:0])

    assert result.time[-1] - result.time[0] > 830
    assert honest_share(result) == 1


def test_poor_fixes_that_say_so_are_no_fault_and_widen_nothing():
    north = 70 / METRES_PER_DEGREE
    poor = changed(GNSS, ONSET, ONSET + 15, lat=lambda f: f["lat"] + north, horizontal_sigma=60.0)
    result = run(DRIVE, gnss=poor)

    assert result.errors.max() < 6
    assert result.rows["horizontal_sigma"][result.between(ONSET, ONSET + 60)].max() < 4
    assert not kinds(result)


@pytest.mark.parametrize(("reading", "alerts"), [(0.28, 0), (2.0, 1)])
def test_wheels_that_stick_in_a_garage_do_not_drive_the_car(reading, alerts):
    stuck = changed(SPEED, PARKED - 4, PARKED + 298, speed=reading)
    result = run(DRIVE, gnss=without(GNSS, PARKED - 4, PARKED + 298), speed=stuck)

    assert result.errors.max() < 15
    assert ["stuck" in alert.detail for alert in raised(result)] == [True] * alerts


@pytest.mark.parametrize("speed", [SPEED, SPEED[:0]], ids=["with wheels", "without"])
def test_multipath_does_not_move_a_parked_car(speed):
    def strayed(fixes):
        stray = sum(pulse(seconds(fixes), at, at + 20, 8) for at in PARKED + np.arange(20, 280, 60))
        return fixes["lat"] + stray * 70 / METRES_PER_DEGREE

    result = run(DRIVE, gnss=changed(GNSS, 0, 840, lat=strayed), speed=speed)
    parked = result.rows[result.between(PARKED, PARKED + 295)]

    assert result.errors.max() < 8
    assert np.abs(np.diff(parked["lat"][::10])).sum() * METRES_PER_DEGREE < 60
    assert kinds(result).keys() == {"gnss_inconsistent"}
    assert kinds(result).total() <= 3


def test_fixes_that_stay_elsewhere_outvote_the_parking_place():
    north = 40 / METRES_PER_DEGREE
    moved = changed(GNSS, PARKED + 20, 840, lat=lambda fixes: fixes["lat"] + north)
    result = run(DRIVE, gnss=moved)

    assert result.errors[result.at(PARKED + 60)] < 8
    assert 32 < result.errors[result.at(PARKED + 150)] < 48


@pytest.mark.parametrize("interval", [10, 30, 60])
def test_rare_fixes_do_not_accuse_the_wheels_or_raise_an_alert_each(interval):
    from_positions = with_ground_speed(GNSS[::interval], np.nan)
    for fixes in (GNSS[::interval], from_positions):
        found = kinds(run(DRIVE, FilterSettings(accuracy_limit=10.0), gnss=fixes))

        assert found.keys() <= {"position_uncertain"}
        assert found.total() <= 3


def test_a_phone_that_is_picked_up_is_fused_again_soon_after_it_is_back():
    times = seconds(IMU)
    waving = [0.9, 0.3, 0.5] + 0.2 * np.sin(np.outer(times, [1.3, 2.1, 0.7]))
    rotations = pulse(times, 62, 82, 1.5)[:, None] * waving + 0.1 * (times[:, None] > 72)
    result = run(DRIVE, imu=turned(IMU, gaussian_filter1d(rotations, 5, axis=0)))

    assert result.errors.max() < 10
    assert (result.rows["status"][result.between(115, 840)] == Status.FUSED).all()
    assert ["picked up" in alert.detail for alert in raised(result)] == [True]


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_the_biases_of_an_imu_that_warms_up_are_followed(seed):
    drive = simulate_drive(seed, 700, imu_hz=50, tunnels=False)
    imu = drive.samples["imu"].copy()
    warmth = 1 - np.exp(-np.clip(seconds(imu) - 420, 0, None) / 300)
    for names, drift in ((RATE, np.radians(0.5)), (FORCE, 0.25)):
        for name in names:
            imu[name] += drift * warmth
    result = run(drive, imu=imu, gnss=without(drive.samples["gnss"], 600, 660))

    assert result.errors.max() < 12
    assert honest_share(result) > 0.97
    assert not raised(result)


@pytest.mark.parametrize(("start", "step"), [(200, 10), (200, -8), (0, 18)])
def test_a_clock_that_steps_is_found_and_allowed_for(start, step):
    drive = simulate_drive(3, 900, imu_hz=50, speed_hz=5, tunnels=False)
    for name in ("imu", "speed"):
        samples = drive.samples[name]
        samples["time_us"][seconds(samples) >= start - 1] += step * 1_000_000
    result = run(drive, gnss=without(drive.samples["gnss"], 800, 840))
    (named,) = (alert for alert in raised(result) if alert.kind == "clock_fault")

    assert abs(int(re.search(r"[+-]\d+", named.detail)[0]) - step) <= 1
    assert result.errors.max() < 20
    assert max(kinds(result).values()) <= 3


def test_an_imu_that_jumps_to_another_time_zone_is_named():
    jumped = changed(IMU, ONSET, 840, time_us=lambda imu: imu["time_us"] + 3_600_000_000)
    result = run(DRIVE, imu=jumped, speed=SPEED[:0])

    assert result.errors.max() < 10
    assert "skipped 1.00 h" in raised(result)[-1].detail


@pytest.mark.parametrize("first", ["imu", "gnss"])
def test_a_week_rollover_gives_one_fused_track_on_the_fixes_clock(first):
    early = replace(DRIVE, truth=DRIVE.truth.copy(), samples={first: None} | DRIVE.samples)
    early.truth["time_us"] -= WEEKS_US
    result = run(early, gnss=changed(GNSS, 0, 840, time_us=lambda f: f["time_us"] - WEEKS_US))

    np.testing.assert_allclose(result.errors, run(DRIVE).errors, atol=0.01)
    assert ["rollover" in alert.detail for alert in raised(result)] == [True]


def test_a_receiver_that_rolls_over_on_the_way_keeps_its_track_and_its_stamps():
    rolled = changed(GNSS, ONSET, 840, time_us=lambda fixes: fixes["time_us"] - WEEKS_US)
    vehicle, archived = Vehicle(FilterSettings()), []
    vehicle.add("imu", IMU)
    vehicle.add("speed", SPEED)
    for index in [*range(len(rolled)), ONSET + 5]:
        archived.append(vehicle.add("gnss", rolled[index : index + 1]).fresh)

    assert vehicle.finish().tobytes() == run(DRIVE).all_rows.tobytes()
    assert b"".join(archived) == rolled.tobytes()


@pytest.mark.parametrize("speed", [SPEED, SPEED[:0]], ids=["with wheels", "without"])
def test_the_swell_of_a_ferry_makes_the_sigma_grow_as_fast_as_a_ship_moves(speed):
    roll = 0.01 * np.sin(0.7 * seconds(IMU)) * pulse(seconds(IMU), PARKED, PARKED + 298, 10)
    level = np.cross([IMU[name][:200].mean() for name in FORCE], [1, 0, 0])
    rolling = turned(IMU, np.outer(roll, level / np.linalg.norm(level)))
    result = run(DRIVE, imu=rolling, gnss=without(GNSS, PARKED, PARKED + 298), speed=speed)

    assert 2.45 * result.rows["horizontal_sigma"][result.at(PARKED + 290)] > 8 * 290
    assert result.errors[result.between(PARKED + 305, 840)].max() < 10
    assert ["carried" in alert.detail for alert in raised(result)] == [True]


def test_a_fault_that_keeps_returning_raises_three_alerts_and_no_more():
    speed = SPEED.copy()
    speed["speed"][seconds(speed) % 55 < 14] = 0.0
    result = run(DRIVE, speed=speed)

    assert 2 <= kinds(result)["speed_fault"] <= 3
    assert "speed_fault" in result.vehicle.alerts.open


def spoil(seeds):
    """The excess errors, and the share of gross faults whose first alert names the sensor."""
    trials = [(trial := draw(seed), *trial.judge()) for seed in seeds]
    named = [trial.is_named(raised) for trial, _, raised in trials if trial.is_gross]
    assert all(max(Counter(raised).values(), default=0) <= 3 for *_, raised in trials)
    return np.array([excess for _, excess, _ in trials]), np.mean(named)


@pytest.mark.slow
def test_one_spoiled_sensor_costs_ten_metres_at_most_and_is_named():
    excesses, named = spoil(range(60))

    assert excesses.max() <= 10
    assert named >= 0.9


@pytest.mark.soak
def test_a_thousand_spoiled_sensors():
    """Guards the figures of docs/faults.md. The aim is that none exceeds 10 m."""
    excesses, named = spoil(range(1000))
    print(f"\nover 10 m in {(excesses > 10).sum()}, most {excesses.max():.0f} m; named {named:.0%}")

    assert np.mean(excesses > 10) <= 0.01
    assert named >= 0.9
