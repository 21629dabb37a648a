"""However it is installed, fleetfuse takes one name and works beside a user's own modules.

Each install goes into an environment of its own, which borrows the dependencies from this one.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.harness.browser import browsing
from tests.harness.cluster import require_kafka, tool, wait_until
from tests.harness.serving import Served, recent_drive

ROOT = Path(__file__).parents[2]
INNER = ("fusion", "schemas", "streams")
DATA_SUFFIXES = {".proto", ".css", ".html", ".js", ".xml", ".typed"}
SCRIPT = """
import fusion, schemas, streams
from fleetfuse import *
import fleetfuse

assert fusion.OWNER == schemas.OWNER == streams.OWNER == "the user"
assert load_settings(wheel_speed=False).filter_for("van") == FilterSettings(wheel_speed=False)
print(fleetfuse.__file__)
"""


def run(*command, cwd, **variables):
    """Both of its outputs. The checkout is not on its path."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def build(kind, source, out):
    """The file, and what the build said."""
    hook = f"from setuptools import build_meta; build_meta.build_{kind}({str(out)!r})"
    said = run(sys.executable, "-c", hook, cwd=source)
    (file,) = out.iterdir()
    return file, said


def install(folder, *what):
    """Gives the new environment's folder of programs."""
    venv.create(folder, symlinks=True)
    borrowed = "\n".join(path for path in sys.path if path.endswith("site-packages"))
    (next(folder.glob("lib/*/site-packages")) / "borrowed.pth").write_text(borrowed)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    pip = [folder / "bin/python", "-m", "pip", "install", "--ignore-installed", "--no-compile"]
    run(*pip, *offline, *what, cwd=folder)
    return folder / "bin"


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy, because a build leaves files behind."""
    copy = tmp_path_factory.mktemp("checkout")
    leftovers = shutil.ignore_patterns(
        ".*", "__pycache__", "*.egg-info", "build", "*-store", "*-data"
    )
    return shutil.copytree(ROOT, copy, ignore=leftovers, dirs_exist_ok=True)


@pytest.fixture(scope="module")
def built(checkout, tmp_path_factory):
    """The wheel, built from the sdist, and what the two builds said."""
    folder = tmp_path_factory.mktemp("built")
    sdist, first = build("sdist", checkout, folder / "sdist")
    with tarfile.open(sdist) as archive:
        archive.extractall(folder, filter="data")
    wheel, second = build("wheel", next(folder.glob("fleetfuse-*")), folder / "wheel")
    return wheel, first + second


@pytest.fixture(scope="module")
def from_wheel(built, tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"), built[0])


@pytest.fixture
def from_git(checkout, tmp_path):
    git = [tool("git"), "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    shutil.copy(ROOT / ".gitignore", checkout)
    for step in (["init"], ["add", "."], ["commit", "--no-verify", "--message=All"]):
        run(*git, *step, cwd=checkout)
    return install(tmp_path / "git", f"git+{checkout.as_uri()}")


@pytest.fixture
def editable(checkout, tmp_path):
    return install(tmp_path / "editable", "--editable", checkout)


@pytest.fixture
def app(tmp_path):
    """A user's folder, whose modules have the names of our top folders."""
    (folder := tmp_path / "app").mkdir()
    for name in INNER:
        (folder / f"{name}.py").write_text('OWNER = "the user"')
    (folder / "main.py").write_text(SCRIPT)
    return folder


def test_the_sdist_and_the_wheel_build_without_warnings(built):
    assert re.findall(r"(?im)^.*(?:warning|deprecat).*", built[1]) == []


def test_the_wheel_has_every_module_and_data_file_under_one_name(built, checkout):
    with zipfile.ZipFile(built[0]) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = [file for top in ("fleetfuse", *INNER) for file in (checkout / top).rglob("*.*")]
    paths = [file.relative_to(checkout).as_posix() for file in files if file.suffix != ".pyc"]

    assert names == {f"fleetfuse/{path.removeprefix('fleetfuse/')}" for path in paths}
    assert {Path(name).suffix for name in names} >= DATA_SUFFIXES


