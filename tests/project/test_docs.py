"""The examples in the docs run, and the links between pages lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import polars as pl
import pytest

import fleetfuse
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import COMMAND, fetch, tool, wait_until
from tests.harness.cluster import fleetfuse as run_command
from tests.harness.devices import nmea
from tests.harness.serving import Served, without_java
from tests.harness.stores import read

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_the_gateway_examples_reach_the_store(cluster):
    tool("kcat")
    for interpreter, language in ((sys.executable, "python"), ("sh", "sh")):
        command = [interpreter, "-c", example("gateways.md", language)]
        subprocess.run(command, env=cluster.environment, check=True, timeout=60)
    cluster.drain()

    assert read(cluster.store, "raw/imu").height == 100
    assert read(cluster.store, "raw/gnss")["lat"].to_list() == [52.516, 48.137]
    positions = {json.loads(record.value)["vehicle_id"] for record in cluster.consume("positions")}
    assert positions == {"bus-2", "van-7"}


def test_the_readmes_commands_run(cluster, tmp_path):
    block = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    block = block.replace("kafka:9092", cluster.settings.bootstrap_servers)
    block = block.replace("s3://bucket/fleet", str(cluster.store))
    drive = simulate_drive(1, 60, speed_hz=0)
    imu = pl.DataFrame(drive.samples["imu"])
    imu.rename(lambda name: name + {"a": " [m/s2]", "g": " [rad/s]"}.get(name[0], "")).write_csv(
        tmp_path / "imu.csv"
    )
    fixes = drive.samples["gnss"][["time_us", "lat", "lon", "height", "vel_north", "vel_east"]]
    (tmp_path / "receiver.nmea").write_bytes(b"".join(nmea(*fix) for fix in fixes.tolist()))

    for program, name, *arguments in filter(
        None, (shlex.split(line, comments=True) for line in block.splitlines())
    ):
        assert program == "fleetfuse"
        if name == "run":
            cluster.command("send", tmp_path / "drive")
            arguments += ["--until-idle", 1, "--metrics-port", 0]
        if name == "map":
            check_the_map_serves(cluster, arguments)
        else:
            cluster.command(name, *arguments, cwd=tmp_path)

    track = pl.read_parquet(tmp_path / "track.parquet")
    assert track["status"][-1] == "fused"
    assert "<html" in (tmp_path / "drive.html").read_text()
    assert read(cluster.store, "solutions").equals(track)
    assert read(cluster.store, "backfills/smoothed/solutions").height == track.height


def check_the_map_serves(cluster, arguments):
    port = free_port()
    command = [*COMMAND, "map", *arguments, f"--port={port}"]

    def shows_the_vehicle():
        with suppress(OSError):
            return "drive" in fetch(f"http://127.0.0.1:{port}/api/vehicles")

    with subprocess.Popen(command, env=cluster.environment) as process:
        try:
            wait_until(shows_the_vehicle, "the map")
        finally:
            process.terminate()


@pytest.mark.soak
def test_the_commands_for_a_phone_run(tmp_path):
    """On loopback, where only a secret from the environment makes ingest ask for tokens."""
    blocks = re.findall(
        r"```sh\n(fleetfuse (?:serve|token).*?)```", "".join(map(Path.read_text, PAGES)), re.S
    )
    lines = "".join(blocks).replace("0.0.0.0", "127.0.0.1").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines]
    environment = without_java() | {"FLEETFUSE_INGEST_SECRET": "s" * 16}
    starts = [flags for name, *flags in commands if name == "serve"]
    tokens = [command for command in commands if "fleet/serve.toml" in command]

    assert len(starts) == len(tokens) == 2
    for flags in starts:
        with Served(tmp_path / "fleet", *flags, env=environment, cwd=tmp_path) as server:
            server.stop()
    printed = {run_command(*command, env=environment, cwd=tmp_path).stdout for command in tokens}
    assert len(printed) == 2


def test_the_tracker_example_runs(capsys):
    exec(example("python.md", "python"), {})
    status, rows = capsys.readouterr().out.split()
    assert status == "gnss_only"
    assert int(rows) > 0


def test_the_settings_example_loads(tmp_path):
    (tmp_path / "fleet.toml").write_text(example("settings.md", "toml"))
    settings = fleetfuse.load_settings(tmp_path / "fleet.toml")
    assert settings.filter_for("lorry-3").lever_arm == (0.0, 0.0, -2.1)
    assert not settings.filter_for("van-7").wheel_speed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    assert "-->\n<!-- end -->" not in text
