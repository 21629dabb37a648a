"""What a driver does: speed and steering over time, on hilly roads with tunnels."""

import math
from dataclasses import dataclass

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats

PEDAL_SECONDS = 1.5  # over which a driver changes the acceleration
STEERING_SECONDS = 2.5  # over which a driver turns the wheel


@dataclass(frozen=True)
class Kind:
    """A class of vehicle."""

    name: str
    acceleration: float  # m/s², usual
    cornering: float  # m/s², usual
    top_speed: float  # m/s
    length: float  # m from the rear axle to the dashboard
    squat: float  # rad for each m/s²
    lean: float
    slip: float


CAR = Kind("car", 1.6, 2.5, 33.0, 2.0, 0.003, 0.007, 0.004)
VAN = Kind("van", 1.2, 2.0, 28.0, 3.0, 0.004, 0.010, 0.005)
LORRY = Kind("lorry", 0.7, 1.3, 23.0, 5.0, 0.005, 0.014, 0.007)
KINDS = (CAR, CAR, VAN, LORRY)


class Route:
    """Built from manoeuvres, one after another, starting at a steady speed."""

    def __init__(self, speed: float = 0.0) -> None:
        self.course: float | None = None  # rad, at the start; random if not set
        self.times = [0.0]
        self.speeds = [speed]
        self.curvatures: list[float] = []
        self.tunnels: list[tuple[float, float]] = []

    def drive(self, seconds: float, speed: float | None = None, curvature: float = 0.0) -> "Route":
        """Change evenly to a speed (negative in reverse), curving right by so many rad/m."""
        self.times.append(self.times[-1] + seconds)
        self.speeds.append(self.speeds[-1] if speed is None else speed)
        self.curvatures.append(curvature)
        return self

    def reach(self, speed: float, acceleration: float) -> "Route":
        return self.drive(abs(speed - self.speeds[-1]) / acceleration + 0.1, speed)

    def turn(self, degrees: float, radius: float) -> "Route":
        seconds = math.radians(abs(degrees)) * radius / abs(self.speeds[-1])
        return self.drive(seconds, curvature=math.copysign(1.0 / radius, degrees))

    def sample(self, times: Floats) -> tuple[Floats, Floats]:
        """Speed and curvature at evenly spaced times, smoothed as a driver would."""
        speed = np.interp(times, self.times, self.speeds)
        manoeuvre = np.searchsorted(self.times, times, "right") - 1
        curvature = np.array(self.curvatures)[np.clip(manoeuvre, 0, len(self.curvatures) - 1)]
        interval = float(times[1] - times[0])
        speed = _eased(speed, PEDAL_SECONDS / interval)
        return speed, _eased(curvature, STEERING_SECONDS / interval)


def _eased(values: Floats, width: float) -> Floats:
    half = max(round(width / 2), 1)
    window = np.hanning(2 * half + 1)
    return np.convolve(np.pad(values, half, "edge"), window / window.sum(), "valid")


def plan_route(rng: np.random.Generator, seconds: float, kind: Kind, tunnels: bool = True) -> Route:
    """Leave a parking place, sometimes in reverse, then mix streets, junctions and fast roads."""
    route = Route().drive(rng.uniform(3, 10))
    if rng.random() < 0.3:
        route.reach(-1.5, 0.6).turn(rng.choice([-70, 70]), 4 * kind.length).reach(0, 0.8).drive(2)
    while route.times[-1] < seconds + 2:
        fast = route.times[-1] > 60 and rng.random() < 0.25
        speed = kind.top_speed * rng.uniform(0.75, 1.0) if fast else rng.uniform(8, 15)
        route.reach(speed, kind.acceleration * rng.uniform(0.7, 1.2))
        start = route.times[-1]
        for _ in range(rng.integers(5, 10) if fast else rng.integers(1, 4)):
            bend = rng.normal(0, 0.2) * kind.cornering / speed**2
            route.drive(rng.uniform(4, 10), speed * rng.uniform(0.88, 1.05), bend)
        recovered = start > max([45.0, *(end + 40 for _, end in route.tunnels)])
        if tunnels and recovered and rng.random() < 0.4:
            route.tunnels.append((start, min(route.times[-1], start + 60)))
        if rng.random() < 0.4:
            route.reach(0, kind.acceleration * 1.3).drive(rng.uniform(4, 30))
        if rng.random() < 0.8:
            radius = rng.uniform(10, 25)
            route.reach(math.sqrt(kind.cornering * radius), kind.acceleration * 1.2)
            route.turn(rng.choice([-90, 90]) + rng.normal(0, 12), radius)
    return route
