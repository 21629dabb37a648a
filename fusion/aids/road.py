"""Map matching: the vehicle is on a road of the map, if it is clear which.

The map's error is in the state, as a shift of the whole neighbourhood and as the vehicle's place
across the road. So following one road for long makes the position no surer than the map is. It also
gives continuity: once the place across a road is known, the road beside it fits badly.

Only the distance across the road is measured. But "across" turns with the road, so a bend also
corrects the position along it.
"""

import math
from typing import NamedTuple

from fleetfuse.fusion.aids.road_shape import direction_of, fit_line, middle_of, right_of, tangent
from fleetfuse.fusion.ekf.kalman import (
    blank_row,
    decay_covariance,
    horizontal_variance,
    update,
    variance_of,
)
from fleetfuse.fusion.ekf.output import is_bridging
from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import DOWN, Floats, Vec, clip, dot, level_norm, set_block
from fleetfuse.fusion.model.error_state import ATTITUDE, HEADING, LANE, MAP_SHIFT, POSITION
from fleetfuse.fusion.model.roads import CELL, COLUMNS, LONGEST_SEGMENT, NO_SEGMENT
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

SLOWEST = 2.0  # m/s; below it the vehicle may be parking
FASTEST_TURN = 0.2  # rad/s; in a sharper one it cuts the map's corner
SHIFT_DISTANCE, LANE_DISTANCE = 3000.0, 700.0  # m over which each error changes
TURN_DISTANCE = 100.0  # m that a turn of one radian counts as: a new road has a new lane
SHAPE_SIGMA = 0.7  # m, of the vehicle's path from the curve through the map's vertices
DIRECTION_SIGMA = math.radians(5.0)
HEADING_SIGMA = math.radians(25.0)  # as a measurement; wide, because the position says the same
SLANT_SIGMA = math.radians(1.5)
BEND_REPEATS = 10.0  # matches, a second apart, that share one error of taking a bend for a line
HEIGHT_SIGMA = 5.0  # m; wide, because each second sees much the same error
FARTHEST = 120.0  # m that are searched; a vehicle that is more lost than this stays so
GATE = 12.0  # of the chi-square, beyond which the vehicle is on no road
MARGIN = 6.0  # by which the best must beat every other road: odds of 20 to 1
MOST_OVERHANG = 15.0  # m past a segment's end, where the road may go anywhere
WRONG_WAY = 10.0  # added to the chi-square, for driving against a one-way road
SAME_PLACE, SAME_DIRECTION = 2.5, math.radians(12.0)  # m and rad
LEARNING_RATE = 0.03
USUAL_COST = 0.5  # below one, because a change of lane is far from Gaussian
MOST_OFF_ROAD_SHARE = 0.3  # of recent seconds with GNSS, above which the map is not used
SEARCH_SIGMAS = 4.0  # of the position, within which the true road nearly always lies
SEARCH_MARGIN = 15.0  # m more, for the map's own error and the road's width
MIN_COS_LATITUDE = 0.05  # bounds the number of cells searched near a pole
LEARNING_GATES = 10.0  # times `GATE`; a worse match is an unmapped road, not a rough map
MOST_ROUGHNESS = 4.0  # log of the factor on the map's variance: about 7 times its sigma


class Match(NamedTuple):
    cost: float  # chi-square
    segment: int  # its index, or `NO_SEGMENT`
    across: float  # m from the vehicle to where the map expects it
    along: float  # m from the segment's middle to the vehicle
    beyond: float  # m by which that is past the segment's end
    turn: float  # rad from the vehicle's course to the road


@kernel
def across_jacobian(step: Step, right: Vec) -> Floats:
    row = blank_row(step)
    set_block(row, POSITION, right)
    row[MAP_SHIFT], row[MAP_SHIFT + 1], row[LANE] = -right.x, -right.y, -1.0
    return row


