"""The search for whole ambiguities."""

import numpy as np
import pyrtklib5
import pytest

from fleetfuse.fusion.carrier.integers import Problem, search

pytestmark = pytest.mark.slow


def drawn(seed, count, position_sigma):
    """Float ambiguities as one epoch gives them: all but three directions are sharp."""
    random = np.random.default_rng(seed)
    slopes = random.normal(0, 4, (count, 3))
    covariance = slopes @ slopes.T * position_sigma**2 + 0.04**2 * (np.eye(count) + 1)
    integers = random.integers(-(10**6), 10**6, count)
    return random.multivariate_normal(integers, covariance), covariance, integers


def searched(floats, covariance, least_success_rate=0.0, enough_ratio=np.inf):
    problem, count = Problem(count=len(floats)), len(floats)
    problem.floats[:count], problem.covariance[:count, :count] = floats, np.tril(covariance)
    search(problem, least_success_rate, enough_ratio)
    return problem


def by_rtklib(floats, covariance):
    count = len(floats)
    arrays = [pyrtklib5.Arr1Ddouble(size) for size in (count, count**2, 2 * count, 2)]
    for array, values in zip(arrays, (floats, covariance.ravel()), strict=False):
        for index, value in enumerate(values):
            array[index] = value
    assert getattr(pyrtklib5, "lambda")(count, 2, *arrays) == 0
    return np.round(list(arrays[2])[:count]), list(arrays[3])


@pytest.mark.parametrize("count", [1, 2, 5, 12, 20])
def test_it_finds_what_rtklib_finds(count):
    for seed in range(10):
        floats, covariance, _ = drawn(seed, count, 0.5)
        problem, (integers, squares) = searched(floats, covariance), by_rtklib(floats, covariance)
        assert (problem.integers[:count] == integers).all()
        assert [problem.best, problem.second] == pytest.approx(squares, rel=1e-4)


def test_it_finds_the_true_integers_of_as_many_signals_as_there_can_be():
    """RTKLIB's gives up on these."""
    for seed in range(10):
        floats, covariance, integers = drawn(seed, 47, 0.5)
        problem = searched(floats, covariance, enough_ratio=3.0)
        assert problem.second == 3 * problem.best < np.inf
        assert (problem.integers[:47] == integers).all()


def test_the_success_rate_is_about_how_often_it_is_right():
    problems = [(searched(*each[:2]), each[2]) for each in (drawn(s, 7, 0.3) for s in range(300))]
    promised = np.mean([problem.success_rate for problem, _ in problems])
    right = np.mean([(problem.integers[:7] == integers).all() for problem, integers in problems])
    assert 0.3 < promised < 0.9
    assert promised - 0.05 < right < promised + 0.2


def test_a_weak_or_senseless_problem_is_given_up():
    floats, covariance, _ = drawn(0, 5, 3.0)
    assert searched(floats, covariance, 0.95).best == np.inf
    assert searched(floats * np.nan, covariance).best == np.inf
    assert searched(floats, covariance * np.nan).best == np.inf
