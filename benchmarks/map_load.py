"""The map with 10,000 vehicles that each move once a second, in headless Chromium."""

import asyncio
import json
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.pages import publish, table
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.web.fleet import TRAIL_POINTS
from tests.harness.browser import browsing
from tests.harness.cluster import Cluster, fetch, wait_until
from tests.harness.live_map import position_message, serving_map

VEHICLES = 10_000
FRAMES = """() => { window.frames_ms = []; let last = performance.now();
  const note = (now) => { frames_ms.push(now - last); last = now; requestAnimationFrame(note); };
  requestAnimationFrame(note); }"""


async def drive(settings: Settings, filled: threading.Event, stop: threading.Event) -> None:
    """As fast as can be until every trail is full, and then in real time."""
    places = np.random.default_rng(0).normal((48.14, 11.58), (0.05, 0.08), (VEHICLES, 2))
    messages = [
        position_message(f"van-{n}", *place, time_us="TIME")
        for n, place in enumerate(places.tolist())
    ]
    async with connection.producer(settings) as producer:
        second = 0
        while not stop.is_set():
            second, started = second + 1, time.monotonic()
            for _, key, value in messages:
                await producer.send(
                    settings.topic("positions"), value.replace(b'"TIME"', b"%d" % second), key
                )
            if second >= TRAIL_POINTS:
                filled.set()
                await asyncio.sleep(started + 1 - time.monotonic())


def main() -> None:
    filled, stop = threading.Event(), threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder)) as broker,
        Cluster(broker, Path(folder)) as cluster,
    ):
        cluster.store.mkdir()
        with serving_map(cluster) as (address, server):
            cluster.in_background(asyncio.run, drive(cluster.settings, filled, stop))
            try:
                filled.wait()
                newest = f"{address}api/vehicles/van-0"
                wait_until(
                    lambda: json.loads(fetch(newest))["properties"]["age"] < 1.5,
                    "the map to catch up",
                    300,
                )
                with browsing() as page:
                    started = time.monotonic()
                    page.goto(address)
                    page.wait_for_selector(f"text={VEHICLES} fused")
                    loaded = time.monotonic() - started
                    page.evaluate(FRAMES)
                    page.mouse.move(800, 400)
                    page.mouse.down()
                    for step in range(300):
                        page.mouse.move(
                            800 + 200 * np.sin(step / 20), 400 + 150 * np.sin(step / 31)
                        )
                    page.mouse.up()
                    frames = np.quantile(page.evaluate("frames_ms"), [0.5, 0.95])
                memory = psutil.Process(server.pid).memory_info().rss / 2**20
            finally:
                stop.set()
    figures = [f"{loaded:.1f} s", f"{frames[0]:.0f} ms, {frames[1]:.0f} ms", f"{memory:.0f} MB"]
    header = ["Page load", "Frame while panning: median, p95", "Service memory"]
    publish("performance.md", "map", table(header, [figures]))


if __name__ == "__main__":
    main()