@kernel
def variance_along(state: State, step: Step, ahead: Vec) -> float:
    """Of the vehicle's position on the map, in the road's direction."""
    row = across_jacobian(step, ahead)
    row[LANE] = 0.0
    return variance_of(state, step, row)


@kernel
def shape_variance(state: State) -> float:
    return SHAPE_SIGMA**2 * math.exp(state.road.roughness)


@kernel
def map_shift(state: State) -> Vec:
    return Vec(state.estimate[MAP_SHIFT], state.estimate[MAP_SHIFT + 1], 0.0)


@kernel
def right_of_travel(ahead: Vec, course: Vec) -> Vec:
    return right_of(ahead) * math.copysign(1.0, dot(ahead, course))


@kernel
def distance_across(state: State, point: Vec, right: Vec) -> float:
    """From the vehicle to where the map expects it, on the line through a point of the map."""
    return dot(point + map_shift(state), right) + float(state.estimate[LANE])


@kernel
def no_match() -> Match:
    return Match(math.inf, NO_SEGMENT, 0.0, 0.0, 0.0, 0.0)


@kernel
def compare(state: State, step: Step, road: Sample, index: int, course: Vec) -> Match:
    """How well one segment fits the vehicle's position and course."""
    middle = middle_of(state.navigation.place, road)
    along = -dot(middle + map_shift(state), direction_of(road))
    line = tangent(middle, road, along)
    right = right_of_travel(line.ahead, course)
    turn = -math.asin(clip(dot(course, right), -1.0, 1.0))
    cost = turn**2 / (DIRECTION_SIGMA**2 + state.covariance[HEADING, HEADING])
    cost += WRONG_WAY if road.one_way and dot(line.ahead, course) < 0.0 else 0.0
    if cost > GATE + MARGIN:
        return no_match()
    across, shape = distance_across(state, line.point, right), shape_variance(state)
    cost += across**2 / (variance_of(state, step, across_jacobian(step, right)) + shape)
    beyond = max(abs(along) - road.half_length, 0.0)
    if beyond > 0.0:
        cost += beyond**2 / (variance_along(state, step, line.ahead) + shape)
    return Match(cost, index, across, along, beyond, turn)


@kernel
def is_same_road(one: Match, other: Match) -> bool:
    """Would the two correct the filter alike, or is one the other's way on round a bend?"""
    angle = abs(one.turn - other.turn)
    near = abs(one.across - other.across) < SAME_PLACE + angle * (one.beyond + other.beyond)
    return other.segment != NO_SEGMENT and near and angle < SAME_DIRECTION


@kernel
def search(state: State, step: Step, roads: Samples, course: Vec, other_than: Match) -> Match:
    """The segment that fits best, among those that are not of the same road as a given one."""
    place = state.navigation.place
    reach = min(SEARCH_SIGMAS * math.sqrt(horizontal_variance(state)) + SEARCH_MARGIN, FARTHEST)
    tall = (reach + LONGEST_SEGMENT / 2) / METRES_PER_DEGREE
    wide = tall / max(math.cos(place.latitude), MIN_COS_LATITUDE)
    lat, lon = math.degrees(place.latitude) + 90.0, math.degrees(place.longitude) % 360.0
    best = no_match()
    for row in range(math.floor((lat - tall) / CELL), math.floor((lat + tall) / CELL) + 1):
        for column in range(math.floor((lon - wide) / CELL), math.floor((lon + wide) / CELL) + 1):
            cell = row * COLUMNS + column % COLUMNS
            index = first_above(roads["cell"], cell - 1)
            while index < len(roads) and roads[index].cell == cell:
                match = compare(state, step, roads[index], index, course)
                if match.cost < best.cost and not is_same_road(match, other_than):
                    best = match
                index += 1
    return best


