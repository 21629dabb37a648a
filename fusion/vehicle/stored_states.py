"""Filter states as they are stored: many at once, with one named column for each field.

The stored names are the format, and never change. The code is free of them:

- To rename a field of `State`, give its stored name in `STORED_NAMES`.
- A field that the data lacks starts at zero, and an error state that it lacks at its prior.
- An array may be resized. A ring keeps its newest entries, a record in `RESTARTED` starts again,
  and any other array keeps the entries whose indices both sizes have.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fleetfuse.fusion.jit.compiler import entry
from fleetfuse.fusion.jit.memory import Memory, address_in, copy_array, memory_at
from fleetfuse.fusion.jit.records import leaves
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import SENSORS
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.model.state import State
from fleetfuse.fusion.model.tuning import tune

Saved = dict[str, Any]  # what MessagePack can hold

# From the path of a field or a whole record in the code, to the last part of its stored name.
STORED_NAMES = {
    "gnss_only": "follower",
    "standstill.parked_vibration": "parked_stir",
    "standstill.moving_vibration": "moving_stir",
    "alignment.integrals": "marks",
    "alignment.interval_start": "leg_start",
    "alignment.interval_velocity": "leg_velocity",
    "alignment.intervals": "legs",
    "alignment.intervals_written": "legs_written",
    "alignment.intervals_read": "legs_read",
    "alignment.acceleration_trend": "speeding_trend",
    "alignment.acceleration_power": "speeding_power",
    "gnss_only.last_outlier": "last_miss",
    "navigation.delta_velocity": "gained",
    "road.off_road_share": "doubt",
    "recovery.inflated_us": "loosened_us",
    "recovery.inflations": "strikes",
    "health.mean_force": "felt",
    "health.gnss_acceleration": "explained",
}
# Each ring's counter, and what to add to it for the index of the newest entry.
RINGS = {"imu.window": ("imu.steps", -1), "navigation.history": ("navigation.steps", 0)}
# Records whose arrays mean something else at another size, and which may start again from zero.
RESTARTED = ("alignment",)


def _stored_name(path: str) -> str:
    parts = path.split(".")
    return ".".join(STORED_NAMES.get(".".join(parts[: n + 1]), p) for n, p in enumerate(parts))


def columns_of(states: Samples) -> Iterator[tuple[str, Samples]]:
    """The stored name and a view of each field."""
    for path, values in leaves(states):
        if path == "clock.read_us":  # by name, so that sensors can be added
            yield from ((f"clock.{s.name}_read_us", values[:, n]) for n, s in enumerate(SENSORS))
        else:
            yield _stored_name(path), values


@functools.cache
def _plan() -> tuple[Saved, Ints]:
    """Each column's type and shape, and the rows of `pieces` for `transpose`."""
    one, kinds, pieces, before = np.zeros(1, State.layout), {}, [], 0
    for name, values in columns_of(one):
        start, stored, shape = values.ctypes.data - one.ctypes.data, name, values.shape[1:]
        spans = [(start, values.nbytes)]
        if name == "covariance":  # which is symmetric, to the bit
            spans = [(start + row * values.strides[1], 8 * (row + 1)) for row in range(shape[0])]
            stored, shape = "covariance_triangle", (shape[0] * (shape[0] + 1) // 2,)
        width, within = sum(size for _, size in spans), 0
        for start, size in spans:
            pieces.append((start, size, before, width, within))
            within += size
        kinds[stored] = {"type": values.dtype.str, "shape": shape}, before, before + width
        before += width
    return kinds, np.array(pieces)


@entry
def transpose(addresses: Ints, pieces: Ints, columns: Memory) -> None:
    """Copy pieces of the states at these addresses into columns that follow each other.

    A piece is its start and size in a state, the bytes that a state has in earlier columns and in
    its own, and its start in those.
    """
    for number in range(len(addresses)):
        for index in range(len(pieces)):
            start, size, before, width, within = pieces[index]
            target = columns[before * len(addresses) + width * number + within :]
            copy_array(target, memory_at(addresses[number] + start, size))


def save_states(states: Sequence[State | bytes]) -> Saved:
    """From each `State`, or its memory."""
    (kinds, pieces), count = _plan(), len(states)
    addresses = [address_in(each) if isinstance(each, bytes) else each.address for each in states]
    columns = np.empty(count * pieces[:, 1].sum(), np.uint8)
    transpose(np.array(addresses, np.int64), pieces, columns)
    fields = {
        name: kind | {"values": columns.data[start * count : end * count]}
        for name, (kind, start, end) in kinds.items()
    }
    return {"count": count, "elements": error_state.NAMES, "fields": fields}


def load_states(saved: Saved) -> Samples:
    """One element for each state, laid out as `State` is in this release."""
    states = np.zeros(saved["count"], State.layout)
    stored = {
        name: np.frombuffer(field["values"], field["type"]).reshape(len(states), *field["shape"])
        for name, field in saved["fields"].items()
    }
    _load_error_states(states, stored, tuple(saved["elements"]))
    states["clock"]["read_us"] = stored["clock.time_us"][:, None]  # for sensors that it lacks
    targets = {name: target for name, target in columns_of(states) if name in stored}
    resized = {name for name, target in targets.items() if target.shape != stored[name].shape}
    restarted = {name.partition(".")[0] for name in resized}.intersection(RESTARTED)
    for name, target in targets.items():
        if name.partition(".")[0] in restarted:
            continue
        if name not in resized:
            target[...] = stored[name]
        elif name in RINGS:
            counter, shift = RINGS[name]
            _copy_overlap(target, _resized_ring(stored[name], stored[counter] + shift, target))
        else:
            _copy_overlap(target, stored[name])
    return states


def _load_error_states(states: Samples, stored: dict[str, Samples], names: tuple[str, ...]) -> None:
    """Takes the estimate and the covariance out of `stored`, and matches their elements by name."""
    estimate, covariance = stored.pop("estimate"), stored.pop("covariance", None)
    if covariance is None:
        triangle, places = stored.pop("covariance_triangle"), np.zeros((len(names),) * 2, int)
        places[np.tril_indices(len(names))] = np.arange(triangle.shape[1])
        covariance = triangle[:, np.maximum(places, places.T)]
    if names == error_state.NAMES:
        states["estimate"], states["covariance"] = estimate, covariance
        return
    default = tune(FilterSettings())
    states["estimate"], states["covariance"] = default.prior, np.diag(default.prior_sigma**2)
    theirs = np.array([n for n, name in enumerate(names) if name in error_state.NAMES])
    ours = np.array([error_state.NAMES.index(names[n]) for n in theirs])
    states["estimate"][:, ours] = estimate[:, theirs]
    states["covariance"][:, ours[:, None], ours] = covariance[:, theirs[:, None], theirs]


def _resized_ring(rings: Samples, newest: Samples, like: Samples) -> Samples:
    """A ring that grows repeats its oldest entry in the new places."""
    old_size, size = rings.shape[1], like.shape[1]
    ages = np.minimum((newest[:, None] - np.arange(size)) % size, old_size - 1)
    resized: Samples = rings[np.arange(len(rings))[:, None], (newest[:, None] - ages) % old_size]
    return resized


def _copy_overlap(target: Samples, source: Samples) -> None:
    overlap = tuple(slice(min(sizes)) for sizes in zip(target.shape, source.shape, strict=True))
    target[overlap] = source[overlap]
