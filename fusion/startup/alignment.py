"""Finding how the IMU sits in the vehicle, from ordinary driving.

Down is where gravity points. For forward, take the unit vector x along which the vehicle moves at
speed s. In sensor axes its acceleration is

    ṡ·x + s·ω × x,

which is linear in x. GNSS gives s, the gyro gives ω, and the accelerometer gives the left side once
the gyro has taken out the tilting of gravity. Speeding up, bends and crests all count, so even a
motorway will do. Both sides are high-passed, which removes the biases, and the least-squares fit is
made at several clock offsets.

It never stops: later it is the second opinion on the filter's mounting and clock.
"""

import math
from typing import NamedTuple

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
from fleetfuse.fusion.model.state import INTEGRALS, INTERVALS, LAGS, STEP, Alignment, Step

INTEGRAL_STEPS = 5
REACH = (LAGS // 2) * INTEGRAL_STEPS  # steps; the largest offset tried
SHORTEST_INTERVAL, LONGEST_INTERVAL = 9.0, 52.0  # steps between the two fixes that give ṡ
COURSE_SPEED = 2.0  # m/s, below which the course is noise
FORWARD_SPEED = 3.0  # m/s; slower legs count less, because they may be in reverse
PARKED_SPEED = 0.2  # m/s
MANOEUVRE_VARIANCE = 2.0  # m²/s² of noise in the velocities, at which half of ṡ is real
MEAN_TIME = 20.0  # s over which gravity and gyro bias are averaged
STEADY_RATE = 0.002  # rad/s by which the turn rate varies when parked, or on a straight
LARGEST_BIAS = 0.1  # rad/s, of a gyro
TREND_TIME = 6.0  # s, of the high-pass
MATCH_TIME = 90.0  # s over which the evidence fades
CORRELATION_TIME = 3.0  # s, of what the model leaves unexplained
YAW_CORRELATION_TIME = 1.0  # s, of the part of that which turns the answer
FORCE_FLOOR, TURN_FLOOR = 0.07, 0.01  # m/s² and rad/s that it always leaves
LUCK = 0.5  # m²/s³ added to the residual: among nine offsets, a few legs fit one by chance
LAG_SIGMA = 1.0  # s, before any evidence
MIRROR_POWER = 3.0  # m²/s³ of each kind of manoeuvre: one start and one corner
LEAST_GAIN, MOST_GAIN = 0.3, 2.0  # of the acceleration felt over that expected

# Columns of the marks, of each lag's trend, and of each lag's sums.
FORCE, RATE, SWING = 0, 3, 6
EVIDENCE, SPEEDING_EVIDENCE, TURN_EVIDENCE, SWING_POWER = 0, 3, 6, 9
FORCE_POWER, RATE_POWER = 18, 19


class Match(NamedTuple):
    mounting: Mat
    yaw_sigma: float  # rad; infinite while there is no answer
    gain: float  # acceleration felt over that expected
    lag: float  # s, IMU stamp minus the stamp of the GNSS velocity
    lag_sigma: float
    turn_gain: float  # turn rate felt over that of the course; NaN without turns, -1 if mirrored


@kernel
def restart(alignment: Alignment) -> None:
    """After a gap in the IMU. The evidence so far still holds."""
    alignment.steps = alignment.intervals_written = alignment.intervals_read = 0
    alignment.interval_start = alignment.trend_weight = alignment.parked_weight = 0.0
    alignment.straight_weight = 0.0
    alignment.force_integral = alignment.rate_integral = alignment.tilting = ZERO
    for i in range(6):
        alignment.integrals[0, i] = 0.0


@kernel
def reset(alignment: Alignment) -> None:
    restart(alignment)
    alignment.weight = alignment.speeding_power = alignment.turn_power = 0.0
    for lag in range(LAGS):
        for i in range(RATE_POWER + 1):
            alignment.sums[lag, i] = 0.0


@kernel
def see_imu(alignment: Alignment, step: Step) -> None:
    alignment.steps += 1
    share = max(1.0 / alignment.steps, STEP / MEAN_TIME)
    alignment.mean_force = blend(alignment.mean_force, step.raw_force, share)
    alignment.mean_rate = blend(alignment.mean_rate, step.raw_rate, share)
    alignment.tilting -= cross(step.raw_rate - alignment.mean_rate, alignment.mean_force) * STEP
    alignment.force_integral += (step.raw_force - alignment.tilting) * STEP
    alignment.rate_integral += step.raw_rate * STEP
    if alignment.steps % INTEGRAL_STEPS == 0:
        mark = alignment.integrals[alignment.steps // INTEGRAL_STEPS % INTEGRALS]
        set_block(mark, FORCE, alignment.force_integral)
        set_block(mark, RATE, alignment.rate_integral)
    if alignment.intervals_read < alignment.intervals_written:
        end = alignment.intervals[alignment.intervals_read % INTERVALS, 1]
        if alignment.steps > end + REACH + INTEGRAL_STEPS:
            compare_interval(alignment)


@kernel
def see_velocity(alignment: Alignment, velocity: Vec, age: float, noise: float) -> None:
    """Close the leg that ends at this fix, and open the next.

    `noise` is the variance of the receiver's velocities. With much of it, changes of speed and
    course say little, and what counts is the bends that the gyro feels.
    """
    now, alignment.noisy = alignment.steps - age / STEP, noise > 0.0
    length = now - alignment.interval_start
    if now <= 0.0 or (alignment.interval_start > 0.0 and length < SHORTEST_INTERVAL):
        return
    before, dt = alignment.interval_velocity, length * STEP
    start_speed, end_speed = level_norm(before), level_norm(velocity)
    speed, speeding = 0.5 * (start_speed + end_speed), (end_speed - start_speed) / dt
    turn = math.nan
    if min(start_speed, end_speed) > COURSE_SPEED:
        turn = wrap(math.atan2(velocity.y, velocity.x) - math.atan2(before.y, before.x)) / dt
    impossible = abs(speeding) > 6.0 or abs(turn) > min(1.0, 7.0 / speed)  # for tyres and steering
    if alignment.interval_start > 0.0 and length <= LONGEST_INTERVAL and not impossible:
        motion = Vec(speeding, 0.0, 0.0) if math.isnan(turn) else Vec(speeding, speed * turn, turn)
        share = dt / max(min(now * STEP, MEAN_TIME), dt)
        alignment.mean_motion = blend(alignment.mean_motion, motion, share)
        alignment.last_motion = motion
        if alignment.interval_start > REACH:
            leg = alignment.intervals[alignment.intervals_written % INTERVALS]
            real = 1.0 / (1.0 + noise / MANOEUVRE_VARIANCE)
            leg[0], leg[1], leg[2], leg[3] = alignment.interval_start, now, speed, speeding * real
            leg[4] = turn if noise == 0.0 else math.nan
            alignment.intervals_written += 1
    elif alignment.interval_start == 0.0:
        alignment.mean_motion = ZERO
    alignment.interval_start, alignment.interval_velocity = now, velocity


@kernel
def integral_at(alignment: Alignment, steps: float, column: int) -> Vec:
    mark = int(steps / INTEGRAL_STEPS)
    before, after = (
        alignment.integrals[mark % INTEGRALS],
        alignment.integrals[(mark + 1) % INTEGRALS],
    )
    return blend(block(before, column), block(after, column), steps / INTEGRAL_STEPS - mark)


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
def gather(sums: Floats, column: int, value: Vec, kept: float) -> None:
    set_block(sums, column, block(sums, column) * kept + value)


@kernel
def note_parked(alignment: Alignment, start: float, end: float) -> None:
    rate, dt = mean_between(alignment, start, end, RATE), (end - start) * STEP
    if norm(mean_between(alignment, start - REACH, end + REACH, RATE) - rate) < STEADY_RATE:
        alignment.parked_weight = min(alignment.parked_weight + dt, MEAN_TIME)
        alignment.parked_rate = blend(alignment.parked_rate, rate, dt / alignment.parked_weight)


@kernel
def note_straight(alignment: Alignment, start: float, end: float) -> None:
    """A turn rate that stays the same for seconds is nearly always that of a straight road."""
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
def was_felt(alignment: Alignment, start: float, end: float, speeding: float) -> bool:
    """Did the IMU feel as much at any clock offset? If not, it is a jump in the fixes."""
    felt = 0.0
    for lag in range(LAGS):
        shift = lag * INTEGRAL_STEPS - REACH
        force = mean_between(alignment, start + shift, end + shift, FORCE)
        felt = max(felt, norm(force - block(alignment.trends[lag], FORCE)))
    return abs(speeding - alignment.speeding_trend) < 1.5 * felt + 0.5


@kernel
def compare_interval(alignment: Alignment) -> None:
    leg = alignment.intervals[alignment.intervals_read % INTERVALS]
    alignment.intervals_read += 1
    start, end, speed, speeding, turn = leg[0], leg[1], leg[2], leg[3], leg[4]
    if speed < PARKED_SPEED:
        note_parked(alignment, start, end)
    note_straight(alignment, start, end)
    # After a pause the trends are stale, and start again.
    if not 0.0 <= start - alignment.compared_until < LONGEST_INTERVAL:
        alignment.trend_weight = 0.0
    if alignment.trend_weight > 0.0 and not was_felt(alignment, start, end, speeding):
        return
    dt, alignment.compared_until = (end - start) * STEP, end
    alignment.trend_weight = min(alignment.trend_weight + dt, TREND_TIME)
    share = min(dt / alignment.trend_weight, 1.0)
    weight = dt * min(speed / FORWARD_SPEED, 1.0) ** 2
    kept = 1.0 - weight / MATCH_TIME
    alignment.weight = alignment.weight * kept + weight

    alignment.speeding_trend += (speeding - alignment.speeding_trend) * share
    speeding -= alignment.speeding_trend
    alignment.speeding_power = alignment.speeding_power * kept + speeding**2 * weight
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
        swing = high_pass(trend, SWING, (rate - bias) * speed, share)
        rate = high_pass(trend, RATE, rate, share)
        gather(sums, EVIDENCE, (force * speeding + cross(force, swing)) * weight, kept)
        gather(sums, SPEEDING_EVIDENCE, force * (speeding * weight), kept)
        gather(sums, TURN_EVIDENCE, rate * (turn * turn_weight), kept)
        for axis in range(3):
            gather(sums, SWING_POWER + 3 * axis, swing * (swing[axis] * weight), kept)
        sums[FORCE_POWER] = sums[FORCE_POWER] * kept + dot(force, force) * weight
        sums[RATE_POWER] = sums[RATE_POWER] * kept + dot(rate, up) ** 2 * turn_weight


@kernel
def expected_power(alignment: Alignment, lag: int, forward: Vec) -> float:
    """Σ |ṡ·x + s·ω × x|²"""
    sums = alignment.sums[lag]
    swing = Mat(
        block(sums, SWING_POWER), block(sums, SWING_POWER + 3), block(sums, SWING_POWER + 6)
    )
    across = swing.x.x + swing.y.y + swing.z.z - dot(forward, swing @ forward)
    return alignment.speeding_power + across


@kernel
def fit_forward(alignment: Alignment, lag: int, down: Vec) -> tuple[Vec, float, float]:
    """The level direction that the evidence points to, how much of it, and what is left over."""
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
def is_mirrored(alignment: Alignment, lag: int, down: Vec) -> bool:
    """Left-handed axes make speeding up and cornering point to opposite forwards."""
    sums = alignment.sums[lag]
    speeding = block(sums, SPEEDING_EVIDENCE)
    cornering = block(sums, EVIDENCE) - speeding
    swing_power = expected_power(alignment, lag, unit(speeding)) - alignment.speeding_power
    clear = min(alignment.speeding_power, swing_power) > MIRROR_POWER
    level = dot(speeding, cornering) - dot(speeding, down) * dot(cornering, down)
    return clear and level < -0.3 * alignment.speeding_power * swing_power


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
    if alignment.weight < 3.0 or alignment.steps < REACH or norm(alignment.mean_force) < 0.1:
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
    lag_sigma = math.sqrt(square / total - mean**2 + 0.2**2)

    forward, explained, residual = fit_forward(alignment, best, down)
    gain = explained / expected_power(alignment, best, forward)
    noise = 0.5 * (residual + LUCK) / alignment.weight + FORCE_FLOOR**2
    yaw_sigma = math.sqrt(noise * YAW_CORRELATION_TIME / (explained * min(gain, 1.0)))
    if not LEAST_GAIN < gain < MOST_GAIN:
        yaw_sigma = math.inf
    motion = alignment.mean_motion
    driving = forward * motion.x + cross(down, forward) * motion.y
    turned = dot(block(alignment.sums[best], TURN_EVIDENCE), down) / alignment.turn_power
    turn_gain = turned if alignment.turn_power > 0.1 else math.nan
    if is_mirrored(alignment, LAGS // 2, down):
        turn_gain = -1.0
    mounting = from_axes(forward, driving - alignment.mean_force)
    return Match(mounting, yaw_sigma, gain, mean, lag_sigma, turn_gain)