@kernel
def age_map_error(state: State, tuning: Tuning, step: Step, speed: float) -> None:
    """Propagate the map's Gauss-Markov errors by one second of driving."""
    turned = abs(state.navigation.rate.z) * TURN_DISTANCE
    for index in range(MAP_SHIFT, LANE + 1):
        distance = (speed + turned) / LANE_DISTANCE if index == LANE else speed / SHIFT_DISTANCE
        kept = math.exp(-distance)
        variance = tuning.prior_sigma[index] ** 2 * math.exp(state.road.roughness)
        state.estimate[index] *= kept
        decay_covariance(state, step, index, kept, variance * (1.0 - kept * kept))


@kernel
def learn_map_quality(state: State, match: Match, road: Sample) -> None:
    """Learn the map's local error and height offset, while GNSS gives the position."""
    learned = state.road
    off_road = 1.0 if match.cost > GATE else 0.0
    learned.off_road_share += (off_road - learned.off_road_share) * LEARNING_RATE
    if match.cost < LEARNING_GATES * GATE:
        excess = min(match.cost, GATE) - USUAL_COST
        learned.roughness = clip(learned.roughness + LEARNING_RATE * excess, 0.0, MOST_ROUGHNESS)
    if match.cost < GATE and math.isfinite(road.height):
        above = state.navigation.place.height - road.height - road.slope * match.along
        learned.heights = min(learned.heights + 1.0, 1.0 / LEARNING_RATE)
        learned.height_above += (above - learned.height_above) / learned.heights


@kernel
def constrain_across(
    state: State, tuning: Tuning, step: Step, match: Match, roads: Samples, course: Vec
) -> None:
    """The vehicle keeps its place across the road."""
    sigma = math.sqrt(variance_along(state, step, course))
    line = fit_line(state.navigation.place, roads, match.segment, match.along, sigma, course)
    right = right_of_travel(line.ahead, course)
    # The road is not quite the way that the vehicle goes, and so an error along it shows across it.
    slant = match.turn**2 + SLANT_SIGMA**2
    variance = shape_variance(state) + BEND_REPEATS * line.variance
    variance += slant * horizontal_variance(state)
    across, row = distance_across(state, line.point, right), across_jacobian(step, right)
    update(state, tuning, step, state.aids.road, across, row, variance)


@kernel
def constrain_heading_and_height(
    state: State, tuning: Tuning, step: Step, match: Match, road: Sample
) -> None:
    aids, learned = state.aids, state.road
    row = blank_row(step)
    row[ATTITUDE + DOWN] = 1.0
    update(state, tuning, step, aids.road_direction, match.turn, row, HEADING_SIGMA**2)
    if learned.heights > 0.0 and math.isfinite(road.height):
        height = road.height + road.slope * match.along + learned.height_above
        row = blank_row(step)
        row[POSITION + DOWN] = 1.0
        drop = state.navigation.place.height - height
        update(state, tuning, step, aids.road_height, drop, row, HEIGHT_SIGMA**2)


@kernel
def use_roads(state: State, tuning: Tuning, step: Step, roads: Samples) -> None:
    """Match the vehicle to a road and update. Call once a second, after the feedback."""
    navigation = state.navigation
    speed = level_norm(navigation.velocity)
    age_map_error(state, tuning, step, speed)
    if speed < SLOWEST or abs(navigation.rate.z) > FASTEST_TURN:
        return
    course = Vec(navigation.velocity.x, navigation.velocity.y, 0.0) * (1.0 / speed)
    best = search(state, step, roads, course, no_match())
    if not is_bridging(state):
        learn_map_quality(state, best, roads[best.segment])
    trusted = state.road.off_road_share < MOST_OFF_ROAD_SHARE or not is_bridging(state)
    if not (trusted and best.cost < GATE and best.beyond < MOST_OVERHANG):
        return
    is_clear = search(state, step, roads, course, best).cost > best.cost + MARGIN
    if is_clear:
        constrain_across(state, tuning, step, best, roads, course)
    if is_clear and is_bridging(state):
        constrain_heading_and_height(state, tuning, step, best, roads[best.segment])
