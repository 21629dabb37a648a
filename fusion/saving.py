"""Vehicles as plain data with named fields, so that a release with more of them opens an old one.

Filter states are saved for many vehicles at once, one column for each field. A field that the data
lacks starts at zero, and an element of the error state that it lacks starts at its prior.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fusion import errors
from fusion.health.alerts import Alert, AlertLog
from fusion.horizon import Feed, Horizon
from fusion.options import FilterSettings
from fusion.queues import Fetch, Spill
from fusion.records import leaves
from fusion.samples import Samples
from fusion.state import Alarms, State
from fusion.tuning import given_values, tune
from fusion.vehicle import Vehicle

Plain = dict[str, Any]

_OUTPUT_SETTINGS = (
    *("output_period_ms", "reference_point"),
    *("reorder_seconds", "wait_seconds", "silent_seconds"),
)


def assumptions(settings: FilterSettings) -> Plain:
    """The settings that a state has absorbed."""
    given: Plain = {errors.NAMES[index]: value for index, value in given_values(settings).items()}
    return given | ({"mounting": list(settings.mounting)} if settings.mounting else {})


def save_states(states: Sequence[bytes]) -> Plain:
    """From the memory of each `State`."""
    stacked = np.frombuffer(b"".join(states), State.layout)
    fields = {
        name: {"type": values.dtype.str, "shape": values.shape[1:], "values": values.tobytes()}
        for name, values in leaves(stacked)
    }
    return {"count": len(states), "elements": errors.NAMES, "fields": fields}


def load_states(saved: Plain) -> Samples:
    """One element for each state, laid out as `State` is in this release."""
    stacked = np.zeros(saved["count"], State.layout)
    elements = list(saved["elements"])
    default = tune(FilterSettings())
    stacked["estimate"], stacked["covariance"] = default.prior, np.diag(default.prior_sigma**2)
    ours = np.array([errors.NAMES.index(name) for name in elements if name in errors.NAMES])
    theirs = np.array([index for index, name in enumerate(elements) if name in errors.NAMES])
    for name, target in leaves(stacked):
        if (field := saved["fields"].get(name)) is None:
            continue
        values = np.frombuffer(field["values"], field["type"]).reshape(
            len(stacked), *field["shape"]
        )
        if name == "estimate":
            target[:, ours] = values[:, theirs]
        elif name == "covariance":
            target[:, ours[:, None], ours] = values[:, theirs[:, None], theirs]
        else:
            target[...] = values
    return stacked


def save_surroundings(vehicle: Vehicle) -> Plain:
    """All of a vehicle but its filter state."""
    horizon = vehicle.horizon
    sensors = {
        name: {
            "columns": queue.dtype.names,
            "samples": bytes(queue.buffer),
            "spills": [spill._asdict() for spill in queue.spills],
            "feed": {field: getattr(feed, field) for field in Feed.__slots__},
            "flushed_us": flushed_us,
        }
        for name, queue, feed, flushed_us in zip(
            vehicle.settings.sensors, vehicle.queues, horizon.feeds, vehicle.flushed_us, strict=True
        )
    }
    return {
        "sensors": sensors,
        "horizon": {
            field: getattr(horizon, field) for field in Horizon.__slots__ if field != "feeds"
        },
        "written_us": vehicle.written_us,
        "alerts": {"open_alerts": dict(vehicle.alerts.open), "seen_us": vehicle.alerts.seen_us},
        "unread_alerts": [alert._asdict() for alert in vehicle.alerts.unread],
        "checksums": list(vehicle.checksums),
        "assumptions": assumptions(vehicle.settings),
    }


def save_vehicles(vehicles: Sequence[Vehicle]) -> Plain:
    return {
        "states": save_states([bytes(vehicle.state) for vehicle in vehicles]),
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
        elif name in errors.NAMES:
            index = errors.NAMES.index(name)
            state.covariance[index, :] = state.covariance[:, index] = 0.0
            state.covariance[index, index] = tuning.prior_sigma[index] ** 2
            if name in now:
                state.estimate[index] = tuning.prior[index]


def load_vehicles(saved: Plain, settings: Sequence[FilterSettings], fetch: Fetch) -> list[Vehicle]:
    vehicles = []
    states = load_states(saved["states"])
    for number, (plain, setting) in enumerate(zip(saved["surroundings"], settings, strict=True)):
        vehicle = Vehicle(setting, fetch)
        vehicle.state = State.copy_of(states[number : number + 1])
        adopt_settings(vehicle.state, plain["assumptions"], setting)
        vehicle.horizon = Horizon(**plain["horizon"])
        vehicle.alerts = AlertLog(**plain["alerts"])
        vehicle.alerts.unread = [Alert(**alert) for alert in plain["unread_alerts"]]
        vehicle.written_us = plain["written_us"]
        vehicle.checksums.extend(plain["checksums"])
        for index, name in enumerate(setting.sensors):
            if sensor := plain["sensors"].get(name):
                queue = vehicle.queues[index]
                vehicle.horizon.feeds[index] = Feed(**sensor["feed"])
                vehicle.flushed_us[index] = sensor["flushed_us"]
                queue.spills = [Spill(**spill) for spill in sensor["spills"]]
                if sensor["samples"]:
                    queue.insert(np.frombuffer(sensor["samples"], queue.dtype))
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
    vehicle.state = state = State.copy_of(states)
    alarms = {kind: getattr(state.alarms, kind) for kind in Alarms.layout.names or ()}
    raised = {kind: alarm.raised_us for kind, alarm in alarms.items() if alarm.active}
    vehicle.alerts = AlertLog(raised, state.clock.time_us)
