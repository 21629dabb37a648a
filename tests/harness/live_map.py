"""The live map's server, and positions to show on it."""

import json
import subprocess
from contextlib import contextmanager

from tests.harness.cluster import COMMAND


@contextmanager
def serving_map(cluster, *flags, **variables):
    """Run `fleetfuse map`, and give its address and process."""
    command = [*COMMAND, "map", "--port", "0", *map(str, flags)]
    with subprocess.Popen(
        command, env=cluster.environment | variables, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().split()[-1], server
        finally:
            server.terminate()
        assert server.wait(20) == 0


def position_message(vehicle_id, lat, lon, **more):
    """A live position, as `Cluster.produce` takes it."""
    still = dict.fromkeys(
        ["height", "vel_north", "vel_east", "vel_down", "roll", "pitch", "yaw", "gnss_age"], 0
    )
    sure = {
        "horizontal_sigma": 2,
        "vertical_sigma": 3,
        "status": "fused",
        "time": "2025-01-01T00:00:00Z",
        "time_us": 1,
    }
    value = {"vehicle_id": vehicle_id, "lat": lat, "lon": lon, **still, **sure, **more}
    return "positions", vehicle_id.encode(), json.dumps(value).encode()
