"""`fleetfuse serve` as a process, and drives pushed to it."""

import json
import os
import re
import signal
import subprocess
import time
import urllib.error
import urllib.request

import numpy as np

from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import frames, messages
from fleetfuse.schemas.tables import INPUTS
from tests.harness import phones
from tests.harness.cluster import COMMAND, fetch, wait_until

FORMATS = ("frames", "json", "sensorlogger")
FREE_PORTS = ("--map-port=0", "--metrics-port=0")
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def without_java():
    return {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {"PATH": ""}


def recent_drive(seed=3, seconds=200):
    """One that has just ended, with an IMU of 20 Hz."""
    start_us = (int(time.time()) - seconds) * 1_000_000
    return simulate_drive(seed, seconds, start_us=start_us, imu_hz=20, tunnels=False, speed_hz=0)


def between(drive, start, end):
    """The samples of these seconds of a drive."""
    low_us, high_us = drive.truth["time_us"][0] + np.array([start, end]) * 1_000_000
    held = {sensor: drive.samples[sensor] for sensor in ("imu", "gnss")}
    return {s: x[(x["time_us"] >= low_us) & (x["time_us"] < high_us)] for s, x in held.items()}


def requests_for(vehicle_id, sensors, form):
    if form == "sensorlogger":
        payload = phones.readings(sensors["imu"], sensors["gnss"], "android")
        return [(f"/v1/sensorlogger?id={vehicle_id}", phones.push(payload))]
    if form == "frames":
        return [(f"/v1/vehicles/{vehicle_id}/frames", frames.encode(sensors))]
    return [
        (f"/v1/vehicles/{vehicle_id}/{sensor}", messages.encode(INPUTS[sensor], samples, form))
        for sensor, samples in sensors.items()
    ]


def status_of(url, body=None, token=""):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with OPENER.open(urllib.request.Request(url, body, headers), timeout=20) as answer:
            return answer.status
    except urllib.error.HTTPError as refusal:
        return refusal.code


class Served:
    """A context manager that waits for `ready`. The first run on a folder takes a free port."""

    def __init__(self, folder, *flags, command=COMMAND, **options):
        self.store, self.log = folder / "store", folder.with_suffix(".log")
        port = [] if (folder / "ingest-port").exists() else ["--port=0"]
        line = [*command, "serve", f"--data-dir={folder}", *FREE_PORTS, *port, *flags]
        with self.log.open("w") as output:
            self.process = subprocess.Popen(line, stdout=output, stderr=output, **options)

    def __enter__(self):
        try:
            self.wait_for("is ready")
        except BaseException:
            self.__exit__()
            raise
        self.url = re.search(r"Push URL: +(\S+)/v1/", self.said())[1]
        self.map_url = re.search(r"The map is at (\S+/)", self.said())[1]
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def said(self):
        return self.log.read_text()

    def wait_for(self, words):
        wait_until(lambda: words in self.said() or self.process.poll() is not None, words, 400)
        assert words in self.said(), self.said()

    def push(self, vehicle_id, drive, start, end, form="frames", seconds=5):
        for at in range(start, end, seconds):
            sensors = between(drive, at, min(at + seconds, end))
            for route, body in requests_for(vehicle_id, sensors, form):
                assert status_of(self.url + route, body) == 200

    def vehicles(self):
        features = json.loads(fetch(f"{self.map_url}api/vehicles"))["features"]
        return {feature["id"]: feature["properties"] for feature in features}

    def position_at(self, vehicle_id, drive, second):
        """The position, once it is within 3 s of this second of the drive."""
        least_us = drive.truth["time_us"][0] + (second - 3) * 1_000_000

        def current():
            position = self.vehicles().get(vehicle_id)
            return position and position["time_us"] >= least_us and position

        return wait_until(current, f"{vehicle_id} to reach second {second}", 60)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(90) == (-number if number == signal.SIGKILL else 0), self.said()
        assert "Traceback" not in self.said(), self.said()
