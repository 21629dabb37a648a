"""The GNSS-only filter: a constant-velocity Kalman filter that always runs.

It gives the rows while the inertial solution cannot, and the motion that alignment needs.
"""

import math

from fleetfuse.fusion.geodesy.earth import Place, locate, move, offset_to
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, blend, level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import GnssOnly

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
MOST_REJECTIONS = 7  # in a row, after which the filter restarts from the fixes
VERTICAL_SIGMA_RATIO = 2.0  # to the horizontal; satellites are only ever above the antenna
STALE_US = 2_000_000  # without a fix, after which the velocity decays
LONGEST_PREDICTION = 3600.0  # s; a sigma that kept growing would only lose precision
SECOND_DIFFERENCE_GAIN = 12.0  # on white noise's variance: 1 + 4 + 1, on each of two axes
MOST_SCATTER_GROWTH = 3.0  # times the scatter, so that one outlier counts little
RESTART_INFLATION = 4.0  # on the unknown speed's variance, as it may be that of a motorway
RESTART_US = 70_000_000  # without a fix, after which the prediction is of no use
GATE_FLOOR_VARIANCE = 1.0  # m²; keeps the gate open for a receiver that claims centimetres
ALIKE_SHARE = 0.3  # of an outlier's size; one this near the last shows the same offset
ALIKE_REJECTIONS = 3  # that such an outlier counts as
WHITE_SHARE = 0.25  # of the claimed variance; the rest is slow, and no average removes it
BRAKING = 1.5  # m/s², of an ordinary stop
WHITE_FLOOR_SIGMA = 0.1  # m, of an antenna on a moving body
PHASE_SIGMA = 0.005  # m, of the white part of a position from carrier phase


@kernel
def claimed_variance(fix: Sample) -> Vec:
    horizontal = fix.horizontal_sigma if fix.horizontal_sigma > 0.0 else USUAL_SIGMA
    vertical = fix.vertical_sigma if fix.vertical_sigma > 0.0 else VERTICAL_SIGMA_RATIO * horizontal
    return Vec(horizontal**2, horizontal**2, vertical**2)


@kernel
def white_variance(fix: Sample) -> float:
    """The part of a position's variance that is new with each fix, for the two simple filters."""
    return claimed_variance(fix).x * WHITE_SHARE + WHITE_FLOOR_SIGMA**2


@kernel
def velocity_variance(gnss_only: GnssOnly) -> float:
    return VELOCITY_VARIANCE + gnss_only.velocity_noise


@kernel
def has_velocity(fix: Sample) -> bool:
    return math.isfinite(fix.vel_north) and math.isfinite(fix.vel_east)


@kernel
def reported_speed(fix: Sample) -> float:
    """From the velocity, or else the ground speed. NaN if the fix has neither."""
    return math.hypot(fix.vel_north, fix.vel_east) if has_velocity(fix) else float(fix.ground_speed)


@kernel
def offset_of(place: Place, fix: Sample) -> Vec:
    """The horizontal offset of a fix from a place."""
    offset = offset_to(place, math.radians(fix.lat), math.radians(fix.lon), 0.0)
    return Vec(offset.x, offset.y, 0.0)


@kernel
def brake(gnss_only: GnssOnly, seconds: float) -> None:
    speed = level_norm(gnss_only.velocity)
    if speed > 0.0:
        gnss_only.velocity = gnss_only.velocity * max(1.0 - BRAKING * seconds / speed, 0.0)


@kernel
def predict_covariance(covariance: Vec, dt: float, manoeuvre: float, most: float) -> Vec:
    position, both, velocity = covariance
    added = max(min(manoeuvre * dt, most - velocity), 0.0)
    return Vec(
        position + dt * (2.0 * both + dt * (velocity + added / 3.0)),
        both + dt * (velocity + added / 2.0),
        velocity + added,
    )


@kernel
def coast(gnss_only: GnssOnly, time_us: int) -> None:
    """Predict the GNSS-only filter to this time."""
    dt = (time_us - gnss_only.time_us) * 1e-6
    if gnss_only.accepted_us == 0 or dt <= 0.0:
        return
    stale = gnss_only.time_us - gnss_only.accepted_us > STALE_US or dt > VELOCITY_MEMORY
    kept = math.exp(-dt / VELOCITY_MEMORY) if stale else 1.0
    move(gnss_only.place, gnss_only.velocity * (VELOCITY_MEMORY * (1.0 - kept) if stale else dt))
    gnss_only.velocity = gnss_only.velocity * kept
    gnss_only.mean_velocity = blend(
        gnss_only.mean_velocity, gnss_only.velocity, dt / (dt + MEAN_LAG)
    )
    dt = min(dt, LONGEST_PREDICTION)
    most = UNKNOWN_SPEED_VARIANCE + level_norm(gnss_only.velocity) ** 2
    gnss_only.horizontal = predict_covariance(gnss_only.horizontal, dt, HORIZONTAL_MANOEUVRE, most)
    gnss_only.vertical = predict_covariance(
        gnss_only.vertical, dt, VERTICAL_MANOEUVRE, UNKNOWN_CLIMB_VARIANCE
    )
    gnss_only.time_us = time_us


@kernel
def update_position(gnss_only: GnssOnly, covariance: Vec, residual: Vec, variance: float) -> Vec:
    position, both, velocity = covariance
    total = position + variance
    move(gnss_only.place, residual * (position / total))
    gnss_only.velocity += residual * (both / total)
    return Vec(position * variance / total, both * variance / total, velocity - both * both / total)


