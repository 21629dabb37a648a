import json
import re
import socket
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from fleetfuse.streams.kafka.broker import free_port
from tests.harness.browser import HTML_ID, browsing
from tests.harness.cluster import Cluster, fetch, wait_until
from tests.harness.driving import drive_with_fault, without
from tests.harness.fleets import drives, gateway_messages
from tests.harness.live_map import position_message, serving_map
from tests.harness.loopback import split_at

TOKEN = "0123456789abcdef"


def get(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=20) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()


def test_the_page_shows_motion_a_tunnel_an_alert_and_the_chosen_vehicle(cluster):
    sound = drive_with_fault(110, at=999)
    tunnel = replace(
        sound, samples=sound.samples | {"gnss": without(sound.samples["gnss"], 60, 999)}
    )
    messages = gateway_messages(
        {HTML_ID: drive_with_fault(110, at=70), "tunnel-van": tunnel, "other": drives(2, 110)["v1"]}
    )
    early, late = split_at(messages, 50)
    cluster.start(wait_seconds=120).wait_for("partitions", 8)
    cluster.send_messages(early)
    with serving_map(cluster) as (address, _), browsing() as page:
        expect.set_options(timeout=60_000)
        page.goto(address)
        expect(page.locator("#counts")).to_contain_text("3 fused")
        expect(page.locator(".leaflet-control-scale")).to_be_visible()
        page.locator("#search").press_sequentially("TUNNEL")
        expect(page.locator("#vehicles li")).to_have_count(1)
        page.press("#search", "Enter")
        expect(page.locator("#chosen-id")).to_have_text("tunnel-van")
        page.fill("#search", "")
        place, picture = (
            page.inner_text("#facts dd:nth-of-type(3)"),
            page.locator("#map").screenshot(),
        )

        cluster.in_background(cluster.send_messages, [m for m in late if m.due_us < 82e6]).result()

        expect(page.locator("#facts")).to_contain_text("bridging")
        expect(page.locator(".trail-bridging")).to_be_attached()
        assert page.inner_text("#facts dd:nth-of-type(3)") != place
        assert page.locator("#map").screenshot() != picture
        expect(page.locator("#vehicles")).to_contain_text(HTML_ID)
        # A tracker with wheel speed settles as it goes, so its alert is out before any wait ends.
        page.locator("#alerts button", has_text="filter diverged").click()
        expect(page.locator("#chosen-id")).to_have_text(HTML_ID)

        def hit_on_the_map():
            """The alert centres its vehicle, which may drive on before the click."""
            page.locator("#alerts button", has_text="filter diverged").click()
            page.click("#close")
            box = page.locator("#map").bounding_box()
            page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
            return page.locator("#chosen").is_visible()

        wait_until(hit_on_the_map, "a click on the vehicle to choose it", 20)
        assert page.locator("img[src=x]").count() == 0

        page.clock.install()
        page.clock.fast_forward(60_000)
        expect(page.locator("#counts")).to_contain_text("3 stale")


@pytest.fixture(scope="module")
def guarded(broker, tmp_path_factory):
    with Cluster(broker, tmp_path_factory.mktemp("map"), partitions=1) as cluster:
        cluster.send({"a/b c": drive_with_fault(80, at=70)})
        cluster.drain()
        cluster.produce(
            [
                position_message("fiji", -17, 179.9, status="bridging"),
                ("positions", b"x", b"junk"),
                ("alerts", b"x", b"{}"),
            ]
        )
        with serving_map(cluster, FLEETFUSE_MAP_TOKEN=TOKEN) as (address, _):

            def ask(route):
                status, text = get(address + route, Authorization=f"Bearer {TOKEN}")
                return status, json.loads(text)

            wait_until(
                lambda: len(ask("api/vehicles")[1]["features"]) == 2 and ask("api/alerts")[1],
                "the topics",
            )
            yield address, ask, cluster


