"""One drive with its truth, and the satellites as the antenna gets them along the way.

Arrays have time first, at `RATE_HZ`, and are in the axes of `frame`. The IMU and the antenna both
sit at the middle of the rear axle. All runs of a study share the motion and the C/N0. A run is a
number, from which `Scenario.random` draws all that differs, so that every architecture and every
grade of IMU meets the same luck.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fleetfuse.fusion.jit.vectors import DOWN, Floats
from fleetfuse.fusion.simulator.drive import DEPOT
from fleetfuse.fusion.simulator.motion import Motion, move_along
from fleetfuse.fusion.simulator.route import CAR, Route
from fleetfuse.fusion.simulator.satellites import SATELLITES
from fleetfuse.fusion.simulator.sensors import gauss_markov
from fleetfuse.fusion.study.frame import Frame, frame_at_start


class Sky(StrEnum):
    START = "start"  # open sky in which filters settle; not scored
    OPEN = "open sky"
    CANYON = "street canyon"
    TUNNEL = "tunnel"
    JAMMING = "jamming"
    RECOVERY = "recovery"  # open sky after a hard stretch; not scored


class Stretch(NamedTuple):
    sky: Sky
    start: int  # s
    end: int

    def holds(self, times: Floats) -> NDArray[np.bool_]:
        return (times >= self.start) & (times < self.end)


STRETCHES = (
    Stretch(Sky.START, 0, 80),
    Stretch(Sky.OPEN, 80, 120),
    Stretch(Sky.CANYON, 120, 170),
    Stretch(Sky.RECOVERY, 170, 190),
    Stretch(Sky.TUNNEL, 190, 230),  # 40 s, as the outage of Zhao 5.2
    Stretch(Sky.RECOVERY, 230, 250),
    Stretch(Sky.JAMMING, 250, 290),
    Stretch(Sky.RECOVERY, 290, 300),
)
RATE_HZ = 50  # one sample for each bit of GPS navigation data
NO_SIGNAL = 0.0  # dB-Hz, of a blocked satellite; far below what any receiver can use
HORIZON_CN0, ZENITH_CN0 = 38.0, 48.0  # dB-Hz, of a patch antenna under open sky
JAMMER_LOSS = 28.0  # dB; leaves 13 to 20 dB-Hz, which is below what ordinary loops hold
JAMMER_APPROACH = 15.0  # s over which the loss builds up
CANYON_LOSS = 4.0  # dB, of the signals that clear the roofs
WALL_SLOPES = (0.5, 3.0)  # a building's height over its distance: 5 to 30 m, at 10 m
BUILDING_LENGTH = 40.0  # m along the street
OPEN_MULTIPATH, CANYON_MULTIPATH = 0.5, 5.0  # m, the sigma for a satellite on the horizon
MULTIPATH_SECONDS = 5.0  # its correlation time on the move
ZENITH_ERROR = 0.7  # m, of atmosphere, orbit and satellite clock after SBAS corrections
PARKED_SECONDS = 5.0  # before the default route sets off
STREET_SPEEDS, STREET_SECONDS = (10.0, 16.0), (8.0, 16.0)  # m/s and s, between two corners
CORNER_RADII = (15.0, 30.0)  # m


@dataclass(frozen=True)
class Scenario:
    seed: int
    stretches: tuple[Stretch, ...]
    motion: Motion  # as the simulator's sensors read it
    frame: Frame
    position: Floats  # m, (times, 3)
    velocity: Floats  # m/s, (times, 3)
    attitude: Floats  # from vehicle axes to the frame's, (times, 3, 3)
    satellites: tuple[str, ...]  # all of one constellation, so they share one receiver clock
    directions: Floats  # unit vectors to them, (satellites, 3); they stand still, far away
    cn0: Floats  # dB-Hz, (times, satellites); `NO_SIGNAL` where one is blocked
    multipath_sigma: Floats  # m, (times, satellites)

    @property
    def times(self) -> Floats:
        """In seconds, from zero up to and including the end of the last stretch."""
        return self.motion.times

    @property
    def seen(self) -> NDArray[np.bool_]:
        """Whether nothing stands between the antenna and a satellite, (times, satellites)."""
        return self.cn0 > NO_SIGNAL

    def under(self, sky: Sky) -> NDArray[np.bool_]:
        """Whether each time lies in a stretch of this kind."""
        held = np.zeros(len(self.times), bool)
        for stretch in self.stretches:
            held |= stretch.holds(self.times) & (stretch.sky is sky)
        return held

    def random(self, purpose: str, run: int) -> np.random.Generator:
        """The same numbers whenever the purpose and the run are the same."""
        return _random(self.seed, purpose, run)

    def multipath(self, run: int) -> Floats:
        """The error that reflections put into each code range, in m, (times, satellites)."""
        (count, satellites), steps = self.cn0.shape, MULTIPATH_SECONDS * RATE_HZ
        wander = gauss_markov(self.random("multipath", run), count, steps, satellites)
        return self.multipath_sigma * wander

    @property
    def lasting_sigma(self) -> Floats:
        """Of each range's error from atmosphere, orbit and clock, in m; it outlasts the drive."""
        sigma: Floats = ZENITH_ERROR / np.sqrt(-self.directions[:, DOWN])
        return sigma

    def range_errors(self, run: int) -> Floats:
        """All that a code range is off by before it reaches the receiver, (times, satellites).

        A receiver adds its own clock and tracking noise. Every architecture must suffer these.
        """
        return self.multipath(run) + self.random("atmosphere", run).normal(0, self.lasting_sigma)


