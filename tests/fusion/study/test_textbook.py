import numpy as np
import pytest

from fleetfuse.fusion.study import ins, textbook
from fleetfuse.fusion.study.grades import GRADES, simulate_imus
from fleetfuse.fusion.study.receiver import EPOCHS, coasted, receive
from fleetfuse.fusion.study.scenario import RATE_HZ, STRETCHES, Sky, Stretch, build_scenario
from fleetfuse.fusion.study.starting import start_from_any_heading
from fleetfuse.fusion.study.variance import Case, analyse_variances, measurements
from tests.harness.driving import rms

SHORT = (Stretch(Sky.START, 0, 60), Stretch(Sky.TUNNEL, 60, 90), Stretch(Sky.RECOVERY, 90, 95))
LAST_IN_TUNNEL = 89
ENDS = [GRADES["consumer"], GRADES["navigation"]]


@pytest.fixture(scope="module")
def scenario():
    return build_scenario(2, stretches=SHORT)


def test_the_receiver_loses_its_fix_where_it_should_and_claims_its_true_sigma():
    scenario = build_scenario(1)
    reception = receive(scenario, 12)
    truth = np.hstack([scenario.position, scenario.velocity])[EPOCHS, None]
    sigmas = (reception.fixes.values - truth) / np.sqrt(reception.fixes.variances)[:, None]
    tracked = {sky: reception.tracked[scenario.under(sky)[EPOCHS]].sum(axis=1) for sky in Sky}

    assert tracked[Sky.OPEN].min() == 9
    assert 3 < tracked[Sky.CANYON].mean() < 6
    assert tracked[Sky.TUNNEL].max() == 0
    assert tracked[Sky.JAMMING][[0, -1]].tolist() == [9, 0]
    assert np.isnan(sigmas[scenario.under(Sky.TUNNEL)[EPOCHS]]).all()
    assert 0.85 < rms(sigmas[np.isfinite(sigmas)]) < 1.15
    assert np.isfinite(coasted(reception.fixes)).all()


def test_open_loop_equals_closed_loop_with_a_good_imu_and_falls_behind_with_a_cheap_one(scenario):
    imus, fixes = simulate_imus(scenario, ENDS, 4), receive(scenario, 4).fixes
    problem = textbook.aligned_problem(scenario, imus, fixes)

    def cheap_and_good(chosen):
        errors = textbook.solve(chosen, problem).position - scenario.position[EPOCHS, None]
        return [rms(each) for each in np.split(errors[LAST_IN_TUNNEL, :, :2], 2)]

    closed, opened, unscented = map(
        cheap_and_good, (textbook.closed_loop, textbook.open_loop, textbook.unscented)
    )

    assert closed[1] < 1.5 < closed[0] < 15
    assert opened[0] > 3 * closed[0]
    assert opened[1] == pytest.approx(closed[1], rel=0.02)
    assert unscented == pytest.approx(closed, rel=0.25)


@pytest.mark.parametrize(
    ("seeds", "grades", "headings"),
    [([3], ENDS, 12), pytest.param(range(20, 30), [*GRADES.values()], 24, marks=pytest.mark.soak)],
)
def test_the_unscented_filter_finds_any_heading_and_the_extended_one_does_not(
    seeds, grades, headings
):
    scenarios = (build_scenario(seed, stretches=STRETCHES[:1]) for seed in seeds)
    starts = np.array([start_from_any_heading(each, grades, headings) for each in scenarios])

    extended, unscented = np.mean(starts <= 60, axis=(0, 2, 3))

    assert unscented >= 0.95
    assert 0.4 < extended < 0.9


def test_the_variance_analysis_foretells_the_errors_of_noisy_runs(scenario):
    runs, case = 40, Case(GRADES["tactical"], 9, carrier=True)
    steps = 10  # a second; the error of longer ones would exceed the phase's noise
    imus = ins.coarsened(simulate_imus(scenario, [case.grade], runs), RATE_HZ // steps)
    error_filter = ins.ErrorFilter(scenario.frame, imus, *ins.aligned_start(scenario, imus))
    jacobian, variance = measurements(scenario, [case])
    jacobian, random = jacobian[0, :, : ins.SIZE], np.random.default_rng(0)
    truth = np.hstack([scenario.position, scenario.velocity])[EPOCHS]
    for epoch in range(1, LAST_IN_TUNNEL + 1):
        for step in range((epoch - 1) * steps, epoch * steps):
            error_filter.integrate(step)
        error_filter.propagate()
        errors = truth[epoch] - np.hstack(error_filter.navigation[:2])
        if epoch < SHORT[1].start:
            residual = random.normal(errors @ jacobian[:, :6].T, np.sqrt(variance))
            error_filter.update(residual, jacobian, variance)
            error_filter.feed_back()

    foretold = analyse_variances(scenario, [case])[case].horizontal[LAST_IN_TUNNEL]

    assert rms(np.hypot(*errors[:, :2].T)) == pytest.approx(foretold, rel=0.3)


def test_two_satellites_lose_the_position_but_keep_the_heading():
    stretches = (Stretch(Sky.START, 0, 60), Stretch(Sky.OPEN, 60, 150))
    cases = [Case(GRADES["tactical"], count, carrier=True) for count in (4, 2)]

    four, two = analyse_variances(build_scenario(1, stretches=stretches), cases).values()

    assert two.horizontal[-1] > 100 * four.horizontal[-1]
    assert four.heading[-1] < two.heading[-1] < 2 * four.heading[-1]
