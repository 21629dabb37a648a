"""Devices as they come: each bridges an outage, raises no false alert, and gets good advice."""

import functools
from dataclasses import asdict

import numpy as np
import pytest

from benchmarks.outages import SHARED
from tests.harness.random_devices import (
    SOUND,
    VELOCITY,
    draw_trial,
    recorded_piece,
    simulated,
)
from tests.harness.recorded import needs_drives

FASTEST = 60  # m/s


@functools.cache
def outcome(**changes):
    """The mean error and the raised alerts, on one simulated drive."""
    errors, alerts = draw_trial(4, simulated, **asdict(SOUND) | changes).run()[1:]
    return np.nanmean(errors), [each for each in alerts if each.kind != "position_uncertain"]


@pytest.mark.parametrize(
    ("changes", "most", "advice"),
    [
        ({}, 1, None),
        ({"missing": tuple(VELOCITY)}, 2, None),
        ({"missing": (*VELOCITY, "height"), "decimals": 5}, 3, None),
        ({"fix_period": 10}, 4, "one every 10 s"),
        ({"fix_period": 10, "missing": tuple(VELOCITY)}, 5, "one every 10 s"),
        ({"gyro_step": 0.01}, 3, "too coarse"),
        ({"gap": 1.5}, 4, "loses samples"),
        ({"gap": 1.5, "filled": True}, 4, "loses samples"),
        ({"sway": 0.7}, 8, "sways"),
        ({"has_gyro": False}, 50, "no gyro"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_poor_device_costs_little_and_is_told_what_would_help(changes, most, advice):
    error, alerts = outcome(**changes)

    assert error <= most * outcome()[0]
    assert [(each.severity, advice in each.detail) for each in alerts] == [("info", True)] * bool(
        advice
    )


@needs_drives
@pytest.mark.parametrize("averaged", [True, False])
def test_an_imu_that_is_polled_and_not_averaged_is_told_so(averaged):
    device = asdict(SOUND) | {"imu_period": 0.1, "averaged": averaged}
    shaking = functools.partial(recorded_piece, drives=[SHARED / "drives/stuttgart-city"])
    alerts = draw_trial(4, shaking, **device).run()[2]

    assert any("not averaged" in each.detail for each in alerts) != averaged


def test_a_gap_that_the_logger_filled_is_as_good_as_one_that_it_left():
    assert outcome(gap=1.5, filled=True)[0] < 1.2 * outcome(gap=1.5)[0]


def judge(seed, source):
    """The mean error over that of the planar filter, the excess error, and the top speed."""
    trial = draw_trial(seed, source)
    (rows, errors, _), planar = trial.run(), trial.run(inertial=False)[1]
    excess = np.nanmax(errors - trial.allowed_errors())
    speed = np.hypot(rows["vel_north"], rows["vel_east"]).max()
    return np.nanmean(errors) / np.nanmean(planar), excess, speed


@pytest.mark.slow
@pytest.mark.parametrize("source", [simulated, pytest.param(recorded_piece, marks=needs_drives)])
def test_a_few_random_devices(source):
    ratios, excesses, speeds = np.array([judge(seed, source) for seed in range(1000, 1008)]).T

    assert np.exp(np.log(ratios).mean()) < 0.8
    assert ratios.max() < 1.5
    assert np.median(excesses) < 1
    assert speeds.max() < FASTEST


@pytest.mark.soak
@needs_drives
def test_five_hundred_random_devices():
    """Guards the figures of docs/accuracy.md. The aim for both shares is zero."""
    trials = [judge(seed, recorded_piece if seed % 2 else simulated) for seed in range(1000, 1500)]
    ratios, excesses, speeds = np.array(trials).T
    print(
        f"\nmean error over the planar filter's: median {np.median(ratios):.2f}, above 1 in "
        f"{(ratios > 1.001).sum()}, above 1.5 in {(ratios > 1.5).sum()}, most {ratios.max():.1f}; "
        f"error beyond the distance driven: by 1 m in {(excesses > 1).sum()}, by 20 m in "
        f"{(excesses > 20).sum()}, most {excesses.max():.0f} m; top speed {speeds.max():.0f} m/s"
    )

    assert np.mean(ratios > 1.5) < 0.05
    assert np.mean(excesses > 20) < 0.1
    assert speeds.max() < FASTEST
