"""A vehicle's day in a real browser, and a crowded map."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from fleetfuse.fusion.model.roads import index_roads
from fleetfuse.streams.web.streets import ends_of, in_box
from tests.harness.browser import HTML_ID, browsing
from tests.harness.cluster import Cluster, fetch, wait_until
from tests.harness.driving import without
from tests.harness.fleets import errands
from tests.harness.live_map import position_message, serving_map

PAINTED = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean)"
NOTE_TEXTS = """
const fill = CanvasRenderingContext2D.prototype.fillText;
const scale = CanvasRenderingContext2D.prototype.scale;
CanvasRenderingContext2D.prototype.scale = function (...sizes) {
  window.texts = [];
  scale.apply(this, sizes);
};
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
  window.texts.push([String(text), x, y, this.measureText(text).width]);
  fill.call(this, text, x, y);
};
"""


@pytest.fixture(scope="module")
def address(broker, tmp_path_factory):
    drive = errands()
    tunnel = drive.samples | {"gnss": without(drive.samples["gnss"], 70, 100)}
    line = np.column_stack([drive.truth[name][::20] for name in ("lon", "lat")]).tolist()
    with Cluster(broker, folder := tmp_path_factory.mktemp("replay"), partitions=1) as cluster:
        (folder / "roads.geojson").write_text(
            json.dumps({"type": "LineString", "coordinates": line})
        )
        cluster.send({HTML_ID: replace(drive, samples=tunnel)})
        cluster.drain(trip_stop_seconds=60)
        with serving_map(cluster, "--roads", folder / "roads.geojson") as (address, _):
            yield address


def test_a_day_is_chosen_a_trip_replayed_and_the_address_shared(address):
    with browsing() as page:
        expect.set_options(timeout=30_000)
        page.goto(address)
        page.click("#vehicles button")
        page.click("#past")
        expect(page.locator("#summary")).to_contain_text("2 trips")
        expect(page.locator("#trips")).to_contain_text("parked for 7")
        expect(page.locator(".stop")).to_have_count(2)
        expect(page.locator("#map .trail-bridging")).to_have_count(1)
        expect(page.locator("#chart .bridged")).to_have_count(1)
        page.click("#later")
        expect(page.locator("#summary")).to_contain_text("Nothing on this day")
        page.go_back()

        page.locator("#trips button", has_text="1 harsh event").click()
        expect(page.locator("#chart .bridged")).to_have_count(0)
        expect(page.locator("#map .harsh")).to_have_count(1)
        start, place = page.inner_text("#moment"), page.get_attribute("#map .vehicle", "d")
        page.click("#play")
        expect(page.locator("#map .vehicle")).not_to_have_attribute("d", place)
        expect(page.locator("#moment")).not_to_contain_text(start[:8])
        page.click("#play")
        page.fill("#slider", str(int(page.get_attribute("#slider", "min")) + 14_000))
        with page.expect_response("**/api/fixes?*") as fixes:
            page.check("#fixes")
        moment, shared = page.inner_text("#moment"), page.url
        assert "65 km/h" in moment
        assert len(fixes.value.json()["lat"]) > 60
        wait_until(
            lambda: page.locator(".leaflet-shadow-pane canvas").evaluate(PAINTED), "dots", 20
        )

        other = page.context.browser.new_page(
            viewport={"width": 390, "height": 800}, timezone_id="Asia/Tokyo"
        )
        other.goto(shared)
        expect(other.locator("#moment")).to_have_text(moment)
        expect(other.locator("#history-id")).to_have_text(HTML_ID)
        expect(other.locator("#fixes")).to_be_checked()
        assert other.evaluate("document.documentElement.scrollWidth") == 390
        page.click("#back")
        expect(page.locator("#vehicles")).to_be_visible()


def test_without_tiles_the_road_map_is_drawn(address):
    assert len(json.loads(fetch(f"{address}api/roads?bbox=11,48,12,49"))["segments"]) > 50
    with browsing() as page:
        page.goto(address)
        wait_until(lambda: page.locator(".leaflet-tile-pane canvas").evaluate(PAINTED), "roads", 20)


@pytest.mark.parametrize("lon", [11.0, 179.99])
def test_a_large_road_map_is_cut_to_the_view(lon):
    line = np.column_stack(
        [(lon + np.arange(200) / 1e4 + 180) % 360 - 180, *np.full((2, 200), 48.0)]
    )
    roads, box = (
        index_roads(line[:-1], line[1:], np.zeros(199)),
        (line[50, 0], 47.995, line[150, 0], 48.005),
    )

    ends = ends_of(in_box(roads, box, most=150))

    assert 100 <= len(ends) <= 112
    assert abs((ends[:, 1, 1] - ends[:, 0, 1]) - 1e-4).max() < 1e-7
    assert len(in_box(roads, box, most=50)) == 0


def test_labels_cover_nothing_and_a_crowd_is_one_count(cluster):
    places = np.random.default_rng(0).normal((48, 11), 0.01, (60, 2))
    depot = [position_message(f"parked-{n}", 48.03, 11.04) for n in range(30)]
    cluster.produce(
        [*(position_message(f"van-{n}", *at) for n, at in enumerate(places.tolist())), *depot]
    )
    cluster.store.mkdir()
    with serving_map(cluster) as (address, _), browsing() as page:
        page.add_init_script(NOTE_TEXTS)
        page.goto(address)
        expect(page.locator("#counts")).to_contain_text("90 fused", timeout=30_000)
        texts = wait_until(
            lambda: [t for t in [page.evaluate("window.texts")] if t and len(t) > 20], "labels", 20
        )[0]

        assert not any(text.startswith("parked") for text, *_ in texts)
        for (_, x, y, width), (_, u, v, other) in itertools.combinations(texts, 2):
            assert abs(x - u) >= (width + other) / 2 or abs(y - v) >= 12
        ((_, x, y, _),) = (each for each in texts if each[0] == "30")
        page.locator("#map").click(position={"x": x, "y": y})
        expect(page.locator(".leaflet-control-scale")).not_to_contain_text("00 m")
