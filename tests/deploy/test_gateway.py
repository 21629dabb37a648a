"""The gateway as a process, against a mock of ingest and a real gpsd."""

import re
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from deploy.gateway import fleetfuse_gateway as gateway
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import wait_until
from tests.harness.managed import certify
from tests.harness.recorded import needs_formats
from tests.harness.vehicle_gateway import (
    GatewayProcess,
    MockIngest,
    Relay,
    assert_fixes_are_the_logs,
    json_lines,
    known_fixes,
    reference_frames,
    replaying_gpsd,
    samples_in,
    spooled,
)

TOKEN = "s3cret-t0ken"
UNIT = Path(gateway.__file__).with_name("fleetfuse-gateway.service")


@pytest.fixture(scope="module")
def drive():
    """Its lines, and the frames that they should give."""
    sensors = simulate_drive(1, 23).samples
    return json_lines(sensors), reference_frames(sensors)


def test_a_drive_goes_up_over_one_tls_connection_with_four_headers(tmp_path, drive):
    certify(tmp_path / "server")
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    files = {"ca_file": tmp_path / "server.crt", "token_file": tmp_path / "token"}
    with MockIngest(certificate=tmp_path / "server.pem") as server:
        GatewayProcess(tmp_path, f"{server.url}/in/", vehicle="van/7 ü", **files).finish(drive[0])
    assert server.frames == drive[1]
    assert len({request["connection"] for request in server.requests}) == 1
    assert server.requests[0]["path"] == "/in/v1/vehicles/van%2F7%20%C3%BC/frames"
    assert server.requests[0]["headers"] == {
        "Host": server.url.removeprefix("https://"),
        "Authorization": f"Bearer {TOKEN}",
        "Content-Type": "application/x-protobuf",
        "Content-Length": str(len(drive[1][0])),
    }
    assert not list((tmp_path / "spool").iterdir())


@pytest.mark.soak
def test_memory_stays_flat_over_thousands_of_uploads(tmp_path):
    certify(tmp_path / "server")
    fixes = [f"{1_700_000_000 + 5 * n}000000,48.1,11.5\n" for n in range(4000)]
    with (
        MockIngest(certificate=tmp_path / "server.pem") as server,
        GatewayProcess(tmp_path, server.url, ca_file=tmp_path / "server.crt") as run,
    ):

        def memory_after(lines, count):
            run.write("time_us,lat,lon\n" + "".join(lines))
            wait_until(lambda: len(server.frames) == count, "the uploads")
            return psutil.Process(run.process.pid).memory_info().rss

        before = memory_after(fixes[:2000], 2000)
        assert memory_after(fixes[2000:], 4000) < min(before + 500_000, 30e6)


def test_an_untrusted_server_gets_nothing(tmp_path, drive):
    certify(tmp_path / "server")
    with MockIngest(certificate=tmp_path / "server.pem") as server:
        run = GatewayProcess(tmp_path, server.url, drain_seconds=0.5)
        run.write(drive[0])
        wait_until(lambda: "check --ca-file" in run.log, "the certificate to be refused")
        run.finish(status=1)
    assert (server.requests, spooled(run.spool)) == ([], drive[1])


def test_it_waits_as_it_is_told_and_sends_the_same_frame_again(tmp_path, drive):
    portal = (200, {"Content-Type": "text/html"}, b"<html>")
    noted = (200, {}, b'{"notes":["in the future"]}')
    answers = [portal, noted, (429, {"Retry-After": "1"}, b""), (None, {}, b"")]
    with MockIngest(answers) as server:
        run = GatewayProcess(tmp_path, server.url).finish(drive[0])
    assert re.search("captive portal.*left samples out.*in the future.*429", run.log, re.DOTALL)
    first, second, *rest = drive[1]
    assert [request["frame"] for request in server.requests] == [first] * 2 + [second] * 3 + rest
    assert server.requests[3]["at"] - server.requests[2]["at"] >= 1


@pytest.mark.parametrize(
    ("status", "cure"), [(401, "revoked"), (403, "this vehicle"), (404, "URL")]
)
def test_a_denied_gateway_keeps_its_frames_and_its_secret(tmp_path, drive, status, cure):
    with MockIngest([(status, {}, f"no use for Bearer {TOKEN}".encode())]) as server:
        denied = GatewayProcess(tmp_path, server.url, token=TOKEN).finish(drive[0], status=1)
        GatewayProcess(tmp_path, server.url).finish()
    assert re.search(f"{status} .* no use for .*; check .*{cure}", denied.log)
    assert TOKEN not in denied.log
    assert server.frames == drive[1]


