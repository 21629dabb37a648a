"""The track from GNSS alone: a constant-velocity Kalman filter that always runs.

It gives the rows while the inertial solution cannot, and the motion that alignment needs.
"""

import math

from fleetfuse.fusion.geodesy.earth import locate, move, offset_to
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, blend, level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import Follower

HORIZONTAL_MANOEUVRE = 3.0  # m²/s³
VERTICAL_MANOEUVRE = 0.1  # m²/s³
VELOCITY_MEMORY = 40.0  # s after which the last velocity says little
UNKNOWN_SPEED_VARIANCE = 15.0**2  # m²/s²
UNKNOWN_CLIMB_VARIANCE = 1.0  # m²/s²
UNKNOWN_HEIGHT_VARIANCE = 1000.0**2  # m²; without heights the track starts on the ellipsoid
USUAL_SIGMA = 2.0  # m, for a fix that claims none
VELOCITY_VARIANCE = 0.3**2  # m²/s²; generous, because the velocity may lag
MEAN_LAG = 0.7  # s; a velocity from positions alone needs this much averaging
JUMP_US = 5_000_000  # after a longer gap, fixes that are elsewhere have not jumped
NOISY_VARIANCE = 1.0**2  # m²/s²; velocities worse than this are filtered before they are used
SCATTER_SHARE = 0.1  # of each fix in the running scatter
SCATTER_INTERVAL_US = 1_500_000  # between fixes; over a longer one manoeuvres look like noise
GATE = 5.0  # sigmas
MOST_REJECTIONS = 7  # in a row, with one that is like the last counting three


@kernel
def claimed_variance(fix: Sample) -> Vec:
    horizontal = fix.horizontal_sigma if fix.horizontal_sigma > 0.0 else USUAL_SIGMA
    vertical = fix.vertical_sigma if fix.vertical_sigma > 0.0 else 2.0 * horizontal
    return Vec(horizontal**2, horizontal**2, vertical**2)


@kernel
def has_velocity(fix: Sample) -> bool:
    return math.isfinite(fix.vel_north) and math.isfinite(fix.vel_east)


@kernel
def grown(covariance: Vec, dt: float, manoeuvre: float, most: float) -> Vec:
    position, both, velocity = covariance
    added = max(min(manoeuvre * dt, most - velocity), 0.0)
    return Vec(
        position + dt * (2.0 * both + dt * (velocity + added / 3.0)),
        both + dt * (velocity + added / 2.0),
        velocity + added,
    )


@kernel
def coast(follower: Follower, time_us: int) -> None:
    dt = (time_us - follower.time_us) * 1e-6
    if follower.accepted_us == 0 or dt <= 0.0:
        return
    stale = follower.time_us - follower.accepted_us > 2_000_000 or dt > VELOCITY_MEMORY
    kept = math.exp(-dt / VELOCITY_MEMORY) if stale else 1.0
    move(follower.place, follower.velocity * (VELOCITY_MEMORY * (1.0 - kept) if stale else dt))
    follower.velocity = follower.velocity * kept
    follower.mean_velocity = blend(follower.mean_velocity, follower.velocity, dt / (dt + MEAN_LAG))
    # Beyond an hour a sigma that kept growing would only lose precision.
    dt = min(dt, 3600.0)
    most = UNKNOWN_SPEED_VARIANCE + level_norm(follower.velocity) ** 2
    follower.horizontal = grown(follower.horizontal, dt, HORIZONTAL_MANOEUVRE, most)
    follower.vertical = grown(follower.vertical, dt, VERTICAL_MANOEUVRE, UNKNOWN_CLIMB_VARIANCE)
    follower.time_us = time_us


@kernel
def see_position(follower: Follower, covariance: Vec, residual: Vec, variance: float) -> Vec:
    position, both, velocity = covariance
    total = position + variance
    move(follower.place, residual * (position / total))
    follower.velocity += residual * (both / total)
    return Vec(position * variance / total, both * variance / total, velocity - both * both / total)


