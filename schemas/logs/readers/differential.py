"""Taking from each range the error that a base station sees on the same satellite."""

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.readers.observations import POSITION, epochs_of, receiver_position
from fleetfuse.schemas.tables import Samples

OLDEST_US = 30_000_000  # of a correction
FARTHEST = 100_000.0  # m; further off, the two look through different air


def of_nearest_epoch(rover: Samples, seen: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """For each of the rover's rows, the base's with the same keys; null if it has none."""
    seen = seen.rename({"time_us": "at"}).sort("at", maintain_order=True)
    wanted = pl.DataFrame({name: rover[name] for name in ("time_us", *keys)})
    epochs = seen.select(pl.col("at").unique(maintain_order=True))
    wanted = wanted.join_asof(
        epochs, left_on="time_us", right_on="at", strategy="nearest", tolerance=OLDEST_US
    )
    unique = seen.unique(["at", *keys], keep="first")
    return wanted.join(unique, ["at", *keys], "left", maintain_order="left")


def corrected(rover: Samples, base: Samples, position: Samples, warn: Warn) -> Samples:
    """The rover's corrected ranges. Any with no correction is dropped, as a likely outlier."""
    satellites = np.column_stack([base[name] for name in POSITION])
    error = base["pseudorange"] - np.linalg.norm(satellites - position, axis=1)
    seen = pl.DataFrame(
        {"time_us": base["time_us"], "satellite": base["satellite"], "error": error}
    )
    # The base's clock is common to an epoch, so any estimate of it will do.
    seen = seen.with_columns(pl.col("error") - pl.col("error").median().over("time_us"))
    errors = of_nearest_epoch(rover, seen, ["satellite"])["error"]
    if errors.is_null().all():
        raise InputError("the base station saw none of these satellites at that time")
    if errors.null_count():
        warn(f"the base station has no correction for {errors.null_count()} range(s); left out")
    here = receiver_position(max(epochs_of(rover), key=len))
    if here is not None and (distance := np.linalg.norm(here[:3] - position)) > FARTHEST:
        warn(f"the base station is {distance / 1000:.0f} km away, too far to help much")
    rows = rover.copy()
    rows["pseudorange"] -= errors.to_numpy()
    kept: Samples = rows[errors.is_not_null().to_numpy()]
    return kept
