"""Each Jacobian against finite differences, taken by feeding small errors back into the state."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.aids import (
    attitude,
    body_velocity,
    ground_speed,
    heading,
    level_road,
    position,
    road,
    velocity,
    wheel,
)
from fleetfuse.fusion.ekf import kinematics, output, propagation, rows
from fleetfuse.fusion.ekf.feedback import feed_back
from fleetfuse.fusion.ekf.strapdown import integrate, mechanise
from fleetfuse.fusion.geodesy.earth import offset_to
from fleetfuse.fusion.gnss import single_point
from fleetfuse.fusion.jit.vectors import ZERO, Vec, block
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.roads import SEGMENT
from fleetfuse.fusion.model.samples import SOLUTION
from fleetfuse.fusion.model.sensors import IMU, KERNEL_RANGES, SLOT
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import STEP_US, Step
from fleetfuse.fusion.model.tuning import tune
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.route import CAR
from fleetfuse.fusion.simulator.satellites import simulate_ranges
from tests.harness.driving import run, town

pytestmark = pytest.mark.slow  # it compiles each kernel that it calls

TUNING = tune(FilterSettings())
# The size that each error has in a running filter. Columns are compared at that size.
TYPICAL = 0.1 * TUNING.prior_sigma
TYPICAL[: error_state.NAVIGATION_SIZE] = [1, 1, 1, 0.1, 0.1, 0.1, 0.003, 0.003, 0.01]
TYPICAL[error_state.FIX_ERROR : error_state.FIX_ERROR + 3] = 1


@pytest.fixture(scope="module")
def cornering():
    """An aligned state in the middle of a bend, while speeding up, with some steady samples."""
    route = town().reach(8, 1.5).drive(6, 14, curvature=0.02)
    drive = simulate_drive(
        5, route.times[-1] + 1, route=route, kind=CAR, gyro_noise=0, accel_noise=0
    )
    state = run(drive).vehicle.state
    assert state.navigation.aligned
    assert abs(state.navigation.rate.z) > 0.1
    samples = np.zeros(10, IMU)
    samples["time_us"] = state.clock.imu_us + np.arange(1, 11) * 10_000
    for name, value in zip(IMU.names[1:], (*state.imu.force, *state.imu.rate), strict=True):
        samples[name] = value
    return state, samples


def perturbed(state, error):
    state, step = state.copy(), Step()
    step.error = error
    feed_back(state, TUNING, step)
    return state


def step_of(state, samples):
    """What the samples measure, by this state's calibration."""
    state, step = state.copy(), Step()
    state.clock.read_us[SLOT.imu] = samples["time_us"][-1]
    integrate(state, step, samples)
    return step


def differences(function):
    """How far a typical error in each element moves the function."""
    columns = [(function(0.01 * e) - function(-0.01 * e)) / 0.02 for e in np.diag(TYPICAL)]
    return np.array(columns).T


def now(state):
    return kinematics.time_of(state, state.clock.time_us - 30_000)


def point(state, origin, arm, axis):
    place = state.navigation.place
    moved = offset_to(origin.navigation.place, place.latitude, place.longitude, place.height)
    return moved[axis] + kinematics.point_offset(state, arm, now(state))[axis]


def check(cornering, measure, fill_row, tolerance):
    state, samples = cornering

    def measured(error):
        moved = perturbed(state, error)
        return measure(moved, step_of(moved, samples))

    step = step_of(state, samples)
    fill_row(state, step)
    assert np.abs(step.row * TYPICAL).max() > 10 * tolerance
    np.testing.assert_allclose(step.row * TYPICAL, differences(measured), 0.02, tolerance)


@pytest.mark.parametrize("axis", range(3))
def test_fix_position(cornering, axis):
    def measure(state, _):
        antenna = point(state, cornering[0], block(state.estimate, error_state.ANTENNA), axis)
        return antenna + state.estimate[error_state.FIX_ERROR + axis]

    check(cornering, measure, lambda s, step: position.fix_jacobian(s, step, now(s), axis), 0.005)


