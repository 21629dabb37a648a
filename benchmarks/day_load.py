"""How long the map takes to show a long day of one vehicle, from a store that has many others."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import days
from benchmarks.pages import publish, table
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.tables import SOLUTIONS, Samples
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.local.fuse import loaded, logbook_of
from fleetfuse.streams.store import compaction, layout
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.sink import Sink
from tests.harness.browser import browsing
from tests.harness.cluster import Cluster
from tests.harness.live_map import serving_map

HOURS, OTHERS, BUCKETS, LOADS = 10, 300, 8, 5
HOUR_US = compaction.HOUR_US


def _shifted(rows: Samples, by_us: int) -> Samples:
    rows = rows.copy()
    for name in {"time_us", "end_time_us"}.intersection(rows.dtype.names or ()):
        rows[name] += by_us
    return rows


def fill(store: Store) -> None:
    """One simulated hour, again and again. Each is written in four parts, and then compacted."""
    layout.enter(store, layout.Identity("fleetfuse", "fleet", BUCKETS))
    samples = days.working_day(0, trips=6).drive.samples
    hour = {sensor: [each[days.seconds(each) < 3600]] for sensor, each in samples.items()}
    rows = (vehicle := loaded(hour, FilterSettings())).finish()
    logbook, sinks = logbook_of(vehicle), [Sink() for _ in range(4)]
    fleet = [("van", n) for n in range(HOURS)] + [(f"v{n}", n % HOURS) for n in range(OTHERS)]
    # A tracker that sleeps leaves gaps, and the day is to have every row.
    stamps = rows["time_us"][0] + np.arange(0, HOUR_US, 100_000)
    rows = rows[rows["time_us"].searchsorted(stamps, "right") - 1]
    rows["time_us"] = stamps
    for name, number in fleet:
        for sink, part in zip(sinks, np.array_split(rows, len(sinks)), strict=True):
            sink.add(SOLUTIONS, name, _shifted(part, number * HOUR_US))
        for kind, entries in logbook.items():
            sinks[0].add(kind, name, _shifted(entries, number * HOUR_US))
    for number, sink in enumerate(sinks):
        for name, content in sink.files(f"part-{number}", BUCKETS):
            store.put(name, content)
    compaction.compact(store)


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder)) as broker,
        Cluster(broker, Path(folder)) as cluster,
    ):
        fill(Store(cluster.store, create=True))
        with serving_map(cluster) as (address, _), browsing() as page:
            seconds = []
            for _ in range(LOADS):
                page.goto("data:,")
                started = time.monotonic()
                page.goto(f"{address}#vehicle=van&day=2025-01-01&zone=UTC")
                page.wait_for_selector("#chart .speed", state="attached")
                page.evaluate("new Promise((drawn) => requestAnimationFrame(drawn))")
                seconds.append(time.monotonic() - started)
    figures = [f"{each:.1f} s" for each in (seconds[0], statistics.median(seconds))]
    publish("performance.md", "day", table(["First load", f"Median of {LOADS}"], [figures]))


if __name__ == "__main__":
    main()
