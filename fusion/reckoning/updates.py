"""What corrects the planar filter: fixes, wheels, standstill, and roads that are mostly straight.

Its course is found, and found again when it is lost, from one velocity or from two positions. So
the filter cannot stay wrong for more than a few fixes.
"""

import math

from fleetfuse.fusion.geodesy.earth import locate, move
from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.gnss.gnss_only import (
    has_velocity,
    offset_of,
    velocity_variance,
    white_variance,
)
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, cross, dot, level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import PLANAR_SIZE, STEP, Planar, State, Step
from fleetfuse.fusion.reckoning.planar import (
    BIAS,
    COURSE,
    EAST,
    NORTH,
    SCALE,
    SPEED,
    TOWN_SPEED,
    has_gyro,
    has_wheels,
    nose,
    reset_variance,
    sigma_of,
    velocity_of,
)

BIAS_SIGMA = math.radians(1.5)  # rad/s, before anything is learned
SCALE_SIGMA, MOST_SCALE_ERROR = 0.04, 0.3
UNKNOWN_SPEED_VARIANCE = 5.0**2  # m²/s², about a speed that has only been seen once
GATE = 4.5  # sigmas
LINEAR_COURSE_SIGMA = 0.5  # rad; a course less sure than this is found afresh, not corrected
MISSED_COURSE_VARIANCE = 0.2**2  # rad², added for a fix that the filter did not expect
MISSED_BIAS_VARIANCE = 0.01**2  # rad²/s², likewise for a course
MISS_SHARE = 0.2  # of each fix, in the share of those that missed
TIMING_SIGMA = 0.05  # s, of a fix's stamp
LAG_SIGMA = 0.5  # s, of the gyro's clock against the receiver's velocity
COURSE_SIGMAS = 4.0  # that a velocity or a displacement must exceed, to give a course
LEAST_CHORD = 0.3  # of the path's length; a path that curls up more gives no course
LONGEST_CHORD_US = 6_000_000  # a vehicle that takes longer to leave the fixes' noise is parked
SEEDED_SPEED_SHARE = 0.5  # m²/s² for each second that the first speed is a mean over
MOVING_SHARE = 0.6  # of the time between two fixes, that a chord is spread over at least
FASTEST = 70.0  # m/s; positions further apart than that have jumped
FASTEST_REVERSE = 4.0  # m/s; faster than this, the course is the wrong way round
GROUND_SPEED_SIGMA = 0.5  # m/s, with its lag
WHEEL_SIGMA = 0.3  # m/s
REVERSING_SPEED = 0.5  # m/s, from which an unsigned wheel speed is taken as backward
USUAL_SPEED_TIME = 120.0  # s of driving, over which the usual speed is averaged
DRIVING_SPEED = 2.0  # m/s
PARKED_SIGMA = 0.05  # m/s
PARKED_RATE_SIGMA = 4e-3  # rad/s, of one step's mean at rest
STEADY_TIME, STEADY_RATE = 3.0, 0.01  # s and rad/s; a turn rate this steady means a straight road
STRAIGHT_RATE_SIGMA = 0.15  # rad/s for each step; a long, even bend looks straight for a while
ROUGH_BIAS_SIGMA = 5e-3  # rad/s; straight roads cannot better a bias known this well


@kernel
def update(
    planar: Planar, step: Step, residual: float, variance: float, first: int, row: Vec
) -> None:
    """A scalar update whose Jacobian is `row`, in the three elements from `first` on."""
    covariance, gain = planar.covariance, step.planar_gain
    for i in range(PLANAR_SIZE):
        column = Vec(covariance[i, first], covariance[i, first + 1], covariance[i, first + 2])
        gain[i] = dot(column, row)
    inverse = 1.0 / (dot(Vec(gain[first], gain[first + 1], gain[first + 2]), row) + variance)
    for i in range(PLANAR_SIZE):
        for j in range(PLANAR_SIZE):
            covariance[i, j] -= gain[i] * gain[j] * inverse
    size = residual * inverse
    if planar.has_course:
        move(planar.place, Vec(gain[NORTH], gain[EAST], 0.0) * size)
    planar.course = wrap(planar.course + gain[COURSE] * size)
    planar.speed += gain[SPEED] * size
    planar.gyro_bias += gain[BIAS] * size
    scale = planar.speed_scale + gain[SCALE] * size
    planar.speed_scale = clip(scale, -MOST_SCALE_ERROR, MOST_SCALE_ERROR)


@kernel
def update_one(planar: Planar, step: Step, index: int, residual: float, variance: float) -> None:
    """A direct measurement of the course, the speed or the bias."""
    row = Vec(1.0 * (index == COURSE), 1.0 * (index == SPEED), 1.0 * (index == BIAS))
    update(planar, step, residual, variance, COURSE, row)


