"""Vehicles as plain data with named fields, so that a release with more of them opens an old one.

Filter states are saved for many vehicles at once, one column for each field. A field that the data
lacks starts at zero, and an element of the error state that it lacks starts at its prior.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fleetfuse.fusion.health.alerts import Alert, AlertLog
from fleetfuse.fusion.jit.records import Record, leaves
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import Alarms, State
from fleetfuse.fusion.model.tuning import given_values, tune
from fleetfuse.fusion.ordering.queues import Fetch, Spill
from fleetfuse.fusion.ordering.watermarks import Feed, Horizon
from fleetfuse.fusion.vehicle.vehicle import Vehicle

Plain = dict[str, Any]

_TRIANGLE = np.flatnonzero(np.tri(error_state.SIZE))  # the covariance is symmetric, to the bit
_FEED = Feed.layout.names or ()
_HORIZON = [name for name in Horizon.layout.names or () if name.endswith("_us")]
_SPILL = ("first_us", "samples", "address")  # an older worker in the group takes no others
_OUTPUT_SETTINGS = (
    *("output_period_ms", "reference_point"),
    *("reorder_seconds", "wait_seconds", "silent_seconds"),
)


def assumptions(settings: FilterSettings) -> Plain:
    """The settings that a state has absorbed."""
    given: Plain = {
        error_state.NAMES[index]: value for index, value in given_values(settings).items()
    }
    return given | ({"mounting": list(settings.mounting)} if settings.mounting else {})


def save_states(states: Sequence[Any]) -> Plain:
    """From each `State`, or its memory."""
    stacked = np.frombuffer(b"".join(states), State.layout)
    columns = dict(leaves(stacked))
    square = columns.pop("covariance").reshape(len(stacked), error_state.SIZE**2)
    columns["covariance_triangle"] = square[:, _TRIANGLE]
    fields = {
        name: {"type": values.dtype.str, "shape": values.shape[1:], "values": values.tobytes()}
        for name, values in columns.items()
    }
    return {"count": len(states), "elements": error_state.NAMES, "fields": fields}


def load_states(saved: Plain) -> Samples:
    """One element for each state, laid out as `State` is in this release."""
    stacked = np.zeros(saved["count"], State.layout)
    elements = list(saved["elements"])
    default = tune(FilterSettings())
    stacked["estimate"], stacked["covariance"] = default.prior, np.diag(default.prior_sigma**2)
    ours = np.array(
        [error_state.NAMES.index(name) for name in elements if name in error_state.NAMES]
    )
    theirs = np.array([index for index, name in enumerate(elements) if name in error_state.NAMES])
    columns = {
        name: np.frombuffer(field["values"], field["type"]).reshape(len(stacked), *field["shape"])
        for name, field in saved["fields"].items()
    }
    if (triangle := columns.get("covariance_triangle")) is not None:
        places = np.zeros((len(elements), len(elements)), int)
        places[np.tril_indices(len(elements))] = np.arange(triangle.shape[1])
        columns["covariance"] = triangle[:, np.maximum(places, places.T)]
    for name, target in leaves(stacked):
        if (values := columns.get(name)) is None:
            continue
        if name == "estimate":
            target[:, ours] = values[:, theirs]
        elif name == "covariance" and tuple(elements) != error_state.NAMES:
            target[:, ours[:, None], ours] = values[:, theirs[:, None], theirs]
        else:
            target[...] = values
    return stacked


def _feeds(horizon: Horizon) -> tuple[Feed, Feed, Feed]:
    return horizon.imu, horizon.gnss, horizon.speed


def _fields(record: Record, names: Sequence[str]) -> Plain:
    return {name: getattr(record, name) for name in names}


def _set_fields(record: Record, values: Plain) -> None:
    for name, value in values.items():
        setattr(record, name, value)


def save_surroundings(vehicle: Vehicle) -> Plain:
    """All of a vehicle but its filter state. Encode it before the vehicle changes."""
    horizon, line = vehicle.horizon, vehicle.timeline
    sensors = {
        name: {
            "columns": queue.dtype.names,
            "samples": queue.packed(),
            "spills": [{name: getattr(spill, name) for name in _SPILL} for spill in queue.spills],
            "spills_last_us": [spill.last_us for spill in queue.spills],
            "feed": _fields(feed, _FEED),
            "flushed_us": queue.fill.flushed_us,
        }
        for name, queue, feed in zip(
            vehicle.settings.sensors, vehicle.queues, _feeds(horizon), strict=True
        )
    }
    return {
        "sensors": sensors,
        "horizon": _fields(horizon, _HORIZON),
        "written_us": vehicle.written_us,
        "live_row": vehicle.live_row,
        "alerts": {"open_alerts": dict(vehicle.alerts.open), "seen_us": vehicle.alerts.seen_us},
        "unread_alerts": [alert._asdict() for alert in vehicle.alerts.unread],
        "recent": {"counts": line.messages.tolist(), "checksums": line.checksums.tobytes()},
        "assumptions": assumptions(vehicle.settings),
    }


def save_vehicles(vehicles: Sequence[Vehicle]) -> Plain:
    return {
        "states": save_states([vehicle.state for vehicle in vehicles]),
        "surroundings": [save_surroundings(vehicle) for vehicle in vehicles],
    }


def adopt_settings(state: State, before: Plain, settings: FilterSettings) -> None:
    """Start afresh on whatever the settings now say otherwise, and keep the rest."""
    now, tuning = assumptions(settings), tune(settings)
    for name in sorted(now.keys() | before.keys()):
        if now.get(name) == before.get(name):
            continue
        if name == "mounting":
            state.calibration.discard = True
        elif name in error_state.NAMES:
            index = error_state.NAMES.index(name)
            state.covariance[index, :] = state.covariance[:, index] = 0.0
            state.covariance[index, index] = tuning.prior_sigma[index] ** 2
            if name in now:
                state.estimate[index] = tuning.prior[index]


def _spills(sensor: Plain) -> list[Spill]:
    """If their last stamps were not saved, the sensor's newest stands in."""
    newest_us = max(sensor["feed"]["front_us"], sensor["feed"]["suspect_us"])
    lasts_us = sensor.get("spills_last_us") or [newest_us] * len(sensor["spills"])
    return [Spill(**s, last_us=us) for s, us in zip(sensor["spills"], lasts_us, strict=True)]


