"""The height of sea level above the WGS 84 ellipsoid, from the EGM96 grid that RTKLIB holds."""

import math
from collections.abc import Callable

Separation = Callable[[float, float], float]  # in metres, at a latitude and longitude in degrees


def model() -> Separation | None:
    """None on a platform for which pyrtklib5 has no wheel, unless the user has built it."""
    try:
        import pyrtklib5
    except ImportError:
        return None
    place = pyrtklib5.Arr1Ddouble(2)

    def separation(lat: float, lon: float) -> float:
        # RTKLIB's grid runs from 0° up to 360°, and it gives 0 for a place off the grid.
        place[0], place[1] = math.radians(lat), math.radians(round(lon, 6) % 360)
        return float(pyrtklib5.geoidh(place))

    return separation
