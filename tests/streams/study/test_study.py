import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from benchmarks.outages import DRIVES
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.study.scenario import Sky, Stretch, build_scenario
from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli import app
from fleetfuse.streams.simulation import fleet
from fleetfuse.streams.study.architectures import ARCHITECTURES
from fleetfuse.streams.study.plan import Plan, chosen_architectures, chosen_grades, recorded_route
from fleetfuse.streams.study.run import run_study
from fleetfuse.streams.study.trial import Trial
from tests.harness.browser import HTML_ID, browsing
from tests.harness.cluster import COMMAND
from tests.harness.driving import rms, town
from tests.harness.recorded import needs_drives


def study(*arguments):
    app(["study", *map(str, arguments)], standalone_mode=False)


def write_drive(folder, seconds):
    """Fixes only, and with no id but the folder's name."""
    fleet.write_fleet([("v", simulate_drive(1, seconds, route=town(), imu_hz=1))], folder)
    fixes = pl.read_parquet(folder / "gnss.parquet").drop("vehicle_id")
    for file in folder.iterdir():
        file.unlink()
    fixes.write_parquet(folder / "gnss.parquet")
    return folder


@pytest.mark.slow
def test_every_architecture_follows_the_truth_under_open_sky():
    scenario = build_scenario(1, stretches=[Stretch(Sky.OPEN, 0, 30)])
    trial = Trial(scenario, chosen_grades(["consumer,tactical"]), 1)

    for each in ARCHITECTURES:
        errors = each.run(trial) - scenario.position[::50, None]
        assert errors.shape == (31, 2, 3), each.name
        least, most = (0.001, 0.05) if each.name == "carrier" else (0.02, 2.5)
        assert least < rms(errors[15:]) < most, each.name
        assert each.rival in {None, *(other.name for other in ARCHITECTURES)}


@pytest.mark.slow
def test_the_page_of_a_recorded_drive_answers_first_and_fits_a_phone(tmp_path, capsys):
    drive, out = write_drive(tmp_path / HTML_ID, 110), tmp_path / "page.html"
    chosen = ["--grade", "consumer,tactical", "--architecture", "receiver,loose"]

    study(drive, *chosen, "--runs", 1, "--out", out)

    printed = capsys.readouterr().out
    with browsing(width=390) as page:
        page.goto(out.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert f"simulated: 1 run on a route shaped like {HTML_ID}" in page.inner_text(".summary")
        assert page.inner_text(".baseline") in printed
        gains = page.locator("li.gain").all_inner_texts()
        tunnel = page.locator("section", has_text="Tunnel").first.locator("tr").all_inner_texts()
    alone, fused = (row.split()[1] for row in tunnel if row.startswith(("receiver", "loose")))
    assert f"from {alone} to {fused} m in the tunnel" in gains[-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--grade", "consumer,golden"], "'golden' is unknown; choose from consumer, industrial"),
        (["--architecture", ""], "'' is unknown; choose from receiver, loose"),
        (["--out", "page.pdf"], "end the name of a page with .html"),
        (["--vehicle", "v"], "give that drive's folder too"),
        (["nowhere"], "nowhere: no such file or folder"),
        (["short"], "short: its fixes give no route, since it moves for"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    write_drive(tmp_path / "short", 20)

    with pytest.raises(InputError, match=words):
        study(*arguments)

    assert [path.name for path in tmp_path.iterdir()] == ["short"]


def test_the_other_commands_import_none_of_the_study():
    code = "import sys, fleetfuse.streams.cli; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()

    assert [name for name in modules if "study" in name] == ["fleetfuse.streams.cli.study"]


@needs_drives
@pytest.mark.soak
@pytest.mark.parametrize("drive", DRIVES, ids=lambda drive: drive.name)
def test_each_recorded_drive_gives_a_route_that_the_filters_can_follow(drive):
    route, _ = recorded_route(str(drive), None, print)
    names = ["loose", "tight", "closed-loop"]

    found = run_study(Plan(1, 2, chosen_grades(["consumer"]), chosen_architectures(names), route))

    assert np.mean(found.scenario.motion.speed) > 3
    assert max(found.rms(each, Sky.OPEN)[0] for each in names) < 2


@pytest.mark.soak
def test_the_default_study_gives_the_same_page_when_it_must_compile(tmp_path):
    def page(name):
        environment = os.environ | {"FLEETFUSE_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([*COMMAND, "study", "--out", tmp_path / name], env=environment, check=True)
        return (tmp_path / name).read_text()

    assert page("cold.html") == page("warm.html")
