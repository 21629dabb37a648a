"""The simulated correlators are right, and each receiver keeps and regains lock as it should."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fleetfuse.fusion.study.grades import GRADES, simulate_imus
from fleetfuse.fusion.study.scenario import NO_SIGNAL, Sky, Stretch, build_scenario
from fleetfuse.fusion.study.tracking import clock, discriminators
from fleetfuse.fusion.study.tracking.antenna import Antennas
from fleetfuse.fusion.study.tracking.correlators import (
    BIT,
    CHIP,
    WAVELENGTH,
    Correlators,
    Replicas,
    Signals,
    signal_to_noise,
)
from fleetfuse.fusion.study.tracking.jitter import simulated_jitter, textbook_jitter
from fleetfuse.fusion.study.tracking.loops import Loops
from fleetfuse.fusion.study.tracking.margins import ABSENT, HELD, lock_threshold, shares_in_lock
from fleetfuse.fusion.study.tracking.navigator import STEP_BITS
from fleetfuse.fusion.study.tracking.prefilter import Prefilter
from fleetfuse.fusion.study.tracking.receivers import RECEIVERS, run_receivers
from fleetfuse.fusion.study.tracking.steering import ORDINARY
from fleetfuse.fusion.study.tracking.strength import Strength

SAMPLES_PER_CHIP, CHIPS_PER_BIT = 4, 20_460
OPEN, JAMMED, BLOCKED = range(3)  # the rows of `drive`
GAP = (2, 60)  # s, so early that the filter has not learnt the gyros' biases


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def steady(rng, cn0, shape, code=0.0, carrier=0.0, rate=0.0):
    signals = Signals(*(np.full(shape, float(each)) for each in (code, carrier, rate, cn0)))
    return Correlators(signals, rng)


def outputs_at_zero(correlators):
    return correlators.correlate(slice(None), 0.0, 0.0, 0.0)


def sampled_replicas(rng):
    """A random code, and the weights that early, late and the prompt's halves give its samples."""
    code = np.repeat(rng.choice([-1.0, 1.0], CHIPS_PER_BIT), SAMPLES_PER_CHIP)
    first = np.arange(len(code)) < len(code) / 2
    early, late = (np.roll(code, sign * SAMPLES_PER_CHIP // 2) for sign in (-1, 1))
    return code, np.array([early, late, code * first, code * ~first])


@pytest.mark.parametrize(("chips", "hertz"), [(0, 0), (0.25, 10), (-0.75, -30), (0, 50), (2, 0)])
def test_the_outputs_are_those_of_a_correlation_sample_by_sample(rng, chips, hertz):
    code, replicas = sampled_replicas(rng)
    cycles = 0.1 + hertz * np.linspace(-BIT / 2, BIT / 2, len(code))
    signal = np.roll(code, round(chips * SAMPLES_PER_CHIP)) * np.exp(2j * np.pi * cycles)
    expected = replicas @ signal / len(code)

    correlators = steady(rng, 100, (1,), chips * CHIP, 0.1 * WAVELENGTH, hertz * WAVELENGTH)
    found = np.ravel(outputs_at_zero(correlators)) / np.sqrt(signal_to_noise(100))

    assert min(np.abs(found - bit * expected).max() for bit in (-1, 1)) < 0.02


def test_the_correlators_share_noise_as_far_as_their_replicas_overlap(rng):
    code, replicas = sampled_replicas(rng)
    noise = np.array(outputs_at_zero(steady(rng, -100, (50_000,))))

    assert_allclose(np.cov(noise), replicas @ replicas.T / len(code), atol=0.02)
    assert_allclose(noise @ noise.T / noise.shape[1], 0, atol=0.02)  # I and Q are alike and apart


def test_data_bits_flip_the_prompt(rng):
    signs = np.sign(outputs_at_zero(steady(rng, 50, (2_000,))).prompt.real)

    assert np.mean(signs[1:] != signs[:-1]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("cn0", [12, 25, 45])
def test_the_discriminators_show_small_errors_with_the_stated_noise(rng, cn0):
    snr, count = signal_to_noise(cn0), 100_000
    for error, variance, offset in (
        (discriminators.code_error, discriminators.code_variance(snr), {"code": 30}),
        (discriminators.rate_error, discriminators.rate_variance(snr), {"rate": 0.5}),
    ):
        found = error(outputs_at_zero(steady(rng, cn0, (count,), **offset)), snr)

        (true,) = offset.values()
        assert found.mean() == pytest.approx(true, rel=0.03, abs=3 * np.sqrt(variance / count))
        assert found.var() == pytest.approx(variance, rel=0.06)


def test_the_clock_wanders_as_the_filter_expects(rng):
    ends = [clock.simulate_offset(100, rng)[-1] for _ in range(1_000)]

    assert np.var(ends) == pytest.approx(clock.noise(100 * BIT)[0, 0], rel=0.15)


def test_the_loss_of_a_strong_signal_shows_at_once_and_a_weak_one_in_time(rng):
    strength = Strength((50,))

    def listen(cn0, steps):
        for _ in range(steps):
            strength.update(outputs_at_zero(steady(rng, cn0, (STEP_BITS, 50))))

    listen(45, 10)
    assert_allclose(strength.snr, signal_to_noise(45), rtol=0.05)
    listen(-100, 1)
    assert strength.present.mean() < 0.1
    listen(10, 130)
    assert strength.present.mean() > 0.9
    assert np.median(strength.snr) == pytest.approx(signal_to_noise(10), rel=0.1)


@pytest.mark.parametrize(
    ("cn0", "metres", "found"), [(30, 1_000, True), (12, 1_000, False), (45, 9_000, False)]
)
def test_a_search_finds_a_signal_that_is_strong_enough_and_in_its_window(rng, cn0, metres, found):
    shape = (STEP_BITS, 20)
    correlators, centre = steady(rng, cn0, shape, metres, rate=20), Replicas(*np.zeros((2, *shape)))

    measured = Prefilter(shape[1:]).measure(
        correlators, outputs_at_zero(correlators), centre, centre
    )

    assert (measured.acquired == found).all()
    assert (np.abs(measured.code - metres)[measured.acquired] <= CHIP / 4).all()


def test_the_ordinary_loops_jitter_as_the_textbook_says(rng):
    cn0 = np.array([20.0, 25.0, 32.0, 45.0])

    found, expected = simulated_jitter(ORDINARY, cn0, 100, 15, rng), textbook_jitter(ORDINARY, cn0)

    # At 20 dB-Hz the squaring loss is 41 %.
    assert_allclose(found.code, expected.code, rtol=0.12)
    assert_allclose(found.carrier[2:], expected.carrier[2:], rtol=0.06)


@pytest.fixture(scope="module")
def scenario():
    return build_scenario(3, stretches=[Stretch(Sky.OPEN, 0, 75)])


def test_the_ordinary_pll_pulls_in_and_holds_as_the_car_sets_off(scenario, rng):
    antennas, shape = Antennas(scenario, [0], scenario.cn0[:, None]), (1, len(scenario.satellites))
    loops, strength, locked = Loops(ORDINARY, shape), Strength(shape), []
    first = antennas.signals(slice(0, 1))
    loops.restart(np.ones(shape, bool), first.code[0], first.rate[0] + 2.0)
    for start in range(0, 40 * STEP_BITS, STEP_BITS):
        correlators = Correlators(antennas.signals(slice(start, start + STEP_BITS)), rng)
        strength.update(
            loops.track(correlators, strength.snr, strength.present, np.zeros(STEP_BITS))[0]
        )
        locked.append(loops.phase_locked)

    assert not np.any(locked[0])
    assert np.all(locked[6:])


@pytest.fixture(scope="module")
def drive(scenario):
    cn0 = np.repeat(scenario.cn0[:, None], 3, axis=1)
    cn0[scenario.times > 20, JAMMED] = 11
    cn0[(scenario.times > GAP[0]) & (scenario.times < GAP[1]), BLOCKED] = NO_SIGNAL
    grades = [GRADES[name] for name in ("tactical", "tactical", "consumer")]
    return run_receivers(scenario, simulate_imus(scenario, grades, 1), cn0)


@pytest.mark.slow
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_under_open_sky_all_stay_locked_and_within_their_sigmas(drive, receiver):
    result = drive[receiver]

    assert result.locked[:, OPEN].all()
    assert result.sigma[-1, OPEN].max() < 3
    assert np.abs(result.error / result.sigma)[:, OPEN].max() < 4


@pytest.mark.slow
def test_jamming_throws_off_only_the_ordinary_loops(drive):
    locked = {name: result.locked[-10:, JAMMED].mean() for name, result in drive.items()}

    assert locked["ordinary loops"] < 0.5
    assert locked["aided loops"] == locked["deep coupling"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_all_reacquire_after_a_gap_that_threw_them_off(drive, receiver):
    result = drive[receiver]
    before_the_end, soon_after = np.searchsorted(result.times, [GAP[1] - 1, GAP[1] + 3])

    assert np.abs(result.code_error[before_the_end, BLOCKED]).max() > 1.5 * CHIP
    assert result.locked[soon_after:, BLOCKED].all()
    assert np.abs(result.error[-1, BLOCKED]).max() < CHIP / 10


def test_luck_at_a_lower_level_does_not_lower_the_threshold():
    shares = np.array([[1.0, 0.96, 0.5, 1.0], [0.9, 1.0, 1.0, 1.0]])

    assert lock_threshold(np.array([20.0, 15.0, 10.0, 5.0]), shares).tolist() == [15, np.inf]


@pytest.mark.soak
def test_deep_coupling_keeps_lock_8_db_below_ordinary_loops():
    levels = np.array([*range(20, 5, -1), ABSENT])
    drives = [shares_in_lock(seed, [GRADES["tactical"]], levels) for seed in range(100, 104)]
    shares = {name: np.mean([each[name][0] for each in drives], axis=0) for name in RECEIVERS}
    ordinary, aided, deep = (lock_threshold(levels, each) for each in shares.values())

    assert shares["deep coupling"][-1] < HELD  # so coasting does not pass for tracking
    assert deep <= aided < ordinary <= 20
    assert ordinary - deep >= 8
