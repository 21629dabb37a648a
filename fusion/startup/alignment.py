"""In-motion alignment: finding how the IMU is mounted in the vehicle, from ordinary driving.

Down is where gravity points. For forward, take the unit vector x along which the vehicle moves at
speed s. In sensor axes its acceleration is

    ṡ·x + s·ω × x,

which is linear in x. GNSS gives s, the gyro gives ω, and the accelerometer gives the left side once
the gyro has taken out the tilting of gravity. Speeding up, bends and crests all count, so even a
motorway will do. Both sides are high-passed, which removes the biases, and the least-squares fit is
made at several clock offsets.

Alignment keeps running after the filter has started, as a check on its mounting and clock offset.
"""

import math
from typing import NamedTuple

from fleetfuse.fusion.geodesy.earth import locate, offset_to
from fleetfuse.fusion.geodesy.rotations import from_axes, wrap
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    IDENTITY,
    ZERO,
    Floats,
    Mat,
    Vec,
    blend,
    block,
    cross,
    dot,
    level_norm,
    norm,
    set_block,
    unit,
)
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import INTEGRALS, INTERVALS, LAGS, STEP, Alignment, State, Step

INTEGRAL_STEPS = 5
REACH = (LAGS // 2) * INTEGRAL_STEPS  # steps; the largest offset tried
SHORTEST_INTERVAL, LONGEST_INTERVAL = 9.0, 52.0  # steps between the two fixes that give ṡ
SHORTEST_CHORD = 1.8  # s; over less, the fixes' noise hides the acceleration
COURSE_SPEED = 2.0  # m/s, below which the course is noise
FORWARD_SPEED = 3.0  # m/s; slower intervals count less, because they may be in reverse
PARKED_SPEED = 0.2  # m/s
MANOEUVRE_VARIANCE = 2.0  # m²/s² of noise in the velocities, at which half of ṡ is real
MEAN_TIME = 20.0  # s over which gravity and gyro bias are averaged
STEADY_RATE = 0.002  # rad/s by which the turn rate varies when parked, or on a straight
LARGEST_BIAS = 0.1  # rad/s, of a gyro
TREND_TIME = 6.0  # s, of the high-pass
MATCH_TIME = 90.0  # s over which the evidence fades
CORRELATION_TIME = 3.0  # s, of what the model leaves unexplained
YAW_CORRELATION_TIME = 1.0  # s, of the part of that which disturbs the mounting's yaw
FORCE_FLOOR, TURN_FLOOR = 0.07, 0.01  # m/s² and rad/s that the model always leaves unexplained
CHANCE_RESIDUAL = 0.5  # m²/s³ of residual: a few intervals fit one of nine offsets by chance
LAG_SIGMA = 1.0  # s, before any evidence
MIRROR_POWER = 3.0  # m²/s³ of each kind of manoeuvre: one start and one corner
LEAST_GAIN, MOST_GAIN = 0.3, 2.0  # of the measured acceleration over that expected

# Columns of the integrals, of each lag's trend, and of each lag's sums. Centripetal is s·ω.
FORCE, RATE, CENTRIPETAL = 0, 3, 6
EVIDENCE, ACCELERATION_EVIDENCE, TURN_EVIDENCE, CENTRIPETAL_POWER = 0, 3, 6, 9
FORCE_POWER, RATE_POWER = 18, 19
# Columns of `Alignment.intervals`.
START, END, SPEED, ACCELERATION, TURN_RATE = range(5)

MOST_ACCELERATION = 6.0  # m/s² along the road; more is an emergency stop, or a bad fix
MOST_TURN_RATE = 1.0  # rad/s that steering allows
MOST_CORNERING = 7.0  # m/s² sideways that tyres allow
CONFIRMING_RATIO = 1.5  # of GNSS's acceleration to the IMU's, which scale and lag may explain
CONFIRMING_MARGIN = 0.5  # m/s² more, for the noise of the velocities
MIRROR_CORRELATION = -0.3  # between the two forwards; 1 for sound axes and -1 for mirrored
LEAST_WEIGHT = 3.0  # s of driving; less holds not one independent residual
LEAST_FORCE = 0.1  # m/s²; a smaller mean specific force gives no direction for down
LAG_FLOOR_SIGMA = 0.2  # s; the offsets that are tried lie half a second apart
UNKNOWN_SHARE = 0.9  # of the forward force's power, that is no residual where ṡ is unknown
PITCHING_SHARE = 0.3  # of the least gain, that is asked where the bends alone count
FIT_ROUNDS = 12  # each of which turns the axis towards the best one
FORWARD_EVIDENCE = 3.0  # times the noise, for odds of e⁶ that forward is not backward
LEAST_EXPLAINED = 0.5  # of the gyro's power, that the course must explain to give its gain
LEAST_TURN_POWER = 0.1  # rad²/s; with less turning, the gyro's gain is noise


class Match(NamedTuple):
    mounting: Mat
    yaw_sigma: float  # rad; infinite while there is no answer
    gain: float  # measured acceleration over that expected
    lag: float  # s, IMU stamp minus the stamp of the GNSS velocity
    lag_sigma: float
    turn_gain: float  # gyro's turn rate over the course's; NaN without turns, -1 if mirrored


@kernel
def restart(alignment: Alignment) -> None:
    """Restart the integrals after a gap in the IMU. The least-squares sums are kept."""
    alignment.steps = alignment.intervals_written = alignment.intervals_read = 0
    alignment.interval_start = alignment.trend_weight = alignment.parked_weight = 0.0
    alignment.straight_weight = 0.0
    alignment.force_integral = alignment.rate_integral = alignment.tilting = ZERO
    for i in range(6):
        alignment.integrals[0, i] = 0.0


@kernel
def reset(alignment: Alignment) -> None:
    restart(alignment)
    alignment.weight = alignment.acceleration_power = alignment.turn_power = 0.0
    alignment.force_spread = Mat(ZERO, ZERO, ZERO)
    for lag in range(LAGS):
        for i in range(RATE_POWER + 1):
            alignment.sums[lag, i] = 0.0


@kernel
def add_imu(alignment: Alignment, step: Step) -> None:
    """Integrate one step of the IMU, and compare an interval once the integrals cover it."""
    alignment.steps += 1
    share = max(1.0 / alignment.steps, STEP / MEAN_TIME)
    alignment.mean_force = blend(alignment.mean_force, step.raw_force, share)
    alignment.mean_rate = blend(alignment.mean_rate, step.raw_rate, share)
    alignment.tilting -= cross(step.raw_rate - alignment.mean_rate, alignment.mean_force) * STEP
    alignment.force_integral += (step.raw_force - alignment.tilting) * STEP
    alignment.rate_integral += step.raw_rate * STEP
    if alignment.steps % INTEGRAL_STEPS == 0:
        entry = alignment.integrals[alignment.steps // INTEGRAL_STEPS % INTEGRALS]
        set_block(entry, FORCE, alignment.force_integral)
        set_block(entry, RATE, alignment.rate_integral)
    if alignment.intervals_read < alignment.intervals_written:
        end = alignment.intervals[alignment.intervals_read % INTERVALS, END]
        if alignment.steps > end + REACH + INTEGRAL_STEPS:
            compare_interval(alignment)


@kernel
def add_velocity(alignment: Alignment, velocity: Vec, age: float, noise: float) -> None:
    """Close the interval that ends at this GNSS velocity, and open the next.

    `noise` is the variance of the receiver's velocities. With much of it, changes of speed and
    course say little, and what counts is the bends that the gyro measures.
    """
    now, alignment.noisy = alignment.steps - age / STEP, noise > 0.0
    length = now - alignment.interval_start
    if now <= 0.0 or (alignment.interval_start > 0.0 and length < SHORTEST_INTERVAL):
        return
    before, dt = alignment.interval_velocity, length * STEP
    start_speed, end_speed = level_norm(before), level_norm(velocity)
    speed, acceleration = 0.5 * (start_speed + end_speed), (end_speed - start_speed) / dt
    turn = math.nan
    if min(start_speed, end_speed) > COURSE_SPEED:
        turn = wrap(math.atan2(velocity.y, velocity.x) - math.atan2(before.y, before.x)) / dt
    too_sharp = abs(turn) > min(MOST_TURN_RATE, MOST_CORNERING / speed)
    impossible = abs(acceleration) > MOST_ACCELERATION or too_sharp
    if alignment.interval_start > 0.0 and length <= LONGEST_INTERVAL and not impossible:
        motion = (
            Vec(acceleration, 0.0, 0.0)
            if math.isnan(turn)
            else Vec(acceleration, speed * turn, turn)
        )
        share = dt / max(min(now * STEP, MEAN_TIME), dt)
        alignment.mean_motion = blend(alignment.mean_motion, motion, share)
        alignment.last_motion = motion
        if alignment.interval_start > REACH:
            interval = alignment.intervals[alignment.intervals_written % INTERVALS]
            real = 1.0 / (1.0 + noise / MANOEUVRE_VARIANCE)
            interval[START], interval[END] = alignment.interval_start, now
            interval[SPEED], interval[ACCELERATION] = speed, acceleration * real
            interval[TURN_RATE] = turn if noise == 0.0 else math.nan
            alignment.intervals_written += 1
    elif alignment.interval_start == 0.0:
        alignment.mean_motion = ZERO
    alignment.interval_start, alignment.interval_velocity = now, velocity


@kernel
def add_position(state: State, fix: Sample, age: float) -> None:
    """Take a mean velocity from the chord to an earlier fix. It holds at the chord's middle."""
    alignment, seconds = state.alignment, (fix.time_us - state.alignment.chord_us) * 1e-6
    if 0.0 <= seconds < SHORTEST_CHORD:
        return
    latitude, longitude = math.radians(fix.lat), math.radians(fix.lon)
    if 0.0 < seconds <= LONGEST_INTERVAL * STEP:
        chord = offset_to(alignment.chord_start, latitude, longitude, 0.0)
        add_velocity(alignment, chord * (1.0 / seconds), age + 0.5 * seconds, 0.0)
    locate(alignment.chord_start, latitude, longitude, 0.0)
    alignment.chord_us = fix.time_us


@kernel
def integral_at(alignment: Alignment, steps: float, column: int) -> Vec:
    index = int(steps / INTEGRAL_STEPS)
    before, after = (
        alignment.integrals[index % INTEGRALS],
        alignment.integrals[(index + 1) % INTEGRALS],
    )
    return blend(block(before, column), block(after, column), steps / INTEGRAL_STEPS - index)


@kernel
def mean_between(alignment: Alignment, start: float, end: float, column: int) -> Vec:
    change = integral_at(alignment, end, column) - integral_at(alignment, start, column)
    return change * (1.0 / ((end - start) * STEP))


@kernel
def gyro_bias(alignment: Alignment) -> Vec:
    if alignment.parked_weight > 0.0:
        return alignment.parked_rate
    up, turning = unit(alignment.mean_force), alignment.mean_motion.z
    if alignment.noisy:  # the course does not show how far the vehicle has turned
        turning = dot(alignment.straight_rate - alignment.mean_rate, up)
    return alignment.mean_rate + up * turning


@kernel
def high_pass(trend: Floats, column: int, value: Vec, share: float) -> Vec:
    set_block(trend, column, blend(block(trend, column), value, share))
    return value - block(trend, column)


@kernel
def accumulate(sums: Floats, column: int, value: Vec, kept: float) -> None:
    set_block(sums, column, block(sums, column) * kept + value)


@kernel
def note_parked(alignment: Alignment, start: float, end: float) -> None:
    """Average the gyro's bias over an interval at rest."""
    rate, dt = mean_between(alignment, start, end, RATE), (end - start) * STEP
    if norm(mean_between(alignment, start - REACH, end + REACH, RATE) - rate) < STEADY_RATE:
        alignment.parked_weight = min(alignment.parked_weight + dt, MEAN_TIME)
        alignment.parked_rate = blend(alignment.parked_rate, rate, dt / alignment.parked_weight)


@kernel
def note_straight(alignment: Alignment, start: float, end: float) -> None:
    """Average the gyro's bias where the turn rate is steady, which means a straight road."""
    rate = mean_between(alignment, start, end, RATE)
    if norm(rate) > LARGEST_BIAS:  # a roundabout
        return
    before = mean_between(alignment, start - REACH, start, RATE) - rate
    after = mean_between(alignment, end, end + REACH, RATE) - rate
    weight = (1.0 + (dot(before, before) + dot(after, after)) / STEADY_RATE**2) ** -2
    alignment.straight_weight += weight - alignment.straight_weight * STEP / MEAN_TIME
    alignment.straight_rate = blend(
        alignment.straight_rate, rate, weight / alignment.straight_weight
    )


@kernel
def imu_confirms(alignment: Alignment, start: float, end: float, acceleration: float) -> bool:
    """Does the IMU show GNSS's acceleration at any clock offset? If not, the fixes jumped."""
    measured = 0.0
    for lag in range(LAGS):
        shift = lag * INTEGRAL_STEPS - REACH
        force = mean_between(alignment, start + shift, end + shift, FORCE)
        measured = max(measured, norm(force - block(alignment.trends[lag], FORCE)))
    return (
        abs(acceleration - alignment.acceleration_trend)
        < CONFIRMING_RATIO * measured + CONFIRMING_MARGIN
    )


@kernel
def compare_interval(alignment: Alignment) -> None:
    """Add the oldest queued interval to the least-squares sums of each clock offset."""
    interval = alignment.intervals[alignment.intervals_read % INTERVALS]
    alignment.intervals_read += 1
    start, end, speed = interval[START], interval[END], interval[SPEED]
    acceleration, turn = interval[ACCELERATION], interval[TURN_RATE]
    if speed < PARKED_SPEED:
        note_parked(alignment, start, end)
    note_straight(alignment, start, end)
    # After a pause the trends are stale, and start again.
    if not 0.0 <= start - alignment.compared_until < LONGEST_INTERVAL:
        alignment.trend_weight = 0.0
    if alignment.trend_weight > 0.0 and not imu_confirms(alignment, start, end, acceleration):
        return
    dt, alignment.compared_until = (end - start) * STEP, end
    alignment.trend_weight = min(alignment.trend_weight + dt, TREND_TIME)
    share = min(dt / alignment.trend_weight, 1.0)
    weight = dt * min(speed / FORWARD_SPEED, 1.0) ** 2
    kept = 1.0 - weight / MATCH_TIME
    alignment.weight = alignment.weight * kept + weight

    alignment.acceleration_trend += (acceleration - alignment.acceleration_trend) * share
    acceleration -= alignment.acceleration_trend
    alignment.acceleration_power = alignment.acceleration_power * kept + acceleration**2 * weight
    turn_weight, turn = (0.0, 0.0) if math.isnan(turn) else (weight, turn)
    alignment.turn_trend += (turn - alignment.turn_trend) * share
    turn -= alignment.turn_trend
    alignment.turn_power = alignment.turn_power * kept + turn**2 * turn_weight

    bias, up = gyro_bias(alignment), unit(alignment.mean_force)
    for lag in range(LAGS):
        shift, trend, sums = (
            lag * INTEGRAL_STEPS - REACH,
            alignment.trends[lag],
            alignment.sums[lag],
        )
        force = mean_between(alignment, start + shift, end + shift, FORCE)
        rate = mean_between(alignment, start + shift, end + shift, RATE)
        force = high_pass(trend, FORCE, force, share)
        centripetal = high_pass(trend, CENTRIPETAL, (rate - bias) * speed, share)
        rate = high_pass(trend, RATE, rate, share)
        accumulate(
            sums, EVIDENCE, (force * acceleration + cross(force, centripetal)) * weight, kept
        )
        accumulate(sums, ACCELERATION_EVIDENCE, force * (acceleration * weight), kept)
        accumulate(sums, TURN_EVIDENCE, rate * (turn * turn_weight), kept)
        for axis in range(3):
            accumulate(
                sums, CENTRIPETAL_POWER + 3 * axis, centripetal * (centripetal[axis] * weight), kept
            )
        if lag == LAGS // 2:
            x, y, z = alignment.force_spread
            x, y = x * kept + force * (force.x * weight), y * kept + force * (force.y * weight)
            alignment.force_spread = Mat(x, y, z * kept + force * (force.z * weight))
        sums[FORCE_POWER] = sums[FORCE_POWER] * kept + dot(force, force) * weight
        sums[RATE_POWER] = sums[RATE_POWER] * kept + dot(rate, up) ** 2 * turn_weight


@kernel
def expected_power(alignment: Alignment, lag: int, forward: Vec) -> float:
    """Σ |ṡ·x + s·ω × x|²"""
    sums = alignment.sums[lag]
    centripetal = Mat(
        block(sums, CENTRIPETAL_POWER),
        block(sums, CENTRIPETAL_POWER + 3),
        block(sums, CENTRIPETAL_POWER + 6),
    )
    across = (
        centripetal.x.x + centripetal.y.y + centripetal.z.z - dot(forward, centripetal @ forward)
    )
    return alignment.acceleration_power + across


@kernel
def fit_forward(alignment: Alignment, lag: int, down: Vec) -> tuple[Vec, float, float]:
    """The best level forward axis, the power that it explains, and the residual power."""
    sums = alignment.sums[lag]
    evidence = block(sums, EVIDENCE)
    evidence -= down * dot(evidence, down)
    explained, forward = norm(evidence), unit(evidence)
    return (
        forward,
        explained,
        sums[FORCE_POWER] - 2.0 * explained + expected_power(alignment, lag, forward),
    )


@kernel
def fit_sideways(alignment: Alignment, down: Vec) -> tuple[Vec, float]:
    """The forward axis and its sigma, where ṡ is unknown and only the sideways force counts.

    Whatever force the bends do not explain then lies along the road. That gives the axis, and the
    bends tell which end of it is forward.
    """
    spread, evidence = alignment.force_spread, block(alignment.sums[LAGS // 2], EVIDENCE)
    evidence -= down * dot(evidence, down)
    forward = unit(evidence)
    for _ in range(FIT_ROUNDS):
        along = spread @ forward
        forward = unit(evidence + (along - down * dot(along, down)) * UNKNOWN_SHARE)
    right, explained = cross(down, forward), dot(evidence, forward)
    sideways = dot(right, spread @ right)
    curvature = explained + UNKNOWN_SHARE * (dot(forward, spread @ forward) - sideways)
    residual = max(sideways - explained**2 / expected_power(alignment, LAGS // 2, forward), 0.0)
    noise = ((residual + CHANCE_RESIDUAL) / alignment.weight + FORCE_FLOOR**2) * CORRELATION_TIME
    if not min(explained / FORWARD_EVIDENCE, curvature) > noise:
        return forward, math.inf
    return forward, math.sqrt(noise / curvature)


@kernel
def is_mirrored(alignment: Alignment, lag: int, down: Vec) -> bool:
    """Are the axes left-handed? Speeding up and cornering then give opposite forward axes."""
    sums = alignment.sums[lag]
    acceleration = block(sums, ACCELERATION_EVIDENCE)
    cornering = block(sums, EVIDENCE) - acceleration
    centripetal_power = (
        expected_power(alignment, lag, unit(acceleration)) - alignment.acceleration_power
    )
    clear = min(alignment.acceleration_power, centripetal_power) > MIRROR_POWER
    level = dot(acceleration, cornering) - dot(acceleration, down) * dot(cornering, down)
    return clear and level < MIRROR_CORRELATION * alignment.acceleration_power * centripetal_power


@kernel
def lag_cost(alignment: Alignment, lag: int, down: Vec) -> float:
    """Minus twice the log-likelihood, with each noise level taken from its own residual."""
    sums, weight = alignment.sums[lag], alignment.weight
    force = fit_forward(alignment, lag, down)[2] + weight * FORCE_FLOOR**2
    turn = sums[RATE_POWER] - 2.0 * dot(block(sums, TURN_EVIDENCE), down) + alignment.turn_power
    misfit = math.log(force) + math.log(turn + weight * TURN_FLOOR**2)
    return misfit * weight / CORRELATION_TIME + (lag_seconds(lag) / LAG_SIGMA) ** 2


@kernel
def lag_seconds(lag: int) -> float:
    return (lag * INTEGRAL_STEPS - REACH) * STEP


@kernel
def best_match(alignment: Alignment) -> Match:
    """The mounting and the clock offset that fit the driving so far, with their sigmas."""
    if (
        alignment.weight < LEAST_WEIGHT
        or alignment.steps < REACH
        or norm(alignment.mean_force) < LEAST_FORCE
    ):
        return Match(IDENTITY, math.inf, math.nan, 0.0, LAG_SIGMA, math.nan)
    down = unit(-alignment.mean_force)
    best, least = 0, math.inf
    for lag in range(LAGS):
        cost = lag_cost(alignment, lag, down)
        if cost < least:
            best, least = lag, cost
    total = mean = square = 0.0
    for lag in range(LAGS):
        odds, seconds = math.exp(0.5 * (least - lag_cost(alignment, lag, down))), lag_seconds(lag)
        total, mean, square = total + odds, mean + odds * seconds, square + odds * seconds**2
    mean /= total
    lag_sigma = math.sqrt(square / total - mean**2 + LAG_FLOOR_SIGMA**2)

    forward, explained, residual = fit_forward(alignment, best, down)
    gain = explained / expected_power(alignment, best, forward)
    noise = 0.5 * (residual + CHANCE_RESIDUAL) / alignment.weight + FORCE_FLOOR**2
    yaw_sigma = math.sqrt(noise * YAW_CORRELATION_TIME / (explained * min(gain, 1.0)))
    if alignment.noisy:
        forward, yaw_sigma = fit_sideways(alignment, down)
    # Where the bends alone count, the body's pitching adds much to the power that is expected.
    if not LEAST_GAIN * (PITCHING_SHARE if alignment.noisy else 1.0) < gain < MOST_GAIN:
        yaw_sigma = math.inf
    motion = alignment.mean_motion
    driving = forward * motion.x + cross(down, forward) * motion.y
    turned = dot(block(alignment.sums[best], TURN_EVIDENCE), down) / alignment.turn_power
    # A gyro whose clock is far off shows turns too, but not these.
    explains = turned**2 * alignment.turn_power > LEAST_EXPLAINED * alignment.sums[best, RATE_POWER]
    turn_gain = turned if explains and alignment.turn_power > LEAST_TURN_POWER else math.nan
    if is_mirrored(alignment, LAGS // 2, down):
        turn_gain = -1.0
    mounting = from_axes(forward, driving - alignment.mean_force)
    return Match(mounting, yaw_sigma, gain, mean, lag_sigma, turn_gain)