def _random(seed: int, purpose: str, run: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), run])


def town_route(rng: np.random.Generator, seconds: float) -> Route:
    """Streets and corners with no stop, since a vehicle that stands in a tunnel proves little."""
    route = Route().drive(PARKED_SECONDS)
    while route.times[-1] < seconds:
        route.reach(rng.uniform(*STREET_SPEEDS), CAR.acceleration)
        route.drive(rng.uniform(*STREET_SECONDS))
        radius = rng.uniform(*CORNER_RADII)
        route.reach(math.sqrt(CAR.cornering * radius), CAR.acceleration)
        route.turn(rng.choice([-90, 90]), radius)
    return route


def _hidden_by_buildings(
    motion: Motion, azimuth: Floats, elevation: Floats, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Walls of changing height line both sides of the street, wherever it leads."""
    building = (np.cumsum(np.abs(motion.speed)) / RATE_HZ / BUILDING_LENGTH).astype(int)
    left, right = rng.uniform(*WALL_SLOPES, (2, building[-1] + 1, 1))[:, building]
    rightwards = np.sin(azimuth - motion.angles[:, 2:])
    hidden: NDArray[np.bool_] = np.tan(elevation) < np.maximum(
        right * rightwards, -left * rightwards
    )
    return hidden


def build_scenario(
    seed: int,
    route: Route | None = None,
    stretches: Sequence[Stretch] = STRETCHES,
    start: tuple[float, float, float] = DEPOT,
) -> Scenario:
    """A car on this route, or on one drawn from the seed, from a latitude, longitude and height."""
    times = np.arange(stretches[-1].end * RATE_HZ + 1) / RATE_HZ
    route = route or town_route(_random(seed, "route"), times[-1])
    motion = move_along(route, CAR, times, start, _random(seed, "road"))
    frame = frame_at_start(motion)
    from_local = frame.to_earth.T @ motion.to_earth

    azimuth, elevation = np.radians(list(SATELLITES.values())).T
    level, up = np.cos(elevation), np.sin(elevation)
    cn0 = np.tile(HORIZON_CN0 + (ZENITH_CN0 - HORIZON_CN0) * up, (len(times), 1))
    multipath_sigma = np.tile(OPEN_MULTIPATH * level, (len(times), 1))
    hidden = _hidden_by_buildings(motion, azimuth, elevation, _random(seed, "buildings"))
    for stretch in stretches:
        inside = stretch.holds(times)
        if stretch.sky is Sky.CANYON:
            cn0[inside] = np.where(hidden[inside], NO_SIGNAL, cn0[inside] - CANYON_LOSS)
            multipath_sigma[inside] = CANYON_MULTIPATH * level
        elif stretch.sky is Sky.TUNNEL:
            cn0[inside] = NO_SIGNAL
        elif stretch.sky is Sky.JAMMING:
            nearness = np.minimum((times[inside, None] - stretch.start) / JAMMER_APPROACH, 1)
            cn0[inside] -= JAMMER_LOSS * nearness

    return Scenario(
        seed=seed,
        stretches=tuple(stretches),
        motion=motion,
        frame=frame,
        position=frame.locate(motion.position),
        velocity=np.einsum("nij,nj->ni", from_local, motion.velocity),
        attitude=from_local @ motion.to_local,
        satellites=tuple(f"G{number + 1:02}" for number in range(len(SATELLITES))),
        directions=np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), -up]),
        cn0=cn0,
        multipath_sigma=multipath_sigma,
    )
