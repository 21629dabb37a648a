import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.study import ins, unscented
from fleetfuse.fusion.study.grades import GRADES, Grade, simulate_imus
from fleetfuse.fusion.study.scenario import STRETCHES, build_scenario

PERFECT = Grade(**dict.fromkeys(vars(GRADES["consumer"]), 0.0) | {"name": "perfect"})


@pytest.fixture(scope="module")
def scenario():
    return build_scenario(1, stretches=STRETCHES[:1])


def truth_at(scenario, index):
    rows, zero = slice(index, index + 1), np.zeros((1, 3))
    return ins.Navigation(
        scenario.position[rows], scenario.velocity[rows], scenario.attitude[rows], zero, zero
    )


def integrated(navigation, scenario, imus, steps=slice(None)):
    for force, rate in zip(imus.force[steps], imus.rate[steps], strict=True):
        navigation = ins.advance(navigation, scenario.frame, force, rate, imus.interval)
    return navigation


@pytest.mark.parametrize("count", [2, 10])
def test_a_perfect_imu_alone_follows_the_simulators_truth(scenario, count):
    imus = ins.coarsened(simulate_imus(scenario, [PERFECT], 1), count)

    end = integrated(truth_at(scenario, 0), scenario, imus)

    assert_allclose(end.position[0], scenario.position[-1], atol=0.2)
    assert_allclose(end.attitude[0], scenario.attitude[-1], atol=5e-5)


def test_the_transition_is_the_strapdowns_own_derivative_in_a_corner(scenario):
    imus = simulate_imus(scenario, [PERFECT], ins.SIZE)
    first = int(np.argmax(np.abs(imus.rate[:, 0, 2])))
    steps, start, nudge = slice(first, first + 10), truth_at(scenario, first), 1e-5
    starts = ins.corrected(start, np.zeros((ins.SIZE, ins.SIZE)))
    error_filter = ins.ErrorFilter(scenario.frame, imus, starts, np.ones((ins.SIZE, ins.SIZE)))
    error_filter.errors = np.eye(ins.SIZE)
    for step in range(steps.start, steps.stop):
        error_filter.integrate(step)
    error_filter.propagate()

    end = integrated(start, scenario, imus, steps)
    nudged = integrated(ins.corrected(start, nudge * np.eye(ins.SIZE)), scenario, imus, steps)
    changes = [after - before for after, before in zip(nudged, end, strict=True)]
    changes[2] = Rotation.from_matrix(nudged.attitude @ end.attitude.mT).as_rotvec()
    assert_allclose(error_filter.errors, np.hstack(changes) / nudge, atol=3e-3)


def test_a_measurement_of_infinite_variance_is_left_out_even_if_it_is_nan():
    covariance, jacobian = np.array([[[4.0, 1.0], [1.0, 2.0]]]), np.eye(2)

    change, after = ins.kalman_update(
        covariance, np.array([[5.0, np.nan]]), jacobian, np.array([1.0, np.inf])
    )

    assert_allclose(change, [[4.0, 1.0]])
    assert_allclose(after, [[[0.8, 0.2], [0.2, 1.8]]])


def test_the_unscented_filters_errors_come_back_from_a_turn_of_any_size(scenario):
    errors = np.random.default_rng(0).normal(0, 0.01, (20, ins.SIZE + 1))
    angles = np.linspace(-np.pi, np.pi, 20)
    errors[:, unscented.SINE], errors[:, unscented.COSINE] = np.sin(angles), np.cos(angles)
    reference = truth_at(scenario, 1000)

    found = unscented.errors_between(unscented.displaced(reference, errors), reference, np.ones(20))

    assert_allclose(found, errors, atol=1e-5)