def load_vehicles(saved: Plain, settings: Sequence[FilterSettings], fetch: Fetch) -> list[Vehicle]:
    vehicles = []
    states = load_states(saved["states"])
    for number, (plain, setting) in enumerate(zip(saved["surroundings"], settings, strict=True)):
        vehicle = Vehicle(setting, fetch)
        vehicle.restore(states[number : number + 1])
        adopt_settings(vehicle.state, plain["assumptions"], setting)
        _set_fields(vehicle.horizon, plain["horizon"])
        vehicle.alerts = AlertLog(**plain["alerts"])
        vehicle.alerts.unread = [Alert(**alert) for alert in plain["unread_alerts"]]
        vehicle.written_us = plain["written_us"]
        if len(plain.get("live_row", b"")) == SOLUTION.itemsize:
            vehicle.live_row = plain["live_row"]
        line, recent = vehicle.timeline, plain.get("recent")
        if recent and len(recent["checksums"]) == line.checksums.nbytes:
            line.messages = recent["counts"]
            line.checksums.ravel()[:] = np.frombuffer(recent["checksums"], np.int64)
        for index, name in enumerate(setting.sensors):
            if sensor := plain["sensors"].get(name):
                queue = vehicle.queues[index]
                _set_fields(_feeds(vehicle.horizon)[index], sensor["feed"])
                queue.fill.flushed_us = sensor["flushed_us"]
                queue.set_spills(_spills(sensor))
                if sensor["samples"]:
                    queue.insert(sensor["samples"])
        vehicles.append(vehicle)
    return vehicles


def influences(settings: FilterSettings) -> Plain:
    """The settings on which a filter's state depends, where they are not the defaults."""
    usual = asdict(FilterSettings())
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in asdict(settings).items()
        if value != usual[name] and name not in _OUTPUT_SETTINGS
    }


def resume(vehicle: Vehicle, states: Samples) -> None:
    """Put a new vehicle where one was when its state, the only element of `states`, was saved."""
    vehicle.restore(states)
    state = vehicle.state
    alarms = {kind: getattr(state.alarms, kind) for kind in Alarms.layout.names or ()}
    raised = {kind: alarm.raised_us for kind, alarm in alarms.items() if alarm.active}
    vehicle.alerts = AlertLog(raised, state.clock.time_us)
