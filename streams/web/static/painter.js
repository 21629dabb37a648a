// Draws the whole fleet on one canvas: ten thousand markers as elements would not pan.

import { merge, placeLabels } from "./crowding.js";
import { colour } from "./words.js";

const EQUATOR = 40075017; // m
const RADIUS_95 = 2.45; // sigmas
const GLIDE_MS = 1000; // between two updates
const MOST_GLIDING = 1500; // in view
const MOST_LABELLED = 120; // markers in view; among more, only the chosen one has a label
const UNMERGED_ZOOM = 19; // from which the vehicles in a yard can be told apart
const CHOSEN_RADIUS = 16;
const LOOKS = ["stale", "fused", "gnss_only", "bridging", "diverged"];
const STALE_SECONDS = 30;

export const age = (vehicle) => vehicle.age + (performance.now() - vehicle.received) / 1000;
export const look = (vehicle) => (age(vehicle) > STALE_SECONDS ? "stale" : vehicle.status);

/** Web Mercator, from 0 to 1. */
export function project(lat, lon) {
  const sine = Math.sin((Math.max(-85, Math.min(85, lat)) * Math.PI) / 180);
  return { x: lon / 360 + 0.5, y: 0.5 - Math.atanh(sine) / (2 * Math.PI) };
}

export class Painter {
  chosen = null;
  #shown = [];
  #crowds = [];
  #frame = 0;

  constructor(map, vehicles) {
    this.map = map;
    this.vehicles = vehicles;
    this.canvas = map.getContainer().appendChild(document.createElement("canvas"));
    map.on("move zoom resize", () => this.request());
  }

  request() {
    this.#frame ||= requestAnimationFrame(() => this.#paint());
  }

  /** The vehicle under a point of the map, if any. */
  hit(point, reach = 20) {
    let nearest = null;
    for (const { vehicle, x, y } of this.#shown) {
      const distance = Math.hypot(x - point.x, y - point.y);
      if (distance < reach) [nearest, reach] = [vehicle, distance];
    }
    return nearest;
  }

  /** The places of the vehicles that are merged under a point, if any are. */
  crowdAt(point) {
    const crowd = this.#crowds.find(({ x, y, radius }) => Math.hypot(x - point.x, y - point.y) <= radius);
    return crowd?.members.map(({ vehicle }) => [vehicle.lat, vehicle.lon]);
  }

  #place(size, world) {
    const corner = this.map.getPixelBounds().min;
    const now = performance.now();
    this.#shown = [];
    let gliding = false;
    for (const vehicle of this.vehicles.values()) {
      const left = this.glide ? Math.max(1 - (now - vehicle.received) / GLIDE_MS, 0) : 0;
      const x = (vehicle.to.x + (vehicle.from.x - vehicle.to.x) * left) * world - corner.x;
      const y = (vehicle.to.y + (vehicle.from.y - vehicle.to.y) * left) * world - corner.y;
      if (x > -30 && y > -30 && x < size.x + 30 && y < size.y + 30) {
        this.#shown.push({ vehicle, x, y, look: look(vehicle) });
        gliding ||= left > 0;
      }
    }
    this.glide = this.#shown.length <= MOST_GLIDING;
    return gliding;
  }

  #paint() {
    this.#frame = 0;
    if (this.canvas.hidden) return;
    const size = this.map.getSize();
    const world = 256 * 2 ** this.map.getZoom();
    if (this.#place(size, world)) this.request();
    this.canvas.width = size.x * devicePixelRatio;
    this.canvas.height = size.y * devicePixelRatio;
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "round";

    const isChosen = (marker) => marker.vehicle.vehicle_id === this.chosen;
    const keeps = (marker) => isChosen(marker) || this.map.getZoom() >= UNMERGED_ZOOM;
    const { single, crowds } = merge(this.#shown, this.map.getPixelBounds().min, keeps);
    [this.#shown, this.#crowds] = [single, crowds];
    for (const each of LOOKS) {
      pen.fillStyle = colour(each);
      for (const marker of single.filter((shown) => shown.look === each)) drawVehicle(pen, marker, world);
    }
    [pen.textAlign, pen.textBaseline] = ["center", "middle"];
    drawCrowds(pen, crowds);

    const chosen = single.filter(isChosen);
    for (const marker of chosen) drawRing(pen, Object.assign(marker, { radius: CHOSEN_RADIUS }));
    const others = single.length <= MOST_LABELLED ? single.filter((marker) => !isChosen(marker)) : [];
    const wanted = [...chosen, ...others].map((marker) => labelOf(pen, marker, isChosen(marker)));
    for (const label of placeLabels(wanted, [...single, ...crowds], size)) drawLabel(pen, label);
  }
}

/** A count, in a ring that shows the share of each status. */
function drawCrowds(pen, crowds) {
  const [colours, ink] = [LOOKS.map(colour), colour("ink")];
  [pen.font, pen.lineWidth] = ["600 11px system-ui, sans-serif", 3.5];
  for (const { x, y, radius, members } of crowds) {
    pen.fillStyle = "white";
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    let angle = -Math.PI / 2;
    LOOKS.forEach((each, index) => {
      const share = members.reduce((count, member) => count + (member.look === each), 0) / members.length;
      if (!share) return;
      pen.strokeStyle = colours[index];
      pen.beginPath();
      pen.arc(x, y, radius - 2, angle, (angle += 2 * Math.PI * share));
      pen.stroke();
    });
    pen.fillStyle = ink;
    pen.fillText(members.length, x, y + 0.5);
  }
}

function drawVehicle(pen, { vehicle, x, y }, world) {
  const metre = world / (EQUATOR * Math.cos((vehicle.lat * Math.PI) / 180));
  const radius = RADIUS_95 * vehicle.sigma * metre;
  if (radius > 6) {
    pen.globalAlpha = 0.18;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.globalAlpha = 1;
  }
  pen.beginPath();
  if (vehicle.heading === null) {
    pen.arc(x, y, 6, 0, 2 * Math.PI);
  } else {
    const angle = (vehicle.heading * Math.PI) / 180;
    const [sine, cosine] = [Math.sin(angle), Math.cos(angle)];
    for (const [right, ahead] of [[0, 11], [7.5, -8], [0, -4], [-7.5, -8]]) {
      pen.lineTo(x + right * cosine + ahead * sine, y + right * sine - ahead * cosine);
    }
    pen.closePath();
  }
  [pen.strokeStyle, pen.lineWidth] = ["white", 3];
  pen.stroke();
  pen.fill();
}

function drawRing(pen, { x, y, radius }) {
  [pen.strokeStyle, pen.lineWidth] = [colour("ink"), 1.5];
  pen.beginPath();
  pen.arc(x, y, radius - 1, 0, 2 * Math.PI);
  pen.stroke();
}

function labelOf(pen, marker, chosen) {
  const id = marker.vehicle.vehicle_id;
  const text = id.length > 24 ? `${id.slice(0, 23)}…` : id;
  pen.font = `${chosen ? "bold " : ""}12px system-ui, sans-serif`;
  return { ...marker, text, font: pen.font, width: pen.measureText(text).width };
}

function drawLabel(pen, { text, font, x, y, look }) {
  [pen.font, pen.strokeStyle, pen.lineWidth] = [font, "white", 3];
  pen.fillStyle = colour(look === "stale" ? "faint" : "ink");
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}
