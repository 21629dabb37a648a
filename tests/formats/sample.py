"""Writes a small store in today's format: `python -m tests.formats.sample FILE.tar.xz`.

Run it once for each new format version, and never over an old one. The store is cut off in
mid-drive, and the rest of the drive is saved with it, so it owes nothing to a later simulator.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import fleetfuse as api
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas.tables import INPUTS
from fleetfuse.streams.simulation.fleet import write_fleet
from tests.harness.cluster import fleetfuse
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import play_messages, split_at, start_worker

CUT_SECONDS = 70


def write(folder):
    driving = simulate_drive((9, 1), 100, imu_hz=10, speed_hz=1)
    drives = {"driving": driving, "parked": simulate_drive((9, 2), 45, imu_hz=10, speed_hz=1)}
    write_fleet([("driving", driving)], folder / "input")
    broker = start_worker(folder / "store", idle_seconds=11, silent_seconds=11)
    play_messages(broker, split_at(gateway_messages(drives), CUT_SECONDS)[0], commit_every=80)
    broker.close(flush=False)
    fleetfuse("backfill", "--store", folder / "store", "--name", "old", "--vehicle", "parked")
    manifest = folder / "store/backfills/old/manifest.json"
    manifest.write_text(manifest.read_text().replace(f"{folder}/", ""))

    tracker, cut_us = api.Tracker("driving"), START_US + CUT_SECONDS * 10**6
    for end_us in range(START_US, cut_us + 1, 10**6):
        for sensor, samples in driving.samples.items():
            second = samples[(samples["time_us"] - end_us) // 10**6 == -1]
            tracker.feed(**{sensor: INPUTS[sensor].of_vehicle("driving", second)})
    (folder / "tracker").write_bytes(tracker.save())


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "x:xz") as archive:
        write(Path(scratch))
        archive.add(scratch, ".", filter=anonymous)