@kernel
def gauge_velocity_noise(follower: Follower, fix: Sample) -> None:
    """From the second difference of the velocities, to which a manoeuvre adds little."""
    change = Vec(fix.vel_north, fix.vel_east, 0.0) - follower.reported
    if fix.time_us - follower.accepted_us < SCATTER_INTERVAL_US:
        seen = level_norm(change - follower.reported_change) ** 2 / 12.0
        most = 3.0 * max(follower.scatter, NOISY_VARIANCE)  # so that one outlier counts little
        follower.scatter += (min(seen, most) - follower.scatter) * SCATTER_SHARE
    follower.reported, follower.reported_change = follower.reported + change, change
    noise = max(follower.scatter, fix.speed_sigma**2 if fix.speed_sigma > 0.0 else 0.0)
    follower.velocity_noise = noise if noise > NOISY_VARIANCE else 0.0


@kernel
def see_velocity(follower: Follower, covariance: Vec, residual: Vec) -> Vec:
    position, both, velocity = covariance
    variance = VELOCITY_VARIANCE + follower.velocity_noise
    total = velocity + variance
    move(follower.place, residual * (both / total))
    follower.velocity += residual * (velocity / total)
    share = variance / total
    return Vec(position - both * both / total, both * share, velocity * share)


@kernel
def restart(follower: Follower, fix: Sample) -> None:
    has_height = math.isfinite(fix.height)
    height = fix.height if has_height else follower.place.height
    locate(follower.place, math.radians(fix.lat), math.radians(fix.lon), height)
    claimed = claimed_variance(fix)
    follower.velocity, follower.time_us = ZERO, fix.time_us
    follower.horizontal = Vec(claimed.x, 0.0, UNKNOWN_SPEED_VARIANCE * 4.0)
    vertical = claimed.z if has_height else UNKNOWN_HEIGHT_VARIANCE
    follower.vertical = Vec(vertical, 0.0, UNKNOWN_CLIMB_VARIANCE)


@kernel
def follow(follower: Follower, fix: Sample, use_velocity: bool) -> bool:
    """Take in a fix, unless it is an outlier."""
    coast(follower, fix.time_us)
    claimed, follower.jump = claimed_variance(fix), 0.0
    fresh = follower.accepted_us == 0 or fix.time_us - follower.accepted_us > 60_000_000
    if not fresh:
        latitude, longitude = math.radians(fix.lat), math.radians(fix.lon)
        offset = offset_to(follower.place, latitude, longitude, fix.height)
        outlier = level_norm(offset) > GATE * math.sqrt(follower.horizontal.x + claimed.x + 1.0)
        if outlier:
            # Fixes that agree with each other outvote the filter sooner than scattered ones.
            alike = level_norm(offset - follower.last_miss) < 0.3 * level_norm(offset)
            follower.rejections += 3 if alike else 1
            follower.last_miss, follower.steady_since_us = Vec(offset.x, offset.y, 0.0), fix.time_us
            if follower.rejections < MOST_REJECTIONS:
                return False
        fresh = outlier
        if outlier and fix.time_us - follower.accepted_us < JUMP_US:
            follower.jump = level_norm(offset)
    if fresh:
        restart(follower, fix)
        follower.steady_since_us = fix.time_us
    else:
        level = Vec(offset.x, offset.y, 0.0)
        follower.horizontal = see_position(
            follower, follower.horizontal, level, claimed.x * 0.25 + 0.1**2
        )
        if math.isfinite(fix.height):
            down = Vec(0.0, 0.0, offset.z)
            follower.vertical = see_position(follower, follower.vertical, down, claimed.z)
    if use_velocity and has_velocity(fix):
        gauge_velocity_noise(follower, fix)
        level = Vec(fix.vel_north - follower.velocity.x, fix.vel_east - follower.velocity.y, 0.0)
        follower.horizontal = see_velocity(follower, follower.horizontal, level)
    if use_velocity and math.isfinite(fix.vel_down):
        down = Vec(0.0, 0.0, fix.vel_down - follower.velocity.z)
        follower.vertical = see_velocity(follower, follower.vertical, down)
    follower.slow_variance, follower.last_miss = claimed, ZERO
    follower.accepted_us, follower.rejections = fix.time_us, 0
    return True
