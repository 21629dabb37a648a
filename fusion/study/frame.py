"""The axes of the study: north, east and down at the start of the drive, fixed to the Earth.

They are Earth-fixed axes turned and moved, so there is no transport rate, and gravity tilts
towards the origin as the vehicle leaves it. Positions are in metres from that origin.
"""

from dataclasses import dataclass

import numpy as np

from fleetfuse.fusion.geodesy.earth import (
    ECCENTRICITY_SQUARED,
    EQUATOR_GRAVITY,
    ROTATION_RATE,
    SEMI_MAJOR_AXIS,
    SOMIGLIANA_CONSTANT,
)
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.simulator.motion import Motion
from fleetfuse.fusion.simulator.satellites import earth_fixed


@dataclass(frozen=True)
class Frame:
    origin: Floats  # m, ECEF
    to_earth: Floats  # the matrix from these axes to ECEF
    earth_rate: Floats  # rad/s
    origin_gravity: Floats  # m/s²
    gravity_gradient: Floats  # 1/s², of each component along its own axis

    def gravity(self, position: Floats) -> Floats:
        """Good to 30 µg within 20 km of the origin."""
        return self.origin_gravity + self.gravity_gradient * position

    def locate(self, geodetic: Floats) -> Floats:
        """The position of rows of latitude and longitude in radians, and height."""
        return (_earth_fixed(geodetic) - self.origin) @ self.to_earth


def _earth_fixed(geodetic: Floats) -> Floats:
    in_degrees = [*np.degrees(geodetic[:, :2]).T, geodetic[:, 2]]
    return earth_fixed(np.rec.fromarrays(in_degrees, formats="f8,f8,f8", names="lat,lon,height"))


def frame_at_start(motion: Motion) -> Frame:
    latitude, _, height = motion.position[0]
    flatness = 1 / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    gravity = EQUATOR_GRAVITY * (1 + SOMIGLIANA_CONSTANT * np.sin(latitude) ** 2) * flatness
    gravity *= 1 - 2 * height / SEMI_MAJOR_AXIS
    east_radius = SEMI_MAJOR_AXIS * flatness
    north_radius = east_radius * (1 - ECCENTRICITY_SQUARED) * flatness**2
    return Frame(
        origin=_earth_fixed(motion.position[:1])[0],
        to_earth=motion.to_earth[0],
        earth_rate=ROTATION_RATE * motion.to_earth[0, 2],
        origin_gravity=np.array([0.0, 0.0, gravity]),
        gravity_gradient=gravity / np.array([-north_radius, -east_radius, SEMI_MAJOR_AXIS / 2]),
    )
