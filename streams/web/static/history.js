// A vehicle's day: its trips and stops. The address says what is shown, so it can be shared.

import { Replay } from "./replay.js";
import { $, ask, duration, element, kmh } from "./words.js";

const OWN_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const DAY_MS = 86_400_000;
const STOP_SIZE = 22; // px
const KINDS = ["harsh_braking", "harsh_acceleration", "harsh_cornering"];

const km = (metres) => `${(metres / 1000).toFixed(1)} km`;
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const dayOf = (time, timeZone) => new Intl.DateTimeFormat("sv", { timeZone }).format(time);
const address = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function clockIn(timeZone) {
  const [short, long] = ["short", "medium"].map((timeStyle) => new Intl.DateTimeFormat("en-GB", { timeZone, timeStyle }));
  return (time, withSeconds) => (withSeconds ? long : short).format(time);
}

export class History {
  #day = null;
  #asked = 0;

  /** `onSwitch` is told whether the past is shown. */
  constructor(map, onSwitch) {
    Object.assign(this, { map, onSwitch, stops: L.layerGroup().addTo(map), shownStops: [] });
    this.replay = new Replay(map, () => this.#note());
    $("back").onclick = () => (location.hash = "");
    $("day").onchange = () => $("day").value && this.#goTo({ day: $("day").value });
    for (const [id, days] of [["earlier", -1], ["later", 1]]) {
      $(id).onclick = () => this.#goTo({ day: dayOf(Date.parse($("day").value) + days * DAY_MS || Date.now(), "UTC") });
    }
    map.on("zoomend", () => this.#drawStops());
    addEventListener("hashchange", () => this.#follow());
    this.#follow();
  }

  /** The day on which the vehicle was last seen, in the browser's time zone. */
  open(vehicle, time) {
    location.hash = new URLSearchParams({ vehicle, day: dayOf(time, OWN_ZONE), zone: OWN_ZONE });
  }

  #goTo(changes) {
    const { trip, at, ...kept } = address();
    location.hash = new URLSearchParams({ ...kept, ...changes });
  }

  #note() {
    const { fixes, ...kept } = address();
    const now = { ...kept, at: Math.round(this.replay.time), ...($("fixes").checked && { fixes: 1 }) };
    history.replaceState(null, "", `#${new URLSearchParams(now)}`);
  }

  async #load(vehicle, day, zone) {
    const key = JSON.stringify([vehicle, day, zone]);
    if (this.#day?.key === key) return this.#day;
    $("summary").textContent = "Loading…";
    $("trips").replaceChildren();
    return { ...(await ask("day", { vehicle, day, time_zone: zone })), key, vehicle, zone, clock: clockIn(zone) };
  }

  async #follow() {
    const { vehicle, day, zone = OWN_ZONE, trip, at, fixes } = address();
    const [asked, isPast] = [++this.#asked, Boolean(vehicle && day)];
    $("history").hidden = !isPast;
    this.shownStops = [];
    this.#drawStops();
    this.replay.hide();
    this.onSwitch(isPast);
    if (!isPast) return void (this.#day = null);
    [$("history-id").textContent, $("day").value, $("fixes").checked] = [vehicle, day, Boolean(fixes)];
    const loaded = await this.#load(vehicle, day, zone).catch((error) => error);
    if (asked !== this.#asked) return;
    this.#day = loaded instanceof Error ? null : loaded;
    if (!this.#day) return void ($("summary").textContent = loaded.message);
    // A backfill may have moved a trip's start, so any trip that has this time will do.
    const chosen = loaded.trips.find((each) => each.time - 10_000 <= Number(trip) && Number(trip) < each.end_time);
    this.#list(chosen);
    this.shownStops = loaded.trips.map((each, index) => [each, index + 1]).filter(([each]) => !chosen || each === chosen);
    this.replay.show(loaded, chosen?.time ?? -Infinity, chosen?.end_time ?? Infinity, Number(at));
    this.#drawStops();
  }

  #list(chosen) {
    const { trips, track, clock, zone } = this.#day;
    const metres = trips.reduce((sum, trip) => sum + trip.distance, 0);
    const nothing = track.time.length ? "No trip has ended yet" : "Nothing on this day";
    $("summary").textContent = `${trips.length ? `${counted(trips.length, "trip")}, ${km(metres)}` : nothing}. Times are in ${zone}.`;
    const row = (trip, ...parts) => {
      const button = Object.assign(element("button", ""), { onclick: () => this.#goTo(trip ? { trip: trip.time } : {}) });
      if (trip === chosen) button.setAttribute("aria-current", "true");
      button.append(...parts);
      const item = element("li", "");
      item.append(button);
      return item;
    };
    const rows = trips.flatMap((trip, index) => {
      const harsh = KINDS.reduce((sum, kind) => sum + trip[kind], 0);
      const facts = [`${duration(trip.moving_seconds)} moving`, `up to ${kmh(trip.max_speed)}`];
      if (trip.bridged_distance >= 50) facts.push(`${km(trip.bridged_distance)} bridged`);
      if (harsh) facts.push(counted(harsh, "harsh event"));
      const title = element("strong", `${index + 1}. ${clock(trip.time)} to ${clock(trip.end_time)}`);
      const parked = trip.parked_seconds === null ? [] : [element("li", `parked for ${duration(trip.parked_seconds)}`, "parked")];
      return [row(trip, title, element("span", km(trip.distance)), element("small", facts.join(", "))), ...parked];
    });
    $("trips").replaceChildren(...(track.time.length ? [row(undefined, element("strong", "The whole day"))] : []), ...rows);
  }

  /** Each trip's number at its end. Those that would cover each other share a marker. */
  #drawStops() {
    const groups = [];
    for (const [trip, number] of this.shownStops) {
      const point = this.map.project([trip.end_lat, trip.end_lon]);
      const words = `${number}. ${this.#day.clock(trip.end_time)}${trip.parked_seconds ? `, parked for ${duration(trip.parked_seconds)}` : ""}`;
      const near = groups.find((group) => group.point.distanceTo(point) < STOP_SIZE);
      if (near) near.lines.push(words);
      else groups.push({ trip, number, point, lines: [words] });
    }
    this.stops.clearLayers();
    for (const { trip, number, lines } of groups) {
      const icon = L.divIcon({ className: "stop", iconSize: STOP_SIZE, html: element("span", lines.length > 1 ? `${number}+` : number) });
      const tip = element("div", "");
      tip.append(...lines.map((line) => element("div", line)));
      L.marker([trip.end_lat, trip.end_lon], { icon }).bindTooltip(tip).addTo(this.stops);
    }
  }
}
