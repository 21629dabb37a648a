import functools

import numpy as np
import pytest
from numpy.lib.recfunctions import structured_to_unstructured
from scipy.spatial.transform import Rotation

from benchmarks import days
from fleetfuse.fusion.model.logbook import BRAKING
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.faults import FORCE, RATE
from tests.harness.driving import drive_with_fault, seconds, town
from tests.harness.fleets import as_framed

pytestmark = pytest.mark.slow
driver = functools.cache(days.harsh_driver)


@functools.cache
def gentle_drive():
    """It stands from 130 s on, and cruises from 170 s on."""
    route = town()
    route.drive(160 - route.times[-1]).reach(12, 1.5).drive(60)
    return simulate_drive(4, route.times[-1], route=route, speed_hz=0)


def changed(imu, force, rate):
    imu = imu.copy()
    for name, column in zip(FORCE + RATE, np.hstack([force, rate]).T, strict=True):
        imu[name] = column
    return imu


@pytest.mark.parametrize("framed", [False, True])
@pytest.mark.parametrize(("seed", "in_tunnels"), [(0, False), (3, True)])
def test_each_harsh_manoeuvre_is_one_event_with_its_peak(seed, in_tunnels, framed):
    harsh = driver(seed, 3, in_tunnels)
    drive = as_framed({"v": harsh.drive})["v"] if framed else harsh.drive

    events = days.logbook(drive.samples)[1]

    assert days.found_events(harsh, events) == len(events) == 3
    truth = harsh.drive.truth[np.isin(harsh.drive.truth["time_us"], events["time_us"])]
    assert events["speed"] == pytest.approx(
        np.hypot(truth["vel_north"], truth["vel_east"]), abs=1.5
    )
    assert events["lat"] == pytest.approx(truth["lat"], abs=3e-4)
    assert events["seconds"] == pytest.approx([b - a for _, a, b, _ in harsh.events], abs=1.2)


def test_each_kind_has_a_threshold_of_its_own():
    settings = FilterSettings(harsh_acceleration=9, harsh_cornering=9)

    assert days.logbook(driver(0, 3, False).drive.samples, settings)[1]["kind"].tolist() == [
        BRAKING
    ]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("at", [145, 200])
def test_a_pothole_or_a_door_is_no_event(seed, at):
    """A blow of 3 g, and its ringing, which together leave the speed a little changed."""
    samples, direction = gentle_drive().samples, Rotation.random(rng=seed).apply([1, 0, 0])
    imu, after = samples["imu"], np.maximum(seconds(samples["imu"]) - at, 0)
    blow = np.sin(2 * np.pi * (4 + 2 * seed) * after) * np.exp(-after / 0.15)
    force, rate = (structured_to_unstructured(imu[axes]) for axes in (FORCE, RATE))
    imu = changed(imu, force + 30 * np.outer(blow, direction), rate + np.outer(blow, [0.3, 0.3, 0]))

    assert len(days.logbook(samples | {"imu": imu})[1]) == 0


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("at", [145, 200])
def test_a_phone_that_is_picked_up_is_no_event(seed, at):
    """In under a second it is moved by half a metre and turned by up to 90°, and then waved."""
    samples, rng = gentle_drive().samples, np.random.default_rng(seed)
    imu, times = samples["imu"], seconds(samples["imu"])
    share = np.clip((times - at) / 0.8, 0, 1)
    share = (
        share**2
        * (3 - 2 * share)
        * (1 + 0.2 * np.sin(5 * (times - at)) * (times < at + 4 * np.pi / 5))
    )
    axis, way = Rotation.random(2, rng=rng).apply([1, 0, 0])
    angle, push = (
        share * rng.uniform(0, np.pi / 2),
        np.gradient(np.gradient(share / 2, times), times),
    )
    back = Rotation.from_rotvec(np.outer(-angle, axis))
    force, rate = (structured_to_unstructured(imu[axes]) for axes in (FORCE, RATE))
    turning = np.outer(np.gradient(angle, times), axis)
    imu = changed(imu, back.apply(force + np.outer(push, way)), back.apply(rate) + turning)

    assert len(days.logbook(samples | {"imu": imu})[1]) == 0


@pytest.mark.parametrize("fault", ["gyro-step", "accel-step", "knock", "frozen-imu"])
def test_an_imu_at_fault_gives_no_event(fault):
    assert len(days.logbook(drive_with_fault(170, 90, fault).samples)[1]) == 0
