"""Rough distances on the ground, for comparing tracks and sizing cells. Never for navigation."""

from typing import Any

import numpy as np

METRES_PER_DEGREE = 111_250.0  # of latitude, within 0.6 %


def east_north(track: Any, origin: Any) -> Any:
    """In metres, as complex numbers, from nearby rows that have `lat` and `lon` in degrees."""
    east = ((track["lon"] - origin["lon"] + 180) % 360 - 180) * np.cos(np.radians(origin["lat"]))
    return (east + 1j * (track["lat"] - origin["lat"])) * METRES_PER_DEGREE
