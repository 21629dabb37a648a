"""Simulated working days and harsh drivers, with the truth that a logbook is held against."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE, east_north
from fleetfuse.fusion.geodesy.earth import ECCENTRICITY_SQUARED, SEMI_MAJOR_AXIS
from fleetfuse.fusion.model.logbook import ACCELERATION, BRAKING, CORNERING
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, Drive, simulate_drive
from fleetfuse.fusion.simulator.route import CAR, KINDS, Kind, Route
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.local.fuse import loaded, logbook_of

Sensors = Mapping[str, Samples]
END_SECONDS = 10.0  # by which a trip's start and end may miss
EVENT_SECONDS, PEAK_SHARE = 2.0, 0.1  # the same for an event's time and peak
VELOCITY = ["vel_north", "vel_east", "vel_down"]


class Day(NamedTuple):
    drive: Drive
    trips: list[tuple[float, float, float]]  # start and end in s, and metres


class Harsh(NamedTuple):
    drive: Drive
    events: list[tuple[int, float, float, float]]  # kind, start and end in s, and peak


def seconds(samples: Samples, column: str = "time_us") -> Samples:
    return (samples[column] - START_US) / 1e6


def outside(samples: Samples, spans: list[tuple[float, float]]) -> Samples:
    times = seconds(samples)
    return samples[~np.any([(a < times) & (times < b) for a, b in [(0, 0), *spans]], axis=0)]


def logbook(sensors: Sensors, settings: FilterSettings | None = None) -> tuple[Samples, Samples]:
    """The trips and the events."""
    vehicle = loaded({name: [each] for name, each in sensors.items()}, settings or FilterSettings())
    vehicle.finish()
    trips, events = logbook_of(vehicle).values()
    return trips, events


def steps_of(points: Samples) -> Samples:
    """The metres from each point to the next, on the ellipsoid."""
    rough = east_north(points[1:], points[:-1]) / METRES_PER_DEGREE
    flatness = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(points["lat"][1:])) ** 2
    degrees = np.hypot(rough.real, rough.imag * (1 - ECCENTRICITY_SQUARED) / flatness)
    return np.radians(degrees) * SEMI_MAJOR_AXIS / np.sqrt(flatness)


def path_length(points: Samples) -> float:
    return float(steps_of(points).sum())


def _street(route: Route, rng: np.random.Generator, kind: Kind, has_tunnel: bool) -> None:
    speed = rng.uniform(9, 14) if rng.random() < 0.7 else 0.85 * kind.top_speed
    start = route.reach(speed, kind.acceleration).times[-1]
    for _ in range(rng.integers(2, 6)):
        route.drive(rng.uniform(4, 12), curvature=rng.normal(0, 0.15) * kind.cornering / speed**2)
    route.tunnels += [(start, route.times[-1])] * has_tunnel
    radius = rng.uniform(10, 25)
    route.reach(math.sqrt(kind.cornering * radius), kind.acceleration)
    route.turn(rng.choice([-90, 90]), radius)


def _hold_up(route: Route, rng: np.random.Generator, kind: Kind) -> None:
    """Lights, a queue or a delivery."""
    shortest, longest, creeps = [(10, 90, 0), (3, 10, 5), (90, 240, 0)][rng.integers(3)]
    route.reach(0, kind.acceleration).drive(rng.uniform(shortest, longest))
    for _ in range(creeps):
        route.reach(rng.uniform(1.5, 3), 0.7).drive(rng.uniform(1, 6)).reach(0, 0.8)
        route.drive(rng.uniform(3, 15))


def working_day(seed: int, trips: int = 5, garages: bool = True) -> Day:
    """Between its trips the tracker may sleep, and the vehicle may stand in a garage."""
    rng, route = np.random.default_rng([23, seed]), Route().drive(20)
    kind, spans, asleep = KINDS[seed % len(KINDS)], [], []
    for number in range(trips):
        start = route.times[-1]
        for street in range(rng.integers(3, 6)):
            _street(route, rng, kind, number + street > 1 and rng.random() < 0.2)
            if rng.random() < 0.5:
                _hold_up(route, rng, kind)
        entry = route.reach(3, kind.acceleration).times[-1]
        if is_garage := garages and rng.random() < 0.3:
            route.drive(8).turn(180, 9).drive(6)
        spans.append((start, end := route.reach(0, 1.0).times[-1]))
        leaving = route.drive(rng.uniform(320, 500)).times[-1]
        route.tunnels += [(entry, leaving + 20)] * int(is_garage)
        if rng.random() < 0.5:
            asleep.append((end + rng.uniform(3, 30), waking := leaving - rng.uniform(2, 20)))
            route.tunnels.append((waking, waking + rng.uniform(1, 10)))  # until its first fix
    drive = simulate_drive(
        (23, seed), route.times[-1], route=route, kind=kind, imu_hz=50, speed_hz=2
    )
    times = seconds(drive.truth)
    truth = [(a, b, path_length(drive.truth[(a - 1 < times) & (times < b + 1)])) for a, b in spans]
    samples = {sensor: outside(each, asleep) for sensor, each in drive.samples.items()}
    return Day(replace(drive, samples=samples), truth)


def as_device(sensors: Sensors, names: str, velocity: bool = True, every: int = 1) -> Sensors:
    fixes = sensors["gnss"][::every].copy()
    for name in () if velocity else VELOCITY:
        fixes[name] = np.nan
    return {name: fixes if name == "gnss" else sensors[name] for name in names.split()}


DEVICES = {
    "IMU, fixes and wheel speed": ("imu gnss speed", True, 1),
    "IMU and fixes": ("imu gnss", True, 1),
    "IMU, and fixes without velocity": ("imu gnss", False, 1),
    "Fixes alone": ("gnss", True, 1),
    "Fixes alone, without velocity": ("gnss", False, 1),
    "Fixes alone, every 10 s": ("gnss", True, 10),
}


def found_trips(day: Day, trips: Samples) -> int:
    starts, ends = seconds(trips), seconds(trips, "end_time_us")
    misses = (np.maximum(abs(starts - a), abs(ends - b)) for a, b, _ in day.trips)
    return sum(bool((each <= END_SECONDS).any()) for each in misses)


def with_multipath(fixes: Samples, start: float, end: float, seed: int) -> Samples:
    """Once a minute the fixes stray by 30 to 80 m for 20 s."""
    rng, fixes, times = np.random.default_rng(seed), fixes.copy(), seconds(fixes)
    for at in np.arange(start + 20, end - 30, 60):
        share = np.clip((10 - abs(times - at - 10)) / 8, 0, 1)
        stray = rng.uniform(30, 80) * np.exp(2j * np.pi * rng.random()) * share / METRES_PER_DEGREE
        fixes["lat"] += stray.imag
        fixes["lon"] += stray.real / np.cos(np.radians(fixes["lat"]))
    return fixes


def parked_in_multipath(seed: int) -> tuple[Sensors, Sensors]:
    """A drive with a stop of ten minutes in the middle: as it is, and with multipath there."""
    rng, route = np.random.default_rng([24, seed]), Route().drive(10)
    for street in range(6):
        _street(route, rng, CAR, False)
        if street == 3:
            start = route.reach(0, 1.5).times[-1]
            route.drive(600)
    route.reach(0, 1.5).drive(10)
    clean = simulate_drive((24, seed), route.times[-1], route=route, imu_hz=50, speed_hz=2).samples
    return clean, clean | {"gnss": with_multipath(clean["gnss"], start, start + 600, seed)}


def harsh_driver(seed: int, count: int = 9, in_tunnels: bool = False) -> Harsh:
    """After ordinary driving, one harsh manoeuvre of each kind in turn, between gentle ones."""
    rng, route, spans = np.random.default_rng([25, seed]), Route().drive(10), []
    kind = KINDS[seed % len(KINDS)]
    for _ in range(3):
        _street(route, rng, kind, False)
    for number in range(count):
        event, speed = number % 3, rng.uniform(14, 22)
        entry = route.reach(3 if event == ACCELERATION else speed, kind.acceleration).times[-1]
        start = route.drive(20 if in_tunnels else 4).times[-1]
        if event == BRAKING:
            route.reach(rng.choice([0, speed - 10]), rng.uniform(4.2, 8))
        elif event == ACCELERATION:
            route.reach(rng.uniform(11, 16), rng.uniform(3.6, 5))
        else:
            route.drive(
                rng.uniform(2.5, 4), curvature=rng.choice([-1, 1]) * rng.uniform(4.8, 7) / speed**2
            )
        spans.append((event, start, route.times[-1]))
        route.tunnels += [(entry, route.drive(5).times[-1])][: int(in_tunnels)]
        _street(route, rng, kind, False)
    drive = simulate_drive((25, seed), route.times[-1], route=route, kind=kind, speed_hz=0)
    times = np.arange(0, route.times[-1], 0.01)
    speed, curvature = route.sample(times)
    along = np.gradient(speed, times)
    sizes = {BRAKING: -along, ACCELERATION: along, CORNERING: abs(speed**2 * curvature)}
    return Harsh(drive, [(k, a, b, sizes[k][(a < times) & (times < b)].max()) for k, a, b in spans])


def found_events(harsh: Harsh, events: Samples) -> int:
    found, times = 0, seconds(events)
    for kind, start, end, peak in harsh.events:
        own = events[(events["kind"] == kind) & (start - EVENT_SECONDS < times) & (times < end)]
        found += len(own) == 1 and abs(own["peak"][0] / peak - 1) <= PEAK_SHARE
    return found
