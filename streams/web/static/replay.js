// A stretch of a day on the map, with a marker that a slider or the clock moves, and a speed chart.

import { $, NAMES, ask, colour, element, kmh, lineStyle } from "./words.js";

const LONGEST_GAP_MS = 120_000; // in one line
const CHART_COLUMNS = 1000;

/** The first index at which the sorted values are not below this one. */
function search(values, wanted) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < wanted) low = middle + 1;
    else high = middle;
  }
  return low;
}

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

export class Replay {
  #frame = 0;
  #shown = 0; // counts the calls of `show`, so that a late answer is dropped

  /** `onRest` is called when the user has changed what is shown, and nothing moves. */
  constructor(map, onRest) {
    Object.assign(this, { map, onRest, layers: L.featureGroup().addTo(map), fixes: L.layerGroup().addTo(map) });
    this.renderer = L.canvas({ pane: "shadowPane" }); // above the track
    $("slider").oninput = () => this.#goTo(Number($("slider").value));
    $("slider").onchange = onRest;
    $("play").onclick = () => (this.#frame ? (this.pause(), onRest()) : this.#play());
    $("fixes").onchange = () => (this.#showFixes(), onRest());
  }

  hide() {
    this.pause();
    this.#shown += 1;
    this.layers.clearLayers();
    this.fixes.clearLayers();
    $("replay").hidden = true;
    this.map.invalidateSize({ animate: false });
  }

  /** `day` is an answer of the API, with its vehicle and a `clock` that words a time. */
  show(day, from, to, time) {
    this.hide();
    const { track } = day;
    const first = Math.max(search(track.time, from + 1) - 1, 0);
    const last = Math.min(search(track.time, to), track.time.length - 1);
    if (last <= first) return;
    Object.assign(this, { day, first, last, from: Math.max(from, track.time[first]), to: Math.min(to, track.time[last]) });
    $("replay").hidden = false;
    Object.assign($("slider"), { min: this.from, max: this.to });
    const runs = this.#runs();
    const events = day.events.filter((event) => event.time >= from - 2000 && event.time <= to);
    this.#drawTrack(runs, events);
    this.#drawChart(runs, events);
    this.map.invalidateSize({ animate: false });
    this.map.fitBounds(this.layers.getBounds(), { padding: [30, 30], maxZoom: 18, animate: false });
    this.#goTo(time || this.from);
    this.#showFixes();
  }

  /** The indices of each unbroken run of one status. Each starts where the last one ended. */
  #runs() {
    const { track, statuses } = this.day;
    const runs = [];
    for (let index = this.first + 1; index <= this.last; index += 1) {
      if (track.time[index] - track.time[index - 1] > LONGEST_GAP_MS) continue;
      const [status, run] = [statuses[track.status[index]], runs.at(-1)];
      if (run?.status === status && run.last === index - 1) run.last = index;
      else runs.push({ status, first: index - 1, last: index });
    }
    return runs;
  }

  #place(index) {
    return [this.day.track.lat[index], this.day.track.lon[index]];
  }

