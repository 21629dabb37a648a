"""The non-holonomic constraint (NHC): the rear axle moves neither sideways nor off the road.

That is only nearly true. The tyres slip in a bend and the body pitches under braking, each in
proportion to the acceleration, and both proportions are learned.
"""

import math

from fleetfuse.fusion.ekf.kalman import update, update_ungated
from fleetfuse.fusion.ekf.kinematics import (
    axle_velocity,
    axle_velocity_jacobian,
    pivot_velocity,
    pivot_velocity_jacobian,
    vehicle_acceleration,
)
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import DOWN, RIGHT, Floats, Vec, add_block, transpose
from fleetfuse.fusion.model.error_state import (
    IMU_DOWN,
    IMU_FORWARD,
    IMU_RIGHT,
    MOUNT_PITCH,
    MOUNT_YAW,
    PITCH_ARM,
    SLIP,
    SQUAT,
    VELOCITY,
)
from fleetfuse.fusion.model.state import AidStatus, State, Step
from fleetfuse.fusion.model.tuning import PROJECTION, Tuning

EXACT_VARIANCE = 1e-6  # stands in for zero, which would make the covariance singular
ANGLE_SPEED = 1.5  # m/s, below which the velocity has no direction to speak of
SECOND_ORDER_STEPS = 100.0  # that see much the same second-order error
# m by which the axes of rotation wander with steering, load and the road.
YAW_ARM_SIGMA, ROLL_ARM_SIGMA, PITCH_ARM_SIGMA = 0.3, 0.5, 1.5


@kernel
def constrain(
    state: State,
    tuning: Tuning,
    step: Step,
    form: int,
    status: AidStatus,
    residual: float,
    row: Floats,
    variance: float,
) -> None:
    """Use a constraint as a measurement, or project the estimate onto it.

    The two-stage projection is the Kalman update of a measurement without noise.
    """
    if form == PROJECTION:
        update_ungated(state, step, residual, row, EXACT_VARIANCE)
    else:
        update(state, tuning, step, status, residual, row, variance)


@kernel
def as_angle(state: State, step: Step, row: Floats, axis: int) -> Floats:
    """Change a constraint's Jacobian so that it does not bias the speed.

    A body that rocks breaks the constraint in proportion to its speed, so least squares would
    favour a lower speed. Taken as the angle of the velocity, the constraint has no such bias.
    """
    velocity = axle_velocity(state, step)
    slope = velocity[axis] * velocity.x / (velocity.x**2 + ANGLE_SPEED**2)
    add_block(row, VELOCITY, transpose(state.navigation.attitude).x * -slope)
    return row


@kernel
def second_order_variance(state: State, angle: int) -> float:
    """The variance of speed error times mounting error, which no Jacobian shows.

    Without it, a filter that starts with an unsure speed becomes sure of a wrong mounting.
    """
    covariance = state.covariance
    speed = covariance[VELOCITY, VELOCITY] + covariance[VELOCITY + 1, VELOCITY + 1]
    return float(speed * covariance[angle, angle] * SECOND_ORDER_STEPS)


@kernel
def sideslip(state: State, step: Step) -> float:
    """The sideways velocity that tyre slip does not explain."""
    velocity = axle_velocity(state, step)
    return velocity.y + float(state.estimate[SLIP]) * step.force.y * abs(velocity.x)


@kernel
def sideslip_jacobian(state: State, step: Step) -> Floats:
    row = axle_velocity_jacobian(state, step, RIGHT)
    row[SLIP] = step.force.y * abs(axle_velocity(state, step).x)
    return row


@kernel
def constrain_sideslip(state: State, tuning: Tuning, step: Step) -> None:
    """The lateral non-holonomic constraint: the rear axle does not move sideways."""
    model, rate, speed = tuning.model, step.rate, axle_velocity(state, step).x
    variance = model.sideslip_sigma**2 + (model.sideslip_angle * speed) ** 2
    variance *= math.exp(state.noise.constraint.y)
    variance += (YAW_ARM_SIGMA * rate.z) ** 2 + (ROLL_ARM_SIGMA * rate.x) ** 2
    variance += second_order_variance(state, MOUNT_YAW)
    row = as_angle(state, step, sideslip_jacobian(state, step), RIGHT)
    residual, status = -sideslip(state, step), state.aids.sideslip
    constrain(state, tuning, step, tuning.body_velocity, status, residual, row, variance)


@kernel
def pitch_arm(state: State) -> Vec:
    estimate = state.estimate
    return Vec(estimate[PITCH_ARM], estimate[IMU_RIGHT], estimate[IMU_DOWN])


@kernel
def lift(state: State, step: Step) -> float:
    """The downward velocity that the body's pitching on its springs does not explain."""
    velocity = pivot_velocity(state, step, pitch_arm(state))
    return velocity.z - float(state.estimate[SQUAT]) * vehicle_acceleration(state).x * velocity.x


@kernel
def lift_jacobian(state: State, step: Step) -> Floats:
    row = pivot_velocity_jacobian(state, step, pitch_arm(state), DOWN)
    row[PITCH_ARM], row[IMU_FORWARD] = row[IMU_FORWARD], 0.0
    speed, acceleration = axle_velocity(state, step).x, vehicle_acceleration(state)
    row[SQUAT] = -acceleration.x * speed
    row[MOUNT_YAW] += state.estimate[SQUAT] * acceleration.y * speed
    return row


@kernel
def constrain_lift(state: State, tuning: Tuning, step: Step) -> None:
    """The vertical non-holonomic constraint: the vehicle stays on the road."""
    model, speed = tuning.model, axle_velocity(state, step).x
    variance = model.lift_sigma**2 + (model.lift_angle * speed) ** 2
    variance *= math.exp(state.noise.constraint.z)
    variance += (PITCH_ARM_SIGMA * step.rate.y) ** 2
    variance += second_order_variance(state, MOUNT_PITCH)
    row = as_angle(state, step, lift_jacobian(state, step), DOWN)
    residual, status = -lift(state, step), state.aids.lift
    constrain(state, tuning, step, tuning.body_velocity, status, residual, row, variance)