def test_distance_across_a_road(cornering):
    place, segment = cornering[0].navigation.place, np.zeros(1, SEGMENT).view(np.recarray)[0]
    course = Vec(0.6, 0.8, 0.0)
    segment.lat, segment.lon = place.latitude + 3e-7, place.longitude
    segment.north, segment.east, segment.half_length = course.x, course.y, 20

    def across(state, step):
        # The map is matched at the IMU's own time, so the clock offset is no part of it.
        late = (state.estimate - cornering[0].estimate)[error_state.CLOCK_OFFSET]
        retimed = np.dot(state.navigation.velocity, (-0.8, 0.6, 0)) * late
        return retimed - road.compare(state, step, segment, 0, course).across

    check(cornering, across, lambda _, step: road.across_jacobian(step, Vec(-0.8, 0.6, 0.0)), 0.005)


@pytest.mark.parametrize("kind", [single_point.RANGE, single_point.RATE])
def test_a_satellites_sight_is_the_slope_of_its_residual(cornering, kind):
    place, step = cornering[0].navigation.place, Step()
    here = np.zeros(1, SOLUTION)
    here["lat"], here["lon"] = np.degrees([place.latitude, place.longitude])
    ranges = simulate_ranges(here).view(KERNEL_RANGES)

    def residuals(change):
        both = (Vec(*change), ZERO) if kind == single_point.RANGE else (ZERO, Vec(*change))
        single_point.linearise_ranges(step, ranges, place, *both)
        return step.satellite_rows[: len(ranges), kind].copy()

    slopes = np.array([(residuals(axis) - residuals(-axis)) / 2 for axis in np.eye(3)]).T
    np.testing.assert_allclose(slopes, step.satellite_rows[: len(ranges), :3], atol=1e-5)


@pytest.mark.parametrize("name", ["antenna", "imu", "rear_axle"])
def test_reference_point(cornering, name):
    tuning = tune(FilterSettings(reference_point=name))
    check(
        cornering,
        lambda state, _: point(state, cornering[0], output.reference_arm(state, tuning), 0),
        lambda state, step: output.reference_jacobian(state, tuning, step, now(state), 0),
        0.005,
    )


@pytest.mark.parametrize("axis", range(3))
def test_fix_velocity(cornering, axis):
    """Ahead of the state, where the velocity follows from it and not from the stored past."""
    ahead_us = cornering[0].clock.time_us + 600_000

    def measure(state, step):
        to_local = np.array(state.navigation.attitude)
        state.navigation.acceleration = to_local @ step.force + [
            0,
            0,
            state.navigation.place.gravity,
        ]
        state.navigation.rate = step.rate
        arm, time = (
            block(state.estimate, error_state.ANTENNA),
            velocity.velocity_time(state, ahead_us),
        )
        return kinematics.point_velocity(state, arm, time)[axis]

    def fill_row(state, step):
        measure(state := state.copy(), step)
        velocity.velocity_jacobian(state, step, velocity.velocity_time(state, ahead_us), axis)

    check(cornering, measure, fill_row, 0.003)


def test_heading(cornering):
    check(
        cornering, lambda s, _: heading.predicted_heading(s, now(s)), heading.heading_jacobian, 1e-4
    )


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("offset", [0.1, 1.5])
def test_attitude_from_antennas(cornering, axis, offset):
    state = cornering[0].copy()
    state.antennas.misalignment = Vec(0.05, -0.2, 0.0)
    state.estimate[error_state.HEADING_BIAS] = offset

    def predicted(state):
        return attitude.predicted_angles(state, now(state))

    check(
        (state, cornering[1]),
        lambda state, _: predicted(state)[axis],
        lambda state, step: attitude.angle_jacobian(state, step, predicted(state), axis),
        1e-4,
    )


def test_sideslip(cornering):
    check(cornering, body_velocity.sideslip, body_velocity.sideslip_jacobian, 0.002)


def test_lift(cornering):
    check(cornering, body_velocity.lift, body_velocity.lift_jacobian, 0.002)


def test_wheel_speed(cornering):
    def time(state):
        """Of a reading that is due in this step."""
        return (
            cornering[0].estimate[error_state.SPEED_LAG]
            - state.estimate[error_state.SPEED_LAG]
            - 0.02
        )

    check(
        cornering,
        lambda state, step: wheel.signed_speed(state, step, time(state)),
        lambda state, step: wheel.speed_jacobian(state, step, time(state)),
        0.002,
    )


