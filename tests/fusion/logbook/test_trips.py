import functools

import numpy as np
import pytest

from benchmarks import days
from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.logbook import EVENT, TRIP
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.schemas.tables import EVENTS, TRIPS
from tests.harness.driving import town, with_ground_speed, without

pytestmark = pytest.mark.slow
ONE_TRIP = FilterSettings(trip_stop_seconds=3600)
day_of = functools.cache(functools.partial(days.working_day, 1, 3))
parked = functools.cache(functools.partial(days.parked_in_multipath, 0))


@functools.cache
def two_laps_and_a_stop(seconds=100):
    route = town(town().drive(seconds), laps=1)
    drive = simulate_drive(1, route.times[-1], route=route, imu_hz=50, speed_hz=0)
    return drive, days.path_length(drive.truth)


def test_the_filters_rows_are_the_tables():
    assert (TRIPS.dtype, EVENTS.dtype) == (TRIP, EVENT)


@pytest.mark.parametrize("device", days.DEVICES.values(), ids=days.DEVICES)
def test_a_working_day_has_its_trips_and_its_mileage(device):
    day = day_of("imu" in device[0])

    trips, events = days.logbook(days.as_device(day.drive.samples, *device))

    assert len(trips) == len(day.trips)
    # The first ends with a hop of 7 m, which only a speed each second can show.
    assert days.found_trips(day, trips) == (
        3 if "imu" in device[0] or device[1:] == (True, 1) else 2
    )
    true = sum(metres for *_, metres in day.trips)
    assert trips["distance"].sum() == pytest.approx(true, rel=0.01 if device[2] == 1 else 0.03)
    duration = (trips["end_time_us"] - trips["time_us"]) / 1e6
    assert trips["moving_seconds"] + trips["stopped_seconds"] == pytest.approx(duration)
    assert len(events) == 0


@pytest.mark.parametrize("device", days.DEVICES.values(), ids=days.DEVICES)
def test_multipath_while_parked_adds_no_trip_and_under_20_m(device):
    clean, strayed = (days.as_device(sensors, *device) for sensors in parked())

    before, after = (days.logbook(each, ONE_TRIP)[0]["distance"] for each in (clean, strayed))

    assert days.path_length(strayed["gnss"]) > days.path_length(clean["gnss"]) + 300
    assert after == pytest.approx(before, abs=20)
    assert len(days.logbook(strayed)[0]) == 2


@pytest.mark.parametrize(("stop_seconds", "count"), [(90, 2), (120, 1)])
@pytest.mark.parametrize("is_asleep", [False, True])
def test_the_setting_says_which_stop_or_silence_ends_a_trip(stop_seconds, count, is_asleep):
    (drive, metres), end = two_laps_and_a_stop(), town().times[-1]
    sensors = {s: without(each, end, end + 95 * is_asleep) for s, each in drive.samples.items()}

    trips = days.logbook(sensors, FilterSettings(trip_stop_seconds=stop_seconds))[0]

    assert len(trips) == count
    assert trips["distance"].sum() == pytest.approx(metres, rel=0.01)
    assert trips["max_speed"] == pytest.approx(14, abs=0.5)
    assert trips["stopped_seconds"].sum() == pytest.approx(4 if count == 2 else 108, abs=5)
    assert trips["end_lat"][-1] == pytest.approx(drive.truth["lat"][-1], abs=6 / METRES_PER_DEGREE)


def test_a_bent_tunnel_is_not_cut_short_and_counts_as_bridged():
    route = town().reach(15, 1.5).drive(5)
    entry, leaving = route.times[-1], route.turn(180, 250).times[-1]
    route.drive(15).reach(0, 1.5).drive(5).tunnels.append((entry, leaving))
    drive = simulate_drive(2, route.times[-1], route=route, imu_hz=50, speed_hz=0)

    (trip,) = days.logbook(drive.samples)[0]

    assert days.path_length(drive.samples["gnss"]) < 0.92 * days.path_length(drive.truth)
    assert trip["distance"] == pytest.approx(days.path_length(drive.truth), rel=0.01)
    assert trip["bridged_distance"] == pytest.approx(np.pi * 250, rel=0.08)


@pytest.mark.parametrize("factor", [1.0, 3.6, 0.0])
def test_a_ground_speed_in_the_wrong_unit_does_not_set_the_mileage(factor):
    route = town(laps=12)
    drive = simulate_drive(3, route.times[-1], route=route, imu_hz=10)

    trips = days.logbook({"gnss": with_ground_speed(drive.samples["gnss"], factor)})[0]

    assert trips["distance"].sum() == pytest.approx(days.path_length(drive.truth), rel=0.03)


def test_fixes_that_jump_away_and_back_add_nothing():
    drive, metres = two_laps_and_a_stop()
    fixes = with_ground_speed(drive.samples["gnss"], np.nan)
    fixes["lat"][150:190] += 5000 / METRES_PER_DEGREE

    assert days.logbook({"gnss": fixes})[0]["distance"] == pytest.approx([metres], rel=0.03)


def test_shunting_in_a_yard_is_no_trip():
    route = Route().drive(20).reach(2, 1).drive(10).reach(0, 1).drive(20)

    assert len(days.logbook(simulate_drive(1, route.times[-1], route=route).samples)[0]) == 0
