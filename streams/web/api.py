"""The HTTP routes of the live map."""

import asyncio
import math
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send
from xstatic.pkg import leaflet

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web import history
from fleetfuse.streams.web.access import Guard
from fleetfuse.streams.web.answers import GeoJson, Json, VehicleId, stretches
from fleetfuse.streams.web.fleet import MOST_CLIENTS, Client, Fleet, Seen
from fleetfuse.streams.web.streets import ends_of, in_box

MOST_ROAD_SEGMENTS = 30_000  # in one answer; a browser draws that many without delay

Status = Literal["gnss_only", "fused", "bridging", "diverged"]


class EventStream(Response):
    """Ends when the client leaves or is dropped, even in the middle of a write that is stuck."""

    media_type = "text/event-stream"

    def __init__(self, fleet: Fleet, status_code: int = 200) -> None:
        super().__init__(status_code=status_code)
        self._fleet = fleet

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def pump(client: Client) -> None:
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            while True:
                await send(
                    {
                        "type": "http.response.body",
                        "body": await client.ticks.get(),
                        "more_body": True,
                    }
                )

        async def until_gone() -> None:
            while (await receive())["type"] != "http.disconnect":
                continue

        client = self._fleet.connect()
        tasks = [
            asyncio.ensure_future(each)
            for each in (pump(client), until_gone(), client.dropped.wait())
        ]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._fleet.drop(client)
            for task in tasks:
                task.cancel()


def _feature(seen: Seen) -> dict[str, Any]:
    position = seen.position
    return {
        "type": "Feature",
        "id": position.vehicle_id,
        "geometry": {"type": "Point", "coordinates": [position.lon, position.lat]},
        "properties": {**msgspec.structs.asdict(position), "age": seen.age()},
    }


def _box(text: str) -> tuple[float, ...]:
    try:
        west, south, east, north = box = tuple(map(float, text.split(",")))
    except ValueError:
        west = south = east = north = math.nan
    if not (-180 <= west <= 180 and -180 <= east <= 180 and -90 <= south <= north <= 90):
        raise HTTPException(
            422, "bbox must be west,south,east,north in degrees, with south below north"
        )
    return box


def _routes(fleet: Fleet, settings: Settings, roads: Samples) -> APIRouter:
    api = APIRouter(prefix="/api")

    def find(vehicle_id: str) -> Seen:
        if vehicle_id not in fleet.vehicles:
            raise HTTPException(404, f"there is no position of the vehicle {vehicle_id!r}")
        return fleet.vehicles[vehicle_id]

    @api.get("/vehicles", response_class=GeoJson)
    async def vehicles(
        bbox: Annotated[str, Query(description="west,south,east,north")] = "-180,-90,180,90",
        status: Annotated[list[Status] | None, Query(description="May be repeated")] = None,
    ) -> GeoJson:
        """The newest position of each vehicle. `age` is the seconds since it was published."""
        west, south, east, north = _box(bbox)
        width = east - west if west <= east else east - west + 360
        features = [
            _feature(seen)
            for seen in fleet.vehicles.values()
            if south <= seen.position.lat <= north
            and (seen.position.lon - west) % 360 <= width
            and (not status or seen.position.status in status)
        ]
        return GeoJson({"type": "FeatureCollection", "features": features})

    @api.get("/vehicles/{vehicle_id:path}", response_class=GeoJson)
    async def vehicle(vehicle_id: str) -> GeoJson:
        """The newest position of one vehicle."""
        return GeoJson(_feature(find(vehicle_id)))

    @api.get("/trail", response_class=GeoJson)
    async def trail(vehicle: VehicleId) -> GeoJson:
        """A vehicle's last few minutes of live positions, as one line for each status in turn."""
        return stretches(find(vehicle).points())

    @api.get("/alerts")
    async def alerts() -> list[dict[str, str]]:
        """The open alerts: critical ones first, then the newest."""
        return [msgspec.structs.asdict(alert) for alert in fleet.open_alerts()]

    @api.get("/events", response_class=EventStream)
    async def events() -> EventStream:
        """Server-sent events: `fleet` once, `positions` each second, and `alerts` on any change."""
        if len(fleet.clients) >= MOST_CLIENTS:
            raise HTTPException(503, f"{MOST_CLIENTS} clients are listening already")
        return EventStream(fleet)

    @api.get("/roads")
    def roads_in(bbox: Annotated[str, Query(description="west,south,east,north")]) -> Json:
        """The road map's segments, as latitude and longitude of each end. None if too many."""
        found = in_box(roads, _box(bbox), MOST_ROAD_SEGMENTS)
        return Json({"segments": ends_of(found).round(6).tolist(), "has_map": len(roads) > 0})

    @api.get("/tiles")
    async def tiles() -> dict[str, str | None]:
        """The tile server that the page should use, if any."""
        return {"url": settings.tile_url, "attribution": settings.tile_attribution}

    return api


def create_app(fleet: Fleet, settings: Settings, store: Store | None, roads: Samples) -> ASGIApp:
    # FastAPI's own documentation pages load scripts from elsewhere, so only the schema is served.
    app = FastAPI(title="fleetfuse", version=version("fleetfuse"), docs_url=None, redoc_url=None)
    app.include_router(_routes(fleet, settings, roads))
    app.include_router(history.routes(store))

    @app.get("/healthz")
    async def health() -> dict[str, bool]:
        """Needs no token. `following` is false while Kafka cannot be reached."""
        return {"following": fleet.following}

    @app.exception_handler(FleetfuseError)
    async def store_trouble(_: Request, error: FleetfuseError) -> Response:
        logs.error("store_unreadable", detail=str(error))
        return JSONResponse({"detail": "the store cannot be read just now"}, 503)

    app.mount("/leaflet", StaticFiles(directory=leaflet.BASE_DIR))
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    return Guard(app, settings.map_token.get_secret_value() if settings.map_token else "")
