import shutil
import threading

import pytest
from typer.testing import CliRunner

from fleetfuse.schemas.errors import FleetfuseError, InputError, Refusal
from fleetfuse.streams.cli import app
from fleetfuse.streams.ingest import tokens
from fleetfuse.streams.ingest.revocations import FOLDER
from fleetfuse.streams.ingest.tokens import Tokens
from fleetfuse.streams.runtime.settings import as_toml, load_settings
from tests.harness import s3
from tests.harness.cluster import wait_until
from tests.harness.ingest import FIX, SECRET, Embedded, path_of


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`fleetfuse token` with nothing but the secret, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLEETFUSE_INGEST_SECRET", SECRET)
    monkeypatch.setattr("fleetfuse.streams.runtime.logs.configure", lambda *_: None)
    return lambda *line: CliRunner().invoke(app, ["token", *line], catch_exceptions=False).output


def status(ingest, token, vehicle_id="van/7"):
    return ingest.ask(path_of(vehicle_id, "gnss"), FIX, token.strip()).status


def test_a_revoked_token_ends_at_every_ingest_and_after_a_restart(run, tmp_path):
    old, other = run("van/7"), run("bus")
    assert (old, old.count("\n"), list(tmp_path.iterdir())) == (run("van/7"), 1, [])
    with Embedded() as first, Embedded() as second:
        assert status(first, old) == status(second, old) == 200

        new = run("van/7", "--revoke")

        assert (status(first, new), status(first, old)) == (200, 401)
        wait_until(lambda: status(second, old) == 401, "the revocation")
    with Embedded() as restarted:
        assert (status(restarted, old), status(restarted, new)) == (401, 200)
        assert (run("van/7"), status(restarted, other, "bus")) == (new, 200)
    assert "van" not in str(list(tmp_path.rglob("*"))).replace(str(tmp_path), "")


@pytest.fixture(params=["folder", "s3"])
def location(request, tmp_path, monkeypatch, no_outside_settings):
    if request.param == "folder":
        yield tmp_path
        return
    server = s3.Server()
    threading.Thread(target=server.http.serve_forever, args=(0.05,), daemon=True).start()
    for name, value in (bucket := s3.Bucket(server)).environment.items():
        monkeypatch.setenv(name, value)
    yield bucket.url
    server.http.shutdown()


@pytest.mark.server
def test_each_revocation_ends_all_earlier_tokens(location):
    settings, given = load_settings(ingest_secret=SECRET, revocation_store=location), []
    for _ in range(12):
        given.append((issuer := Tokens(settings)).current("v"))
        issuer.revoke("v")

    for token in given:
        with pytest.raises(Refusal, match="revoked"):
            Tokens(settings).verify(token)


def test_a_chosen_folder_of_revocations_must_exist(tmp_path):
    with pytest.raises(FleetfuseError, match="check revocation_store"):
        Tokens(load_settings(ingest_secret=SECRET, revocation_store=tmp_path / "not mounted"))


def test_no_token_is_trusted_while_the_revocations_cannot_be_read(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tokens, "STALE_SECONDS", 0.8)
    old, folder = run("van/7"), tmp_path / "fleetfuse-store" / FOLDER
    Tokens(load_settings()).revoke("van/7")
    new = run("van/7")
    with Embedded() as ingest:
        shutil.rmtree(folder)
        folder.touch()
        wait_until(lambda: not ingest.is_ready(), "the list to go stale")
        assert status(ingest, new) == 503
        with pytest.raises(FleetfuseError, match="cannot list the revoked tokens"):
            run("van/7")

        folder.unlink()
        wait_until(lambda: status(ingest, new) == 200, "the list to be read again")
        assert status(ingest, old) == 401


def test_the_command_needs_the_secret_and_one_holder(run, monkeypatch):
    assert run("--forwarder") != run("v")
    assert SECRET not in as_toml(load_settings())
    for line in ((), ("v", "--forwarder"), ("",)):
        with pytest.raises(InputError, match=r"\bid\b"):
            run(*line)
    monkeypatch.delenv("FLEETFUSE_INGEST_SECRET")
    with pytest.raises(InputError, match="FLEETFUSE_INGEST_SECRET"):
        run("v")
