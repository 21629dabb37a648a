"""What the map's routes of the present and of the past share."""

from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
from fastapi import Query
from fastapi.responses import Response

from fleetfuse.schemas.json import iso_time

VehicleId = Annotated[str, Query(min_length=1, max_length=256, description="The vehicle's id")]


class Json(Response):
    """Far quicker than FastAPI's own for many numbers."""

    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return msgspec.json.encode(content)


class GeoJson(Json):
    media_type = "application/geo+json"


def stretches(points: Iterable[tuple[int, float, float, str]]) -> GeoJson:
    """One line for each run of one status. Each starts where the last one ended."""
    features: list[dict[str, Any]] = []
    line: list[list[float]] = []
    for time_us, lat, lon, status in points:
        if not features or features[-1]["properties"]["status"] != status:
            line = [*(line[-1:] or [[lon, lat]])]
            properties = {"status": status, "from": iso_time(time_us)}
            features.append(
                {
                    "type": "Feature",
                    "geometry": {"type": "LineString", "coordinates": line},
                    "properties": properties,
                }
            )
        line.append([lon, lat])
        features[-1]["properties"]["to"] = iso_time(time_us)
    return GeoJson({"type": "FeatureCollection", "features": features})