def test_a_refused_frame_blocks_nothing_and_can_be_sent_later(tmp_path, drive):
    with MockIngest([(status, {}, b"it is ragged") for status in (400, 413, 422)]) as server:
        run = GatewayProcess(tmp_path, server.url).finish(drive[0], status=1)
        assert server.frames == drive[1][3:]
        GatewayProcess(tmp_path, server.url, spool=run.spool / "refused").finish()
    assert server.frames == drive[1][3:] + drive[1][:3]
    assert run.log.count("it is ragged") == 3


def test_the_backlog_outlives_a_kill_and_goes_first(tmp_path, drive):
    later = simulate_drive(2, 8).samples
    with MockIngest() as server, Relay(server.server_port) as link:
        url, link.is_cut = f"http://127.0.0.1:{link.port}", True
        with GatewayProcess(tmp_path, url) as killed:
            killed.write(drive[0])
            wait_until(lambda: len(spooled(killed.spool)) >= len(drive[1]) - 1, "the spool")
            assert "another gateway" in GatewayProcess(tmp_path, url).finish(status=2).log
        backlog, before = spooled(killed.spool), link.connections
        with GatewayProcess(tmp_path, url) as restarted:
            wait_until(lambda: link.connections > before, "a failed upload")
            link.is_cut = False
            restarted.finish(json_lines(later))
    assert backlog == drive[1][: len(backlog)]
    assert server.frames == backlog + reference_frames(later)


def test_sigterm_saves_the_unfinished_frame(tmp_path, drive):
    with MockIngest([(401, {}, b"")]) as server, GatewayProcess(tmp_path, server.url) as run:
        run.write(drive[0] + "the end\n")
        wait_until(lambda: "skipped" in run.log, "the last line")
        run.stop()
    assert spooled(run.spool) == drive[1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--token", TOKEN], "the token in FLEETFUSE_GATEWAY_TOKEN"),
        (["--token-file", TOKEN], "cannot read --token-file"),
        (["--url", f"http://127.0.0.1:1/?token={TOKEN}"], "no user and no query"),
        (["--url", "127.0.0.1:1"], "--url must be like"),
        (["--vehicle", ""], "give --url and --vehicle"),
        (["--mean-ms", "30"], "a multiple of --mean-ms"),
        (["--spool-megabytes", "nan"], "not from 0.05 to 1000"),
        (["--gpsd", "127.0.0.1:x"], "not HOST or HOST:PORT"),
        (["--spool", f"{__file__}/spool"], "cannot open the spool"),
        (["--url", "https://127.0.0.1:1", "--ca-file", __file__], "must be PEM"),
        ([], "line 1: skipped: expected a JSON object"),
    ],
)
def test_bad_usage_or_input_exits_with_2_and_its_cause(tmp_path, flags, cause):
    with MockIngest() as server:
        log = GatewayProcess(tmp_path, server.url, *flags).finish("hello\n", status=2).log
    assert cause in log
    assert TOKEN not in log


@needs_formats
def test_it_reads_a_real_gpsd_that_starts_late_beside_standard_input(tmp_path, drive):
    port, last_us = free_port(), known_fixes()[-1][0]
    imu = "".join(line for line in drive[0].splitlines(True) if "accel_x" in line)
    with (
        MockIngest() as server,
        GatewayProcess(tmp_path, server.url, gpsd=f"127.0.0.1:{port}") as run,
    ):
        wait_until(lambda: "no reports from gpsd" in run.log, "a failed connection")
        run.write(imu)
        with replaying_gpsd(tmp_path, port) as play:
            play()
            wait_until(lambda: last_us in samples_in(server.frames, "gnss")["time_us"], "the fixes")
        run.stop()
    assert_fixes_are_the_logs(samples_in(server.frames, "gnss"))
    assert (samples_in(server.frames, "imu") == samples_in(drive[1], "imu")).all()


def test_the_unit_is_valid_and_sets_options_that_exist(monkeypatch):
    settings = dict(re.findall(r"^Environment=(\w+)=(.*)", UNIT.read_text(), re.MULTILINE))
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    options = gateway.parse_options(["--url=http://127.0.0.1:1", "--vehicle=van-7"])
    assert (options.gpsd, options.spool) == (("127.0.0.1", 2947), "%S/fleetfuse-gateway")
    if analyze := shutil.which("systemd-analyze"):
        done = subprocess.run([analyze, "verify", UNIT], capture_output=True, text=True, check=True)
        assert UNIT.name not in done.stderr