@pytest.mark.parametrize("way", ["from_wheel", "from_git", "editable"])
def test_a_script_beside_its_own_schemas_streams_and_fusion_uses_it(request, way, app, checkout):
    python = request.getfixturevalue(way) / "python"
    home = checkout if way == "editable" else python.parents[1]
    names = f"[name for name in {(*INNER, 'tests', 'benchmarks')} if find_spec(name)]"

    assert Path(run(python, "main.py", cwd=app).strip()).is_relative_to(home)
    elsewhere = f"from importlib.util import find_spec; print({names})"
    assert run(python, "-c", elsewhere, cwd=python.parent).strip() == "[]"


def test_the_help_imports_no_numba(from_wheel, app):
    said = run(from_wheel / "fleetfuse", "--help", cwd=app, PYTHONPROFILEIMPORTTIME="1")
    imported = re.findall(r"(?m)^import time:.*\| +(\w+)", said)

    assert "backfill" in said
    assert "typer" in imported
    assert "numba" not in imported


def test_importing_every_public_name_creates_no_folder(from_wheel, tmp_path):
    places = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    places["FLEETFUSE_CACHE_DIR"] = str(tmp_path / "cache")
    run(from_wheel / "python", "-c", "from fleetfuse import *", cwd=tmp_path, **places)

    assert list(tmp_path.iterdir()) == []


@pytest.mark.soak
def test_the_images_build_step_compiles_all_that_an_installed_filter_needs(from_wheel, app):
    step = re.search(r'python -c "(.*)"', (ROOT / "deploy/Dockerfile").read_text())[1]
    cache = {"FLEETFUSE_CACHE_DIR": str(app / "cache")}
    run(from_wheel / "python", "-c", step, cwd=app, **cache)
    compiled = set(app.glob("cache/**/*.nbc"))

    program = from_wheel / "fleetfuse"
    run(program, "simulate", "--vehicles=1", "--seconds=60", "--out=drive", cwd=app, **cache)
    run(program, "fuse", "drive", "--smooth", "--out=track.parquet", cwd=app, **cache)
    assert compiled
    assert set(app.glob("cache/**/*.nbc")) == compiled


@pytest.mark.soak
def test_serve_shows_a_pushed_drive_in_a_browser_and_keeps_it_aligned(from_wheel, app):
    require_kafka()
    drive, folder = recent_drive(), app / "data"
    options = {"command": [from_wheel / "fleetfuse"], "cwd": app}
    options["env"] = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def expect_on_the_page(server, page, second):
        position = server.position_at("phone", drive, second)
        expect(page.locator("#facts")).to_contain_text("fused", timeout=30_000)
        assert position["yaw"] is not None
        truth = drive.truth[drive.truth["time_us"].searchsorted(position["time_us"])]
        assert abs((position["yaw"] - truth["yaw"] + 180) % 360 - 180) < 5

        def shows_it():
            newest = server.vehicles()["phone"]
            return f"{newest['lat']:.5f}, {newest['lon']:.5f}" in page.inner_text("#facts")

        wait_until(shows_it, "the page")
        return position["lat"], position["lon"]

    with browsing() as page:
        with Served(folder, **options) as server:
            page.goto(server.map_url)
            server.push("phone", drive, 0, 100, "sensorlogger", seconds=1)
            page.locator("#vehicles button").click()
            places = [expect_on_the_page(server, page, 100)]
            for second in range(100, 120, 5):
                server.push("phone", drive, second, second + 5, "sensorlogger", seconds=1)
                places.append(expect_on_the_page(server, page, second + 5))
            page.screenshot(path=app / "before.png")
            server.stop(signal.SIGINT)
        with Served(folder, **options) as server:
            page.goto(server.map_url)
            page.locator("#vehicles button").click()
            expect_on_the_page(server, page, 120)
            server.push("phone", drive, 120, 124, "sensorlogger", seconds=1)  # too few to align
            places.append(expect_on_the_page(server, page, 124))
            page.screenshot(path=app / "after.png")
            server.stop()
    assert len(set(places)) == len(places)
