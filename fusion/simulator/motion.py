"""From a route to the exact motion of the vehicle's body, and what perfect sensors would read.

The filter integrates in local axes. Here the motion is differentiated in Earth-fixed axes, so
that the two cannot share a mistake.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.simulator.route import Kind, Route

EQUATOR_RADIUS, POLE_RADIUS = 6_378_137.0, 6_356_752.314_245  # m
EQUATOR_GRAVITY, POLE_GRAVITY = 9.780_325_335_9, 9.832_184_937_8  # m/s²
SPIN = np.array([0.0, 0.0, 7.292_115e-5])  # rad/s
GRADE_SIGMA = 0.025  # rad, of gently hilly roads
CAMBER_SIGMA = 0.015  # rad, of a road's slope to the side
BOUNCE_SIGMA = 0.003  # m, of the body on its springs
ROCKING_SIGMA = 0.002  # rad, of the body on its springs
# Shortest and longest wavelengths: of the road in m, and of the springs in s.
GRADE_WAVES, CAMBER_WAVES = (250, 3000), (80, 900)
BOUNCE_WAVES, ROCKING_WAVES = (0.5, 1.5), (0.6, 2.5)


@dataclass(frozen=True)
class Motion:
    """The motion of the middle of the rear axle, at evenly spaced times."""

    times: Floats  # s
    speed: Floats  # along the road; negative in reverse
    position: Floats  # latitude and longitude in radians, and height
    velocity: Floats  # north, east, down
    angles: Floats  # roll, pitch, yaw
    to_local: Floats  # a matrix for each time, from vehicle axes
    to_earth: Floats  # from local axes
    rate: Floats  # vehicle axes, relative to the Earth

    def position_of(self, arm: Floats) -> Floats:
        offset = self.to_local @ arm
        return self.position + offset * _per_metre(self.position[:, 0], self.position[:, 2])

    def velocity_of(self, arm: Floats) -> Floats:
        return self.velocity + _apply(self.to_local, np.cross(self.rate, arm))

    def imu_at(self, arm: Floats) -> tuple[Floats, Floats]:
        """Specific force and inertial turn rate, in vehicle axes."""
        velocity = _apply(self.to_earth, self.velocity_of(arm))
        latitude, _, height = self.position_of(arm).T
        gravity = self.to_earth[:, :, 2] * _gravity(latitude, height)[:, None]
        force = np.gradient(velocity, self.times, axis=0) + 2 * np.cross(SPIN, velocity) - gravity
        to_vehicle = (self.to_earth @ self.to_local).transpose(0, 2, 1)
        return _apply(to_vehicle, force), self.rate + to_vehicle @ SPIN


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    result: Floats = np.einsum("nij,nj->ni", matrices, vectors)
    return result


def _spread(latitude: Floats) -> Floats:
    return np.hypot(EQUATOR_RADIUS * np.cos(latitude), POLE_RADIUS * np.sin(latitude))


def _gravity(latitude: Floats, height: Floats) -> Floats:
    equator = EQUATOR_RADIUS * EQUATOR_GRAVITY * np.cos(latitude) ** 2
    pole = POLE_RADIUS * POLE_GRAVITY * np.sin(latitude) ** 2
    gravity: Floats = (equator + pole) / _spread(latitude) * (1 - 2 * height / EQUATOR_RADIUS)
    return gravity


def _per_metre(latitude: Floats, height: Floats) -> Floats:
    """The change of latitude, longitude and height for a metre north, east and down."""
    spread = _spread(latitude)
    north = (EQUATOR_RADIUS * POLE_RADIUS) ** 2 / spread**3 + height
    east = (EQUATOR_RADIUS**2 / spread + height) * np.cos(latitude)
    return np.stack([1 / north, 1 / east, -np.ones_like(north)], axis=1)


def displace(position: Floats, metres: Floats) -> Floats:
    return position + metres * _per_metre(position[:, 0], position[:, 2])


def _waves(rng: np.random.Generator, along: Floats, shortest: float, longest: float) -> Floats:
    """A smooth random function with a standard deviation of one."""
    lengths = np.geomspace(shortest, longest, 5) * rng.uniform(0.9, 1.1, 5)
    total = np.zeros_like(along)
    for length in lengths:
        total += np.sin(along * (2 * np.pi / length) + rng.uniform(0, 2 * np.pi))
    return total * math.sqrt(0.4)


def _attitude(roll: Floats, pitch: Floats, yaw: Floats) -> Floats:
    matrices: Floats = Rotation.from_euler("ZYX", np.stack([yaw, pitch, roll], axis=1)).as_matrix()
    return matrices


def move_along(
    route: Route,
    kind: Kind,
    times: Floats,
    start: tuple[float, float, float],
    rng: np.random.Generator,
) -> Motion:
    """The motion along a route, from a `start` of latitude and longitude in degrees, and height."""
    speed, curvature = route.sample(times)
    distance = cumulative_trapezoid(speed, times, initial=0)
    start_course = rng.uniform(0, 2 * np.pi) if route.course is None else route.course
    course = start_course + cumulative_trapezoid(speed * curvature, times, initial=0)
    grade = GRADE_SIGMA * _waves(rng, distance, *GRADE_WAVES)
    along = np.stack([np.cos(course), np.sin(course), -np.tan(grade)], axis=1)
    velocity = along * (speed * np.cos(grade))[:, None]
    roughness = np.tanh((np.hypot(speed, 0.1) - 0.1) / 1.5)  # from 0 at rest to 1 on the move
    velocity[:, 2] += np.gradient(
        BOUNCE_SIGMA * roughness * _waves(rng, times, *BOUNCE_WAVES), times
    )

    origin = np.array([*np.radians(start[:2]), start[2]])
    position = np.tile(origin, (len(times), 1))
    for _ in range(3):
        rates = velocity * _per_metre(position[:, 0], position[:, 2])
        position = origin + cumulative_trapezoid(rates, times, axis=0, initial=0)

    rocking = ROCKING_SIGMA * roughness
    sideways = speed**2 * curvature
    roll = CAMBER_SIGMA * _waves(rng, distance, *CAMBER_WAVES) - kind.lean * sideways
    roll += rocking * _waves(rng, times, *ROCKING_WAVES)
    pitch = (
        grade
        + kind.squat * np.gradient(speed, times)
        + rocking * _waves(rng, times, *ROCKING_WAVES)
    )
    yaw = course + kind.slip * sideways
    to_local = _attitude(roll, pitch, yaw)
    to_earth = _attitude(np.zeros_like(roll), -position[:, 0] - np.pi / 2, position[:, 1])

    pose = to_earth @ to_local
    spinning = pose.transpose(0, 2, 1) @ np.gradient(pose, times, axis=0)
    rate = 0.5 * (spinning[:, [2, 0, 1], [1, 2, 0]] - spinning[:, [1, 2, 0], [2, 0, 1]])
    angles = np.stack([roll, pitch, yaw], axis=1)
    return Motion(times, speed, position, velocity, angles, to_local, to_earth, rate)