  #drawTrack(runs, events) {
    for (const status of new Set(runs.map((run) => run.status))) {
      const lines = runs
        .filter((run) => run.status === status)
        .map(({ first, last }) => Array.from({ length: last - first + 1 }, (_, n) => this.#place(first + n)));
      L.polyline(lines, { ...lineStyle(status), interactive: false }).addTo(this.layers);
    }
    for (const event of events) {
      const words = `${this.day.clock(event.time)} ${event.kind.replace("_", " ")}, ${event.peak.toFixed(1)} m/s² at ${kmh(event.speed)}`;
      const look = { radius: 6, color: "white", weight: 2, fillColor: colour("diverged"), fillOpacity: 1, className: "harsh" };
      L.circleMarker([event.lat, event.lon], look).bindTooltip(element("span", words)).on("click", () => this.#goTo(event.time)).addTo(this.layers);
    }
    const look = { radius: 7, color: colour("ink"), weight: 3, fillColor: "white", fillOpacity: 1, className: "vehicle", interactive: false };
    this.marker = L.circleMarker(this.#place(this.first), look).addTo(this.layers);
  }

  #x(time) {
    return ((time - this.from) / (this.to - this.from)) * CHART_COLUMNS;
  }

  #drawChart(runs, events) {
    const { time, speed } = this.day.track;
    const top = speed.slice(this.first, this.last + 1).reduce((a, b) => Math.max(a, b), 1);
    let path = "";
    let column = -Infinity;
    for (let index = this.first; index <= this.last; index += 1) {
      const [x, starts] = [this.#x(time[index]), index === this.first || time[index] - time[index - 1] > LONGEST_GAP_MS];
      if (!starts && x - column < 0.25) continue;
      path += `${starts ? "M" : "L"}${x.toFixed(2)} ${(99 - (96 * speed[index]) / top).toFixed(1)}`;
      column = x;
    }
    const bridged = runs.filter((run) => run.status === "bridging").map(({ first, last }) => {
      const x = this.#x(time[first]);
      return shape("rect", { class: "bridged", x, width: this.#x(time[last]) - x, height: 100 });
    });
    const harsh = events.map((event) => shape("path", { class: "harsh", d: `M${this.#x(event.time)} 70V100` }));
    this.cursor = shape("path", { class: "cursor" });
    $("chart").replaceChildren(...bridged, shape("path", { class: "speed", d: path }), ...harsh, this.cursor);
    $("top-speed").textContent = kmh(top);
  }

  async #showFixes() {
    const shown = this.#shown;
    this.fixes.clearLayers();
    if (!$("fixes").checked) return;
    const [from, to] = [this.from, this.to + 1].map((time) => new Date(time).toISOString());
    const everyMs = Math.max(Math.ceil((this.to - this.from) / 40_000), 1000);
    const fixes = await ask("fixes", { vehicle: this.day.vehicle, from, to, every_ms: everyMs }).catch(() => null);
    if (!fixes || shown !== this.#shown || !$("fixes").checked) return;
    const dots = fixes.lat.map((lat, index) => Array(2).fill([lat, fixes.lon[index]]));
    const look = { renderer: this.renderer, color: colour("ink"), weight: 3, opacity: 0.8, smoothFactor: 0, interactive: false };
    this.fixes.clearLayers().addLayer(L.polyline(dots, look));
  }

  #goTo(wanted) {
    const { track, statuses, clock } = this.day;
    this.time = Math.min(Math.max(wanted, this.from), this.to);
    const after = Math.min(Math.max(search(track.time, this.time), this.first + 1), this.last);
    const span = track.time[after] - track.time[after - 1];
    const isSilent = span > LONGEST_GAP_MS && this.time < track.time[after];
    const share = isSilent ? 0 : (this.time - track.time[after - 1]) / span;
    const between = (values) => values[after - 1] + (values[after] - values[after - 1]) * share;
    this.marker.setLatLng([between(track.lat), between(track.lon)]);
    this.map.panInside(this.marker.getLatLng(), { padding: [20, 20], animate: false });
    this.cursor.setAttribute("d", `M${this.#x(this.time)} 0V100`);
    $("slider").value = this.time;
    const state = isSilent ? "silent" : `${kmh(between(track.speed))}, ${NAMES[statuses[track.status[after]]]}`;
    $("moment").textContent = `${clock(this.time, true)}, ${state}`;
  }

  #play() {
    let before = performance.now();
    const tick = () => {
      const now = performance.now();
      this.#goTo(this.time + (now - before) * Number($("pace").value));
      before = now;
      this.#frame = requestAnimationFrame(tick);
      if (this.time >= this.to) (this.pause(), this.onRest());
    };
    if (this.time >= this.to) this.#goTo(this.from);
    $("play").textContent = "Pause";
    this.#frame = requestAnimationFrame(tick);
  }

  pause() {
    cancelAnimationFrame(this.#frame);
    this.#frame = 0;
    $("play").textContent = "Play";
  }
}
