"""The single-point solution: position and velocity from one epoch of satellite ranges.

Within one constellation every range has the same clock error, so only differences between
satellites are used. Clock jumps and the biases between constellations then cancel exactly. All
range rates share one drift, and are treated likewise.
"""

import math

from fleetfuse.fusion.geodesy.earth import ECCENTRICITY_SQUARED, Place, locate, move
from fleetfuse.fusion.gnss.gnss_only import VERTICAL_SIGMA_RATIO
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    ZERO,
    Mat,
    Vec,
    block,
    cross,
    dot,
    norm,
    set_block,
    transpose,
    unit,
)
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.state import MOST_SATELLITES, State, Step

# Columns of `Step.satellite_rows`.
# Each kind has a residual, its variance, a weight, and whose clock it has.
LINE_OF_SIGHT, RANGE, RATE = 0, 3, 7
VARIANCE, WEIGHT, CLOCK = 1, 2, 3

GPS, QZSS = ord("G"), ord("J")
LOWEST_SINE = math.sin(math.radians(10.0))  # of the elevation
RANGE_SIGMA, RATE_SIGMA = 0.6, 0.04  # m and m/s, of a strong signal from the zenith
STRONG_CN0, USUAL_CN0 = 44.0, 40.0  # dB-Hz; the variance grows with each decibel below the first
HALF_WEIGHT = 2.0  # sigmas, of a residual in the fit
SLOW_SIGMA = 1.5  # m, that the ionosphere and the orbits move a fix
WORST_SIGMA = 30.0  # m, of a fix that is of any use
SPARE_WHEN_ALIGNED = 2  # satellites; a fix with no redundancy must not overrule the filter
MOST_ITERATIONS, ROBUST_ITERATIONS = 15, 3
CN0_PER_DECADE = 7.0  # dB of signal lost, for ten times the variance
CONVERGED = 10.0  # m; a smaller correction leaves no error of linearisation to speak of
COLD_START_US = 30_000_000  # without a fix, after which the last is too far to linearise at
LOWEST_HEIGHT = -1000.0  # m, below any road
HIGHEST_HEIGHT = 10_000.0  # m, above any road
FASTEST = 200.0  # m/s, beyond any road vehicle
WORST_VELOCITY_VARIANCE = 1.0  # m²/s², north plus east, of a velocity that is of any use


@kernel
def linearise_ranges(step: Step, ranges: Samples, place: Place, offset: Vec, velocity: Vec) -> None:
    """Fill `step.satellite_rows` with lines of sight and residuals, for an antenna at `offset`."""
    sine, cosine = math.sin(place.longitude), math.cos(place.longitude)
    outward = Vec(cosine, sine, 0.0)
    up = outward * place.cos_latitude + Vec(0.0, 0.0, place.sin_latitude)
    east = Vec(-sine, cosine, 0.0)
    to_local = Mat(cross(up, east), east, -up)
    normal = place.east_radius / place.cos_latitude - place.height
    here = up * (normal + place.height)
    here -= Vec(0.0, 0.0, normal * ECCENTRICITY_SQUARED * place.sin_latitude)
    step.satellites = 0
    for index in range(len(ranges)):
        satellite = ranges[index]
        line = to_local @ (Vec(satellite.sat_x, satellite.sat_y, satellite.sat_z) - here) - offset
        sight, row = unit(line), step.satellite_rows[step.satellites]
        motion = to_local @ Vec(satellite.sat_vx, satellite.sat_vy, satellite.sat_vz) - velocity
        cn0 = satellite.cn0 if satellite.cn0 > 0.0 else USUAL_CN0
        noise = 10.0 ** (max(STRONG_CN0 - cn0, 0.0) / CN0_PER_DECADE) / max(-sight.z, LOWEST_SINE)
        set_block(row, LINE_OF_SIGHT, sight)
        row[RANGE] = satellite.pseudorange - norm(line)
        row[RATE] = satellite.range_rate - dot(motion, sight)
        row[RANGE + VARIANCE], row[RATE + VARIANCE] = noise * RANGE_SIGMA**2, noise * RATE_SIGMA**2
        row[RANGE + WEIGHT] = 1.0 if -sight.z > LOWEST_SINE else 0.0
        row[RATE + WEIGHT] = row[RANGE + WEIGHT] if math.isfinite(row[RATE]) else 0.0
        # QZSS keeps GPS time.
        row[RANGE + CLOCK] = GPS if satellite.system == QZSS else satellite.system
        row[RATE + CLOCK] = 0.0
        step.satellites += 1
        if step.satellites == MOST_SATELLITES:
            break


@kernel
def clock_mean(step: Step, kind: int, clock: float) -> tuple[Vec, float]:
    """The weighted mean line of sight and residual of the satellites on one clock."""
    sight, residual, total = ZERO, 0.0, 0.0
    for index in range(step.satellites):
        row = step.satellite_rows[index]
        if row[kind + CLOCK] == clock and row[kind + WEIGHT] > 0.0:
            weight = row[kind + WEIGHT] / row[kind + VARIANCE]
            sight += block(row, LINE_OF_SIGHT) * weight
            residual, total = residual + row[kind] * weight, total + weight
    return sight * (1.0 / total), residual / total


