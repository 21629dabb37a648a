"""Ranges to stationary satellites, on a drifting clock with a bias between constellations."""

import numpy as np

from fleetfuse.fusion.geodesy.earth import ECCENTRICITY_SQUARED, SEMI_MAJOR_AXIS
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import RANGES

SATELLITES = {  # azimuth and elevation in degrees
    **{"G01": (10, 80), "G02": (70, 35), "G03": (150, 50), "G04": (220, 25), "J01": (300, 60)},
    **{"G05": (340, 20), "E01": (40, 55), "E02": (120, 22), "E03": (260, 40)},
}
DISTANCE, CLOCK_DRIFT, GALILEO_BIAS = 2.2e7, 300.0, 80.0  # m, m/s and m
RANGE_NOISE, RATE_NOISE = 0.7, 0.04  # m and m/s


def _axes(truth: Samples) -> tuple[Samples, Samples, Samples]:
    """North, east and up."""
    lat, lon = np.radians(truth["lat"]), np.radians(truth["lon"])
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    return np.cross(up, east), east, up


def earth_fixed(truth: Samples) -> Samples:
    up = _axes(truth)[2]
    normal = SEMI_MAJOR_AXIS / np.sqrt(1 - ECCENTRICITY_SQUARED * up[:, 2] ** 2)
    places: Samples = up * (normal + truth["height"])[:, None]
    places[:, 2] -= normal * ECCENTRICITY_SQUARED * up[:, 2]
    return places


def velocity_in_earth_axes(truth: Samples) -> Samples:
    north, east, up = _axes(truth)
    velocity: Samples = north * truth["vel_north"][:, None] + east * truth["vel_east"][:, None]
    velocity -= up * truth["vel_down"][:, None]
    return velocity


def satellite_at(truth: Samples, azimuth: float, elevation: float) -> Samples:
    """In ECEF, from its direction in degrees at the first row."""
    (north, east, up), (azimuth, elevation) = _axes(truth[:1]), np.radians([azimuth, elevation])
    level = north[0] * np.cos(azimuth) + east[0] * np.sin(azimuth)
    sight = level * np.cos(elevation) + up[0] * np.sin(elevation)
    satellite: Samples = earth_fixed(truth[:1])[0] + DISTANCE * sight
    return satellite


def simulate_ranges(truth: Samples, seed: int = 0) -> Samples:
    """One epoch for each row of the truth."""
    here, velocity = earth_fixed(truth), velocity_in_earth_axes(truth)
    clock = CLOCK_DRIFT * (truth["time_us"] - truth["time_us"][0]) / 1e6
    random, ranges = np.random.default_rng(seed), np.zeros((len(truth), len(SATELLITES)), RANGES)
    for rows, (name, angles) in zip(ranges.T, SATELLITES.items(), strict=True):
        satellite = satellite_at(truth, *angles)
        length = np.linalg.norm(satellite - here, axis=1)
        closing = np.sum(velocity * (satellite - here), axis=1) / length
        bias = GALILEO_BIAS if name.startswith("E") else 0.0
        rows["time_us"], rows["satellite"], rows["cn0"] = truth["time_us"], name, 45
        rows["pseudorange"] = random.normal(length + clock + bias, RANGE_NOISE)
        rows["range_rate"] = random.normal(CLOCK_DRIFT - closing, RATE_NOISE)
        rows["sat_x"], rows["sat_y"], rows["sat_z"] = satellite
    return ranges.ravel()
