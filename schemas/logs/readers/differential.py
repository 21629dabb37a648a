"""Taking from each range the error that a base station sees on the same satellite."""

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.readers.observations import POSITION, receiver_position
from fleetfuse.schemas.tables import Samples

OLDEST_US = 30_000_000  # of a correction
FARTHEST = 100_000.0  # m; further off, the two look through different air


def corrected(rover: Samples, base: Samples, position: Samples, warn: Warn) -> Samples:
    """The rover's corrected ranges. Any with no correction is dropped, as a likely outlier."""
    satellites = np.column_stack([base[name] for name in POSITION])
    error = base["pseudorange"] - np.linalg.norm(satellites - position, axis=1)
    seen = pl.DataFrame({"at": base["time_us"], "satellite": base["satellite"], "error": error})
    # The base's clock is common to an epoch, so any estimate of it will do.
    seen = seen.with_columns(pl.col("error") - pl.col("error").median().over("at")).sort("at")
    wanted = pl.DataFrame({"time_us": rover["time_us"], "satellite": rover["satellite"]})
    epochs = seen.select(pl.col("at").unique(maintain_order=True))
    wanted = wanted.join_asof(
        epochs, left_on="time_us", right_on="at", strategy="nearest", tolerance=OLDEST_US
    )
    unique = seen.unique(["at", "satellite"])
    errors = wanted.join(unique, ["at", "satellite"], "left", maintain_order="left")["error"]
    if errors.is_null().all():
        raise InputError("the base station saw none of these satellites at that time")
    if errors.null_count():
        warn(f"the base station has no correction for {errors.null_count()} range(s); left out")
    times, counts = np.unique(rover["time_us"], return_counts=True)
    here = receiver_position(rover[rover["time_us"] == times[counts.argmax()]])
    if here is not None and (distance := np.linalg.norm(here - position)) > FARTHEST:
        warn(f"the base station is {distance / 1000:.0f} km away, too far to help much")
    rows = rover.copy()
    rows["pseudorange"] -= errors.to_numpy()
    kept: Samples = rows[errors.is_not_null().to_numpy()]
    return kept
