import json
import re

import pytest

from benchmarks.outages import SHARED
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.streams.simulation import fleet
from tests.harness.browser import HTML_ID, browsing
from tests.harness.cluster import fleetfuse
from tests.harness.driving import drive_with_fault, town
from tests.harness.fleets import drives, gateway_messages
from tests.harness.loopback import play_messages, start_worker
from tests.harness.recorded import needs_drives


def read_in_browser(path):
    with browsing(width=390) as page:
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        return page.inner_text("h1"), page.inner_text("ul"), page.locator("svg").count()


@needs_drives
@pytest.mark.slow
@pytest.mark.soak
def test_the_real_outage_and_the_real_clock_offset_are_among_the_findings(tmp_path):
    city = fleetfuse(
        "report", SHARED / "drives/stuttgart-city", "--out", tmp_path / "a.html"
    ).stdout
    tokyo = fleetfuse("report", SHARED / "drives/tokyo-0412", "--out", tmp_path / "b.html").stdout

    assert "for 53 s" in city
    assert "for 53 s" in (tmp_path / "a.html").read_text()
    assert 0.65 < float(re.search(r"IMU's clock is ([\d.]+) s behind", tokyo)[1]) < 0.9


def test_a_vehicle_in_a_store_is_reported_with_its_alert_and_its_id_as_text(tmp_path):
    play_messages(
        broker := start_worker(tmp_path / "store"),
        gateway_messages({HTML_ID: drive_with_fault(150, at=70), "b": drives(2, 20)["v1"]}),
    )
    broker.close()
    command = ["report", tmp_path / "store", "--out", tmp_path / "report.html"]

    assert "choose a --vehicle" in fleetfuse(*command, check=False).stderr
    assert "no vehicle 'c'" in fleetfuse(*command, "--vehicle", "c", check=False).stderr
    fleetfuse(*command, "--vehicle", HTML_ID)

    title, findings, charts = read_in_browser(tmp_path / "report.html")
    assert (title, charts) == (HTML_ID, 5)
    assert findings.startswith("At 10:01:1")


@pytest.mark.parametrize(("removed", "words"), [("imu", "no IMU data"), ("speed", "never aligned")])
def test_a_drive_that_never_aligns_says_why(tmp_path, removed, words):
    fleet.write_fleet([("v", drives(2, 4)["v1"])], tmp_path)
    (tmp_path / f"{removed}.parquet").unlink()

    assert words in fleetfuse("report", tmp_path, "--out", tmp_path / "report.html").stdout


def test_the_report_and_vehicle_show_say_what_would_help(tmp_path):
    drive = simulate_drive(1, 260, route=town(laps=5), imu_hz=20)
    drive.samples["gnss"] = drive.samples["gnss"][::10]
    play_messages(broker := start_worker(tmp_path / "store"), gateway_messages({"v": drive}))
    broker.close()

    shown = json.loads(fleetfuse("vehicle", "show", "v", "--store", tmp_path / "store").stdout)
    said = fleetfuse("report", tmp_path / "store", "--out", tmp_path / "report.html").stdout

    assert "Send one a second" in shown["advice"]
    assert shown["advice"] in " ".join(said.split())
