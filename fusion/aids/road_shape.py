"""The shape of a road near the vehicle. Points are in level metres from it, on the map as drawn."""

import math
from typing import NamedTuple

from fleetfuse.fusion.geodesy.earth import Place, offset_to
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec, clip, dot, unit
from fleetfuse.fusion.model.roads import NO_SEGMENT
from fleetfuse.fusion.model.samples import Sample, Samples

SPAN_SIGMAS = math.sqrt(3.0)  # to each outer point of the three-point Gauss-Hermite rule
OUTER_WEIGHT = 1.0 / 3.0  # of those two together
SHORTEST_SPAN = 5.0  # m, a car's length; it cannot follow finer detail
LONGEST_SPAN = 200.0  # m; bounds the work when the vehicle is lost
MOST_TURN = math.radians(15.0)  # from the course; a vehicle is not on road that points farther off


class Line(NamedTuple):
    point: Vec
    ahead: Vec  # a unit vector, in the direction in which the road is drawn
    variance: float  # m², of the road about the line


@kernel
def right_of(ahead: Vec) -> Vec:
    return Vec(-ahead.y, ahead.x, 0.0)


@kernel
def direction_of(road: Sample) -> Vec:
    return Vec(float(road.north), float(road.east), 0.0)


@kernel
def middle_of(place: Place, road: Sample) -> Vec:
    middle = offset_to(place, road.lat, road.lon, 0.0)
    return Vec(middle.x, middle.y, 0.0)


@kernel
def tangent(middle: Vec, road: Sample, along: float) -> Line:
    """The tangent so many metres from a segment's middle. Past its ends it goes on straight."""
    ahead, within = direction_of(road), clip(along, -road.half_length, road.half_length)
    turn = right_of(ahead) * (road.curvature * within)
    return Line(middle + ahead * along + turn * (along - 0.5 * within), unit(ahead + turn), 0.0)


@kernel
def point_along(place: Place, roads: Samples, index: int, along: float, course: Vec) -> Vec:
    """The point so many metres from a segment's middle, following the road's line.

    It goes on straight where the line ends, or turns too far from the vehicle's course.
    """
    forward = along > 0.0
    while (along if forward else -along) > roads[index].half_length:
        onward = roads[index].next if forward else roads[index].previous
        if onward == NO_SEGMENT or dot(direction_of(roads[onward]), course) < math.cos(MOST_TURN):
            break
        along -= math.copysign(roads[index].half_length + roads[onward].half_length, along)
        index = onward
    return tangent(middle_of(place, roads[index]), roads[index], along).point


@kernel
def fit_line(
    place: Place, roads: Samples, index: int, along: float, sigma: float, course: Vec
) -> Line:
    """The straight line that best stands for the road, where the vehicle may be on it.

    That is `along` ± `sigma` metres from a segment's middle. A tangent would swing at each vertex
    of the map, and the filter would take every swing for news of its position along the road.
    """
    span = clip(SPAN_SIGMAS * sigma, SHORTEST_SPAN, LONGEST_SPAN)
    drawn = course * math.copysign(1.0, dot(course, direction_of(roads[index])))
    back = point_along(place, roads, index, along - span, drawn)
    here = point_along(place, roads, index, along, drawn)
    front = point_along(place, roads, index, along + span, drawn)
    ahead = unit(front - back)
    bulge = dot((front + back) * 0.5 - here, right_of(ahead))
    point = here + right_of(ahead) * (OUTER_WEIGHT * bulge)
    return Line(point, ahead, OUTER_WEIGHT * (1.0 - OUTER_WEIGHT) * bulge**2)
