"""Whatever takes a store does the same on disk and on S3."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch
from urllib.parse import quote

import polars as pl
import pytest
import typer
from distributed import LocalCluster
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse.schemas.errors import Refusal
from fleetfuse.streams.cli import app
from fleetfuse.streams.ingest.tokens import Tokens, token_for
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.web import history
from tests.harness.cluster import COMMAND, fetch
from tests.harness.ingest import SECRET
from tests.harness.stores import KEY, assert_store_is_exact, fused, read

# What a URL, a glob or a header would each take for syntax.
ODD_PREFIX = "a fleet/ü+@=&*[1]#?%41"


@dataclass
class Place:
    """A store, and all that a case needs to work on it."""

    location: str
    on_disk: object  # gives the store's present files as a folder
    cli: object
    request: pytest.FixtureRequest
    written: Path
    fleet: dict
    out: Path

    def run(self, *arguments, **options):
        return self.cli(*arguments, "--store", self.location, **options)

    def backfill(self, *flags):
        self.run("backfill", "--name", "b", "--processes", 1, *flags)

    def cluster(self):
        cluster = self.request.getfixturevalue("cluster")
        cluster.environment |= {k: v for k, v in os.environ.items() if k.startswith("AWS_")}
        cluster.environment["FLEETFUSE_STORE"] = self.location
        return cluster

    def assert_backfill_is(self, expected):
        assert_frame_equal(
            read(self.on_disk(), "backfills/b/solutions"), expected, check_exact=True
        )


def run(place):
    cluster = place.cluster()
    cluster.send(place.fleet)
    cluster.drain()
    assert_store_is_exact(place.on_disk(), place.fleet)


def demo(place):
    flags = "demo", "--seconds", 5, "--pace", 100, "--vehicles", 1
    without_java = place.request.getfixturevalue("monkeypatch")
    without_java.setenv("PATH", "")
    without_java.delenv("JAVA_HOME", raising=False)
    if place.location.startswith("s3://"):
        assert "needs a folder of its own" in place.run(*flags, status=2)
        assert not list(place.on_disk().glob("*"))
    else:
        place.run(*flags)
        assert read(place.on_disk()).height > 30


def backfill(place):
    place.backfill()
    place.assert_backfill_is(fused(place.fleet))


def backfill_late(place):
    place.backfill("--late")
    assert set(read(place.on_disk(), "backfills/b/solutions")["vehicle_id"]) == {"v2"}
    assert "No late data" in place.run("backfill", "--late")


def backfill_smooth(place):
    place.backfill("--smooth", "--vehicle", "v1")
    smooth = read(place.on_disk(), "backfills/b/solutions")
    live = read(place.written).filter(vehicle_id="v1")
    assert_frame_equal(smooth.select(KEY), live.select(KEY))
    assert smooth["horizontal_sigma"].mean() < live["horizontal_sigma"].mean()


def backfill_on_dask(place):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as dask:
        place.backfill("--scheduler", dask.scheduler_address)
    place.assert_backfill_is(fused(place.fleet))


def export(place):
    place.run("export", "--out", place.out / "track.parquet")
    exported = pl.read_parquet(place.out / "track.parquet").drop("source")
    assert_frame_equal(exported, read(place.written), check_exact=True)


def best_track(place):
    expected = read(place.written).filter(vehicle_id="v2")[100:]
    track = api.best_track(place.location, vehicles="v2", start=expected["time"][0])
    assert_frame_equal(track.collect().drop("source").sort(KEY), expected, check_exact=True)
    assert track.select(pl.len()).collect().item() == expected.height
    assert api.best_track(place.location).head(3).select("lat").collect().shape == (3, 1)


def compare(place):
    place.backfill()
    header, worst, unmoved = [
        line.split() for line in place.run("compare", "--name", "b").splitlines()[1:4]
    ]
    assert (header[-1], worst[0], unmoved[0], unmoved[-1]) == ("worst_m", "v2", "v1", "0.00")
    assert float(worst[-1]) > 0


def compact(place):
    place.run("compact")
    after = place.on_disk()
    assert list(after.glob("solutions/**/merged-*"))
    for table in ("solutions", "raw/imu", "raw/gnss"):
        assert_frame_equal(read(after, table), read(place.written, table), check_exact=True)


def report(place):
    place.cli("report", place.location, "--vehicle", "v1", "--out", place.out / "v1.html")
    assert "v1" in (place.out / "v1.html").read_text()


def vehicle_show(place):
    assert json.loads(place.run("vehicle", "show", "v1"))["where"] == "partition 0"


def vehicle_reset(place):
    place.run("vehicle", "reset", "v1")
    assert json.loads(place.run("vehicle", "show", "v1"))["reset_pending"]


def vehicle_forget(place):
    assert "Erased" in place.run("vehicle", "forget", "v2")
    after = place.on_disk()
    assert {v for p in after.rglob("*.parquet") for v in pl.read_parquet(p)["vehicle_id"]} == {"v1"}
    assert_frame_equal(read(after), read(place.written).filter(vehicle_id="v1"))
    place.run("vehicle", "show", "v2", status=2)


def map_track(place):
    rows = read(place.written).filter(vehicle_id="v1")
    day = rows["time"][0].date()
    span = f"vehicle=v1&every_ms=1000&from={day}T00:00:00&to={day}T23:59:59"
    queries = f"api/track?{span}", f"api/fixes?{span}", f"api/day?vehicle=v1&day={day}"
    command = [*COMMAND, "map", "--port", "0", "--store", place.location]
    environment = place.cluster().environment
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1]
            track, fixes, whole = (json.loads(fetch(address + query)) for query in queries)
        finally:
            server.terminate()
    first = track["features"][0]["geometry"]["coordinates"][0]
    assert first == list(rows.select("lon", "lat").row(0))
    assert len(fixes["lat"]) == len(place.fleet["v1"].samples["gnss"])
    driven = read(place.written, "trips").filter(vehicle_id="v1")["distance"].to_list()
    assert [trip["distance"] for trip in whole["trips"]] == driven != []


def trips(place):
    kilometres = read(place.written, "trips")["distance"].sum() / 1000
    assert f"In all: 2 trip(s), {kilometres:.1f} km" in place.run("trips")


def token(place):
    """`ingest` asks the same class which tokens hold."""
    settings = load_settings(store=place.location, ingest_secret=SECRET)
    old, environment = token_for(settings, "v1"), {"FLEETFUSE_INGEST_SECRET": SECRET}
    with patch.dict(os.environ, environment), patch("time.sleep"):
        new = place.run("token", "v1", "--revoke").strip()
    assert Tokens(settings).verify(new)
    with pytest.raises(Refusal, match="revoked"):
        Tokens(settings).verify(old)


CASES = {
    "run": [run],
    "demo": [demo],
    "backfill": [backfill, backfill_late, backfill_smooth, backfill_on_dask],
    "export": [export, best_track],
    "compare": [compare],
    "compact": [compact],
    "report": [report],
    "vehicle show": [vehicle_show],
    "vehicle reset": [vehicle_reset],
    "vehicle forget": [vehicle_forget],
    "token": [token],
    "ingest": [token],
    "map": [map_track],
    "/api/track": [map_track],
    "/api/fixes": [map_track],
    "/api/day": [map_track],
    "trips": [trips],
}
START_EMPTY = (run, demo)


def commands_with_a_store(command, path=()):
    for name, below in getattr(command, "commands", {}).items():
        yield from commands_with_a_store(below, (*path, name))
    if any(
        p.name == "store" or "a store" in (getattr(p, "help", "") or "") for p in command.params
    ):
        yield " ".join(path)


def test_every_command_and_route_that_takes_a_store_has_a_case():
    found = [
        *commands_with_a_store(typer.main.get_command(app)),
        *(r.path for r in history.routes(None).routes),
    ]
    assert sorted(found) == sorted(CASES)


@pytest.mark.server  # its cases ask for their servers as they run
@pytest.mark.parametrize("kind", ["disk", "s3"])
@pytest.mark.parametrize(
    "case", list(dict.fromkeys(case for cases in CASES.values() for case in cases))
)
def test_it_works_on_disk_and_on_s3(case, kind, request, cli, written, fleet, tmp_path):
    # The demo prints a glob of its folder, for the user to paste.
    folder, seeded = tmp_path / ODD_PREFIX, case not in START_EMPTY
    if kind == "s3":
        bucket = request.getfixturevalue("bucket")
        location = f"s3://{bucket.name}/{quote(ODD_PREFIX, safe='/ ü+@=&*[]')}"
        if seeded:
            bucket.upload(written, ODD_PREFIX)
    else:
        location = str(shutil.copytree(written, folder) if seeded else folder)

    def on_disk():
        plain = tmp_path / "copy"
        shutil.rmtree(plain, ignore_errors=True)
        return (
            bucket.download(plain, ODD_PREFIX) if kind == "s3" else shutil.copytree(folder, plain)
        )

    case(Place(location, on_disk, cli, request, written, fleet, tmp_path))
