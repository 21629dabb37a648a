"""An IMU's noise and calibration, from the mathematics to the settings that the filter loads."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

import fleetfuse as api
from fleetfuse.fusion.analysis import allan, processes
from fleetfuse.fusion.model.tuning import tune
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.streams.imu import calibration
from fleetfuse.streams.imu.recording import Recording
from fleetfuse.streams.local.fuse import fuse_vehicle
from tests.harness.cluster import fleetfuse
from tests.harness.recorded import FORMATS, needs_formats

G, NAMES = 9.80665, [f"{sensor}_{axis}" for sensor in ("accel", "gyro") for axis in "xyz"]
RESPONSE = np.array([[1.03, 0.01, -0.02], [0, 0.96, 0.015], [0, 0, 1.05]])
OFFSET = np.array([0.3, -0.2, 0.4])


def answer(name):
    return json.loads((FORMATS / f"{name}.expected.json").read_text())


def calibrated(path, gravity=G, nonlinear=False, **hints):
    recording = Recording([path], Hints(**hints), lambda _: None)
    results = calibration.calibrate(recording, gravity, nonlinear)
    return {sensor: result.fit for sensor, result in results.items()}


def bench_log(path, ups, **columns):
    """Two seconds in each pose, with a shake between them."""
    random = np.random.default_rng(0)
    accel = np.repeat(np.array(ups) * G @ RESPONSE.T + OFFSET, 300, axis=0)
    accel += random.normal(0, 0.002, accel.shape)
    extra = {name: np.repeat(values, 300) for name, values in columns.items()}
    values = dict(zip(NAMES, accel.T, strict=False))
    pl.DataFrame({"time_s": np.arange(len(accel)) / 100, **values, **extra}).write_csv(path)
    return path


def at_rest(seed, hours, white, instability):
    """White noise, and flicker noise whose two-sided density is B² / 2πf."""
    random, count = np.random.default_rng(seed), round(hours * 360_000)
    frequency = np.fft.rfftfreq(count, 0.01)
    shape = instability * np.sqrt(100 / (2 * np.pi * np.maximum(frequency, frequency[1])))
    flicker = np.fft.irfft(np.fft.rfft(random.normal(size=count)) * shape, count)
    return flicker + random.normal(0, white * 10, count)


@needs_formats
def test_allan_deviation_matches_nist():
    rates = np.loadtxt(FORMATS / "allan/nist-sp1065-1000.txt")
    curve = allan.allan_deviation(rates, 1.0, np.array([1, 10, 100]))
    assert curve.deviation == pytest.approx(answer("allan/nist-sp1065-1000.txt")["oadev"], rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_four_hours_give_the_random_walk_and_the_bias_instability(seed):
    terms = allan.fit_terms(allan.allan_deviation(at_rest(seed, 4, 1e-4, 3e-5), 0.01))
    print(terms)
    assert terms.random_walk == pytest.approx(1e-4, rel=0.05)
    assert terms.bias_instability == pytest.approx(3e-5, rel=0.25)


def test_all_five_terms_are_told_apart():
    tau, right = np.logspace(-3, 5, 50), allan.Terms(1e-5, 1e-4, 3e-5, 1e-6, 1e-8)
    variance = (
        3e-10 / tau**2 + 1e-8 / tau + (0.6643 * 3e-5) ** 2 + 1e-12 * tau / 3 + 1e-16 * tau**2 / 2
    )
    curve = allan.Curve(tau, np.sqrt(variance), np.full(50, 0.01))
    assert allan.fit_terms(curve) == pytest.approx(right, rel=1e-3)


def test_spectrum_autoregression_and_gauss_markov_find_their_processes():
    white = np.random.default_rng(2).normal(size=200_000)
    assert processes.spectrum(white, 0.01)[1][-10:] == pytest.approx(0.02, rel=0.1)
    model = processes.autoregression(signal.lfilter([1], [1, -0.6, 0.3], white))
    assert model.coefficients == pytest.approx([0.6, -0.3], abs=0.01)
    keep = np.exp(-1 / 50)
    slow = signal.lfilter([2 * np.sqrt(1 - keep**2)], [1, -keep], white) + white[::-1]
    assert processes.gauss_markov(slow, 1.0) == pytest.approx((2, 50), rel=0.15)
    assert processes.gauss_markov(white, 1.0) is None


def test_noise_writes_a_plot_and_settings_that_the_filter_loads(tmp_path):
    values = {name: at_rest(n, 0.1, 0.02 if n < 3 else 3e-3, 0) for n, name in enumerate(NAMES)}
    frame = pl.DataFrame(values).with_columns(pl.col("accel_z") + G)
    frame.write_parquet(log := tmp_path / "rest.parquet")
    out, plot = tmp_path / "noise.toml", tmp_path / "noise.png"
    fleetfuse("noise", log, "--rate", 100, "--out", out, "--plot", plot, "--vehicle", 'a"b')

    settings = api.load_settings(out).filter_for('a"b')
    assert tune(settings).model.gyro_floor == pytest.approx(3e-3, rel=0.05)
    assert settings.accel_bench_noise == pytest.approx(0.02, rel=0.05)
    assert plot.read_bytes().startswith(b"\x89PNG")


@needs_formats
def test_the_xsens_poses_give_gravity_and_the_published_scales():
    right = answer("calibration/xsens-multiposition")
    fits = calibrated(FORMATS / "calibration/xsens-multiposition.csv.gz", right["gravity_mps2"])
    assert len(fits["accel"].residuals) >= 35
    assert np.sqrt(np.mean(fits["accel"].residuals ** 2)) < 0.002
    for sensor, fit in fits.items():
        assert np.diag(fit.matrix) == pytest.approx(right[sensor]["scale"], rel=0.005)


@needs_formats
@pytest.mark.slow
def test_the_ferraris_faces_and_turns_give_the_published_scales():
    right = answer("calibration/ferraris-session")
    fits = calibrated(FORMATS / "calibration/ferraris-session.csv", 9.81, rate=204.8)
    assert fits["accel"].scales() == pytest.approx(np.diag(right["K_a"]), rel=0.005)
    assert np.radians(fits["gyro"].scales()) == pytest.approx(np.diag(right["K_g"]), rel=0.005)


def test_poses_by_hand_recover_the_sensor(tmp_path):
    ups = Rotation.random(24, rng=1).apply([0, 0, 1])
    fit = calibrated(bench_log(tmp_path / "poses.csv", ups))["accel"]
    np.testing.assert_allclose(fit.matrix @ RESPONSE, np.eye(3), atol=1e-4)
    assert fit.offset == pytest.approx(OFFSET, abs=1e-3)


@pytest.mark.parametrize("count", [5, 24])
def test_too_few_poses_or_poses_about_one_axis_are_refused(tmp_path, count):
    angles = np.arange(count) * 2 * np.pi / count
    ups = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
    with pytest.raises(InputError, match="cannot determine the answer"):
        calibrated(bench_log(tmp_path / "poses.csv", ups))


def test_two_positions_calibrate_their_axis(tmp_path):
    log = bench_log(tmp_path / "two.csv", [[0, 0, 1], [0, 0, -1]], pose=["z_up", "z_down"])
    fit = calibrated(log)["accel"]
    assert (*fit.scales(), *fit.offset) == pytest.approx((1, 1, 1.05, 0, 0, 0.4), abs=1e-3)


def test_known_rates_give_the_non_linearity(tmp_path):
    truth = np.concatenate([np.outer([-3, -1.5, 0, 1.5, 3], axis) for axis in np.eye(3)])
    linear = (np.sqrt(1 + 4 * 0.004 * truth) - 1) / (2 * 0.004)
    rows = np.repeat(np.hstack([linear @ RESPONSE.T + OFFSET, truth]), 10, axis=0)
    pl.DataFrame(rows, [*NAMES[3:], *(f"true_{n}" for n in NAMES[3:])]).write_csv(
        tmp_path / "t.csv"
    )
    fit = calibrated(tmp_path / "t.csv", nonlinear=True, rate=100)["gyro"]
    assert fit.quadratic == pytest.approx([0.004] * 3, rel=1e-4)
    np.testing.assert_allclose(fit.matrix @ RESPONSE, np.eye(3), atol=1e-6)


def test_the_filter_undoes_what_calibrate_found(tmp_path):
    ups = Rotation.random(24, rng=1).apply([0, 0, 1])
    fleetfuse("calibrate", bench_log(tmp_path / "poses.csv", ups), "--out", tmp_path / "imu.toml")
    samples = simulate_drive((9, 1), 120, imu_hz=50).samples
    spoiled = samples["imu"].copy()
    accel = np.column_stack([spoiled[name] for name in NAMES[:3]]) @ RESPONSE.T + OFFSET
    for name, column in zip(NAMES, accel.T, strict=False):
        spoiled[name] = column

    def track(imu, settings):
        return fuse_vehicle({"imu": [imu], "gnss": [samples["gnss"]]}, settings)["lat"] * 111_000

    right, usual = track(samples["imu"], api.FilterSettings()), api.FilterSettings()
    undone = track(spoiled, api.load_settings(tmp_path / "imu.toml").filter_for("any"))
    assert np.abs(undone - right).max() < min(0.02, np.abs(track(spoiled, usual) - right).max() / 5)
