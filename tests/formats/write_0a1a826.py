"""How `release-0a1a826.tar.xz` was written. It runs only on that release, and uses its names.

    PYTHONPATH=CHECKOUT_OF_0a1a826 python tests/formats/write_0a1a826.py FILE.tar.xz

The archive holds a store and a tracker cut off in mid-drive, the data that came next, and in
`expected/` what the release itself made of that data.
"""

import itertools
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import polars as pl
from streams.gateway import Network, schedule

import fleetfuse
from fusion.simulator.drive import START_US, simulate_drive
from fusion.simulator.faults import with_fault
from fusion.simulator.satellites import simulate_ranges
from schemas.tables import INPUTS
from streams.worker.loopback import Loopback
from tests.schemas.devices import nmea

FIRST_US = START_US - 45_000_000  # so that the hour, and with it a past state, comes at 45 s
CUT, END = 60, 85  # s after that
SETTINGS = """output_period_ms = 1000
[vehicles.tight]
coupling = "tight"
"""
ACCEL_SCALE, ACCEL_OFFSET = 1.2, 2.0  # of the tracker's IMU, which its calibration file undoes


class Unconfirmed(Loopback):
    def _deliver(self):
        """Kafka confirms nothing, so every alert and refused message stays in the outbox."""


def drive(seconds=END, imu_hz=10):
    """It does not stop, so a state that is restored wrongly soon shows in the track."""
    options = {"imu_hz": imu_hz, "speed_hz": 1, "start_us": FIRST_US, "tunnels": False}
    return simulate_drive((9, 6), seconds, **options)


def displaced(samples):
    """An alert that is open at the cut, and clears before the end."""
    start_us = FIRST_US + (CUT - 22) * 10**6
    return with_fault(samples, "displaced-fixes", start_us, np.random.default_rng(0))


def sent(name, samples, arrival=lambda second, sensor: second):
    """Second of arrival, sensor, vehicle and value of each message."""
    return [
        (arrival(message.due_us / 1e6, message.sensor), message.sensor, name, value)
        for message in schedule([(name, {s: [each] for s, each in samples.items()})], Network())
        for value in [message.value("protobuf")]
    ]


def imu_first(second, sensor):
    """Live for 45 s until the cut, and then a backlog whose IMU comes before the cut."""
    if second < 45:
        return second + CUT - 46
    return CUT - (1 if sensor == "imu" else 0) + (second - 45) / 100


def as_nmea(fixes):
    """Each message ends within its fix's second sentence."""
    columns = ["time_us", "lat", "lon", "height", "vel_north", "vel_east"]
    rest = b""
    for fix in fixes[columns].tolist():
        text = nmea(*fix)
        yield (fix[0] - FIRST_US) / 1e6, "gnss", "nmea", rest + text[:-30]
        rest = text[-30:]


def traffic():
    usual = drive()
    ranges = simulate_ranges(usual.truth[::10])
    messages = [
        *sent("alerting", displaced(usual.samples)),
        *sent("tight", usual.samples | {"ranges": ranges}),
        *sent("nmea", {sensor: usual.samples[sensor] for sensor in ("imu", "speed")}),
        *as_nmea(usual.samples["gnss"]),
        *sent("backlog", drive(95, imu_hz=20).samples, imu_first),
        *sent("evicted", drive(65).samples, lambda s, _: s - 45 + (CUT if s >= 45 else 0)),
        (CUT - 2, "gnss", "garbled", b'{"time_us": 1'),
    ]
    resent = [m for m in messages if m[2] in ("alerting", "tight") and 40 <= m[0] < 42]
    return sorted(messages + [(CUT + 1, *m[1:]) for m in resent], key=lambda m: m[0])


def command(*arguments):
    line = [sys.executable, "-m", "fleetfuse", *arguments]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout


def start(kind, store, **settings):
    return kind(fleetfuse.load_settings("fleet.toml", store=store, **settings))