@kernel
def is_first_on_its_clock(step: Step, kind: int, index: int) -> bool:
    for other in range(index + 1):
        row = step.satellite_rows[other]
        if (
            row[kind + WEIGHT] > 0.0
            and row[kind + CLOCK] == step.satellite_rows[index, kind + CLOCK]
        ):
            return other == index
    return False


@kernel
def fit(step: Step, kind: int, previous: Vec) -> tuple[Vec, Vec, int]:
    """Least squares: the correction, its variances, and the number of redundant satellites.

    Unless `previous` is NaN, each satellite is first reweighted by how it fits that correction.
    """
    x = y = z = right_side = ZERO
    spare = -3
    for first in range(step.satellites):
        if not is_first_on_its_clock(step, kind, first):
            continue
        clock, spare = step.satellite_rows[first, kind + CLOCK], spare - 1
        for reweighing in (math.isfinite(previous.x), False):
            sight, residual = clock_mean(step, kind, clock)
            for index in range(first, step.satellites):
                row = step.satellite_rows[index]
                if row[kind + CLOCK] != clock or not row[kind + WEIGHT] > 0.0:
                    continue
                slope, excess = sight - block(row, LINE_OF_SIGHT), row[kind] - residual
                if reweighing:
                    misfit = (excess - dot(slope, previous)) ** 2 / row[kind + VARIANCE]
                    row[kind + WEIGHT] = 1.0 / (1.0 + misfit / HALF_WEIGHT**2)
                    continue
                weighted = slope * (row[kind + WEIGHT] / row[kind + VARIANCE])
                x, y, z = x + weighted * slope.x, y + weighted * slope.y, z + weighted * slope.z
                right_side, spare = right_side + weighted * excess, spare + 1
            if not reweighing:
                break
    scale = 1.0 / dot(x, cross(y, z))
    inverse = transpose(Mat(cross(y, z) * scale, cross(z, x) * scale, cross(x, y) * scale))
    return inverse @ right_side, Vec(inverse.x.x, inverse.y.y, inverse.z.z), spare


@kernel
def robust_fit(step: Step, kind: int) -> tuple[Vec, Vec, int]:
    found = fit(step, kind, Vec(math.nan, 0.0, 0.0))
    for _ in range(ROBUST_ITERATIONS if found[2] > 0 else 0):
        found = fit(step, kind, found[0])
    return found


@kernel
def cold_start(step: Step, ranges: Samples) -> None:
    """Find a rough position with no prior, iterating from under the satellites' centroid."""
    middle = ZERO
    for index in range(len(ranges)):
        middle += unit(Vec(ranges[index].sat_x, ranges[index].sat_y, ranges[index].sat_z))
    locate(step.place, math.asin(unit(middle).z), math.atan2(middle.y, middle.x), 0.0)
    for _ in range(MOST_ITERATIONS):
        linearise_ranges(step, ranges, step.place, ZERO, ZERO)
        for index in range(step.satellites):  # no elevation mask: the position is still wrong
            step.satellite_rows[index, RANGE + WEIGHT] = 1.0
        correction = fit(step, RANGE, Vec(math.nan, 0.0, 0.0))[0]
        if not norm(correction) > CONVERGED:
            return
        move(step.place, correction)


@kernel
def single_point_fix(state: State, step: Step, ranges: Samples, fix: Sample) -> bool:
    """Write the epoch's single-point solution to `fix`, and give whether it is usable."""
    gnss_only, place = state.gnss_only, step.place
    fix.time_us = ranges[0].time_us
    if gnss_only.accepted_us == 0 or fix.time_us - gnss_only.accepted_us > COLD_START_US:
        cold_start(step, ranges)
    else:
        locate(place, gnss_only.place.latitude, gnss_only.place.longitude, gnss_only.place.height)
    linearise_ranges(step, ranges, place, ZERO, ZERO)
    correction, variance, spare = robust_fit(step, RANGE)
    sigma = math.sqrt(0.5 * (variance.x + variance.y) + SLOW_SIGMA**2)
    height = place.height - correction.z
    needed = SPARE_WHEN_ALIGNED if state.navigation.aligned else 0
    if spare < needed or not (sigma < WORST_SIGMA and LOWEST_HEIGHT < height < HIGHEST_HEIGHT):
        return False
    move(place, correction)
    fix.lat, fix.lon, fix.height = (
        math.degrees(place.latitude),
        math.degrees(place.longitude),
        height,
    )
    fix.horizontal_sigma = sigma
    fix.vertical_sigma = math.sqrt(variance.z + VERTICAL_SIGMA_RATIO**2 * SLOW_SIGMA**2)
    velocity, variance, spare = robust_fit(step, RATE)
    known = (
        spare >= 0
        and norm(velocity) < FASTEST
        and 0.0 < variance.x + variance.y < WORST_VELOCITY_VARIANCE
    )
    fix.vel_north, fix.vel_east, fix.vel_down = velocity * (1.0 if known else math.nan)
    fix.speed_sigma = math.sqrt(0.5 * (variance.x + variance.y))
    fix.ground_speed = fix.heading = fix.heading_sigma = math.nan
    return True
