"""Putting together again the fixes that are stored as `raw/gnss` and `raw/ground_speed`."""

import numpy as np

from fleetfuse.schemas.tables import GNSS, Samples


def _identities(fixes: Samples) -> Samples:
    """The bits of each fix, but for its ground speed."""
    plain = fixes.copy()
    plain["ground_speed"] = np.nan
    return plain.view(f"V{GNSS.dtype.itemsize}")


def restored(plain: Samples, whole: Samples) -> Samples:
    """One vehicle's fixes as they were sent, in order of time.

    `plain` is from `raw/gnss`. `whole` is from `raw/ground_speed`, and may cover a longer time.
    """
    ours, theirs = _identities(plain), _identities(whole)
    fixes = np.concatenate([plain[~np.isin(ours, theirs)], whole[np.isin(theirs, ours)]])
    return fixes.take(np.argsort(fixes["time_us"], kind="stable"))
