"""A receiver's code and phase, less the errors that another receiver sees on the same signals."""

import numpy as np
import polars as pl
from scipy.ndimage import median_filter

from fleetfuse.schemas.logs.readers.differential import of_nearest_epoch
from fleetfuse.schemas.logs.readers.observations import (
    POSITION,
    epochs_of,
    receiver_position,
    turn_with_the_earth,
)
from fleetfuse.schemas.logs.sheet.physics import geodetic
from fleetfuse.schemas.tables import CARRIER, Samples

BANDS = 2  # of each satellite
GLONASS = b"R"  # each of its satellites has its own frequency, so ambiguities do not stay whole
SMOOTHED_SECONDS = 9  # over which a median takes the outliers from a rough track
# The troposphere's dry and wet delay overhead at sea level, and the heights over which they fade.
ZENITH_DELAYS, SCALE_HEIGHTS = np.array([2.3, 0.15]), np.array([8400.0, 2000.0])  # m
LOWEST_SQUARE = 0.002  # added to the squared sine of the elevation, for the air's curvature


def rough_track(ranges: Samples, times_us: Samples) -> Samples:
    """A receiver's place in ECEF, within metres, and its clock's error in m. Empty if unknown."""
    epochs = {int(epoch["time_us"][0]) // 10**6: epoch for epoch in epochs_of(ranges)}.values()
    found = {int(epoch["time_us"][0]): receiver_position(epoch) for epoch in epochs}
    known = {time_us: state for time_us, state in found.items() if state is not None}
    if not known:
        return np.zeros((0, 4))
    states = median_filter(np.array([*known.values()]), (SMOOTHED_SECONDS, 1), mode="nearest")
    return np.column_stack([np.interp(times_us, [*known], values) for values in states.T])


def _reduced(signals: Samples, places: Samples) -> tuple[Samples, Samples]:
    """The signals without the troposphere's delay, and their true ranges from these places.

    Only the difference of two receivers' delays matters, and that comes mostly from their heights.
    """
    rows = signals.copy()
    turn_with_the_earth(rows, places)
    lines = np.column_stack([rows[name] for name in POSITION]) - places
    lengths = np.linalg.norm(lines, axis=1)
    lat, lon, height = geodetic(*places.T)
    lat, lon = np.radians(lat), np.radians(lon)
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    sine = (lines * up).sum(axis=1) / lengths
    zenith = np.exp(-height[:, None] / SCALE_HEIGHTS) @ ZENITH_DELAYS
    for name in ("pseudorange", "phase"):
        rows[name] -= zenith / np.sqrt(sine**2 + LOWEST_SQUARE)
    return rows, lengths


def differenced(rover: Samples, places: Samples, base: Samples, base_places: Samples) -> Samples:
    """The `carrier` table. Each signal has a place: rough for the rover, and exact for the base."""
    rows, (base, lengths) = _reduced(rover, places)[0], _reduced(base, base_places)
    signal = ["satellite", "frequency"]
    seen = pl.DataFrame({name: base[name] for name in ("time_us", "cn0", *signal)})
    seen = seen.with_columns(code=base["pseudorange"] - lengths, phase=base["phase"] - lengths)
    # The base's clock is common to an epoch, so any estimate of it will do.
    seen = seen.with_columns(pl.col("code", "phase") - pl.col("code").median().over("time_us"))
    errors = of_nearest_epoch(rows, seen, signal)
    rows["pseudorange"] -= errors["code"].to_numpy()
    rows["phase"] -= errors["phase"].to_numpy()
    rows["cn0"] = np.fmin(rows["cn0"], errors["cn0"].to_numpy())
    is_shared = pl.col("code").is_not_null()
    is_kept = is_shared & (is_shared.cum_sum().over("time_us", "satellite") <= BANDS)
    kept = errors.select(is_kept).to_series().to_numpy()
    kept = kept & ~np.char.startswith(rows["satellite"], GLONASS)
    table: Samples = rows[kept][list(CARRIER.fields)].astype(CARRIER.dtype)
    return table
