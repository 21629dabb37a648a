"""The examples in the docs run, and the links between pages lead somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fleetfuse
from tests.cluster import tool
from tests.stores import read

ROOT = Path(__file__).parents[1]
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
