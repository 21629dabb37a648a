"""The WGS 84 ellipsoid, its gravity and its rotation, in north, east and down axes."""

import math

from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Vec

SEMI_MAJOR_AXIS = 6_378_137.0  # m
ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
ROTATION_RATE = 7.292_115e-5  # rad/s
EQUATOR_GRAVITY = 9.780_325_335_9  # m/s²
SOMIGLIANA_CONSTANT = 1.931_852_652_41e-3
STANDARD_GRAVITY = 9.806_65  # m/s²
NOMINAL_GRAVITY = 9.8  # m/s²; for thresholds, where a per cent does not matter
LIGHT = 299_792_458.0  # m/s
MAX_LATITUDE = math.radians(89.99)  # north and east lose their meaning at the pole
SMALL_TURN = 2e-6  # rad of latitude, or 13 m; its cube is then below a double's rounding


class Place(Record):
    """A position, with the properties of the Earth there."""

    latitude: float  # rad
    longitude: float  # rad
    height: float  # m
    sin_latitude: float
    cos_latitude: float
    north_radius: float  # m for each radian of latitude
    east_radius: float  # m for each radian of longitude
    gravity: float  # m/s²


@kernel
def set_earth(place: Place, sine: float, cosine: float) -> None:
    """Work out the Earth's properties from the sine and cosine of the latitude."""
    height = place.height
    flatness = 1.0 / math.sqrt(1.0 - ECCENTRICITY_SQUARED * sine * sine)
    prime_vertical = SEMI_MAJOR_AXIS * flatness
    place.sin_latitude, place.cos_latitude = sine, cosine
    place.north_radius = prime_vertical * (1.0 - ECCENTRICITY_SQUARED) * flatness**2 + height
    place.east_radius = (prime_vertical + height) * cosine
    on_ellipsoid = EQUATOR_GRAVITY * (1.0 + SOMIGLIANA_CONSTANT * sine * sine) * flatness
    place.gravity = on_ellipsoid * (1.0 - 2.0 * height / SEMI_MAJOR_AXIS)


@kernel
def locate(place: Place, latitude: float, longitude: float, height: float) -> None:
    place.latitude = min(max(latitude, -MAX_LATITUDE), MAX_LATITUDE)
    place.longitude = wrap(longitude)
    place.height = height
    set_earth(place, math.sin(place.latitude), math.cos(place.latitude))


@kernel
def displaced(place: Place, offset: Vec) -> Vec:
    """Latitude, longitude and height of a point nearby."""
    return Vec(
        place.latitude + offset.x / place.north_radius,
        wrap(place.longitude + offset.y / place.east_radius),
        place.height - offset.z,
    )


@kernel
def move(place: Place, offset: Vec) -> None:
    latitude, longitude, height = displaced(place, offset)
    turn, sine, cosine = latitude - place.latitude, place.sin_latitude, place.cos_latitude
    if abs(turn) < SMALL_TURN and abs(latitude) < MAX_LATITUDE:
        place.latitude, place.longitude, place.height = latitude, longitude, height
        kept = 1.0 - 0.5 * turn * turn
        set_earth(place, sine * kept + cosine * turn, cosine * kept - sine * turn)
    else:
        locate(place, latitude, longitude, height)


@kernel
def offset_to(place: Place, latitude: float, longitude: float, height: float) -> Vec:
    """The inverse of `displaced`."""
    return Vec(
        (latitude - place.latitude) * place.north_radius,
        wrap(longitude - place.longitude) * place.east_radius,
        place.height - height,
    )


@kernel
def earth_rate(place: Place) -> Vec:
    return Vec(place.cos_latitude, 0.0, -place.sin_latitude) * ROTATION_RATE


@kernel
def transport_rate(place: Place, velocity: Vec) -> Vec:
    """How fast north, east and down turn as the vehicle moves over the ellipsoid."""
    longitude_rate = velocity.y / place.east_radius
    return Vec(
        longitude_rate * place.cos_latitude,
        -velocity.x / place.north_radius,
        -longitude_rate * place.sin_latitude,
    )
