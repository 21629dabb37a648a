import numpy as np
import pytest

from benchmarks import alerts as benchmark
from benchmarks.outages import HOSTILE
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.faults import FORCE, RATE, with_fault
from fleetfuse.fusion.simulator.route import CAR, Route
from tests.harness.driving import assert_well_formed, run, seconds, town, without
from tests.harness.recorded import needs_drives

DRIVE = simulate_drive(1, 330, route=town(laps=6), kind=CAR, speed_hz=5, mounting=(0, 0, 0))
ONSET = 122  # s; cruising


def alerts_of(result):
    return [((a.time_us - START_US) / 1e6, a) for a in result.vehicle.alerts.take()]


def raised(result):
    return {
        a.kind: (time, a.detail) for time, a in reversed(alerts_of(result)) if a.state == "raised"
    }


def changed(sensor, names, change, start=0.0, end=1e9):
    samples = DRIVE.samples[sensor].copy()
    hit = (seconds(samples) >= start) & (seconds(samples) < end)
    for name in names:
        samples[name][hit] = change(samples[name][hit])
    return {sensor: samples}


@pytest.mark.parametrize(("fault", "kind"), benchmark.RIGHT_KIND.items())
def test_a_fault_raises_its_kind_and_the_track_stays_near_the_truth(fault, kind):
    rng = np.random.default_rng(1)
    result = run(DRIVE, **with_fault(DRIVE.samples, fault, START_US + ONSET * 1_000_000, rng))
    story = [(time, alert) for time, alert in alerts_of(result) if alert.kind == kind]

    assert ONSET <= story[0][0] < ONSET + 10
    assert result.errors.max() < 10
    if fault not in ("frozen-imu", "stuck-speed"):
        assert [alert.state for _, alert in story] == ["raised", "cleared"]
        assert story[0][1].raised_us == story[1][1].raised_us
        assert (result.rows["status"][result.between(ONSET + 70, 330)] == Status.FUSED).all()


def test_a_step_in_a_bias_costs_the_biases_and_not_the_rest_of_the_calibration():
    result = run(DRIVE, **changed("imu", ["gyro_y"], lambda rate: rate + 0.05, ONSET))

    assert (result.rows["status"] == Status.DIVERGED).any()
    assert result.learned["driven_seconds"] > 230


@pytest.mark.parametrize(
    ("spoiled", "kind", "words"),
    [
        (changed("imu", FORCE, lambda force: force / 9.81), "imu_fault", "a gravity of 1"),
        (
            changed("imu", ["accel_z"], lambda force: force + 9.81),
            "imu_fault",
            "with gravity left in",
        ),
        (changed("imu", RATE, np.degrees), "imu_fault", "Send rad/s"),
        (changed("imu", ["accel_y", "gyro_y"], np.negative), "imu_fault", "mirrored"),
        (changed("imu", FORCE, np.negative), "imu_fault", "mirrored"),
        (
            changed("imu", ["gyro_z"], lambda rate: np.clip(2 * rate, -0.45, 0.45), 100),
            "imu_fault",
            "saturated",
        ),
        (changed("imu", RATE, lambda rate: rate[0], ONSET), "imu_fault", "frozen"),
        ({"imu": without(DRIVE.samples["imu"], ONSET, 200)}, "imu_fault", "missing"),
        (changed("speed", ["speed"], lambda speed: speed * 3.6), "speed_fault", "odometer"),
        (
            changed("gnss", ["lat", "lon"], lambda x: x[0], ONSET, 140),
            "gnss_inconsistent",
            "not changed",
        ),
        (
            changed("gnss", ["lat"], lambda lat: lat + np.arange(len(lat)) * 3 / 111_250, ONSET),
            "gnss_inconsistent",
            "spoofing",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_alert_says_what_is_wrong(spoiled, kind, words):
    result = run(DRIVE, **spoiled)

    assert words in raised(result)[kind][1]
    assert_well_formed(result.all_rows)


def test_an_imu_clock_that_is_too_far_off_to_find_is_named_as_a_possible_cause():
    drive = simulate_drive(1, 700, imu_hz=50, tunnels=False)
    drive.samples["imu"]["time_us"] += 100_000_000

    assert "clock" in raised(run(drive))["imu_fault"][1]


def test_a_dead_straight_road_gives_the_reason_for_not_aligning():
    drive = simulate_drive(1, 300, route=Route(4.0).drive(310), gyro_noise=2e-3, accel_noise=0.05)

    assert "not aligned after 240 s" in raised(run(drive))["not_aligning"][1]


def test_a_tunnel_is_no_alert_until_it_outlasts_the_accuracy_asked_for():
    tunnel = {
        "gnss": without(DRIVE.samples["gnss"], ONSET, 280),
        "speed": DRIVE.samples["speed"][:0],
    }

    assert raised(run(DRIVE, **tunnel)) == {}
    story = alerts_of(run(DRIVE, FilterSettings(accuracy_limit=3.0), **tunnel))
    assert [(a.kind, a.state) for _, a in story] == [
        ("position_uncertain", s) for s in ("raised", "cleared")
    ]
    assert ONSET < story[0][0] < 280 < story[1][0]


@pytest.mark.parametrize("seed", range(20))
def test_wild_samples_never_give_a_row_that_is_not_a_number(seed):
    rng, samples = (
        np.random.default_rng(seed),
        {s: each.copy() for s, each in DRIVE.samples.items()},
    )
    bounds = {"imu": 1e4, "gnss": 80, "speed": 400}
    for _ in range(30):
        each = samples[sensor := rng.choice(list(bounds))]
        start, name = rng.integers(len(each) // 2), rng.choice(each.dtype.names[1:])
        value = rng.uniform(-1, 1) * bounds[sensor] * 10.0 ** -rng.integers(4)
        each[name][start : start + rng.choice([1, 20])] = abs(value) if "sigma" in name else value
    result = run(DRIVE, **samples)

    assert_well_formed(result.all_rows)
    assert result.errors[-1] < 10


@pytest.mark.slow
def test_sound_simulated_drives_raise_nothing():
    assert benchmark.simulated(hours=5)[1] == {}


@pytest.mark.soak
def test_a_hundred_simulated_hours_diverge_once_at_most():
    assert benchmark.simulated(hours=100)[1]["filter_diverged"] <= 1


@needs_drives
@pytest.mark.slow
def test_faults_in_the_recorded_drives_are_caught_named_and_survived():
    trials = benchmark.trials(seed=1)

    assert np.mean([trial.delay <= 10 for trial in trials]) >= 0.95
    assert np.mean([benchmark.RIGHT_KIND[trial.fault] in trial.kinds for trial in trials]) >= 0.9
    assert np.nanmax([trial.distance for trial in trials if trial.fault in benchmark.LASTING]) < 10


@needs_drives
@pytest.mark.slow
def test_the_recorded_drives_raise_no_false_alarm():
    hours, kinds = benchmark.undisturbed()

    assert "filter_diverged" not in kinds
    assert kinds.total() <= hours
    for options in ({}, {"seed": 1}, {"speed": True}, HOSTILE):
        assert "filter_diverged" not in benchmark.with_outages(**options)[1]
