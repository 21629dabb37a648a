"""The planar filter: an EKF on position, course, speed, gyro bias and odometer scale.

It needs no mounting, only the direction of gravity: the course turns at the gyro's rate about it.
The speed comes from the wheels, or else from what vehicles do. It always runs, so it can start the
inertial solution, bound it, and give the rows when there is none.
"""

import math

from fleetfuse.fusion.geodesy.earth import move
from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec, blend, clip, dot, norm, unit
from fleetfuse.fusion.model.state import (
    PLANAR_SIZE,
    STEP,
    STEP_US,
    Planar,
    State,
    Step,
    has_sparse_fixes,
)

NORTH, EAST, COURSE, SPEED, BIAS, SCALE = range(PLANAR_SIZE)

GRAVITY_TIME = 60.0  # s over which the specific force is averaged to give the vertical
TURNED_OVER = 0.8  # the cosine of a tilt that no driving explains: the IMU has been moved
TURNED_OVER_STEPS = 30  # in a row
HELD_US = 300_000  # after the last sample, for which the turn rate is still known
TURN_FADE = 0.93  # for each step without a gyro; a bend lasts a second or two
GYRO_NOISE = 3e-3  # rad/√s, with the vibration that leaks in from roll and pitch
TURNING_NOISE = 0.08  # √s; the gyro's scale, its clock offset and the body's lean
BIAS_WALK, SCALE_WALK = 5e-5, 1e-4  # rad/s and a share, for each √s
STEERING = 1.5  # m/s/√s sideways, by which a course that no gyro measures changes
MOST_STEERING = 0.2  # rad/√s, at low speed
POSITION_NOISE = 0.1  # m²/s; the antenna swings about the axle
MANOEUVRE = 1.5  # m²/s³, of the speed
SPEED_MEMORY = 40.0  # s in which the speed returns to its usual level
OPEN_ROAD_SPEED = 15.0  # m/s; the faster a road beyond this, the longer it goes on
STARTING_TIME = 8.0  # s in which a vehicle that has moved off gathers speed
TOWN_SPEED = 8.0  # m/s; the usual speed until it is learned
CRAWLING_SPEED = 1.0  # m/s; a slower vehicle stays so, until it shakes like one that drives
MOST_CORNERING = 5.0  # m/s² sideways, in ordinary driving
FRESH_US = 2_000_000  # after a fix or a wheel speed, for which the speed is left as measured
MOST_MISSED_SHARE = 0.5  # of the fixes; with more, the gyro or the wheels mislead
UNKNOWN_COURSE_VARIANCE = 1.5**2  # rad²


@kernel
def nose(planar: Planar) -> Vec:
    return Vec(math.cos(planar.course), math.sin(planar.course), 0.0)


@kernel
def velocity_of(planar: Planar) -> Vec:
    """The expected velocity, which shrinks as the course becomes uncertain."""
    return nose(planar) * (planar.speed * math.exp(-0.5 * planar.covariance[COURSE, COURSE]))


@kernel
def sigma_of(planar: Planar, index: int) -> float:
    return math.sqrt(planar.covariance[index, index])


@kernel
def position_variance(planar: Planar) -> float:
    """The mean of the variances north and east."""
    return float(0.5 * (planar.covariance[NORTH, NORTH] + planar.covariance[EAST, EAST]))


@kernel
def reset_variance(planar: Planar, index: int, variance: float) -> None:
    """Make one element independent of the rest, with this variance."""
    for other in range(PLANAR_SIZE):
        planar.covariance[index, other] = planar.covariance[other, index] = 0.0
    planar.covariance[index, index] = variance


@kernel
def couple(planar: Planar, target: int, source: int, factor: float) -> None:
    """P ← Φ P Φᵀ, where Φ adds `factor` times one element to another."""
    covariance = planar.covariance
    for other in range(PLANAR_SIZE):
        covariance[target, other] += factor * covariance[source, other]
    for other in range(PLANAR_SIZE):
        covariance[other, target] += factor * covariance[other, source]


@kernel
def has_gyro(state: State) -> bool:
    recent = state.clock.time_us - state.clock.last_imu_us <= HELD_US
    is_sound = not (state.alarms.imu_fault.active or state.health.handling.active)
    return recent and state.imu.has_gyro and is_sound


@kernel
def has_wheels(state: State) -> bool:
    return state.clock.time_us - state.planar.wheel_us <= FRESH_US


