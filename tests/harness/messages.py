"""Samples of any kind, for tests of the formats of messages."""

import numpy as np
from hypothesis import strategies as st

from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.schemas.tables import ATTITUDE, INPUTS


def _samples(table, count, rng):
    samples = np.zeros(count, table.dtype)
    samples["time_us"] = START_US + rng.choice([1, 1000, 10**8]) * (
        np.arange(count) if rng.random() < 0.5 else rng.choice(300, count, replace=False)
    )
    for column in table.numbers:
        low, high = max(column.low, -1e3), min(column.high, max(column.low, 0) + 1e3)
        values = rng.uniform(low, low + (high - low) * rng.choice([1e-9, 1e-3, 1]), count)
        missing = 0 if column.required else rng.choice([0, 0.3, 1])
        samples[column.name] = np.where(rng.random(count) < missing, np.nan, values)
    if table is ATTITUDE:
        samples["roll"][np.isnan(samples["heading"]) & np.isnan(samples["pitch"])] = 1.5
    if "frequency" in table.fields:
        samples["frequency"] = rng.choice([1575.42e6, 1227.6e6], count)
    if "satellite" in table.fields:
        samples["satellite"] = rng.choice(["G01", "E7"], count)
    return samples


@st.composite
def any_sensors(draw):
    """Sound samples of some sensors, in any order, with stamps that are regular or not."""
    counts = draw(st.dictionaries(st.sampled_from(list(INPUTS)), st.integers(1, 8), min_size=1))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return {sensor: _samples(INPUTS[sensor], count, rng) for sensor, count in counts.items()}
