// What lies under the vehicles: tiles, or else the road map.

import { ask, element } from "./words.js";

function boxOf(map) {
  const bounds = map.getBounds().pad(0.3);
  const wrapped = (lon) => L.Util.wrapNum(lon, [-180, 180], true);
  const isWhole = bounds.getEast() - bounds.getWest() >= 360;
  const [west, east] = isWhole ? [-180, 180] : [bounds.getWest(), bounds.getEast()].map(wrapped);
  return [west, Math.max(bounds.getSouth(), -90), east, Math.min(bounds.getNorth(), 90)].join();
}

export async function addBackdrop(map) {
  const tiles = await ask("tiles");
  if (tiles.url) {
    const attribution = element("span", tiles.attribution).innerHTML;
    L.tileLayer(tiles.url, { attribution, maxNativeZoom: 19, maxZoom: 21 }).addTo(map);
    return;
  }
  const renderer = L.canvas({ pane: "tilePane" });
  const roads = L.polyline([], { renderer, color: "#cbd5e1", interactive: false }).addTo(map);
  let latest = 0;
  async function draw() {
    const number = ++latest;
    const answer = await ask("roads", { bbox: boxOf(map) }).catch(() => null);
    if (!answer || number !== latest) return;
    if (!answer.has_map) map.off("moveend", draw);
    roads.setStyle({ weight: Math.max(1.5, 2 * (map.getZoom() - 12)) }).setLatLngs(answer.segments);
  }
  map.on("moveend", draw);
  await draw();
}