def write_store():
    Path("fleet.toml").write_text(SETTINGS)
    rows = [(FIRST_US // 1000 + round(s * 1000), *rest) for s, *rest in traffic()]
    messages = pl.DataFrame(rows, ["time_ms", "sensor", "vehicle_id", "value"], orient="row")
    cut_ms = FIRST_US // 1000 + CUT * 1000
    after = messages.filter(pl.col("time_ms") >= cut_ms)
    after.write_parquet("messages.parquet", compression="uncompressed")

    broker = start(Unconfirmed, "store", checkpoint_seconds=1e6, idle_seconds=11)
    lane = broker.worker.lanes[0]
    for time_ms, sensor, name, value in messages.filter(pl.col("time_ms") < cut_ms).rows():
        broker.append(sensor, name.encode(), value, time_ms)
    broker.run_until(cut_ms - 1)
    for _ in range(5):  # enough commits to evict a vehicle
        time.sleep(1.1)
        broker.run_until(cut_ms - 1)
        broker.worker._start_commit(lane)
        broker.worker.wait_for_commits()
    broker.close(flush=False)
    for name in ("alerting", "evicted"):
        shown = command("vehicle", "show", name, "--store", "store")
        Path(f"expected/{name}.json").write_bytes(shown)

    shutil.copytree("store", "later")
    broker = start(Loopback, "later")
    for time_ms, sensor, name, value in after.rows():
        broker.append(sensor, name.encode(), value, time_ms)
    broker.run_until(time_ms)
    broker.close()
    for table in ("solutions", "alerts", "raw/gnss"):
        files = Path("later", table).rglob("*.parquet")
        new = [file for file in files if not Path("store", file.relative_to("later")).exists()]
        rows = pl.read_parquet(new, hive_partitioning=False)
        rows.write_parquet(f"expected/{Path(table).name}.parquet")
    shutil.rmtree("later")


def write_calibration():
    faces = list(itertools.product("xyz", ("up", "down")))
    truth = 9.80665 * np.kron(np.eye(3), [[1], [-1]])
    columns = [f"accel_{axis} [m/s2]" for axis in "xyz"]
    poses = pl.DataFrame(truth * ACCEL_SCALE + ACCEL_OFFSET, columns, orient="row")
    poses = poses.with_columns(pose=pl.Series(map("_".join, faces)))
    poses[np.repeat(np.arange(6), 100)].write_csv("poses.csv")
    command("calibrate", "poses.csv", "--rate=10", "--vehicle=van", "--out=calibration.toml")
    Path("poses.csv").unlink()


def write_tracker():
    """Its alert is open, and has not been read."""
    samples = displaced(drive().samples)
    for axis in "xyz":
        samples["imu"][f"accel_{axis}"] *= ACCEL_SCALE
        samples["imu"][f"accel_{axis}"] += ACCEL_OFFSET
    settings = fleetfuse.load_settings("calibration.toml", lever_arm=(0, 0, -1)).filter_for("van")

    def between(first, last):
        seconds = {s: (each["time_us"] - FIRST_US) / 1e6 for s, each in samples.items()}
        kept = {s: samples[s][(first <= at) & (at < last)] for s, at in seconds.items()}
        return {s: pl.DataFrame(INPUTS[s].of_vehicle("van", each)) for s, each in kept.items()}

    tracker = fleetfuse.Tracker("van", settings)
    for second in range(CUT):
        tracker.feed(**between(second, second + 1))
    Path("tracker").write_bytes(tracker.save())
    rest = between(CUT, END)
    for sensor, frame in rest.items():
        frame.write_parquet(f"input/{sensor}.parquet")
    tracker = fleetfuse.Tracker.restore(tracker.save(), settings)
    pl.concat([tracker.feed(**rest), tracker.flush()]).write_parquet("expected/tracker.parquet")
    tracker.alerts().write_parquet("expected/tracker-alerts.parquet")


if __name__ == "__main__":
    with (
        tarfile.open(sys.argv[1], "x:xz") as archive,
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
    ):
        Path("expected").mkdir()
        Path("input").mkdir()
        write_calibration()
        write_store()
        write_tracker()
        nobody = {"uid": 0, "gid": 0, "uname": "", "gname": "", "mtime": 0}
        archive.add(".", filter=lambda member: member.replace(**nobody, deep=False))
