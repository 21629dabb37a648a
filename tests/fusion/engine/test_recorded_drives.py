"""Guards the figures of `docs/accuracy.md`."""

import numpy as np
import pytest

from benchmarks import outages
from benchmarks.accuracy import alignment_seconds
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.streams.local.fuse import fuse_vehicle, loaded
from tests.harness.recorded import needs_drives

MORE_DRIVES = outages.SHARED / "more-drives"
pytestmark = [needs_drives, pytest.mark.slow]


def scored(**options):
    drives = outages.score(outages.cases(**options))
    return drives, outages.scorer().overall(drives)


@pytest.fixture(scope="module")
def plain():
    return scored()


def test_an_outage_is_bridged_with_honest_sigmas(plain):
    drives, overall = plain

    assert overall["drift_pct"] <= 1.5
    assert drives["drift_pct"].max() <= 4
    assert 93 <= overall["inside_95_pct"] <= 97
    assert drives["inside_95_pct"].min() >= 75


def test_with_wheel_speed():
    drives, overall = scored(speed=True)

    assert overall["drift_pct"] <= 0.35
    assert 93 <= overall["inside_95_pct"] <= 97
    assert drives["inside_95_pct"].min() >= 75


def test_a_random_mounting_outliers_and_a_late_imu_cost_little(plain):
    assert scored(**outages.HOSTILE)[1]["drift_pct"] <= 1.1 * plain[1]["drift_pct"]


def test_the_smoother_cuts_the_peak_to_a_fifth(plain):
    overall = outages.scorer().overall(outages.score(outages.cases(), smooth=True))

    assert overall["peak_pct"] <= plain[1]["peak_pct"] / 5
    assert 85 <= overall["inside_95_pct"] <= 99


def test_fixes_without_velocity_are_enough():
    drives = outages.score(outages.cases(), FilterSettings(gnss_velocity=False))

    assert outages.scorer().overall(drives)["drift_pct"] <= 1.5


def test_every_drive_aligns_within_thirty_seconds_or_at_its_first_manoeuvre():
    seconds = alignment_seconds()
    assert (
        seconds.pop("canmod-164") < 41
    )  # it runs straight at about 9 m/s until it brakes, at 34 s
    assert max(seconds.values()) < 30


@pytest.mark.parametrize(
    "drive", [d for d in outages.DRIVES if "comma" not in d.name], ids=lambda d: d.name
)
def test_it_nearly_always_aligns_wherever_the_log_begins(drive):
    sensors, aligned = outages.recorded(drive), []
    times = sensors["imu"][0]["time_us"]
    for start in np.linspace(times[len(times) // 5], times[-1] - 200e6, 12):
        cut = {
            s: [a[(a["time_us"] > start) & (a["time_us"] < start + 180e6)]]
            for s, (a,) in sensors.items()
        }
        aligned.append(fuse_vehicle(cut, FilterSettings())["status"][-30] != Status.GNSS_ONLY)

    assert sum(aligned) >= 11


def test_a_motorcycle_that_leans_is_fused_with_no_alert_above_info():
    vehicle = loaded(outages.recorded(MORE_DRIVES / "dresden-motorbike"), FilterSettings())

    assert np.mean(vehicle.finish()["status"] == Status.FUSED) > 0.5
    assert {alert.severity for alert in vehicle.alerts.take()} <= {"info"}


def test_a_receiver_that_smooths_hard_gets_a_wide_radius(monkeypatch):
    monkeypatch.setattr(outages, "DRIVES", [MORE_DRIVES / "balzer-dresden"])

    assert scored()[1]["inside_95_pct"] >= 80