@kernel
def estimate_velocity_noise(gnss_only: GnssOnly, fix: Sample) -> None:
    """Estimate the velocities' noise from their second difference, where motion adds little."""
    change = Vec(fix.vel_north, fix.vel_east, 0.0) - gnss_only.reported
    if fix.time_us - gnss_only.accepted_us < SCATTER_INTERVAL_US:
        observed = level_norm(change - gnss_only.reported_change) ** 2 / SECOND_DIFFERENCE_GAIN
        most = MOST_SCATTER_GROWTH * max(gnss_only.scatter, NOISY_VARIANCE)
        gnss_only.scatter += (min(observed, most) - gnss_only.scatter) * SCATTER_SHARE
    gnss_only.reported, gnss_only.reported_change = gnss_only.reported + change, change
    noise = max(gnss_only.scatter, fix.speed_sigma**2 if fix.speed_sigma > 0.0 else 0.0)
    gnss_only.velocity_noise = noise if noise > NOISY_VARIANCE else 0.0


@kernel
def update_velocity(gnss_only: GnssOnly, covariance: Vec, residual: Vec) -> Vec:
    position, both, velocity = covariance
    variance = velocity_variance(gnss_only)
    total = velocity + variance
    move(gnss_only.place, residual * (both / total))
    gnss_only.velocity += residual * (velocity / total)
    share = variance / total
    return Vec(position - both * both / total, both * share, velocity * share)


@kernel
def restart(gnss_only: GnssOnly, fix: Sample) -> None:
    has_height = math.isfinite(fix.height)
    height = fix.height if has_height else gnss_only.place.height
    locate(gnss_only.place, math.radians(fix.lat), math.radians(fix.lon), height)
    claimed = claimed_variance(fix)
    gnss_only.velocity, gnss_only.time_us = ZERO, fix.time_us
    gnss_only.horizontal = Vec(claimed.x, 0.0, UNKNOWN_SPEED_VARIANCE * RESTART_INFLATION)
    vertical = claimed.z if has_height else UNKNOWN_HEIGHT_VARIANCE
    gnss_only.vertical = Vec(vertical, 0.0, UNKNOWN_CLIMB_VARIANCE)


@kernel
def adopt_position(gnss_only: GnssOnly, fix: Sample) -> None:
    """Take as it is a position from carrier phase, which has no noise for a filter to remove."""
    locate(gnss_only.place, math.radians(fix.lat), math.radians(fix.lon), fix.height)
    gnss_only.horizontal = Vec(PHASE_SIGMA**2, 0.0, gnss_only.horizontal.z)
    gnss_only.vertical = Vec(PHASE_SIGMA**2, 0.0, gnss_only.vertical.z)
    gnss_only.slow_variance = claimed_variance(fix)


@kernel
def update_gnss_only(gnss_only: GnssOnly, fix: Sample, use_velocity: bool) -> bool:
    """Update with a fix, unless the innovation gate rejects it. Gives whether it was used."""
    coast(gnss_only, fix.time_us)
    claimed, gnss_only.jump = claimed_variance(fix), 0.0
    slow = claimed
    fresh = gnss_only.accepted_us == 0 or fix.time_us - gnss_only.accepted_us > RESTART_US
    if not fresh:
        latitude, longitude = math.radians(fix.lat), math.radians(fix.lon)
        offset = offset_to(gnss_only.place, latitude, longitude, fix.height)
        sigma = math.sqrt(gnss_only.horizontal.x + claimed.x + GATE_FLOOR_VARIANCE)
        outlier = level_norm(offset) > GATE * sigma
        if outlier:
            if gnss_only.rejections == 0:
                gnss_only.first_outlier = level_norm(offset)
            # Fixes that agree with each other outvote the filter sooner than scattered ones.
            alike = level_norm(offset - gnss_only.last_outlier) < ALIKE_SHARE * level_norm(offset)
            gnss_only.rejections += ALIKE_REJECTIONS if alike else 1
            gnss_only.last_outlier, gnss_only.steady_since_us = (
                Vec(offset.x, offset.y, 0.0),
                fix.time_us,
            )
            if gnss_only.rejections < MOST_REJECTIONS:
                return False
        fresh = outlier
        if outlier and fix.time_us - gnss_only.accepted_us < JUMP_US:
            # A miss that grew from a small one came from the filter's own velocity.
            gnss_only.jump = min(level_norm(offset), gnss_only.first_outlier)
    if fresh:
        restart(gnss_only, fix)
        gnss_only.steady_since_us = fix.time_us
    else:
        level, white = Vec(offset.x, offset.y, 0.0), white_variance(fix)
        gnss_only.horizontal = update_position(gnss_only, gnss_only.horizontal, level, white)
        if claimed.x > gnss_only.slow_variance.x:  # a poor fix widens only by the weight it gets
            slow = blend(gnss_only.slow_variance, claimed, gnss_only.horizontal.x / white)
        if math.isfinite(fix.height):
            down = Vec(0.0, 0.0, offset.z)
            gnss_only.vertical = update_position(gnss_only, gnss_only.vertical, down, claimed.z)
    if use_velocity and has_velocity(fix):
        estimate_velocity_noise(gnss_only, fix)
        level = Vec(fix.vel_north - gnss_only.velocity.x, fix.vel_east - gnss_only.velocity.y, 0.0)
        gnss_only.horizontal = update_velocity(gnss_only, gnss_only.horizontal, level)
    if use_velocity and math.isfinite(fix.vel_down):
        down = Vec(0.0, 0.0, fix.vel_down - gnss_only.velocity.z)
        gnss_only.vertical = update_velocity(gnss_only, gnss_only.vertical, down)
    gnss_only.slow_variance, gnss_only.last_outlier = slow, ZERO
    gnss_only.accepted_us, gnss_only.rejections = fix.time_us, 0
    return True
