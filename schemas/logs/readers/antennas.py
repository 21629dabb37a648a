"""Heading and pitch from the line between two antennas on one vehicle."""

from collections.abc import Callable

import numpy as np

from fleetfuse.schemas.logs.readers.carrier import differenced, rough_track
from fleetfuse.schemas.logs.readers.observations import LIGHT, Log
from fleetfuse.schemas.logs.sheet.physics import geodetic
from fleetfuse.schemas.tables import ATTITUDE, Samples

SHORTEST, LONGEST = 0.2, 30.0  # m between two antennas on one vehicle
ROUGHNESS = 20.0  # m by which two receivers in one place may disagree, by their ranges alone
SAME_EPOCH_US = 20_000  # between two receivers' stamps, whose clocks are each some milliseconds off
LENGTH_TOLERANCE = 0.05  # m; a line that is longer or shorter than usual has wrong ambiguities
LEAST_RIGID = 0.5  # of the fixed epochs, that must have the usual length

# From a `carrier` table to the `gnss` rows of the epochs whose ambiguities could be fixed.
Solver = Callable[[Samples], Samples]


def _metres(fixes: Samples, origins: Samples) -> Samples:
    """North, east and up to the fixes, from places nearby in ECEF."""
    here = np.array(geodetic(*origins.T))
    per_metre = np.array([geodetic(*(origins + axis).T) - here for axis in np.eye(3)]).T
    change = np.array([fixes[name] for name in ("lat", "lon", "height")]) - here
    per_metre[:, 1], change[1] = (per_metre[:, 1] + 180) % 360 - 180, (change[1] + 180) % 360 - 180
    metres: Samples = change.T / np.linalg.norm(per_metre, axis=2)
    return metres


def shared_epochs(first: Log, second: Log) -> tuple[Samples, Samples]:
    """Each receiver's stamps of the epochs that both have."""
    firsts, seconds = (np.unique(log.ranges["time_us"]) for log in (first, second))
    near = firsts[firsts.searchsorted(seconds - SAME_EPOCH_US).clip(max=len(firsts) - 1)]
    is_shared = np.abs(near - seconds) <= SAME_EPOCH_US
    return near[is_shared], seconds[is_shared]


def _placed(log: Log, times_us: Samples, track: Samples) -> tuple[Samples, Samples]:
    """Its signals of these epochs, and the track's place for each."""
    signals = log.signals[np.isin(log.signals["time_us"], times_us)]
    return signals, track[times_us.searchsorted(signals["time_us"]), :3]


def attitude_between(first: Log, second: Log, solve: Solver) -> Samples:
    """The `attitude` of the line from the first antenna to the second; empty if it is not rigid."""
    nothing, (first_us, second_us) = np.zeros(0, ATTITUDE.dtype), shared_epochs(first, second)
    track, other = rough_track(first.ranges, first_us), rough_track(second.ranges, second_us)
    if not (len(track) and len(other)):
        return nothing
    if np.median(np.linalg.norm((other - track)[:, :3], axis=1)) > LONGEST + ROUGHNESS:
        return nothing
    fixes = solve(differenced(*_placed(second, second_us, track), *_placed(first, first_us, track)))
    if len(fixes) == 0:
        return nothing
    epochs = second_us.searchsorted(fixes["time_us"])
    # A receiver with an earlier stamp, or a clock that is ahead, measured further back on the road.
    early = ((first_us - second_us) * 1e-6 + (other - track)[:, 3] / LIGHT)[epochs]
    velocity = np.column_stack([fixes["vel_north"], fixes["vel_east"], -fixes["vel_down"]])
    lines = _metres(fixes, track[epochs, :3]) + np.nan_to_num(velocity) * early[:, None]
    length = np.median(lengths := np.linalg.norm(lines, axis=1))
    is_rigid = np.abs(lengths - length) < LENGTH_TOLERANCE
    if not (SHORTEST < length < LONGEST and is_rigid.mean() > LEAST_RIGID):
        return nothing
    rows = np.zeros(len(fixes), ATTITUDE.dtype)
    rows["time_us"], rows["roll"], rows["roll_sigma"] = fixes["time_us"], np.nan, np.nan
    rows["heading"] = np.degrees(np.arctan2(lines[:, 1], lines[:, 0])) % 360
    rows["pitch"] = np.degrees(np.arcsin(lines[:, 2] / lengths))
    rows["heading_sigma"] = np.degrees(fixes["horizontal_sigma"] / length)
    rows["pitch_sigma"] = np.degrees(fixes["vertical_sigma"] / length)
    return rows.compress(is_rigid)