@kernel
def follow_gravity(planar: Planar, force: Vec) -> None:
    tilted = dot(force, planar.up) < TURNED_OVER * norm(force) * norm(planar.up)
    planar.tilted_steps = planar.tilted_steps + 1 if tilted else 0
    if planar.tilted_steps > TURNED_OVER_STEPS:
        planar.gravity_steps = 0
    planar.gravity_steps += 1
    planar.up = blend(planar.up, force, max(1.0 / planar.gravity_steps, STEP / GRAVITY_TIME))


@kernel
def steer(state: State, step: Step) -> None:
    """Turn the course through one step."""
    planar = state.planar
    if step.samples > 0 and not state.alarms.imu_fault.active:
        follow_gravity(planar, step.raw_force)
    measured = has_gyro(state) and norm(planar.up) > 0.0
    if not measured:
        planar.turn_rate *= TURN_FADE
    elif step.samples > 0:
        planar.turn_rate = -dot(step.raw_rate, unit(planar.up)) - planar.gyro_bias
    if planar.still:
        return
    planar.course = wrap(planar.course + planar.turn_rate * STEP)
    if measured:
        couple(planar, COURSE, BIAS, -STEP)
        density = GYRO_NOISE**2 + (TURNING_NOISE * planar.turn_rate) ** 2
    else:
        speed = max(abs(planar.speed), CRAWLING_SPEED)
        density = min(STEERING / speed, MOST_STEERING) ** 2
    if planar.covariance[COURSE, COURSE] < UNKNOWN_COURSE_VARIANCE:
        planar.covariance[COURSE, COURSE] += density * STEP


@kernel
def guess_speed(state: State) -> None:
    """Take the speed through one step as a Gauss-Markov process about the usual speed."""
    planar = state.planar
    if planar.still:
        return
    planar.covariance[SPEED, SPEED] += MANOEUVRE * STEP
    if has_wheels(state) or state.clock.time_us - planar.fixed_us <= FRESH_US:
        return
    couple(planar, SPEED, SPEED, -STEP / SPEED_MEMORY)
    usual = TOWN_SPEED + planar.usual_speed
    if planar.speed >= min(TOWN_SPEED, usual):
        memory = SPEED_MEMORY * max(planar.speed / OPEN_ROAD_SPEED, 1.0) ** 2
        planar.speed += (usual - planar.speed) * STEP / memory
    elif planar.driving:
        planar.speed += (usual - planar.speed) * STEP / max(STARTING_TIME, usual)
    else:
        planar.speed -= planar.speed * STEP / SPEED_MEMORY
    fastest = MOST_CORNERING / max(abs(planar.turn_rate), 1e-3)
    planar.speed += (clip(planar.speed, -fastest, fastest) - planar.speed) * STEP


@kernel
def predict(state: State, step: Step) -> None:
    planar = state.planar
    steer(state, step)
    guess_speed(state)
    planar.covariance[BIAS, BIAS] += BIAS_WALK**2 * STEP
    planar.covariance[SCALE, SCALE] += SCALE_WALK**2 * STEP
    if planar.still:
        return
    ahead = nose(planar) * STEP
    planar.shape += ahead
    planar.shape_seconds += STEP
    if not planar.has_course:
        return
    move(planar.place, velocity_of(planar) * STEP)
    # An uncertain speed and an uncertain course together spread the position sideways too.
    speed = math.sqrt(planar.speed**2 + planar.covariance[SPEED, SPEED])
    sideways = Vec(-ahead.y, ahead.x, 0.0) * math.copysign(speed, planar.speed)
    for axis in (NORTH, EAST):
        couple(planar, axis, SPEED, ahead[axis])
        couple(planar, axis, COURSE, sideways[axis])
        planar.covariance[axis, axis] += POSITION_NOISE * STEP


@kernel
def is_leading(state: State) -> bool:
    """Does the planar filter know more than the fixes alone? It then gives the unaligned rows."""
    planar, clock = state.planar, state.clock
    is_aided = max(clock.last_imu_us, planar.wheel_us) > planar.fixed_us - STEP_US
    is_due = clock.time_us - planar.fixed_us > FRESH_US or has_sparse_fixes(state)
    has_track = planar.has_course or planar.still
    return is_aided and is_due and has_track and planar.missed_share < MOST_MISSED_SHARE
