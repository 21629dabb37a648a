"""What the user asks of a study, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fleetfuse.fusion.model.sensors import GNSS
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.fusion.study.grades import GRADES, Grade
from fleetfuse.fusion.study.scenario import STRETCHES
from fleetfuse.fusion.study.shape import ShapelessError, route_like
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.streams.report import sources
from fleetfuse.streams.store.files import EVER
from fleetfuse.streams.study.architectures import ARCHITECTURES, Architecture

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Plan:
    seed: int
    runs: int
    grades: Sequence[Grade]  # cheapest first
    architectures: Sequence[Architecture]
    route: Route | None = None  # drawn from the seed if there is none
    drive_name: str | None = None  # of the recorded drive that gave the route


def _chosen(option: str, given: Sequence[str], known: Mapping[str, Choice]) -> list[Choice]:
    """In the order of `known`; all of them if none is given."""
    names = [name.strip().lower() for each in given for name in each.split(",")]
    for name in names:
        if name not in known:
            raise InputError(f"{option} {name!r} is unknown; choose from {', '.join(known)}")
    return [choice for name, choice in known.items() if name in names or not names]


def chosen_grades(given: Sequence[str]) -> list[Grade]:
    return _chosen("--grade", given, GRADES)


def chosen_architectures(given: Sequence[str]) -> list[Architecture]:
    return _chosen("--architecture", given, {each.name: each for each in ARCHITECTURES})


def recorded_route(source: str, vehicle: str | None, warn: Warn) -> tuple[Route, str]:
    """A route shaped like this vehicle's drive, and the vehicle's id."""
    vehicle_id, sensors = sources.load(source, vehicle, EVER, warn)
    if not len(fixes := np.concatenate([np.zeros(0, GNSS), *sensors.get("gnss", ())])):
        raise InputError(f"{source}: there are no fixes; a route needs a gnss.parquet with some")
    try:
        return route_like(fixes, STRETCHES[-1].end), vehicle_id
    except ShapelessError as error:
        raise InputError(
            f"{source}: its fixes give no route, since {error}; "
            "give another drive, or none for a simulated route"
        ) from None