def test_without_the_token_every_route_but_the_health_check_refuses(guarded):
    address, ask, _ = guarded
    routes = [
        *ask("openapi.json")[1]["paths"],
        "/",
        "/openapi.json",
        "/page.js",
        "/leaflet/leaflet.js",
        "/nothing",
    ]

    assert len(routes) > 10
    for route in routes:
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Cookie": f"fleetfuse={TOKEN}"}):
            assert get(address + route[1:] + "?token=wrong", **headers)[0] == (
                200 if route == "/healthz" else 401
            )


def test_a_browser_needs_the_token_once(guarded):
    with browsing() as page:
        page.goto(f"{guarded[0]}?token={TOKEN}")

        expect(page.locator("#vehicles")).to_contain_text("fiji")
        assert page.url == guarded[0]


def test_the_api_filters_the_fleet_and_gives_tracks_and_alerts(guarded):
    _, ask, _ = guarded

    def ids(query):
        return [feature["id"] for feature in ask(f"api/vehicles?{query}")[1]["features"]]

    assert ids("bbox=179,-20,-179,0") == ids("status=bridging") == ["fiji"]
    assert ids("bbox=11,48,12,49&status=fused&status=diverged") == ["a/b c"]
    assert ask("api/vehicles/a/b%20c")[1]["properties"]["status"] == "diverged"
    assert [alert["kind"] for alert in ask("api/alerts")[1]] == ["filter_diverged"]
    lines = ask("api/track?vehicle=a/b+c&from=2025-01-01T10:00:00Z&to=2025-01-01T10:01:15Z")[1][
        "features"
    ]
    assert [line["properties"]["status"] for line in lines] == ["gnss_only", "fused", "diverged"]
    assert sum(len(line["geometry"]["coordinates"]) - 1 for line in lines) == 75


@pytest.mark.parametrize(
    ("route", "status", "words"),
    [
        ("api/vehicles?bbox=1,2,3", 422, "bbox must be"),
        ("api/vehicles?bbox=nan,0,1,1", 422, "bbox must be"),
        ("api/vehicles?status=lost", 422, "status"),
        ("api/vehicles/nobody", 404, "nobody"),
        ("api/track?vehicle=a&from=soon&to=2025-01-01", 422, "from"),
        ("api/track?vehicle=a&from=2025-01-02&to=2025-01-01", 422, "must come after"),
        ("api/track?vehicle=a&from=2025-01-01&to=2025-01-20", 422, "raise every_ms"),
        ("api/trail", 422, "vehicle"),
    ],
)
def test_a_bad_parameter_is_named(guarded, route, status, words):
    answer = guarded[1](route)

    assert (answer[0], words in json.dumps(answer[1])) == (status, True)


def test_another_address_needs_a_token_and_loopback_serves_only_its_own_name(guarded):
    cluster = guarded[2]
    done = cluster.command("map", "--host", "0.0.0.0", "--port", free_port(), check=False)

    assert (done.returncode, "FLEETFUSE_MAP_TOKEN" in done.stderr) == (2, True)
    with serving_map(cluster) as (address, _):
        assert (get(address)[0], get(address, Host="evil.example")[0]) == (200, 403)


def test_a_client_that_does_not_read_is_dropped(cluster):
    cluster.store.mkdir()
    with serving_map(cluster) as (address, _), socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.connect(("127.0.0.1", urllib.parse.urlsplit(address).port))
        slow.sendall(b"GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for second in range(12):
            large = (position_message(f"{n}" + "x" * 500_000, 0, second) for n in range(8))
            cluster.produce([(*each, 0) for each in large])  # hashing such keys would be slow
            time.sleep(1)
        slow.settimeout(20)
        received = b"".join(iter(lambda: slow.recv(2**20), b""))

        assert 0 < len(re.findall(b"event: positions", received)) < 8
        assert json.loads(fetch(address + "healthz"))["following"]