@kernel
def restart(planar: Planar) -> None:
    """Start afresh, as after a gap in all the data. The gyro's bias is a fair first guess."""
    planar.has_course = planar.still = False
    planar.fixed_us = planar.gravity_steps = 0
    planar.speed = planar.turn_rate = planar.missed_share = 0.0
    for index in range(PLANAR_SIZE):
        reset_variance(planar, index, 0.0)
    reset_variance(planar, SPEED, UNKNOWN_SPEED_VARIANCE)
    reset_variance(planar, BIAS, BIAS_SIGMA**2)
    reset_variance(planar, SCALE, SCALE_SIGMA**2)


@kernel
def set_course(planar: Planar, course: float, variance: float) -> None:
    planar.course, planar.has_course = wrap(course), True
    reset_variance(planar, COURSE, variance)


@kernel
def set_speed(planar: Planar, speed: float, variance: float) -> None:
    planar.speed = speed
    reset_variance(planar, SPEED, variance)


@kernel
def set_position(planar: Planar, latitude: float, longitude: float, variance: float) -> None:
    locate(planar.place, latitude, longitude, 0.0)
    reset_variance(planar, NORTH, variance)
    reset_variance(planar, EAST, variance)


@kernel
def find_course(planar: Planar, chord: Vec, variance: float, elapsed: float) -> None:
    """Turn the path since the anchor fix, whose shape the gyro gave, to end at this fix."""
    length, shape, seconds = level_norm(chord), planar.shape, planar.shape_seconds
    if not level_norm(shape) > LEAST_CHORD * seconds:
        return
    turn = math.atan2(cross(shape, chord).z, dot(shape, chord))
    drift = 0.5 * seconds * sigma_of(planar, BIAS)
    bent = 1.0 - level_norm(shape) / seconds  # where the path bends, changes of speed turn it
    set_course(planar, planar.course + turn, 2.0 * variance / length**2 + drift**2 + bent**2)
    speed_variance = 2.0 * variance / seconds**2 + SEEDED_SPEED_SHARE * seconds
    # The shape is too short if the vehicle moved while it seemed to stand.
    speed = length / level_norm(shape) * min(seconds / (MOVING_SHARE * elapsed), 1.0)
    set_speed(planar, speed, speed_variance)


@kernel
def use_position(planar: Planar, step: Step, fix: Sample, age: float) -> bool:
    """Update with a fix's position. Gives False if it is outside the gate."""
    variance = white_variance(fix) + (TIMING_SIGMA * planar.speed) ** 2
    miss = offset_of(planar.place, fix) + velocity_of(planar) * age
    north, east = planar.covariance[NORTH, NORTH], planar.covariance[EAST, EAST]
    north, east, both = north + variance, east + variance, planar.covariance[NORTH, EAST]
    spread = miss.x**2 * east - 2.0 * miss.x * miss.y * both + miss.y**2 * north
    if not spread < GATE**2 * (north * east - both**2):
        return False
    update(planar, step, miss.x, variance, NORTH, Vec(1.0, 0.0, 0.0))
    miss = offset_of(planar.place, fix) + velocity_of(planar) * age
    update(planar, step, miss.y, variance, NORTH, Vec(0.0, 1.0, 0.0))
    return True


@kernel
def use_velocity(
    planar: Planar, step: Step, velocity: Vec, variance: float, repeats: float
) -> None:
    speed = level_norm(velocity)
    along = dot(velocity, nose(planar))
    if speed**2 < COURSE_SIGMAS**2 * variance:
        if planar.has_course or speed**2 < variance:
            update_one(planar, step, SPEED, along - planar.speed, variance)
        return
    course = math.atan2(velocity.y, velocity.x)
    course_variance = variance / speed**2 + (LAG_SIGMA * planar.turn_rate) ** 2
    if planar.has_course and along < 0.0 and speed < FASTEST_REVERSE:
        course, speed = course + math.pi, -speed
    miss = wrap(course - planar.course)
    expected = planar.covariance[COURSE, COURSE] + course_variance
    if planar.has_course and miss**2 < GATE**2 * expected:
        update_one(planar, step, COURSE, miss, course_variance * repeats)
        update_one(planar, step, SPEED, speed - planar.speed, variance)
    else:
        if planar.has_course:
            planar.covariance[BIAS, BIAS] += MISSED_BIAS_VARIANCE
        set_course(planar, course, course_variance)
        set_speed(planar, speed, variance)


@kernel
def note_miss(planar: Planar) -> None:
    """Admit errors that would explain a miss. After two in a row, find the course afresh."""
    planar.covariance[COURSE, COURSE] += MISSED_COURSE_VARIANCE
    planar.covariance[SPEED, SPEED] += UNKNOWN_SPEED_VARIANCE
    if planar.missed:
        planar.has_course = False
        reset_variance(planar, BIAS, BIAS_SIGMA**2)


