"""Whole vehicles as plain data: their filter states, and the samples and alerts around those.

Every key here is part of the stored format, and is spelled out so that no renaming can change it.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fleetfuse.fusion.health.alarms import is_open
from fleetfuse.fusion.health.alerts import Alert, AlertLog
from fleetfuse.fusion.jit.compiler import in_python
from fleetfuse.fusion.logbook.entries import EntryLog, Trip
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.sensors import SLOT
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import Alarms, State
from fleetfuse.fusion.model.tuning import given_values, tune
from fleetfuse.fusion.ordering.queues import Spill
from fleetfuse.fusion.ordering.timeline import REMEMBERED_MESSAGES, Timeline
from fleetfuse.fusion.vehicle.stored_states import Saved, load_states, save_states
from fleetfuse.fusion.vehicle.vehicle import Vehicle

# From stored keys to the names of attributes.
_WATERMARK = {
    "front_us": "newest_us",
    "suspect_us": "unconfirmed_us",
    "owed_since_us": "awaited_since_us",
    "delay_us": "delay_us",
}
_WATERMARKS = {
    "lead_us": "newest_us",
    "led_us": "newest_arrival_us",
    "heard_us": "last_arrival_us",
    "backlog_us": "backlog_arrival_us",
}
# An older worker in the group takes no further keys in these two.
_SPILL = {"first_us": "first_us", "samples": "samples", "address": "address"}
_ALERT = {key: key for key in ("time_us", "raised_us", "kind", "state", "severity", "detail")}
_FIRST_SENSORS = 4  # that format version 1 was released with

_OUTPUT_SETTINGS = (
    *("output_period_ms", "reference_point"),
    *("reorder_seconds", "wait_seconds", "silent_seconds"),
    *("trip_stop_seconds", "harsh_braking", "harsh_acceleration", "harsh_cornering"),
)


def stored_fields(source: object, names: Mapping[str, str]) -> Saved:
    """Some attributes of an object, by their stored keys."""
    return {key: getattr(source, attribute) for key, attribute in names.items()}


def loaded_fields(saved: Saved, names: Mapping[str, str]) -> dict[str, Any]:
    """The inverse of `stored_fields`, for those keys that the data has."""
    return {attribute: saved[key] for key, attribute in names.items() if key in saved}


def set_fields(target: object, saved: Saved, names: Mapping[str, str]) -> None:
    for attribute, value in loaded_fields(saved, names).items():
        setattr(target, attribute, value)


@functools.lru_cache(maxsize=1024)
def assumptions(settings: FilterSettings) -> Saved:
    """The values from the settings that have gone into a state. Do not change the result."""
    given: Saved = {error_state.NAMES[i]: value for i, value in given_values(settings).items()}
    return given | ({"mounting": list(settings.mounting)} if settings.mounting else {})


def _save_sensor(vehicle: Vehicle, slot: int) -> Saved:
    queue, spills = vehicle.queues[slot], vehicle.queues[slot].spills
    names, (samples, added) = queue.dtype.names or (), queue.to_stored(queue.packed())
    return {
        "columns": names[: len(names) - queue.added],
        "samples": samples,
        "added": added,
        "spills": [stored_fields(spill, _SPILL) for spill in spills] if spills else (),
        "spills_last_us": [spill.last_us for spill in spills] if spills else (),
        "spills_added": [spill.added for spill in spills] if spills else (),
        "feed": stored_fields(vehicle.watermarks.sensors[slot], _WATERMARK),
        "flushed_us": queue.fill.flushed_us,
    }


def _load_sensor(vehicle: Vehicle, slot: int, saved: Saved) -> None:
    queue, watermark = vehicle.queues[slot], vehicle.watermarks.sensors[slot]
    set_fields(watermark, saved["feed"], _WATERMARK)
    queue.fill.flushed_us = saved["flushed_us"]
    # Where the spills' last stamps were not saved, the sensor's newest stands in.
    newest_us = max(watermark.newest_us, watermark.unconfirmed_us)
    lasts_us = saved.get("spills_last_us") or [newest_us] * len(saved["spills"])
    added = saved.get("spills_added") or [b""] * len(saved["spills"])
    spills = zip(saved["spills"], lasts_us, added, strict=True)
    queue.set_spills(
        [Spill(**loaded_fields(s, _SPILL), last_us=us, added=own) for s, us, own in spills]
    )
    if saved["samples"]:
        queue.insert(queue.from_stored(saved["samples"], saved.get("added", b"")))


def _save_checksums(line: Timeline) -> Saved:
    """An older worker in the group reads them only if there are no more sensors than it knows."""
    counts = memoryview(line.bytes_of("messages")).cast("q").tolist()
    kept = len(counts) if any(counts[_FIRST_SENSORS:]) else _FIRST_SENSORS
    checksums = line.bytes_of("checksums")[: kept * REMEMBERED_MESSAGES * 8]
    return {"sensors": SLOT._fields[:kept], "counts": counts[:kept], "checksums": checksums}


def _load_checksums(line: Timeline, recent: Saved, used: Sequence[str]) -> None:
    """Where the sensors are not named, those in use come first and then the one that is not."""
    names = recent.get("sensors") or [*used, "gnss" if "ranges" in used else "ranges"]
    checksums = np.frombuffer(recent["checksums"], np.int64).reshape(len(recent["counts"]), -1)
    kept = min(checksums.shape[1], REMEMBERED_MESSAGES)
    for name, count, own in zip(names, recent["counts"], checksums, strict=False):
        if (slot := getattr(SLOT, name, None)) is not None:
            line.messages[slot], line.checksums[slot, :kept] = count, own[:kept]


def save_logbook(log: EntryLog) -> list[Any]:
    """By position, as are a trip's fields: keep the order. Unread entries are not saved."""
    return [log.last_trip, log.open_trip, list(log.events_until_us.items())]