def test_ground_speed_is_the_fix_velocity_along_the_course(cornering):
    state, step = cornering[0], step_of(*cornering)
    north, east = (velocity.velocity_jacobian(state, step, -0.3, axis).copy() for axis in range(2))
    row = ground_speed.speed_jacobian(state, step, -0.3, Vec(-6.0, 8.0, 3.0))

    np.testing.assert_allclose(row, -0.6 * north + 0.8 * east, atol=1e-12)


@pytest.mark.parametrize("axis", range(3))
def test_local_velocity(cornering, axis):
    check(
        cornering,
        lambda state, _: state.navigation.velocity[axis],
        lambda state, step: level_road.local_velocity_jacobian(state, step, axis),
        1e-4,
    )


@pytest.mark.parametrize("axis", range(3))
def test_turn_rate_at_rest(cornering, axis):
    state, samples = cornering
    resting = samples.copy()
    state = state.copy()
    state.imu.rate = bias = state.estimate[error_state.GYRO_BIAS : error_state.GYRO_BIAS + 3]
    resting["gyro_x"], resting["gyro_y"], resting["gyro_z"] = bias
    check(
        (state, resting),
        lambda _, step: step.rate[axis],
        lambda state, step: level_road.rate_jacobian(state, step, axis),
        1e-6,
    )


def advanced(state, samples):
    state, step = state.copy(), Step()
    state.clock.time_us += STEP_US
    state.clock.read_us[SLOT.imu] = samples["time_us"][-1]
    integrate(state, step, samples)
    mechanise(state, step)
    state.navigation.acceleration = step.acceleration
    return state, step


def navigation_error(true, estimate):
    def sensor_attitude(state):
        return np.array(state.navigation.attitude) @ np.array(state.calibration.mounting)

    turn = Rotation.from_matrix(sensor_attitude(true) @ sensor_attitude(estimate).T)
    place = true.navigation.place
    offset = np.array(
        offset_to(estimate.navigation.place, place.latitude, place.longitude, place.height)
    )
    late = true.estimate[error_state.CLOCK_OFFSET] - estimate.estimate[error_state.CLOCK_OFFSET]
    offset += np.array(estimate.navigation.velocity) * late
    speed = np.array(true.navigation.velocity) - turn.apply(estimate.navigation.velocity)
    return np.concatenate([offset, speed, turn.as_rotvec()])


def test_transition(cornering):
    state, samples = cornering
    after, step = advanced(state, samples)
    propagation.build_transition(after, TUNING, step)

    def growth(error):
        before = perturbed(state, error)
        return navigation_error(advanced(before, samples)[0], after) - navigation_error(
            before, state
        )

    scale = TYPICAL[: error_state.NAVIGATION_SIZE, None]
    np.testing.assert_allclose(
        step.transition * TYPICAL / scale, differences(growth) / scale, 0.02, 5e-4
    )


def test_the_covariance_is_transformed_as_by_the_full_matrices(cornering):
    state, step = advanced(*cornering)
    propagation.build_transition(state, TUNING, step)
    transition = np.eye(error_state.SIZE)
    transition[: error_state.NAVIGATION_SIZE] += step.transition
    expected = transition @ state.covariance @ transition.T

    propagation.transform_covariance(state, step)

    np.testing.assert_allclose(state.covariance, expected, 1e-9, 1e-18)


def test_vector_instructions_do_what_their_python_does():
    from fleetfuse.fusion.jit.compiler import kernel

    def exercise(target, weights, matrix) -> float:
        rows.clear(matrix[3])
        rows.scale(matrix[1], 3.0)
        rows.combine(target, weights, matrix)
        rows.add_scaled(target, matrix[2], -0.5)
        return rows.inner(target, weights)

    rng = np.random.default_rng(0)
    weights = rng.normal(size=error_state.SIZE) * (np.arange(error_state.SIZE) % 3 != 2)
    arguments = (
        np.ones(error_state.SIZE),
        weights,
        rng.normal(size=(error_state.SIZE, error_state.SIZE)),
    )
    compiled = [argument.copy() for argument in arguments]

    assert kernel(exercise)(*compiled) == pytest.approx(exercise(*arguments))
    np.testing.assert_allclose(compiled[0], arguments[0])