@kernel
def use_fix(state: State, step: Step, fix: Sample, with_speed: bool) -> None:
    """Update with a fix that the GNSS-only filter has accepted."""
    planar, age = state.planar, (state.clock.time_us - fix.time_us) * 1e-6
    latitude, longitude = math.radians(fix.lat), math.radians(fix.lon)
    variance, with_velocity = white_variance(fix), with_speed and has_velocity(fix)
    planar.has_course &= sigma_of(planar, COURSE) < LINEAR_COURSE_SIGMA
    used = planar.has_course and use_position(planar, step, fix, age)
    missed = planar.has_course and not used
    if missed:
        note_miss(planar)
    planar.missed = missed
    planar.missed_share += (missed - planar.missed_share) * MISS_SHARE

    chord = offset_of(planar.anchor, fix)
    has_chord = planar.fixed_us > 0 and level_norm(chord) ** 2 > COURSE_SIGMAS**2 * 2.0 * variance
    elapsed = (fix.time_us - planar.anchor_us) * 1e-6
    is_driven = has_chord and level_norm(chord) < FASTEST * elapsed
    if not planar.has_course and is_driven and not with_velocity:
        find_course(planar, chord, variance, elapsed)
    is_old = fix.time_us - planar.anchor_us > LONGEST_CHORD_US
    if planar.has_course or has_chord or is_old or planar.fixed_us == 0:
        if not (planar.has_course or has_chord):
            planar.speed = 0.0
        locate(planar.anchor, latitude, longitude, 0.0)
        planar.anchor_us, planar.shape, planar.shape_seconds = fix.time_us, ZERO, 0.0
    if not used:
        set_position(planar, latitude, longitude, variance)
        move(planar.place, velocity_of(planar) * age)
    if with_velocity:
        velocity = Vec(fix.vel_north, fix.vel_east, 0.0)
        repeats = max(1.0 / state.clock.fix_interval, 1.0)  # a lag lasts for a second
        use_velocity(planar, step, velocity, velocity_variance(state.gnss_only), repeats)
    elif with_speed and fix.ground_speed >= 0.0:
        residual = math.copysign(fix.ground_speed, planar.speed + REVERSING_SPEED) - planar.speed
        variance = GROUND_SPEED_SIGMA**2 + (SCALE_SIGMA * planar.speed) ** 2
        if residual**2 < GATE**2 * (variance + planar.covariance[SPEED, SPEED]):
            update_one(planar, step, SPEED, residual, variance)
    if planar.speed < -FASTEST_REVERSE - sigma_of(planar, SPEED):
        set_course(planar, planar.course + math.pi, planar.covariance[COURSE, COURSE])
        set_speed(planar, -planar.speed, planar.covariance[SPEED, SPEED])
    if planar.speed > DRIVING_SPEED:
        planar.driven += state.clock.fix_interval
        share = min(state.clock.fix_interval / min(planar.driven, USUAL_SPEED_TIME), 1.0)
        excess = planar.speed - TOWN_SPEED - planar.usual_speed
        planar.usual_speed += excess * share
        planar.speed_spread += (excess**2 - planar.speed_spread) * share
    planar.fixed_us = fix.time_us


@kernel
def use_wheels(state: State, step: Step, reading: float) -> None:
    planar = state.planar
    planar.wheel_us, gain = state.clock.time_us, 1.0 + planar.speed_scale
    reversing = planar.speed < -REVERSING_SPEED and reading < FASTEST_REVERSE
    residual = (-reading if reversing else reading) - planar.speed * gain
    update(planar, step, residual, WHEEL_SIGMA**2, SPEED, Vec(gain, 0.0, planar.speed))


@kernel
def apply_constraints(state: State, step: Step) -> None:
    """A standing vehicle does not turn, and one whose turn rate is steady mostly goes straight."""
    planar = state.planar
    planar.steady_rate += (planar.turn_rate - planar.steady_rate) * STEP / STEADY_TIME
    measured = step.changed_samples > 0 and has_gyro(state)
    if planar.still:
        if not has_wheels(state):
            set_speed(planar, 0.0, PARKED_SIGMA**2)
        if measured and not state.imu.undithered:
            update_one(planar, step, BIAS, planar.turn_rate, PARKED_RATE_SIGMA**2)
    elif measured and sigma_of(planar, BIAS) > ROUGH_BIAS_SIGMA:
        is_steady = abs(planar.turn_rate - planar.steady_rate) < STEADY_RATE
        if is_steady and abs(planar.turn_rate) < 2.0 * BIAS_SIGMA:
            update_one(planar, step, BIAS, planar.turn_rate, STRAIGHT_RATE_SIGMA**2)