def load_logbook(saved: Sequence[Any]) -> EntryLog:
    log = EntryLog()
    log.last_trip, log.open_trip = (trip and Trip(*trip) for trip in saved[:2])
    log.events_until_us = dict(saved[2])
    return log


def _save_surroundings(vehicle: Vehicle) -> Saved:
    """All of a vehicle but its filter state. Encode it before the vehicle changes."""
    used = vehicle.expected_slots()
    return {
        "sensors": {SLOT._fields[slot]: _save_sensor(vehicle, slot) for slot in used},
        "horizon": stored_fields(vehicle.watermarks, _WATERMARKS),
        "written_us": vehicle.written_us,
        "live_row": vehicle.live_row,
        "alerts": {"open_alerts": dict(vehicle.alerts.open), "seen_us": vehicle.alerts.seen_us},
        "unread_alerts": [stored_fields(alert, _ALERT) for alert in vehicle.alerts.unread],
        "logbook": save_logbook(vehicle.logbook),
        "recent": _save_checksums(vehicle.timeline),
        "assumptions": assumptions(vehicle.settings),
    }


def _load_surroundings(vehicle: Vehicle, saved: Saved) -> None:
    adopt_settings(vehicle.state, saved["assumptions"], vehicle.settings)
    set_fields(vehicle.watermarks, saved["horizon"], _WATERMARKS)
    vehicle.alerts = AlertLog(saved["alerts"]["open_alerts"], saved["alerts"]["seen_us"])
    vehicle.alerts.unread = [Alert(**loaded_fields(a, _ALERT)) for a in saved["unread_alerts"]]
    vehicle.timeline.written_us = saved["written_us"]
    if len(saved.get("live_row", b"")) == SOLUTION.itemsize:
        vehicle.timeline.live_row = np.frombuffer(saved["live_row"], np.int64)
    if logbook := saved.get("logbook"):
        vehicle.logbook = load_logbook(logbook)
    if recent := saved.get("recent"):
        _load_checksums(vehicle.timeline, recent, list(saved["sensors"]))
    for name in vehicle.settings.sensors:
        if sensor := saved["sensors"].get(name):
            _load_sensor(vehicle, getattr(SLOT, name), sensor)


def save_vehicles(vehicles: Sequence[Vehicle]) -> Saved:
    return {
        "states": save_states([vehicle.state for vehicle in vehicles]),
        "surroundings": [_save_surroundings(vehicle) for vehicle in vehicles],
    }


def load_vehicles(saved: Saved, vehicles: Sequence[Vehicle]) -> None:
    """Put new vehicles, each with the settings that it now has, where the saved ones were."""
    states = load_states(saved["states"])
    for number, (vehicle, around) in enumerate(zip(vehicles, saved["surroundings"], strict=True)):
        vehicle.restore(states[number : number + 1])
        _load_surroundings(vehicle, around)


def adopt_settings(state: State, before: Saved, settings: FilterSettings) -> None:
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


@functools.lru_cache(maxsize=1024)
def influences(settings: FilterSettings) -> Saved:
    """The settings on which a state depends, where not the defaults. Do not change the result."""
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
    raised = {kind: alarm.raised_us for kind, alarm in alarms.items() if in_python(is_open)(alarm)}
    vehicle.alerts = AlertLog(raised, state.clock.time_us)
