"""What the vehicle's gateway costs: bytes on its link to the real ingest, CPU and memory."""

import math
import re
import ssl
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

from benchmarks import outages
from benchmarks.frames import Sensors, with_one_fix_a_second
from benchmarks.pages import publish, table
from deploy.gateway.fleetfuse_gateway import SENSORS
from fleetfuse.streams.kafka.broker import LocalBroker
from tests.harness.cluster import Cluster
from tests.harness.vehicle_gateway import (
    GatewayProcess,
    Relay,
    between,
    json_lines,
    link_to_ingest,
    reference_frames,
    spooled,
    timed_lines,
)

PAGE = "vehicle-gateway.md"
STRETCH_SECONDS = 300  # of each drive, sent on a connection of its own
HOURS_A_MONTH = 176  # 8 hours on 22 days
# A relay sees no packets. IPv4 and TCP with timestamps take 52 bytes. Each segment is taken to get
# an acknowledgement of its own, and a connection seven more packets to open and close.
HEADER_BYTES, SEGMENT_BYTES, CONNECTION_PACKETS = 52, 1400, 7
LIVE_DRIVE = outages.SHARED / "drives" / "canmod-164"  # its IMU runs at 100 Hz
WARM_UP_SECONDS, LIVE_SECONDS = 5, 60


def stretches() -> list[Sensors]:
    """The middle of each drive that is long enough, with a fix each second."""
    found, length_us = [], STRETCH_SECONDS * 10**6
    for drive in outages.DRIVES:
        files = (file for sensor in SENSORS for file in drive.glob(f"{sensor}.parquet"))
        sensors = with_one_fix_a_second({file.stem: pl.read_parquet(file) for file in files})
        stamps = sensors["imu"]["time_us"]
        start_us = int(np.median(stamps)) // 60_000_000 * 60_000_000 - 120_000_000
        if stamps[0] <= start_us and start_us + length_us <= stamps[-1]:
            found.append(between(sensors, start_us, start_us + length_us))
    return found


def publish_bytes(folder: Path, link: Relay, settings: dict[str, Any]) -> None:
    drives, rows = [(sensors, json_lines(sensors)) for sensors in stretches()], []
    seconds = len(drives) * STRETCH_SECONDS
    for frame_seconds in (5, 10, 30, 60):
        link.passed.clear()
        link.connections = packed = 0
        for sensors, lines in drives:
            GatewayProcess(folder, frame_seconds=frame_seconds, **settings).finish(lines)
            packed += sum(map(len, reference_frames(sensors, frame_seconds * 10**6)))
        up = sum(size for is_up, size in link.passed if is_up)
        down = sum(size for is_up, size in link.passed if not is_up)
        segments = sum(math.ceil(size / SEGMENT_BYTES) for _, size in link.passed)
        headers = HEADER_BYTES * (2 * segments + CONNECTION_PACKETS * link.connections)
        total = up + down + headers
        rates = (f"{count / seconds:.0f}" for count in (packed, up, down, headers, total))
        monthly = total / seconds * 3600 * HOURS_A_MONTH / 1e6
        rows.append([f"{frame_seconds} s", *rates, f"**{monthly:.0f}**"])
    header = ["Frames of", "Frames alone", "Up, with HTTP and TLS", "Down", "TCP/IP, estimated"]
    publish(PAGE, "bytes", table([*header, "All", f"MB in {HOURS_A_MONTH} hours"], rows))


def cpu_seconds(run: GatewayProcess) -> float:
    return float(sum(psutil.Process(run.process.pid).cpu_times()[:2]))


def peak_megabytes(run: GatewayProcess) -> str:
    status = Path(f"/proc/{run.process.pid}/status").read_text()
    return f"{int(re.findall(r'VmHWM:(.*)kB', status)[0]) * 1024 / 1e6:.1f}"


def play_live(lines: list[tuple[int, str]], runs: list[GatewayProcess]) -> None:
    started = time.monotonic()
    for time_us, line in lines:
        time.sleep(max(0, started + (time_us - lines[0][0]) / 1e6 - time.monotonic()))
        for run in runs:
            run.write(line)


def publish_load(folder: Path, link: Relay, settings: dict[str, Any]) -> None:
    """Each gateway also loads the system's certificates, as one without `--ca-file` does."""
    system = ssl.get_default_verify_paths().cafile
    trusted = settings["ca_file"].read_text() + (Path(system).read_text() if system else "")
    (folder / "trusted.crt").write_text(trusted)
    settings = settings | {"ca_file": folder / "trusted.crt"}
    drive = {n: each for n, [each] in outages.recorded(LIVE_DRIVE).items()}
    lines = timed_lines(drive)
    warm_up, live = (
        [line for line in lines if start <= (line[0] - lines[0][0]) / 1e6 - 600 < end]
        for start, end in ((-WARM_UP_SECONDS, 0), (0, LIVE_SECONDS))
    )
    with ExitStack() as stack:
        cut = stack.enter_context(Relay(link.target[1]))
        cut.is_cut = True
        lost = settings | {"url": f"https://127.0.0.1:{cut.port}"}
        runs = [
            stack.enter_context(GatewayProcess(folder, **each, spool=folder / f"spool-{number}"))
            for number, each in enumerate((settings, lost, settings))
        ]
        play_live(warm_up, runs[:2])
        before = list(map(cpu_seconds, runs))
        play_live(live, runs[:2])
        runs[2].write("".join(line for _, line in lines))
        cases = {"Live, in coverage": LIVE_SECONDS, "Live, out of coverage": LIVE_SECONDS}
        cases["A whole drive piped in"] = (lines[-1][0] - lines[0][0]) / 1e6
        rows = [
            [case, f"{100 * (cpu_seconds(run) - earlier) / seconds:.2f}", peak_megabytes(run)]
            for (case, seconds), run, earlier in zip(cases.items(), runs, before, strict=True)
        ]
        assert spooled(folder / "spool-1"), runs[1].log
        runs[0].finish()
        runs[2].finish()
    header = [f"{len(live) / LIVE_SECONDS:.0f} lines a second", "% of a core", "Peak memory, MB"]
    publish(PAGE, "load", table(header, rows))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (
            LocalBroker(folder) as broker,
            Cluster(broker, folder) as cluster,
            link_to_ingest(cluster) as (link, settings),
        ):
            publish_bytes(folder, link, settings)
            publish_load(folder, link, settings)


if __name__ == "__main__":
    main()
