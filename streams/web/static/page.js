// The page: the event stream, the lists beside the map, and the chosen vehicle.

import { addBackdrop } from "./backdrop.js";
import { History } from "./history.js";
import { Painter, age, look, project } from "./painter.js";
import { $, NAMES, ask, duration, element, kmh, lineStyle } from "./words.js";

const MOST_LISTED = 50;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

const vehicles = new Map();
let sortedIds = [];
let framed = false;
const map = L.map("map", { zoomAnimation: false, maxZoom: 21, minZoom: 2 }).setView([30, 0], 2);
const painter = new Painter(map, vehicles);
const trail = L.geoJSON(null, { interactive: false, style: ({ properties }) => lineStyle(properties.status) }).addTo(map);
L.control.scale({ imperial: false }).addTo(map);
map.attributionControl.setPrefix(false);

/** Keeps the buttons that are there, so that an update takes no click or focus away. */
function fillList(list, rows) {
  while (list.children.length > rows.length) list.lastChild.remove();
  rows.forEach(({ id, className = "", parts }, index) => {
    const item = list.children[index] ?? list.appendChild(element("li", ""));
    const button = item.firstChild ?? item.appendChild(element("button", ""));
    Object.assign(button, { className, onclick: () => choose(id, true) });
    parts.forEach(([tag, text, className = ""], place) => {
      const part = button.children[place] ?? button.appendChild(element(tag, ""));
      if (part.textContent !== text) part.textContent = text;
      part.className = className;
    });
  });
}

function showVehicles() {
  const counts = Object.fromEntries(Object.keys(NAMES).map((name) => [name, 0]));
  for (const vehicle of vehicles.values()) counts[look(vehicle)] += 1;
  $("counts").replaceChildren(...Object.entries(counts).map(([name, n]) => element("li", `${n} ${NAMES[name]}`, `dot ${name}`)));

  const wanted = $("search").value.trim().toLowerCase();
  const matches = sortedIds.filter((id) => id.toLowerCase().includes(wanted));
  $("alerts-section").hidden = wanted !== "";
  $("match-count").textContent = matches.length > MOST_LISTED ? `${MOST_LISTED} of ${matches.length}` : matches.length || "none";
  const rows = matches.slice(0, MOST_LISTED).map((id) => {
    const [vehicle, state] = [vehicles.get(id), look(vehicles.get(id))];
    const note = state === "stale" ? `seen ${duration(age(vehicle))} ago` : `${NAMES[state]}, ${kmh(vehicle.speed)}`;
    return { id, parts: [["span", id, `dot ${state}`], ["small", note]] };
  });
  fillList($("vehicles"), rows);
  showChosen();
  painter.request();
}

function showAlerts(alerts) {
  $("alert-count").textContent = alerts.length || "none";
  const rows = alerts.slice(0, MOST_LISTED).map((alert) => ({
    id: alert.vehicle_id,
    className: alert.severity,
    parts: [["strong", alert.vehicle_id], ["span", alert.kind.replaceAll("_", " ")], ["small", alert.detail]],
  }));
  fillList($("alerts"), rows);
}

async function showChosen() {
  const vehicle = vehicles.get(painter.chosen);
  $("chosen").hidden = !vehicle;
  if (!vehicle) return trail.clearLayers();
  $("chosen-id").textContent = vehicle.vehicle_id;
  const facts = {
    Status: NAMES[vehicle.status] + (look(vehicle) === "stale" ? ", stale" : ""),
    Motion: kmh(vehicle.speed) + (vehicle.heading === null ? "" : `, heading ${Math.round(vehicle.heading)}°`),
    Position: `${vehicle.lat.toFixed(5)}, ${vehicle.lon.toFixed(5)}`,
    Accuracy: `within ${(2.45 * vehicle.sigma).toFixed(1)} m (95 %)`,
    Updated: `${duration(age(vehicle))} ago`,
  };
  $("facts").replaceChildren(...Object.entries(facts).flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
  const lines = map.hasLayer(trail) && (await ask("trail", { vehicle: vehicle.vehicle_id }).catch(() => null));
  if (lines && painter.chosen === vehicle.vehicle_id) trail.clearLayers().addData(lines);
}

function choose(id, centre) {
  painter.chosen = id;
  const vehicle = vehicles.get(id);
  if (vehicle && centre) map.setView([vehicle.lat, vehicle.lon], Math.max(map.getZoom(), 15), { animate: false });
  trail.clearLayers();
  showVehicles();
  if (vehicle) $("chosen").scrollIntoView({ block: "nearest" });
}

function showEverything() {
  const places = [...vehicles.values()].map((vehicle) => [vehicle.lat, vehicle.lon]);
  if (places.length) map.fitBounds(places, { padding: [50, 50], maxZoom: 16, animate: false });
}

function receive(positions) {
  const received = performance.now();
  let changed = false;
  for (const position of positions) {
    const before = vehicles.get(position.vehicle_id);
    changed ||= !before || position.gone;
    if (position.gone) {
      vehicles.delete(position.vehicle_id);
    } else {
      const to = project(position.lat, position.lon);
      const from = before && Math.abs(before.to.x - to.x) < 0.5 ? before.to : to;
      vehicles.set(position.vehicle_id, Object.assign(position, { received, from, to }));
    }
  }
  if (changed) sortedIds = [...vehicles.keys()].sort(byName);
  if (changed && !framed) showEverything();
  showVehicles();
}

function showConnection(trouble) {
  Object.assign($("connection"), { textContent: trouble || "live", className: trouble ? "lost" : "" });
}

function listen() {
  const events = new EventSource("api/events");
  events.addEventListener("fleet", ({ data }) => {
    vehicles.clear();
    sortedIds = [];
    receive(JSON.parse(data));
  });
  events.addEventListener("kafka", ({ data }) => showConnection(JSON.parse(data).following ? "" : "cut off from Kafka"));
  events.addEventListener("positions", ({ data }) => receive(JSON.parse(data)));
  events.addEventListener("alerts", ({ data }) => showAlerts(JSON.parse(data)));
  events.onerror = () => {
    events.close();
    showConnection("reconnecting");
    showVehicles();
    setTimeout(listen, 2000);
  };
}

$("search").oninput = showVehicles;
$("search").addEventListener("keydown", ({ key }) => {
  if (key === "Enter") $("vehicles").querySelector("button")?.click();
});
$("close").onclick = () => choose(null);
$("everything").onclick = showEverything;
map.on("click", ({ containerPoint }) => {
  if (painter.canvas.hidden) return;
  const crowd = painter.crowdAt(containerPoint);
  if (crowd) map.fitBounds(crowd, { padding: [50, 50], maxZoom: 19, animate: false });
  else choose(painter.hit(containerPoint)?.vehicle_id ?? null);
});
const past = new History(map, (isShown) => {
  const returns = painter.canvas.hidden && !isShown;
  framed ||= isShown;
  painter.canvas.hidden = isShown;
  document.body.classList.toggle("past", isShown);
  map[isShown ? "removeLayer" : "addLayer"](trail);
  map.invalidateSize({ animate: false });
  if (returns) painter.chosen === null ? showEverything() : choose(painter.chosen, true);
  painter.request();
});
$("past").onclick = async () => {
  const id = painter.chosen;
  const newest = await ask(`vehicles/${encodeURIComponent(id)}`).catch(() => null);
  past.open(id, newest ? newest.properties.time_us / 1000 : Date.now());
};
// The view follows the fleet as it appears, until the user takes over.
for (const kind of ["pointerdown", "wheel", "keydown"]) addEventListener(kind, () => (framed = true), true);
listen();

await addBackdrop(map);
