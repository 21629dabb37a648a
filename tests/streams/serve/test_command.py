"""What `fleetfuse serve` prints, asks for and refuses."""

import json
import re
import socket

import pytest

from tests.harness.cluster import fleetfuse
from tests.harness.serving import Served, status_of, without_java

SECRETS = {
    "FLEETFUSE_INGEST_SECRET": "an-ingest-secret!",
    "FLEETFUSE_MAP_TOKEN": "a-long-map-token-1",
}
FIX = json.dumps({"time_us": 1_735_725_600_000_000, "lat": 48.1, "lon": 11.5}).encode()


def test_tokens_are_asked_for_and_revoked_but_reach_no_log_and_the_folder_is_served_once(tmp_path):
    folder, environment = tmp_path / "fleet data", without_java() | SECRETS
    with Served(folder, "--vehicle=van 7", env=environment) as server:
        kept = (folder / "phone.txt").read_text()
        traccar = re.search(r"Server URL: +(\S+)", kept)[1]
        token, route = traccar.partition("token=")[2], f"{server.url}/v1/vehicles/van%207/gnss"

        assert status_of(f"{traccar}&id=van+7&timestamp=1735725601&lat=48.1&lon=11.5") == 200
        assert (status_of(route, FIX), status_of(route, FIX, token)) == (401, 200)
        assert status_of(f"{server.map_url}api/vehicles") == 401

        revoke = ("token", "van 7", "--revoke", "--config", folder / "serve.toml")
        renewed = fleetfuse(*revoke, env=environment).stdout.strip()
        assert (status_of(route, FIX, token), status_of(route, FIX, renewed)) == (401, 200)

        second = fleetfuse("serve", "--data-dir", folder, check=False)
        assert second.returncode == 1
        assert f"another fleetfuse serve (process {server.process.pid})" in second.stderr
        server.stop()

    assert not [secret for secret in (token, *SECRETS.values()) if secret in server.said()]
    assert "phone.txt" in server.said()
    assert SECRETS["FLEETFUSE_INGEST_SECRET"] not in (folder / "serve.toml").read_text()


@pytest.mark.soak
@pytest.mark.parametrize("flag", ["--port", "--map-port", "--metrics-port", "--kafka-port"])
def test_a_chosen_port_that_is_taken_is_named_with_its_flag(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port, free = taken.getsockname()[1], ("--port=0", "--map-port=0")
        done = fleetfuse("serve", "--data-dir", tmp_path, *free, flag, port, check=False)

    assert done.returncode == 1
    assert f"port {port} of 127.0.0.1 is taken; choose another {flag}" in done.stderr
